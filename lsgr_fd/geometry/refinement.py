"""Choose cells by their indicators, and refine them."""

import math
from itertools import combinations

import firedrake as fd
import numpy as np
from firedrake import Function, MeshGeometry
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc

from ..support.parallel import gathered, largest, total
from .bisection import Bisection
from .cells import Cells, reference_nodes, tabulate
from .curving import curved, follows_netgen, snapped
from .fields import function_of
from .hierarchy import record_parent, vertex_numbers
from .markers import pass_on_names

Labels = list[tuple[str, int, np.ndarray]]
"""A DMPlex label's name, one of its values, and the vertices of what has that value."""

# So many halvings place the threshold of marking to round-off.
_HALVINGS = 60
# Sums and coordinates are right to this part.
_ROUND_OFF = 1e-12
# Indicators this near tie, as those of mirrored cells do after an iterative solve.
_TIE = 1e-6


def bulk_marking(indicators: Function, fraction: float) -> Function:
    """Mark the fewest cells of all ranks that hold this fraction of Ση_K².

    This is Dörfler's marking. Cells whose indicators tie with the last one are marked
    too, so that the result depends on neither the numbering nor the partition.
    """
    comm, squares = indicators.comm, indicators.dat.data_ro**2
    goal = fraction * total(comm, squares) * (1 - _ROUND_OFF)
    low, high = 0.0, 2 * largest(comm, squares)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if total(comm, squares[squares >= middle]) >= goal:
            low = middle
        else:
            high = middle
    return function_of(indicators.function_space(), squares >= low * (1 - _TIE))


def check_refinable(mesh: MeshGeometry) -> None:
    """Raise `ValueError` unless `refine` can take this mesh."""
    if mesh.ufl_cell().cellname == "quadrilateral":
        raise ValueError(
            "`mesh` has quadrilateral cells, which cannot be refined locally. Use "
            "triangles."
        )
    # Refinement knows an edge by its two vertices. P2 has a node for each of both.
    if mesh.coordinates.function_space().finat_element.is_dg():
        nodes = fd.FunctionSpace(mesh, "CG", 2).dim()
        if not _has_more_nodes(gathered(mesh.comm, vertex_numbers(mesh)), 2, nodes - 1):
            raise ValueError(
                "`mesh` is periodic with only two cells round a period, which cannot "
                "be refined locally. Use three or more."
            )


def refine(
    mesh: MeshGeometry, marks: Function, degree: int = 1, most_nodes: float = np.inf
) -> MeshGeometry | None:
    """Return the mesh with the marked cells split, with the same shape and markers.

    Every rank splits the whole mesh, as arrays. The result is then distributed afresh,
    so it is balanced, and does not depend on the partition. If its Lagrange space of
    this degree would have more than `most_nodes`, return None and spare the work.
    """
    comm, cells = mesh.comm, Cells(mesh)
    own = vertex_numbers(mesh)
    marked = marks.dat.data_ro[marks.cell_node_map().values[:, 0]] > 0
    coarse, x, marked = (
        gathered(comm, a) for a in (own, cells.points(cells.vertices), marked)
    )
    bisection = Bisection(coarse, x, marked)
    children, parents = bisection.split(coarse)
    if _has_more_nodes(children, degree, most_nodes):
        return None
    places = np.empty((coarse.max() + 1, cells.d))
    places[coarse] = x
    places = places[bisection.ends].mean(axis=1)
    plex = _plex(mesh, children, places, bisection, _labels(cells, own))
    netgen_mesh = snapped(plex, mesh) if follows_netgen(cells) else None
    fine = fd.Mesh(plex, name=mesh.name, comm=comm, tolerance=mesh.tolerance)

    # The numbers that this rank's cells, and their vertices, had before distribution.
    closure = fine.cell_closure[: fine.cell_set.size, [*range(cells.d + 1), -1]]
    if comm.size > 1:
        _, leaves, roots = fine.sfBC.getGraph()
        closure = roots[:, 1][np.argsort(leaves)[closure]]
    parents = parents[closure[:, -1]]
    ends = bisection.ends[closure[:, :-1] - len(children)]
    if netgen_mesh is not None:
        fine.netgen_mesh, fine.netgen_flags = netgen_mesh, mesh.netgen_flags
        fine = curved(fine, cells.space.ufl_element().degree())
    elif cells.curved or cells.space.finat_element.is_dg():
        shares = (ends[..., None] == coarse[parents, None, None]).mean(axis=2)
        nodes = gathered(comm, cells.nodes)[parents]
        fine = _with_coordinates(fine, cells, shares @ cells.vertices, nodes)
    pass_on_names(mesh, fine)
    record_parent(fine, mesh, parents, ends)
    return fine


def _has_more_nodes(cells: np.ndarray, degree: int, most: float) -> bool:
    """Return whether the Lagrange space on these simplices has more nodes than that."""
    width = cells.shape[1]
    if len(cells) * math.comb(degree + width - 1, degree) <= most:
        return False
    count, cells = 0, np.sort(cells)
    for size in range(1, min(degree, width) + 1):
        rows = cells[:, list(combinations(range(width), size))].reshape(-1, size)
        rows = rows[np.lexsort(rows.T)]
        distinct = 1 + int(np.diff(rows, axis=0).any(axis=1).sum())
        count += distinct * math.comb(degree - 1, size - 1)
    return count > most


def _labels(cells: Cells, vertices: np.ndarray) -> Labels:
    """Return the marked cells, facets, edges and vertices of all ranks."""
    plex, closure = cells.mesh.topology_dm, cells.mesh.cell_closure[: cells.count]
    dimensions = {"Cell": cells.d, "Face": cells.d - 1, "Edge": 1, "Vertex": 0}
    topology, found = cells.reference.get_topology(), []
    for kind, dimension in dimensions.items():
        if not plex.hasLabel(name := f"{kind} Sets"):
            continue
        entities = np.array([v for _, v in sorted(topology[dimension].items())])
        start = sum(len(topology[lower]) for lower in range(dimension))
        points, first = np.unique(
            closure[:, start : start + len(entities)], return_index=True
        )
        cell, entity = np.divmod(first, len(entities))
        corners = np.sort(vertices[cell[:, None], entities[entity]], axis=1)
        for value in plex.getLabelIdIS(name).indices:
            if plex.getStratumSize(name, value):
                mine = np.isin(points, plex.getStratumIS(name, value).indices)
                found.append((name, int(value), corners[mine]))
    return [item for part in cells.comm.allgather(found) for item in part]


def _plex(
    mesh: MeshGeometry,
    cells: np.ndarray,
    x: np.ndarray,
    bisection: Bisection,
    labels: Labels,
) -> PETSc.DMPlex:
    """Return the fine mesh's DMPlex, whole on rank 0."""
    plex = plex_from_cell_list(x.shape[1], cells, x, mesh.comm, mesh.topology.name)
    plex.createLabel("Face Sets")
    lookup: dict[bytes, int] = {}
    for name, value, simplices in labels:
        plex.createLabel(name)
        if mesh.comm.rank or not len(simplices):
            continue
        parts = bisection.split(simplices)[0].astype(cells.dtype)
        if parts.shape[1] == cells.shape[1]:
            lookup = lookup or {c.tobytes(): i for i, c in enumerate(np.sort(cells))}
            points = [lookup[part.tobytes()] for part in np.sort(parts)]
        elif parts.shape[1] == 1:
            points = (parts[:, 0] + len(cells)).tolist()
        else:
            points = [plex.getFullJoin(v)[0] for v in (parts + len(cells)).tolist()]
        for point in points:
            plex.setLabelValue(name, point, value)
    return plex


def _with_coordinates(
    fine: MeshGeometry, coarse: Cells, corners: np.ndarray, nodes: np.ndarray
) -> MeshGeometry:
    """Return the mesh on its parents' curved or periodic coordinates.

    `corners` are its cells' vertices on the parent's reference cell, and `nodes` the
    coefficients of the parent's coordinates.
    """
    V = fd.FunctionSpace(fine, coarse.space.ufl_element())
    X = tabulate(fd.FunctionSpace(fine, "CG", 1), reference_nodes(V)) @ corners
    table = tabulate(coarse.space, X.reshape(-1, coarse.d))
    x = table.reshape(*X.shape[:2], nodes.shape[1]) @ nodes
    return fd.Mesh(function_of(V, Cells(fine).at_nodes(V, x)), name=fine.name)
