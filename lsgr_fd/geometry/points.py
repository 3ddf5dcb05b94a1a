"""Sets of points, and the values there of Functions on any mesh."""

import copy
import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Self

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, MeshGeometry
from ufl.core.expr import Expr

from ..problems.data.parameters import PRESENT, Parameters
from ..support.compat.names import share_locator
from ..support.parallel import anywhere, gathered, place, worst
from .cells import Cells, Space, reference_nodes, space_of_shape, tabulate, tree
from .coverage import in_slivers
from .fields import (
    Basis,
    evaluate,
    is_nodal,
    mesh_of,
    nodal,
    split_derivative,
    with_parameters,
)
from .hierarchy import ancestors, is_refined_from

# A point this far out, in reference coordinates, is in its cell.
_ROUND_OFF = 1e-6
# A child's node may lie this far out of its parent, in reference coordinates: the first
# if it follows a curve, and else the second.
_CURVED, _NESTED = 0.5, 1e-8
# Within this part of a cell, a point is surely in it, and a node is on a straight side.
_EXACT = 1e-10
# Further than any node, and still with a finite square.
_FAR = 1e150


class Points:
    """Points that this rank owns.

    Parameters
    ----------
    mesh
        The mesh that geometric quantities refer to.
    x
        The points, one to a row.
    space
        A scalar space on the mesh, if the points are its own nodes in their order.
    normals
        The outward normals, if the points are on the boundary.
    strict
        Whether it is an error that a Function's mesh does not reach a point. If not,
        the nearest value is taken. The same goes for the grids of `from_grid`.
    rule
        Cells of the mesh and reference points, if the points are their images, cell by
        cell. Functions on the mesh are then read without a search.
    """

    def __init__(
        self,
        mesh: MeshGeometry,
        x: np.ndarray,
        space: Space = None,
        normals: np.ndarray | None = None,
        strict: bool = True,
        rule: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self.mesh, self.x, self.space = mesh, x, space
        self.normals, self.strict = normals, strict
        self._locations: dict[MeshGeometry, Location] = {}
        self._rule = rule

    def lenient(self) -> Self:
        """Return the same points, not `strict`."""
        other = copy.copy(self)
        other.strict = False
        return other

    @property
    def outside(self) -> np.ndarray | None:
        """A point that is outside the mesh, on any rank, or None; collective."""
        return self.lenient()._location(self.mesh, "").outside

    def is_stale(self) -> bool:
        """Return whether a mesh has moved since they were found in it; collective."""
        return any(location.is_stale() for location in self._locations.values())

    def sample(
        self, field: Expr, name: str, parameters: Parameters = PRESENT
    ) -> np.ndarray:
        """Return a Function or one of its derivatives, a row to a point; collective."""
        field = with_parameters(field, parameters)
        if isinstance(field, ufl.FacetNormal):
            if self.normals is None:
                raise ValueError(
                    f"{name} reads FacetNormal, which only `neumann` and `robin` "
                    "data may."
                )
            return self.normals
        if isinstance(field, ufl.classes.GeometricQuantity):
            field = type(field)(self.mesh)
        f, order = split_derivative(field)
        mesh = mesh_of(f)
        if mesh is self.mesh and self.space is not None and not is_nodal(f):
            V = space_of_shape(mesh, self.space.ufl_element(), field.ufl_shape)
            return Function(V).interpolate(field).dat.data_ro.reshape(-1, V.value_size)
        return self._values(nodal(f), [order], name)[0]

    def spread(self, f: Function, order: int, loads: np.ndarray) -> np.ndarray:
        """Return the transpose of `sample` for a `nodal` Function; collective."""
        mesh = f.function_space().mesh()
        if mesh is not self.mesh or (self.space is None and not self._rule):
            return self._location(mesh, "a coefficient").spread(f, order, loads)
        cells, basis, rows = self._own
        by_cell = np.zeros((len(cells) * basis.X.shape[1], loads.shape[1]))
        by_cell[rows] = loads
        return basis.spread(f, cells, order, by_cell)

    def sample_with_slope(self, f: Function, name: str) -> np.ndarray:
        """Return a `nodal` Function: (point, component, value and gradient)."""
        value, slope = self._values(f, [0, 1], name)
        slope = slope.reshape(*value.shape, self.x.shape[1])
        return np.concatenate([value[..., None], slope], axis=2)

    def _values(self, f: Function, orders: list[int], name: str) -> list[np.ndarray]:
        mesh = f.function_space().mesh()
        if mesh is self.mesh and (self.space is not None or self._rule):
            cells, basis, rows = self._own
            parts = (basis.values(f, cells, order) for order in orders)
            return [part.reshape(-1, part.shape[2])[rows] for part in parts]
        location = self._location(mesh, name)
        return [location.values(f, order) for order in orders]

    @cached_property
    def _own(self) -> tuple[np.ndarray, Basis, np.ndarray | slice]:
        """The cells, their reference points, and each point's row among these."""
        if self._rule:
            return self._rule[0], Basis(self._rule[1][None]), slice(None)
        nodes = self.space.cell_node_map().values
        rows = np.zeros(self.space.node_set.total_size, dtype=int)
        rows[nodes.ravel()] = np.arange(nodes.size)
        basis = Basis(reference_nodes(self.space)[None])
        return np.arange(len(nodes)), basis, rows[: self.space.node_set.size]

    def _location(self, mesh: MeshGeometry, name: str) -> "Location":
        location = self._locations.get(mesh)
        if not location or location.is_stale():
            _check_searchable(mesh, self.x.shape[1], name)
            location = self._locations[mesh] = Location(mesh, self.x)
        if self.strict and location.outside is not None:
            raise ValueError(
                f"{name} reads a Function whose mesh does not reach the point "
                f"{place(location.outside)}. Give it on a mesh that covers the domain."
            )
        return location


def _check_searchable(mesh: MeshGeometry, d: int, name: str) -> None:
    if mesh.extruded and mesh.variable_layers:
        raise ValueError(
            f"{name} reads a Function on an extruded mesh with variable layers. "
            "Interpolate it to another mesh first."
        )
    if {mesh.geometric_dimension, mesh.topological_dimension} != {d}:
        raise ValueError(
            f"{name} reads a Function on a mesh of another dimension. Give it on "
            "a mesh of this domain."
        )


def locate(mesh: MeshGeometry, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return each point's cell on this rank, reference point and distance from it."""
    share_locator(mesh)
    # The first call compiles collectively, so even a rank without points makes one.
    with warnings.catch_warnings():
        # Loopy's cache confuses Firedrake's locators, notices, and regenerates them.
        warnings.filterwarnings("ignore", ".*key collision in cache")
        cells, X, distance = mesh.locate_cells_ref_coords_and_dists(
            np.vstack([x, np.zeros(x.shape[1])])
        )
    missing = cells < 0
    X[missing], distance[missing] = 0, np.inf
    return cells[:-1], X[:-1], distance[:-1]


def locate_nodes(
    V: Space, coarse: MeshGeometry
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the coarse cell and reference point of V's own nodes, without a search.

    That takes nested simplices, or a mesh that `refine` made from the coarse one, with
    each cell on its parent's rank. For other meshes, return None. Collective.
    """
    mesh = V.mesh()
    parents = ancestors(mesh, coarse)
    if parents is None or not coarse.ufl_cell().is_simplex:
        return None
    cells, fine, related = Cells(coarse), Cells(mesh), is_refined_from(mesh, coarse)
    if anywhere(fine.comm, (parents < 0) | (parents >= cells.count)):
        return None
    if cells.curved and not related:
        return None
    nodes = reference_nodes(V)
    x, corners = fine.points(nodes), cells.points(cells.vertices)
    inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])[parents]
    X = (x - corners[parents, :1]) @ inverse
    if cells.curved:
        _invert_curved(cells, parents, x, X)
    # Meshes may have been moved since. A refined one bulges only to follow a curve.
    slack = _CURVED if related else _NESTED
    last = 1 - X.reshape(-1, cells.d) @ np.ones(cells.d)
    if anywhere(fine.comm, not min(X.min(initial=0), last.min(initial=0)) >= -slack):
        return None
    parents = np.broadcast_to(parents[:, None], X.shape[:2])
    return fine.at_nodes(V, parents).astype(int), fine.at_nodes(V, X)


def _invert_curved(
    cells: Cells, parents: np.ndarray, x: np.ndarray, X: np.ndarray
) -> None:
    """Correct X, by (child, node, axis), in curved parents, by Newton's method."""
    linear = tabulate(FunctionSpace(cells.mesh, "CG", 1), reference_nodes(cells.space))
    gap = abs(cells.nodes - linear @ cells.points(cells.vertices)).max(axis=(1, 2))
    rows = np.flatnonzero((gap > _EXACT * cells.sizes)[parents])
    nodes = np.repeat(cells.nodes[parents[rows]], X.shape[1], axis=0)
    y, Y = (a[rows].reshape(-1, cells.d) for a in (x, X))
    for _ in range(4 if len(rows) else 0):
        miss = y - (tabulate(cells.space, Y)[:, None] @ nodes)[:, 0]
        jacobians = tabulate(cells.space, Y, derivative=True) @ nodes
        Y += (miss[:, None] @ np.linalg.inv(jacobians))[:, 0]
    X[rows] = Y.reshape(len(rows), *X.shape[1:])


class Location:
    """Where points lie in a distributed mesh.

    A VertexOnlyMesh sends every point to every rank. Here a point travels only if its
    own rank does not hold it, and then only to the ranks that may.
    """

    def __init__(self, mesh: MeshGeometry, x: np.ndarray) -> None:
        self._mesh, self._comm = mesh, mesh.comm
        self._nodes = mesh.coordinates.dat.data_ro_with_halos.copy()
        x = np.nan_to_num(x)
        distance = self._find(x)
        self._beyond_cells = x[distance > _ROUND_OFF], distance[distance > _ROUND_OFF]
        if anywhere(self._comm, missing := np.isinf(distance)):
            x[missing] = self._nearest_nodes(x[missing])
            self._find(x)

    @cached_property
    def outside(self) -> np.ndarray | None:
        """A point that is outside the mesh's domain, if there is one; collective."""
        x, distance = self._beyond_cells
        if not anywhere(self._comm, len(x)):
            return None
        beyond = ~in_slivers(self._mesh, x)
        if not anywhere(self._comm, beyond):
            return None
        return worst(self._comm, distance[beyond], x[beyond])[1]

    def is_stale(self) -> bool:
        """Return whether the mesh has moved since; collective."""
        nodes = self._mesh.coordinates.dat.data_ro_with_halos
        return anywhere(self._comm, nodes != self._nodes)

    def _find(self, x: np.ndarray) -> np.ndarray:
        """Find the rank and cell nearest to each point, and return the distances."""
        nodes = self._nodes.reshape(-1, x.shape[1])
        *self._local, best = locate(self._mesh, x)
        away = np.flatnonzero(best > _EXACT)
        low, high = nodes.min(0, initial=np.inf), nodes.max(0, initial=-np.inf)
        margin = np.max(high - low, initial=0) / 4
        sent = [
            away[((x[away] >= lo) & (x[away] <= hi)).all(1) & (rank != self._comm.rank)]
            for rank, (lo, hi) in enumerate(
                self._comm.allgather((low - margin, high + margin))
            )
        ]
        asked = self._comm.alltoall([x[rows] for rows in sent])
        self._splits = np.cumsum([len(part) for part in asked])[:-1]
        *self._remote, distance = locate(self._mesh, np.concatenate(asked))
        self._answers = []
        for rows, found in zip(sent, self._reply(distance), strict=True):
            closer = found < best[rows]
            best[rows[closer]] = found[closer]
            self._answers.append((rows[closer], closer))
        return best

    def _reply(self, values: np.ndarray) -> list[np.ndarray]:
        return self._comm.alltoall(np.split(values, self._splits))

    def _nearest_nodes(self, x: np.ndarray) -> np.ndarray:
        # A node at infinity stands in on a rank that has none.
        nodes = np.vstack([self._nodes.reshape(-1, x.shape[1]), [_FAR] * x.shape[1]])
        counts = self._comm.allgather(len(x))
        nearest = nodes[tree(nodes).query(gathered(self._comm, x))[1]]
        offers = np.array(
            self._comm.alltoall(np.split(nearest, np.cumsum(counts)[:-1]))
        )
        choice = np.linalg.norm(offers - x, axis=2).argmin(axis=0)
        return offers[choice, np.arange(len(x))]

    def values(self, f: Function, order: int = 0) -> np.ndarray:
        """Return a `nodal` Function, or its nth gradient, at the points; collective."""
        return self._read(partial(evaluate, f, order=order))

    def basis(self, V: Space) -> tuple[np.ndarray, np.ndarray]:
        """Return the global nodes of each point's cell, and V's basis; collective."""
        numbers = V.dof_dset.lgmap.indices[V.cell_node_map().values_with_halo]

        def rows(cells: np.ndarray, X: np.ndarray) -> np.ndarray:
            found, here = np.zeros((len(X), 2 * numbers.shape[1])), cells >= 0
            if here.any():
                found[here] = np.hstack([numbers[cells[here]], tabulate(V, X[here])])
            return found

        nodes, values = np.split(self._read(rows), 2, axis=1)
        return nodes.astype(int), values

    def _read(self, find: Callable[..., np.ndarray]) -> np.ndarray:
        """Return find(cells, X) for each point, from the rank that holds it."""
        result = find(*self._local)
        if self._comm.size == 1:
            return result
        replies = self._reply(find(*self._remote))
        for (rows, closer), reply in zip(self._answers, replies, strict=True):
            result[rows] = reply[closer]
        return result

    def spread(self, f: Function, order: int, loads: np.ndarray) -> np.ndarray:
        """Return the transpose of `values` applied to loads; collective."""
        loads = loads.copy()
        sent: list[np.ndarray] = []
        for rows, closer in reversed(self._answers):
            sent.insert(0, np.zeros((len(closer), loads.shape[1])))
            sent[0][closer], loads[rows] = loads[rows], 0
        loads = np.concatenate([loads, *self._comm.alltoall(sent)])
        cells, X = map(np.concatenate, zip(self._local, self._remote, strict=True))
        here = cells >= 0
        return Basis(X[here, None]).spread(f, cells[here], order, loads[here])
