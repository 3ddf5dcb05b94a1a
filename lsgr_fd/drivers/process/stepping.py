"""The steps of a density, and their errors. Everything is collective.

Each step is taken whole and as two halves. Their difference gives its error, which the
later steps carry on; and a companion on other nodes gives the error of the mesh.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...estimates.richardson import SECOND_ORDER, other_degree, richardson_factor
from ...process.densities import Densities, Given
from ...process.forward import MassState
from ...process.long_run import errors_between
from ...process.timeline import Timeline
from ...results.failure import ConvergenceError
from ...support.parallel import total
from ..time.sampling import DataSampler
from ..time.step_control import (
    DEFAULT_TOLERANCE,
    MESH_SHARE,
    ControllerState,
    StepsFailed,
    Trial,
    advance,
)

# Data that read the time are sampled at least so often over a run.
_SAMPLES = 100
# The whole step's error is this many times that of its halves.
_RATIO = 2**SECOND_ORDER
# After a rough start, the first step tries this part of the way to the next time.
_FIRST = 1e-3


class DensityRun(NamedTuple):
    """A run at one time. The errors that are numbers are shares of its first `mass`.

    Attributes
    ----------
    times, steps
        The ends of the steps, from the last given time on; and the number of all steps.
    state, companion, carried
        The masses; those on other nodes, by whole steps; and the steps' error.
    """

    times: tuple[float, ...]
    steps: int
    mass: float
    state: MassState
    companion: MassState | None
    carried: MassState
    mesh_error: float = 0.0
    time_error: float = 0.0

    @property
    def time(self) -> float:
        """The present time."""
        return self.times[-1]

    @property
    def mass_error(self) -> float:
        """The error in space and in time together."""
        return self.mesh_error + self.time_error


class DensityStepper:
    """An `Integrator` of a timeline's densities, given `time_error` and `warn`."""

    def __init__(self, timeline: Timeline, tolerance: float | None, warn: bool) -> None:
        self.densities = Densities(timeline, timeline.degree)
        self._tolerance, self._sampler = tolerance, None
        if timeline.is_a_mesh and timeline.reads_time:
            clock, elements = timeline.clocks(0)[0], self.densities.elements
            self._sampler = DataSampler(timeline.equation, clock, elements)
        self.timeline, self._chooses = timeline, tolerance != np.inf
        self.companion = None
        if warn or tolerance is None:
            self.companion = Densities(timeline, other_degree(timeline.degree))
        self._members = [*filter(None, (self.densities, self.companion))]

    def start(self, given: Given, masses: np.ndarray, t: float) -> DensityRun:
        """Return a run that starts from the masses of what is given."""
        state, comm = self.densities.state_of(masses), self.timeline.mesh.comm
        run = DensityRun(
            (t,), 0, total(comm, masses), state, None, state.plus(-1, state)
        )
        if not self.companion:
            return run
        others = self.companion.masses_of(given)
        other = self.companion.state_of(others * run.mass / (total(comm, others) or 1))
        error = errors_between(self.densities, state, self.companion, other)[0]
        return run._replace(companion=other, mesh_error=error / run.mass)

    def step(self, run: DensityRun, t: float) -> Trial:
        """Step to the time t, or fail if the data are not valid on the way."""
        try:
            return self._step(run, t)
        except ValueError as error:
            return Trial(error, np.inf, np.inf, SECOND_ORDER)

    def _step(self, run: DensityRun, t: float) -> Trial:
        generators, start = self.densities.generators, run.time
        whole, middle = generators.step(run.state, start, t), (start + t) / 2
        if not (self._chooses or self.companion):
            after = run._replace(
                times=(*run.times, t), steps=run.steps + 1, state=whole.after
            )
            return Trial(after, 0.0, 0.0, SECOND_ORDER)
        carried = whole.carried(run.carried)
        half = generators.step(run.state, start, middle)
        halves = generators.step(half.after, middle, t)
        difference = whole.after.plus(-1, halves.after)
        factor = -richardson_factor(_RATIO)
        times: tuple[float, ...]
        if self._chooses:
            # The negative masses that are cut off have no order, and count in full.
            times, state, cut = (middle, t), halves.after, half.cut.plus(1, halves.cut)
            difference = difference.plus(-1, whole.cut).plus(1, cut)
            carried = carried.plus(factor, difference).plus(1, cut)
            by_whole_steps = state.plus(_RATIO - 1, carried)
            local = factor * self._size(difference) + self._size(cut)
        else:
            times, state, by_whole_steps, local = (t,), whole.after, whole.after, 0.0
            carried = carried.plus(_RATIO * factor, difference)
        companion, errors = None, (0.0, 0.0)
        if self.companion and run.companion:
            companion = self.companion.generators.step(run.companion, start, t).after
            errors = errors_between(
                self.densities, by_whole_steps, self.companion, companion
            )
        local, error = local / run.mass, self._size(carried) / run.mass
        tolerance = self._tolerance or max(
            DEFAULT_TOLERANCE, MESH_SHARE * errors[1] / run.mass
        )
        after = DensityRun(
            (*run.times, *times),
            run.steps + len(times),
            run.mass,
            state,
            companion,
            carried,
            errors[0] / run.mass,
            error,
        )
        return Trial(
            after, local / tolerance, error / tolerance, SECOND_ORDER, tolerance
        )

    def _size(self, error: MassState) -> float:
        """Return the mass that must move."""
        masses = total(self.timeline.mesh.comm, abs(error.masses))
        return float(masses + abs(error.exited).sum()) / 2

    def advance(
        self, run: DensityRun, pace: ControllerState, end: float, last: float
    ) -> tuple[DensityRun, ControllerState]:
        """Return the run at the next given time; `last` is the last of those."""
        timeline, run = self.timeline, run._replace(times=run.times[-1:])
        if timeline.capture():
            self.release()
            for member in self._members:
                member.generators = member.replayed(None)
        if not self._chooses:
            return self._step(run, end).state, pace._replace(time=end)
        if pace.rough and not pace.length:
            # On the nodes a point is smooth for an instant, which would hide its layer.
            pace = pace._replace(length=_FIRST * (end - pace.time))

        longest = self._longest(pace, end, last)
        try:
            return advance(
                self, run, pace, end, longest, self._tolerance or DEFAULT_TOLERANCE
            )
        except StepsFailed as failure:
            self.release()
            raise ConvergenceError(
                f"The density stopped at t = {failure.pace.time:g}, short of {end:g}. "
                f"{failure}"
            ) from None

    def _longest(
        self, pace: ControllerState, end: float, last: float
    ) -> Callable[..., float]:
        """Return the longest step from each time, so that none passes a change."""
        timeline = self.timeline
        if self._sampler:
            data = timeline.parameters(end)
            return self._sampler.longest(data, pace.start, pace.time, end, last)

        def longest(_: DensityRun, t: float) -> float:
            # Each half may pass one sample of the data, and one solution.
            length = np.inf
            if timeline.reads_time and timeline.terminal:
                length = 2 * (timeline.terminal[0] - timeline.times[0]) / _SAMPLES
            later = timeline.times[timeline.times > t]
            if len(later) > 2 and (timeline.chooses or timeline.varies):
                length = min(length, later[2] - t)
            return length

        return longest

    def release(self) -> None:
        """Free the factorisations now."""
        for member in self._members:
            member.generators.release()
