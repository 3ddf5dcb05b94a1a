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
    members, regimes, previous = storage.read(path, comm)
    error = members.pop("u_error", None)
    solution = Solution(**members)
    if regimes:
        parts = [
            replace(
                solution, u=component(solution.u, j), g=component(solution.g, j), **own
            )
            for j, own in enumerate(regimes)
        ]
        solution, solution.time = joined(parts, solution.history), solution.time
    if error is not None:
        set_error(solution, error)
    solution._previous = previous
    return solution
