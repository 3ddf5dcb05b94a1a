"""Differences, at all points at once, of what UFL cannot differentiate."""

from collections.abc import Callable
from functools import cache

import numpy as np
from mpi4py import MPI

from ..support.parallel import anywhere, largest, total

# Central differences of this relative step have about eight digits. A shorter one would
# magnify the noise in a control that a search has found.
_STEP = 1e-4
# The backward step is shorter, so that the two sides' round-off errors differ.
_BACK = 0.618
# A value's scale is at least this part of the largest value. If all values are below
# it, their units are unknown, so the absolute steps `_STEP` and `_LONG` are tried too.
SMALL, _LONG = 0.01, 1e-2
# A side whose slope is this many times the other's has crossed a jump.
_JUMP = 10
# Two sides that differ by more than this part are noise.
_NOISY = 3e-4


Differential = Callable[[np.ndarray], np.ndarray]
"""A linear map from a change in some values to that in others, a row to a point."""


def contracted(seeds: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return the products of rows. What has the seed 0 need not be finite."""
    return np.einsum("pi,pi->p", np.where(seeds != 0, change, 0), seeds)


def differential(
    comm: MPI.Comm, values: Callable[[np.ndarray], np.ndarray], scales: np.ndarray
) -> Differential:
    """Return that of values(change), which is smooth within the `scales`; collective.

    It takes a difference along each change that it is given. Those along the axes would
    not do: weights have kinks, as at A = aI, on which the data's own changes stay.
    """
    centre = cache(lambda: values(0 * scales))

    def along(change: np.ndarray) -> np.ndarray:
        change = np.nan_to_num(change, posinf=0, neginf=0)
        lengths = abs(change / scales).max(axis=1, keepdims=True)
        if not anywhere(comm, lengths):
            return np.zeros_like(centre())
        unit = change / np.where(lengths > 0, lengths, 1)
        found = slope(comm, lambda t: values(t * unit), centre(), np.ones(1))
        return np.where(lengths > 0, found, 0) * lengths

    return along


def by_position(
    comm: MPI.Comm, values: Callable[[np.ndarray], np.ndarray], y: np.ndarray, h: float
) -> np.ndarray:
    """Return the derivatives of values(y) by (point, column, axis); collective.

    It is for values that a search in a mesh of the spacing h finds. They have kinks on
    its facets, where round data put the points, and there this takes a mean slope.
    """
    along = differential(comm, lambda change: values(y + change), np.full(y.shape, h))
    return np.stack([along(0 * y + axis) for axis in np.eye(y.shape[1])], axis=2)


def sizes(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """Return a scale for each row of values, against which a step is small."""
    size = np.nan_to_num(abs(values), posinf=0).max(axis=1)
    return size + SMALL * max(largest(comm, size), 0)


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
    # A value near zero tells nothing of its units, and round-off may hide its step.
    top = largest(comm, scale)
    steps = [_STEP * scale] if top > 0 else []
    steps += [np.full_like(scale, _STEP)] * (top < SMALL)
    steps += [np.full_like(scale, _LONG)] * (top <= 0)
    tried = []
    for step in steps:
        with np.errstate(all="ignore"):
            sides = [
                (_tried(at, s) - centre) / s[:, None] for s in (step, -_BACK * step)
            ]
            ahead, behind = (np.nan_to_num(_norms(s), nan=np.inf) for s in sides)
            found = (_BACK * sides[0] + sides[1]) / (1 + _BACK)
            for side, rows in zip(
                sides, (behind > _JUMP * ahead, ahead > _JUMP * behind), strict=True
            ):
                found[rows] = side[rows]
            size = np.nan_to_num(np.minimum(ahead, behind), posinf=0)
            noisy = _norms(sides[0] - sides[1]) > _NOISY * size
        if total(comm, size[noisy]) < total(comm, size) / 2:
            return found
        tried.append(found)
    return tried[0]


def _norms(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("pi,pi->p", rows, rows))


def _tried(at: Callable[[np.ndarray], np.ndarray], step: np.ndarray) -> np.ndarray:
    try:
        return at(step)
    except ValueError:
        # The data are at the edge of what is allowed, and the other side must serve.
        return np.array(np.nan)
