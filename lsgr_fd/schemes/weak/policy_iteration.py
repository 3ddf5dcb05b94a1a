"""The rules of policy iteration: Newton's method for a form without an objective.

Steps are taken in full, but at most double in length. One that is no shorter than the
two before is a setback, and a sign of a cycle: the next is halved, and has drag.
"""

import math
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ...solvers.rules import Goal, Iteration, Reason, Rules, Tuning, Verdict
from ...support.parallel import anywhere, largest, range_of
from .discretisation import Residual, WeakForm

# A guess may stop once a step is this part of η.
GUESS_TOLERANCE = 0.1
# An error is known well enough once a step is this part of all the steps so far.
ERROR_TOLERANCE = 0.3
# A step that is this part of the earlier ones is no shorter than they are.
NO_SHORTER = 0.9
# Steps this small against u are round-off; the second holds if they no longer shrink.
_ROUND_OFF, _NOISE = 1e-12, 1e-7
# An easier equation takes at most so many steps. It ends sooner once its residual is
# halved and a step moves u by less than this part of its range.
_STAGE_STEPS, _HALVED, _STAGE_SHIFT = 4, 0.5, 0.3
# A linear solve that is cut off must have gained two digits.
_TWO_DIGITS = 0.01
# A policy chatters if, after so many setbacks, the steps are within this part of η and
# change no slope by more than this part of the largest.
_CHATTER, _WITHIN_ERROR, _SMALL_TURN = 2, 0.3, 0.03
# After so many setbacks it will not settle, but stands if u moves by less than this.
_PATIENCE, _SMALL_SHIFT = 8, 0.1
# What is left of a linear step in time is at most this times its residual's share.
_CONDITION = 10
# A step is halved at most so often to find where the equation is defined.
_HALVINGS = 20
# The drag after a setback; with more, the steps creep and do not settle. Without one it
# falls by the second number, and ends below the third.
_DRAG, _FADE, _LEAST_DRAG = 0.1, 3, 0.02


class Change(NamedTuple):
    """The length that the last step had in u/L and p, before it was shortened."""

    length: float = math.inf
    setback: bool = False


def policy_iteration(
    form: WeakForm, tuning: Tuning, goal: Goal, drags: bool = False
) -> Rules:
    """Return the rules that solve the weak form; if it `drags`, also across kinks."""
    equation = form.equation
    if (
        equation.affine
        and tuning.whole_steps
        and (tuning.factorised or goal == "error")
    ):
        return Rules(_Settled(tuning, goal, shaped=False, exact=True))
    # A contact set cannot cycle in a linear equation, and its steps may well grow.
    shaped = not equation.affine_residual
    shaped &= tuning.searches_a_line

    def reweigh(iteration: Iteration[Residual]) -> Residual:
        at = iteration.at
        if drags and shaped and at.interior.upwinding.speed and not at.stage.eased:
            faded = at.stage.drag / _FADE * (at.stage.drag > _LEAST_DRAG)
            at = at.dragged(_DRAG if iteration.measures[-1].setback else faded)
        fixed = equation.affine_residual and not (at.stage.reach or at.stage.discount)
        return at if fixed else at.reweighed()

    stop = _Settled(tuning, goal, shaped, exact=False)
    return Rules(stop, _change, _Shorten() if shaped else None, reweigh)


def _values(at: Residual) -> np.ndarray:
    """Return u over the domain's size, and p. A free mean stands for a change of λ."""
    values = at.planes.state[:, : 1 + at.elements.d].copy()
    values[:, 0] = (values[:, 0] - at.interior.mean) / at.elements.cells.length
    return values


def _norm(at: Residual, rows: np.ndarray) -> float:
    mean = at.elements.mean(np.einsum("pi,pi->p", rows, rows))
    return math.sqrt(mean * at.elements.cells.length**at.elements.d)


def _moved(iteration: Iteration[Residual]) -> np.ndarray:
    return (_values(iteration.at) - _values(iteration.origin)) / iteration.stretch


def _change(iteration: Iteration[Residual]) -> Change:
    if not iteration.step:
        return Change()
    length = _norm(iteration.at, _moved(iteration))
    earlier = max(change.length for change in iteration.measures[-2:])
    return Change(length, length > NO_SHORTER * earlier)


class _Shorten:
    """Shorten the step, and halve it until the equation is defined at its end."""

    def __init__(self) -> None:
        self._last = math.inf

    def __call__(
        self, iteration: Iteration[Residual], X: PETSc.Vec, step: PETSc.Vec
    ) -> float:
        length, comm = step.norm(), iteration.at.elements.comm
        # A step that finds λ is mostly a large constant.
        limit = math.inf if iteration.at.stage.discount else 2 * self._last
        factor = limit / length if limit < length else 1.0
        self._last = length * factor or math.inf
        factor /= 1 + iteration.measures[-1].setback
        end = X.duplicate()
        for _ in range(_HALVINGS):
            end.waxpy(-factor, step, X)
            if not anywhere(
                comm, not np.isfinite(iteration.move(end).planes.tangent.sum())
            ):
                break
            factor /= 2
        return factor


class _Settled:
    """Stop when a step changes ∇u by a small part of η, the error of ∇u."""

    def __init__(self, tuning: Tuning, goal: Goal, shaped: bool, exact: bool) -> None:
        self._goal, self._shaped, self._exact = goal, shaped, exact
        self._tolerance = GUESS_TOLERANCE if goal == "guess" else tuning.decrease

    def __call__(self, iteration: Iteration[Residual]) -> Verdict:
        if not iteration.norm:
            return Verdict(Reason.CONVERGED_FNORM_ABS)
        if not iteration.step:
            if self._goal == "error" and not self._exact:
                self._first = _values(iteration.at)
            return Verdict()
        ksp = iteration.snes.getKSP()
        if ksp.getIterationNumber() >= ksp.getTolerances()[3]:
            if ksp.getResidualNorm() > _TWO_DIGITS * iteration.residual.norm():
                return Verdict(Reason.DIVERGED_LINEAR_SOLVE)
        if self._exact or self._has_settled(iteration):
            return Verdict(Reason.CONVERGED_SNORM_RELATIVE)
        if not math.isfinite(iteration.measures[-1].length):
            return Verdict(Reason.DIVERGED_DTOL)
        if self._circles(iteration, _PATIENCE):
            shift, spread = _shift(iteration)
            if shift <= _SMALL_SHIFT * spread:
                return Verdict(Reason.CONVERGED_SNORM_RELATIVE, unsettled=True)
        return Verdict(
            Reason.DIVERGED_MAX_IT if iteration.is_last else Reason.ITERATING
        )

    def _has_settled(self, iteration: Iteration[Residual]) -> bool:
        at, (change, setback) = iteration.at, iteration.measures[-1]
        values, length = _values(at), at.elements.cells.length
        size = _norm(at, values) + at.least_size * length ** (at.elements.d / 2 - 1)
        if not math.isfinite(size):
            return False
        if change <= (_NOISE if setback else _ROUND_OFF) * size:
            return True
        if at.stage.eased:
            shift, spread = _shift(iteration)
            if at.stage.reach and (depth := _depth(at)):
                # A contact set that lags behind would never catch up.
                spread = min(spread, depth)
            done = _has_fallen(iteration) and shift <= _STAGE_SHIFT * spread
            return done or iteration.step >= _STAGE_STEPS
        if self._goal == "error":
            return (
                change <= ERROR_TOLERANCE * _norm(at, values - self._first)
                or iteration.is_last
            )
        if not self._steps_tell(iteration):
            return False
        η, equation = iteration.history[-1].estimate, at.discretisation.equation
        if equation.affine_residual and not equation.steady:
            # A step in time is well conditioned, so its residual tells what is left.
            fall = iteration.norm / iteration.history[-2].gradient_norm
            change *= min(_CONDITION * fall, 1)
        if change <= (iteration.tuning.increment or self._tolerance * η):
            return iteration.is_content or setback or iteration.is_last
        if not self._circles(iteration, _CHATTER):
            return False
        # Where the policy chatters, the iterates circle within their own error. But a
        # misplaced kink inflates η, and shows as a large change of p at some point.
        comm = at.elements.comm
        turn, slope = (
            largest(comm, abs(v[:, 1:])) for v in (_moved(iteration), values)
        )
        return turn <= _SMALL_TURN * slope

    def _steps_tell(self, iteration: Iteration[Residual]) -> bool:
        """Return whether a short step is a sign of the end."""
        tuning = iteration.tuning
        if not (tuning.trusted or iteration.at.bounds or iteration.step_was_solved()):
            return False
        return tuning.whole_steps or _has_fallen(iteration)

    def _circles(self, iteration: Iteration[Residual], setbacks: int) -> bool:
        """Return whether the steps stay within the error, after so many setbacks."""
        if not self._shaped or iteration.at.stage.eased:
            return False
        within = (
            iteration.measures[-1].length
            <= _WITHIN_ERROR * iteration.history[-1].estimate
        )
        count = sum(change.setback for change in iteration.measures)
        return within and count >= setbacks and self._steps_tell(iteration)


def _depth(at: Residual) -> float:
    """Return how far u is beyond the obstacles, over the domain's size."""
    assert at.discretisation.obstacles
    excess = at.discretisation.obstacles.excess(at.planes.state[:, 0])
    return largest(at.elements.comm, abs(excess)) / at.elements.cells.length


def _has_fallen(iteration: Iteration[Residual]) -> bool:
    return iteration.norm <= _HALVED * iteration.history[0].gradient_norm


def _shift(iteration: Iteration[Residual]) -> tuple[float, float]:
    """Return the largest change of u in the last step, and the range of u."""
    comm, u = iteration.at.elements.comm, _values(iteration.at)[:, 0]
    return largest(comm, abs(_moved(iteration)[:, 0])), range_of(comm, u)
