"""The steps of a density, and their errors. Everything is collective.

Each step is taken whole and as two halves. Their difference gives its error, which the
later steps carry on; and the companions give the error of the mesh.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...estimates.richardson import SECOND_ORDER, other_degree, richardson_factor
from ...process.companions import DensityCompanion, on_other_nodes, on_the_same_nodes
from ...process.densities import Densities, Generators, MassData
from ...process.forward import MassState
from ...process.timeline import SAMPLES, Timeline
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
    state, companions, carried
        The masses; the companions', by whole steps; and the steps' error.
    """

    times: tuple[float, ...]
    steps: int
    mass: float
    state: MassState
    companions: tuple[MassState, ...]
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
    """An `Integrator` of a timeline's densities, given `time_error` and `warn`.

    `span` has the first and the last time.
    """

    def __init__(
        self,
        timeline: Timeline,
        tolerance: float | None,
        warn: bool,
        span: tuple[float, float],
    ) -> None:
        self.densities = densities = Densities(timeline, timeline.degree)
        self._tolerance, self._sampler = tolerance, None
        if timeline.is_a_mesh and timeline.reads_time:
            clock, elements = timeline.clocks(0)[0], densities.elements
            self._sampler = DataSampler(timeline.equation, clock, elements)
        self.timeline, self._chooses = timeline, tolerance != np.inf
        self.companions: list[DensityCompanion] = []
        if warn or tolerance is None:
            self.companions += [
                on_other_nodes(densities, other_degree(timeline.degree))
            ]
        if warn:
            self.companions += on_the_same_nodes(
                densities, [span[1], sum(span) / 2, span[0]]
            )
        self._members = [densities, *(other.densities for other in self.companions)]

    def start(self, given: MassData, masses: np.ndarray, t: float) -> DensityRun:
        """Return a run that starts from the masses of what is given."""
        state, comm = self.densities.state_of(masses), self.timeline.mesh.comm
        mass, others = total(comm, masses), []
        for densities in self._members[1:]:
            own = densities.masses_of(given)
            others.append(densities.state_of(own * mass / (total(comm, own) or 1)))
        error = self._errors(state, others)[0] / mass
        return DensityRun(
            (t,), 0, mass, state, (*others,), state.plus(-1, state), error
        )

    def _errors(
        self, state: MassState, others: Sequence[MassState]
    ) -> tuple[float, float]:
        """Return the mass that all companions move, and the least by the first alone.

        Only that one has a say in the steps, so that `warn` does not change them.
        """
        errors = [
            companion.errors(other, self.densities, state)
            for companion, other in zip(self.companions, others, strict=True)
        ]
        return float(sum(e[0] for e in errors)), errors[0][1] if errors else 0.0

    def step(self, run: DensityRun, t: float) -> Trial:
        """Step to the time t, or fail if the data are not valid on the way."""
        try:
            return self._step(run, t)
        except ValueError as error:
            return Trial(error, np.inf, np.inf, SECOND_ORDER)

    def _step(self, run: DensityRun, t: float) -> Trial:
        generators, start = self.densities.generators, run.time
        whole, middle = generators.step(run.state, start, t), (start + t) / 2
        if not (self._chooses or self.companions):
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
        companions = tuple(
            densities.generators.step(before, start, t).after
            for densities, before in zip(self._members[1:], run.companions, strict=True)
        )
        errors = self._errors(by_whole_steps, companions)
        local, error = local / run.mass, self._size(carried) / run.mass
        tolerance = self._tolerance or max(
            DEFAULT_TOLERANCE, MESH_SHARE * errors[1] / run.mass
        )
        after = DensityRun(
            (*run.times, *times),
            run.steps + len(times),
            run.mass,
            state,
            companions,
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
        self, run: DensityRun, controller: ControllerState, end: float, last: float
    ) -> tuple[DensityRun, ControllerState]:
        """Return the run at the next given time; `last` is the last of those."""
        timeline, run = self.timeline, run._replace(times=run.times[-1:])
        if timeline.capture():
            self.release()
            for member in self._members:
                member.generators = Generators(member)
        if not self._chooses:
            return self._step(run, end).state, controller._replace(time=end)
        if controller.rough and not controller.length:
            # On the nodes a point is smooth for an instant, which would hide its layer.
            controller = controller._replace(length=_FIRST * (end - controller.time))

        longest = self._longest(controller, end, last)
        try:
            return advance(
                self,
                run,
                controller,
                end,
                longest,
                self._tolerance or DEFAULT_TOLERANCE,
            )
        except StepsFailed as failure:
            self.release()
            raise ConvergenceError(
                f"The density stopped at t = {failure.controller.time:g}, short of "
                f"{end:g}. {failure}"
            ) from None

    def _longest(
        self, controller: ControllerState, end: float, last: float
    ) -> Callable[..., float]:
        """Return the longest step from each time, so that none passes a change."""
        timeline = self.timeline
        if self._sampler:
            data = timeline.parameters(end)
            return self._sampler.longest(
                data, controller.start, controller.time, end, last
            )

        def longest(_: DensityRun, t: float) -> float:
            # Each half may pass one sample of the data, and one solution.
            length = np.inf
            if timeline.reads_time and timeline.terminal:
                length = 2 * (timeline.terminal[0] - timeline.times[0]) / SAMPLES
            later = timeline.times[timeline.times > t]
            if len(later) > 2 and (timeline.chooses or timeline.varies):
                length = min(length, later[2] - t)
            return length

        return longest

    def release(self) -> None:
        """Free the factorisations now."""
        for member in self._members:
            member.generators.release()
