"""Hand SciPy's sparse matrices to PETSc."""

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI

Rows = tuple[np.ndarray, np.ndarray, np.ndarray]
"""A sparse matrix: where each row starts, the columns, and the values."""


def split_columns(
    matrix: scipy.sparse.csr_array, count: int, comm: MPI.Comm
) -> tuple[Rows, Rows]:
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
