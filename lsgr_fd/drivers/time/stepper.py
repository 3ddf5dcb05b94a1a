"""All that `evolve` sees of a method in time."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np
from firedrake import Function

from ...adjoint.block import Frozen
from ...elements.projection import SampledFormula
from ...geometry.cells import Cells, lagrange
from ...geometry.points import Points
from ...problems.coefficients import Coefficient
from ...problems.data.parameters import Parameters
from ...results.solution import Solution
from ...schemes.scheme import Result
from .schedule import Event

POLICIES = 32
"""About so many solutions over a run carry the policy between the given times."""

FADED = 1e-3
"""A range below this part of the widest so far counts as that part: u has faded."""

# u is constant if its range is this part of its size, and of the widest range so far.
_FLAT = 1e-6

Range = tuple[float, float]
"""The least and the largest value."""

Checkpoint = tuple[dict[str, Any], dict[str, Function]]
"""A state's numbers and its continuous Lagrange Functions, as a file keeps them."""


class TimeLevel(NamedTuple):
    """The data at one of the given times, and what becomes of u there."""

    time: float
    parameters: Parameters
    event: Event = ()


def event_at_nodes(level: TimeLevel, u: Function) -> np.ndarray:
    """Return what a level's event makes of a u, by (node, regime); collective."""
    mesh = u.function_space().mesh()
    cells, V = Cells(mesh), lagrange(mesh, u.ufl_element().degree())
    nodes = Points(mesh, cells.node_points(V), V)
    readings = [reading.bind(level.parameters) for reading in level.event]
    return np.hstack([SampledFormula(reading, nodes, cells)(u) for reading in readings])


def widened(bounds: Range, extremes: Range) -> tuple[Range, float]:
    """Return a run's bounds with a new u's, and what its error is measured against."""
    low, high = extremes
    bounds = min(low, bounds[0]), max(high, bounds[1])
    size, widest = max(high, -low), bounds[1] - bounds[0]
    is_constant = high - low <= _FLAT * min(size, widest)
    return bounds, max(min(size, widest) if is_constant else high - low, FADED * widest)


class Reached(NamedTuple):
    """What a `Stepper` gives at a given time, or where it has stopped.

    Attributes
    ----------
    state
        What it goes on from. It has a `controller` and a `level`.
    result, between
        Return the scheme's result, if it has any doubts to tell; and solutions since
        the last given time, for their policy, each with its time and its data.
    bounds, in_time
        The least and the largest value that u has had, and the error in time.
    checked
        Whether the error is to be checked here. In between it is dearer to find.
    layer
        The error that the last fresh start may leave in its layer.
    cheap_error
        If given, it returns more than `max_error`, and for less.
    """

    state: Any
    solution: Solution
    result: Callable[[], Result] | None
    between: Callable[[], Iterable[tuple[Solution, float, Parameters]]]
    parameters: Parameters
    bounds: Range
    in_time: float
    checked: bool
    layer: float
    cheap_error: Callable[[], float] | None = None


class Stepper(Protocol):
    """Takes a run from one given time to the next. Every method is collective."""

    def start(
        self, initial: Coefficient | Solution, level: TimeLevel, frozen: Frozen
    ) -> Any:
        """Return the state at the first time, after any event there."""

    def advance(self, state: Any, level: TimeLevel) -> Any:
        """Return the state at a later time, before its event; or `StepsFailed`."""

    def reached(self, state: Any) -> Reached:
        """Return what a user sees of such a state, after that event."""

    def checkpoint(self, state: Any) -> Checkpoint:
        """Return all that a resumed run needs of a state."""
