"""A run without noise on a tensor grid, by explicit steps.

The same steps on every other line of the grid are its companion. They are twice as long
too, so the gap between the two runs shows the error in space and in time.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from firedrake import Constant, Function
from pyadjoint import no_annotations

from ...adjoint.block import Frozen
from ...diagnostics.warnings import ACCEPTABLE
from ...elements.elements import Elements
from ...estimates.richardson import (
    CHAIN_ORDER,
    Companion,
    Estimate,
    estimate,
    richardson_factor,
)
from ...geometry.fields import columns, function_of
from ...problems.coefficients import Coefficient
from ...problems.data.parameters import Parameters
from ...results.solution import Solution, set_error
from ...schemes.monotone.explicit import can_be_explicit, euler_steps
from ...schemes.monotone.grid_error import between_lines
from ...schemes.monotone.scheme import MonotoneScheme
from ...schemes.scheme import Result
from ...solvers.newton import Outcome
from ...solvers.rules import Reason
from ...solvers.stopping import Verdict
from ...support.deferred import deferred
from ...support.exceptions import Unsupported
from ...support.parallel import largest
from ...support.progress import phase
from .formulas import Derivative
from .implicit_solver import ImplicitSolver
from .resuming import resumption
from .runge_kutta import ORDER, RungeKutta, SlabState, Timed
from .sampling import DataSampler
from .step_control import ControllerState, StepsFailed, advance
from .stepper import POLICIES, Checkpoint, Range, Reached, TimeLevel, widened

# A run is stiff if it needs more steps than the first number, plus the second for each
# line of its longest axis. The first cost about as much as an implicit run; the second
# let the state cross the domain some fifty times.
_STIFF = 3000, 20
# The orders of the error where u is smooth and at a kink, for each `monotone_order`.
# Differences of the order p smear a travelling kink over h^(p/(p + 1)).
_ORDERS = {"1": (1, 1 / 2), "2": (ORDER, 5 / 6)}
# A kink leaves a gap of up to this many times its `Summary.jump`, even after it has
# opened into a smooth fan. A smooth u's gap is dozens of times its own.
_LEFT_BY_A_KINK = 3
# A checkpoint keeps a companion's gap times this, as the implicit chain's does.
_KEPT_FACTOR = richardson_factor(2**CHAIN_ORDER)


class ExplicitState(NamedTuple):
    """A run at a given time. It never changes.

    Attributes
    ----------
    u, companion
        The rows of the grid's slab, and of the coarser one's.
    bounds, layer
        As in `Reached`.
    sharpest
        As in `SlabState`, for the whole run.
    last, previous
        The state of the step that ended here, and u at the given time before; until
        the time is `reached`.
    """

    level: TimeLevel
    controller: ControllerState
    u: np.ndarray
    companion: np.ndarray
    bounds: Range
    layer: float
    sharpest: float
    last: SlabState | None = None
    previous: Timed | None = None


class ExplicitRun:
    """The `Stepper` of such a run. Every method is collective.

    It raises `Unsupported` if it cannot serve, or can no longer.
    """

    def __init__(
        self,
        solver: ImplicitSolver,
        clock: Constant,
        time_error: float | None,
        times: Sequence[float],
    ) -> None:
        run, settings, horizon = solver.run, solver.run.settings, times[-1] - times[0]
        self._choices, equation = settings.choices["monotone"], run.model.equation
        self._order = str(self._choices.chosen.get("order", 2))
        # Any other option is meant for the solver of an implicit step.
        tuning = {key for own in settings.choices.values() for key in own.tuning}
        asked = settings.method in ("auto", "monotone") and tuning <= {"order"}
        asked = asked and self._order in _ORDERS
        if not (asked and time_error != math.inf and can_be_explicit(run.model)):
            raise Unsupported("The problem or the options need implicit steps.")
        self._solver, self._clock, self._times = solver, clock, times
        self._model, self._elements = run.model, run.schemes.elements
        fine, coarse = euler_steps(run.model, self._elements, clock, self._order != "1")
        decides = equation.control is not None or equation.obstacles
        spacing = horizon / POLICIES if decides else math.inf
        self._fine = RungeKutta(fine, clock, time_error, spacing)
        self._coarse = RungeKutta(coarse, clock, time_error, leniency=2**ORDER)
        self._sampler = DataSampler(equation, clock, self._elements)
        self._chain: MonotoneScheme | None = None

    def start(
        self, initial: Coefficient | Solution, level: TimeLevel, frozen: Frozen
    ) -> ExplicitState:
        """Return the state at the first time; a solution of that time resumes."""
        self._check(level.parameters, None)
        numbers, functions, has_event = resumption(initial, level)
        u = self._solver.initial_value(functions["u_0"], level.parameters, frozen)
        other = columns(u)
        if (error := functions.get("in_space_0")) is not None:
            gap = self._elements.at_nodes([error], "initial") / _KEPT_FACTOR
            other = other + np.nan_to_num(gap, posinf=0, neginf=0)
        controller = ControllerState(**numbers["pace"])
        bounds = numbers.get("bounds", (math.inf, -math.inf))
        # Another scheme's error may be that of any kink.
        sharpest = numbers.get("sharpest", float(error is not None))
        state = self._state(level, controller, columns(u), other, bounds, sharpest)
        return self._after_event(state, None) if has_event else state

    def _state(
        self,
        level: TimeLevel,
        controller: ControllerState,
        u: np.ndarray,
        companion: np.ndarray,
        bounds: Range,
        sharpest: float,
    ) -> ExplicitState:
        """Return the state that has these values at the nodes."""
        rows, others = self._fine.slab.taken(u[:, 0]), companion[:, 0]
        first = self._fine.start(
            level.time, rows, level.parameters, bounds, controller.total
        )
        # A kink's error is at most the jump of the slope times the spacing.
        others, layer = self._coarse.slab.taken(others), 2 * first.summary.jump
        return ExplicitState(
            level, controller, rows, others, first.bounds, layer, sharpest
        )

    def _check(self, parameters: Parameters, before: Parameters | None) -> None:
        """Check the data, if they are not those from before."""
        if before and not parameters.shares(before, self._solver.run.mesh.coordinates):
            raise Unsupported("The mesh has moved.")
        if not (before and self._solver.same_data(parameters, before)):
            self._model.bind(parameters).check(self._elements)

    def advance(self, state: ExplicitState, level: TimeLevel) -> ExplicitState:
        """Return the state at a later given time, before any event there."""
        self._check(level.parameters, state.level.parameters)
        controller, end, (first, *_, final) = state.controller, level.time, self._times
        times = controller.start, controller.time, end, final
        by_data = self._sampler.longest(level.parameters, *times)
        most = _STIFF[0] + _STIFF[1] * max(map(len, self._fine.slab.lines))

        def longest(at: SlabState, t: float) -> float:
            if at.longest * most < final - first:
                raise Unsupported("The equation is stiff.")
            return min(at.longest, by_data(at, t))

        def taken(
            integrator: RungeKutta, u: np.ndarray, length: float
        ) -> tuple[SlabState, ControllerState]:
            at = integrator.start(
                controller.time, u, level.parameters, state.bounds, controller.total
            )
            # A step needs no earlier ones, so the first may be as long as any.
            at_first = controller._replace(length=length or end - controller.time)
            try:
                return advance(integrator, at, at_first, end, longest)
            except StepsFailed as failure:
                raise Unsupported(str(failure)) from failure

        last, reached = taken(self._fine, state.u, controller.length)
        companion = taken(self._coarse, state.companion, 2 * controller.length)[0]
        return ExplicitState(
            level,
            reached,
            last.rows,
            companion.rows,
            last.bounds,
            state.layer,
            max(state.sharpest, last.sharpest),
            last,
            (controller.time, state.u),
        )

    def _function(self, rows: np.ndarray) -> Function:
        return function_of(self._solver.V, self._fine.slab.returned(rows), "u")

    def _gap(self, state: ExplicitState) -> np.ndarray:
        """Return the companion less u, prolonged to the rows of u."""
        fine, coarse = self._fine.slab, self._coarse.slab
        gap = state.companion - coarse.taken(fine.returned(state.u))
        return fine.prolonged(coarse, gap)

    def _after_event(
        self, state: ExplicitState, solution: Solution | None
    ) -> ExplicitState:
        """Apply the event of a state's level to it, and to its solution."""
        level, changed = state.level, self._solver.after_event
        after = changed(level, self._function(state.u), solution)[0]
        other = changed(level, self._function(state.u + self._gap(state)))[0]
        controller = state.controller.restarted()
        values = (columns(after), columns(other))
        return self._state(level, controller, *values, state.bounds, state.sharpest)

    @no_annotations
    def reached(self, state: ExplicitState) -> Reached:
        """Return what a user sees of a state, after any event at its time."""
        level, last, before = state.level, state.last, state.previous
        assert last and before
        previous = deferred(lambda: (before[0], self._function(before[1])))
        result = partial(self._result, level.parameters, last.before, last.point)
        solution = self._solution(last.rows, result)
        solution._previous, state = previous, state._replace(last=None, previous=None)
        if level.event:
            state = self._after_event(state, solution)
        in_time = state.controller.total * last.tolerance
        set_error(solution, partial(self._error, state, in_time))
        path = last.path

        def policies() -> Iterator[tuple[Solution, float, Parameters]]:
            for earlier, point in zip(path, path[1:], strict=False):
                then = level.parameters.with_values([(self._clock, point[0])])
                if point[0] < level.time:
                    find = partial(self._result, then, earlier, point)
                    (found := self._solution(point[1], find))._previous = previous
                    yield found, point[0], then

        equation, seen = self._model.equation, last.summary
        size = widened(state.bounds, (seen.bottom, seen.top))[1]
        doubted = equation.feedback or equation.control_is_infinite is not None
        gap = largest(self._elements.comm, abs(self._gap(state)))
        return Reached(
            state,
            solution,
            result if doubted else None,
            policies,
            level.parameters,
            state.bounds,
            in_time,
            gap + seen.jump > ACCEPTABLE / 2 * size,
            state.layer,
        )

    def handed_over(self, state: ExplicitState) -> Solution:
        """Return a solution from which any `Stepper` resumes a state's run."""
        t, u, parameters = state.level.time, state.u, state.level.parameters
        at_rest = partial(self._result, parameters, (t - 1, u), (t, u))
        solution = self._solution(u, at_rest)
        restarted = state._replace(controller=state.controller.restarted())
        solution.time, solution._checkpoint = t, partial(self.checkpoint, restarted)
        return solution

    def _solution(self, rows: np.ndarray, find: Callable[[], Result]) -> Solution:
        u = self._fine.slab.returned(rows)[:, None]
        return self._solver.solution("monotone", u, lambda: find().solution, history=[])

    def _result(self, parameters: Parameters, before: Timed, point: Timed) -> Result:
        """Return the chain's result at a time, given u then and a little earlier."""
        u, last = (
            self._fine.slab.returned(rows)[:, None] for _, rows in (point, before)
        )
        shift = 1 / (point[0] - before[0])
        derivative = Derivative(shift, last, shift, last, np.nan * last)
        model = self._model.bind(self._solver.with_derivative(parameters, derivative))
        elements = self._elements
        if (mesh := parameters.mesh(self._solver.run.mesh)) is not elements.mesh:
            chain = MonotoneScheme(
                model, Elements(mesh, elements.degree), self._choices
            )
        elif self._chain:
            (chain := self._chain).set_parameters(model.parameters)
        else:
            chain = self._chain = MonotoneScheme(model, elements, self._choices)
        outcome = Outcome(chain.iterate_of(u), True, Verdict(Reason.CONVERGED_ITS), [])
        return chain.result(outcome, None, None)

    @phase("error")
    def _error(self, state: ExplicitState, in_time: float) -> Estimate:
        """Return the estimate of u* − u."""
        slab, gap, (low, high) = self._fine.slab, self._gap(state), state.bounds
        by_kinks = _LEFT_BY_A_KINK * state.sharpest * (high - low)
        # The part of the gap that kinks can explain counts at their order.
        part = by_kinks / (largest(slab.comm, abs(gap)) or math.inf)
        least, most = (1 / (2**p - 1) for p in _ORDERS[self._order])
        factor = min(max(part, least), most)
        companion = Companion(self._function(gap), 1 + 1 / factor)
        between = between_lines(slab, state.u, self._elements.degree)
        # Where the given times are dense, both runs take the same steps.
        return estimate([companion], self._function(np.maximum(between, in_time)))

    @no_annotations
    def checkpoint(self, state: ExplicitState) -> Checkpoint:
        """Return all that the next steps need of a state."""
        times, error = [state.level.time], _KEPT_FACTOR * self._gap(state)
        numbers = {"times": times, "times_in_space": times, "bounds": state.bounds}
        functions = {
            "u_0": self._function(state.u),
            "in_space_0": self._function(error),
        }
        own = {"pace": state.controller._asdict(), "sharpest": state.sharpest}
        return numbers | own, functions
