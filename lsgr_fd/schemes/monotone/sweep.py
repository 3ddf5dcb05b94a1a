"""A Gauss–Seidel sweep, for a policy iteration that creeps.

Where a coarser level has missed a narrow way, the policy must change over a wide
region, and Howard's iteration changes it by one node a step. In a sweep each node
chooses its control from its neighbours' new values, so the change crosses the region.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ...stencils.compiled import call, library, node_kernel
from .rows import RegimeIterate
from .system import ChainIterate, ChainSystem


def sweeps(system: ChainSystem) -> bool:
    """Return whether the equations have a sweep.

    A general F's viscosity carries a change by itself. Actions and λ are no terms of a
    node's kernel.
    """
    others = any(c.actions or c.hamiltonian.kernels.form for c in system.chains)
    return not (others or system.structure.has_null_space)


def swept(at: ChainIterate) -> ChainIterate:
    """Return an iterate of the plain chain after a sweep; collective."""
    change = np.column_stack([*map(_change, at.parts)])
    return replace(at.forget(), z=at.z + change)


def _change(at: RegimeIterate) -> np.ndarray:
    """Return what a sweep adds to one regime's u."""
    chain, hamiltonian, differences = at.chain, at.chain.hamiltonian, at.differences
    arrays = [array.copy() for array in hamiltonian.arguments(differences)]
    found, _, _, _, second, _, first, _, states, *_ = arrays
    # The members of each `struct part`, for the first and any second differences.
    parts: tuple[Any, ...] = ()
    for (rates, of), start, values in zip(
        kinds := at.rows.generator.parts,
        (differences.first_differences, differences.second_differences(at.directions)),
        (first, second),
        strict=False,
    ):
        own = of.totals + of.exits @ chain.exits[1]
        parts += rates.shape[1], own, start, *of.table, values
    numbering, node = chain.level.numbering, hamiltonian.sites.node.astype(np.intp)
    first_rate = int(hamiltonian.kernels.columns[-1].start)
    call(
        library("sweep.h", hamiltonian.d).sweep,
        *(len(node), node, numbering.first, numbering.count),
        node_kernel(hamiltonian.evaluate.kernel, arrays, arrays),
        (states, states.shape[1], found, found.shape[1], first_rate),
        *(len(kinds), parts, _rows(at)),
        change := np.zeros(numbering.count),
    )
    return change


def _rows(at: RegimeIterate) -> np.ndarray:
    """Return each node's `struct row` of sweep.h."""
    rows, obstacles = at.rows, at.chain.data.obstacles
    bounds = np.tile([-np.inf, np.inf], (len(at.u), 1))
    if obstacles is not None:
        bounds = obstacles - at.u[:, None]
    # A node with several sites is left to Newton's method.
    sites = np.bincount(at.chain.hamiltonian.sites.node, minlength=len(at.u))
    bounds[rows.prescribed | (sites > 1)] = 0
    rest = -rows.unconstrained * rows.scale - rows.hamiltonian.value
    return np.column_stack([at.u, rest, at.time_shifts.sum(axis=1), rows.scale, bounds])
