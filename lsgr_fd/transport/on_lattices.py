"""The scheme that solves a transport problem on lattices, and puts the map on the mesh.

The mesh takes u at its nodes, and the g that is nearest to ∇u in L¹. Unlike the
interpolant, that g neither overshoots at a jump nor widens a thin layer to a cell.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from firedrake import Function, FunctionSpace
from firedrake.petsc import PETSc

from ..elements.elements import Elements
from ..estimates.richardson import Estimate, richardson_factor
from ..geometry.cells import Facets, Space, tabulate
from ..geometry.fields import by_cell, function_of, interpolate
from ..problems.data.parameters import Parameters
from ..problems.equation import Equation
from ..results.solution import Solution
from ..schemes.model import Model
from ..schemes.scheme import Guess, Result
from ..solvers.choices import Choices
from ..support.parallel import total
from .densities import Marginals
from .entropic import RATIO, EntropicPotential, entropic_maps

# The fewest pixels along an axis, by dimension.
_FEWEST = {1: 512, 2: 192, 3: 24}
# The map jumps within cells, so its rule has this many degrees to spare, by dimension.
_SPARE_DEGREES = {1: 6, 2: 6, 3: 3}
# The L¹ norm is smoothed below this fraction of the target's blur.
_ROUNDED = 0.1
# Every step towards the nearest g improves on the interpolant, so few are enough.
_MOST_STEPS, _GRADIENT_TOLERANCE = 100, 1e-3


class LatticeScheme:
    """Entropic transport. It needs no guess, and cannot fail."""

    name: ClassVar[str] = "entropic"

    def __init__(self, model: Model, elements: Elements, choices: Choices) -> None:
        self.model, self.elements, self.choices = model, elements, choices
        self.densities = Marginals(model.kernels, elements, Facets(elements.cells))

    @classmethod
    def of(cls, model: Model, elements: Elements, choices: Choices) -> Self:
        """Return the scheme, with the data's present values read and checked."""
        model.check(elements)
        return cls(model, elements, choices)

    @staticmethod
    def refuses(equation: Equation) -> str | None:
        """Return None: only transport problems are offered to it."""
        return None

    def set_parameters(self, parameters: Parameters) -> None:
        """Check these values of the data, and take them for the next solves."""
        (model := self.model.bind(parameters)).check(self.elements)
        self.model, self.densities = model, self.densities.bind(parameters)

    @cached_property
    def snes(self) -> PETSc.SNES:
        """A solver that has taken no step."""
        return PETSc.SNES().create(self.elements.comm)

    def release(self) -> None:
        """Do nothing: there is no matrix."""

    def solve(self, guess: Guess | None, draft: bool = False) -> "LatticeResult":
        """Return the map."""
        elements, densities = self.elements, self.densities
        cells, V, (source, target) = elements.cells, elements.V, densities.lattices()
        cubes = total(elements.comm, cells.count) * cells.reference.volume()
        size = max(elements.degree * cubes ** (1 / cells.d), _FEWEST[cells.d])
        *_, coarse, fine = entropic_maps(
            source, target, min(size, len(target.mass) / 2)
        )

        X, weights = cells.rule(2 * elements.degree + _SPARE_DEGREES[cells.d])
        x, table = cells.points(X), tabulate(V, X)
        wanted = fine(x.reshape(-1, cells.d))[1].reshape(x.shape)
        nodal, slope = fine(elements.nodes.x)
        δ, gap = _ROUNDED * densities.blur.width, wanted - table @ by_cell(V, slope)
        slope += δ * _nearest(V, table, weights * densities.source_by_cell(X), gap / δ)
        u, g = elements.pair(np.column_stack([nodal, slope]))
        elements.centre(u)

        gap = wanted - table @ by_cell(V, slope)
        squares = (cells.measure(X, weights) * (gap**2).sum(axis=2)).sum(axis=1)
        solution = Solution(
            u=u,
            g=g,
            estimate=total(elements.comm, squares) ** 0.5,
            indicators=elements.by_cell(np.sqrt(squares), "indicators"),
            method=self.name,
            mass_error=densities.misplaced(g)[0],
        )
        # This map would be a poor guess for other data.
        return LatticeResult(
            self, lambda: solution, None, guess, _error(elements, u, coarse, fine)
        )


@dataclass(frozen=True, eq=False)
class LatticeResult(Result):
    """The result of `LatticeScheme`, with its `error`."""

    scheme: LatticeScheme
    error: Function

    def estimator(self) -> Callable[[], Estimate]:
        """Return what returns the error."""
        error = Estimate(self.error)
        return lambda: error

    def error_norms(self) -> np.ndarray:
        """Return the `mass_error`, for each norm."""
        return np.full(3, self.solution.mass_error)

    def accuracy_warnings(self) -> Iterator[str]:
        """Yield the warnings about the mass."""
        return self.scheme.densities.accuracy_warnings(
            self.solution.g, self.solution.mass_error
        )

    def residual_bound(self) -> float:
        """Return 0: a map is checked by `mass_error`, and not by the error of u."""
        return 0.0


def _error(
    elements: Elements, u: Function, coarse: EntropicPotential, fine: EntropicPotential
) -> Function:
    """Return the lattices' limit less u; their error is of first order."""
    V = FunctionSpace(elements.mesh, "CG", elements.degree + 1)
    x = elements.cells.node_points(V)
    limit = fine(x)[0]
    limit += richardson_factor(RATIO) * (coarse(x)[0] - limit)
    error = function_of(V, limit - interpolate(u, V, elements.cells)[:, 0], "u_error")
    elements.centre(error)
    return error


def _nearest(
    V: Space, table: np.ndarray, weights: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Return the z at V's own nodes that minimises Σ weights √(1 + |z − wanted|²)."""
    comm, d = V.mesh().comm, wanted.shape[2]
    nodes = V.dof_dset.lgmap.indices[V.cell_node_map().values]
    rows = (nodes[..., None] * d + np.arange(d)).astype(PETSc.IntType)

    def distance(_: Any, z: PETSc.Vec, gradient: PETSc.Vec) -> float:
        gap = table @ by_cell(V, z.array_r.reshape(-1, d)) - wanted
        length = np.sqrt(1 + np.einsum("cqi,cqi->cq", gap, gap))
        gradient.zeroEntries()
        gradient.setValues(rows, table.T @ (gap * (weights / length)[..., None]), True)
        gradient.assemble()
        return total(comm, weights * length)

    z = PETSc.Vec().createMPI((V.node_set.size * d, None), comm=comm)
    tao = PETSc.TAO().create(comm)
    tao.setType("lmvm")
    tao.setObjectiveGradient(distance, z.duplicate())
    tao.setMaximumIterations(_MOST_STEPS)
    tao.setTolerances(gttol=_GRADIENT_TOLERANCE)
    tao.solve(z)
    tao.destroy()
    return z.array_r.reshape(-1, d).copy()
