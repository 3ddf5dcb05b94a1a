"""A run by implicit steps, from one given time to the next."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from firedrake import Constant, Function
from pyadjoint import annotate_tape, no_annotations, stop_annotating

from ...adjoint.block import Frozen
from ...adjoint.roots import converge_fully
from ...diagnostics.warnings import ACCEPTABLE
from ...geometry.fields import columns, function_of
from ...problems.coefficients import Coefficient
from ...problems.data.parameters import Parameters
from ...results.failure import ConvergenceError
from ...results.solution import Solution, set_error
from ...schemes.galerkin.guesses import nodal_values
from ...schemes.scheme import Guess, Result
from ...support.deferred import deferred
from ...support.parallel import extremes, largest
from ..choice import may_turn_to_the_chain
from ..taping import record_solve
from .bdf import BDF, PastValue, StepState
from .companion_run import MOST_KEPT, CompanionRun
from .formulas import BackwardDifference
from .implicit_solver import ImplicitSolver
from .resuming import resumption
from .sampling import DataSampler
from .step_control import DEFAULT_TOLERANCE, ControllerState, StepsFailed, advance
from .stepper import Checkpoint, Reached, TimeLevel, event_at_nodes

# A run that is taken again aims at this part of the tolerance, since its errors may go
# on growing.
_STRICTER = 0.05
# Data jump if they change this many times faster than in the step before. Smooth data
# do so only beside a standstill, where one step of first order does no harm.
_JUMP = 4
# A pulse is taken to last for this part of the run, the least that is sure to be seen.
_BRIEF = 0.01


class ImplicitRun:
    """The `Stepper` that serves every problem. Every method is collective.

    Parameters
    ----------
    set_clock
        Sets the user's clock, on the tape too.
    time_error
        The tolerance: None for the default, and infinite for the given steps alone.
    times
        The given times.
    """

    def __init__(
        self,
        solver: ImplicitSolver,
        clock: Constant,
        set_clock: Callable[[float], None],
        time_error: float | None,
        times: Sequence[float],
    ) -> None:
        self._solver, self._clock, self._set_clock = solver, clock, set_clock
        self._time_error, self._times = time_error, times
        run, self._companion = solver.run, CompanionRun(solver)
        self._comm, horizon = run.mesh.comm, times[-1] - times[0]
        self.bdf = BDF(solver, self._companion, clock, time_error, horizon)
        self._sampler = DataSampler(run.model.equation, clock, run.schemes.elements)
        # What it takes to start again, for as long as the data are few enough to keep.
        self._first: StepState | None = None
        self._levels: list[TimeLevel] = []
        self._kept = 0.0

    def start(
        self, initial: Coefficient | Solution, level: TimeLevel, frozen: Frozen
    ) -> StepState:
        """Return the state at the first time; a solution of that time resumes."""
        solver = self._solver
        run, elements = solver.run, solver.run.schemes.elements
        method = self._first_method(initial, level)
        numbers, functions, has_event = resumption(initial, level)

        @no_annotations
        def kept(name: str) -> np.ndarray:
            if name not in functions:
                return solver.zero
            return elements.at_nodes([functions[name]], "initial")

        past = []
        for k, time in enumerate(numbers["times"]):
            u = solver.initial_value(functions[f"u_{k}"], level.parameters, frozen)
            past.append(PastValue(time, columns(u), kept(f"in_time_{k}"), u))
        with stop_annotating():
            kernels = run.model.kernels.bind(level.parameters)
            z = nodal_values(initial, kernels, elements, "initial")
            z[:, : solver.zero.shape[1]] = past[0].u
            companion = self._companion.start(method, level, z, (numbers, functions))
        state = StepState(
            tuple(past),
            method,
            Guess(z),
            numbers.get("shift", 0.0),
            tuple(numbers.get("bounds", extremes(self._comm, past[0].u))),
            level,
            ControllerState(**numbers["pace"]),
            companion,
            kept("drift"),
            numbers.get("strictness", 1.0),
        )
        return self._after_event(state, None) if has_event else state

    @no_annotations
    def _first_method(self, initial: Coefficient | Solution, level: TimeLevel) -> str:
        """Check the data, and return the scheme of the first step."""
        end = next(t for t in self._times if t > level.time)
        parameters = level.parameters.with_values([(self._clock, end)])
        method = self._solver.first_method(end - level.time, parameters)
        resumed = isinstance(initial, Solution) and initial.time == level.time
        if resumed and initial.method == "monotone":
            if may_turn_to_the_chain(self._solver.run.schemes):
                return "monotone"
        return method

    @no_annotations
    def checkpoint(self, state: StepState) -> Checkpoint:
        """Return all that the next steps need of a state."""
        V, in_space = self._solver.V, self._companion.errors(state.companion)
        functions = {"drift": function_of(V, state.error_rate)}
        for k, point in enumerate(state.past):
            functions[f"u_{k}"] = self._function(point)
            functions[f"in_time_{k}"] = function_of(V, point.error)
        functions |= {f"in_space_{k}": f for k, f in enumerate(in_space.values())}
        numbers = {
            "times": [point.time for point in state.past],
            "times_in_space": [*in_space],
            "shift": state.shift,
            "bounds": state.bounds,
            "strictness": state.safety_factor,
            "pace": state.controller._asdict(),
        }
        return numbers, functions

    def advance(self, state: StepState, level: TimeLevel) -> StepState:
        """Return the state at a later given time, before any event there.

        An error may grow long after it was made. If that breaks the tolerance, the run
        is taken again from its start, more strictly.
        """
        state = state._replace(previous=state.past[0])
        if self._time_error == math.inf:
            return self._interval(state, level)
        if not self._first:
            self._first = state = self._with_a_scale(state)
        earlier = state.level.parameters
        self._kept += level.parameters.size_beyond(self._comm, earlier)
        # The tape would take the data's present values for those of earlier steps.
        if annotate_tape() and self._were_assigned(state, level):
            self._kept = math.inf
        if self._kept > MOST_KEPT:
            self._levels.clear()
        new = self._interval(state, level)
        while (error := new.controller.total * new.safety_factor) > 1 and self._levels:
            safety_factor = new.safety_factor * _STRICTER / error
            again = self._first._replace(
                safety_factor=safety_factor, previous=state.previous
            )
            for before in self._levels:
                again = self._recorded(self._interval(again, before))[0]
                again = self._after_event(again, None) if before.event else again
            again = self._interval(again, level)
            if again.controller.total * safety_factor > max(error / 2, 1):
                self._levels, self._kept = [], math.inf
            else:
                new = again
        self._levels.append(level)
        if self._time_error and error > 1:
            raise StepsFailed(
                f"The error in time is {error * self._time_error:.2g} there, and "
                "shorter steps do not meet `time_error`. Give a larger one.",
                new,
                new.controller,
            )
        return new

    def _were_assigned(self, state: StepState, level: TimeLevel) -> bool:
        """Return whether the user has changed the equation's data since a state."""
        earlier = state.level.parameters
        return not self._solver.same_data(level.parameters, earlier, but=self._clock)

    @no_annotations
    def _with_a_scale(self, state: StepState) -> StepState:
        """Give a constant u the `bounds` that a later pulse of the data will give it.

        Else the steps would follow the pulse's tail to four digits, however small.
        """
        point, (low, high), end = state.past[0], state.bounds, self._times[-1]
        if low < high or not (
            t := self._sampler.peak(state.level.parameters, point.time, end)
        ):
            return state
        length = _BRIEF * (end - point.time)
        derivative = BackwardDifference((length,), 1 / length).applied([point.u])[1]
        parameters = self.bdf.parameters_at(state, t)
        with suppress(ConvergenceError):
            u = self._solver.solve(state.method, state.guess, parameters, derivative).u
            state = state._replace(bounds=self.bdf.widened(state.bounds, u)[0])
        return state

    def _interval(self, state: StepState, level: TimeLevel) -> StepState:
        adapts = self._time_error != math.inf
        jumped = self._were_assigned(state, level)
        if not adapts:
            # Among given steps, data that change smoothly are samples of smooth ones.
            rates = level.parameters.distances(self._comm, state.level.parameters)
            rates /= level.time - state.level.time
            jumped &= bool((rates > _JUMP * state.rates).any())
            state = state._replace(rates=rates)
        if jumped:
            state = state._replace(
                past=state.past[:1], controller=state.controller.restarted()
            )
        state = state._replace(
            level=level, between=(), taken=None, taped=annotate_tape()
        )
        controller = state.controller
        with stop_annotating():
            if not adapts:
                state = self.bdf.step(state, level.time).state
                controller = controller._replace(
                    time=level.time, steps=controller.steps + 1
                )
                return state._replace(controller=controller)
            times = controller.start, controller.time, level.time, self._times[-1]
            longest = self._sampler.longest(level.parameters, *times)
            accuracy, widest = DEFAULT_TOLERANCE, state.bounds[1] - state.bounds[0]
            if self._time_error and widest:
                accuracy = self._time_error / widest
            accuracy *= state.safety_factor
            state, controller = advance(
                self.bdf, state, controller, level.time, longest, accuracy
            )
        return state._replace(controller=controller)

    def reached(self, state: StepState) -> Reached:
        """Return what a user sees of a state, after any event at its time."""
        state, result = self._recorded(state)
        last = state.previous
        assert state.taken and last
        solved, t, level = state.taken.solved, state.controller.time, state.level
        find_result = (lambda: result) if result else solved.result
        with stop_annotating():
            solution = result.solution if result else solved.solution()
        solution._previous = previous = deferred(
            lambda: (last.time, self._function(last))
        )
        if level.event and t == level.time:
            state = self._after_event(state, solution)
        between = state.between
        state = state._replace(between=(), taken=None, previous=None)

        def policies() -> Iterator[tuple[Solution, float, Parameters]]:
            for time, find in between:
                (found := find())._previous = previous
                yield found, time, self.bdf.parameters_at(state, time)

        error, companion = state.past[0].error, state.companion
        with stop_annotating():
            chain = find_result() if solved.method == "monotone" else None
            set_error(solution, self._companion.estimator(companion, error, chain))
        in_time, checked = largest(self._comm, abs(error)), not companion.skipped
        if self._solver.run.settings.warn and not checked:
            # The companion passes over this time, but the mesh may not resolve u here.
            unresolved = self.bdf.layer_of(state.guess.z)
            checked = unresolved > ACCEPTABLE * (state.bounds[1] - state.bounds[0])
        return Reached(
            state,
            solution,
            find_result,
            policies,
            self.bdf.parameters_at(state, t),
            state.bounds,
            in_time,
            checked,
            state.layer,
            None if chain else lambda: in_time + self._companion.bound(companion),
        )

    def _recorded(self, state: StepState) -> tuple[StepState, Result | None]:
        """Take a state's steps again for the tape, if pyadjoint is recording."""
        if not state.taped:
            return state, None
        steps: list[Any] = []
        taken, solver = state.taken, self._solver
        while taken:
            steps, taken = [taken, *steps], taken.before
        values: dict[float, Function] = {}
        between = dict(state.between)
        for solved, formula, t, points, _ in steps:
            values |= {
                p.time: self._function(p) for p in points if p.time not in values
            }
            past = [values[point.time] for point in points]
            self._set_clock(t)
            with stop_annotating():
                derivative = formula.applied([*map(columns, past)])[1]
                parameters = self.bdf.parameters_at(state, t)
                result = solver.by_newton(
                    solved.method, solved.guess, parameters, derivative
                )
                result = solver.run.accept(converge_fully(result))
                values[t] = function_of(solver.V, columns(result.solution.u), "u")
            factors = formula.factors[1:].T
            record_solve(solver.run, [*zip(past, factors, strict=True)], values[t])
            if t in between:
                between[t] = result.find_solution
        recorded = tuple(
            p._replace(u=columns(values[p.time]), recorded=values[p.time])
            if p.time in values
            else p
            for p in state.past
        )
        return state._replace(past=recorded, between=(*between.items(),)), result

    def _function(self, point: PastValue) -> Function:
        """Return a point's u: the one on the tape, if there is one."""
        if point.recorded is None:
            with stop_annotating():
                return function_of(self._solver.V, point.u, "u")
        return point.recorded

    def _after_event(self, state: StepState, solution: Solution | None) -> StepState:
        """Apply the event of a state's level to it, and to its solution."""
        solver, level, point = self._solver, state.level, state.past[0]
        after, u, g = solver.after_event(level, self._function(point), solution)
        with stop_annotating():
            error = point.error
            if largest(self._comm, abs(error)) > 0:
                exact = function_of(solver.V, point.u + error)
                error = event_at_nodes(level, exact) - columns(u)
            z = np.hstack([columns(u), columns(g)])
            companion = self._companion.after_event(
                state.companion, level, z, columns(after)
            )
        return state._replace(
            past=(PastValue(level.time, columns(after), error, after),),
            guess=Guess(z, state.guess.stage),
            bounds=self.bdf.widened(state.bounds, columns(after))[0],
            controller=state.controller.restarted(),
            companion=companion,
            layer=self.bdf.layer_of(z),
        )
