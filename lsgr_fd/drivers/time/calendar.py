"""The times of a run, and its events."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from ufl.core.expr import Expr

from ...problems.elsewhere import reading_of
from ...results.regimes import by_regime
from .stepping import SAME_TIME, Event

# Beside very short steps, two times are still one if so many roundings part them.
_ROUNDINGS = 1000


def check_times(times: Any) -> list[float]:
    """Return `times` as numbers, or say what is wrong with them."""
    try:
        steps = [float(t) for t in times]
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`times` must be a list of numbers, such as linspace(0, 1, 11), not "
            f"{times!r}."
        ) from error
    if len(steps) < 2 or not (np.isfinite(steps).all() and (np.diff(steps) > 0).all()):
        raise ValueError(
            "`times` must be two or more finite, increasing numbers. For a terminal "
            "condition at T, step in the time that is left, T − t."
        )
    return steps


def calendar(
    steps: list[float], events: Any, x: Expr, count: int, resumed: bool
) -> dict[float, Event]:
    """Return each time in order, with its event for each of `count` regimes.

    A `resumed` run skips those that are past.
    """
    days: dict[float, Event] = dict.fromkeys(steps, ())
    if not isinstance(events, Mapping | None):
        raise TypeError(
            f"`events` must be a dictionary from times to changes, not {events!r}. "
            "Write {0.5: lambda u, x: max_value(u(x), 0)}."
        )
    slack = SAME_TIME * np.diff(steps).min()
    for given, change in (events or {}).items():
        try:
            t = float(given)
        except (TypeError, ValueError) as error:
            raise TypeError(f"`events` has the key {given!r}. Give a time.") from error
        nearest = min(days, key=lambda day: abs(day - t))
        if abs(nearest - t) <= max(slack, _ROUNDINGS * np.spacing(abs(t))):
            t = nearest
        if resumed and t < steps[0]:
            continue
        if not steps[0] <= t <= steps[-1]:
            raise ValueError(
                f"`events` has the time {t:g}, but `times` run from {steps[0]:g} to "
                f"{steps[-1]:g}. For a terminal condition at T, an event at the date t "
                "comes at T − t."
            )
        if days.get(t):
            raise ValueError(
                f"`events` has the time {t:g} twice. Join the two changes."
            )
        name, several = f"events[{t:g}]", count and isinstance(change, list | tuple)
        changes = by_regime(change, count, name) if several else [change] * (count or 1)
        days[t] = [reading_of(name, one, x) for one in changes]
    return dict(sorted(days.items()))
