"""The error of a run in time, from other runs with the same data."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from firedrake import Constant, Function

from ...estimates.richardson import Companion, Estimate, estimate, richardson_factor
from ...geometry.cells import Cells, lagrange
from ...geometry.fields import columns, function_of, interpolate
from ...results.failure import ConvergenceError
from ...results.solution import Solution, set_error
from ...schemes.galerkin.guesses import nodal_values
from ...schemes.scheme import Result
from ...support.parallel import largest
from ...support.progress import phase
from ..settings import Method
from .macro_steps import HALVED, MacroStep, MacroSteps
from .stepping import BDF2, Past, StepState, TimeLevel

# The most values of changing data that are kept on a rank for the companions.
_MOST_DEFERRED = 20_000_000
# The steps in time are blamed for an error if they cause this part of it, and the mesh
# if they cause less than the second. Between them, both are.
_MOSTLY, _HARDLY = 0.7, 0.3


class _Progress(NamedTuple):
    """How far a companion has come; its u is NaN once a step has failed.

    `ends` has u at the last two time levels.
    """

    level: TimeLevel
    state: StepState
    ends: Past
    failed: bool = False


@dataclass
class PendingStep:
    """A time level that the companions reach from `base`, and then their u there."""

    level: TimeLevel
    base: "PendingStep | None" = None
    macro_step: MacroStep | None = None
    reached: list[_Progress] | None = None
    values: list[Function] | None = None


class _CompanionStepper:
    """Steps between the user's time levels, with their data, in one step or two."""

    def __init__(self, stepper: BDF2, clock: Constant, halves: bool) -> None:
        self.stepper, self._clock, self._halves = stepper, clock, halves

    def start(
        self,
        past: list[tuple[float, np.ndarray]],
        z: np.ndarray,
        start: TimeLevel,
        first: TimeLevel,
    ) -> _Progress:
        """Return the start, given u at and before it, and the g of the rows z."""
        step = (first.time - start.time) / (1 + self._halves)
        method = self.stepper.first_method(step, first.parameters)
        ends = [(t, function_of(self.stepper.V, u)) for t, u in past]
        return _Progress(start, StepState(ends, ends[-1][1], method).guessing(z), ends)

    def go(
        self, at: _Progress, goal: TimeLevel, macro_step: MacroStep | None = None
    ) -> _Progress:
        """Return its progress at a later time level."""
        if not at.failed:
            with suppress(ConvergenceError, ValueError):
                state = (
                    self._macro_step(at, goal, macro_step)
                    if macro_step
                    else self._steps(at, goal)
                )
                return _Progress(goal, state, [at.ends[-1], state.past[-1]])
        unknown = function_of(self.stepper.V, np.nan * columns(at.state.u))
        return _Progress(goal, at.state._replace(u=unknown), at.ends, failed=True)

    def _steps(self, at: _Progress, goal: TimeLevel) -> StepState:
        last, state = at.level, at.state
        if self._halves:
            t = (last.time + goal.time) / 2
            mean = goal.parameters.between(last.parameters, 0 if goal.jumped else 1 / 2)
            middle = TimeLevel(
                t, mean.with_values([(self._clock, t)]), jumped=goal.jumped
            )
            state, goal = (
                self.stepper.step(state, middle)[0],
                goal._replace(jumped=False),
            )
        return self.stepper.step(state, goal)[0]

    def _macro_step(
        self, at: _Progress, goal: TimeLevel, macro_step: MacroStep
    ) -> StepState:
        stepper, V = self.stepper, self.stepper.V
        lower = lagrange(V.mesh(), V.ufl_element().degree() - 1, V.value_shape)
        cells = stepper.run.scheme.elements.cells

        def shifted(w: np.ndarray, shift: np.ndarray) -> Function:
            return function_of(V, w + interpolate(function_of(lower, shift), V, cells))

        pairs = zip(at.ends, macro_step.shifts, strict=True)
        past = [(t, shifted(columns(w), shift)) for (t, w), shift in pairs]
        state = stepper.step(
            at.state._replace(past=past), TimeLevel(goal.time, goal.parameters)
        )[0]
        w, share = (
            columns(state.u),
            (goal.time - macro_step.last) / (goal.time - at.level.time),
        )
        chord = w + share * (columns(at.state.u) - w)
        return state._replace(
            past=[
                (macro_step.last, shifted(chord, macro_step.deflection)),
                state.past[-1],
            ]
        )


class CompanionRun(ABC):
    """Runs whose distance from the user's estimates its whole error.

    They go only as far as an error is asked for, with the data that each step had. What
    they do never depends on which solutions are still alive. Every method is
    collective.

    Parameters
    ----------
    main, origin
        The user's run; and its initial value, first `TimeLevel` and clock.
    degree, method, halves
        Those of the companions, and whether each halves the steps.
    """

    def __init__(
        self,
        main: BDF2,
        origin: tuple[Any, ...],
        degree: int,
        method: Method,
        halves: list[bool],
    ) -> None:
        initial, start, clock = origin
        run, self._clock = main.run, clock
        self._start = self._last = self._base = PendingStep(start)
        elements, settings = (
            run.scheme.elements,
            run.settings.for_companion(degree, method),
        )
        self._cells: Cells = elements.cells
        # The user may change the problem, or what `initial` reads, so take both now.
        self._steppers = [
            _CompanionStepper(BDF2(run.problem, run.mesh, settings), clock, halved)
            for halved in halves
        ]
        self._V, V = self._steppers[0].stepper.V, lagrange(run.mesh, degree)
        kernels = run.model.kernels.bind(start.parameters)
        self._initial = nodal_values(initial, kernels, elements, "initial", V)
        past = self._steppers[0].stepper.initial_values(initial, start)
        self._past = [(t, columns(u)) for t, u in past]
        self._resumed = None
        if isinstance(initial, Solution) and initial.time is not None:
            self._resumed = initial
            self._at_nodes = partial(elements.at_nodes, name="initial", V=V)
        self._deferred = self._kept = 0

    def record_step(self, level: TimeLevel, state: StepState, result: Result) -> None:
        """Note a step of the run, and let its solution find its error when asked."""
        macro_step, comm = self._macro_step_to(level, state), self._cells.comm
        if not (macro_step and macro_step.extends):
            self._base = self._last
            size = state.u.function_space().dim() // comm.size
            self._deferred += 3 * size * bool(macro_step)
        new = level.parameters.size_beyond(comm, self._last.level.parameters)
        self._last = step = PendingStep(level, self._base, macro_step)
        set_error(result.solution, self._estimator(step, state.u, result))
        self._deferred, self._kept = self._deferred + new, self._kept + new
        if self._deferred > _MOST_DEFERRED:
            self._advance(step)

    def _macro_step_to(self, level: TimeLevel, state: StepState) -> MacroStep | None:
        """Return the long step that the companions may take to this one, if any."""
        return None

    @abstractmethod
    def _estimator(
        self, step: PendingStep, u: Function, result: Result
    ) -> Callable[[], Estimate]:
        """Return what finds the error of the step that was just taken."""

    @abstractmethod
    def _difference_for(self, error: np.ndarray) -> np.ndarray:
        """Return the distance that stands for an error of the initial value."""

    @abstractmethod
    def _error_in_time(self, main: BDF2, u: Function) -> float:
        """Return the size of the last u's error in time; NaN if it is not known."""

    @phase("error")
    def _advance(self, goal: PendingStep) -> list[Function]:
        pending, step = [], goal
        while step.base:
            pending.append(step)
            step = step.base
        if step is self._start and not step.reached:
            step.reached = self._begin(pending[-1].level)
        for step in reversed(pending):
            assert step.base and step.base.reached
            pairs = zip(self._steppers, step.base.reached, strict=True)
            step.reached = [f.go(at, step.level, step.macro_step) for f, at in pairs]
            step.values = [at.state.u for at in step.reached]
            # The steps that a macro step passes over still start from its base.
            step.base.reached = step.base.reached if step.macro_step else None
            step.base = step.macro_step = None
        if goal is self._last:
            self._deferred = 0
        assert goal.values
        return goal.values

    def _begin(self, first: TimeLevel) -> list[_Progress]:
        """Start from the initial value, as far from it as the error that it carries."""
        past, levels = self._past, (self._start.level, first)
        if self._resumed and np.isfinite(self._resumed.max_error or np.inf):
            distance = self._difference_for(self._at_nodes([self._resumed.u_error]))
            past = [(t, u + distance) for t, u in past]
        self._resumed = None
        return [other.start(past, self._initial, *levels) for other in self._steppers]

    def _on_other_level(self, f: Function) -> np.ndarray:
        return interpolate(f, self._V, self._cells)

    @phase("error")
    def sources_of_error(
        self, main: BDF2, u: Function, error: float
    ) -> tuple[bool, bool]:
        """Return whether the mesh, and the steps in time, cause the last u's error."""
        share = self._error_in_time(main, u) / error
        return not share > _MOSTLY, not share < _HARDLY


class HigherDegreeRun(CompanionRun):
    """The weak form, at one degree more and with half the steps, or `MacroSteps`."""

    def __init__(self, main: BDF2, state: StepState, *start: Any) -> None:
        degree = main.run.settings.degree + 1
        super().__init__(main, start, degree, "weak", [True])
        self._macro_steps = MacroSteps(main.run, state, self._clock)
        # What a third run needs, for as long as the data are few enough to keep.
        self._levels: list[TimeLevel] = []
        self._own_start = _Progress(self._start.level, state, state.past)

    def _macro_step_to(self, level: TimeLevel, state: StepState) -> MacroStep | None:
        return self._macro_steps.to(state, self._last.level, level)

    def _estimator(
        self, step: PendingStep, u: Function, result: Result
    ) -> Callable[[], Estimate]:
        self._levels.append(step.level)
        if self._kept > _MOST_DEFERRED:
            self._levels.clear()

        def error() -> Estimate:
            distance = columns(self._advance(step)[0]) - self._on_other_level(u)
            return estimate([Companion(function_of(self._V, distance), HALVED)])

        return error

    def _difference_for(self, error: np.ndarray) -> np.ndarray:
        return error / richardson_factor(HALVED)

    def _error_in_time(self, main: BDF2, u: Function) -> float:
        if not self._levels:
            return np.nan
        halved = _CompanionStepper(main, self._clock, halves=True)
        at = reduce(halved.go, self._levels, self._own_start)
        distance = largest(u.comm, abs(columns(at.state.u) - columns(u)))
        return richardson_factor(HALVED) * distance
