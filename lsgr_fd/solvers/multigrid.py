"""Give PETSc's multigrid its levels: lower degrees first, then coarser meshes.

Firedrake would rediscretise on each level, which it cannot do for coefficients at
quadrature points. So the prolongations are assembled, and PETSc forms PᵀAP. Where it
cannot, for A's type, the first product is the same form in the space of lower degree.
"""

from itertools import pairwise

import numpy as np
import scipy.sparse
from firedrake import FunctionSpace
from firedrake.petsc import PETSc

from ..elements.assembly import Assembler
from ..elements.integrals import Integrated
from ..geometry.cells import Cells, Space, reference_nodes, tabulate
from ..geometry.hierarchy import coarser_meshes, vertex_weights
from ..geometry.points import locate, locate_nodes
from ..support.parallel import gathered
from ..support.sparse import as_petsc
from .discrete import Structure

# A fine node that takes this weight from a coarse one coincides with it.
_SAME_PLACE = 0.9
# Smaller weights are the round-off of locating a point.
_NO_WEIGHT = 1e-10


def level_spaces(structure: Structure) -> list[Space]:
    """Return the scalar space of each level, fine to coarse."""
    mesh, degrees = structure.mesh, [structure.degree]
    while degrees[-1] > 1:
        degrees.append((degrees[-1] + 1) // 2)
    spaces = [FunctionSpace(mesh, "CG", k) for k in degrees]
    spaces += [FunctionSpace(m, "CG", 1) for m in reversed(coarser_meshes(mesh))]
    # With no coarser space, the coarse solver acts on the whole matrix.
    return spaces if len(spaces) > 1 else 2 * spaces


class Levels:
    """The levels of a multigrid, or of those among a field split's blocks."""

    def __init__(self, pc: PETSc.PC, structure: Structure) -> None:
        self._pc, self._structure = pc, structure
        self._assembler: Assembler | None = None
        # The coarse matrices that PETSc cannot form, by level.
        self._matrices: dict[int, PETSc.Mat] = {}
        components = range(structure.components)
        if pc.getType() == "mg":
            spaces, dirichlet_mask = self._attach(pc, components)
            kind = pc.getOperators()[1].getType()
            if kind not in ("seqaij", "mpiaij") and len(spaces) > 1:
                self._assembler = Assembler(spaces[1], dirichlet_mask[1])
                self._matrices[len(spaces) - 2] = self._assembler.allocate("aij")
        elif pc.getType() == "fieldsplit":
            pc.setUp()
            blocks = [block.getPC() for block in pc.getFieldSplitSubKSP()]
            parts = (components[:1], components[1:]) if len(blocks) == 2 else ()
            for block, part in zip(blocks, parts, strict=False):
                if block.getType() == "mg":
                    self._attach(block, part)

    def _attach(
        self, pc: PETSc.PC, components: range
    ) -> tuple[list[Space], list[np.ndarray]]:
        """Set the prolongations; return each level's space, and where u is given."""
        structure, spaces = self._structure, level_spaces(self._structure)
        if asked := PETSc.Options(pc.getOptionsPrefix()).getInt("pc_mg_levels", 0):
            spaces = spaces[:asked]
        pc.setMGLevels(len(spaces))
        # A node that is pinned only to fix the constant would constrain a whole coarse
        # cell.
        dirichlet_mask = [structure.dirichlet_mask & (not structure.has_null_space)]
        for depth, (fine, coarse) in enumerate(pairwise(spaces)):
            P, below = _prolongation(fine, coarse, components, dirichlet_mask[-1])
            pc.setMGInterpolation(len(spaces) - 1 - depth, P)
            dirichlet_mask.append(below)
        return spaces, dirichlet_mask

    def update(self, at: Integrated) -> None:
        """Form the coarse matrices that PETSc cannot, for a new fine one."""
        if not self._assembler:
            return
        pc, matrices = self._pc, self._matrices
        first = pc.getMGLevels() - 2
        A = matrices[first]
        self._assembler.matrix(at, A)
        for level in range(first, -1, -1):
            pc.getMGSmoother(level).setOperators(A)
            if level:
                P = pc.getMGInterpolation(level)
                A = matrices[level - 1] = A.ptap(P, matrices.get(level - 1))

    def release(self) -> None:
        """Free the coarse matrices now."""
        for matrix in self._matrices.values():
            matrix.destroy()


def _prolongation(
    fine: Space, coarse: Space, components: range, fixed: np.ndarray
) -> tuple[PETSc.Mat, np.ndarray]:
    """Return the matrix from `coarse` to `fine` for these components of (u, g).

    `fixed` says at which fine nodes u is prescribed. Also return that for `coarse`.
    """
    columns, weights = _interpolation(fine, coarse)
    count, width = fine.node_set.size, weights.shape[1]
    fixed = fixed[:count, None]
    dirichlet_mask = np.zeros(coarse.dim(), dtype=bool)
    coincident = columns[fixed & (weights > _SAME_PLACE)]
    dirichlet_mask[gathered(fine.mesh().comm, coincident)] = True
    size = len(components)
    values = np.repeat(weights[:, None], size, axis=1)
    if components[0] == 0:
        # Keep prescribed values apart from free ones, as the finest matrix does.
        values[:, 0][fixed != dirichlet_mask[columns]] = 0
    columns = size * columns[:, None] + np.arange(size, dtype=columns.dtype)[:, None]
    starts = np.arange(0, values.size + 1, width, dtype=columns.dtype)
    matrix = scipy.sparse.csr_array(
        (values.ravel(), columns.ravel(), starts),
        shape=(size * count, size * coarse.dim()),
    )
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    P = as_petsc(matrix, size * coarse.node_set.size, size, fine.mesh().comm)
    return P, dirichlet_mask[coarse.dof_dset.lgmap.indices]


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
    return nodes[cell], np.where(abs(weights) > _NO_WEIGHT, weights, 0)
