"""Say why an iteration failed, and what to try."""

import numpy as np
from firedrake.petsc import PETSc

from ..diagnostics import cordes
from ..diagnostics.theory import Theory
from ..solvers.direct import NO_MEMORY
from ..solvers.newton import Newton, Outcome
from ..solvers.rules import Reason
from ..support.parallel import anywhere, place, worst

# Below this, the least eigenvalue of A over |A| is zero but for the iterate's errors.
_SINGULAR = 1e-6
# An iteration is still converging if the residual reached a new low in so many last
# steps. Otherwise more steps would not help.
_RECENT = 10


def _name(reasons: type, value: int) -> str:
    return next((k for k, v in vars(reasons).items() if v == value), str(value))


def explain_failure(
    outcome: Outcome, newton: Newton, theory: Theory, advice: str | None
) -> str:
    """Return the message of a `ConvergenceError`; collective.

    `advice` is what to change in the data, if they are known to be hard.
    """
    history, linearised = outcome.history, theory.linearised
    comm, x = linearised.elements.comm, linearised.elements.points.x
    parts = [f"The solve failed after {max(len(history) - 1, 0)} steps."]
    if anywhere(comm, bad := ~np.isfinite(linearised.tangent).all(axis=1)):
        return (
            f"{parts[0]} The equation is NaN or infinite at "
            f"{place(worst(comm, bad, x)[1])} for this iterate. Guard it with "
            "conditional, or give an `initial_guess` where it is defined."
        )
    parts.append(
        of_the_solver(outcome, newton) or advice or of_the_iteration(outcome, newton)
    )
    if history:
        parts.append(
            f"The estimate went from {history[0].estimate:.3g} to "
            f"{history[-1].estimate:.3g}."
        )
    least, point = theory.least_eigenvalue()
    if least < -_SINGULAR:
        parts.append(f"The linearised equation is not elliptic at {place(point)}.")
    if newton.structure.definite:
        if least < _SINGULAR:
            parts.append(
                f"A is singular at {place(point)}, where least squares has no hold on "
                'D²u. Try method="weak"; for stopping, give `lower_obstacle`.'
            )
        parts.append(str(cordes.of_linearised(linearised)))
    return " ".join(parts) + " See this error's `solution` and `history`."


def _mumps_code(pc: PETSc.PC) -> int:
    """Return INFOG(1) of a factorisation by MUMPS, and 0 for any other."""
    by_mumps = pc.getFactorSolverType() == "mumps"
    return pc.getFactorMatrix().getMumpsInfog(1) if by_mumps else 0


def of_the_solver(outcome: Outcome, newton: Newton) -> str | None:
    """Return what went wrong in the linear solves, if anything."""
    if outcome.verdict.reason == Reason.DIVERGED_LINEAR_SOLVE:
        assert newton.snes
        ksp = newton.snes.getKSP()
        why = _name(PETSc.KSP.ConvergedReason, ksp.getConvergedReason())
        count = ksp.getIterationNumber()
        failed = f"A linear solve failed ({why} after {count} iterations)."
        if newton.tuning.factorised and (code := _mumps_code(ksp.getPC())) in NO_MEMORY:
            return (
                f"The factorisation of {newton.structure.dofs:,} unknowns does not fit "
                f"in memory (MUMPS's error {code}). Use a coarser mesh, more machines, "
                "or an iterative solver: the default, or configs.hypre()."
            )
        if newton.tuning.factorised:
            return (
                f"{failed} The matrix is singular, so the equation may have no "
                "solution, or many. Check that A, b and c do not all vanish anywhere."
            )
        return (
            f"{failed} The preconditioner may not suit this problem: raise "
            "`ksp_max_it`, or try configs.direct()."
        )
    if outcome.inexact_steps and not newton.tuning.factorised:
        return (
            "The steps do not solve their linear systems. Use a Krylov method with a "
            "small `ksp_rtol`, or configs.direct()."
        )
    return None


def of_the_iteration(outcome: Outcome, newton: Newton) -> str:
    """Return how the nonlinear iteration ended."""
    reason = outcome.verdict.reason
    if reason in (Reason.DIVERGED_LINE_SEARCH, Reason.DIVERGED_LOCAL_MIN):
        return (
            "The line search stalled away from a minimum. The equation may have no "
            "solution, or a jump in u, p or H. Try a better `initial_guess` or a finer "
            "mesh."
        )
    if reason not in (
        Reason.DIVERGED_MAX_IT,
        Reason.CONVERGED_ITS,
        Reason.DIVERGED_DTOL,
    ):
        return f"SNES stopped with {_name(Reason, reason)}."
    norms = [step.gradient_norm for step in outcome.history]
    earlier = min(norms[:-_RECENT], default=np.inf)
    if reason != Reason.DIVERGED_DTOL and min(norms[-_RECENT:]) < earlier:
        return (
            "It reached the limit on the number of steps. Raise "
            f"`{newton.choices.own}snes_max_it`, or give a better `initial_guess`."
        )
    return (
        "The iterates diverge or circle, so further steps would not help. The equation "
        "may have no solution. If it has one, give an `initial_guess` near it, or "
        "another mesh."
    )
