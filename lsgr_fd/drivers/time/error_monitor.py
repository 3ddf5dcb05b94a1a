"""The warning of a large error at any of a run's times."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ...diagnostics import warnings
from ...diagnostics.theory import reference_range
from ...support import exceptions
from ..run import Run
from .stepper import FADED, Range, Reached

# The steps in time are blamed for an error if they cause this part of it, and the mesh
# if they cause less than the second. Between them, both are.
_MOSTLY, _HARDLY = 0.7, 0.3
# A u that swings is flat in passing, so its range counts as this part of the widest.
_IN_PASSING = 0.1
# u has grown from a flat start if its range has been this many times the first.
_GROWN = 2
_UNRESOLVED = "the mesh does not resolve a kink, a layer or a jump of u there"


class ErrorMonitor:
    """Warns once in a run. Every method is collective.

    No mesh resolves the layer that a rough initial value or event leaves, and it does
    no lasting harm. So an error below the layer's is excused, until it has fallen away.
    A u that grows from a flat start has little range at first, so its errors are judged
    at the end, against the range that it has come to.
    """

    def __init__(self, run: Run, time_error: float | None, bounds: Range) -> None:
        self._run, self._silent = run, not run.settings.warn
        self._shorter = (
            "more `times`" if time_error == math.inf else "a smaller `time_error`"
        )
        self._first_range = bounds[1] - bounds[0]
        self._postponed: tuple[float, Reached] | None = None
        # The last check's time and error; and the error that is excused.
        self._checked, self._error, self._layer = -math.inf, 0.0, 0.0

    def check(self, reached: Reached, is_last: bool) -> None:
        """Warn if the error is too large; at the last time, also of any other doubt."""
        if is_last and reached.result:
            self._run.accept(reached.result())
            self._run.warn()
        if self._silent or not (reached.checked or is_last):
            return
        solution, controller = reached.solution, reached.state.controller
        low, high = reached.bounds
        size = reference_range(solution.u, max(high, -low), high - low)
        size = max(size, (FADED if is_last else _IN_PASSING) * (high - low))
        if is_last:
            self._judge(reached, size, "")
            if self._postponed:
                self._judge_earlier(*self._postponed, max(size, high - low))
            return
        error = reached.cheap_error() if reached.cheap_error else math.inf
        if not error < warnings.ACCEPTABLE * size / 2:
            error = solution.max_error or 0
        if not self._checked > controller.fresh:
            self._layer, self._error = reached.layer, 0.0
        if error < min(self._error, warnings.ACCEPTABLE * size / 2):
            self._layer = 0.0
        self._checked, self._error = controller.time, error
        if error < self._layer:
            return
        if not high - low > _GROWN * self._first_range or error == math.inf:
            self._judge_earlier(error, reached, size)
        elif error > max(
            warnings.ACCEPTABLE * size, self._postponed[0] if self._postponed else 0
        ):
            self._postponed = error, reached

    def _judge_earlier(self, error: float, reached: Reached, size: float) -> None:
        # A regime's own range may still be growing from nothing.
        if not self._silent and error > warnings.ACCEPTABLE * size:
            self._judge(reached, size, f"At t = {reached.solution.time:g}: ")

    def _judge(self, reached: Reached, size: float, when: str) -> None:
        explain = partial(self._explain, reached)
        for message in warnings.warnings_of_the_error(reached.solution, size, explain):
            self._silent = True
            exceptions.warn(when + message, self._run.mesh.comm)

    def _explain(self, reached: Reached, where: np.ndarray) -> tuple[str, str]:
        """Return the cause and the remedy of an error at a point."""
        in_time = reached.in_time / (reached.solution.max_error or 1)
        if in_time > _MOSTLY:
            return "the steps in time are too long", f"Use {self._shorter}"
        cause, advice = _UNRESOLVED, self._run.settings.advice
        if reached.result:
            result = replace(reached.result(), find_solution=lambda: reached.solution)
            cause = result.cause(where)
        if in_time > _HARDLY:
            return (
                f"{cause}, and the steps in time are long",
                f"Use a finer mesh and {self._shorter}{advice}",
            )
        return cause, f"Use a finer mesh{advice}"
