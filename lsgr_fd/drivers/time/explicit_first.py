"""The choice of a run's `Stepper`: explicit steps for as long as they serve."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

from pyadjoint import annotate_tape, no_annotations, stop_annotating

from ...adjoint.block import Frozen
from ...problems.coefficients import Coefficient
from ...results.solution import Solution
from ...support.exceptions import Unsupported
from .explicit_run import ExplicitRun, ExplicitState
from .stepper import Checkpoint, Reached, Stepper, TimeLevel


class ExplicitFirst:
    """Takes explicit steps, or else implicit ones, which alone go on the tape.

    Each `Stepper` is made when it is first needed. Every method is collective.
    """

    def __init__(
        self, explicit: Callable[[], ExplicitRun], implicit: Callable[[], Stepper]
    ) -> None:
        self._explicit = cache(no_annotations(explicit))
        self._implicit = cache(no_annotations(implicit))

    def _of(self, state: Any) -> Stepper:
        is_explicit = isinstance(state, ExplicitState)
        return self._explicit() if is_explicit else self._implicit()

    def start(
        self, initial: Coefficient | Solution, level: TimeLevel, frozen: Frozen
    ) -> Any:
        """Return the state at the first time, after any event there."""
        if not annotate_tape():
            with suppress(Unsupported):
                return self._explicit().start(initial, level, frozen)
        return self._implicit().start(initial, level, frozen)

    def advance(self, state: Any, level: TimeLevel) -> Any:
        """Return the state at a later time, before its event."""
        if isinstance(state, ExplicitState):
            if not annotate_tape():
                with suppress(Unsupported):
                    return self._explicit().advance(state, level)
            with stop_annotating():
                last = self._explicit().handed_over(state)
            then = state.level._replace(event=())
            state = self._implicit().start(last, then, ())
        return self._implicit().advance(state, level)

    def reached(self, state: Any) -> Reached:
        """Return what a user sees of such a state, after that event."""
        return self._of(state).reached(state)

    def checkpoint(self, state: Any) -> Checkpoint:
        """Return all that a resumed run needs of a state."""
        return self._of(state).checkpoint(state)
