"""The error of a run in time, from other runs with the same data."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from firedrake import Constant, Function

from ...geometry.cells import Cells, lagrange
from ...geometry.fields import columns, function_of, interpolate
from ...results.failure import ConvergenceError
from ...results.solution import Solution, set_error
from ...schemes.guesses import nodal_values
from ...schemes.scheme import Guess
from ...support.parallel import largest
from ...support.progress import phase
from ..settings import Method
from .stepping import Moment, Stepper
from .strides import SEEN, Stride, Strides

# The most values of changing data that are kept on a rank for the other runs.
_BACKLOG = 20_000_000
# The steps in time are blamed for an error if they cause this part of it, and the mesh
# if they cause less than the second. Between them, both are.
_MOSTLY, _HARDLY = 0.7, 0.3


Past = list[tuple[float, Function]]


class _Place(NamedTuple):
    """Where a follower stands, with its u there; NaN once a step has failed.

    `past` and `guess` are its stepper's, and `ends` has u at the last two moments.
    """

    moment: Moment
    u: Function
    past: Past
    guess: Guess | None
    ends: Past
    failed: bool = False


@dataclass
class Leg:
    """A moment, which the other runs reach from `base`; their u once they have."""

    moment: Moment
    base: "Leg | None" = None
    stride: Stride | None = None
    places: list[_Place] | None = None
    others: list[Function] | None = None


class _Follower:
    """A stepper that goes from moment to moment with their data, in one step or two."""

    def __init__(self, stepper: Stepper, clock: Constant, halves: bool) -> None:
        self.stepper, self._clock, self._halves = stepper, clock, halves

    def start(
        self,
        past: list[tuple[float, np.ndarray]],
        z: np.ndarray,
        moments: tuple[Moment, Moment],
    ) -> _Place:
        """Set u at the first of the moments and before it, and the g of the rows z."""
        stepper, (start, first) = self.stepper, moments
        with first.values.restored():
            stepper.set_up((first.time - start.time) / (1 + self._halves))
        stepper.past = ends = [(t, function_of(stepper.V, u)) for t, u in past]
        stepper.run.guess = None
        stepper.guess_from(z)
        return _Place(start, ends[-1][1], ends, stepper.run.guess, ends)

    def go(self, place: _Place, goal: Moment, stride: Stride | None = None) -> _Place:
        """Return the place at a later moment."""
        stepper, failed = self.stepper, place.failed
        stepper.past, stepper.run.guess = place.past, place.guess
        try:
            if not failed and stride:
                self._stride(place, goal, stride)
            elif not failed:
                self._steps(place.moment, goal)
        except (ConvergenceError, ValueError):
            failed = True
        u = stepper.shown
        u = function_of(stepper.V, np.nan * u.dat.data_ro) if failed else u
        ends = [place.ends[-1], stepper.past[-1]]
        return _Place(goal, u, stepper.past, stepper.run.guess, ends, failed)

    def _steps(self, last: Moment, goal: Moment) -> None:
        afresh = goal.jumped
        middle = (last.time + goal.time) / 2, 0 if goal.jumped else 0.5, ()
        for t, share, event in [middle] * self._halves + [(goal.time, 0, goal.event)]:
            with goal.values.restored(last.values, share):
                self._clock.assign(t)
                self.stepper.step(t, afresh, event)
            afresh = False

    def _stride(self, place: _Place, goal: Moment, stride: Stride) -> None:
        stepper, V = self.stepper, self.stepper.V
        lower = lagrange(V.mesh(), V.ufl_element().degree() - 1, V.value_shape)
        cells = stepper.run.scheme.elements.cells

        def shifted(w: np.ndarray, shift: np.ndarray) -> Function:
            return function_of(V, w + interpolate(function_of(lower, shift), V, cells))

        pairs = zip(place.ends, stride.shifts, strict=True)
        stepper.past = [(t, shifted(columns(w), shift)) for (t, w), shift in pairs]
        with goal.values.restored():
            self._clock.assign(goal.time)
            stepper.step(goal.time)
        w, share = columns(stepper.shown), goal.time - stride.last
        chord = w + share / (goal.time - place.moment.time) * (columns(place.u) - w)
        stepper.past = [(stride.last, shifted(chord, stride.sag)), stepper.past[-1]]


class ReferenceRun(ABC):
    """Runs whose distance from the user's estimates its whole error.

    They go only as far as an error is asked for, with the data that each step had. What
    they do never depends on which solutions are still alive. Every method is
    collective.

    Parameters
    ----------
    main, origin
        The user's run; and its initial value, first `Moment` and clock.
    degree, method, halves
        Those of the other runs, and whether each halves the steps.
    """

    def __init__(
        self,
        main: Stepper,
        origin: tuple[Any, ...],
        degree: int,
        method: Method,
        halves: list[bool],
    ) -> None:
        initial, start, clock = origin
        run, self._clock = main.run, clock
        self._start = self._last = self._base = Leg(start)
        elements, settings = (
            run.scheme.elements,
            run.settings.for_reference(degree, method),
        )
        self._cells: Cells = elements.cells
        # The user may change the problem, or what `initial` reads, so take both now.
        self._others = [
            _Follower(Stepper(run.problem, run.mesh, settings), clock, halved)
            for halved in halves
        ]
        self._V, V = self._others[0].stepper.V, lagrange(run.mesh, degree)
        with start.values.restored():
            self._initial = nodal_values(
                initial, run.model.kernels, elements, "initial", V
            )
            self._others[0].stepper.start(start.time, initial, start.event)
        self._past = [(t, columns(u)) for t, u in self._others[0].stepper.past]
        self._carried = None
        if isinstance(initial, Solution) and initial.time is not None:
            self._carried = initial
            self._at_nodes = partial(elements.at_nodes, name="initial", V=V)
        self._backlog = 0.0

    def follow(self, moment: Moment, main: Stepper) -> None:
        """Note a step of the run, and let its solution find its error when asked."""
        stride = self._stride_to(moment, main)
        if not (stride and stride.extends):
            self._base = self._last
            self._backlog += 3 * main.V.dim() // main.V.comm.size * bool(stride)
        self._last = step = Leg(moment, self._base, stride)
        set_error(main.run.result.solution, self._finder(step, main))
        self._backlog += moment.values.size
        if self._backlog > _BACKLOG:
            self._advance(step)

    def _stride_to(self, moment: Moment, main: Stepper) -> Stride | None:
        """Return the long step that the other runs may take to this one, if any."""
        return None

    @abstractmethod
    def _finder(self, step: Leg, main: Stepper) -> Callable[[], Function]:
        """Return what finds the error of the step that was just taken."""

    @abstractmethod
    def _distance_for(self, error: np.ndarray) -> np.ndarray:
        """Return the distance that stands for an error of the initial value."""

    @abstractmethod
    def _error_in_time(self, main: Stepper) -> float:
        """Return the size of the last u's error in time; NaN if it is not known."""

    @phase("error")
    def _advance(self, goal: Leg) -> list[Function]:
        waiting, step = [], goal
        while step.base:
            waiting.append(step)
            step = step.base
        if step is self._start and not step.places:
            step.places = self._begin(waiting[-1].moment)
        for step in reversed(waiting):
            assert step.base and step.base.places
            pairs = zip(self._others, step.base.places, strict=True)
            step.places = [f.go(place, step.moment, step.stride) for f, place in pairs]
            step.others = [place.u for place in step.places]
            # The steps that a stride passes over still start from its base.
            step.base.places = step.base.places if step.stride else None
            step.base = step.stride = None
        if goal is self._last:
            self._backlog = 0
        assert goal.others
        return goal.others

    def _begin(self, first: Moment) -> list[_Place]:
        """Start from the initial value, as far from it as the error that it carries."""
        past, moments = self._past, (self._start.moment, first)
        if self._carried and np.isfinite(self._carried.max_error or np.inf):
            distance = self._distance_for(self._at_nodes([self._carried.u_error]))
            past = [(t, u + distance) for t, u in past]
        self._carried = None
        return [other.start(past, self._initial, moments) for other in self._others]

    def _on_other_level(self, f: Function) -> np.ndarray:
        return interpolate(f, self._V, self._cells)

    @phase("error")
    def blame(self, main: Stepper, error: float) -> tuple[bool, bool]:
        """Return whether the mesh, and the steps in time, cause the last error.

        Afterwards `main` is spent.
        """
        share = self._error_in_time(main) / error
        return not share > _MOSTLY, not share < _HARDLY


class BetterRun(ReferenceRun):
    """The weak form, at one degree more and with half the steps, or `Strides`."""

    def __init__(self, main: Stepper, *start: Any) -> None:
        degree = main.run.settings.degree + 1
        super().__init__(main, start, degree, "weak", [True])
        self._strides = Strides(main, self._clock)
        # What a third run needs, for as long as the data are few enough to keep.
        self._moments: list[Moment] = []
        self._kept = 0.0
        self._own_start = (
            [(t, u.dat.data_ro.copy()) for t, u in main.past],
            main.run.guess,
        )

    def _stride_to(self, moment: Moment, main: Stepper) -> Stride | None:
        return self._strides.to(main, self._last.moment, moment)

    def _finder(self, step: Leg, main: Stepper) -> Callable[[], Function]:
        u, self._kept = main.shown, self._kept + step.moment.values.size
        self._moments.append(step.moment)
        if self._kept > _BACKLOG:
            self._moments.clear()

        def error() -> Function:
            distance = columns(self._advance(step)[0]) - self._on_other_level(u)
            return function_of(self._V, distance / SEEN, "u_error")

        return error

    def _distance_for(self, error: np.ndarray) -> np.ndarray:
        return SEEN * error

    def _error_in_time(self, main: Stepper) -> float:
        if not self._moments:
            return np.nan
        u, (past, guess) = main.shown, self._own_start
        assert guess
        halved = _Follower(main, self._clock, halves=True)
        place = halved.start(past, guess.z, (self._start.moment, self._moments[0]))
        for moment in self._moments:
            place = halved.go(place, moment)
        return largest(u.comm, abs(place.u.dat.data_ro - u.dat.data_ro)) / SEEN
