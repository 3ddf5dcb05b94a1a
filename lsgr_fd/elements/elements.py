"""The spaces of u and g on a mesh, and the points at which the equation is read."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake import Function, MeshGeometry

from ..geometry.cells import (
    Cells,
    Space,
    cell_values,
    quadrature_space,
    reference_nodes,
    tabulate,
)
from ..geometry.fields import evaluate, function_of, interpolate
from ..geometry.points import Points, locate_nodes
from ..kernels.element import values_loop
from ..support.parallel import require_finite, total
from .integrals import Region
from .state import state_of

Pair = tuple[Function, Function]
"""u and g."""


def volume_degree(degree: int, d: int) -> int:
    """Return the degree of the rule in the cells; in 3D two more would double it."""
    return 2 * degree + (2 if d < 3 else 0)


class Elements:
    """u and each component of g in continuous P_k. Every method is collective.

    An iterate z is an array with the row (u, g) for each of this rank's nodes.

    Attributes
    ----------
    V, G
        The spaces of u and of g.
    points
        The quadrature points.
    """

    def __init__(
        self, mesh: MeshGeometry, degree: int, variant: str | None = None
    ) -> None:
        self.mesh, self.degree, self.comm = mesh, degree, mesh.comm
        self.cells = cells = Cells(mesh)
        self.d = cells.d
        self.V = fd.FunctionSpace(mesh, "CG", degree, variant=variant)
        self.G = fd.VectorFunctionSpace(mesh, "CG", degree, variant=variant)
        Q = quadrature_space(mesh, volume_degree(degree, self.d))
        self.points = Points(mesh, cells.node_points(Q), space=Q)

    @cached_property
    def cell_of(self) -> np.ndarray:
        """The cell of each point."""
        cells = np.indices(self.points.space.cell_node_map().values.shape)[0]
        return self.cells.at_nodes(self.points.space, cells).astype(np.int32)

    @cached_property
    def h(self) -> np.ndarray:
        """The size of each point's cell."""
        return self.cells.sizes[self.cell_of]

    @cached_property
    def measure(self) -> np.ndarray:
        """The weight of each point."""
        cells, Q = self.cells, self.points.space
        weights = cells.rule(volume_degree(self.degree, self.d))[1]
        return cells.at_nodes(Q, cells.measure(reference_nodes(Q), weights))

    @cached_property
    def region(self) -> Region:
        """The cells, for integrals over them."""
        return Region(self.cells, self.points.space, self.measure)

    @cached_property
    def nodes(self) -> Points:
        """The nodes that this rank owns."""
        return Points(self.mesh, self.cells.node_points(self.V), self.V)

    def around(self, chosen: np.ndarray) -> tuple[Points, np.ndarray]:
        """Return the nodes of the cells round some `nodes`, and the rows of those."""
        X, by_cell = reference_nodes(self.V), self.V.cell_node_map().values
        rows = np.full(self.V.node_set.total_size, -1)
        rows[: len(chosen)][chosen] = 0
        cells = np.flatnonzero((rows[by_cell] == 0).any(axis=1))
        rows[by_cell[cells].ravel()] = np.arange(len(cells) * len(X))
        x = self.cells.points(X, cells).reshape(-1, self.d)
        return Points(self.mesh, x, rule=(cells, X)), rows[: len(chosen)][chosen]

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The domain's centre and covariance; that of a unit cube is I/12."""
        cells = self.cells
        X, weights = cells.rule(2 if cells.affine else 4)
        x, measure = cells.points(X).reshape(-1, cells.d), cells.measure(X, weights)
        shares = measure.ravel() / total(self.comm, measure)
        centre = self.comm.allreduce(shares @ x)
        return centre, self.comm.allreduce((shares * (x - centre).T) @ (x - centre))

    @property
    def extent(self) -> np.ndarray:
        """The matrix of the domain's squared lengths, which is I for a unit cube."""
        return 12 * self.moments[1]

    @cached_property
    def mean_weights(self) -> np.ndarray:
        """The factors of u's own nodal values in its mean."""
        loads = self.measure[:, None] / total(self.comm, self.measure)
        return self.points.spread(Function(self.V), 0, loads)[:, 0]

    def mean(self, values: np.ndarray) -> float:
        """Return the mean over the domain of values at the points."""
        return total(self.comm, self.measure @ values) / self.cells.length**self.d

    def typical(self, values: np.ndarray) -> float:
        """Return the geometric mean of the positive values at the points, or 1."""
        logs = np.log(values, out=np.zeros_like(values), where=values > 0)
        share = self.mean(values > 0)
        return float(np.exp(self.mean(logs) / share)) if share else 1.0

    def typical_derivatives(self, values: np.ndarray) -> np.ndarray:
        """Return the derivatives of the logarithm of `typical` by the values."""
        shares = self.measure * (values > 0)
        return shares / (total(self.comm, shares) or 1) / np.where(shares, values, 1)

    def zero(self) -> np.ndarray:
        """Return the iterate u = 0."""
        return np.zeros((self.V.node_set.size, 1 + self.d))

    def zero_state(self) -> np.ndarray:
        """Return the state of u = 0."""
        return np.zeros((len(self.h), 1 + 2 * self.d + self.d**2))

    def state(self, rows: np.ndarray, θ: float) -> np.ndarray:
        """Return (u, p, Dg, ∇u − g) at the points, given an iterate with its halos."""
        out, numbers = self.zero_state(), np.array([θ], float)
        loop = self.region.bind(
            values_loop, state_of, self.V, (rows, out, numbers), ((1,),)
        )
        loop(0, len(self.region))
        return out

    def pair(self, z: np.ndarray) -> Pair:
        """Return an iterate as new Functions."""
        return function_of(self.V, z[:, 0], "u"), function_of(self.G, z[:, 1:], "g")

    def regimes(self, z: np.ndarray) -> list[np.ndarray]:
        """Return each regime's iterate, given rows of every u and then of every g."""
        count = z.shape[1] // (1 + self.d)
        u, g = np.split(z, [count], axis=1)
        return [
            np.column_stack(pair)
            for pair in zip(u.T, np.split(g, count, 1), strict=True)
        ]

    def joined(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Return the inverse of `regimes`."""
        return np.hstack([*(z[:, :1] for z in parts), *(z[:, 1:] for z in parts)])

    def by_cell(self, values: np.ndarray, name: str) -> Function:
        """Return a value for each cell as a Function."""
        return function_of(fd.FunctionSpace(self.mesh, "DG", 0), values, name)

    def centre(self, u: Function) -> None:
        """Subtract its mean, over any components too, from a Function on this mesh."""
        X, weights = self.cells.rule(2 * self.degree + 4)
        values = (tabulate(u.function_space(), X) @ cell_values(u)).mean(axis=2)
        measure = self.cells.measure(X, weights)
        u.dat.data[:] -= total(self.comm, measure * values) / total(self.comm, measure)

    def at_nodes(
        self, fields: Sequence[Function], name: str, V: Space = None
    ) -> np.ndarray:
        """Return Functions from one mesh of the domain at the nodes, side by side.

        Those of u, unless another space V on this mesh is given.
        """
        V = self.V if V is None else V
        mesh = fields[0].function_space().mesh()
        if mesh is self.mesh:
            return np.hstack([interpolate(field, V, self.cells) for field in fields])
        if found := locate_nodes(V, mesh):
            return np.hstack([evaluate(field, *found) for field in fields])
        points = Points(self.mesh, self.cells.node_points(V), V)
        values = np.hstack([points.sample(field, f"`{name}`") for field in fields])
        require_finite(self.comm, name, values, points.x)
        return values
