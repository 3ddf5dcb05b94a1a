"""The step-size controller, for any integrator that estimates its error.

The local error of each step sets the length of the next. But only the error at a given
time counts, and local errors may decay or add up on the way there. So that error sets
the local tolerance, and if it has grown too much the interval is taken again.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

DEFAULT_TOLERANCE, MESH_SHARE = 1e-4, 1 / 3
"""The steps may cause this part of the range, or this part of the mesh's error."""

# The local tolerance, over the tolerance: at first, at least and at most. Some thirty
# steps follow a smooth solution to four digits, and their errors add up.
_FIRST_SHARE, _LEAST_SHARE, _LARGEST_SHARE = 0.02, 1e-4, 0.3
# From one interval to the next it changes by at most this factor.
_SHARE_CHANGE = 2
# An interval aims to use this part of what is left of the tolerance, and is taken again
# if it uses the second.
_AIM, _TOO_MUCH = 0.25, 0.6
# Beyond this part of the tolerance, an interval may add to the error in proportion.
_SPENT = 0.9
# A multistep formula adds up to this many times its local error to the run's.
_MULTISTEP = 2.5
# An interval is taken at most so often, and each time must leave at most this part of
# the last one's error. Otherwise the error is not that of its steps.
_ATTEMPTS, _GAIN = 8, 0.8
# A new length is this part of the one that would just meet the local tolerance.
_SAFETY = 0.85
# A new length needs a new factorisation. So it is at least the first of these times the
# last, or else stays; with more than the second, multistep formulas lose stability.
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 4
# The steps shrink once a local error is the first of these times its tolerance, and one
# with the second is rejected. It is the error at a given time that must be met.
_SHRINKS, _REJECTED = 1.5, 4
# A step, or a local tolerance, shrinks by at most this at once.
_MOST_CUT = 0.1
# A start is rough if the first step's error falls more slowly than this power of it.
_SMOOTH_ORDER = 1.5
# In the layer after a rough start, an error falls about as this power of the time: mass
# spreads with ½, and its moments faster. The errors are short waves, which hardly add
# up, so they count for the second number.
_DECAY, _DAMPED = 0.75, 0.1
# A step may be this much longer, if that saves one before a given time.
_STRETCH = 1.1
# A run stops rather than take more steps between two given times, or shorter ones than
# this part of the time between them.
_MOST_STEPS, _SHORTEST = 100_000, 1e-9


def check_time_error(time_error: Any) -> float | None:
    """Return `time_error` as a positive number or None, or say what is wrong."""
    if time_error is None:
        return None
    remedy = "Give a positive number, or np.inf to take exactly the given `times`."
    try:
        if isinstance(time_error, bool | str):
            raise TypeError
        value = float(time_error)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`time_error` is {time_error!r}. {remedy}") from error
    if not value > 0:
        raise ValueError(f"`time_error` is {value:g}, which no step can meet. {remedy}")
    return value


class Trial(NamedTuple):
    """A step that may yet be rejected. Its numbers are the same on every rank.

    Attributes
    ----------
    local, total
        The error of this step, and of the whole run so far, over the tolerance. A step
        that failed has an infinite `local`, and its exception as its `state`.
    order
        The p for which the local error is of the order p + 1 in the step.
    tolerance
        What those errors are over, if that changes with the solution.
    """

    state: Any
    local: float
    total: float
    order: int
    tolerance: float = 1.0


class Integrator(Protocol):
    """A method in time."""

    def step(self, state: Any, t: float) -> Trial:
        """Step to the time t. It changes no state, so it can be rejected."""


class ControllerState(NamedTuple):
    """What the controller remembers from one given time to the next.

    It knows nothing of later times, so a resumed run equals an unbroken one.

    Attributes
    ----------
    time, start, fresh
        The present time, the run's first, and that of its start or its last event.
    length, held
        The length of the next step, or 0 for a fresh start; and the steps that had it.
    first
        The length to try after a fresh start, or 0 if there has been none.
    rough
        Whether that start left a layer, as a kink does.
    share, total
        The local tolerance and the run's error, over the tolerance.
    steps
        The number of steps so far.
    """

    time: float
    start: float
    fresh: float
    length: float = 0.0
    held: int = 0
    first: float = 0.0
    rough: bool = False
    share: float = _FIRST_SHARE
    total: float = 0.0
    steps: int = 0

    @classmethod
    def at(cls, time: float) -> Self:
        """Return that of a run that starts at this time."""
        return cls(time, time, time)

    def restarted(self) -> Self:
        """Return it after an event, or a jump of the data."""
        return self._replace(fresh=self.time, length=0.0, held=0)


class StepsFailed(Exception):
    """A run cannot go on from this `state` and `controller`; the message says why."""

    def __init__(self, reason: str, state: Any, controller: ControllerState) -> None:
        super().__init__(reason)
        self.state, self.controller = state, controller


class _Attempt(NamedTuple):
    """The last step of an interval; and the sum of all their local errors."""

    last: Trial
    controller: ControllerState
    local: float


def advance(
    integrator: Integrator,
    state: Any,
    controller: ControllerState,
    end: float,
    longest: Callable[[Any, float], float] = lambda state, t: math.inf,
    accuracy: float = DEFAULT_TOLERANCE,
) -> tuple[Any, ControllerState]:
    """Return the state and the controller at a later time, or raise `StepsFailed`.

    Parameters
    ----------
    longest
        The longest step from a state at a time.
    accuracy
        About the tolerance over the solution's range.
    """
    left = 1 - controller.total if controller.total < _SPENT else controller.total
    # Where the solution is not smooth in time, local errors fall slowly or not at all,
    # and yet may soon decay. So steps of this length are accepted, on trial. It is
    # what a first step of Euler's needs.
    accuracy *= _AIM * controller.share / _FIRST_SHARE
    shortest = (end - controller.time) * math.sqrt(accuracy) / 2
    best = _attempt(integrator, state, controller, end, longest, shortest, None)
    for _ in range(_ATTEMPTS - 1):
        if not (used := (best.last.total - controller.total) / left) > _TOO_MUCH:
            break
        cut = max(_AIM / used, _MOST_CUT**2)
        shortest *= cut
        stricter = controller._replace(
            share=best.controller.share * max(cut, _MOST_CUT / 3)
        )
        again = _attempt(integrator, state, stricter, end, longest, shortest, best)
        errors = [a.last.total * a.last.tolerance for a in (again, best)]
        if errors[0] > _GAIN * errors[1] and again.last.total > 1 > again.local:
            break
        best = again
    # An interval's part of what is left is its part of the time so far.
    part = (end - controller.time) / (end - controller.start)
    used = min(best.last.total - controller.total, _MULTISTEP * best.local) / (
        _AIM * left * part
    )
    factor = 1 / min(max(used, _SHARE_CHANGE ** -math.sqrt(part)), _SHARE_CHANGE)
    share = min(max(best.controller.share * factor, _LEAST_SHARE), _LARGEST_SHARE)
    return best.last.state, best.controller._replace(share=share, total=best.last.total)


def _attempt(
    integrator: Integrator,
    state: Any,
    controller: ControllerState,
    end: float,
    longest: Callable[[Any, float], float],
    shortest: float,
    before: _Attempt | None,
) -> _Attempt:
    """Take an interval, knowing what any attempt `before` has found."""
    t = controller.time
    held = controller.held
    first = controller.first
    steps = controller.steps
    local = 0.0
    starts = not controller.length
    length = controller.length or first or _MOST_GROWTH * shortest
    # Steps that resolve a layer cannot tell that it is one.
    known = before and before.controller.rough
    recent, rough = 0.0, controller.rough or bool(known)
    origin: tuple[float, float] | None = None
    tried: tuple[float, float] | None = None
    least = max(_SHORTEST * (end - t), 4 * math.ulp(max(abs(t), abs(end))))
    while True:
        wanted = min(max(length, shortest, least), longest(state, t))
        count = math.ceil((end - t) / wanted / _STRETCH)
        # Equal steps to the end keep their length, and so their factors.
        step = (end - t) / count
        trial = integrator.step(state, end if count == 1 else t + step)
        if not math.isfinite(trial.local):
            if wanted <= least:
                reason = f"Even a step of {step:.2g} fails. {trial.state}"
                raise StepsFailed(
                    reason, state, controller._replace(time=t, steps=steps)
                )
            length, held = step * _MOST_CUT, 0
            shortest = min(shortest, length)
            continue
        # Only the tolerance at the end counts. It grows as u does from a flat start.
        final = before.last.tolerance if before else trial.tolerance
        if origin and not before:
            growth = (trial.tolerance - origin[1]) / (t + step - origin[0])
            final += growth * (end - t - step)
        error = trial.local / max(1, final / trial.tolerance)
        # Diffusion damps what is committed in the layer after a rough start.
        age = (t + step - controller.fresh) / (end - controller.fresh)
        weight = _DAMPED * age**_DECAY if rough and not starts else 1
        excess = max(error * weight / controller.share, _SHORTEST)
        # One small error may be chance, so the length answers to the last few.
        recent = max(excess, recent / 2 * bool(held))
        ideal = step * max(_SAFETY * recent ** (-1 / (trial.order + 1)), _MOST_CUT)
        too_long = excess > (_SHRINKS if starts else _REJECTED)
        if starts and too_long and tried and not known:
            # Euler's local error is of the order 2, unless the start is rough.
            rough = excess / tried[1] > (step / tried[0]) ** _SMOOTH_ORDER
            shortest = shortest if rough else min(shortest, ideal)
        tried = step, excess
        if too_long and min(wanted, step) > max(shortest, least) * _STRETCH:
            length, held = ideal, 0
            continue
        if starts:
            starts, first = False, min(ideal, _MOST_GROWTH * step)
        state, t, local = trial.state, t + step, local + error
        origin = origin or (t, trial.tolerance)
        steps, held = steps + 1, held + 1
        longer = min(ideal, _MOST_GROWTH * step)
        if excess > _SHRINKS:
            length, held = ideal, 0
        elif held >= trial.order and longer >= max(_LEAST_GROWTH * step, length):
            length, held = longer, 0
        reached = controller._replace(
            length=length, held=held, first=first, rough=rough, steps=steps
        )
        if count == 1:
            return _Attempt(trial, reached._replace(time=end), local)
        if steps - controller.steps >= _MOST_STEPS:
            reason = (
                f"It has taken {_MOST_STEPS:,} steps since t = {controller.time:g}."
            )
            raise StepsFailed(reason, state, reached._replace(time=t))
