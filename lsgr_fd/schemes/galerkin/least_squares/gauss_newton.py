"""The rules of Gauss–Newton's method, for a functional whose minimum is not zero."""

import math

import numpy as np
from firedrake.petsc import PETSc

from ....geometry.fields import with_halos
from ....solvers.rules import Goal, Iteration, Progress, Rules, Tuning
from ....support.parallel import total
from .discretisation import LeastSquares, LeastSquaresIterate

# If the quadratic model predicts a decrease of more than this part of E, the iterate is
# no minimum, however little E then falls. So many such steps in a row are a stall.
_MOST_PREDICTED, _STALLS = 0.25, 3
# Within this factor of its round-off, E is too noisy to compare with a prediction.
_NOISY = 1e6
# A step that changes E by less than this part of it has met its round-off.
_ROUND_OFF = 1e-13
# The iteration ends if the next step's predicted decrease is below this part of the
# tolerance. Single small solves can afford to agree to many digits from any start.
_NEXT_STEP, _NEXT_STEP_WHEN_CHEAP = 1e-2, 1e-7
# The same for a guess. With more, a degenerate problem takes more steps on fine meshes.
_NEXT_STEP_OF_A_GUESS = 0.4
# A step is slow if it removes less than this part of E. It fell short if E also fell by
# this many times the predicted decrease: that ratio is 1 for a quadratic E, and 2 for a
# linear one.
_SLOW, _STILL_FALLING = 0.1, 1.25
# Steps that fall short are doubled up to this; the line search halves what is too long.
_LONGEST = 4
# The weights follow the iterate while steps remove this part of E, and then stay, so
# that one E is minimised. A change below the second number is not worth a new matrix.
_FAST, _WEIGHT_SLACK = 0.5, 0.1


def gauss_newton(E: LeastSquares, tuning: Tuning, goal: Goal, draft: bool) -> Rules:
    """Return the rules that minimise E; a `draft` may stop a little short."""
    exact = tuning.line_search == "none" and tuning.automatic and tuning.factorised
    if exact and E.equation.affine and tuning.whole_steps and not tuning.increment:
        return Rules()
    cheap = tuning.factorised and E.equation.steady
    next_step = _NEXT_STEP_WHEN_CHEAP if cheap else _NEXT_STEP
    if goal == "guess":
        next_step = _NEXT_STEP_OF_A_GUESS
    searches = (tuning.snes_type, tuning.line_search) == ("newtonls", "bt")
    steps = _GaussNewton(next_step * tuning.trusted)
    return Rules(
        measure=steps.measure,
        # E is the square of the norm in which the steps are measured.
        tolerance=math.sqrt(tuning.decrease),
        step_factor=steps.lengthen if searches else None,
        reweight=steps.reweight,
        minimises=True,
        is_stationary=_is_stationary,
        draft=draft and not E.equation.affine,
    )


class _GaussNewton:
    """Measures a step by the root of the decrease of E, and the error by η = √E.

    It keeps the last relative decrease, whether E still fell steeply at the end of that
    step, and the number of short steps in a row that were not at the minimum.
    """

    def __init__(self, next_step: float) -> None:
        self._next_step = next_step
        self._decrease, self._fell_short, self._stalls = 1.0, False, 0

    def measure(self, iteration: Iteration[LeastSquaresIterate]) -> Progress:
        E, before = iteration.at.energy, iteration.origin.energy
        if not math.isfinite(E):
            return Progress(step=math.nan)
        exact = E <= iteration.at.round_off
        if exact or not iteration.step:
            return Progress(at_round_off=exact)
        self._decrease = decrease = 1 - E / before
        per_length = (before - E) / iteration.step_factor
        self._fell_short = 0 < decrease < _SLOW
        self._fell_short &= per_length > _STILL_FALLING * _predicted_decrease(iteration)
        if iteration.tuning.increment:
            step = _increment(iteration)
            done = iteration.is_last and _is_stationary(iteration)
            return Progress(step, left=step, suffices=done)
        step = math.sqrt(abs(decrease) * E)
        progress = Progress(step, error=math.sqrt(E))
        if abs(decrease) >= iteration.tuning.decrease:
            self._stalls = 0
            return self._with_forecast(iteration, progress)
        if _is_stationary(iteration):
            return progress._replace(left=step, setback=abs(decrease) < _ROUND_OFF)
        self._stalls += 1
        return progress._replace(stalled=self._stalls >= _STALLS)

    def _with_forecast(
        self, iteration: Iteration[LeastSquaresIterate], progress: Progress
    ) -> Progress:
        """Predict the next decrease as rᵀP⁻¹r, from the gradient and preconditioner."""
        if not (self._next_step and (iteration.meets_tolerances or iteration.is_last)):
            return progress
        gradient = iteration.snes.getFunction()[0]
        step = gradient.duplicate()
        iteration.snes.getKSP().getPC().apply(gradient, step)
        removed = abs(step.dot(gradient))
        return progress._replace(
            left=math.sqrt(removed / self._next_step),
            forecast=min(math.sqrt(removed / iteration.at.energy), 1) or 1,
        )

    def lengthen(self, iteration: Iteration, X: PETSc.Vec, step: PETSc.Vec) -> float:
        """Lengthen the step in a flat valley, where Gauss–Newton's are too short."""
        return min(2 * iteration.step_factor, _LONGEST) if self._fell_short else 1

    def reweight(
        self, iteration: Iteration[LeastSquaresIterate]
    ) -> LeastSquaresIterate:
        at = iteration.at
        return at.reweighted(_WEIGHT_SLACK) if self._decrease > _FAST else at


def _predicted_decrease(iteration: Iteration[LeastSquaresIterate]) -> float:
    """Return the decrease of the quadratic model of E in the last Gauss–Newton step."""
    return (
        iteration.snes.getSolutionUpdate().dot(iteration.residual)
        / iteration.step_factor
    )


def _is_stationary(iteration: Iteration[LeastSquaresIterate]) -> bool:
    """Return whether the last linear solve found little of E left to remove."""
    E = iteration.origin.energy
    if E <= _NOISY * iteration.at.round_off:
        return True
    return (
        abs(_predicted_decrease(iteration)) <= _MOST_PREDICTED * E
        and iteration.step_was_solved()
    )


def _increment(iteration: Iteration[LeastSquaresIterate]) -> float:
    """Return the length of the last step in Y = H¹ × H¹."""
    elements = iteration.at.elements
    step = with_halos(elements.V, iteration.at.z - iteration.origin.z)
    jets = elements.region.jets(elements.V, step)
    return math.sqrt(
        total(elements.comm, elements.measure @ np.sum(jets**2, axis=(1, 2)))
    )
