"""Steps of BDF2."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from firedrake import Function, MeshGeometry
from pyadjoint import annotate_tape, stop_annotating

from ...elements.fitting import Fit
from ...geometry.cells import Cells, lagrange
from ...geometry.fields import columns, component, stacked
from ...problems.base import Problem
from ...problems.coefficients import Coefficient, Symbol
from ...problems.data.snapshot import Snapshot
from ...problems.elsewhere import Reading, plain_reading
from ...problems.equation import regimes_of
from ...problems.jet import Euler, Rate, show
from ...results.regimes import by_regime, split_anew
from ...results.solution import Solution
from ...schemes.scheme import Guess
from ...schemes.stage import Stage
from ..arguments import check_problem
from ..run import Run
from ..settings import Settings
from ..taping import outputs_of, record, record_fit, sharpen

# After a step this much longer than the last, extrapolation would amplify its error.
_LARGEST_RATIO = 100
# A first guess is extrapolated over at most so many of the last steps.
_FURTHEST_GUESS = 2
# Two times are one if they agree to this part of a step.
SAME_TIME = 1e-6
# Data jump if they change this many times faster than in the step before. Smooth data
# do so only beside a standstill, where one step of first order does no harm.
_JUMP = 4

Event = Sequence[Reading]
"""What becomes of u in each regime; empty at a time without an event."""


class Moment(NamedTuple):
    """The data at one of the times.

    Attributes
    ----------
    rates
        How fast each of their arrays changed on the way here.
    jumped
        Whether any jumped. The new values then hold for the whole step.
    event
        What becomes of u at this time.
    """

    time: float
    values: Snapshot
    rates: np.ndarray | float = np.inf
    jumped: bool = False
    event: Event = ()

    def followed_by(self, time: float, values: Snapshot, event: Event) -> Self:
        """Return the next moment, given a snapshot that was taken after this one's."""
        rates = np.array(values.changes) / (time - self.time)
        return type(self)(
            time, values, rates, bool((rates > _JUMP * self.rates).any()), event
        )


def step_before(
    initial: Coefficient | Solution, t: float
) -> tuple[float, Function] | None:
    """Return the time and the u before an initial value, if it resumes its run at t."""
    if (
        not (isinstance(initial, Solution) and initial._previous)
        or initial.time is None
    ):
        return None
    # After an event there is no step before, so the time itself sets the scale.
    step = initial.time - initial._previous[0] or SAME_TIME * abs(t)
    resumes = abs(initial.time - t) <= SAME_TIME * step
    return initial._previous if resumes else None


class Stepper:
    """One solver for all the steps of a run. Every method is collective.

    Attributes
    ----------
    past
        The last one or two times, with u at each.
    shown
        A copy of the last solution's u. After an event it has the formula's own values.
    restarted
        Whether the last step was Euler's.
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
        self._cells, self.shown = Cells(mesh), Function(self.V)
        self._slope, self._pace = Symbol(0.0), Symbol(0.0)
        self._rates = [
            Rate(
                self._slope,
                Function(V),
                horizon,
                Euler(self._pace, Function(V), Function(V)),
            )
            for _ in range(count or 1)
        ]
        self._bend: np.ndarray | float = np.nan
        self.run = Run(problem, mesh, settings, self._rates)
        self.past: list[tuple[float, Function]] = []
        self.restarted = True

    def set_up(self, step: float) -> None:
        """Choose the scheme, and check the data, for a first step of this length."""
        self._slope.assign(1 / step)
        self._pace.assign(1 / step)
        self._bend = np.nan
        self.run.start_from(None)

    def _fit(self, reading: Reading, u: Function | None) -> Fit:
        equation, method = self.run.model.equation, self.run.settings.method
        # An overshoot is harmless only where it is averaged away, by a linear equation.
        linear = (
            equation.affine_residual
            and method != "monotone"
            and not (equation.targets or equation.coupling.actions)
        )
        return Fit(reading, u, self._V, self._cells, bounded=not linear)

    def _fitted(
        self, readings: Sequence[Reading], whole: Function | None = None
    ) -> list[Function]:
        """Return each regime's reading of its u, to step on from.

        After an event, also return the plain values, and their gradient.
        """
        found = []
        for j, reading in enumerate(readings):
            u = component(whole, j) if self._count and whole is not None else whole
            with stop_annotating():
                found.append(outputs := outputs_of(self._fit(reading, u), self._V, u))
            if annotate_tape():
                record_fit(partial(self._fit, reading, u), u, outputs)
        return [
            stacked(parts) if self._count else parts[0]
            for parts in zip(*found, strict=True)
        ]

    def start(self, t: float, initial: Coefficient | Solution, event: Event) -> None:
        """Set u at the first time; a solution of that time resumes its run."""
        x, sources = self.run.model.equation.jet.x, [(t, initial)]
        if before := step_before(initial, t):
            # After an event, what was kept is the u to step on from.
            happened = before[0] == initial.time
            sources, event = (
                ([(t, before[1])], ()) if happened else ([before, *sources], event)
            )
        self.past = []
        for time, source in sources:
            parts = by_regime(source, self._count, "initial")
            with stop_annotating():
                readings = [
                    plain_reading("initial", u.u if isinstance(u, Solution) else u, x)
                    for u in parts
                ]
            self.past.append((time, self._fitted(readings)[0]))
        if event:
            self.past = [(t, self._fitted(event, self.past[-1][1])[0])]

    def guess_from(self, z: np.ndarray, u: np.ndarray | None = None) -> None:
        """Let the next step start from the g of these rows, and this u or the last."""
        stage = self.run.guess.stage if self.run.guess else Stage()
        u = columns(self.past[-1][1]) if u is None else u
        self.run.guess = Guess(np.hstack([u, z[:, u.shape[1] :]]), stage)

    def step(self, t: float, afresh: bool = False, event: Event = ()) -> Solution:
        """Return the solution at t: by BDF2, or `afresh` by Euler; then any event."""
        taped, run = annotate_tape(), self.run
        (before, older), (last, newer) = self.past[0], self.past[-1]
        step, follows = t - last, t - last < _LARGEST_RATIO * (last - before)
        ratio = step / (last - before) if follows and not afresh else 0
        self.restarted = not ratio
        reach, u = ratio**2 / (1 + 2 * ratio), columns(newer)
        change = u - columns(older)
        with stop_annotating():
            self._slope.assign((1 + 2 * ratio) / (1 + ratio) / step)
            self._pace.assign(1 / step)
            show(self._rates, [u + reach * change, u, step * self._bend + 0 * u])
            iterates = (
                not run.model.equation.affine
                or run.settings.lean
                or run.scheme.name == "monotone"
            )
            if run.guess and iterates:
                # At the last u itself, ∂u/∂t is far off, and so is the best control.
                self.guess_from(run.guess.z, u + min(ratio, _FURTHEST_GUESS) * change)
            result = run.step()
            solution = (run.accept(sharpen(result)) if taped else result).solution
            solution.time, solution._previous = t, self.past[-1]
            self.shown = solution.u.copy(deepcopy=True)
        self.past = [self.past[-1], (t, self.shown)]
        # The second divided difference in time.
        turn = columns(self.shown) - u - ratio * change
        self._bend = turn / step / (t - before) if ratio else np.nan
        if taped:
            record(run, [(1 + reach, newer), (-reach, older)], self.shown)
        if event:
            fitted, solution.u, solution.g = self._fitted(event, self.shown)
            split_anew(solution)
            self.past, self._bend, solution._previous = (
                [(t, fitted)],
                np.nan,
                (t, fitted),
            )
            self.shown = solution.u.copy(deepcopy=True, annotate=False)
            self.guess_from(np.hstack([columns(solution.u), columns(solution.g)]))
        return solution
