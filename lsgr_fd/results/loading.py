"""Read a saved solution."""

from dataclasses import replace
from os import PathLike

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
    error = members.pop("_error", None)
    private = {name: members.pop(name) for name in [*members] if name[0] == "_"}
    whole, parts = Solution(**members), []
    for j, own in enumerate(regimes):
        decisions, kernels = (own.pop(k, None) for k in ("_decisions", "_hamiltonian"))
        if whole.u.ufl_shape:
            own |= {"u": component(whole.u, j), "g": component(whole.g, j)}
        parts.append(replace(whole, **own))
        parts[-1]._decisions, parts[-1]._hamiltonian = decisions, kernels
    solution = joined(parts, whole.history, bool(whole.u.ufl_shape))
    vars(solution).update(private, time=whole.time)
    if error is not None:
        set_error(solution, error)
    return solution
