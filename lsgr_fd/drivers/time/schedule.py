"""The times of a run, and its events."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ...problems.elsewhere import NonlocalFormula, event_formula
from ...results.regimes import by_regime

Event = Sequence[NonlocalFormula]
"""What becomes of u in each regime; empty at a time without an event."""

# Two times are one if so many roundings of the larger part them, as after a long sum.
_ROUNDINGS = 1000
# So are those that agree in single precision, unless the steps are nearly as short.
_SINGLE, _OF_A_SHORT_STEP = 2 * np.finfo(np.float32).eps, 0.01
# A date that was typed with six digits is this near its time, in steps.
_TYPED = 1e-6


def _round_off(t: ArrayLike, step: ArrayLike) -> np.ndarray:
    """Return how far apart two values of one time may be, among such steps."""
    t, step = np.abs(t), np.asarray(step)
    single = np.minimum(_SINGLE * t, _OF_A_SHORT_STEP * step)
    return np.maximum(_ROUNDINGS * np.spacing(t), single)


def check_times(times: Any) -> list[float]:
    """Return `times` as numbers, or say what is wrong with them.

    Of those that differ by round-off, the one with the fewest digits is kept.
    """
    try:
        given = np.array([float(t) for t in times])
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`times` must be a list of numbers, such as linspace(0, 1, 11), not "
            f"{times!r}."
        ) from error
    steps: list[float] = []
    if len(given) > 1 and np.isfinite(given).all():
        gaps = np.diff(given)
        around = np.maximum(np.append(0, gaps[:-1]), np.append(gaps[1:], 0))
        # A time near zero may be a difference of the largest.
        slack = _round_off(given[1:], around) + 2 * np.spacing(abs(given[0]))
        groups = np.split(given, 1 + np.flatnonzero(abs(gaps) > slack))
        steps = [min(g.tolist(), key=lambda t: len(repr(t))) for g in groups]
    if len(steps) < 2 or not (np.diff(steps) > 0).all():
        raise ValueError(
            "`times` must be two or more finite, increasing numbers. For a terminal "
            "condition at T, step in the time that is left, T − t."
        )
    return steps


def coincide(first: float, second: float, step: float) -> bool:
    """Return whether two times are one, in a run whose shortest step is this."""
    return abs(first - second) <= max(float(_round_off(first, step)), _TYPED * step)


def schedule(
    steps: list[float], events: Any, x: Expr, count: int, resumed: bool
) -> dict[float, Event]:
    """Return each time in order, with its event for each of `count` regimes.

    A `resumed` run skips those that are past.
    """
    events_at: dict[float, Event] = dict.fromkeys(steps, ())
    if not isinstance(events, Mapping | None):
        raise TypeError(
            f"`events` must be a dictionary from times to changes, not {events!r}. "
            "Write {0.5: lambda u, x: max_value(u(x), 0)}."
        )
    shortest = np.diff(steps).min()
    for given, change in (events or {}).items():
        try:
            t = float(given)
        except (TypeError, ValueError) as error:
            raise TypeError(f"`events` has the key {given!r}. Give a time.") from error
        nearest = min(events_at, key=lambda known: abs(known - t))
        if coincide(nearest, t, shortest):
            t = nearest
        if resumed and t < steps[0]:
            continue
        if not steps[0] <= t <= steps[-1]:
            raise ValueError(
                f"`events` has the time {t:g}, but `times` run from {steps[0]:g} to "
                f"{steps[-1]:g}. For a terminal condition at T, an event at the date t "
                "comes at T − t."
            )
        if events_at.get(t):
            raise ValueError(
                f"`events` has the time {t:g} twice. Join the two changes."
            )
        name, several = f"events[{t:g}]", count and isinstance(change, list | tuple)
        changes = by_regime(change, count, name) if several else [change] * (count or 1)
        events_at[t] = [
            event_formula(name, e, x, j, count) for j, e in enumerate(changes)
        ]
    return dict(sorted(events_at.items()))
