"""The arguments that every rank must give alike. Every function is collective."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
from firedrake import Constant, MeshGeometry, SpatialCoordinate
from mpi4py import MPI
from pyadjoint import stop_annotating
from ufl.core.expr import Expr

from ...geometry.points import Points
from ...problems.base import Problem
from ...problems.elsewhere import NonlocalFormula, local_formula
from ...problems.places import At
from ...process.densities import MassData, kernel_of
from ...process.timeline import Timeline
from ...results.evaluation import located
from ...results.regimes import by_regime
from ...support.parallel import on_every_rank
from ..arguments import check_mesh, check_problem
from ..time.evolve import check_clock, refuse_a_read_clock
from ..time.schedule import check_times

T = TypeVar("T")


def shared_argument(comm: MPI.Comm, name: str, value: T) -> T:
    """Return an argument, or raise `ValueError` if it differs between the ranks."""
    array = np.asarray(value)
    numeric = array.dtype.kind in "biuf"
    content = array.astype(float).tobytes() if numeric else repr(value).encode()
    if len(set(comm.allgather(hashlib.sha256(content).digest()))) > 1:
        raise ValueError(
            f"`{name}` differs between the ranks, but all of them follow one process. "
            "Give each the same: seed your random numbers, or use comm.bcast."
        )
    return value


def timeline_of(
    problem: Problem, given: Any, name: str, time: Constant | None = None
) -> Timeline:
    """Return the process under a solution, under those of a run, or on a mesh.

    A run that has not been taken yet is taken now, on the tape if that is recording.
    """
    check_problem(problem)
    check_clock(time)
    if isinstance(given, MeshGeometry):
        check_mesh(given)
    elif time is not None:
        raise ValueError(
            f"`time` goes only with a mesh, but `{name}` is a {type(given).__name__}. "
            "A solution keeps the time that it was solved for, so leave `time` out; "
            "or, if there is nothing to choose, pass the mesh."
        )
    given = [*given] if isinstance(given, Iterator) else given
    with stop_annotating():
        timeline = Timeline(problem, given, name, time)
    if time is not None:
        refuse_a_read_clock([*timeline.equation.frozen], time)
    return timeline


def shared_times(comm: MPI.Comm, times: Iterable[float]) -> list[float]:
    """Return `times` as numbers."""
    steps = on_every_rank(comm, lambda: check_times(times))
    return shared_argument(comm, "times", steps)


def shared_points(mesh: MeshGeometry, given: Any, name: str) -> np.ndarray:
    """Return a row for each of a user's points."""
    points = given.points if isinstance(given, At) else given
    return shared_argument(mesh.comm, name, located(mesh, points, f"`{name}`").x)


def masses_by_regime(mesh: MeshGeometry, count: int, given: Any, name: str) -> MassData:
    """Return a user's density, or points, for each of `count` regimes or for none."""

    def one(part: Any) -> NonlocalFormula | np.ndarray:
        if isinstance(part, At) or _is_table(part):
            return shared_points(mesh, part, name)
        reading = local_formula(name, part, SpatialCoordinate(mesh))
        shared_argument(mesh.comm, name, kernel_of(reading).constants())
        return reading

    if count and _is_for_each_regime(mesh, count, given, name):
        return [(1.0, one(part)) for part in by_regime(_entries(given), count, name)]
    return [(1 / (count or 1), one(given))] * (count or 1)


def _is_table(given: Any) -> bool:
    if isinstance(given, list | tuple):
        return True
    return not isinstance(given, Expr) and np.asarray(given).ndim > 0


def _entries(table: Any) -> list[Any]:
    return [*(table if isinstance(table, list | tuple) else np.asarray(table))]


def _is_for_each_regime(mesh: MeshGeometry, count: int, given: Any, name: str) -> bool:
    """Return whether a table has an entry for each regime, and is not one of points."""
    d, is_list = mesh.geometric_dimension, isinstance(given, list | tuple)
    if not (_is_table(given) and all(map(np.isscalar, _entries(given)))):
        return is_list
    x = shared_argument(mesh.comm, name, np.asarray(given))
    # In 1D the numbers of an array may be several points.
    if not (len(x) == d or (d == 1 and not is_list)):
        return True
    if len(x) != count:
        return False
    if Points(mesh, x.reshape(-1, d).astype(float)).outside is None:
        raise ValueError(
            f"`{name}` is {x.tolist()}, which may be a place, or a uniform density for "
            f"each of the {count} regimes. Write At({x.tolist()}) for the place, or a "
            "list of Constants for the densities."
        )
    return True
