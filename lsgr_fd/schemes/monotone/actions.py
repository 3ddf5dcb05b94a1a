"""The best action at each node of a chain: a switch, an impulse or a push.

The quasi-variational inequality is penalised: an action is a move at a very high rate,
which the controller may choose. So the matrix is regular for every policy, even one
with a cycle of switches.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import coo_array, csr_array

from ...problems.coupling.links import Action
from ...problems.equation import Equation
from ...stencils.pushes import Pushes, paying_round_trips
from ...support.parallel import refuse, require_finite
from ..coupling.formulas import NodalFormula
from ..coupling.impulses import ImpulseSearch, keep_round_trips_fair
from ..coupling.landings import Landings
from ..coupling.links import kernel_of
from ..sides.boundary import Boundary
from .differences import NodalDifferences
from .levels import GridLevel

PENALTY_RATE = 1e8
"""An action's rate, relative to that of leaving its node otherwise. It is about
1/√ε: the delay errs by 1 part in this, and so does round-off on a cycle."""

ROUND_TRIP_PAYS = (
    "`actions` has a round trip through {} that pays, so the value is infinite. Make "
    "every round trip cost at least 0."
)


class Interventions(NamedTuple):
    """An action at each node.

    Attributes
    ----------
    which, gain
        Its index among the equation's actions, or −1; and what it would add to u.
    drift
        For an upwinded push, the factors of the first differences in that gain.
    ends, weights
        For any other, the unknowns that it leads to, and their probabilities.
    size
        For an impulse, its size, in the set that is searched.
    amount
        For a push along a ray, how much of it.
    """

    which: np.ndarray
    gain: np.ndarray
    drift: np.ndarray
    ends: np.ndarray
    weights: np.ndarray
    size: np.ndarray
    amount: np.ndarray

    def replaced(self, where: np.ndarray, other: Self) -> Self:
        """Return these, with another's at some nodes."""
        return type(self)(
            *(np.where(where, b.T, a.T).T for a, b in zip(self, other, strict=True))
        )

    @property
    def is_nonlocal(self) -> np.ndarray:
        """Whether each leads to its `ends`, and is not a drift."""
        return (self.which >= 0) & ~self.drift.any(axis=1)

    def matrix(self, rates: np.ndarray, columns: int) -> csr_array:
        """Return the transitions of the nonlocal actions, at these rates."""
        node, k = np.nonzero(self.weights)
        return coo_array(
            (rates[node] * self.weights[node, k], (node, self.ends[node, k])),
            (len(rates), columns),
        ).tocsr()


class ActionKernels:
    """For each action, the kernel of its cost, landing or direction, and size.

    Attributes
    ----------
    pushes_are_plain
        Whether pushes take first differences without the correction. That would change
        the rate of exchange between two pushes, and a round trip could then pay.
    width
        The most components that an impulse's size has.
    """

    def __init__(self, equation: Equation) -> None:
        self.actions = equation.coupling.actions
        self.kernels = [
            kernel_of(
                a.name,
                [a.cost, a.direction, a.to, a.sizes.control if a.sizes else None],
                a.size,
            )
            for a in self.actions
        ]
        self.pushes_are_plain = sum(a.direction is not None for a in self.actions) > 1
        sizes = [a.size for a in self.actions if a.size is not None]
        self.width = max([math.prod(size.ufl_shape) for size in sizes], default=0)


class Actions:
    """An equation's actions at one level's own nodes. Every method is collective.

    Attributes
    ----------
    tables
        For each: an impulse's search, a switch's costs, or a push's `Pushes`.
    """

    def __init__(
        self,
        kernels: ActionKernels,
        formulas: list[NodalFormula],
        level: GridLevel,
        regime: tuple[int, int],
        landings: Landings,
        boundary: Boundary,
        earlier: Self | None = None,
    ) -> None:
        self.kernels, self.formulas, self._level = kernels, formulas, level
        self._regime, self.landings, self._boundary = regime, landings, boundary
        self._nodes = level.numbering.numbers
        self._d = level.stencils.node_set.d
        before = earlier.tables if earlier else [None] * len(formulas)
        self.tables: list[Any] = [*map(self._table, kernels.actions, formulas, before)]
        searches = [t for t in self.tables if isinstance(t, ImpulseSearch)]
        keep_round_trips_fair(searches, level)
        for sense in (1, -1):
            pushes = [
                table
                for action, table in zip(kernels.actions, self.tables, strict=True)
                if action.direction is not None and action.sense == sense
            ]
            if pushes:
                pays = paying_round_trips(pushes)
                refuse(level.comm, pays, formulas[0].x, ROUND_TRIP_PAYS)

    def _table(self, action: Action, formula: NodalFormula, earlier: Any) -> Any:
        """Return one of the `tables`."""
        comm, level = self._level.comm, self._level
        if action.sizes:
            return ImpulseSearch(
                action, formula, level, self.landings, self._boundary, earlier
            )
        values = formula(np.zeros((1, 1, 1)))[:, 0]
        require_finite(comm, action.name, values, formula.x)
        if action.direction is None:
            return values[:, 0]
        corrected = not self.kernels.pushes_are_plain
        return Pushes(level.stencils, values, corrected)

    def none(self) -> Interventions:
        """Return no action at any node."""
        count, d = len(self._nodes), self._d
        return Interventions(
            which=np.full(count, -1),
            gain=np.zeros(count),
            drift=np.zeros((count, 2 * d)),
            ends=np.zeros((count, d + 1), int),
            weights=np.zeros((count, d + 1)),
            size=np.zeros((count, self.kernels.width)),
            amount=np.zeros(count),
        )

    def offer(
        self,
        k: int,
        all_regimes: np.ndarray,
        differences: NodalDifferences,
        like: Interventions | None = None,
    ) -> Interventions:
        """Return the kth action at every node; of the best size, or `like` these."""
        action, (j, regimes) = self.kernels.actions[k], self._regime
        u = all_regimes[:, j]
        if action.regime is None:
            push = action.direction is not None
            found = (
                self._push(k, u, differences, like)
                if push
                else self._impulse(k, u, like)
            )
            return found._replace(ends=found.ends * regimes + j)
        found, there = self.none(), self._nodes * regimes + action.regime
        found.which[:], found.ends[:, 0], found.weights[:, 0] = k, there, 1
        net = all_regimes[:, action.regime] - action.sense * self.tables[k]
        return found._replace(gain=net - u)

    def _push(
        self,
        k: int,
        u: np.ndarray,
        differences: NodalDifferences,
        like: Interventions | None,
    ) -> Interventions:
        """Return one move of a push, with nodes as its `ends`."""
        push, sense, found = self.tables[k], self.kernels.actions[k].sense, self.none()
        rate = np.where(push.rate > 0, push.rate, np.inf)
        drift = push.drift
        if self.kernels.pushes_are_plain:
            # This undoes the factors by which the matrix corrects every drift.
            drift = drift / differences.factors
            differences = replace(differences, deferred=None)
        rise = (push.drift * differences.first_differences).sum(axis=1)
        found.which[push.rate > 0] = k
        found.gain[:] = (rise - sense * push.cost) / rate
        found.drift[:] = drift / rate[:, None]
        rows, rays, amounts, costs = (
            push.rays_of(like.amount * (like.which == k)) if like else push.best_rays
        )
        there = self._level.numbering.read(u, rays.ends)
        rise = (rays.weights * there).sum(axis=1) - u[rows]
        found.gain[rows], found.drift[rows] = rise - sense * costs, 0
        found.ends[rows], found.weights[rows] = rays.ends, rays.weights
        found.amount[rows] = amounts
        return found

    def _impulse(
        self, k: int, u: np.ndarray, like: Interventions | None
    ) -> Interventions:
        """Return an impulse, with nodes as its `ends`."""
        search, found = self.tables[k], self.none()
        if like:
            best = search.tried(like.size[:, None, : search.width]).at(slice(None), 0)
        else:
            best = search.best(u)
        best = best.repeated()
        gain = best.gains(self._level.numbering.read(u, best.ends), u)
        found.size[:, : search.width] = best.sizes
        return found._replace(
            which=np.where(np.isnan(gain), -1, k),
            gain=np.nan_to_num(gain),
            ends=best.ends,
            weights=best.weights,
        )

    def best(
        self,
        all_regimes: np.ndarray,
        differences: NodalDifferences,
        continuation: np.ndarray,
    ) -> Interventions:
        """Return the actions that add most to u, if more than `continuation` does."""
        best, margin = self.none(), np.zeros(len(self._nodes))
        for k, action in enumerate(self.kernels.actions):
            offer = self.offer(k, all_regimes, differences)
            lead = action.sense * (offer.gain - continuation)
            wins = (lead > margin) & (offer.which >= 0)
            best, margin = best.replaced(wins, offer), np.where(wins, lead, margin)
        return best

    def gains(
        self,
        interventions: Interventions,
        all_regimes: np.ndarray,
        differences: NodalDifferences,
    ) -> np.ndarray:
        """Return the gains of actions that were chosen for other values of the data."""
        gains = [
            self.offer(k, all_regimes, differences, interventions).gain
            for k in range(len(self.tables))
        ]
        return np.select([interventions.which == k for k in range(len(gains))], gains)

    def impulses(
        self,
        all_regimes: np.ndarray,
        differences: NodalDifferences,
        taken: Interventions,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the size of the impulse that is taken, or else of the best.

        It is returned twice: as the user's value, and in the set that is searched.
        """
        sizes, searched = self.none().size, self.none().size
        u, margin = all_regimes[:, self._regime[0]], np.full(len(sizes), -np.inf)
        for k, action in enumerate(self.kernels.actions):
            if action.sizes:
                best = self.tables[k].best(u, repeated=False)
                width, is_taken = best.sizes.shape[1], taken.which == k
                best.sizes[is_taken] = taken.size[is_taken, :width]
                merit = action.sense * best.gains(
                    self._level.numbering.read(u, best.ends), u
                )
                merit[is_taken] = np.inf
                wins = merit > margin
                sizes[wins], searched[wins], margin[wins] = 0, 0, merit[wins]
                found = self.formulas[k](best.sizes[:, None])
                sizes[wins, :width] = found[wins, 0, 1 + self._d :]
                searched[wins, :width] = best.sizes[wins]
        return sizes, searched

    def switching_costs(self) -> np.ndarray:
        """Return the cost of a switch to each regime, at each node."""
        costs = np.full((len(self._nodes), self._regime[1]), np.inf)
        for action, table in zip(self.kernels.actions, self.tables, strict=True):
            if action.regime is not None:
                costs[:, action.regime] = table
        return costs
