"""Move values between points and a grid that every rank holds."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.ndimage import gaussian_filter, map_coordinates, uniform_filter

from ..support.parallel import largest

Cloud = tuple[np.ndarray, np.ndarray]
"""This rank's points, and the mass at each."""

Axes = Sequence[np.ndarray]
"""A grid's ascending coordinates along each axis."""

# Quantiles are read from a histogram with so many bins, which must outnumber the parts.
_BINS = 1024
# An empty line has this mass, and an empty pixel this part of the mean, so that each
# can be divided by.
_EMPTY_LINE, _EMPTY_PIXEL = 1e-12, 1e-9
# Wider box filters are added to a blur: the weight of each, and its radius in standard
# deviations. Larger weights would blur more.
_WIDE_FILTERS = (1e-3, 4), (1e-6, 20)


def deposit(comm: MPI.Comm, axes: Axes, y: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Return the sums of all ranks' masses against the grid's hat functions.

    This is cloud-in-cell deposition. A point outside the grid counts at the nearest
    place in it.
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


def bounding_box(comm: MPI.Comm, y: np.ndarray) -> np.ndarray:
    """Return the least and the largest coordinates of all ranks' points."""
    return np.array([[s * largest(comm, s * line) for line in y.T] for s in (-1, 1)])


def quantiles(comm: MPI.Comm, cloud: Cloud, parts: int, even: float = 0) -> Axes:
    """Return for each axis the lines that cut the mass into equal parts.

    The share `even` of the mass is first spread evenly over the points' extent.
    """
    (y, mass), axes = cloud, []
    for line, ends in zip(y.T, bounding_box(comm, y).T, strict=True):
        fine = np.linspace(ends[0], ends[1], _BINS + 1)
        sums = np.cumsum(
            deposit(comm, [(fine[1:] + fine[:-1]) / 2], line[:, None], mass)
        )
        sums = (1 - even) * np.append(0, sums / sums[-1]) + even * np.linspace(
            0, 1, _BINS + 1
        )
        inner = np.interp(np.arange(1, parts) / parts, sums, fine)
        axes.append(np.unique([ends[0], *inner, ends[1]]))
    return axes


class Lattice(NamedTuple):
    """Masses that sum to 1, at the points of an uneven grid."""

    axes: Axes
    mass: np.ndarray

    def marginals(self) -> list[np.ndarray]:
        """Return for each axis the mass at each of its coordinates."""
        rows = (np.moveaxis(self.mass, i, 0) for i in range(self.mass.ndim))
        return [row.reshape(len(row), -1).sum(axis=1) for row in rows]

    def coarsened(self, shape: Sequence[int]) -> "Lattice":
        """Return the lattice that joins neighbours, to at most this shape."""
        mass, axes = self.mass, []
        for i, marginal in enumerate(self.marginals()):
            axis, line = self.axes[i], marginal + _EMPTY_LINE
            firsts = np.unique(np.arange(shape[i]) * len(axis) // shape[i])
            sums = (np.add.reduceat(part, firsts) for part in (line * axis, line))
            axes.append(np.divide(*sums))
            mass = np.add.reduceat(mass, firsts, axis=i)
        return Lattice(axes, mass)


class Raster(NamedTuple):
    """Values on an even grid, whose first point is `low`."""

    values: np.ndarray
    low: np.ndarray
    pixel: np.ndarray

    def __call__(self, y: np.ndarray) -> np.ndarray:
        """Return the linear interpolant, which is constant beyond the grid."""
        at = np.nan_to_num((y - self.low) / self.pixel).T
        return map_coordinates(self.values, at, order=1, mode="nearest")


class LocalMeans:
    """The local means of values at the points of a rule, on an even grid; collective.

    `shape` is that of the grid, which fills the points' bounding `box`.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        rule: Cloud,
        values: np.ndarray,
        box: np.ndarray,
        shape: np.ndarray,
    ) -> None:
        (y, weights), axes = rule, list(map(np.linspace, *box, shape))
        self._low, self.pixel = box[0], (box[1] - box[0]) / (shape - 1)
        self._sums = [deposit(comm, axes, y, w) for w in (weights * values, weights)]
        # A narrower blur would show the gaps between the points.
        spacing = (shape.prod() / comm.allreduce(len(y))) ** (1 / len(shape))
        self.least_width = max(spacing / 2, 0.5)

    def over(self, width: float) -> Raster:
        """Return the means over a Gaussian of so many pixels."""
        mass, volume = (_blurred(s, max(width, self.least_width)) for s in self._sums)
        return Raster(mass / volume, self._low, self.pixel)


def _blurred(sums: np.ndarray, width: float) -> np.ndarray:
    """Return sums against a grid's hat functions, blurred over this many pixels."""
    sums = sums.copy()
    for axis in range(sums.ndim):
        sums.swapaxes(0, axis)[[0, -1]] *= 2
    result = gaussian_filter(sums, width, mode="mirror") + _EMPTY_PIXEL * sums.mean()
    # The wider filters fill the gaps between points, and extend beyond the set.
    for weight, radius in _WIDE_FILTERS:
        size = 2 * int(radius * width) + 1
        result += weight * abs(uniform_filter(sums, size, mode="mirror"))
    return result
