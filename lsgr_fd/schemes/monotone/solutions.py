"""A chain's iterate as a `Solution`, with its policy. Every function is collective."""

import numpy as np
from firedrake import Function

from ...geometry.cells import lagrange
from ...geometry.fields import by_cell, columns, function_of
from ...results.solution import Solution
from ...support.parallel import anywhere
from ..coupling.links import as_function
from ..policy import set_policy
from .regime_levels import RegimeLevels
from .rows import RegimeIterate

# At a kink, more than this part of the slope's jump is not explained by the curvature
# on either side. That part is at least 1/4 wherever the kink lies between two nodes.
_UNEXPLAINED = 0.2


def solution_in(levels: RegimeLevels, at: RegimeIterate, shift: float) -> Solution:
    """Return one regime's solution, with this taken off u."""
    elements, obstacles, own = (
        levels.elements,
        levels.obstacles,
        at.u[at.chain.level.own],
    )
    u, g = elements.pair(np.column_stack([own, at.gradient()]))
    squares = by_cell(elements.V, at.squares).mean(axis=1) * elements.cells.volumes
    solution = Solution(
        u=u,
        g=g,
        estimate=float(np.sqrt(elements.comm.allreduce(squares.sum()))),
        indicators=elements.by_cell(np.sqrt(squares), "indicators"),
        method="monotone",
        ergodic_constant=at.constant if levels.equation.ergodic else None,
    )
    decisions = ridges_of(levels, at) | _actions(levels, at, solution)
    if levels.equation.controls:
        decisions["nodal_control"] = _nodal_control(levels, at)
    linked = None
    if at.chain.links and at.differences.linked is not None:
        short = np.einsum("pki,pi->pk", at.chain.links.drift, columns(g))
        linked = as_function(elements, at.differences.linked + short - shift)
    u.dat.data[:] -= shift
    if obstacles and (binding := at.chain.given.obstacles) is not None:
        obstacles = obstacles.with_values(binding[at.chain.level.own])
    set_policy(solution, levels.model.kernels, elements, obstacles, linked, **decisions)
    return solution


def _nodal_control(levels: RegimeLevels, at: RegimeIterate) -> Function:
    """Return the control of each node, at the first of its best sites."""
    hamiltonian, elements = at.chain.hamiltonian, levels.elements
    used = np.flatnonzero(at.at_sites[1])
    first = used[np.unique(hamiltonian.sites.of[used], return_index=True)[1]]
    controls = hamiltonian.evaluate.controls[first]
    V = lagrange(elements.mesh, elements.degree, controls.shape[1:])
    return function_of(V, np.nan_to_num(controls))


def ridges_of(levels: RegimeLevels, at: RegimeIterate) -> dict[str, Function]:
    """Return `RegimeIterate.ridge` and `RegimeIterate.upwind`, if u has a ridge.

    On a ridge both ways are good and their mean is not. The chain's upwind differences
    choose one, so the gradient is taken on the side that its drift leads to.
    """
    equation, elements, level = levels.equation, levels.elements, at.chain.level
    if equation.control is None:
        return {}
    d, own, stencils, differences = (
        elements.d,
        level.own,
        level.stencils,
        at.differences,
    )
    drift, noise = np.split(at.continuation.rates[:, : 3 * d], [2 * d], axis=1)
    drift = drift.reshape(-1, d, 2)
    moves = drift.any(axis=2) & stencils.open[own].all(axis=2)
    bare = moves & (drift.sum(axis=2) > (noise if noise.size else 0))
    if not anywhere(level.comm, bare):
        return {}
    first_differences, second_differences = (
        equation.sense * part[own] for part in differences.chords()
    )
    kinks = (first_differences - second_differences).sum(axis=2)
    # A smooth slope changes by about this over a spacing.
    smooth = stencils.lengths[own][:, ::2] * abs(first_differences).sum(axis=2)
    sharp = kinks > np.maximum(
        _UNEXPLAINED * abs(first_differences.sum(axis=2)), smooth
    )
    ridge = (bare & sharp).any(axis=1)
    if not anywhere(level.comm, ridge):
        return {}
    one_sided = np.eye(2)[drift.argmax(axis=2)] * [1, -1]
    shares = np.where(
        (moves & ridge[:, None])[..., None], one_sided, differences.shares()
    )
    parts = np.einsum(
        "pks,pks->pk", shares, differences.first_differences.reshape(shares.shape)
    )
    upwind = np.einsum("pk,pki->pi", parts, stencils.duals[own])
    return {
        "ridge": function_of(elements.V, ridge),
        "upwind": function_of(elements.G, upwind),
    }


def _actions(
    levels: RegimeLevels, at: RegimeIterate, solution: Solution
) -> dict[str, Function]:
    """Return `Policy.action` and `Policy.size`, and show them in the solution."""
    elements, actions = levels.elements, at.chain.actions
    if not (actions and at.interventions):
        return {}
    shown = np.array([*(action.number for action in actions.kernels.actions), -1.0])
    taken = shown[np.where(at.rows.free, at.interventions[0].which, -1)]
    median = np.quantile(by_cell(elements.V, taken), 0.5, axis=1, method="higher")
    solution.action = elements.by_cell(median, "action")
    found = {"action": function_of(elements.V, taken)}
    if width := actions.kernels.width:
        sets = [action.sizes for action in actions.kernels.actions if action.sizes]
        shape = (width,) * any(sizes.control.ufl_shape for sizes in sets)
        V = lagrange(elements.mesh, elements.degree, shape)
        impulse, size = actions.impulses(
            at.all_regimes, at.differences, at.interventions[0]
        )
        solution.impulse = function_of(V, impulse, "impulse")
        found["size"] = function_of(V, size)
    return found
