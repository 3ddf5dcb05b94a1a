"""The rules of Gauss–Newton's method, for a functional whose minimum is not zero."""

import math

import numpy as np
from firedrake.petsc import PETSc

from ....geometry.fields import with_halos
from ....solvers.rules import Goal, Iteration, Progress, Rules, Tuning
from ....support.parallel import total
from .discretisation import LeastSquares, LeastSquaresIterate

# A step that promises to remove more of E than this has not found the minimum, however
# little it then removes. So many such steps in a row are a stall.
_PROMISE, _STALLS = 0.25, 3
# Within this factor of its round-off, E is too noisy for a promise to mean anything.
_NOISY = 1e6
# A step that changes E by less than this part of it has met its round-off.
_NO_GAIN = 1e-13
# The iteration ends without a further step if that would remove less than this part of
# the tolerance. Single small solves can afford to agree to many digits from any start.
_FORESIGHT, _FORESIGHT_WHEN_CHEAP = 1e-2, 1e-7
# The same for a guess. With more, a degenerate problem takes more steps on fine meshes.
_FORESIGHT_OF_A_GUESS = 0.4
# A step is slow if it removes less than this part of E. It fell short if it also
# removed this many times its promise: a quadratic E falls by just the promise, and a
# linear one by twice as much.
_SLOW, _STILL_FALLING = 0.1, 1.25
# Steps that fall short are doubled up to this; the line search halves what is too long.
_LONGEST = 4
# The weights follow the iterate while steps remove this part of E, and then stay, so
# that one E is minimised. A change below the second number is not worth a new matrix.
_FAST, _WEIGHT_SLACK = 0.5, 0.1


def descent(E: LeastSquares, tuning: Tuning, goal: Goal, draft: bool) -> Rules:
    """Return the rules that minimise E; a `draft` may stop a little short."""
    exact = tuning.line_search == "none" and tuning.automatic and tuning.factorised
    if exact and E.equation.affine and tuning.whole_steps and not tuning.increment:
        return Rules()
    cheap = tuning.factorised and E.equation.steady
    foresight = _FORESIGHT_WHEN_CHEAP if cheap else _FORESIGHT
    if goal == "guess":
        foresight = _FORESIGHT_OF_A_GUESS
    searches = (tuning.snes_type, tuning.line_search) == ("newtonls", "bt")
    steps = _Descent(foresight * tuning.trusted)
    return Rules(
        measure=steps.measure,
        # E is the square of the norm in which the steps are measured.
        tolerance=math.sqrt(tuning.decrease),
        stretch=steps.lengthen if searches else None,
        reweight=steps.reweight,
        minimises=True,
        is_stationary=_is_stationary,
        draft=draft and not E.equation.affine,
    )


class _Descent:
    """Measures a step by what it removes of E, and the error by η = √E.

    It keeps the part of E that the last step removed, whether E still fell steeply at
    its end, and the number of short steps in a row that were not at the minimum.
    """

    def __init__(self, foresight: float) -> None:
        self._foresight = foresight
        self._gain, self._fell_short, self._stalls = 1.0, False, 0

    def measure(self, iteration: Iteration[LeastSquaresIterate]) -> Progress:
        E, before = iteration.at.energy, iteration.origin.energy
        if not math.isfinite(E):
            return Progress(step=math.nan)
        if (exact := E <= iteration.at.round_off) or not iteration.step:
            return Progress(at_round_off=exact)
        self._gain = gain = 1 - E / before
        steady = (before - E) / iteration.stretch
        self._fell_short = 0 < gain < _SLOW
        self._fell_short &= steady > _STILL_FALLING * _promise(iteration)
        if iteration.tuning.increment:
            step = _increment(iteration)
            done = iteration.is_last and _is_stationary(iteration)
            return Progress(step, left=step, suffices=done)
        step = math.sqrt(abs(gain) * E)
        progress = Progress(step, error=math.sqrt(E))
        if abs(gain) >= iteration.tuning.decrease:
            self._stalls = 0
            return self._foreseen(iteration, progress)
        if _is_stationary(iteration):
            return progress._replace(left=step, setback=abs(gain) < _NO_GAIN)
        self._stalls += 1
        return progress._replace(stalled=self._stalls >= _STALLS)

    def _foreseen(
        self, iteration: Iteration[LeastSquaresIterate], progress: Progress
    ) -> Progress:
        """Ask the preconditioner what the next step would remove."""
        if not (self._foresight and (iteration.meets_tolerances or iteration.is_last)):
            return progress
        gradient = iteration.snes.getFunction()[0]
        iteration.snes.getKSP().getPC().apply(gradient, step := gradient.duplicate())
        removed = abs(step.dot(gradient))
        return progress._replace(
            left=math.sqrt(removed / self._foresight),
            forecast=min(math.sqrt(removed / iteration.at.energy), 1) or 1,
        )

    def lengthen(self, iteration: Iteration, X: PETSc.Vec, step: PETSc.Vec) -> float:
        """Lengthen the step in a flat valley, where Gauss–Newton's are too short."""
        return min(2 * iteration.stretch, _LONGEST) if self._fell_short else 1

    def reweight(
        self, iteration: Iteration[LeastSquaresIterate]
    ) -> LeastSquaresIterate:
        at = iteration.at
        return at.reweighted(_WEIGHT_SLACK) if self._gain > _FAST else at


def _promise(iteration: Iteration[LeastSquaresIterate]) -> float:
    """Return what the last Gauss–Newton step removes from the quadratic E."""
    return (
        iteration.snes.getSolutionUpdate().dot(iteration.residual) / iteration.stretch
    )


def _is_stationary(iteration: Iteration[LeastSquaresIterate]) -> bool:
    """Return whether the last linear solve found little of E left to remove."""
    E = iteration.origin.energy
    if E <= _NOISY * iteration.at.round_off:
        return True
    return abs(_promise(iteration)) <= _PROMISE * E and iteration.step_was_solved()


def _increment(iteration: Iteration[LeastSquaresIterate]) -> float:
    """Return the length of the last step in Y = H¹ × H¹."""
    elements = iteration.at.elements
    step = with_halos(elements.V, iteration.at.z - iteration.origin.z)
    jets = elements.region.jets(elements.V, step)
    return math.sqrt(
        total(elements.comm, elements.measure @ np.sum(jets**2, axis=(1, 2)))
    )
