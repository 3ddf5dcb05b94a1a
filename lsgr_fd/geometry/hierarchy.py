"""A mesh's coarser levels: those it was refined from, and those of its hierarchy."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake import MeshGeometry
from firedrake.mesh import make_mesh_from_mesh_topology
from firedrake.mg.utils import get_level

from ..support.parallel import anywhere, gathered
from .cells import Cells, broken_family, determinant, reference_nodes, tabulate
from .fields import function_of

# A mesh of an adaptive run is a multigrid level if it has this many times fewer cells
# than the level above.
_COARSENING = 4
# Unrelated levels are of one domain if their boxes agree to this part.
_SAME_BOX = 0.02
# Two vertices are one if within this part of their cell. Far from the origin a cell
# counts as at least the second part of its distance, for round-off.
_SAME_VERTEX, _LEAST_CELL = 1e-8, 1e-6


@dataclass(frozen=True)
class _Parent:
    """How a mesh was refined from another.

    `cells` has the parent's cell for each owned cell, or −1 if another rank owns that.
    `ends` has the parent's two vertices for each vertex, by their global numbers.
    """

    mesh: MeshGeometry
    cells: np.ndarray
    ends: np.ndarray
    checksums: tuple[int, ...]


def vertex_numbers(mesh: MeshGeometry) -> np.ndarray:
    """Return the global numbers in P1 of the owned cells' vertices."""
    V = fd.FunctionSpace(mesh, "CG", 1)
    return V.dof_dset.lgmap.indices[V.cell_node_map().values]


def record_parent(
    fine: MeshGeometry, coarse: MeshGeometry, cells: np.ndarray, ends: np.ndarray
) -> None:
    """Note each owned cell's parent, and its vertices', by global numbers; collective.

    The note is kept on the fine mesh, so a user's mesh or hierarchy is not altered.
    """
    comm, count = fine.comm, coarse.cell_set.size
    cells = cells - sum(comm.allgather(count)[: comm.rank])
    cells[(cells < 0) | (cells >= count)] = -1
    V = fd.FunctionSpace(fine, "CG", 1)
    ends = gathered(comm, Cells(fine).at_nodes(V, ends).astype(np.int32))
    fine.lsgr_parent = _Parent(coarse, cells, ends, _checksums([fine, coarse]))


def coarser_meshes(mesh: MeshGeometry) -> list[MeshGeometry]:
    """Return levels below the mesh, of its present shape, coarse to fine; collective.

    Of an adaptive run's meshes, those that are barely coarser are left out.
    """
    levels, line = [mesh], [mesh, *_parent_meshes(mesh)]
    for older in line:
        if _COARSENING * _count(older) <= _count(levels[-1]):
            levels.append(older)
    if (below := _hierarchy_below(line[-1])) and levels[-1] is not line[-1]:
        levels.append(line[-1])
    return [*below, *levels[:0:-1]]


def is_refined_from(fine: MeshGeometry, coarse: MeshGeometry) -> bool:
    """Return whether `refine` led from one to the other, unmoved since; collective."""
    return any(mesh is coarse for mesh in _parent_meshes(fine))


def ancestors(fine: MeshGeometry, coarse: MeshGeometry) -> np.ndarray | None:
    """Return the coarse cell that each owned fine cell came from, if that is known.

    It is −1 where another rank owns that cell.
    """
    cells = np.arange(fine.cell_set.size)
    while fine.topology is not coarse.topology and (parent := _parent(fine)):
        cells, fine = np.append(parent.cells, -1)[cells], parent.mesh
    if fine.topology is coarse.topology:
        return cells
    (hierarchy, top), (other, bottom) = get_level(fine), get_level(coarse)
    if hierarchy is None or other is not hierarchy or bottom > top:
        return None
    if not hierarchy.nested or hierarchy.refinements_per_level != 1:
        return None
    for level in range(int(top), int(bottom), -1):
        cells = np.append(hierarchy.fine_to_coarse_cells[level][:, 0], -1)[cells]
    return cells


def vertex_weights(
    fine: MeshGeometry, coarse: MeshGeometry
) -> scipy.sparse.csr_array | None:
    """Return P1 interpolation from a mesh that `refine` began with; else None.

    It has this rank's rows and all columns, as the two partitions are unrelated.
    """
    V = fd.FunctionSpace(fine, "CG", 1)
    rows = V.dof_dset.lgmap.indices[: V.node_set.size]
    matrix = scipy.sparse.eye_array(V.dim(), format="csr")[rows]
    while fine is not coarse:
        if not (parent := _parent(fine)):
            return None
        fine, ends = parent.mesh, parent.ends.ravel()
        halves = np.full(len(ends), 0.5), ends, np.arange(0, len(ends) + 1, 2)
        matrix = matrix @ scipy.sparse.csr_array(halves)
    return matrix


def _parent(mesh: MeshGeometry) -> _Parent | None:
    return vars(mesh).get("lsgr_parent")


def _parent_meshes(mesh: MeshGeometry) -> Iterator[MeshGeometry]:
    """Yield the parent, its parent and so on, as far as none has been moved."""
    while (parent := _parent(mesh)) and not anywhere(
        mesh.comm, parent.checksums != _checksums([mesh, parent.mesh])
    ):
        yield (mesh := parent.mesh)


def _count(mesh: MeshGeometry) -> int:
    return mesh.comm.allreduce(mesh.cell_set.size)


def _checksums(meshes: list[MeshGeometry]) -> tuple[int, ...]:
    """Return numbers that change when a mesh is moved."""
    return tuple(zlib.crc32(m.coordinates.dat.data_ro.tobytes()) for m in meshes)


def _hierarchy_below(mesh: MeshGeometry) -> list[MeshGeometry]:
    """Return the lower levels of the mesh's MeshHierarchy, moved as the mesh was."""
    hierarchy, level = get_level(mesh)
    # A mesh with new coordinates shares its topology, and so its level, with the old.
    if hierarchy is None or level != int(level) or hierarchy[int(level)] is not mesh:
        return []
    given = list(hierarchy)[: int(level)]
    checksums, levels = vars(mesh).get("lsgr_levels", (None, []))
    if anywhere(mesh.comm, checksums != (now := _checksums([*given, mesh]))):
        levels, fine = [], mesh
        for coarse in reversed(given):
            if (fine := _fitted(coarse, fine)) is None:
                break
            levels.insert(0, fine)
        mesh.lsgr_levels = now, levels
    return list(levels)


def _fitted(coarse: MeshGeometry, fine: MeshGeometry) -> MeshGeometry | None:
    """Return the coarse mesh, or a copy with its vertices where the fine mesh has them.

    If that would invert a cell, return None.
    """
    parents, comm = ancestors(fine, coarse), fine.comm
    cells, children = Cells(coarse), Cells(fine)
    x, y = (c.points(c.vertices) for c in (cells, children))
    if parents is None or anywhere(comm, (parents < 0) | (parents >= cells.count)):
        boxes = [
            [f(gathered(comm, f(a, axis=1)), axis=0) for f in (np.min, np.max)]
            for a in (x, y)
        ]
        close = np.allclose(
            boxes[0], boxes[1], rtol=0, atol=_SAME_BOX * np.ptp(boxes[1], axis=0)
        )
        return coarse if close else None
    if not anywhere(comm, _matches(x, y, parents) < 0):
        return coarse
    # The DMPlex still has the coordinates that each level was made with.
    first, second = (
        Cells(make_mesh_from_mesh_topology(m.topology, m.name)) for m in (coarse, fine)
    )
    rows = _matches(
        first.points(first.vertices), second.points(first.vertices), parents
    )
    if anywhere(comm, rows < 0):
        return None
    family = broken_family(coarse) if cells.space.finat_element.is_dg() else "CG"
    V = fd.VectorFunctionSpace(coarse, family, 1, variant="equispaced")
    table = tabulate(fd.FunctionSpace(coarse, "CG", 1), reference_nodes(V))
    values = first.at_nodes(V, table @ y.reshape(-1, cells.d)[rows])
    moved = fd.Mesh(function_of(V, values), name=coarse.name)
    J, J0 = (determinant(c.jacobians(cells.vertices)) for c in (Cells(moved), first))
    inverted = anywhere(comm, J * J0 <= 0) and anywhere(comm, J * J0 >= 0)
    return None if inverted else moved


def _matches(x: np.ndarray, y: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """Return, for each coarse cell's vertices x, the same point among its children's y.

    That is an index into y's (cell, vertex), or −1.
    """
    # Points are compared by their projections on one generic direction.
    mix = np.cos(1 + np.arange(x.shape[2]))
    size = np.ptp(a := x @ mix, axis=1) + _LEAST_CELL * abs(a).max(axis=1)
    gap = abs(a[parents, :, None] - (y @ mix)[:, None])
    child, vertex, own = np.nonzero(gap <= _SAME_VERTEX * size[parents, None, None])
    rows = np.full(x.shape[:2], -1)
    rows[parents[child], vertex] = child * y.shape[1] + own
    return rows
