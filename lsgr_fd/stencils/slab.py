"""A tensor grid, cut into a slab for each rank, with ghosts for wide differences."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from ..support.halos import Halo, Numbering
from .compiled import call, library
from .node_set import NodeSet

GHOSTS = 3
"""The layers that WENO's differences reach over."""
FEWEST_LINES = 6
"""The ghosts beyond a side come from four lines, which a `coarser` slab then has."""


class Slab:
    """One rank's planes across the first axis of a grid. Every method is collective.

    A *padded* array has the slab's shape, with `GHOSTS` more at each end of each axis.
    Other arrays have a row for each of the slab's own nodes, in C's order.

    Parameters
    ----------
    node_set, kept
        A tensor grid, and which of its lines along each axis to keep; by default all.

    Attributes
    ----------
    lines, places
        The coordinates of those lines, and the numbers of this rank's among them.
    axes
        The array of weno.h's `struct axis`.
    """

    def __init__(self, node_set: NodeSet, kept: Sequence[np.ndarray] = ()) -> None:
        assert (grid := node_set.grid)
        self.node_set, self.comm = node_set, node_set.comm
        self.kept = kept or [np.arange(len(line)) for line in grid.lines]
        self.lines = [line[k] for line, k in zip(grid.lines, self.kept, strict=True)]
        self.places = [np.arange(len(line)) for line in self.lines]
        planes = len(self.lines[0])
        first, end = (planes * (self.comm.rank + i) // self.comm.size for i in (0, 1))
        self.places[0] = np.arange(first, end)
        self.shape = tuple(map(len, self.places))
        self.own = (slice(GHOSTS, -GHOSTS),) * node_set.d
        own = np.ix_(*map(np.take, self.kept, self.places))
        self._nodes = Halo(node_set.numbering, grid.nodes[own].ravel())
        ghosts = np.r_[first - GHOSTS : first, end : end + GHOSTS]
        self._ghosts = Halo(Numbering(self.comm, end - first), ghosts % planes)
        self._tables = [*map(_table, self.lines, node_set.periods)]
        self._tables[0] = self._tables[0][:, first : end + 2 * GHOSTS].copy()
        self.axes = np.array([*map(self._axis, range(node_set.d))], np.intp)

    def _axis(self, k: int) -> list[int]:
        """Return the members of weno.h's `struct axis`."""
        size, *later = (count + 2 * GHOSTS for count in self.shape[k:])
        ends, wraps = [-1, -1], False
        if self.node_set.periods[k]:
            wraps = k > 0 or self.comm.size == 1
        elif self.shape[k]:
            below = GHOSTS - self.places[k][0]
            above = below + len(self.lines[k]) - 1
            ends = [below if below > 0 else -1, above if above < size - 1 else -1]
        return [size, math.prod(later), wraps, *ends, self._tables[k].ctypes.data]

    def coarser(self) -> Self:
        """Return every other line, and the last, of each axis."""
        pairs = zip(self.kept, self.node_set.periods, strict=True)
        kept = [np.union1d(own[::2], own[0 if period else -1]) for own, period in pairs]
        return type(self)(self.node_set, kept)

    @property
    def x(self) -> np.ndarray:
        """The coordinates of its own nodes."""
        axes = np.meshgrid(*map(np.take, self.lines, self.places), indexing="ij")
        return np.stack(axes, axis=-1).reshape(-1, len(axes))

    def taken(self, values: np.ndarray) -> np.ndarray:
        """Return its own rows, given those of this rank's nodes in the node set."""
        return self._nodes.read(values)

    def returned(self, rows: np.ndarray) -> np.ndarray:
        """Return the inverse of `taken`; 0 at the nodes that are not kept."""
        return self._nodes.summed(rows)

    def padded(self, rows: np.ndarray) -> np.ndarray:
        """Return a padded array of these values, with zero at the ghosts."""
        result = np.zeros(np.add(self.shape, 2 * GHOSTS))
        result[self.own] = rows.reshape(self.shape)
        return result

    def exchange(self, u: np.ndarray) -> None:
        """Set those ghosts of a padded array that other ranks own."""
        if self.comm.size > 1:
            u[:GHOSTS], u[-GHOSTS:] = np.split(self._ghosts.read(u[self.own[0]]), 2)

    def along(self, rows: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Return values on the lines along an axis, and the steps between them.

        That axis is the last, and has its ghosts. Beyond a side they are extrapolated.
        """
        self.exchange(u := self.padded(rows))
        call(library("weno.h", u.ndim).extend, self.axes, u)
        lines = np.moveaxis(u, k, -1)[self.own[1:]]
        return lines, 1 / self._tables[k][0, :-1]

    def rows(self, lines: np.ndarray, k: int) -> np.ndarray:
        """Return the rows of values on the lines along an axis, without ghosts."""
        return np.moveaxis(lines, -1, k).ravel()

    def prolonged(self, coarser: Self, rows: np.ndarray) -> np.ndarray:
        """Return the rows of a `coarser` slab as its own, with means between them."""
        rows = self.taken(coarser.returned(rows))
        for k, places in enumerate(self.places):
            u, count = self.along(rows, k)[0][..., GHOSTS - 1 :], len(places)
            mean = (u[..., :count] + u[..., 2 : count + 2]) / 2
            kept = np.isin(self.kept[k][places], coarser.kept[k])
            rows = self.rows(np.where(kept, u[..., 1 : count + 1], mean), k)
        return rows


def _table(line: np.ndarray, period: float) -> np.ndarray:
    """Return weno.h's table of an axis, with a column for each line and ghost.

    Its rows are 1/h ahead; and the `_weights` of the derivative behind, and ahead.
    """
    steps = np.diff(np.append(line, line[0] + period) if period else line)
    steps = np.pad(steps, (GHOSTS, GHOSTS + (not period)), "wrap" if period else "edge")
    around = [np.roll(steps, -i) for i in range(-GHOSTS, GHOSTS)]
    return np.array([1 / steps, *_weights(around[:-1]), *_weights(around[:0:-1])])


def _weights(steps: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return WENO's numbers for the derivative at x₃, given the steps from x₀ to x₅.

    Each of three cubics, through four of the points, gives the chord from x₂ to x₃ plus
    multiples of two successive changes of the chords. Return the cubics' weights in the
    quintic, and then the two factors of each, from Newton's divided differences.
    """
    x = np.cumsum([0 * steps[0], *steps], axis=0)
    x -= x[3]
    first = x[4] * x[5] / ((x[4] - x[0]) * (x[5] - x[0]))
    last = x[0] * x[1] / ((x[5] - x[0]) * (x[5] - x[1]))
    second, third = x[2:] - x[:-2], x[3:] - x[:-3]
    h, (a, b, c) = -x[2], x[2] * x[[1, 1, 4]] / third
    factors = -a, h + a, h - b, b, h - c, c
    return [first, 1 - first - last, last, *(factors / second[[0, 1, 1, 2, 2, 3]])]
