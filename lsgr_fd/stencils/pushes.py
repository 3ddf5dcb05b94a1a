"""The moves by which a chain follows a push."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .differences import SOONEST, Stencils
from .node_set import Rays
from .rates import Directions

# A push's part along a vector of the frame is round-off below this part of the whole.
_NO_PART = 1e-9
# A longer ray is blurred less for its length, and may overshoot the edge of the region
# in which to push. It is as long as suits a u with half a wave across the domain.
_WAVE = 3.0


class PushRays(NamedTuple):
    """The places in a range of nodes that leap, their rays, amounts and costs."""

    rows: np.ndarray
    rays: Rays
    amounts: np.ndarray
    costs: np.ndarray


class Pushes:
    """A push at a range of nodes, given the rows (cost, direction) at all.

    It is split along the frame, as a drift is. Unless those slopes are `corrected`, the
    split is a noise across the push, which outweighs a small cost of trading. So a push
    that is oblique to the frame then leaps along its own ray.

    Such a plain move is priced by the trapezoidal rule, so that a round trip which
    costs nothing does so in the chain too.

    Attributes
    ----------
    drift
        The factors of the slopes; zero where the push would leave the domain.
    pace
        The rate at which those leave each node.
    local_cost, cost
        That of a unit of pushing at each node, and along the slopes.
    """

    def __init__(
        self, stencils: Stencils, own: slice, table: np.ndarray, corrected: bool
    ) -> None:
        self._web, self._first = stencils.node_set, own.start
        self.local_cost, directions = table[own, 0], table[own, 1:]
        self.directions, self.cost = directions, self.local_cost
        self._prices = np.column_stack([table[:, 0], self._web.length(table[:, 1:])])
        no_noise = np.zeros((len(directions), stencils.node_set.d**2))
        drift = Directions(stencils, own).rates(no_noise, directions, slice(None))
        shut = ~stencils.open[own].reshape(drift.shape)
        felt = drift > _NO_PART * drift.sum(axis=1, keepdims=True)
        may = ~(felt & shut).any(axis=1)
        self.drift = drift * ~shut * may[:, None]
        totals = stencils.first_differences.totals.reshape(-1, drift.shape[1])[own]
        self.pace = (self.drift * totals).sum(axis=1)
        # Only the slopes end at a target's edge.
        by_slopes = corrected or bool(stencils.cuts)
        self._leaps = may & (felt.sum(axis=1) > 1) & (not by_slopes)
        if not corrected:
            rows = np.flatnonzero(self.pace)
            first_differences = np.stack(
                [*map(stencils.first_differences, self._prices.T)], axis=1
            )
            first_differences = first_differences.reshape(len(table), -1, 2)[own][rows]
            rise = np.einsum("pk,pki->pi", self.drift[rows], first_differences)
            ends = self._prices[own][rows] + rise / self.pace[rows, None]
            self.cost = self.local_cost.copy()
            self.cost[rows] = self._mean_cost(rows, ends)

    def _mean_cost(self, rows: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Return a unit's cost on moves, given (cost, |direction|) at their ends."""
        here = self._prices[self._first + rows]
        cost, length = (here + ends).T
        return cost / length * here[:, 1]

    def _along(self, rows: np.ndarray, rays: Rays) -> PushRays:
        length = self._web.length
        amounts = length(rays.first) / length(self.directions[rows])
        ends = np.einsum("pk,pki->pi", rays.weights, self._prices[rays.ends])
        return PushRays(rows, rays, amounts, amounts * self._mean_cost(rows, ends))

    @cached_property
    def best_rays(self) -> PushRays:
        """Those of the best lengths."""
        rows = np.flatnonzero(self._leaps)
        ways = self.directions[rows] / self.drift[rows].max(axis=1, keepdims=True)
        return self._along(
            rows, self._web.follow(self._first + rows, ways, _WAVE, SOONEST)
        )

    def rays_of(self, amounts: np.ndarray) -> PushRays:
        """Return those that push by these amounts, or as far as the boundary."""
        rows = np.flatnonzero(amounts)
        offsets = amounts[rows, None] * self.directions[rows]
        return self._along(rows, self._web.reach(self._first + rows, offsets))


def paying_round_trips(pushes: Sequence[Pushes]) -> np.ndarray:
    """Return at which nodes amounts λ ≥ 0 have Σ λ direction = 0 and Σ λ cost < 0.

    By Farkas's lemma no ∇u then meets all the pushes' conditions. By Carathéodory's
    theorem it is enough to try d + 1 pushes at a time, with a single such λ.
    """
    node_set, prices = (
        pushes[0]._web,
        np.column_stack([push.local_cost for push in pushes]),
    )
    ways = np.stack([push.directions / node_set.units for push in pushes], axis=2)
    lengths = np.linalg.norm(ways, axis=1)
    # A push that would leave the domain is not made.
    made = (np.column_stack([push.pace for push in pushes]) > 0) | (lengths == 0)
    lengths[lengths == 0] = 1
    ways, prices = ways / lengths[:, None], prices / lengths
    pays = np.zeros(len(ways), bool)
    for count in range(1, node_set.d + 2):
        for some in map(list, combinations(range(len(pushes)), count)):
            rows = made[:, some].all(axis=1) & (prices[:, some] < 0).any(axis=1)
            way, price = ways[rows][..., some], prices[rows][:, some]
            amounts = abs(np.linalg.svd(way)[2][:, -1])
            closed = abs(np.einsum("pik,pk->pi", way, amounts)).max(axis=1) < _NO_PART
            paid = amounts * price
            pays[rows] |= closed & (
                paid.sum(axis=1) < -_NO_PART * abs(price).sum(axis=1)
            )
    return pays
