"""The two-step backward differentiation formula, BDF2, on uneven steps."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from firedrake import Function, MeshGeometry
from mpi4py import MPI
from numpy.typing import ArrayLike
from pyadjoint import annotate_tape, no_annotations, stop_annotating

from ...adjoint.block import Frozen
from ...adjoint.roots import at_the_root
from ...elements.projection import Projection, Sampled
from ...geometry.cells import Cells, lagrange
from ...geometry.fields import columns, function_of, stacked
from ...geometry.points import Points
from ...problems.base import Problem
from ...problems.coefficients import Coefficient
from ...problems.data.parameters import Parameters
from ...problems.elsewhere import NonlocalFormula, plain_reading
from ...problems.equation import regimes_of
from ...problems.implicit import TimeDerivative, implicit_step
from ...results.regimes import by_regime, split_anew
from ...results.solution import Solution
from ...schemes.scheme import Guess, Result
from ...schemes.stage import Stage
from ...support.parallel import largest
from ..arguments import check_problem
from ..run import Run
from ..settings import Settings
from ..taping import fitted, record_solve
from .schedule import Event

# After a step this much longer than the last, extrapolation would amplify its error.
_LARGEST_RATIO = 100
# A first guess is extrapolated over at most so many of the last steps.
_FURTHEST_GUESS = 2
# Data jump if they change this many times faster than in the step before. Smooth data
# do so only beside a standstill, where one step of first order does no harm.
_JUMP = 4
# Two events are one if they make the same of u to this part of its size, which allows
# for a `time` in single precision.
_SAME_EVENT = 1e-6

Past = list[tuple[float, Function]]
"""One or two times, with u at each."""


class TimeLevel(NamedTuple):
    """The data at one of the times.

    Attributes
    ----------
    rates
        How fast each datum changed on the way here.
    jumped
        Whether any jumped. The new values then hold for the whole step.
    event
        What becomes of u at this time.
    """

    time: float
    parameters: Parameters
    rates: np.ndarray | float = np.inf
    jumped: bool = False
    event: Event = ()

    def followed_by(
        self, comm: MPI.Comm, time: float, parameters: Parameters, event: Event
    ) -> Self:
        """Return the next time level; collective."""
        rates = parameters.distances(comm, self.parameters) / (time - self.time)
        jumped = bool((rates > _JUMP * self.rates).any())
        return type(self)(time, parameters, rates, jumped, event)


class StepState(NamedTuple):
    """All that a step needs of the steps before it. It never changes.

    Attributes
    ----------
    past
        The values to step on from.
    u
        A copy of the last solution's. After an event it has the formula's own values.
    method, guess
        The scheme in use, and where its iteration starts.
    curvature
        The second divided difference of u in time, as factors of earlier values; empty
        if it is not known.
    restarted
        Whether the last step was Euler's.
    """

    past: Past
    u: Function
    method: str
    guess: Guess | None = None
    curvature: Sequence[tuple[float, Function]] = ()
    restarted: bool = True

    def guessing(self, z: np.ndarray, u: np.ndarray | None = None) -> Self:
        """Return it with a guess of the g of these rows, and of this u or the last."""
        stage = self.guess.stage if self.guess else Stage()
        u = columns(self.past[-1][1]) if u is None else u
        return self._replace(guess=Guess(np.hstack([u, z[:, u.shape[1] :]]), stage))


class BDF2:
    """The steps of one problem. Every method is collective.

    It keeps matrices and compiled code, but nothing that a step's result depends on. So
    a step can be rejected, or taken again from the same `StepState`.
    """

    def __init__(
        self,
        problem: Problem,
        mesh: MeshGeometry,
        settings: Settings,
        horizon: float = np.inf,
    ) -> None:
        check_problem(problem)
        self._count = count = regimes_of(problem)
        self._V = V = lagrange(mesh, settings.degree)
        self.V = lagrange(mesh, settings.degree, (count,) * bool(count))
        self._cells = Cells(mesh)
        self._derivatives = [TimeDerivative.in_space(V) for _ in range(count or 1)]
        self.implicit = partial(
            implicit_step, derivatives=self._derivatives, horizon=horizon
        )
        self.run = Run(problem, mesh, settings, self.implicit)

    def _set_parameters(self, parameters: Parameters, *values: ArrayLike) -> None:
        """Give the run these, with a `TimeDerivative`'s values by (node, regime)."""
        self.run.set_parameters(
            parameters.with_values(
                (symbol, np.atleast_2d(value)[:, j if np.ndim(value) else 0])
                for j, derivative in enumerate(self._derivatives)
                for symbol, value in zip(derivative, values, strict=True)
            )
        )

    def first_method(self, step: float, parameters: Parameters) -> str:
        """Check the data, and choose the scheme, for a first step of this length."""
        zero = np.zeros((self._V.node_set.size, len(self._derivatives)))
        self._set_parameters(parameters, 1 / step, zero, 1 / step, zero, zero)
        return self.run.scheme.name

    def _fit(self, reading: NonlocalFormula, u: Function | None) -> Projection:
        equation, method = self.run.model.equation, self.run.settings.method
        # An overshoot is harmless only where it is averaged away, by a linear equation.
        linear = (
            equation.affine_residual
            and method != "monotone"
            and not (
                equation.targets or equation.obstacles or equation.coupling.actions
            )
        )
        return Projection(reading, u, self._V, self._cells, bounded=not linear)

    def _fitted(
        self,
        readings: Sequence[NonlocalFormula],
        parameters: Parameters,
        whole: Function | None = None,
    ) -> list[Function]:
        """Return each regime's reading of its u, to step on from.

        After an event, also return the plain values, and their gradient.
        """
        found = [fitted(self._fit, one.bind(parameters), whole) for one in readings]
        return [
            stacked(parts) if self._count else parts[0]
            for parts in zip(*found, strict=True)
        ]

    def initial_values(
        self, initial: Coefficient | Solution, start: TimeLevel, dates: Frozen = ()
    ) -> Past:
        """Return u at the first time level; a solution of that time resumes its run.

        All steps follow from it, so on the tape it refuses the data in the `dates`.
        """
        x, t, event = self.run.model.equation.jet.x, start.time, start.event
        sources = [(t, initial)]
        if isinstance(initial, Solution) and initial.time == t and initial._previous:
            if initial._previous[0] != t:
                sources = [initial._previous, *sources]
            else:
                # After an event, what was kept is the u to step on from.
                sources = [initial._previous]
                event = () if _has_had(initial, start) else event
        past = []
        for time, source in sources:
            parts = by_regime(source, self._count, "initial")
            with stop_annotating():
                readings = [
                    plain_reading("initial", u.u if isinstance(u, Solution) else u, x)
                    for u in parts
                ]
            readings = [r._replace(frozen=[*r.frozen, *dates]) for r in readings]
            past.append((time, self._fitted(readings, start.parameters)[0]))
        if event:
            return [(t, self._fitted(event, start.parameters, past[-1][1])[0])]
        return past

    def step(self, state: StepState, goal: TimeLevel) -> tuple[StepState, Result]:
        """Return the state and the result at a later time level, after any event there.

        Where the data jump, or there is no step before, it is a step of Euler's.
        """
        taped, run, t = annotate_tape(), self.run, goal.time
        (before, older), (last, newer) = state.past[0], state.past[-1]
        step, follows = t - last, t - last < _LARGEST_RATIO * (last - before)
        ratio = step / (last - before) if follows and not goal.jumped else 0
        shift = (1 + 2 * ratio) / (1 + ratio) / step
        reach, u = ratio**2 / (1 + 2 * ratio), columns(newer)
        change, unknown = u - columns(older), 0 if state.curvature else np.nan
        # The factors of each earlier u in the `history`, `last` and `expected`.
        past = [(newer, (1 + reach, 1, unknown)), (older, (-reach, 0, 0))]
        past += [(f, (0, 0, step * factor)) for factor, f in state.curvature]
        with stop_annotating():
            history, _, expected = np.sum(
                [np.multiply.outer(a, columns(f)) for f, a in past], axis=0
            )
            self._set_parameters(goal.parameters, shift, history, 1 / step, u, expected)
            iterates = run.settings.few_solves or state.method == "monotone"
            if state.guess and (iterates or not run.model.equation.affine):
                # At the last u itself, ∂u/∂t is far off, and so is the best control.
                ahead = u + min(ratio, _FURTHEST_GUESS) * change
                state = state.guessing(state.guess.z, ahead)
            result = run.step(state.method, state.guess)
            result = run.accept(at_the_root(result)) if taped else result
            solution = result.solution
            solution.time, solution._previous = t, state.past[-1]
            new = function_of(self.V, columns(solution.u), "u")
        second_difference = (1, new), (-1 - ratio, newer), (ratio, older)
        state = StepState(
            [state.past[-1], (t, new)],
            new,
            result.scheme.name,
            result.guess,
            [(a / step / (t - before), f) for a, f in second_difference if ratio],
            restarted=not ratio,
        )
        if taped:
            record_solve(run, past, new)
        return self._after_event(state, goal, solution) if goal.event else state, result

    def _after_event(
        self, state: StepState, level: TimeLevel, solution: Solution
    ) -> StepState:
        """Apply the event to a new solution, and return the state that follows."""
        after, solution.u, solution.g = self._fitted(
            level.event, level.parameters, state.u
        )
        split_anew(solution)
        solution._previous, solution._before_event = (level.time, after), state.u
        return state._replace(
            past=[solution._previous],
            u=solution.u.copy(deepcopy=True, annotate=False),
            curvature=(),
        ).guessing(np.hstack([columns(solution.u), columns(solution.g)]))


@no_annotations
def _has_had(solution: Solution, level: TimeLevel) -> bool:
    """Return whether a time level's event is the one that a solution came from."""
    if (before := solution._before_event) is None or not level.event:
        # A file of format 3 does not say, so its run is taken to go on unchanged.
        return True
    cells, V = Cells(solution.mesh), lagrange(solution.mesh, solution.degree)
    nodes, u = Points(cells.mesh, cells.node_points(V), V), columns(solution.u)
    again = [
        Sampled(reading.bind(level.parameters), nodes, cells)(before)
        for reading in level.event[: u.shape[1]]
    ]
    gap = largest(cells.comm, abs(np.hstack(again) - u))
    return gap <= _SAME_EVENT * largest(cells.comm, abs(u))
