"""Hand SciPy's sparse matrices to PETSc."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI

Compressed = tuple[np.ndarray, np.ndarray, np.ndarray]
"""A sparse matrix: where each row starts, the columns, and the values."""


def split_columns(
    matrix: scipy.sparse.csr_array, count: int, comm: MPI.Comm
) -> tuple[Compressed, Compressed]:
    """Return the `count` columns that this rank owns, from 0, and the rest; collective.

    The matrix has this rank's rows, and all columns in order.
    """
    first = int(comm.scan(count) - count)
    starts, columns = (
        a.astype(PETSc.IntType, copy=False) for a in (matrix.indptr, matrix.indices)
    )
    own = (first <= columns) & (columns < first + count)
    away = np.flatnonzero(~own)
    before = np.searchsorted(away, starts).astype(starts.dtype)
    others = before, columns[away], matrix.data[away]
    if not len(away):
        return (starts, columns - first, matrix.data), others
    return (starts - before, columns[own] - first, matrix.data[own]), others


def as_petsc(
    matrix: scipy.sparse.csr_array, count: int, block: int, comm: MPI.Comm
) -> PETSc.Mat:
    """Return such rows as an aij matrix, which may share their memory; collective."""
    sizes = (matrix.shape[0], None), (count, None)
    parts = split_columns(matrix, count, comm)
    return PETSc.Mat().createAIJWithArrays(sizes, parts, block, comm)


def _rows(matrix: scipy.sparse.csr_array) -> np.ndarray:
    """Return the row of each entry."""
    return np.arange(matrix.shape[0], dtype=np.int32).repeat(np.diff(matrix.indptr))


def interleaved(
    blocks: Sequence[scipy.sparse.csr_array],
    more: Sequence[Sequence[scipy.sparse.csr_array]],
) -> scipy.sparse.csr_array:
    """Return the rows of several systems with their unknowns side by side.

    Each has a block on its own unknowns. `more` are further terms, on those of all.
    """
    count = len(blocks)
    if count == 1 and not more[0]:
        return blocks[0]
    parts = []
    for j, (block, others) in enumerate(zip(blocks, more, strict=True)):
        parts.append((block.data, _rows(block) * count + j, block.indices * count + j))
        parts += [(a.data, _rows(a) * count + j, a.indices) for a in others]
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return scipy.sparse.coo_array(
        (values, (rows, columns)), count * np.array(blocks[0].shape)
    ).tocsr()


class Rows:
    """Fills PETSc's vectors and matrices from a `residual` and a `matrix` of SciPy's.

    This rank has `count` rows. A matrix holds only the entries that are there.
    """

    def __init__(self, count: int, comm: MPI.Comm) -> None:
        self._size, self._comm = (count, comm.allreduce(count)), comm

    def allocate(self, kind: str = "aij") -> PETSc.Mat:
        """Return an empty matrix."""
        A = PETSc.Mat().createAIJ((self._size, self._size), nnz=1, comm=self._comm)
        A.assemble()
        return A

    def of(self, rows: scipy.sparse.csr_array) -> PETSc.Mat:
        """Return a new matrix with these rows."""
        _fill(A := self.allocate(), rows)
        return A

    def vector(self, at: Any, out: PETSc.Vec) -> None:
        """Fill `out` with a residual."""
        out.array[:] = at.residual.ravel()

    def matrix(self, at: Any, A: PETSc.Mat, whole: bool = True) -> None:
        """Fill a matrix from `allocate`; if not `whole`, with a part to factorise."""
        _fill(A, at.matrix(whole))


def _fill(A: PETSc.Mat, rows: scipy.sparse.csr_array) -> None:
    rows.sort_indices()
    starts, columns = (a.astype(PETSc.IntType) for a in (rows.indptr, rows.indices))
    A.setPreallocationCSR((starts, columns, rows.data))
