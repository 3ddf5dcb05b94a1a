"""A much coarser mesh of nearly the same domain, where a user has given none."""

import firedrake as fd
import numpy as np
from firedrake import MeshGeometry
from firedrake.mesh import plex_from_cell_list
from scipy.spatial import Delaunay, QhullError

from ..support.parallel import gathered, on_first_rank, total
from .cells import Cells, Facets, determinant, tree
from .corners import equal_rows, find_ridges
from .hierarchy import vertex_numbers
from .markers import pass_on_names

# Newton's method squares the error, so one step makes up for cells this much wider.
_WIDENING = 4
# The boundary has a corner where it turns by more than this.
_TURN = 0.3
# A boundary vertex is dropped within the first fraction of a coarse cell from a corner,
# and an inner one within the second from the boundary. Less leaves slivers, and more
# leaves holes.
_FROM_A_CORNER, _FROM_THE_BOUNDARY = 0.4, 0.75
# A triangle is flat if its area is below this part of its longer leg's square.
_FLAT = 0.02
# The coarse mesh must keep the area and the perimeter to this part.
_KEPT = 0.02


def coarsened(mesh: MeshGeometry) -> MeshGeometry | None:
    """Return a triangulation of a few of a plane mesh's vertices; collective.

    It keeps the grading, the corners and the markers. Return None if it would not be
    much smaller, or would miss a period, a slit or a narrow part of the domain.
    """
    cells, comm = Cells(mesh), mesh.comm
    # On a polygon for a curve, the guess would be no better than the usual one.
    if cells.d != 2 or cells.curved or cells.space.finat_element.is_dg():
        return None
    # In these coordinates the typical cell is round, whatever the units of the axes.
    x = cells.points(cells.vertices)
    extents = comm.allreduce((np.ptp(x, axis=1) / cells.sizes[:, None]).sum(axis=0))
    units = extents / np.sqrt(extents.prod())
    outline = _BoundaryPolygon(Facets(cells), units)
    y, on_boundary = _chosen(cells, x / units, outline)
    if 4 * len(y) > fd.FunctionSpace(mesh, "CG", 1).dim():
        return None
    area = cells.length**2
    found = on_first_rank(comm, lambda: _triangulate(y, on_boundary, outline, area))
    if found is None:
        return None
    triangles, sides, y = found
    plex = plex_from_cell_list(2, triangles, y * units, comm)
    plex.createLabel("Face Sets")
    if comm.rank == 0:
        nearest = outline.nearest(y[sides].mean(axis=1))
        for marker, mask in outline.marked.items():
            for ends in (sides[mask[nearest]] + len(triangles)).tolist():
                plex.setLabelValue("Face Sets", plex.getFullJoin(ends)[0], marker)
    coarse = fd.Mesh(plex, comm=comm)
    pass_on_names(mesh, coarse)
    return coarse


class _BoundaryPolygon:
    """The whole boundary of a mesh, in these units of the axes, on every rank."""

    def __init__(self, facets: Facets, units: np.ndarray) -> None:
        comm = facets.cells.comm
        ends, _, normals = facets.of_all_ranks()
        ends, self._normals = ends / units, normals * units
        self.middles = ends.mean(axis=1)
        self._tree = tree(self.middles)
        self.length = _length(ends)
        self.marked = {m: gathered(comm, mask) for m, mask in facets.marked.items()}
        ridges = find_ridges(facets)
        sharp = abs(ridges.angle - np.pi) > _TURN
        for mask in self.marked.values():
            sharp |= mask[ridges.facets[:, 0]] != mask[ridges.facets[:, 1]]
        self.numbers, self.corners = ridges.numbers[:, 0], ridges.numbers[sharp, 0]

    def nearest(self, y: np.ndarray) -> np.ndarray:
        """Return the facet that is nearest to each point."""
        return self._tree.query(y)[1]

    def height(self, y: np.ndarray) -> np.ndarray:
        """Return a number for each point that is positive outside the domain."""
        at = self.nearest(y)
        return np.einsum("pi,pi->p", y - self.middles[at], self._normals[at])


def _chosen(
    cells: Cells, y: np.ndarray, outline: _BoundaryPolygon
) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices to keep, of all ranks, and which are on the boundary."""
    comm, V = cells.comm, fd.FunctionSpace(cells.mesh, "CG", 1)
    sizes = np.broadcast_to(cells.sizes[:, None], y.shape[:2])
    numbers = cells.at_nodes(V, vertex_numbers(cells.mesh))
    y, logs = cells.at_nodes(V, y), np.log2(_WIDENING * cells.at_nodes(V, sizes))
    middle = total(comm, logs) / V.dim()
    width = 2 ** (middle + np.round(logs - middle))
    corner = np.isin(numbers, outline.corners)
    outer = np.isin(numbers, outline.numbers)
    corners, parts = gathered(comm, y[corner]), []
    # A vertex too near the boundary would keep its edges out of the triangulation.
    for group, others, gap in (
        (outer, corners, _FROM_A_CORNER),
        (~outer, outline.middles, _FROM_THE_BOUNDARY),
    ):
        rows = np.flatnonzero(group)
        rows = rows[_nearest_to_grid(y[rows], width[rows])]
        if len(others):
            rows = rows[tree(others).query(y[rows])[0] > gap * width[rows]]
        parts.append(gathered(comm, y[rows]))
    kept = np.vstack([corners, *parts])
    return kept, np.arange(len(kept)) < len(corners) + len(parts[0])


def _nearest_to_grid(y: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return the most central point in each square of the grids of these widths."""
    steps = y / width[:, None]
    keys = np.column_stack([width, np.round(steps)])
    order = np.lexsort([((steps - keys[:, 1:]) ** 2).sum(axis=1), *keys.T])
    return order[np.diff(keys[order], axis=0, prepend=np.nan).any(axis=1)]


def _triangulate(
    y: np.ndarray, on_boundary: np.ndarray, outline: _BoundaryPolygon, area: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return the triangles, the boundary's edges and the points that are in use."""
    try:
        triangles = Delaunay(y - y.mean(axis=0)).simplices
    except QhullError:
        return None
    edges = y[triangles[:, 1:]] - y[triangles[:, :1]]
    areas = abs(determinant(edges)) / 2
    # Delaunay's triangles fill the convex hull, and flat ones line a straight side.
    discarded = on_boundary[triangles].all(axis=1)
    flat = areas[discarded] < _FLAT * (edges[discarded] ** 2).sum(axis=2).max(axis=1)
    discarded[discarded] = flat | (
        outline.height(y[triangles[discarded]].mean(axis=1)) > 0
    )
    used, numbers = np.unique(triangles[~discarded], return_inverse=True)
    triangles, y = numbers.reshape(-1, 3), y[used]
    sides = np.sort(triangles[:, [[0, 1], [0, 2], [1, 2]]].reshape(-1, 2))
    sides = np.delete(sides, equal_rows(sides).ravel(), axis=0)
    shares = areas[~discarded].sum() / area, _length(y[sides]) / outline.length
    simple = (
        on_boundary[used[sides]].all()
        and np.bincount(sides.ravel()).max(initial=0) == 2
    )
    return (triangles, sides, y) if simple and np.allclose(shares, 1, _KEPT) else None


def _length(ends: np.ndarray) -> float:
    return float(np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).sum())
