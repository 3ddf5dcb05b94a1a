"""The integrator of `evolve`: backward differentiation, with its error in time.

The error E = u* − u obeys the step's own linearised equation, with the formula's defect
as its source. So one more back-substitution in each step carries it forward.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from firedrake import Constant, Function

from ...estimates.best_approximation import BestApproximation
from ...problems.data.parameters import Parameters
from ...results.failure import ConvergenceError, failed_on_options
from ...results.solution import Solution
from ...schemes.scheme import Guess
from ...support.parallel import extremes, largest, maxima
from .companion_run import CompanionRun, CompanionState, StepContext
from .formulas import BackwardDifference, Derivative, terms_of_extrapolation
from .implicit_solver import ImplicitSolver, SolvedStep
from .step_control import DEFAULT_TOLERANCE, MESH_SHARE, ControllerState, Trial
from .stepper import POLICIES, Range, TimeLevel, widened

# BDF4 takes a fifth of BDF2's steps for four digits. Higher orders are less stable, and
# their start takes the steps that they save.
_HIGHEST_ORDER = 4
# An order above 2 is taken while each term of the extrapolation is this part of the one
# before. Else u is not smooth in time, or a wave has begun to grow.
_CONVERGING = 0.3
# Values are passed over if they are closer than this part of the step, since their
# difference would amplify their errors: in the library's steps, and in given ones.
_CLOSEST, _CLOSEST_GIVEN = 0.1, 0.01
# A first guess is extrapolated over at most so many of the last steps.
_FURTHEST_GUESS = 2
# An interval that uses this part of what is left of the tolerance may be taken again.
_MUCH = 0.5
# No step can hold an error below this part of u.
_ROUND_OFF = 1e-13
# The layer of a rough start holds up to this many times the best approximation's error.
# If the next step would undo the second part of the first one's change, as it does at a
# jump, the layer may hold all of that.
_LAYER, _STIFF = 10, 0.8


class PastValue(NamedTuple):
    """u and its error in time, by (node, regime); on the tape, also as a Function."""

    time: float
    u: np.ndarray
    error: np.ndarray
    recorded: Function | None = None


class StepState(NamedTuple):
    """All that a step needs of the steps before it. It never changes.

    Attributes
    ----------
    past
        The values to step on from, the latest first.
    method, guess, shift
        The scheme in use, its last iterate, and the last formula's shift.
    bounds
        The least and the largest value that u has had.
    level, controller
        The data of the given time that is reached or aimed at, and the step-size
        controller's state at the last one.
    companion
        The last step, for the companion run.
    error_rate
        The ∂E/∂t of the last step, without its defect.
    safety_factor
        The part of the tolerance that the controller aims at, where errors grow.
    rates
        How fast each datum changed in the last given step.
    layer
        The error that the last fresh start may leave in its layer.
    previous, between
        u at the last given time; and solutions since then, for their policy.
    taken, taped
        The last step, until the given time is reached; and whether it is for the tape.
    """

    past: tuple[PastValue, ...]
    method: str
    guess: Guess
    shift: float
    bounds: Range
    level: TimeLevel
    controller: ControllerState
    companion: CompanionState
    error_rate: np.ndarray
    safety_factor: float = 1.0
    rates: np.ndarray | float = math.inf
    layer: float = 0.0
    previous: PastValue | None = None
    between: tuple[tuple[float, Callable[[], Solution]], ...] = ()
    taken: "_TakenStep | None" = None
    taped: bool = False


class _TakenStep(NamedTuple):
    """A step; on the tape, also those before it."""

    solved: SolvedStep
    formula: BackwardDifference
    time: float
    points: list[PastValue]
    before: "_TakenStep | None"


class BDF:
    """The `Integrator` of one problem's implicit steps. Every method is collective."""

    def __init__(
        self,
        solver: ImplicitSolver,
        companion: CompanionRun,
        clock: Constant,
        time_error: float | None,
        horizon: float,
    ) -> None:
        self.solver, self.companion, self.clock = solver, companion, clock
        self.time_error, self._comm = time_error, solver.run.mesh.comm
        self._adapts, equation = time_error != math.inf, solver.run.model.equation
        self._best = BestApproximation(solver.run.schemes.elements)
        decides = bool(equation.obstacles or equation.coupling.actions)
        decides = decides or any(m.control is not None for m in equation.members)
        self._policy_spacing = horizon / POLICIES if decides else 0.0

    def widened(self, bounds: Range, u: np.ndarray) -> tuple[Range, float]:
        """Return the bounds with those of a new u, and the size of that."""
        return widened(bounds, extremes(self._comm, u))

    def parameters_at(self, state: StepState, t: float) -> Parameters:
        """Return the data at a time of the interval that a state is in."""
        level = state.level
        if t == level.time:
            return level.parameters
        return level.parameters.with_values([(self.clock, t)])

    def _formula(
        self, state: StepState, t: float
    ) -> tuple[BackwardDifference, list[PastValue]]:
        """Return the formula of a step to t, and the values that it reads."""
        points = [state.past[0]]
        closest = (t - points[0].time) * (_CLOSEST if self._adapts else _CLOSEST_GIVEN)
        for point in state.past[1:]:
            points += [point] * (points[-1].time - point.time >= closest)
        ages = [t - point.time for point in points]
        if not self._adapts or state.method == "monotone":
            # The chain's limiter compares this formula with Euler's.
            return BackwardDifference.variable(ages[:3], state.shift), points[:3]
        if len(points) > 3:
            # The higher orders amplify some waves, in E as in u.
            u = np.array([point.u + point.error for point in points])
            own = abs(terms_of_extrapolation(ages) @ u.reshape(len(u), -1))
            terms = maxima(self._comm, own.max(axis=1, initial=0)).tolist()
            falls = [new < _CONVERGING * old for old, new in pairwise(terms)]
            points = points[: 3 + [*falls, False].index(False)]
        return BackwardDifference.fixed(ages[: len(points)], state.shift), points

    def step(self, state: StepState, t: float) -> Trial:
        """Return the step to a time that is no later than the state's `level`."""
        formula, points = self._formula(state, t)
        predicted, derivative = formula.applied([point.u for point in points])
        guess, parameters = _guess(state, points, t), self.parameters_at(state, t)
        try:
            solved = self.solver.solve(state.method, guess, parameters, derivative)
            error, error_rate, committed = self._error(
                state, formula, points, solved, derivative, predicted
            )
        except ConvergenceError as failure:
            if failed_on_options(failure) or not self._adapts:
                raise
            return Trial(failure, math.inf, math.inf, formula.order)
        bounds, size = self.widened(state.bounds, solved.u)
        least = _ROUND_OFF * max(bounds[1], -bounds[0])
        weights = self._weights(solved.u, size, least / DEFAULT_TOLERANCE)
        local = largest(self._comm, weights * committed)
        total = largest(self._comm, weights * abs(error))
        times = t, *(point.time for point in points)
        companion = self.companion.after(
            state.companion,
            StepContext(times, state.controller, state.level.time, total, size),
            parameters,
            solved,
            derivative,
        )
        between, layer = state.between, state.layer
        if self._policy_spacing and t < state.level.time:
            last = between[-1][0] if between else state.controller.time
            # A policy changes fastest after a fresh start.
            if t - last >= min(self._policy_spacing, last - state.controller.fresh):
                between += ((t, solved.solution),)
        if len(points) == 1:
            change = abs(solved.u - points[0].u)
            is_stiff = 2 * local > _STIFF * largest(self._comm, weights * change)
            layer = self.layer_of(solved.guess.z)
            layer = max(layer, is_stiff * largest(self._comm, change))
        new = state._replace(
            past=(PastValue(t, solved.u, error), *state.past[:_HIGHEST_ORDER]),
            method=solved.method,
            guess=solved.guess,
            shift=formula.shift,
            bounds=bounds,
            companion=companion,
            error_rate=error_rate,
            layer=layer,
            between=between,
            taken=_TakenStep(
                solved, formula, t, points, state.taken if state.taped else None
            ),
        )
        if not self._adapts:
            return Trial(new, 0.0, 0.0, formula.order)
        if self.time_error and self.time_error < least:
            message = "`time_error` is below the round-off of u. Give a larger one."
            return Trial(message, math.inf, math.inf, formula.order)
        tolerance = self.time_error or max(
            DEFAULT_TOLERANCE * size,
            MESH_SHARE * self._mesh_error(state, solved),
            least / DEFAULT_TOLERANCE,
            np.finfo(float).tiny,
        )
        spent = state.controller.total + _MUCH * (1 - state.controller.total)
        ends = t == state.level.time and not self.time_error
        if ends and total > spent * tolerance * state.safety_factor:
            # At a kink the mesh's error is far larger. That may spare a second attempt.
            tolerance = max(
                tolerance, MESH_SHARE * self.companion.nodal_error(companion)
            )
        tolerance *= state.safety_factor
        # What the equation damps within the step does not count.
        local = min(local, total)
        return Trial(
            new, local / tolerance, total / tolerance, formula.order, tolerance
        )

    def _weights(self, u: np.ndarray, size: float, least: float) -> np.ndarray | float:
        """Return what takes each unknown's error to the joint `size`.

        Those of `Coupled` have units of their own. Regimes share theirs, and so does
        all that a `time_error` is given for.
        """
        if self.time_error or not self.solver.run.model.equation.is_coupled:
            return 1.0
        own = np.array([largest(self._comm, abs(column)) for column in u.T])
        return np.maximum(size / np.maximum(own, least + np.finfo(float).tiny), 1)

    def _error(
        self,
        state: StepState,
        formula: BackwardDifference,
        points: list[PastValue],
        solved: SolvedStep,
        derivative: Derivative,
        predicted: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return E after a step, its `error_rate`, and the sizes of the local error."""
        shift, u = formula.shift, solved.u
        expected, carried = formula.applied([point.error for point in points])
        if len(points) == 1:
            # Δt² ∂²u/∂t² is the next change less this one, plus what the data add.
            change = u - points[0].u
            second = solved.response(carried._replace(history=change, last=change))
            second = second - change
            t = points[0].time
            earlier = [self.parameters_at(state, t + s / shift) for s in (1 / 2, 3 / 4)]
            if not self.solver.same_data(earlier[0], state.level.parameters):
                half, late = (
                    self.solver.solve(solved.method, solved.guess, data, derivative).u
                    for data in earlier
                )
                # The second difference is of a higher order, unless the equation is
                # stiff. Then u follows the data, and it is 1/16 of what is wanted.
                second += 2 * (u - half) + 12 * (u - 2 * late + half)
            sizes = abs(defect := -shift / 2 * second)
        else:
            # The defect is that of u + E, which is smooth even where the steps change.
            factor, prediction_error = formula.defect, u - predicted
            prediction_error += carried.history + state.error_rate / shift - expected
            prediction_error *= shift / (shift - factor)
            limited = solved.rate - shift * (u - derivative.history)
            defect = factor * prediction_error + limited
            # For some shifts the leading term vanishes, and the next does not.
            sizes = np.maximum(abs(defect), abs(prediction_error) / formula.ages[-1])
        error = solved.response(carried := carried.with_source(defect))
        return error, shift * (error - carried.history), sizes / shift

    def _mesh_error(self, state: StepState, solved: SolvedStep) -> float:
        """Return an estimate that errs low, and is the same whatever a user reads."""
        least = self._best.error(solved.guess.z)
        if solved.method == "monotone":
            # The chain is of a lower order than the space.
            return max(least, self.companion.nodal_error(state.companion))
        return least

    def layer_of(self, z: np.ndarray) -> float:
        """Return the error that a fresh start from this iterate may leave."""
        return _LAYER * self._best.error(z)


def _guess(state: StepState, points: list[PastValue], t: float) -> Guess:
    """Return the last iterate, with u extrapolated to the time t.

    At the last u itself, ∂u/∂t is far off, and so is the best control.
    """
    last, z = points[0], state.guess.z.copy()
    u = z[:, : last.u.shape[1]]
    u[:] = last.u
    if len(points) > 1:
        ratio = (t - last.time) / (last.time - points[1].time)
        u += min(ratio, _FURTHEST_GUESS) * (last.u - points[1].u)
    return Guess(z, state.guess.stage)
