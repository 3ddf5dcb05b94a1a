"""Reductions that give every rank the same answer."""

import ctypes
import math
from collections.abc import Callable
from functools import cache
from typing import TypeVar

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import ArrayLike

T = TypeVar("T")


def hold_the_world() -> None:
    """Keep PETSc's duplicate of the world's communicator until exit; collective.

    PETSc frees it with its last user, which the ranks may collect at different times.
    `PetscFinalize` cleans up collectively on just the ranks that still have it, and so
    would hang.
    """
    # Python frees its own references before PETSc finalises, so this one is leaked.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(PETSc.COMM_WORLD.duplicate()))


def total(comm: MPI.Comm, values: np.ndarray | float) -> float:
    """Return the sum of all ranks' values."""
    own = float(np.add.reduce(values, axis=None, dtype=float))
    return own if comm.size == 1 else comm.allreduce(own)


def largest(comm: MPI.Comm, values: np.ndarray | float) -> float:
    """Return the largest of all ranks' values."""
    own = float(np.maximum.reduce(values, axis=None, dtype=float, initial=-np.inf))
    return own if comm.size == 1 else float(np.max(comm.allgather(own)))


def maxima(comm: MPI.Comm, values: ArrayLike) -> np.ndarray:
    """Return the largest of each entry over the ranks, which all give one shape."""
    return np.asarray(values) if comm.size == 1 else np.max(comm.allgather(values), 0)


def extremes(comm: MPI.Comm, values: np.ndarray | float) -> tuple[float, float]:
    """Return the least and the largest of all ranks' values."""
    own = [
        -float(np.minimum.reduce(values, axis=None, dtype=float, initial=np.inf)),
        float(np.maximum.reduce(values, axis=None, dtype=float, initial=-np.inf)),
    ]
    depth, high = own if comm.size == 1 else maxima(comm, own).tolist()
    return -depth, high


def range_of(comm: MPI.Comm, values: np.ndarray | float) -> float:
    """Return the largest less the least of the values on all ranks."""
    low, high = extremes(comm, values)
    return high - low


def anywhere(comm: MPI.Comm, flags: ArrayLike) -> bool:
    """Return whether any rank has a true flag."""
    own = bool(np.asarray(flags).any())
    return own if comm.size == 1 else comm.allreduce(own, op=MPI.LOR)


def first_of(comm: MPI.Comm, value: T | None) -> T | None:
    """Return the first value on any rank that is not None."""
    if comm.size == 1:
        return value
    return next((found for found in comm.allgather(value) if found is not None), None)


def worst(
    comm: MPI.Comm, scores: np.ndarray, rows: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the largest score on any rank, and its row."""
    local = (-np.inf, np.zeros(rows.shape[1:]))
    if len(scores):
        index = np.argmax(scores)
        local = (float(scores[index]), rows[index].copy())
    return max(comm.allgather(local), key=lambda pair: pair[0])


def gathered(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """Return all ranks' rows, in rank order. A pickle could not hold 2 GiB of them."""
    rows = np.asarray(rows)
    if comm.size == 1:
        return rows.copy()
    counts, dtypes = zip(*comm.allgather((len(rows), rows.dtype)), strict=True)
    rows = np.ascontiguousarray(rows, np.result_type(*dtypes))
    result = np.empty((sum(counts), *rows.shape[1:]), rows.dtype)
    if result.size:
        comm.Allgatherv([rows, row_type(rows)], [result, [*counts], row_type(rows)])
    return result


def row_type(rows: np.ndarray) -> MPI.Datatype:
    """Return MPI's type of a row: so many doubles, or else bytes."""
    width = math.prod(rows.shape[1:])
    doubles = rows.dtype == float
    return _contiguous(doubles, width if doubles else width * rows.itemsize)


@cache
def _contiguous(doubles: bool, count: int) -> MPI.Datatype:
    unit = MPI.DOUBLE if doubles else MPI.UNSIGNED_CHAR
    # PETSc cannot add a derived type that holds a single number.
    return unit if count == 1 else unit.Create_contiguous(count).Commit()


def on_first_rank(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run the action on rank 0, and return or raise its outcome on every rank."""
    outcome = error = None
    if comm.rank == 0:
        try:
            outcome = action()
        except Exception as caught:
            error = caught
    outcome, shared = comm.bcast((outcome, error))
    if shared is not None:
        raise error or shared
    return outcome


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


def place(point: np.ndarray) -> str:
    """Format a point for a message."""
    return "(" + ", ".join(f"{value:.4g}" for value in np.ravel(point)) + ")"


def refuse(
    comm: MPI.Comm,
    scores: np.ndarray,
    x: np.ndarray,
    message: str,
    kind: type[ValueError] = ValueError,
) -> None:
    """Raise `ValueError` on every rank if a score is not zero.

    The point of the largest score takes the place of ``{}`` in the message.
    """
    if anywhere(comm, scores):
        raise kind(message.replace("{}", place(worst(comm, scores, x)[1])))


def require_finite(
    comm: MPI.Comm,
    name: str,
    values: np.ndarray,
    x: np.ndarray,
    remedy: str = "Give finite values on the whole domain.",
) -> None:
    """Raise `ValueError` on every rank if a value is NaN or infinite."""
    bad = ~np.isfinite(values if values.ndim == 1 else values.sum(axis=1))
    refuse(comm, bad, x, f"`{name}` is NaN or infinite at {{}}. {remedy}")
