"""A mesh's cells and boundary facets as arrays, for work that needs no form."""

from collections.abc import Iterator
from functools import cache, cached_property, lru_cache, reduce
from typing import Any

import numpy as np
from finat.quadrature import make_quadrature
from firedrake import (
    FiniteElement,
    Function,
    FunctionSpace,
    MeshGeometry,
    TensorFunctionSpace,
    VectorFunctionSpace,
)
from scipy.spatial import KDTree
from ufl import H1

from ..support.numbers import is_round_off
from ..support.parallel import anywhere, gathered, largest, total

Space = Any
"""A Firedrake function space."""

# Firedrake drops an element with its last mesh. These are kept, since they are the keys
# of the cached tables below.
_ELEMENTS: dict[Any, Any] = {}
# Two positions of one vertex differ by a period if they differ by more than this
# fraction of the domain's size.
_APART = 1e-6
# The size of the cache of tabulations, and the most points in one that is cached;
# larger ones seldom recur.
_KEPT_TABLES, _KEPT_POINTS = 256, 1000
# A basis function this near 0 or 1 is that, but for round-off.
_WHOLE = 1e-14
# So many cells are worked on at once. More take memory, and fewer take Python's time.
_CHUNK = 20_000


def scalar_element(V: Space) -> Any:
    """Return the FInAT element of one component of the space."""
    element = getattr(V.finat_element, "base_element", V.finat_element)
    return _ELEMENTS.setdefault(V.ufl_element(), element)


def quadrature_space(mesh: MeshGeometry, degree: int, boundary: bool = False) -> Space:
    """Return the scalar space whose nodes are the points of a quadrature rule."""
    family = "Boundary Quadrature" if boundary else "Quadrature"
    element = FiniteElement(family, mesh.ufl_cell(), degree, quad_scheme="default")
    return FunctionSpace(mesh, element)


def space_of_shape(mesh: MeshGeometry, element: Any, shape: tuple[int, ...]) -> Space:
    """Return the space of scalars, vectors or tensors with this scalar element."""
    if len(shape) > 1:
        return TensorFunctionSpace(mesh, element, shape=shape)
    if shape:
        return VectorFunctionSpace(mesh, element, dim=shape[0])
    return FunctionSpace(mesh, element)


def lagrange(mesh: MeshGeometry, degree: int, shape: tuple[int, ...] = ()) -> Space:
    """Return the continuous space of scalars, vectors or tensors."""
    V = FunctionSpace(mesh, "CG", degree)
    return space_of_shape(mesh, V.ufl_element(), shape) if shape else V


def broken_family(mesh: MeshGeometry) -> str:
    """Return the name of discontinuous Lagrange elements on this mesh's cells."""
    return "DG" if mesh.ufl_cell().is_simplex else "DQ"


def count_unknowns(mesh: MeshGeometry, degree: int) -> int:
    """Return the number of unknowns in u and g."""
    return (1 + mesh.geometric_dimension) * FunctionSpace(mesh, "CG", degree).dim()


def reference_nodes(V: Space) -> np.ndarray:
    """Return the nodes of a Lagrange or quadrature space on the reference cell."""
    return _nodes(scalar_element(V)).copy()


@cache
def _nodes(element: Any) -> np.ndarray:
    nodes = element.fiat_equivalent.dual_basis()
    return np.array([next(iter(node.get_point_dict())) for node in nodes], dtype=float)


def tabulate(V: Space, X: np.ndarray, derivative: bool = False) -> np.ndarray:
    """Return the basis at reference points: (point, basis), with an axis between."""
    # Every mesh asks for the same few tables.
    find = _table if len(X) < _KEPT_POINTS else _table.__wrapped__
    points = np.asarray(X, dtype=float).tobytes()
    return find(scalar_element(V), points, X.shape[1], derivative).copy()


def basis_derivatives(
    element: Any, X: np.ndarray, order: int
) -> dict[tuple[int, ...], np.ndarray]:
    """Return the derivatives up to an order, by multi-index, as (basis, point)."""
    # A rank may have no points, for which FIAT fails in 1D.
    padded = np.vstack([X, np.zeros(X.shape[1])])
    tables = element.fiat_equivalent.tabulate(order, padded)
    return {index: table[:, :-1] for index, table in tables.items()}


@lru_cache(_KEPT_TABLES)
def _table(element: Any, points: bytes, d: int, derivative: bool) -> np.ndarray:
    X = np.frombuffer(points).reshape(-1, d)
    tables = basis_derivatives(element, X, int(derivative))
    if derivative:
        axes = map(tuple, np.eye(d, dtype=int))
        return np.stack([tables[axis].T for axis in axes], axis=1)
    # Exact zeros and ones put a vertex exactly where data may be singular.
    table = tables[(0,) * d].T
    return np.where(abs(table - table.round()) < _WHOLE, table.round(), table)


@cache
def _rule(cell: Any, degree: int) -> tuple[np.ndarray, np.ndarray]:
    rule = make_quadrature(cell, degree)
    weights = np.ones(1)
    for factor in getattr(rule, "factors", [rule]):
        weights = np.outer(weights, factor.weights).ravel()
    return np.array(rule.point_set.points), weights


@cache
def _side_areas(cell: Any) -> np.ndarray:
    """Return each reference facet's outward normal, times the facet's area."""
    d, vertices, rows = cell.get_spatial_dimension(), np.array(cell.vertices), []
    for side, corners in sorted(cell.get_topology()[d - 1].items()):
        n = np.ravel(cell.compute_reference_normal(d - 1, side))
        n = n * np.sign(n @ (vertices[corners[0]] - vertices.mean(axis=0)))
        edges = vertices[list(corners[1:])] - vertices[corners[0]]
        area = np.sqrt(np.linalg.det(edges @ edges.T)) / max(d - 1, 1)
        rows.append(area * n / np.linalg.norm(n))
    return np.array(rows)


def cell_values(f: Function) -> np.ndarray:
    """Return the coefficients by cell: (cell, basis, component); collective."""
    V = f.function_space()
    data = f.dat.data_ro_with_halos.reshape(-1, V.value_size)
    return data[V.cell_node_map().values]


def determinant(J: np.ndarray) -> np.ndarray:
    """Return the determinants of a stack of small matrices."""
    if J.shape[-1] == 2:
        return J[..., 0, 0] * J[..., 1, 1] - J[..., 0, 1] * J[..., 1, 0]
    return np.linalg.det(J)


def inverse(J: np.ndarray) -> np.ndarray:
    """Return the inverses of a stack of small matrices."""
    if J.shape[-1] == 2:
        adjugate = J[..., ::-1, ::-1].swapaxes(-1, -2) * np.array([[1, -1], [-1, 1]])
        return adjugate / determinant(J)[..., None, None]
    return np.linalg.inv(J)


class Cells:
    """The maps from the reference cell to the cells that this rank owns."""

    def __init__(self, mesh: MeshGeometry) -> None:
        self.mesh = mesh
        self.comm = mesh.comm
        self.space = mesh.coordinates.function_space()
        self.nodes = cell_values(mesh.coordinates)
        self.count, _, self.d = self.nodes.shape
        self.reference = scalar_element(self.space).cell
        self.vertices = np.array(self.reference.get_vertices(), dtype=float)
        self.curved = self.nodes.shape[1] > len(self.vertices)
        self.affine = self.nodes.shape[1] == self.d + 1

    def points(self, X: np.ndarray, cells: Any = slice(None)) -> np.ndarray:
        """Return the images of reference points: (cell, point, axis)."""
        return np.tensordot(
            tabulate(self.space, X), self.nodes[cells], (1, 1)
        ).swapaxes(0, 1)

    def jacobians(self, X: np.ndarray, cells: Any = slice(None)) -> np.ndarray:
        """Return ∂x/∂X: (cell, point, x, X), with one point if the cells are affine."""
        table = tabulate(self.space, X[:1] if self.affine else X, derivative=True)
        return np.tensordot(self.nodes[cells], table, (1, 2)).swapaxes(1, 2)

    def rule(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the points and weights of a quadrature rule on the reference cell."""
        X, weights = _rule(self.reference, degree)
        return X.copy(), weights.copy()

    def measure(
        self, X: np.ndarray, weights: np.ndarray, cells: Any = slice(None)
    ) -> np.ndarray:
        """Return a reference rule's weights on the cells: (cell, point)."""
        return abs(determinant(self.jacobians(X, cells))) * weights

    def jet(
        self, f: Function, coefficients: np.ndarray, X: np.ndarray, cells: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return f and its gradient at reference points, given its `cell_values`."""
        V, local = f.function_space(), coefficients[cells]
        reference_gradient = np.einsum(
            "qjn,cnm->cqmj", tabulate(V, X, True), local, optimize=True
        )
        return tabulate(V, X) @ local, reference_gradient @ np.linalg.inv(
            self.jacobians(X, cells)
        )

    def chunks(self, size: int = _CHUNK) -> Iterator[slice]:
        """Yield ranges of cells that bound the memory; as many on every rank."""
        parts = max(self.comm.allgather(self.count)) // size + 1
        edges = np.linspace(0, self.count, parts + 1).astype(int)
        yield from map(slice, edges[:-1], edges[1:])

    @cached_property
    def volumes(self) -> np.ndarray:
        """The volume of each cell."""
        return self.measure(*self.rule(1 if self.affine else 4)).sum(axis=1)

    @cached_property
    def degenerate(self) -> np.ndarray:
        """Whether each cell has no volume, but for round-off; collective."""
        widths = reduce(np.maximum, corners := self.nodes.swapaxes(0, 1))
        widths = widths - reduce(np.minimum, corners)
        sizes = np.array([largest(self.comm, abs(axis)) for axis in self.nodes.T])
        if anywhere(self.comm, flat := is_round_off(widths, np.inf, sizes)):
            vertices = FunctionSpace(self.mesh, "CG", 1).cell_node_map().values
            around = np.zeros((vertices.max(initial=0) + 1, self.d))
            np.fmax.at(around, vertices, widths[:, None])
            flat = is_round_off(widths, around[vertices].max(axis=1), sizes)
        return flat.any(axis=1) | ~(self.volumes > 0)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The size of each cell, h = |det J|^(1/d)."""
        return (self.volumes / self.reference.volume()) ** (1 / self.d)

    @cached_property
    def length(self) -> float:
        """The size of the domain, L = |Ω|^(1/d); collective."""
        return total(self.comm, self.volumes) ** (1 / self.d)

    @cached_property
    def centres(self) -> np.ndarray:
        """The image of the reference cell's centre in each cell."""
        return self.points(self.vertices.mean(axis=0, keepdims=True))[:, 0]

    @cached_property
    def periods(self) -> np.ndarray:
        """The period along each axis, or 0: the jump of x at a seam; collective."""
        nodes = FunctionSpace(self.mesh, "CG", 1).cell_node_map().values
        x = self.points(self.vertices)
        shared = np.empty((nodes.max(initial=0) + 1, self.d))
        shared[nodes] = x
        gaps = np.array([largest(self.comm, gap) for gap in abs(shared[nodes] - x).T])
        return gaps * (gaps > _APART * self.length)

    def is_periodic(self) -> bool:
        """Return whether there is a period; collective."""
        return bool(self.periods.any())

    def wrapped(self, x: np.ndarray) -> np.ndarray:
        """Return points, moved by whole periods into the mesh; collective."""
        if self.space.ufl_element() in H1 or not self.is_periodic():
            return x
        low = np.array([-largest(self.comm, -axis) for axis in self.nodes.T])
        turns = np.floor((x - low) / np.where(self.periods, self.periods, np.inf))
        return x - turns * self.periods

    def at_nodes(self, V: Space, values: np.ndarray) -> np.ndarray:
        """Return values given by (cell, node, ...) in the order of V's own nodes."""
        result = np.empty((V.node_set.total_size, *values.shape[2:]))
        result[V.cell_node_map().values.ravel()] = values.reshape(-1, *values.shape[2:])
        return result[: V.node_set.size]

    def node_points(self, V: Space) -> np.ndarray:
        """Return the places of the nodes that this rank owns."""
        return self.at_nodes(V, self.points(reference_nodes(V)))


class Facets:
    """The boundary facets that this rank owns.

    Attributes
    ----------
    cell, side
        The cell of each facet, and its number in that cell.
    marked
        Maps each boundary marker, of any rank, to a mask of the facets that have it.
    """

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        facets, plex = cells.mesh.exterior_facets, cells.mesh.topology_dm
        self.count = facets.set.size
        self.cell = facets.facet_cell[: self.count].ravel()
        self.side = facets.local_facet_dat.data_ro.ravel().astype(int)
        masks = {
            int(marker): np.isin(
                facets.facets[: self.count],
                plex.getStratumIS("Face Sets", marker).indices,
            )
            for marker in facets.unique_markers
            if plex.getStratumSize("Face Sets", marker)
        }
        mine = np.array([marker for marker in masks if masks[marker].any()], dtype=int)
        self.marked = {
            int(marker): masks.get(marker, np.zeros(self.count, dtype=bool))
            for marker in np.unique(gathered(cells.comm, mine))
        }

    @cached_property
    def corners(self) -> np.ndarray:
        """The reference cell's vertex numbers on each of its sides."""
        topology = self.cells.reference.get_topology()[self.cells.d - 1]
        return np.array([topology[side] for side in sorted(topology)])

    def frames(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return points and outward unit normals, by (facet, point, axis).

        X holds reference points by (side, point, axis).
        """
        x, areas = self.areas(X)
        return x, areas / np.linalg.norm(areas, axis=-1, keepdims=True)

    def of_all_ranks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the vertices, centres and normals of all ranks' facets; collective."""
        comm, X = self.cells.comm, self.cells.vertices[self.corners]
        centres, normals = self.frames(X.mean(axis=1, keepdims=True))
        return (
            gathered(comm, self.frames(X)[0]),
            gathered(comm, centres[:, 0]),
            gathered(comm, normals[:, 0]),
        )

    def areas(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the points of `frames`, and Nanson's area vectors |det J| J⁻ᵀ N."""
        cells = self.cells
        x, n = np.empty((2, self.count, *X.shape[1:]))
        for side, points in enumerate(X):
            mine = self.side == side
            J = cells.jacobians(points, self.cell[mine])
            x[mine] = cells.points(points, self.cell[mine])
            outward = _side_areas(cells.reference)[side] @ np.linalg.inv(J)
            n[mine] = outward * abs(determinant(J))[..., None]
        return x, n

    def shares(self, degree: int) -> np.ndarray:
        """Return the weights of a quadrature rule on a facet, with the sum 1."""
        if self.cells.d == 1:
            return np.ones(1)
        side = self.cells.reference.construct_subelement(self.cells.d - 1)
        weights = _rule(side, degree)[1]
        return weights / weights.sum()


def tree(points: np.ndarray) -> KDTree:
    """Return a tree for finding the nearest of these points.

    A balanced one crashes on many zeros once a kernel has had subnormals flushed.
    """
    return KDTree(points, balanced_tree=False)
