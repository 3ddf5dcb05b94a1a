"""What a chain sees of u: one-sided slopes and second differences.

A monotone difference reads more of D²u than it should, and that costs it an order. The
correction takes this excess off again, by a harmonic mean of D²u at the node and ahead
of it. That is 0 if they differ in sign, and near the lesser at a kink. It is capped, so
that it vanishes as the mesh is refined and the limit is that of the monotone scheme, as
in Froese and Oberman's filtered schemes.

A slope is corrected by a positive factor. So, for fixed corrections, the equations are
still those of a chain with the problem's own costs, and policy iteration is as safe.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...stencils.differences import Stencils
from ...stencils.frames import Kind
from ...stencils.rates import Directions
from ...stencils.sums import Differences
from .levels import GridLevel

# A slope's correction is at most this many times √h, in units of u's range and of the
# domain. A smooth u needs h |D²u|/2, so this binds only beside a jump.
_CAP = 30
# The weight of D²u ahead in the mean. With it a slope on an even grid is of third
# order.
_AHEAD = 1 / 3
# The least and the largest factor of a slope. A parabola's needs 2 beside its vertex.
_FACTORS = 0.25, 2.5
# A move that a side forbids costs this many times the largest slope.
_FORBIDDING = 1e4
# An excess below this part of the whole is round-off.
_NO_EXCESS = 1e-9


class TruncationTerm(NamedTuple):
    """What some differences read of D²u and should not; the caps are for a range 1."""

    differences: Differences
    matrices: np.ndarray
    caps: np.ndarray
    mixed: bool

    @classmethod
    def of(
        cls,
        stencils: Stencils,
        differences: Differences,
        matrices: np.ndarray,
        order: int,
    ) -> "TruncationTerm | None":
        """Return it for differences of this order, or None if they have none."""
        node_set, node = stencils.node_set, differences.node
        scale = np.outer(node_set.units, node_set.units).ravel()
        size = abs(differences.second) @ (1 / scale)
        if stencils.cuts:
            # There D²u holds the target's edge, which the differences allow for.
            matrices = matrices * ~stencils.beside_a_target[node, None]
        felt = (abs(matrices) > _NO_EXCESS * size[:, None] * scale).any(axis=0)
        if not felt.any():
            return None
        # On the boundary a second difference stands for a condition on a slope.
        order = np.where(stencils.kinds.any(axis=1), 1, order)[node]
        caps = _CAP * np.sqrt(2 * size) ** (order + 0.5)
        mixed = bool(felt[~np.eye(node_set.d, dtype=bool).ravel()].any())
        return cls(differences, matrices, caps, mixed)

    def _limited(self, H: np.ndarray, spread: float) -> tuple[np.ndarray, ...]:
        """Return the correction, and its derivatives by D²u here and ahead."""
        here, ahead = self.differences.contractions(self.matrices, H)
        blend = np.where(here * ahead > 0, _AHEAD * here + (1 - _AHEAD) * ahead, np.inf)
        mean = here * (ahead / blend)
        caps = np.multiply(spread, self.caps, out=0 * mean, where=self.caps > 0)
        blend[abs(mean) > caps] = np.inf
        first_differences = (
            (1 - _AHEAD) * (ahead / blend) ** 2,
            _AHEAD * (here / blend) ** 2,
        )
        return np.clip(mean, -caps, caps), *first_differences

    def correction(self, H: np.ndarray, spread: float) -> np.ndarray:
        """Return what to take off the differences, for a u of this range."""
        return self._limited(H, spread)[0]

    def transposed(self, H: np.ndarray, spread: float, loads: np.ndarray) -> np.ndarray:
        """Return the derivative of loads · correction by H."""
        (_, by_here, by_ahead), parts = self._limited(H, spread), self.differences
        far = np.divide(
            loads * by_ahead, parts.totals, out=0 * loads, where=parts.totals > 0
        )
        result = parts.weights.T @ (far[:, None] * self.matrices)
        np.add.at(result, parts.node, (loads * by_here)[:, None] * self.matrices)
        return result


class TruncationTerms:
    """The excess of a level's slopes, and of the bends that were last asked for."""

    def __init__(self, stencils: Stencils) -> None:
        self._stencils = stencils
        self._last: tuple[Directions, TruncationTerm | None] | None = None

    @cached_property
    def of_first_differences(self) -> TruncationTerm | None:
        """That of the slopes."""
        first_differences = self._stencils.first_differences
        return TruncationTerm.of(
            self._stencils, first_differences, first_differences.second, 1
        )

    def of_second_differences(self, directions: Directions) -> TruncationTerm | None:
        """Return that of the bends."""
        if not (self._last and self._last[0] is directions):
            found = TruncationTerm.of(
                self._stencils, directions.second_differences, directions.truncation, 2
            )
            self._last = directions, found
        return self._last[1]


@dataclass(frozen=True, eq=False)
class NodalDifferences:
    """The differences of u. Arrays are for this rank's nodes, unless said otherwise.

    Attributes
    ----------
    u, deferred
        The values at all nodes, and those that the corrections are read from, if any.
    exits
        The slopes that the reflecting sides give.
    speeds
        The least speeds of a viscosity, at each site. They stop falling during a run,
        since one that jumped with the slopes could leave the equations without a root.
    whole
        Whether what the factors leave of the corrections is added as a cost. That is
        safe unless a control could circle for long, and gain by it.
    linked
        What the equation's links read, if it has any.
    """

    level: GridLevel
    truncation: TruncationTerms
    u: np.ndarray
    deferred: np.ndarray | None
    exits: np.ndarray
    speeds: np.ndarray | float = 0.0
    whole: bool = False
    linked: np.ndarray | None = None

    @cached_property
    def _curvatures(self) -> dict[bool, np.ndarray]:
        return {}

    def curvature(self, mixed: bool) -> np.ndarray:
        """Return D²u at all nodes, from the `deferred` values."""
        assert self.deferred is not None
        if mixed not in self._curvatures:
            self._curvatures[mixed] = self.level.stencils.curvature(mixed)(
                self.deferred
            )
        return self._curvatures[mixed]

    def _correction(self, excess: TruncationTerm) -> np.ndarray:
        assert self.deferred is not None
        return excess.correction(self.curvature(excess.mixed), np.ptp(self.deferred))

    def _by_node(self, first_differences: np.ndarray) -> np.ndarray:
        return first_differences.reshape(len(self.u), -1)[self.level.own]

    @cached_property
    def _deferred_slopes(self) -> np.ndarray:
        assert self.deferred is not None
        return self._by_node(self.level.stencils.first_differences(self.deferred))

    @cached_property
    def _wanted(self) -> np.ndarray | float:
        if self.deferred is None or not (
            excess := self.truncation.of_first_differences
        ):
            return 1.0
        first_differences, change = (
            self._deferred_slopes,
            self._by_node(self._correction(excess)),
        )
        return 1 - np.divide(
            change,
            first_differences,
            out=0 * first_differences,
            where=first_differences != 0,
        )

    @cached_property
    def factors(self) -> np.ndarray | float:
        """The positive factors that correct the slopes."""
        return np.clip(self._wanted, *_FACTORS)

    @cached_property
    def follows(self) -> np.ndarray | bool:
        """Whether each slope has its whole correction; one of 0 has none."""
        if self.deferred is None:
            return True
        unclipped = (self.factors == self._wanted) | self.whole
        return unclipped & (self._deferred_slopes != 0)

    @cached_property
    def first_differences(self) -> np.ndarray:
        """The slopes along each vector of the frame and against it."""
        plain = self._by_node(self.level.stencils.first_differences(self.u, self.exits))
        values = self.factors * plain
        if self.whole and self.deferred is not None:
            values += (self._wanted - self.factors) * self._deferred_slopes
        return values

    def second_differences(self, directions: Directions) -> np.ndarray:
        """Return the second differences along these vectors."""
        if not directions.count:
            return self.first_differences[:, :0]
        values = directions.second_differences(self.u, self.exits)
        if self.deferred is not None and (
            excess := self.truncation.of_second_differences(directions)
        ):
            values -= self._correction(excess)
        return values.reshape(-1, directions.count)

    def penalties(self, of: np.ndarray, shut: np.ndarray) -> np.ndarray:
        """Return what a forbidden slope costs, at sites of these nodes; else 0."""
        stencils, own = self.level.stencils, self.level.own
        barred = shut.copy()
        barred[:, ::2] |= stencils.kinds[own][of] == Kind.CONFINES
        if not barred.any():
            return np.zeros(barred.shape)
        first_differences = stencils.first_differences(self.u, self.exits).reshape(
            len(self.u), -1
        )
        steepest = abs(self.u).max() + (abs(first_differences) / stencils.lengths).max()
        return _FORBIDDING * (steepest or 1.0) * stencils.lengths[own][of] * barred

    def hessian(self, directions: Directions) -> np.ndarray:
        """Return the flattened D²u whose diagonal in each frame is the bends'."""
        stencils, own = self.level.stencils, self.level.own
        d, axes, duals = stencils.node_set.d, stencils.axes[own], stencils.duals[own]
        H = stencils.curvature(True)(self.u)[own].reshape(-1, d, d)
        H = axes @ H @ axes.swapaxes(1, 2)
        crossed = np.isin(stencils.kinds[own], [Kind.NONE, Kind.REFLECTS])
        np.copyto(
            np.einsum("pii->pi", H),
            self.second_differences(directions)[:, :d],
            where=crossed,
        )
        return (duals.swapaxes(1, 2) @ H @ duals).reshape(-1, d * d)

    def chords(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the plain slopes at all nodes, and what curvature adds to them.

        Both are by (node, vector, sense), and the second has no cap.
        """
        stencils, excess = self.level.stencils, self.truncation.of_first_differences
        first_differences = stencils.first_differences(self.u, self.exits).reshape(
            stencils.open.shape
        )
        if not excess:
            return first_differences, 0 * first_differences
        second_differences = excess.correction(
            stencils.curvature(excess.mixed)(self.u), np.inf
        )
        return first_differences, second_differences.reshape(first_differences.shape)

    def kinks(self) -> np.ndarray:
        """Return the jump of the slope along each vector; O(h³) where u is smooth."""
        jumps = np.subtract(*self.chords()).sum(axis=2)
        return abs(jumps * self.level.stencils.open.all(axis=2))[self.level.own]

    def shares(self) -> np.ndarray:
        """Return the factors of the two one-sided differences in each centred one.

        Where there is only one, or a side gives it, that stands for both.
        """
        stencils, own = self.level.stencils, self.level.own
        used = stencils.open[own].copy()
        used[stencils.kinds[own] == Kind.REFLECTS] = True, False
        return used * [1, -1] / np.maximum(used.sum(axis=2, keepdims=True), 1)
