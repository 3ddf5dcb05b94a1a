"""Derivatives of pointwise functions, at all points at once, by differences."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from ..support.parallel import largest, total

_STEP = 1e-5


def sizes(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """Return a scale for each row of values, against which a step is small."""
    size = np.nan_to_num(abs(values), posinf=0).max(axis=1)
    return size + 0.01 * max(largest(comm, size), 0)


def slope(
    comm: MPI.Comm,
    at: Callable[[np.ndarray], np.ndarray],
    centre: np.ndarray,
    scale: np.ndarray,
) -> np.ndarray:
    """Return the derivative at 0 of `at`, whose rows are those of `centre`; collective.

    `at` takes a step for each row, or one for all, of the shape of `scale`. A best
    control may switch within a step, and then that side's difference is left out.
    """
    step, first = _STEP * np.where(scale > 0, scale, 1), None
    for _ in range(3):
        with np.errstate(all="ignore"):
            sides = [(_tried(at, s) - centre) / s[:, None] for s in (step, -step)]
            ahead, behind = (np.nan_to_num(_norms(s), nan=np.inf) for s in sides)
            found = (sides[0] + sides[1]) / 2
            for side, rows in zip(
                sides, (behind > 10 * ahead, ahead > 10 * behind), strict=True
            ):
                found[rows] = side[rows]
            noisy = _norms(sides[0] - sides[1]) > 1e-3 * (ahead + behind)
        moved = total(comm, ahead + behind > 0)
        if total(comm, noisy) < moved / 2:
            return found
        # A value near zero tells nothing of its units, and round-off may hide the step.
        first = found if first is None else first
        step = np.maximum(1e3 * step, _STEP)
    assert first is not None
    return first


def _norms(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("pi,pi->p", rows, rows))


def _tried(at: Callable[[np.ndarray], np.ndarray], step: np.ndarray) -> np.ndarray:
    try:
        return at(step)
    except ValueError:
        # The data are at the edge of what is allowed, and the other side must serve.
        return np.array(np.nan)
