"""Ketcheson's explicit Runge–Kutta method of ten stages and fourth order.

It preserves strong stability: a step is a convex combination of Euler steps E of a
sixth of its length, so it is monotone if they are. With w = (3u + 2E⁵u)/5, it takes u
to (u + 9E⁵u + 15E⁵w)/25.
"""

import math
from typing import NamedTuple

import numpy as np
from firedrake import Constant
from scipy.interpolate import BarycentricInterpolator

from ...problems.data.parameters import Parameters
from ...schemes.monotone.explicit import PENALTY, EulerStep, SlabData, Summary
from ...support.exceptions import Unsupported
from ...support.parallel import extremes, largest
from .step_control import DEFAULT_TOLERANCE, Trial
from .stepper import Range, widened

ORDER = 4
# The time of each stage, in sixths of the step.
_TIMES = 0, 1, 2, 3, 4, 2, 3, 4, 5, 6
# The factors of the stages' changes in the distance from a method of third order.
_EMBEDDED = 3 / 5 - np.array([0, 4 / 3, 0, 0, 5 / 3, 2, 0, 0, 0, 1])
# The step times the rate: WENO's linear weights are stable up to 3.05, which allows for
# a step that is stretched; and the Euler steps are monotone up to the second.
_COURANT, _MONOTONE = 2.75, 6
# No step can hold an error below this part of u.
_ROUND_OFF = 1e-12


def _stage_values() -> np.ndarray:
    """Return the matrix from a g at the seven times to the stages of u′ = g′.

    Dirichlet data take these values. Their own would cost two orders beside the side.
    """
    times, rows = np.arange(7), [u := np.eye(7)[0]]
    derivatives = BarycentricInterpolator(times, np.eye(7)).derivative(times)
    for stage, j in enumerate(_TIMES):
        last = (3 * u + 2 * rows[-1]) / 5 if stage == 5 else rows[-1]
        rows.append(last + derivatives[j])
    return np.array(rows[1:])


_STAGE_VALUES = _stage_values()


def _just_after(t: float) -> float:
    """Return the time whose data hold from t on, even if they jump there."""
    return t + 4 * math.ulp(t or _ROUND_OFF)


Timed = tuple[float, np.ndarray]
"""A time, and the rows of u then."""


class SlabState(NamedTuple):
    """u on a slab, with the data that hold from there on. It never changes.

    Attributes
    ----------
    point, before, path
        u now; a step earlier; and at the start and some of the steps since.
    summary, bounds
        That of the last step; and the least and the largest value that u has had.
    total, tolerance
        The error of all steps so far, over the tolerance; and that.
    sharpest
        The largest `Summary.jump` since the start, over the range of `bounds` then.
    """

    point: Timed
    before: Timed
    path: tuple[Timed, ...]
    parameters: Parameters
    summary: Summary
    bounds: Range
    total: float
    tolerance: float = math.inf
    sharpest: float = 0.0

    @property
    def rows(self) -> np.ndarray:
        """The values of u."""
        return self.point[1]

    @property
    def longest(self) -> float:
        """The longest step that is stable."""
        return _COURANT / self.summary.rate if self.summary.rate else math.inf


class RungeKutta:
    """The `Integrator` of the explicit chain on one slab. Every method is collective.

    Parameters
    ----------
    time_error, leniency
        The tolerance, or None for the default; and a factor on it.
    spacing
        The least time between the values on a state's `path`.
    """

    def __init__(
        self,
        euler: EulerStep,
        clock: Constant,
        time_error: float | None,
        spacing: float = math.inf,
        leniency: float = 1.0,
    ) -> None:
        self.euler, self.slab, self._clock = euler, euler.slab, clock
        self._time_error, self._spacing, self._leniency = time_error, spacing, leniency

    def _data(self, parameters: Parameters, t: float) -> SlabData:
        return self.euler.data(parameters.with_values([(self._clock, t)]))

    def start(
        self,
        t: float,
        u: np.ndarray,
        parameters: Parameters,
        bounds: Range,
        total: float,
    ) -> SlabState:
        """Return the state of these rows, or raise `Unsupported` if it has no step."""
        slab, changes = self.slab, np.zeros(len(u))
        data = self._data(parameters, _just_after(t))
        u = u if data.bounds is None else np.clip(u, *data.bounds.T)
        (low, high), v = extremes(slab.comm, u), slab.padded(u)
        summary = self.euler(v, data, 0, Summary(0, high, low), changes)[1]
        if math.isnan(summary.rate):
            raise Unsupported("The equation is not finite.")
        if self.euler.is_confined and summary.rate:
            # Only where every control leaves does the size of the penalty matter.
            for weight, penalty in (1, PENALTY), (-1, 2 * PENALTY):
                self.euler(v, data, 1 / summary.rate, summary, changes, weight, penalty)
            if largest(slab.comm, abs(changes)) > slab.node_set.spacing * (
                high - low or 1
            ):
                raise Unsupported("The state cannot be confined.")
        point, bounds = (t, u), widened(bounds, (low, high))[0]
        return SlabState(point, point, (point,), parameters, summary, bounds, total)

    def step(self, state: SlabState, t: float) -> Trial:
        """Return the step to a later time."""
        slab, (start, rows) = self.slab, state.point
        times = np.linspace(_just_after(start), t, 7)
        data = [self._data(state.parameters, s) for s in times]
        u = v = base = slab.padded(rows)
        seen, error = state.summary._replace(rate=0.0, jump=0.0), np.zeros(len(rows))
        for stage, j in enumerate(_TIMES):
            if stage == 5:
                # As changes, these leave a u that stands still exactly as it is.
                base, v = u + 9 / 10 * (v - u), u + 2 / 5 * (v - u)
            now = data[j]._replace(bounds=self._bounds(data, stage, base))
            last, dt = v, (t - start) / 6
            v, found = self.euler(last, now, dt, seen, error, _EMBEDDED[stage])
            if not found.rate * (t - start) <= _MONOTONE:
                why = "The equation is not finite, or its speeds have no bound."
                return Trial(why, math.inf, math.inf, ORDER)
            seen = seen.joined(found)
        new = (base + 3 / 5 * (v - base))[slab.own].ravel()
        low, high = extremes(slab.comm, new)
        bounds, size = widened(state.bounds, (low, high))
        least = max(_ROUND_OFF * max(high, -low), np.finfo(float).tiny)
        if (limits := data[-1].bounds) is not None:
            # On an obstacle, which may have jumped, u errs by no more than the last
            # stages would lift it off in a whole step.
            ends = np.array([new, last[slab.own].ravel()])
            off = np.minimum(ends - limits[:, 0], limits[:, 1] - ends).max(axis=0)
            error = np.minimum(abs(error), 6 * abs(off))
            error[self.euler.prescribed] = 0
        # Its own error has one more factor of the step than the embedded method's.
        change = largest(slab.comm, abs(new - rows))
        local = largest(slab.comm, abs(error)) * (change / size if change < size else 1)
        if self._time_error is None:
            # At a kink the differences in space err by more than the step does.
            local = max(local - seen.jump, 0.0)
        elif self._time_error < least:
            raise Unsupported("The tolerance is below the round-off of u.")
        tolerance = max(self._time_error or DEFAULT_TOLERANCE * size, least)
        tolerance *= self._leniency
        # Errors fade with u, but do not grow with it.
        total = state.total * min(state.tolerance / tolerance, 1) + local / tolerance
        point, path = (t, new), state.path
        path += (point,) * (t - path[-1][0] >= self._spacing)
        summary = seen._replace(top=high, bottom=low, rise=found.rise)
        after = SlabState(
            point,
            state.point,
            path,
            state.parameters,
            summary,
            bounds,
            total,
            tolerance,
            max(state.sharpest, seen.jump / (bounds[1] - bounds[0] or math.inf)),
        )
        return Trial(after, local / tolerance, total, ORDER, tolerance)

    def _bounds(
        self, data: list[SlabData], stage: int, base: np.ndarray
    ) -> np.ndarray | None:
        """Return those of a stage's result."""
        bounds, nodes = data[min(_TIMES[stage] + 1, 6)].bounds, self.euler.prescribed
        if bounds is None:
            return None
        if stage == len(_TIMES) - 1:
            # They hold for the step's own result.
            return bounds + 2 / 3 * (bounds - base[self.slab.own].reshape(-1, 1))
        if bounds is not data[0].bounds:
            values = [each.bounds[nodes, 0] for each in data if each.bounds is not None]
            bounds = bounds.copy()
            bounds[nodes] = (_STAGE_VALUES[stage] @ values)[:, None]
        return bounds
