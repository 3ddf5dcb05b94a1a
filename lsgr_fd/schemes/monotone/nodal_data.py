"""The data of a level, beside the coefficients; and the limiter of BDF2."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ...support.halos import Halo
from ...support.parallel import largest, total
from .levels import GridLevel

# BDF2 counts in full if what it adds to Euler's ∂u/∂t was predicted to within this
# part, as it is wherever u is smooth in time; and not at all beyond twice that.
_PREDICTED = 0.3
# That part is of what it adds plus this part of the largest |∂u/∂t|, since what it adds
# passes through zero where u is smooth.
_LEAST_ADDED = 0.1


class NodalData(NamedTuple):
    """The data of a level, at this rank's nodes. Every method is collective.

    Attributes
    ----------
    prescribed, values
        Whether the boundary gives u, and its values there.
    obstacles
        The lower and the upper one, if there is any.
    time_shifts, past
        The two shifts of the `TimeDerivative`; and the rows (history, last,
        expected). They are zero in a steady problem.
    conditions
        The rows (q, k) at the nodes of the facets; see `BoundaryNodes`.
    target_data
        This rank's part of the table of the targets' values; see `Targets`.
    """

    comm: MPI.Comm
    prescribed: np.ndarray
    values: np.ndarray
    obstacles: np.ndarray | None
    time_shifts: np.ndarray
    past: np.ndarray
    conditions: np.ndarray
    target_data: np.ndarray

    def coarsened(self, level: GridLevel) -> "NodalData":
        """Return those of the level below."""
        assert level.coarsening
        kept = level.coarsening.kept
        prescribed, values = self.prescribed[kept], self.values[kept]
        # A small part on which u is given must not vanish between the nodes.
        vanishing = self.prescribed & (
            level.coarsening.interpolated(1.0 * prescribed) == 0
        )
        parents = Halo(
            level.coarsening.node_set.numbering, level.coarsening.parents[vanishing]
        )
        counts = parents.summed(np.ones(vanishing.sum()))
        np.divide(
            parents.summed(self.values[vanishing]), counts, values, where=counts > 0
        )
        prescribed |= counts > 0
        obstacles = None if self.obstacles is None else self.obstacles[kept]
        return self._replace(
            prescribed=prescribed,
            values=values,
            obstacles=obstacles,
            past=self.past[kept],
        )

    def _defect(self, u: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return Euler's ∂u/∂t, what BDF2 adds, its size, and the part unpredicted."""
        bdf2, euler = ((u[:, None] - self.past[:, :2]) * self.time_shifts).T
        added = bdf2 - euler
        size = abs(added) + _LEAST_ADDED * largest(self.comm, abs(euler))
        with np.errstate(all="ignore"):
            return euler, added, size, np.nan_to_num((added - self.past[:, 2]) / size)

    def share_of_bdf2(self, u: np.ndarray) -> np.ndarray:
        """Return BDF2's weight in ∂u/∂t; the rest is that of backward Euler.

        BDF2 overshoots where u has a kink in time, and Euler's method does not.
        """
        return np.clip(2 - abs(self._defect(u)[3]) / _PREDICTED, 0, 1)

    def through_share(self, u: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """Return the derivatives of loads · ∂u/∂t through that weight, by u and `past`.

        The loads must be zero where the weight is 0 or 1.
        """
        euler, added, size, defect = self._defect(u)
        by_defect = np.divide(
            -loads * added, _PREDICTED * size, out=0 * u, where=loads != 0
        )
        by_size, by_expected = -by_defect * abs(defect), -by_defect * np.sign(defect)
        by_added = by_size * np.sign(added) - by_expected
        fastest = np.sign(euler) * (abs(euler) == largest(self.comm, abs(euler)))
        share = total(self.comm, by_size) / (total(self.comm, abs(fastest)) or 1)
        by_euler = _LEAST_ADDED * share * fastest - by_added
        by_past = -np.column_stack([by_added, by_euler]) * self.time_shifts
        return np.column_stack([-by_past.sum(axis=1), by_past, by_expected])
