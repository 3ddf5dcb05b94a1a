"""The differences of an iterate, with a limited deferred correction.

A first difference is corrected by a positive factor. So, for fixed corrections, the
equations are still those of a chain with the problem's own costs, and policy iteration
converges as before.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...stencils.directions import Directions
from ...stencils.frames import Kind
from ...support.parallel import anywhere, largest, range_of
from .levels import GridLevel

# The penalty on a forbidden direction is this many times the largest |u| + |∇u|.
_PENALTY = 1e4


@dataclass(frozen=True, eq=False)
class NodalDifferences:
    """The differences of u at this rank's nodes. Every member is collective.

    Attributes
    ----------
    u, deferred
        The iterate, and the values that the correction is read from, if any.
    exits
        The boundary terms of `Differences.exits`.
    speeds
        Lower bounds on the Lax–Friedrichs speeds, at each site. Late in an iteration
        the speeds may not fall, since one that jumps with ∇u can leave no root.
    adds_remainder
        Whether what the clipped `factors` leave of the correction is added as a running
        cost. That is safe unless a control could cycle for long, and gain by it.
    linked
        The linked values, if the equation has links.
    left_side
        λ + ∂u/∂t, which the Hamiltonian is to equal.
    """

    level: GridLevel
    u: np.ndarray
    deferred: np.ndarray | None
    exits: np.ndarray
    speeds: np.ndarray | float = 0.0
    adds_remainder: bool = False
    linked: np.ndarray | None = None
    left_side: np.ndarray | float = 0.0

    @cached_property
    def _curvatures(self) -> dict[bool, np.ndarray]:
        return {}

    def curvature(self, mixed: bool) -> np.ndarray:
        """Return D²u, from the `deferred` values."""
        assert self.deferred is not None
        if mixed not in self._curvatures:
            self._curvatures[mixed] = self.level.stencils.curvature(mixed)(
                self.deferred
            )
        return self._curvatures[mixed]

    @cached_property
    def _spread(self) -> float:
        assert self.deferred is not None
        return range_of(self.level.comm, self.deferred)

    def plain(self) -> np.ndarray:
        """Return the plain first differences, by (node, vector, sign)."""
        stencils = self.level.stencils
        return stencils.first_differences(self.u, self.exits).reshape(
            stencils.open.shape
        )

    @cached_property
    def _limited(self) -> tuple[np.ndarray, Any, Any]:
        values = self.plain().reshape(-1, 2 * self.level.stencils.node_set.d)
        if self.deferred is None:
            return values, 1.0, True
        term = self.level.stencils.truncation
        H = self.curvature(term.mixed) if term else None
        given = self.deferred, H, self._spread, self.adds_remainder
        return values, *term.limited(values, *given)

    @property
    def first_differences(self) -> np.ndarray:
        """The corrected u(x ± e) − u(x), for each vector e of the frame."""
        return self._limited[0]

    @property
    def factors(self) -> np.ndarray | float:
        """The limiter: the positive factors that correct the first differences."""
        return self._limited[1]

    @property
    def fully_corrected(self) -> np.ndarray | bool:
        """Whether each first difference has its whole correction; 0 has none."""
        return self._limited[2]

    def second_differences(self, directions: Directions) -> np.ndarray:
        """Return the corrected second differences along these vectors."""
        if not directions.count:
            return self.first_differences[:, :0]
        values = directions.second_differences(self.u, self.exits)
        if self.deferred is not None and (term := directions.truncation):
            values -= term.correction(self.curvature(term.mixed), self._spread)
        return values.reshape(-1, directions.count)

    def penalties(self, node: np.ndarray, forbidden: np.ndarray) -> np.ndarray:
        """Return the penalty on each direction, at sites of these nodes.

        It is 0 unless the direction is `forbidden`, or leaves through a confined side.
        """
        stencils, comm = self.level.stencils, self.level.comm
        confined = stencils.kinds == Kind.CONFINES
        if not anywhere(comm, forbidden.any() or confined.any()):
            return np.broadcast_to(0.0, forbidden.shape)
        forbidden = forbidden.copy()
        forbidden[:, ::2] |= confined[node]
        slopes = abs(self.first_differences / stencils.lengths)
        steepest = largest(comm, abs(self.u)) + largest(comm, slopes)
        return _PENALTY * (steepest or 1.0) * stencils.lengths[node] * forbidden

    def hessian(self, directions: Directions) -> np.ndarray:
        """Return D²u, with the monotone differences as its diagonal in each frame."""
        stencils = self.level.stencils
        d, axes, duals = stencils.node_set.d, stencils.axes, stencils.duals
        H = stencils.curvature(True)(self.u).reshape(-1, d, d)
        H = axes @ H @ axes.swapaxes(1, 2)
        crossed = np.isin(stencils.kinds, [Kind.NONE, Kind.REFLECTS])
        np.copyto(
            np.einsum("pii->pi", H),
            self.second_differences(directions)[:, :d],
            where=crossed,
        )
        return (duals.swapaxes(1, 2) @ H @ duals).reshape(-1, d * d)

    def gradient(self, first: np.ndarray) -> np.ndarray:
        """Return the mean of the one-sided gradients, given first differences."""
        shares = self.shares()
        centred = np.einsum("pks,pks->pk", shares, first.reshape(shares.shape))
        return np.einsum("pk,pki->pi", centred, self.level.stencils.duals)

    def straightened(self, first: np.ndarray) -> np.ndarray:
        """Return first differences, less the kink that a curved side gives any u."""
        stencils = self.level.stencils
        if stencils.node_set.grid:
            return first
        rows, found = stencils.frames.nodes, first.reshape(stencils.open.shape).copy()
        g = self.gradient(first)[rows]
        found[rows] -= np.einsum("pksi,pi->pks", stencils.turns, g)
        return found.reshape(first.shape)

    def chords(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the plain first differences, `straightened`, and their errors.

        Both are by (node, vector, sign), and the second is limited but has no cap.
        """
        stencils, term = self.level.stencils, self.level.stencils.truncation
        errors = np.zeros(stencils.open.shape)
        if term:
            errors = term.correction(stencils.curvature(term.mixed)(self.u), np.inf)
        return self.straightened(self.plain()), errors.reshape(stencils.open.shape)

    def kinks(self) -> np.ndarray:
        """Return the jump of e·∇u along each vector e; O(h³) where u is smooth."""
        jumps = np.subtract(*self.chords()).sum(axis=2)
        return abs(jumps * self.level.stencils.open.all(axis=2))

    def shares(self) -> np.ndarray:
        """Return the factors of the two one-sided differences in each centred one.

        Where there is only one, or a side gives it, that stands for both.
        """
        stencils = self.level.stencils
        used = stencils.open.copy()
        used[stencils.kinds == Kind.REFLECTS] = True, False
        return used * [1, -1] / np.maximum(used.sum(axis=2, keepdims=True), 1)
