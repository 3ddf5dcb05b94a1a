"""A solution's fields at any points."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from firedrake import MeshGeometry
from mpi4py import MPI

from ..geometry.cells import Cells
from ..geometry.points import Points
from ..support.numbers import check_points
from ..support.parallel import first_of, place
from .policy import Policy

T = TypeVar("T")

# The fields, and for those that a solution may lack, the problems that have them.
_WHAT = {
    **dict.fromkeys(("u", "g", "hessian")),
    "control": "an HJB problem",
    "contact": "a problem with an obstacle",
    "action": "a problem with actions or switches",
    "impulse": "a problem with an Impulse",
}


def on_every_rank(comm: MPI.Comm, check: Callable[[], T]) -> T:
    """Return what a check of an argument does, or raise any rank's error on all."""
    error = None
    try:
        value = check()
    except (TypeError, ValueError) as caught:
        error = caught
    if error := first_of(comm, error):
        raise error
    return value


def located(mesh: MeshGeometry, given: Any, name: str) -> Points:
    """Return a user's points, or raise an error on every rank; collective."""
    d = mesh.geometric_dimension
    x = on_every_rank(mesh.comm, lambda: check_points(name, given, d))
    points = Points(mesh, Cells(mesh).wrapped(x))
    if (outside := points.outside) is not None:
        raise ValueError(
            f"{name} holds the point {place(outside)}, which is outside the mesh. Give "
            "points of the domain."
        )
    return points


def evaluate(solution: Any, given: Any, what: str) -> np.ndarray:
    """Return what `Solution.evaluate` does; collective."""
    if not (isinstance(what, str) and what in _WHAT):
        raise ValueError(f"`what` must be one of {[*_WHAT]}, not {what!r}.")
    if _WHAT[what] and getattr(solution, what) is None:
        raise ValueError(
            f'`what` is "{what}", but only {_WHAT[what]} has one. Ask for "u" or "g".'
        )
    points = located(solution.mesh, given, "`points`")
    count, d = points.x.shape
    if what == "hessian":
        Dg = points.sample_with_slope(solution.g, "g")[..., 1:].reshape(count, d, d)
        return (Dg + Dg.swapaxes(1, 2)) / 2
    field = getattr(solution, what)
    if _WHAT[what]:
        values = Policy.of(solution).at(points, what)
    else:
        values = points.sample(field, what)
    return values.reshape(count, *field.ufl_shape)
