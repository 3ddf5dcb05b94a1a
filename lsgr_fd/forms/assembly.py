"""A form's vector and matrix, with the unknowns (u, g) of each node side by side."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ..geometry.cells import Space
from ..kernels.element import matrix_loop, vector_loop
from ..support.sparse import as_petsc, split_columns
from .integrals import Integral

# The entries of one batch of element matrices, which then stay in the cache.
_BATCH = 30_000
_ADD = PETSc.InsertMode.ADD_VALUES


class Assembler:
    """Assembles integrals with V as the space of each component; collective.

    Where u is `fixed`, by V's nodes with the halos, its equation is u = u: the entry of
    the vector is zero, and the row and column are those of the identity.
    """

    def __init__(
        self, integrals: Sequence[Integral], V: Space, fixed: np.ndarray
    ) -> None:
        self._integrals, self._V, self._comm = integrals, V, V.mesh().comm
        self._size, self._own = 1 + integrals[0].region.d, V.node_set.size
        self._numbers = V.dof_dset.lgmap.indices
        self._fixed = fixed.astype(float)
        self._held = np.flatnonzero(fixed[: self._own])
        self._empty: PETSc.Mat | None = None

    def vector(self, rows: np.ndarray, out: PETSc.Vec) -> None:
        """Fill `out` with the residual, given u and g at each node, with the halos."""
        sums = np.zeros_like(rows)
        for integral in self._integrals:
            integral.bind(vector_loop, self._V, rows, sums)(0, len(integral.region))
        out.array[:] = sums[: self._own].ravel()
        if self._comm.size > 1:
            out.setValuesBlocked(self._numbers[self._own :], sums[self._own :], _ADD)
            out.assemble()
        out.array[self._size * self._held] = 0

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

    def matrix(self, A: PETSc.Mat) -> None:
        """Fill a matrix from `allocate`."""
        if A is not self._empty:
            A.zeroEntries()
        self._empty, inner = None, A.getDiagonalBlock()
        for integral in self._integrals:
            nodes = integral.region.basis(self._V)[1]
            entries = (self._size * nodes.shape[1]) ** 2
            batch = np.empty((1 + _BATCH // entries, entries))
            loop = integral.bind(matrix_loop, self._V, self._fixed, batch)
            for first in range(0, len(nodes), len(batch)):
                part = nodes[first : first + len(batch)]
                loop(first, first + len(part))
                # Away from other ranks, the serial block is twice as fast to fill.
                target = inner
                if part.max() >= self._own:
                    target, part = A, self._numbers[part]
                target.setValuesBlockedRCV(part, part, batch[: len(part)], _ADD)
        rows = self._size * self._numbers[self._held, None]
        A.setValuesRCV(rows, rows, np.ones(rows.shape), _ADD)
        A.assemble()
