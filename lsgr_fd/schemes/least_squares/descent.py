"""The rules of Gauss–Newton's method, for a functional whose minimum is not zero."""

import math
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ...geometry.fields import with_halos
from ...solvers.rules import Goal, Iteration, Reason, Rules, Tuning, Verdict
from ...support.parallel import total
from .discretisation import LeastSquares, Squares

# A step that promises to remove more of E than this has not found the minimum, however
# little it then removes. So many such steps in a row are a stall.
_PROMISE, _STALLS = 0.25, 3
# Within this factor of its round-off, E is too noisy for a promise to mean anything.
_NOISY = 1e6
# A step that changes E by less than this part of it has met its round-off.
_NO_GAIN = 1e-13
# A draft may leave this many times the tolerance on the decrease of E, and the second
# number times the usual error in its linear solves.
_DRAFT, _DRAFT_SLACK = 10, 100
# The iteration ends without a further step if that would remove less than this part of
# the tolerance. Single small solves can afford to agree to many digits from any start.
_FORESIGHT, _FORESIGHT_WHEN_CHEAP = 1e-2, 1e-7
# A step is slow if it removes less than this part of E. It fell short if it also
# removed this many times its promise: a quadratic E falls by just the promise, and a
# linear one by twice as much.
_SLOW, _STILL_FALLING = 0.1, 1.25
# Steps that fall short are doubled up to this; the line search halves what is too long.
_LONGEST = 4
# The weights follow the iterate while steps remove this part of E, and then stay, so
# that one E is minimised. A change below the second number is not worth a new matrix.
_FAST, _WEIGHT_SLACK = 0.5, 0.1


class Gain(NamedTuple):
    """The part of E that a step removed, and whether E fell steeply at its end."""

    share: float = 1.0
    fell_short: bool = False


def descent(E: LeastSquares, tuning: Tuning, goal: Goal, draft: bool) -> Rules:
    """Return the rules that minimise E; a `draft` may stop a little short."""
    exact = tuning.line_search == "none" and tuning.automatic and tuning.factorised
    if exact and E.equation.affine and tuning.whole_steps and not tuning.increment:
        return Rules(_after_one_step)
    draft &= not E.equation.affine
    cheap = tuning.factorised and E.equation.steady
    foresight = 1 if goal == "guess" else _FORESIGHT_WHEN_CHEAP if cheap else _FORESIGHT
    searches = (tuning.snes_type, tuning.line_search) == ("newtonls", "bt")
    return Rules(
        stop=_AtTheMinimum(foresight * tuning.trusted, draft),
        measure=_gain,
        stretch=_lengthen if searches else None,
        reweigh=_reweigh,
        minimises=True,
        is_stationary=_is_stationary,
        slack=_DRAFT_SLACK if draft else 1,
    )


def _promise(iteration: Iteration[Squares]) -> float:
    """Return what the last Gauss–Newton step removes from the quadratic E."""
    return (
        iteration.snes.getSolutionUpdate().dot(iteration.residual) / iteration.stretch
    )


def _gain(iteration: Iteration[Squares]) -> Gain:
    if not iteration.step:
        return Gain()
    before = iteration.origin.energy
    share = 1 - iteration.at.energy / before if before else 0
    steady = share * before / iteration.stretch
    return Gain(
        share, 0 < share < _SLOW and steady > _STILL_FALLING * _promise(iteration)
    )


def _lengthen(iteration: Iteration[Squares], X: PETSc.Vec, step: PETSc.Vec) -> float:
    """Lengthen the step in a flat valley, where Gauss–Newton's are too short."""
    return (
        min(2 * iteration.stretch, _LONGEST) if iteration.measures[-1].fell_short else 1
    )


def _reweigh(iteration: Iteration[Squares]) -> Squares:
    fast = iteration.measures[-1].share > _FAST
    return iteration.at.reweighed(_WEIGHT_SLACK) if fast else iteration.at


def _is_stationary(iteration: Iteration[Squares]) -> bool:
    """Return whether the last linear solve found little of E left to remove."""
    E = iteration.origin.energy
    if E <= _NOISY * iteration.at.round_off:
        return True
    return abs(_promise(iteration)) <= _PROMISE * E and iteration.step_was_solved()


def _after_one_step(iteration: Iteration[Squares]) -> Verdict:
    """Stop once an exact step has minimised a quadratic E."""
    if not math.isfinite(iteration.at.energy):
        return Verdict(Reason.DIVERGED_OBJECTIVE_DOMAIN)
    if not iteration.norm:
        return Verdict(Reason.CONVERGED_FNORM_ABS)
    done = iteration.step > 1 or (iteration.step and iteration.is_content)
    return Verdict(Reason.CONVERGED_FNORM_RELATIVE if done else Reason.ITERATING)


class _AtTheMinimum:
    """Stop when a step hardly lowers E, and tell that from a stalled line search."""

    def __init__(self, foresight: float, draft: bool) -> None:
        self._foresight, self._draft, self._stalls = foresight, draft, 0

    def __call__(self, iteration: Iteration[Squares]) -> Verdict:
        at, tuning = iteration.at, iteration.tuning
        if not math.isfinite(at.energy):
            return Verdict(Reason.DIVERGED_OBJECTIVE_DOMAIN)
        if not iteration.norm or at.energy <= at.round_off:
            return Verdict(Reason.CONVERGED_FNORM_ABS)
        if not iteration.step:
            return Verdict()
        last, gain = iteration.is_last, abs(iteration.measures[-1].share)
        onward = Verdict(Reason.DIVERGED_MAX_IT if last else Reason.ITERATING)
        if tuning.increment:
            if _increment(iteration) < tuning.increment:
                return Verdict(Reason.CONVERGED_SNORM_RELATIVE)
            done = last and _is_stationary(iteration)
            return Verdict(Reason.CONVERGED_ITS) if done else onward
        content = iteration.is_content or last or gain < _NO_GAIN
        if gain >= tuning.decrease:
            self._stalls = 0
            if content and self._foresight:
                return self._foreseen(iteration, onward.reason)
        elif not _is_stationary(iteration):
            self._stalls += 1
            if self._stalls >= _STALLS:
                return Verdict(Reason.DIVERGED_LINE_SEARCH)
        elif content:
            return Verdict(Reason.CONVERGED_FNORM_RELATIVE)
        return onward

    def _foreseen(self, iteration: Iteration[Squares], otherwise: int) -> Verdict:
        """Ask the preconditioner what the next step would remove."""
        snes, decrease = iteration.snes, iteration.tuning.decrease
        gradient = snes.getFunction()[0]
        snes.getKSP().getPC().apply(gradient, step := gradient.duplicate())
        share = abs(step.dot(gradient)) / iteration.at.energy
        enough = self._foresight * decrease
        unfinished = self._draft and enough <= share < _DRAFT * decrease
        done = share < enough or unfinished
        return Verdict(
            Reason.CONVERGED_FNORM_RELATIVE if done else otherwise,
            unfinished,
            share_left=min(math.sqrt(share), 1) or 1,
        )


def _increment(iteration: Iteration[Squares]) -> float:
    """Return the length of the last step in Y = H¹ × H¹."""
    elements = iteration.at.elements
    step = with_halos(elements.V, iteration.at.z - iteration.origin.z)
    jets = elements.region.jets(elements.V, step)
    return math.sqrt(
        total(elements.comm, elements.measure @ np.sum(jets**2, axis=(1, 2)))
    )
