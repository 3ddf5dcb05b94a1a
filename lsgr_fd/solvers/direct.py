"""A sparse LU factorisation that says when it fails, and is freed on request."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array

from ..results.failure import ConvergenceError
from ..support.sparse import Rows

NO_MEMORY = -5, -7, -8, -9, -11, -13, -14, -15, -17, -19, -20
"""MUMPS's INFOG(1) where an allocation failed, a workspace was too small, or the limit
of ICNTL(23) was passed."""


class SingularMatrixError(ConvergenceError):
    """A factorisation failed, and not for want of memory."""


class Factorisation:
    """MUMPS's LU of a matrix, given this rank's rows. Every method is collective.

    Attributes
    ----------
    matrix, ksp
        The matrix in PETSc, and the solver that applies its inverse.
    """

    def __init__(self, rows: csr_array, comm: MPI.Comm) -> None:
        self._comm, self.matrix = comm, Rows(rows.shape[0], comm).of(rows)
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOperators(self.matrix)
        self.ksp.setType("preonly")
        pc = self.ksp.getPC()
        pc.setType("lu")
        pc.setFactorSolverType("mumps")
        self.ksp.setUp()
        if not (code := min(pc.getFactorMatrix().getMumpsInfog(1), 0)):
            return
        self.destroy()
        subject = f"The factorisation of {rows.shape[1]:,} unknowns"
        if code in NO_MEMORY:
            raise ConvergenceError(
                f"{subject} does not fit in memory (MUMPS's error {code}). Use a "
                "coarser mesh, or more machines."
            )
        raise SingularMatrixError(
            f"{subject} failed (MUMPS's error {code}), since the matrix is singular. "
            "Check that A, b and c do not all vanish anywhere."
        )

    def solve(self, loads: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return this rank's part of the solution, given its part of the right side."""
        x, b = self.matrix.createVecs()
        b.array[:] = loads.ravel()
        (self.ksp.solveTranspose if transposed else self.ksp.solve)(b, x)
        return x.array_r.reshape(loads.shape).copy()

    def destroy(self) -> None:
        """Free it now, with the objects that PETSc frees only on all ranks at once."""
        self.ksp.destroy()
        self.matrix.destroy()
        PETSc.garbage_cleanup(self._comm)
