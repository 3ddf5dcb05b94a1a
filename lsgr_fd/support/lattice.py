"""Move values between points and a grid that every rank holds."""

import itertools
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

Cloud = tuple[np.ndarray, np.ndarray]
"""This rank's points, and the mass at each."""


def deposit(
    comm: MPI.Comm, axes: Sequence[np.ndarray], y: np.ndarray, mass: np.ndarray
) -> np.ndarray:
    """Return the sums of all ranks' masses against the grid's hat functions.

    A point outside the grid counts at the nearest place in it.
    """
    shape = tuple(map(len, axes))
    places = np.array(
        [
            np.interp(np.nan_to_num(line), axis, np.arange(len(axis)))
            for line, axis in zip(y.T, axes, strict=True)
        ]
    )
    first = np.minimum(places.astype(int), np.array(shape)[:, None] - 2)
    sums = np.zeros(np.prod(shape))
    for corner in itertools.product((0, 1), repeat=len(shape)):
        at = first + np.array(corner)[:, None]
        shares = np.prod(1 - abs(places - at), axis=0)
        sums += np.bincount(np.ravel_multi_index(at, shape), mass * shares, len(sums))
    return comm.allreduce(sums).reshape(shape)
