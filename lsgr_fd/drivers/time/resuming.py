"""What a run starts from: an initial value, or the solution of an earlier run."""

from typing import Any

from pyadjoint import no_annotations

from ...geometry.fields import columns
from ...problems.coefficients import Coefficient
from ...results.solution import Solution
from ...support.parallel import largest
from .step_control import ControllerState
from .stepper import Checkpoint, TimeLevel, event_at_nodes

# Two events are one if they make the same of u to this part of its size, which allows
# for a `time` in single precision.
_SAME_EVENT = 1e-6


def resumption(
    initial: Coefficient | Solution, level: TimeLevel
) -> tuple[dict[str, Any], dict[str, Any], bool]:
    """Return the `Checkpoint` to start from, and whether the level's event is due.

    Its ``u_0`` is what to step on from, and may be any coefficient. It is collective.
    """
    t = level.time
    numbers: dict[str, Any] = {"times": [t], "times_in_space": []}
    numbers["pace"] = ControllerState.at(t)._asdict()
    if not (isinstance(initial, Solution) and initial.time is not None):
        return numbers, {"u_0": initial}, bool(level.event)
    kept, functions = _checkpoint_of(initial, t)
    numbers |= kept
    if initial.time == t and initial._previous and initial._previous[0] == t:
        # After an event, what was kept is the u to step on from.
        return numbers, functions, not _has_had(initial, level)
    return numbers, functions | {"u_0": initial}, bool(level.event)


def _checkpoint_of(solution: Solution, t: float) -> Checkpoint:
    """Return that of a solution from `evolve`, as far as it serves a run from t."""
    if solution.time == t and solution._checkpoint:
        return solution._checkpoint()
    values = {t: solution.u}
    if solution.time == t and solution._previous:
        values |= [solution._previous]
    functions = {f"u_{k}": u for k, u in enumerate(values.values())}
    if known := solution.u_error is not None:
        functions["in_space_0"] = solution.u_error
    return {"times": [*values], "times_in_space": [t] * known}, functions


@no_annotations
def _has_had(solution: Solution, level: TimeLevel) -> bool:
    """Return whether a time level's event is the one that a solution came from."""
    if (before := solution._before_event) is None or not level.event:
        # A file of format 3 does not say, so its run is taken to go on unchanged.
        return True
    u, comm = columns(solution.u), solution.mesh.comm
    gap = largest(comm, abs(event_at_nodes(level, before) - u))
    return gap <= _SAME_EVENT * largest(comm, abs(u))
