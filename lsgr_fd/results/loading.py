"""Read a saved solution."""

from dataclasses import replace
from os import PathLike
from typing import Any

from firedrake import COMM_WORLD
from mpi4py import MPI
from pyadjoint import no_annotations

from ..geometry.fields import component
from . import storage
from .regimes import joined
from .solution import Solution, set_error


@no_annotations
def load(path: str | PathLike[str], *, comm: MPI.Comm = COMM_WORLD) -> Solution:
    """Return the `Solution` that `Solution.save` wrote, on any number of ranks.

    Parameters
    ----------
    path
        The checkpoint file.
    comm
        The communicator of the solution's mesh.
    """
    members, regimes = storage.read(path, comm)
    error, between = members.pop("_error", None), members.pop("between", ())
    private = {name: members.pop(name) for name in [*members] if name[0] == "_"}
    whole, parts = Solution(**members), []
    for j, own in enumerate(regimes):
        hidden = {
            k: own.pop(k, None) for k in ("_decisions", "_hamiltonian", "_layers")
        }
        if whole.u.ufl_shape:
            own |= {"u": component(whole.u, j), "g": component(whole.g, j)}
        parts.append(replace(whole, **own))
        vars(parts[-1]).update(hidden)
    solution = joined(parts, whole.history, bool(whole.u.ufl_shape))
    vars(solution).update(private, time=whole.time, steps=whole.steps)
    solution._between = [_policy_of(solution, *one) for one in between]
    if error is not None:
        set_error(solution, error)
    return solution


def _policy_of(
    later: Solution, time: float, method: str, data: Any, regimes: list[dict[str, Any]]
) -> Solution:
    """Return an earlier solution of a run, which has only what `Policy` reads."""
    parts, unread = [], {"estimate": later.estimate, "indicators": later.indicators}
    for own in regimes:
        parts.append(Solution(u=own.pop("u"), g=own.pop("g"), method=method, **unread))
        parts[-1]._decisions = own
    solution = joined(parts, [], bool(later.u.ufl_shape))
    solution.time, solution._data, solution._previous = time, data, later._previous
    return solution
