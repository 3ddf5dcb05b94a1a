"""The error that the mesh causes in a run in time, from a run in another space.

If Du is what the user's run took for ∂u/∂t, the companion w = u + e solves

    Du + ∂e/∂t = N(w).

So e holds no error in time. It is needed only to two digits, and while it is smooth one
step of its own serves for several of the user's. The chain has a further companion on
its own nodes for each `Variation`, from the first step that has that source of error.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from firedrake import Function

from ...estimates.richardson import (
    CHAIN_ORDER,
    TRAVELLING_KINK_ORDER,
    Companion,
    Estimate,
    by_higher_degree,
    estimate,
    other_degree,
    richardson_factor,
)
from ...geometry.cells import Space, reference_nodes, tabulate
from ...geometry.fields import by_cell, columns, function_of
from ...problems.data.parameters import Parameters
from ...results.failure import ConvergenceError
from ...schemes.monotone.companions import variations_at
from ...schemes.monotone.levels import GridLevel
from ...schemes.monotone.scheme import MonotoneResult
from ...schemes.scheme import Guess, Result
from ...schemes.variations import SHARPER_TABLE, Variation
from ...stencils.differences import Stencils
from ...support.parallel import largest
from ...support.progress import phase
from .formulas import BackwardDifference, Derivative
from .implicit_solver import ImplicitSolver, SolvedStep
from .step_control import ControllerState
from .stepper import Checkpoint, TimeLevel

MOST_KEPT = 20_000_000
"""The most values that are kept on a rank, for steps that may be taken later."""

# One step in place of m has m² times their error in time. That may be this part of e.
# With more than the second number of steps it would save little more.
_ERROR_OF_E, _MOST_STEPS = 0.08, 24
# At a given time, this part of those steps is as good as all of them.
_NEARLY = 0.75
# At a kink the estimate is nearly this many times e.
_LARGEST_FACTOR = 2
# e keeps so many earlier values, for a formula of second order.
_PAST = 3
# Steps of a high order may be long already. So Δt² |∂²u/∂t²| in a step of e's is at
# most this part of the range, which keeps its shift well above any rate of growth.
_CURVATURE = 0.25
# After a fresh start e has a layer, so the time since grows at most by this in a step.
_GRADING = 3
# Twice the spacing smears a travelling kink by 2^(2/3), so it loses about this part of
# its curvature. A smooth u loses a part that vanishes as the mesh is refined.
_FLATTENED = 1 / 3
# Within so many nodes of any other, a smooth u has some curvature.
_NEAR = 4

PastGaps = dict[float, np.ndarray]
"""e at the last few times, the latest first; it is NaN once a step has failed."""


@dataclass(eq=False)
class CompanionState:
    """A state of the user's run, which the companion reaches when it is asked to.

    Attributes
    ----------
    solver, z
        The companion's, and the user's iterate.
    base, step
        The state to start from, and what takes its `past` here.
    skipped
        The user's steps since the base, if later ones pass over this one; else 0.
    stored
        About the number of values that it and those before it keep for the companion.
    rate
        The user's ∂u/∂t.
    past, shift, e
        Once it is reached: the e to step on from, the last shift, and the e of z. After
        an event the first is fitted, and the last is not.
    varied
        The states of the companions on the user's own nodes, which are reached with it.
    """

    solver: ImplicitSolver
    time: float
    z: np.ndarray
    base: "CompanionState | None" = None
    step: Callable[["CompanionState", PastGaps, float], None] | None = None
    skipped: int = 0
    stored: int = 0
    rate: np.ndarray | float = 0.0
    past: PastGaps = field(default_factory=dict)
    shift: float = 0.0
    e: Any = None
    varied: dict[Variation, "CompanionState"] = field(default_factory=dict)


class StepContext(NamedTuple):
    """What decides whether one of the user's steps ends a step of the companion.

    Attributes
    ----------
    times
        The step's own time, and those of the values that it read.
    controller, end
        The controller's state at the last given time; and the next given time.
    error, size
        The error in time, and the size of u.
    """

    times: Sequence[float]
    controller: ControllerState
    end: float
    error: float
    size: float


class CompanionRun:
    """The weak form of one degree more, or the chain on another level.

    It goes only as far as an error is asked for, with the data that each step had. What
    it finds never depends on what was asked before. Every method is collective.
    """

    def __init__(self, main: ImplicitSolver) -> None:
        self._main, self._comm = main, main.run.mesh.comm
        self._solvers: dict[str | Variation, ImplicitSolver] = {}
        self._variations: dict[ImplicitSolver, Variation] = {}

    def _solver_for(self, kind: str | Variation) -> ImplicitSolver:
        """Return that of the companion of a scheme, or of a variation of the chain."""
        if kind in self._solvers:
            return self._solvers[kind]
        run, degree = self._main.run, self._main.run.settings.degree
        if isinstance(kind, Variation):
            settings, variation = run.settings.for_companion(degree, "monotone"), kind
        elif kind == "monotone":
            settings = run.settings.for_companion(other_degree(degree), "monotone")
            variation = Variation((degree / settings.degree) ** CHAIN_ORDER)
        else:
            settings = run.settings.for_companion(degree + 1, "weak")
            variation = SHARPER_TABLE
        solver = self._solvers[kind] = ImplicitSolver(run.problem, run.mesh, settings)
        solver.run.model = variation.of(solver.run.model)
        self._variations[solver] = variation
        return solver

    def _factor(self, solver: ImplicitSolver) -> float:
        """Return about the error over e."""
        return richardson_factor(self._variations[solver].contraction)

    def _interpolated(self, values: np.ndarray, V: Space, W: Space) -> np.ndarray:
        """Return nodal values in one scalar space as those in another."""
        if V == W:
            return values
        table = tabulate(V, reference_nodes(W))
        return self._main.cells.at_nodes(W, table @ by_cell(V, values))

    def _in_space_of(self, values: np.ndarray, solver: ImplicitSolver) -> np.ndarray:
        return self._interpolated(values, self._main.scalars, solver.scalars)

    def start(
        self, method: str, level: TimeLevel, z: np.ndarray, kept: Checkpoint
    ) -> CompanionState:
        """Return the first state, as far from z as the error that it carries."""
        solver, (numbers, functions), t = self._solver_for(method), kept, level.time
        elements, factor = self._main.run.schemes.elements, self._factor(solver)
        past = {
            time: elements.at_nodes(
                [functions[f"in_space_{k}"]], "initial", solver.scalars
            )
            / factor
            for k, time in enumerate(numbers["times_in_space"])
        }
        sizes = [largest(self._comm, abs(e)) for e in past.values()]
        if not (sizes and np.isfinite(sizes).all()):
            w = columns(solver.initial_value(functions["u_0"], level.parameters))
            past = {t: w - self._in_space_of(z[:, : w.shape[1]], solver)}
        return CompanionState(solver, t, z, past=past, e=past[t])

    def after(
        self,
        last: CompanionState,
        context: StepContext,
        parameters: Parameters,
        solved: SolvedStep,
        derivative: Derivative,
    ) -> CompanionState:
        """Return the state after one of the user's steps."""
        (t, *earlier), fresh = context.times, context.controller.fresh
        base, skipped = (last.base, last.skipped + 1) if last.skipped else (last, 1)
        assert base
        # A kink that travels leaves e no smoother than u. And both may jump at a fresh
        # start, which cancels only if they take the same formula.
        starts = skipped == 1 and fresh in context.times and len(earlier) <= _PAST
        if solved.method == "monotone" or starts:
            step, skipped = partial(self._same_step, parameters, earlier, derivative), 0
        else:
            step = partial(self._long_step, parameters, solved.rate, fresh)
            skipped *= not self._is_due(base, skipped, solved.rate, context)
        solver, z = self._solver_for(solved.method), solved.guess.z
        values = (z.shape[1] + 3) * self._main.V.dim() // self._comm.size
        values += parameters.size_beyond(self._comm, self._main.run.model.parameters)
        if base.stored > MOST_KEPT:
            self._reach(base)
        state = CompanionState(
            solver,
            t,
            z,
            base,
            step,
            skipped,
            base.stored + values,
            solved.rate,
        )
        if solved.method == "monotone":
            bases = self._varied_bases(last, solved.result())
            state.varied = {
                v: CompanionState(start.solver, t, z, start, step)
                for v, start in bases.items()
            }
        return state

    def _is_due(
        self, base: CompanionState, count: int, rate: np.ndarray, context: StepContext
    ) -> bool:
        """Return whether its step from a base ends after `count` of the user's."""
        (t, before, *_), controller, end, error, size = context
        most = math.sqrt(_ERROR_OF_E * size / error) if error else math.inf
        most, left = min(most, _MOST_STEPS), (end - t) / (t - before)
        # Its steps end at given times if they can, since errors are read there.
        if not left and (base.time > controller.time or count + 1 > _NEARLY * most):
            return True
        if count + 1 > most and left >= most / 2:
            return True
        curvature = largest(self._comm, abs(rate - base.rate)) * (t - base.time)
        is_curved = curvature * (1 + 1 / count) ** 2 > _CURVATURE * size
        return is_curved or t - controller.fresh >= _GRADING * (
            base.time - controller.fresh
        )

    def _varied_bases(
        self, last: CompanionState, result: Result
    ) -> dict[Variation, CompanionState]:
        """Return the `varied` before a step of the chain; a new one has e = 0."""
        assert isinstance(result, MonotoneResult)
        bases, zero = dict(last.varied), self._main.zero
        for variation in variations_at(result.outcome.at, result.scheme.model):
            if variation not in bases:
                solver, past = self._solver_for(variation), {last.time: zero}
                bases[variation] = CompanionState(
                    solver, last.time, last.z, past=past, e=zero
                )
        return bases

    def after_event(
        self, last: CompanionState, level: TimeLevel, z: np.ndarray, fitted: np.ndarray
    ) -> CompanionState:
        """Return that after an event, which shows z and goes on from `fitted`."""
        step = partial(self._event, level, last.z, fitted)
        state = CompanionState(last.solver, last.time, z, last, step, 0, last.stored)
        for variation, before in last.varied.items():
            state.varied[variation] = self.after_event(before, level, z, fitted)
        return state

    def _long_step(
        self,
        parameters: Parameters,
        rate: np.ndarray,
        fresh: float,
        at: CompanionState,
        past: PastGaps,
        shift: float,
    ) -> None:
        past = {t: e for t, e in past.items() if t > fresh} or past
        formula = BackwardDifference.fixed([at.time - t for t in past], shift)
        u = at.z[:, : rate.shape[1]]
        history = self._in_space_of(u - rate / formula.shift, at.solver)
        of_e = formula.applied([*past.values()])[1]
        self._solve(at, parameters, of_e.plus(of_e._replace(history=history)), past)

    def _same_step(
        self,
        parameters: Parameters,
        times: Sequence[float],
        of_u: Derivative,
        at: CompanionState,
        past: PastGaps,
        shift: float,
    ) -> None:
        formula = BackwardDifference(tuple(at.time - t for t in times), of_u.shift)
        newest = next(iter(past.values()))
        of_e = formula.applied([past.get(t, newest) for t in times])[1]
        fields = np.hstack([of_u.history, of_u.last, of_u.expected])
        history, last, expected = np.split(
            self._in_space_of(fields, at.solver), 3, axis=1
        )
        whole = of_e.plus(of_e._replace(history=history, last=last))
        whole = whole._replace(expected=expected + of_e.expected)
        self._solve(at, parameters, whole, past)

    def _solve(
        self,
        at: CompanionState,
        parameters: Parameters,
        derivative: Derivative,
        past: PastGaps,
    ) -> None:
        z, e = self._in_space_of(at.z, at.solver).copy(), next(iter(past.values()))
        u = z[:, : e.shape[1]].copy()
        z[:, : e.shape[1]] += e
        run = at.solver.run
        varied = self._variations[at.solver].of(run.model.bind(parameters)).parameters
        solved = at.solver.solve(run.settings.method, Guess(z), varied, derivative)
        at.e = solved.u - u
        at.past = {at.time: at.e} | dict([*past.items()][: _PAST - 1])
        at.shift = derivative.shift

    def _event(
        self,
        level: TimeLevel,
        z: np.ndarray,
        fitted: np.ndarray,
        at: CompanionState,
        past: PastGaps,
        shift: float,
    ) -> None:
        solver, count = at.solver, fitted.shape[1]
        w = self._in_space_of(z[:, :count], solver) + past[at.time]
        after, plain, _ = solver.after_event(level, function_of(solver.V, w))
        at.past = {at.time: columns(after) - self._in_space_of(fitted, solver)}
        at.e = columns(plain) - self._in_space_of(at.z[:, :count], solver)

    @phase("error")
    def _reach(self, goal: CompanionState) -> None:
        pending: list[CompanionState] = []
        at = goal
        while at.e is None:
            assert at.base
            pending, at = [*pending, at], at.base
        for at in reversed(pending):
            assert at.base and at.step
            base, solver = at.base, at.solver
            ratio = self._factor(base.solver) / self._factor(solver)
            past = {
                t: ratio * self._interpolated(e, base.solver.scalars, solver.scalars)
                for t, e in base.past.items()
            }
            if largest(self._comm, abs(base.e)) < math.inf:
                with suppress(ConvergenceError, ValueError):
                    at.step(at, past, base.shift)
            if at.e is None:
                at.e = solver.zero + np.nan
                at.past = {at.time: at.e}
            at.base, at.step, at.stored = base if at.skipped else None, None, 0
        for state in goal.varied.values():
            self._reach(state)

    def errors(self, at: CompanionState) -> dict[float, Function]:
        """Return about the errors that a state's `past` stands for."""
        self._reach(at)
        errors = {t: self._factor(at.solver) * e for t, e in at.past.items()}
        for state in at.varied.values():
            for t in filter(state.past.__contains__, errors):
                e = self._in_space_of(state.past[t], at.solver)
                errors[t] += self._factor(state.solver) * e
        return {t: function_of(at.solver.V, e) for t, e in errors.items()}

    def nodal_error(self, at: CompanionState) -> float:
        """Return about the spacing's largest error at the nodes; 0 if it is unknown."""
        self._reach(at)
        errors = abs(self._factor(at.solver) * at.e)
        return float(np.nan_to_num(largest(self._comm, errors)))

    def bound(self, at: CompanionState) -> float:
        """Return more than the error in space of a Galerkin scheme, but cheaply."""
        self._reach(at)
        return _LARGEST_FACTOR * largest(self._comm, abs(at.e))

    def estimator(
        self, at: CompanionState, in_time: np.ndarray, result: Result | None
    ) -> Callable[[], Estimate]:
        """Return what estimates the whole error at a state."""
        if not isinstance(result, MonotoneResult):
            return partial(self._by_higher_degree, at, in_time)
        level = result.scheme.hierarchy.systems[0].level
        kinks = result.scheme.kinks(result.outcome.at)
        return partial(self._by_other_level, at, in_time, level, kinks)

    def _by_higher_degree(self, at: CompanionState, in_time: np.ndarray) -> Estimate:
        self._reach(at)
        u, W = at.z[:, : in_time.shape[1]], at.solver.V
        w = function_of(W, self._in_space_of(u, at.solver) + at.e)
        in_space = by_higher_degree(function_of(self._main.V, u), w)
        return estimate(
            [
                in_space,
                Companion(function_of(W, self._in_space_of(in_time, at.solver)), 0),
            ]
        )

    def _by_other_level(
        self, at: CompanionState, in_time: np.ndarray, level: GridLevel, kinks: Function
    ) -> Estimate:
        """Return the chain's error. Its order is read from the curvature of e."""
        self._reach(at)
        main, W = self._main, at.solver.scalars
        u = self._in_space_of(at.z[:, : in_time.shape[1]], at.solver)
        u, e = (self._interpolated(f, W, main.scalars) for f in (u, at.e))
        whole, part = (_curvatures(level.stencils, f) for f in (u, e))
        most = largest(self._comm, whole) or math.inf
        # Locally too, or a sharper kink elsewhere would hide one that travels.
        flattened = np.maximum(
            part / np.where(whole > 0, whole, np.inf), largest(self._comm, part) / most
        )
        orders = CHAIN_ORDER, TRAVELLING_KINK_ORDER
        order = np.interp(flattened, [0, _FLATTENED], orders)
        spacing = main.run.settings.degree / at.solver.run.settings.degree
        parts = [(e, spacing**order), (in_time, 0)]
        parts += [(level.smoothed(s.e), v.contraction) for v, s in at.varied.items()]
        return estimate([Companion(function_of(main.V, f), ρ) for f, ρ in parts], kinks)


def _curvatures(stencils: Stencils, u: np.ndarray) -> np.ndarray:
    """Return the largest second difference near each node, by (node, regime)."""
    shape = u.shape[1], *stencils.open.shape

    def differences(values: np.ndarray) -> np.ndarray:
        return np.reshape([*map(stencils.first_differences, values.T)], shape)

    inside = stencils.open.all(axis=2) & ~stencils.kinds.any(axis=1, keepdims=True)
    sizes = abs(differences(u).sum(axis=3) * inside).max(axis=2).T
    for _ in range(_NEAR):
        sizes = sizes + differences(sizes).max(axis=(2, 3), initial=0).T
    return sizes
