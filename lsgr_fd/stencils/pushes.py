"""The discretisation of a push: a singular control, at a cost per unit of motion."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..support.parallel import largest
from .differences import LEAST_TIME, Stencils
from .node_set import Rays

# A component of a push, or a net cost, below this part of the whole is round-off.
_ROUND_OFF = 1e-9
# A longer ray has less numerical diffusion per length, but may overshoot the free
# boundary. Its length is the best for this wavenumber: half a wave across the domain.
_WAVENUMBER = 3.0


class PushRays(NamedTuple):
    """The rows at which a push follows a ray; with the rays, amounts and costs."""

    rows: np.ndarray
    rays: Rays
    amounts: np.ndarray
    costs: np.ndarray


class Pushes:
    """A push at this rank's nodes, given their rows (cost, direction); collective.

    It is upwinded along the frame, as a drift is. Unless the differences are
    `corrected`, that adds a numerical diffusion across the push, which outweighs a
    small cost of trading. So an oblique push then follows its own ray, as in a
    semi-Lagrangian scheme.

    Without corrections a move is priced by the trapezoidal rule, so that a round trip
    which costs nothing does so in the chain too.

    Attributes
    ----------
    drift
        The factors of the first differences; zero if the push would leave the domain.
    rate
        The rate at which those leave each node.
    local_cost, cost
        The cost of a unit of pushing: at each node, and over its upwind move.
    """

    def __init__(self, stencils: Stencils, table: np.ndarray, corrected: bool) -> None:
        self._node_set = stencils.node_set
        self._first = self._node_set.numbering.first
        self.local_cost, directions = table[:, 0], table[:, 1:]
        self.directions, self.cost = directions, self.local_cost
        self._prices = np.column_stack(
            [table[:, 0], self._node_set.length(table[:, 1:])]
        )
        drift = stencils.upwinded(directions)
        closed = ~stencils.open.reshape(drift.shape)
        used = drift > _ROUND_OFF * drift.sum(axis=1, keepdims=True)
        allowed = ~(used & closed).any(axis=1)
        self.drift = drift * ~closed * allowed[:, None]
        totals = stencils.first_differences.totals.reshape(drift.shape)
        self.rate = (self.drift * totals).sum(axis=1)
        self._by_ray = allowed & (used.sum(axis=1) > 1) & (not corrected)
        self._embedded, self._duals = stencils.embedded, stencils.duals
        if self._embedded:
            # No ray hits a point, but the first differences beside it do.
            self._by_ray &= ~self._embedded.by_a_spot
        if not corrected:
            rows = np.flatnonzero(self.rate)
            changes = np.stack([*map(stencils.first_differences, self._prices.T)], 1)
            changes = changes.reshape(*drift.shape, 2)[rows]
            rise = np.einsum("pk,pki->pi", self.drift[rows], changes)
            ends = self._prices[rows] + rise / self.rate[rows, None]
            self.cost = self.local_cost.copy()
            self.cost[rows] = self._mean_cost(rows, ends)

    def _mean_cost(self, rows: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Return the trapezoidal unit cost, given (cost, |direction|) at the ends."""
        here = self._prices[rows]
        cost, length = (here + ends).T
        return cost / length * here[:, 1]

    def _along(self, rows: np.ndarray, rays: Rays) -> PushRays:
        length = self._node_set.length
        amounts = length(rays.offsets) / length(self.directions[rows])
        prices = self._node_set.numbering.read(self._prices, rays.ends)
        ends = np.einsum("pk,pki->pi", rays.weights, prices)
        return PushRays(rows, rays, amounts, amounts * self._mean_cost(rows, ends))

    @cached_property
    def best_rays(self) -> PushRays:
        """The rays of the most accurate lengths."""
        rows = np.flatnonzero(self._by_ray)
        ways = self.directions[rows] / self.drift[rows].max(axis=1, keepdims=True)
        rays = self._node_set.follow(self._first + rows, ways, _WAVENUMBER, LEAST_TIME)
        return self._along(rows, self._up_to_targets(rows, rays))

    def _up_to_targets(self, rows: np.ndarray, rays: Rays) -> Rays:
        """Return the rays, each ended within half a spacing of any target it enters."""
        if not self._embedded:
            return rays
        node_set, offsets = self._node_set, rays.offsets.copy()
        spacings = abs(np.einsum("pki,pi->pk", self._duals[rows], offsets))
        parts = int(2 * max(largest(node_set.comm, spacings), 0)) + 1
        for share in np.arange(parts, 0, -1) / parts:
            short = node_set.reach(self._first + rows, share * offsets)
            around = node_set.numbering.read(self._embedded.level_sets, short.ends)
            inside = (np.einsum("pk,pkt->pt", short.weights, around) <= 0).any(axis=1)
            for part, new in zip(rays, short, strict=True):
                part[inside] = new[inside]
        return rays

    def rays_of(self, amounts: np.ndarray) -> PushRays:
        """Return the rays that push by these amounts, or as far as the boundary."""
        rows = np.flatnonzero(amounts)
        offsets = amounts[rows, None] * self.directions[rows]
        return self._along(rows, self._node_set.reach(self._first + rows, offsets))


def paying_round_trips(pushes: Sequence[Pushes]) -> np.ndarray:
    """Return at which nodes amounts λ ≥ 0 have Σ λ direction = 0 and Σ λ cost < 0.

    By Farkas's lemma no ∇u then meets all the pushes' conditions. By Carathéodory's
    theorem it is enough to try d + 1 pushes at a time, with a single such λ.
    """
    node_set = pushes[0]._node_set
    prices = np.column_stack([push.local_cost for push in pushes])
    ways = np.stack([push.directions / node_set.units for push in pushes], axis=2)
    lengths = np.linalg.norm(ways, axis=1)
    # A push that would leave the domain is not made.
    made = (np.column_stack([push.rate for push in pushes]) > 0) | (lengths == 0)
    lengths[lengths == 0] = 1
    ways, prices = ways / lengths[:, None], prices / lengths
    pays = np.zeros(len(ways), bool)
    for count in range(1, node_set.d + 2):
        for some in map(list, combinations(range(len(pushes)), count)):
            rows = made[:, some].all(axis=1) & (prices[:, some] < 0).any(axis=1)
            way, price = ways[rows][..., some], prices[rows][:, some]
            amounts = abs(np.linalg.svd(way)[2][:, -1])
            closed = abs(np.einsum("pik,pk->pi", way, amounts)).max(axis=1) < _ROUND_OFF
            net = (amounts * price).sum(axis=1)
            pays[rows] |= closed & (net < -_ROUND_OFF * abs(price).sum(axis=1))
    return pays
