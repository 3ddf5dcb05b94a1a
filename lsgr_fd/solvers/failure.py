"""Say why an iteration failed, and what to try."""

import numpy as np
from firedrake.petsc import PETSc

from ..diagnostics import cordes as cordes_condition
from ..diagnostics.coefficients import least_eigenvalue
from ..support.parallel import anywhere, place, worst
from .newton import Newton
from .stopping import Reason


def _name(reasons: type, value: int) -> str:
    return next((k for k, v in vars(reasons).items() if v == value), str(value))


def explain_failure(newton: Newton) -> str:
    """Return the message of a `ConvergenceError`; collective."""
    problem, history = newton.problem, newton.history
    reason = newton.snes.getConvergedReason()
    tangent = problem.forms.tangent.dat.data_ro
    parts = [f"The solve failed after {max(len(history) - 1, 0)} steps."]
    if anywhere(problem.comm, bad := ~np.isfinite(tangent).all(axis=1)):
        where = place(worst(problem.comm, bad, problem.points.x)[1])
        return (
            f"{parts[0]} The equation is NaN or infinite at {where} for this iterate. "
            "Guard it with conditional, or give an `initial_guess` where it is defined."
        )
    if reason == Reason.DIVERGED_LINEAR_SOLVE:
        ksp = newton.snes.getKSP()
        why = _name(PETSc.KSP.ConvergedReason, ksp.getConvergedReason())
        parts.append(
            f"A linear solve failed ({why} after {ksp.getIterationNumber()} "
            "iterations). The preconditioner may not suit this problem: "
            "raise `ksp_max_it`, or try configs.direct()."
        )
    elif len(newton.test.history) > 1 and not newton.test.step_was_solved(newton.snes):
        parts.append(
            "The steps do not solve their linear systems. Use `ksp_type` cg with a "
            "small `ksp_rtol`, or configs.direct()."
        )
    elif reason in (Reason.DIVERGED_MAX_IT, Reason.CONVERGED_ITS):
        parts.append(
            "It reached the limit on the number of steps. Raise `snes_max_it`, or give "
            "a better `initial_guess`."
        )
    elif reason in (Reason.DIVERGED_LINE_SEARCH, Reason.DIVERGED_LOCAL_MIN):
        parts.append(
            "The line search stalled away from a minimum. The equation may have no "
            "solution, or a jump in u, p or H. Try a better `initial_guess` or a finer "
            "mesh."
        )
    else:
        parts.append(f"SNES stopped with {_name(Reason, reason)}.")
    if history:
        parts.append(
            f"The estimate went from {history[0].estimate:.3g} to "
            f"{history[-1].estimate:.3g}."
        )
    A = problem.coefficients()[0]
    deficit, point = worst(problem.comm, -least_eigenvalue(A), problem.points.x)
    if anywhere(problem.comm, flat := abs(A).sum(axis=(1, 2)) == 0):
        where = place(worst(problem.comm, flat, problem.points.x)[1])
        parts.append(
            f"The linearised equation has no second derivatives at {where}. The method "
            "does not cover first-order equations, obstacles or optimal stopping."
        )
    elif deficit > -1e-6:
        parts.append(f"The linearised equation is not elliptic at {place(point)}.")
    parts.append(str(cordes_condition.of_tangent(problem)))
    return " ".join(parts) + " See this error's `solution` and `history`."
