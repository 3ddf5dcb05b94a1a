"""A scheme's vector and matrix, with the unknowns (u, g) of each node side by side."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ..geometry.cells import Space
from ..geometry.fields import with_halos
from ..kernels.element import matrix_loop, vector_loop
from ..support.progress import phase
from ..support.sparse import Rows, as_petsc, split_columns
from .integrals import Integrated

# The entries of one batch of element matrices, which then stay in the cache.
_BATCH = 30_000
_ADD = PETSc.InsertMode.ADD_VALUES


class Assembler:
    """Assembles integrals with V as the space of each component; collective.

    Where u is `fixed`, by V's nodes with the halos, its equation is u = u: the entry of
    the vector is zero, and the row and column are those of the identity.
    """

    def __init__(self, V: Space, fixed: np.ndarray) -> None:
        self._V, self._comm = V, V.mesh().comm
        self._size, self._own = 1 + V.mesh().geometric_dimension, V.node_set.size
        self._numbers = V.dof_dset.lgmap.indices
        self._fixed = fixed.astype(float)
        self._dirichlet_rows = np.flatnonzero(fixed[: self._own])
        self._empty: PETSc.Mat | None = None

    @phase("assembly")
    def vector(self, at: Integrated, out: PETSc.Vec) -> None:
        """Fill `out` with the residual."""
        self._tested(at, vector_loop, at.rows, out)
        out.array[self._size * self._dirichlet_rows] = 0

    def product(self, at: Integrated, z: np.ndarray, out: PETSc.Vec) -> None:
        """Fill `out` with the matrix times an iterate, which is overwritten."""
        given, z[self._dirichlet_rows, 0] = z[self._dirichlet_rows, 0], 0
        self._tested(at, partial(vector_loop, load=0), with_halos(self._V, z), out)
        out.array[self._size * self._dirichlet_rows] = given

    def _tested(
        self, at: Integrated, loop: Callable, rows: np.ndarray, out: PETSc.Vec
    ) -> None:
        """Sum the integrals against each test function, by this element loop."""
        sums = np.zeros_like(rows)
        for integral in at.integrals:
            integral.bind(loop, self._V, rows, sums)(0, len(integral.region))
        out.array[:] = sums[: self._own].ravel()
        if self._comm.size > 1:
            halo = self._size * self._numbers[self._own :, None] + np.arange(self._size)
            out.setValues(halo.astype(PETSc.IntType), sums[self._own :], _ADD)
            out.assemble()

    def allocate_blocks(self, count: int) -> list[PETSc.Mat]:
        """Return zero matrices for one field against another."""
        first = Rows(self._own, self._comm).of(0.0 * self._pattern())
        return [first, *(first.duplicate() for _ in range(count - 1))]

    def allocate(self, kind: str) -> PETSc.Mat:
        """Return a zero matrix of the type aij, baij or sbaij."""
        size, pattern = self._size, self._pattern()
        if kind == "aij":
            blocks = np.zeros((pattern.nnz, size, size))
            shape = size * np.array(pattern.shape)
            full = blocks, pattern.indices, pattern.indptr
            matrix = scipy.sparse.bsr_array(full, shape).tocsr()
            A = as_petsc(matrix, size * self._own, size, self._comm)
        else:
            own, others = split_columns(pattern, self._own, self._comm)
            A = PETSc.Mat().create(self._comm)
            A.setSizes(2 * [(size * self._own, None)], bsize=size)
            A.setType(kind)
            # Through a parallel matrix, PETSc would set the pattern block by block.
            A.setPreallocationNNZ((0, np.diff(others[0])))
            A.getDiagonalBlock().setPreallocationCSR(own[:2])
            # PETSc leaves this off on a rank with no rows, and then the ranks deadlock.
            A.setOption(A.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        if kind == "sbaij":
            A.setOption(A.Option.IGNORE_LOWER_TRIANGULAR, True)
        self._empty = A
        return A

    def _pattern(self) -> scipy.sparse.csr_array:
        """Return which nodes share a cell with each of this rank's own."""
        cells = self._numbers[self._V.cell_node_map().values]
        ends = np.cumsum([0, *self._comm.allgather(self._own)])
        rank, width = self._comm.rank, cells.shape[1]
        if self._comm.size > 1:
            # The halo need not hold every cell round a node, so ask their owners.
            shared = cells[((cells < ends[rank]) | (cells >= ends[rank + 1])).any(1)]
            owners = np.searchsorted(ends, shared, "right") - 1
            parts = [shared[(owners == r).any(axis=1)] for r in range(len(ends) - 1)]
            parts[rank] = cells[:0]
            cells = np.concatenate([cells, *self._comm.alltoall(parts)])
        starts = np.arange(0, cells.size + 1, width, dtype=cells.dtype)
        incidence = scipy.sparse.csr_array(
            (np.ones(cells.size, dtype=bool), cells.ravel(), starts),
            shape=(len(cells), ends[-1]),
        )
        pattern = incidence.T.tocsr()[ends[rank] : ends[rank + 1]] @ incidence
        pattern.sort_indices()
        return pattern

    @phase("assembly")
    def matrix(
        self, at: Integrated, A: PETSc.Mat, block: tuple[int, int] | None = None
    ) -> None:
        """Fill a matrix from `allocate`, or one `block` of two fields' numbers."""
        if A is not self._empty:
            A.zeroEntries()
        self._empty, inner = None, A.getDiagonalBlock()
        size = 1 if block else self._size
        # The sides have no part in the equations of g.
        for integral in at.integrals[: 1 if block and block[0] else None]:
            nodes = integral.region.basis(self._V)[1]
            entries = (size * nodes.shape[1]) ** 2
            batch = np.empty((1 + _BATCH // entries, entries))
            make = partial(matrix_loop, block=block)
            loop = integral.bind(make, self._V, self._fixed, batch)
            for first in range(0, len(nodes), len(batch)):
                part = nodes[first : first + len(batch)]
                loop(first, first + len(part))
                # Away from other ranks, the serial block is twice as fast to fill.
                target = inner
                if part.max() >= self._own:
                    target, part = A, self._numbers[part]
                target.setValuesBlockedRCV(part, part, batch[: len(part)], _ADD)
        if not any(block or ()):
            rows = size * self._numbers[self._dirichlet_rows, None]
            A.setValuesRCV(rows, rows, np.ones(rows.shape), _ADD)
        A.assemble()
