"""The differences of an iterate, with a limited deferred correction.

A monotone difference has a truncation term T:D²u, which costs it an order. The
correction subtracts that term, as a harmonic mean of its values at the node and ahead
of it, like van Leer's limiter: it is 0 if they differ in sign, and near the lesser at a
kink. It is also capped, so that it vanishes as the mesh is refined and the limit is
that of the monotone scheme, as in Froese and Oberman's filtered schemes.

A first difference is corrected by a positive factor. So, for fixed corrections, the
equations are still those of a chain with the problem's own costs, and policy iteration
converges as before.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...stencils.differences import Stencils
from ...stencils.frames import Kind
from ...stencils.rates import Directions
from ...stencils.sums import Differences
from ...support.parallel import anywhere, largest, range_of
from .levels import GridLevel

# The correction of a derivative is at most this many times √h, in units of u's range
# and of the domain. A smooth u needs h |D²u|/2, so this binds only beside a jump.
_CAP = 30
# The weight of D²u ahead in the mean. It gives third order on a uniform grid.
_AHEAD = 1 / 3
# The bounds of a first difference's factor. A parabola needs 2 beside its vertex.
_FACTORS = 0.25, 2.5
# The penalty on a forbidden direction is this many times the largest |u| + |∇u|.
_PENALTY = 1e4
# A truncation term below this part of the difference's second moment is round-off.
_ROUND_OFF = 1e-9


class TruncationTerm(NamedTuple):
    """The terms T:D²u by which some differences err.

    Attributes
    ----------
    matrices, mixed
        Each T, and whether any has an entry off the diagonal.
    caps
        The largest corrections, for a u whose range is 1.
    """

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
        """Return it for differences of this order, or None if no rank's have any."""
        node_set, node = stencils.node_set, differences.node
        scale = np.outer(node_set.units, node_set.units).ravel()
        size = abs(differences.second) @ (1 / scale)
        if stencils.embedded:
            # There D²u sees the kink at the target's edge, which the cuts allow for.
            matrices = matrices * ~stencils.beside_a_target[node, None]
        nonzero = (abs(matrices) > _ROUND_OFF * size[:, None] * scale).any(axis=0)
        if not anywhere(node_set.comm, nonzero):
            return None
        # On the boundary a second difference stands for a condition on ∇u.
        order = np.where(stencils.kinds.any(axis=1), 1, order)[node]
        caps = _CAP * np.sqrt(2 * size) ** (order + 0.5)
        mixed = anywhere(
            node_set.comm, nonzero[~np.eye(node_set.d, dtype=bool).ravel()]
        )
        return cls(differences, matrices, caps, mixed)

    def _limited(self, H: np.ndarray, spread: float) -> tuple[np.ndarray, ...]:
        """Return the correction, and its derivatives by D²u here and ahead."""
        here, ahead = self.differences.contractions(self.matrices, H)
        blend = np.where(here * ahead > 0, _AHEAD * here + (1 - _AHEAD) * ahead, np.inf)
        mean = here * (ahead / blend)
        caps = np.multiply(spread, self.caps, out=0 * mean, where=self.caps > 0)
        blend[abs(mean) > caps] = np.inf
        by_here = (1 - _AHEAD) * (ahead / blend) ** 2
        return np.clip(mean, -caps, caps), by_here, _AHEAD * (here / blend) ** 2

    def correction(self, H: np.ndarray, spread: float) -> np.ndarray:
        """Return what to take off the differences, for a u of this range."""
        return self._limited(H, spread)[0]

    def transposed(self, H: np.ndarray, spread: float, loads: np.ndarray) -> np.ndarray:
        """Return the derivative of loads · correction by H."""
        (_, by_here, by_ahead), parts = self._limited(H, spread), self.differences
        far = np.divide(
            loads * by_ahead, parts.totals, out=0 * loads, where=parts.totals > 0
        )
        result = parts.matrix.transposed(far[:, None] * self.matrices)
        np.add.at(result, parts.node, (loads * by_here)[:, None] * self.matrices)
        return result


class TruncationTerms:
    """A level's truncation terms, which do not depend on the data."""

    def __init__(self, stencils: Stencils) -> None:
        self._stencils = stencils
        self._last: tuple[Directions, TruncationTerm | None] | None = None

    @cached_property
    def of_first_differences(self) -> TruncationTerm | None:
        """That of the first differences."""
        differences = self._stencils.first_differences
        return TruncationTerm.of(self._stencils, differences, differences.second, 1)

    def of_second_differences(self, directions: Directions) -> TruncationTerm | None:
        """Return that of the second differences; the last is kept."""
        if not (self._last and self._last[0] is directions):
            found = TruncationTerm.of(
                self._stencils, directions.second_differences, directions.truncation, 2
            )
            self._last = directions, found
        return self._last[1]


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
    """

    level: GridLevel
    truncation: TruncationTerms
    u: np.ndarray
    deferred: np.ndarray | None
    exits: np.ndarray
    speeds: np.ndarray | float = 0.0
    adds_remainder: bool = False
    linked: np.ndarray | None = None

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

    def _correction(self, term: TruncationTerm) -> np.ndarray:
        assert self.deferred is not None
        spread = range_of(self.level.comm, self.deferred)
        return term.correction(self.curvature(term.mixed), spread)

    def _by_node(self, values: np.ndarray) -> np.ndarray:
        """Return a value for each first difference, with a row for each node."""
        return values.reshape(-1, 2 * self.level.stencils.node_set.d)

    @cached_property
    def _plain(self) -> np.ndarray:
        """The first differences, without the correction."""
        return self.level.stencils.first_differences(self.u, self.exits)

    @cached_property
    def _of_deferred(self) -> np.ndarray:
        assert self.deferred is not None
        return self._by_node(self.level.stencils.first_differences(self.deferred))

    @cached_property
    def _unclipped(self) -> np.ndarray | float:
        """The corrected first differences of `deferred` over the plain ones."""
        term = None if self.deferred is None else self.truncation.of_first_differences
        if not term:
            return 1.0
        plain, change = self._of_deferred, self._by_node(self._correction(term))
        return 1 - np.divide(change, plain, out=0 * plain, where=plain != 0)

    @cached_property
    def factors(self) -> np.ndarray | float:
        """The limiter: the positive factors that correct the first differences."""
        return np.clip(self._unclipped, *_FACTORS)

    @cached_property
    def fully_corrected(self) -> np.ndarray | bool:
        """Whether each first difference has its whole correction; 0 has none."""
        if self.deferred is None:
            return True
        unclipped = (self.factors == self._unclipped) | self.adds_remainder
        return unclipped & (self._of_deferred != 0)

    @cached_property
    def first_differences(self) -> np.ndarray:
        """The corrected u(x ± e) − u(x), for each vector e of the frame."""
        values = self.factors * self._by_node(self._plain)
        if self.adds_remainder and self.deferred is not None:
            values += (self._unclipped - self.factors) * self._of_deferred
        return values

    def second_differences(self, directions: Directions) -> np.ndarray:
        """Return the corrected second differences along these vectors."""
        if not directions.count:
            return self.first_differences[:, :0]
        values = directions.second_differences(self.u, self.exits)
        if self.deferred is not None and (
            term := self.truncation.of_second_differences(directions)
        ):
            values -= self._correction(term)
        return values.reshape(-1, directions.count)

    def penalties(self, node: np.ndarray, forbidden: np.ndarray) -> np.ndarray:
        """Return the penalty on each direction, at sites of these nodes.

        It is 0 unless the direction is `forbidden`, or leaves through a confined side.
        """
        stencils, comm = self.level.stencils, self.level.comm
        forbidden = forbidden.copy()
        forbidden[:, ::2] |= stencils.kinds[node] == Kind.CONFINES
        if not anywhere(comm, forbidden):
            return np.zeros(forbidden.shape)
        slopes = abs(self._plain / stencils.lengths.ravel())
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

    def chords(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the plain first differences, and their truncation terms.

        Both are by (node, vector, sign), and the second is limited but has no cap.
        """
        stencils, term = self.level.stencils, self.truncation.of_first_differences
        errors = 0 * self._plain
        if term:
            errors = term.correction(stencils.curvature(term.mixed)(self.u), np.inf)
        shape = stencils.open.shape
        return self._plain.reshape(shape), errors.reshape(shape)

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
