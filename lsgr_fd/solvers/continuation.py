"""The routes to a minimum: from a guess, from coarser meshes, or from nothing."""

from collections.abc import Callable

import numpy as np
from firedrake import MeshGeometry

from ..diagnostics.audit import Audit
from ..diagnostics.coefficients import check_anchor, require_finite
from ..forms.form import FIRST_FLOOR
from ..geometry.hierarchy import coarser_meshes
from . import guesses
from .newton import Newton
from .stopping import Reason

_SMALLEST_STRIDE = 1 / 64
_LOWERINGS = 10


def minimise(
    newton: Newton, warm: bool, level: Callable[[MeshGeometry], Newton]
) -> bool:
    """Find the minimum, from the current iterate if `warm`; return whether it did.

    `level` sets up the iteration on a coarser mesh.
    """
    if warm or _nested_guess(newton, level):
        if _iterate(newton):
            return True
        # A limit that the user set holds; any other failure may be the guess's fault.
        if newton.snes.getConvergedReason() == Reason.DIVERGED_LINEAR_SOLVE:
            return False
        if (
            newton.limited
            and newton.snes.getConvergedReason() == Reason.DIVERGED_MAX_IT
        ):
            return False
    return _from_nothing(newton)


def audit_and_improve(newton: Newton) -> Audit:
    """Audit the minimum. If it is in doubt, try the functional of `relax` instead.

    Where the solution is barely in H², or outside it, that functional converges much
    faster; on smooth solutions the usual one is the more accurate.
    """
    problem = newton.problem
    first = Audit(problem)
    if not (problem.model.functional.normalise and first.suggests_relaxing):
        return first
    undo = _bookmark(newton)
    for _ in range(2):
        problem.relax()
        if not (converged := _iterate(newton)):
            break
    if converged and (second := Audit(problem)).pollution < first.pollution / 2:
        return second
    problem.relax(False)
    undo()
    return first


def _iterate(newton: Newton) -> bool:
    """Iterate to the minimum, then on while γ's floor can be lowered."""
    problem = newton.problem
    problem.boundary.apply()
    problem.linearise()
    check_anchor(problem)
    converged = newton.minimise()
    for _ in range(_LOWERINGS if converged else 0):
        share = problem.floor_share
        if not problem.lower_floor():
            break
        undo = _bookmark(newton)
        problem.linearise()
        if not newton.minimise():
            problem.floor_share = share
            undo()
            break
    return converged


def _bookmark(newton: Newton) -> Callable[[], None]:
    """Return a function that goes back to the present, converged, iterate."""
    problem, steps = newton.problem, len(newton.history)
    z, reason = problem.z.copy(deepcopy=True), newton.snes.getConvergedReason()

    def undo() -> None:
        del newton.history[steps:]
        newton.snes.setConvergedReason(reason)
        problem.z.assign(z)
        problem.refresh()
        problem.linearise()
        problem.reweigh()

    return undo


def _nested_guess(newton: Newton, level: Callable[[MeshGeometry], Newton]) -> bool:
    """Solve on each coarser mesh from the one before; return whether the last did."""
    last, easy = None, False
    meshes = coarser_meshes(newton.problem.mesh)
    for left, mesh in zip(range(len(meshes), 0, -1), meshes, strict=True):
        # While one step is enough for a level, it is enough for two levels at once.
        if easy and left % 2:
            continue
        try:
            coarse = level(mesh)
            if last:
                guesses.transfer(last, coarse.problem, "mesh")
            solved = (last and _iterate(coarse)) or _from_nothing(coarse)
            last = coarse.problem.forms.pair() if solved else None
            easy = bool(solved) and len(coarse.history) <= 2
            coarse.release()
        except ValueError:
            # The data passed their checks on the finest mesh; this one may miss them.
            last, easy = None, False
    if meshes:
        newton.problem.boundary.refresh()
    if last:
        guesses.transfer(last, newton.problem, "mesh")
    return bool(last)


def _from_nothing(newton: Newton) -> bool:
    problem = newton.problem
    equation = problem.model
    problem.z.zero()
    if np.ndim(problem.floor_share):
        problem.floor_share = FIRST_FLOOR
        problem.refresh()
    if not (problem.boundary.guess() or equation.affine):
        problem.impose(guesses.first_tangent(problem))
        check_anchor(problem)
        if not newton.solve_linear():
            return False
        if equation.operator_name:
            problem.linearise()
            tangent = problem.forms.tangent.dat.data_ro
            name = (
                "rule" if problem.model.control is not None else equation.operator_name
            )
            remedy = (
                "Guard it with conditional, or give an `initial_guess` where it is."
            )
            require_finite(name, tangent, problem.points, remedy)
    return _continue(newton) if equation.continuable else _iterate(newton)


def _continue(newton: Newton) -> bool:
    """Solve a sequence of problems that leads from an easy one to the one asked for."""
    problem = newton.problem
    progress, safe = problem.model.jet.progress, problem.z.copy(deepcopy=True)
    reached, stride = 0.0, 1.0
    try:
        while stride >= _SMALLEST_STRIDE:
            goal = min(reached + stride, 1)
            progress.assign(goal)
            problem.refresh()
            if _iterate(newton):
                if goal == 1:
                    return True
                safe.assign(problem.z)
                reached, stride = goal, 2 * stride
            else:
                problem.z.assign(safe)
                stride = (goal - reached) / 2
        return False
    finally:
        progress.assign(1)
