"""Give PETSc's multigrid its levels: lower degrees first, then coarser meshes.

Firedrake would rediscretise on each level, which it cannot do for coefficients at
quadrature points. So the prolongations are assembled, and PETSc forms PᵀAP. Where it
cannot, for A's type, the first product is the same form in the space of lower degree.
"""

from itertools import pairwise

import numpy as np
import scipy.sparse
from firedrake import FunctionSpace, MeshGeometry
from firedrake.petsc import PETSc

from ..forms.form import Form
from ..geometry.cells import Cells, Space, reference_nodes, tabulate
from ..geometry.hierarchy import coarser_meshes, vertex_weights
from ..geometry.points import locate, locate_nodes
from ..support.parallel import gathered
from ..support.sparse import as_petsc


def level_spaces(mesh: MeshGeometry, degree: int) -> list[Space]:
    """Return the scalar space of each level, fine to coarse."""
    degrees = [degree]
    while degrees[-1] > 1:
        degrees.append((degrees[-1] + 1) // 2)
    spaces = [FunctionSpace(mesh, "CG", k) for k in degrees]
    spaces += [FunctionSpace(m, "CG", 1) for m in reversed(coarser_meshes(mesh))]
    # With no coarser space, the coarse solver acts on the whole matrix.
    return spaces if len(spaces) > 1 else 2 * spaces


def attach_levels(pc: PETSc.PC, form: Form) -> "Products | None":
    """Set up the levels of a multigrid, or of those among a field split's blocks.

    If PETSc cannot form the coarse matrices, return what does.
    """
    components = range(1 + form.cells.d)
    if pc.getType() != "fieldsplit":
        return _attach(pc, form, components)
    pc.setUp()
    blocks = pc.getFieldSplitSubKSP()
    if len(blocks) == 2:
        _attach(blocks[0].getPC(), form, components[:1])
        _attach(blocks[1].getPC(), form, components[1:])
    return None


def _attach(pc: PETSc.PC, form: Form, components: range) -> "Products | None":
    if pc.getType() != "mg":
        return None
    spaces = level_spaces(form.mesh, form.degree)
    if asked := PETSc.Options(pc.getOptionsPrefix()).getInt("pc_mg_levels", 0):
        spaces = spaces[:asked]
    pc.setMGLevels(len(spaces))
    fixed = [form.boundary.held() & (not form.boundary.leaves_a_constant)]
    for depth, (fine, coarse) in enumerate(pairwise(spaces)):
        P, held = _prolongation(form, fine, coarse, components, fixed[-1])
        pc.setMGInterpolation(len(spaces) - 1 - depth, P)
        fixed.append(held)
    if pc.getOperators()[1].getType() in ("seqaij", "mpiaij") or len(spaces) == 1:
        return None
    return Products(pc, form, spaces[1], fixed[1])


class Products:
    """A multigrid's coarse matrices, of which the first is assembled in the space V.

    `fixed` says at which of V's nodes u is prescribed.
    """

    def __init__(self, pc: PETSc.PC, form: Form, V: Space, fixed: np.ndarray) -> None:
        self._assembler = form.assembler(V, fixed)
        self._first = self._assembler.allocate("aij")
        self._pc = pc
        self._others: dict[int, PETSc.Mat] = {}

    def update(self) -> None:
        """Form them for the tangent as it is."""
        pc, A = self._pc, self._first
        self._assembler.matrix(A)
        for level in reversed(range(pc.getMGLevels() - 1)):
            pc.getMGSmoother(level).setOperators(A)
            if level:
                P, old = pc.getMGInterpolation(level), self._others.get(level)
                A = self._others[level] = A.ptap(P, old)

    def release(self) -> None:
        """Free them now."""
        for matrix in (self._first, *self._others.values()):
            matrix.destroy()


def _prolongation(
    form: Form, fine: Space, coarse: Space, components: range, fixed: np.ndarray
) -> tuple[PETSc.Mat, np.ndarray]:
    """Return the matrix from `coarse` to `fine` for these components of (u, g).

    `fixed` says at which fine nodes u is prescribed. Also return that for `coarse`.
    """
    columns, weights = _interpolation(fine, coarse)
    count, width = fine.node_set.size, weights.shape[1]
    fixed = fixed[:count, None]
    held = np.zeros(coarse.dim(), dtype=bool)
    held[gathered(form.comm, columns[fixed & (weights > 0.9)])] = True
    size = len(components)
    values = np.repeat(weights[:, None], size, axis=1)
    if components[0] == 0:
        # Keep prescribed values apart from free ones, as the finest matrix does.
        values[:, 0][fixed != held[columns]] = 0
    columns = size * columns[:, None] + np.arange(size, dtype=columns.dtype)[:, None]
    starts = np.arange(0, values.size + 1, width, dtype=columns.dtype)
    matrix = scipy.sparse.csr_array(
        (values.ravel(), columns.ravel(), starts),
        shape=(size * count, size * coarse.dim()),
    )
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    P = as_petsc(matrix, size * coarse.node_set.size, size, form.comm)
    return P, held[coarse.dof_dset.lgmap.indices]


def _interpolation(fine: Space, coarse: Space) -> tuple[np.ndarray, np.ndarray]:
    """Return the global coarse nodes that each owned fine node reads, and the weights.

    Spaces on two meshes must both be P1. It is collective.
    """
    nodes = coarse.dof_dset.lgmap.indices[coarse.cell_node_map().values_with_halo]
    if fine.mesh() is coarse.mesh():
        table = tabulate(coarse, reference_nodes(fine))
        origin = np.zeros(fine.node_set.total_size, dtype=int)
        owned = fine.cell_node_map().values
        origin[owned.ravel()] = np.arange(owned.size)
        cell, node = np.divmod(origin[: fine.node_set.size], len(table))
        return nodes[cell], table[node]
    if (matrix := vertex_weights(fine.mesh(), coarse.mesh())) is not None:
        used = np.arange(nodes.shape[1]) < np.diff(matrix.indptr)[:, None]
        columns, weights = np.zeros(used.shape, dtype=int), np.zeros(used.shape)
        columns[used], weights[used] = matrix.indices, matrix.data
        return columns, weights
    found = locate_nodes(fine, coarse.mesh())
    cell, X = found or locate(coarse.mesh(), Cells(fine.mesh()).node_points(fine))[:2]
    weights = tabulate(coarse, X) * (cell >= 0)[:, None]
    return nodes[cell], np.where(abs(weights) > 1e-10, weights, 0)
