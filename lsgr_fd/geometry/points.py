"""Sets of points, and the values there of Functions on any mesh."""

import warnings

import numpy as np
import ufl
from firedrake import (
    Function,
    FunctionSpace,
    MeshGeometry,
    TestFunction,
    assemble,
    dx,
)
from scipy.spatial import KDTree
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from ..support.parallel import anywhere, gathered, place, worst
from .cells import (
    Cells,
    Space,
    broken_family,
    reference_nodes,
    space_of_shape,
    tabulate,
)
from .hierarchy import ancestors

_NODAL = {"Lagrange", "Discontinuous Lagrange", "Q", "DQ"}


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
        the nearest value is taken.
    """

    def __init__(
        self,
        mesh: MeshGeometry,
        x: np.ndarray,
        space: Space = None,
        normals: np.ndarray | None = None,
        strict: bool = True,
    ) -> None:
        self.mesh, self.x, self.space = mesh, x, space
        self.normals, self.strict = normals, strict
        self._locations: dict[MeshGeometry, Location] = {}

    def sample(self, field: Expr, name: str) -> np.ndarray:
        """Return a Function or one of its derivatives, a row to a point; collective."""
        if isinstance(field, ufl.FacetNormal):
            if self.normals is None:
                raise ValueError(
                    f"{name} reads FacetNormal, which only `neumann` data may."
                )
            return self.normals
        if isinstance(field, ufl.classes.GeometricQuantity):
            field = type(field)(self.mesh)
        mesh = _mesh_of(field)
        if self.space is not None and mesh is self.mesh:
            f = Function(
                space_of_shape(mesh, self.space.ufl_element(), field.ufl_shape)
            )
            return f.interpolate(field).dat.data_ro.reshape(-1, f.dat.cdim)
        if mesh.geometric_dimension != self.x.shape[1]:
            raise ValueError(
                f"{name} reads a Function on a mesh of another dimension. Give it on "
                "a mesh of this domain."
            )
        if mesh not in self._locations or self._locations[mesh].is_stale():
            self._locations[mesh] = Location(mesh, self.x)
        location = self._locations[mesh]
        if self.strict and location.outside is not None:
            raise ValueError(
                f"{name} reads a Function whose mesh does not reach the point "
                f"{place(location.outside)}. Give it on a mesh that covers the domain."
            )
        return location.values(nodal(field))


def nodal(field: Expr) -> Function:
    """Return the field as a Function in a Lagrange space, continuous or not."""
    if isinstance(field, Function) and field.ufl_element().family() in _NODAL:
        if np.prod(field.ufl_shape) == field.dat.cdim:
            return field
    mesh = _mesh_of(field)
    degree = int(np.max(estimate_total_polynomial_degree(field)))
    element = FunctionSpace(mesh, broken_family(mesh), degree).ufl_element()
    return Function(space_of_shape(mesh, element, field.ufl_shape)).interpolate(field)


def _mesh_of(field: Expr) -> MeshGeometry:
    return extract_unique_domain(field).unique()


def continuous(f: Function) -> Function:
    """Return a scalar Function that jumps as its local averages in P1."""
    if f.ufl_shape or f.ufl_element() in ufl.H1:
        return f
    mesh = _mesh_of(f)
    v = TestFunction(FunctionSpace(mesh, "CG", 1))
    result = Function(v.function_space())
    mass, volume = (assemble(w * v * dx(mesh)).dat.data_ro for w in (f, 1))
    result.dat.data[:] = mass / volume
    return result


def locate(mesh: MeshGeometry, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return each point's cell on this rank, reference point and distance from it."""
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

    That takes a hierarchy of affine cells; for other meshes, return None. Collective.
    """
    parents = ancestors(V.mesh(), coarse)
    if parents is None or not (cells := Cells(coarse)).affine:
        return None
    fine = Cells(V.mesh())
    if anywhere(fine.comm, (parents < 0) | (parents >= cells.count)):
        return None
    origin = cells.points(cells.vertices[:1])[parents]
    inverse = np.linalg.inv(cells.jacobians(cells.vertices)[:, 0])[parents]
    X = (fine.points(reference_nodes(V)) - origin) @ inverse.swapaxes(1, 2)
    # The meshes of a hierarchy may have been moved since.
    if anywhere(fine.comm, (X < -1e-8).any() or (X.sum(axis=2) > 1 + 1e-8).any()):
        return None
    parents = np.broadcast_to(parents[:, None], X.shape[:2])
    return fine.at_nodes(V, parents).astype(int), fine.at_nodes(V, X)


class Location:
    """Where points lie in a distributed mesh.

    A VertexOnlyMesh sends every point to every rank. Here a point travels only if its
    own rank does not hold it, and then only to the ranks that may.
    """

    def __init__(self, mesh: MeshGeometry, x: np.ndarray) -> None:
        self._mesh, self._comm = mesh, mesh.comm
        self._nodes = mesh.coordinates.dat.data_ro_with_halos.copy()
        self.outside: np.ndarray | None = None
        x = np.nan_to_num(x)
        missing = self._find(x)
        if anywhere(self._comm, missing):
            self.outside = worst(self._comm, missing, x)[1]
            x[missing] = self._nearest_nodes(x[missing])
            self._find(x)

    def is_stale(self) -> bool:
        """Return whether the mesh has moved since; collective."""
        nodes = self._mesh.coordinates.dat.data_ro_with_halos
        return anywhere(self._comm, not np.array_equal(nodes, self._nodes))

    def _find(self, x: np.ndarray) -> np.ndarray:
        nodes = self._nodes.reshape(-1, x.shape[1])
        *self._local, best = locate(self._mesh, x)
        away = np.flatnonzero(best > 1e-10)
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
        return np.isinf(best)

    def _reply(self, values: np.ndarray) -> list[np.ndarray]:
        return self._comm.alltoall(np.split(values, self._splits))

    def _nearest_nodes(self, x: np.ndarray) -> np.ndarray:
        # A node at infinity stands in on a rank that has none.
        nodes = np.vstack([self._nodes.reshape(-1, x.shape[1]), [1e150] * x.shape[1]])
        counts = self._comm.allgather(len(x))
        nearest = nodes[KDTree(nodes).query(gathered(self._comm, x))[1]]
        offers = np.array(
            self._comm.alltoall(np.split(nearest, np.cumsum(counts)[:-1]))
        )
        choice = np.linalg.norm(offers - x, axis=2).argmin(axis=0)
        return offers[choice, np.arange(len(x))]

    def values(self, f: Function) -> np.ndarray:
        """Return a `nodal` Function at the points; collective."""
        result = evaluate(f, *self._local)
        replies = self._reply(evaluate(f, *self._remote))
        for (rows, closer), reply in zip(self._answers, replies, strict=True):
            result[rows] = reply[closer]
        return result


def evaluate(f: Function, cells: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Return a `nodal` Function at one reference point in each cell; collective."""
    V = f.function_space()
    data = f.dat.data_ro_with_halos.reshape(-1, V.value_size)
    nodes = V.cell_node_map().values_with_halo
    result = np.zeros((len(X), V.value_size))
    for start in range(0, len(X) if len(nodes) else 0, 100_000):
        part = slice(start, start + 100_000)
        local = data[nodes[cells[part]]]
        result[part] = np.einsum("pn,pnm->pm", tabulate(V, X[part]), local)
    return result
