"""A sparse LU factorisation that says when it fails, and is freed on request."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array

from ..results.failure import ConvergenceError
from ..support.sparse import Rows
from .refusals import has_package

NO_MEMORY = -5, -7, -8, -9, -11, -13, -14, -15, -17, -19, -20
"""MUMPS's INFOG(1) where an allocation failed, a workspace was too small, or the limit
of ICNTL(23) was passed."""

# GMRES stands in for a direct solve, and so goes near to round-off. If it needs more
# iterations than these, the entries that were left out dominate, and are factorised.
_TOLERANCE, _MOST_ITERATIONS = 1e-11, 200


class SingularMatrixError(ConvergenceError):
    """A factorisation failed, and not for want of memory."""


class Factorisation:
    """The inverse of a matrix, given this rank's rows. Every method is collective.

    Parameters
    ----------
    near
        The rows without the entries that would fill the factors. If they are given,
        their factors precondition GMRES.
    is_narrow
        Whether it is a regular M-matrix with little fill. On one rank KLU then takes
        the place of MUMPS, whose fixed costs would dominate.

    Attributes
    ----------
    matrix, ksp
        The matrix in PETSc, and the solver that applies its inverse.
    """

    def __init__(
        self,
        rows: csr_array,
        comm: MPI.Comm,
        near: csr_array | None = None,
        is_narrow: bool = False,
    ) -> None:
        assembler = Rows(rows.shape[0], comm)
        self._comm, self.matrix = comm, assembler.of(rows)
        self._near = None if near is None else assembler.of(near)
        self._by_klu = is_narrow and comm.size == 1 and has_package("klu")
        self._vectors = self.matrix.createVecs()
        self._factorise()

    def _factorise(self) -> None:
        self.ksp = PETSc.KSP().create(self._comm)
        self.ksp.setOperators(self.matrix, self._near)
        self.ksp.setType("preonly" if self._near is None else "gmres")
        self.ksp.setGMRESRestart(_MOST_ITERATIONS)
        self.ksp.setTolerances(rtol=_TOLERANCE, atol=0, max_it=_MOST_ITERATIONS)
        pc = self.ksp.getPC()
        pc.setType("lu")
        pc.setFactorSolverType("klu" if self._by_klu else "mumps")
        self.ksp.setUp()
        if self._by_klu or not (code := min(pc.getFactorMatrix().getMumpsInfog(1), 0)):
            return
        subject = f"The factorisation of {self.matrix.getSize()[0]:,} unknowns"
        self.destroy()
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
        x, b = self._vectors
        b.array[:] = loads.ravel()
        (self.ksp.solveTranspose if transposed else self.ksp.solve)(b, x)
        if self._near is None or self.ksp.is_converged:
            return x.array_r.reshape(loads.shape).copy()
        self.ksp.destroy()
        self._near = None
        self._factorise()
        return self.solve(loads, transposed)

    def destroy(self) -> None:
        """Free it now, with the objects that PETSc frees only on all ranks at once."""
        for part in (self.ksp, self.matrix, self._near, *self._vectors):
            if part is not None:
                part.destroy()
        PETSc.garbage_cleanup(self._comm)
