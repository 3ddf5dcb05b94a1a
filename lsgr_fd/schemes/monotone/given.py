"""The data that a chain reads at its nodes, beside the coefficients."""

from typing import NamedTuple

import numpy as np

from .levels import Level

# BDF2 counts in full if what it adds to Euler's ∂u/∂t was foreseen to within this part,
# as it is wherever u is smooth; and not at all beyond twice that.
_FORESEEN = 0.3
# What it adds counts as at least this part of the largest ∂u/∂t, since it passes
# through zero where u is smooth.
_LEAST_ADDED = 0.1


class Given(NamedTuple):
    """The data of a level, at all its nodes.

    Attributes
    ----------
    held, values
        Whether the boundary gives u, and its values there.
    obstacles
        The lower and the upper one, if there is any.
    paces, past
        The two shifts of the `TimeDerivative`; and the rows (history, last,
        expected). They are zero in a steady problem.
    conditions
        The rows (q, k) at the nodes of the facets; see `Walls`.
    aims
        The table of the targets' values; see `Targets`.
    """

    held: np.ndarray
    values: np.ndarray
    obstacles: np.ndarray | None
    paces: np.ndarray
    past: np.ndarray
    conditions: np.ndarray
    aims: np.ndarray

    def coarsened(self, level: Level) -> "Given":
        """Return those of the level below."""
        assert level.link
        kept, parents = level.link.kept, level.link.parents
        held, values = self.held[kept], self.values[kept]
        # A small part on which u is given must not vanish between the nodes.
        lost = self.held & (level.link.interpolated(1.0 * held) == 0)
        held[parents[lost]], values[parents[lost]] = True, self.values[lost]
        obstacles = None if self.obstacles is None else self.obstacles[kept]
        return self._replace(
            held=held, values=values, obstacles=obstacles, past=self.past[kept]
        )

    def share_of_bdf2(self, u: np.ndarray) -> np.ndarray:
        """Return its weight in ∂u/∂t, against that of Euler's method.

        BDF2 overshoots where u has a kink in time, and Euler's method does not.
        """
        bdf2, euler = ((u[:, None] - self.past[:, :2]) * self.paces).T
        size = abs(bdf2 - euler) + _LEAST_ADDED * abs(euler).max()
        with np.errstate(all="ignore"):
            miss = np.nan_to_num(abs(bdf2 - euler - self.past[:, 2]) / size)
        return np.clip(2 - miss / _FORESEEN, 0, 1)
