"""Arrays whose rows are divided among the ranks, and named by global numbers.

Everything is collective. On one rank it is plain indexing.
"""

from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array

from .parallel import row_type
from .sparse import as_petsc


class Numbering:
    """The global numbers of rows, of which this rank owns `count`, from `first` on."""

    def __init__(self, comm: MPI.Comm, count: int) -> None:
        self.comm, self.count = comm, count
        self._starts = np.cumsum([0, *comm.allgather(count)])
        self.first, self.size = int(self._starts[comm.rank]), int(self._starts[-1])

    @property
    def numbers(self) -> np.ndarray:
        """Those of this rank's rows."""
        return np.arange(self.first, self.first + self.count)

    def owns(self, numbers: np.ndarray) -> np.ndarray:
        """Return whether this rank owns each; not collective."""
        return (self.first <= numbers) & (numbers < self.first + self.count)

    def owners(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rank that owns each, and its row there; not collective."""
        ranks = self._starts.searchsorted(numbers, "right") - 1
        return ranks, numbers - self._starts[ranks]

    def read(self, values: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Return the rows with these numbers, given this rank's own."""
        return Halo(self, numbers).read(values)

    def summed(self, numbers: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """Return the transpose of `read` applied to loads."""
        return Halo(self, numbers).summed(loads)


class Halo:
    """The rows with some global numbers, however far; a `PetscSF` brings the ghosts.

    Attributes
    ----------
    local, size
        Where each is in a `ghosted` array, which has this rank's own rows and then the
        ghosts; and that array's length.
    """

    def __init__(self, numbering: Numbering, numbers: np.ndarray) -> None:
        self._count = self.size = numbering.count
        self.local, self._forest = numbers, None
        if numbering.comm.size == 1:
            return
        self.local, away = numbers - numbering.first, ~numbering.owns(numbers)
        ghosts, places = np.unique(numbers[away], return_inverse=True)
        self.local[away], self.size = self._count + places, self._count + len(ghosts)
        roots = np.column_stack(numbering.owners(ghosts)).astype(PETSc.IntType)
        self._forest = PETSc.SF().create(numbering.comm)
        self._forest.setGraph(self._count, None, roots)

    def ghosted(self, values: np.ndarray) -> np.ndarray:
        """Return this rank's rows followed by the ghosts, as a contiguous array."""
        if self._forest is None:
            return np.ascontiguousarray(values)
        result = np.empty((self.size, *values.shape[1:]), values.dtype)
        own, ghosts = np.split(result, [self._count])
        own[:] = values
        if all(values.shape[1:]):
            self._forest.bcastBegin(row_type(own), own, ghosts, MPI.REPLACE)
            self._forest.bcastEnd(row_type(own), own, ghosts, MPI.REPLACE)
        return result

    def reduced(self, ghosted: np.ndarray, operation: MPI.Op = MPI.SUM) -> np.ndarray:
        """Return this rank's rows, combined with their ghosts on the other ranks."""
        own, ghosts = np.split(np.array(ghosted, float, order="C"), [self._count])
        if self._forest is not None and all(own.shape[1:]):
            self._forest.reduceBegin(row_type(own), ghosts, own, operation)
            self._forest.reduceEnd(row_type(own), ghosts, own, operation)
        return own

    def read(self, values: np.ndarray) -> np.ndarray:
        """Return the rows, given this rank's own."""
        return self.ghosted(values)[self.local]

    def summed(self, loads: np.ndarray) -> np.ndarray:
        """Return the transpose of `read` applied to loads."""
        sums = np.zeros((self.size, *loads.shape[self.local.ndim :]))
        np.add.at(sums, self.local, loads)
        return self.reduced(sums)


class DistributedMatrix:
    """A sparse matrix, given this rank's `rows` with global column numbers."""

    def __init__(self, rows: csr_array, columns: Numbering) -> None:
        self.rows, self._columns = rows, columns

    @cached_property
    def halo(self) -> Halo:
        """That of the entries' columns."""
        if self._columns.comm.size > 1:
            # SciPy could otherwise sort them later, in place.
            self.rows.sum_duplicates()
        return Halo(self._columns, self.rows.indices)

    @cached_property
    def local(self) -> csr_array:
        """The rows, with the columns of a ghosted array."""
        if self._columns.comm.size == 1:
            return self.rows
        halo, rows = self.halo, self.rows
        return csr_array(
            (rows.data, halo.local, rows.indptr), (rows.shape[0], halo.size)
        )

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        return self.local @ self.halo.ghosted(values)

    def transposed(self, loads: np.ndarray) -> np.ndarray:
        """Return this rank's rows of the transpose's product."""
        return self.halo.reduced(self.local.T @ loads)

    def times(self, rows: csr_array, count: int) -> csr_array:
        """Return its product with such `rows`; this rank has `count` columns."""
        comm = self._columns.comm
        left = as_petsc(self.rows.sorted_indices(), rows.shape[0], 1, comm)
        right = as_petsc(rows.sorted_indices(), count, 1, comm)
        found = local_rows(product := left.matMult(right))
        for matrix in left, right, product:
            matrix.destroy()
        return found


def local_rows(A: PETSc.Mat) -> csr_array:
    """Return a copy of this rank's rows."""
    starts, columns, values = A.getValuesCSR()
    return csr_array((values, columns, starts), (len(starts) - 1, A.size[1]))


class Route:
    """Takes each of this rank's rows to a rank, and brings back a row in reply."""

    def __init__(self, comm: MPI.Comm, ranks: np.ndarray) -> None:
        self._comm, self._order = comm, np.argsort(ranks, kind="stable")
        self._out = np.bincount(ranks, minlength=comm.size).tolist()
        self._in = comm.alltoall(self._out)

    def _exchanged(self, rows: np.ndarray, out: list, into: list) -> np.ndarray:
        result = np.empty((sum(into), *rows.shape[1:]), rows.dtype)
        unit = row_type(rows)
        self._comm.Alltoallv(
            [np.ascontiguousarray(rows), out, unit], [result, into, unit]
        )
        return result

    def sent(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows that arrive at this rank."""
        return self._exchanged(rows[self._order], self._out, self._in)

    def returned(self, replies: np.ndarray) -> np.ndarray:
        """Return the replies to this rank's rows, given its own to those `sent`."""
        result = self._exchanged(replies, self._in, self._out)
        result[self._order] = result.copy()
        return result
