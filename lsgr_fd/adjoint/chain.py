"""The derivatives of a functional of the chain's value, from one transposed solve.

The chain's matrix holds its deferred corrections fixed. The whole derivative adds
theirs, and FGMRES inverts that with the matrix as its preconditioner.
"""

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from ..schemes.monotone.scheme import MonotoneScheme
from ..schemes.scheme import Guess
from ..solvers.direct import Factorisation
from ..support.exceptions import unwrapped
from ..support.parallel import total
from .chain_rows import RegimeAdjoint
from .terms import Terms

# The adjoint is solved to this residual, in at most so many iterations.
_TOLERANCE, _MOST_ITERATIONS = 1e-10, 300
# If a limiter makes the whole derivative all but singular, this residual will do.
_GOOD_ENOUGH = 1e-4


class ChainAdjoint:
    """The adjoint state of a functional J; see `GalerkinAdjoint`. It is collective."""

    def __init__(
        self,
        scheme: MonotoneScheme,
        solution: Guess,
        loads: np.ndarray,
        by_constant: float,
    ) -> None:
        hierarchy, elements = scheme.hierarchy, scheme.elements
        u = scheme.values_of(solution.z)
        self._at = at = hierarchy.systems[0].start(
            u, solution.stage.constant, hierarchy.corrected
        )
        self._comm, by_u = elements.comm, loads[:, : u.shape[1]]
        by_g = [z[:, 1:] for z in elements.regimes(loads)]
        self._parts = [*map(RegimeAdjoint, hierarchy.members, at.parts, by_g)]
        # 1 on the rank whose first unknown stands for λ, and else 0.
        self._of_λ = int(
            scheme.equation.ergodic and at.system.level.numbering.first == 0
        )
        if scheme.equation.ergodic:
            by_u = (
                by_u
                - total(self._comm, by_u) / u.shape[1] * elements.mean_weights[:, None]
            )
        by_u = (
            by_u + np.column_stack([part.through_g() for part in self._parts])
        ).ravel()
        by_u[: self._of_λ] = by_constant
        self._y = self._solved(by_u).reshape(at.z.shape)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the transpose of the whole derivative of the rows."""
        self._matrix.multTranspose(x, y)
        columns = x.array_r.reshape(self._at.z.shape).T
        rest = np.column_stack(
            [*map(RegimeAdjoint.corrections, self._parts, columns)]
        ).ravel()
        rest[: self._of_λ] = 0
        y.array[:] += rest

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the inverse of the matrix's transpose."""
        self._inverse.ksp.solveTranspose(x, y)

    def _solved(self, loads: np.ndarray) -> np.ndarray:
        self._inverse = Factorisation(self._at.matrix(), self._comm)
        self._matrix = matrix = self._inverse.matrix
        y, b = matrix.createVecs()
        b.array[:] = loads
        ksp = PETSc.KSP().create(matrix.comm)
        shell = PETSc.Mat().createPython(matrix.getSizes(), self, matrix.comm)
        ksp.setOperators(shell)
        ksp.setType("fgmres")
        ksp.setGMRESRestart(_MOST_ITERATIONS)
        ksp.setTolerances(rtol=_TOLERANCE, atol=0, max_it=_MOST_ITERATIONS)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self)
        with unwrapped():
            ksp.solve(b, y)
        solved = ksp.getResidualNorm() <= _GOOD_ENOUGH * b.norm()
        for used in (ksp, shell, self._inverse):
            used.destroy()
        if not solved:
            raise ConvergenceError(
                "The adjoint of the monotone scheme's corrections did not converge. "
                'Give solver_parameters={"monotone_order": 1}.'
            )
        return y.array_r.copy()

    def terms(self) -> Terms:
        """Yield the terms of J."""
        for part, y in zip(self._parts, self._y.T, strict=True):
            yield from part.terms(y)
