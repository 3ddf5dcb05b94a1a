"""Give PETSc's multigrid its levels: lower degrees first, then coarser meshes.

Firedrake would rediscretise on each level, which it cannot do for coefficients at
quadrature points. So the prolongations are assembled, and PETSc forms PᵀAP.
"""

from itertools import pairwise

import numpy as np
import scipy.sparse
from firedrake import DirichletBC, FunctionSpace, MeshGeometry
from firedrake.petsc import PETSc

from ..forms.form import Discretisation
from ..geometry.cells import Cells, Space, reference_nodes, tabulate
from ..geometry.hierarchy import coarser_meshes
from ..geometry.points import locate, locate_nodes


def level_spaces(mesh: MeshGeometry, degree: int) -> list[Space]:
    """Return the scalar space of each level, fine to coarse."""
    degrees = [degree]
    while degrees[-1] > 1:
        degrees.append((degrees[-1] + 1) // 2)
    spaces = [FunctionSpace(mesh, "CG", k) for k in degrees]
    spaces += [FunctionSpace(m, "CG", 1) for m in reversed(coarser_meshes(mesh))]
    # With no coarser space, the coarse solver acts on the whole matrix.
    return spaces if len(spaces) > 1 else 2 * spaces


def attach_levels(pc: PETSc.PC, problem: Discretisation) -> None:
    """Set up the levels of a multigrid, or of those among a field split's blocks."""
    components = range(1 + problem.cells.d)
    if pc.getType() == "fieldsplit":
        pc.setUp()
        blocks = pc.getFieldSplitSubKSP()
        if len(blocks) == 2:
            _attach(blocks[0].getPC(), problem, components[:1])
            _attach(blocks[1].getPC(), problem, components[1:])
    else:
        _attach(pc, problem, components)


def _attach(pc: PETSc.PC, problem: Discretisation, components: range) -> None:
    if pc.getType() != "mg":
        return
    spaces = level_spaces(problem.mesh, problem.degree)
    if asked := PETSc.Options(pc.getOptionsPrefix()).getInt("pc_mg_levels", 0):
        spaces = spaces[:asked]
    pc.setMGLevels(len(spaces))
    for depth, (fine, coarse) in enumerate(pairwise(spaces)):
        P = _prolongation(problem, fine, coarse, components)
        pc.setMGInterpolation(len(spaces) - 1 - depth, P)


def _prolongation(
    problem: Discretisation, fine: Space, coarse: Space, components: range
) -> PETSc.Mat:
    """Return the matrix from `coarse` to `fine` for these components of (u, g)."""
    nodes, weights = _interpolation(fine, coarse)
    count, width = fine.node_set.size, weights.shape[1]
    columns = coarse.dof_dset.lgmap.indices[nodes]
    size = len(components)
    values = np.repeat(weights[:, None], size, axis=1)
    if components[0] == 0:
        # Keep prescribed values apart from free ones, as the finest matrix does.
        apart = _fixed(problem, fine)[:count, None] != _fixed(problem, coarse)[nodes]
        values[:, 0][apart] = 0
    columns = size * columns[:, None] + np.arange(size)[:, None]
    matrix = scipy.sparse.csr_array(
        (values.ravel(), columns.ravel(), width * np.arange(size * count + 1)),
        shape=(size * count, size * coarse.dim()),
    )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    indices = (a.astype(PETSc.IntType) for a in (matrix.indptr, matrix.indices))
    return PETSc.Mat().createAIJ(
        ((size * count, None), (size * coarse.node_set.size, None)),
        bsize=size,
        csr=(*indices, matrix.data),
        comm=problem.comm,
    )


def _fixed(problem: Discretisation, V: Space) -> np.ndarray:
    mask = np.zeros(V.node_set.total_size, dtype=bool)
    if problem.boundary.fixed:
        mask[DirichletBC(V, 0, problem.boundary.fixed).nodes] = True
    return mask


def _interpolation(fine: Space, coarse: Space) -> tuple[np.ndarray, np.ndarray]:
    """Return the coarse nodes that each fine node reads, and their weights."""
    nodes = coarse.cell_node_map().values_with_halo
    if fine.mesh() is coarse.mesh():
        table = tabulate(coarse, reference_nodes(fine))
        origin = np.zeros(fine.node_set.total_size, dtype=int)
        owned = fine.cell_node_map().values
        origin[owned.ravel()] = np.arange(owned.size)
        cell, node = np.divmod(origin[: fine.node_set.size], len(table))
        return nodes[cell], table[node]
    found = locate_nodes(fine, coarse.mesh())
    cell, X = found or locate(coarse.mesh(), Cells(fine.mesh()).node_points(fine))[:2]
    weights = tabulate(coarse, X) * (cell >= 0)[:, None]
    return nodes[cell], np.where(abs(weights) > 1e-10, weights, 0)
