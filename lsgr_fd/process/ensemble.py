"""Paths of a process: what the sides, the targets, the jumps and the policy do to them.

Each rank holds some of the paths, and every method is collective. A reflecting side
mirrors a step, and a Brownian bridge tells whether one met an exit, and when.
"""

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.special import exprel

from ..geometry.cells import tree
from ..problems.coupling.links import Action, Link
from ..schemes.coupling.landings import LocatedLandings
from ..stencils.frames import Kind
from ..support.parallel import anywhere
from .policy_tables import Coefficients, PolicyTables, nearest_node
from .streams import RandomStreams

# A push goes this part of a spacing at a time.
_PUSH = 0.5
# Actions follow one another at most so many times for each node along an axis.
_ROUNDS = 4


class Increment(NamedTuple):
    """A step of some paths, before any side acts on it.

    Attributes
    ----------
    rows, start
        The paths, and where they are.
    way, covariance
        The change of the state, and ∫A dt.
    f, discount
        The integrals over the step of f, and of the rate of discount.
    """

    rows: np.ndarray
    start: LocatedLandings
    way: np.ndarray
    covariance: np.ndarray
    f: np.ndarray
    discount: np.ndarray


class PathEnsemble:
    """The paths of one rank. `rows` are some of them, all in a `policy`'s regime.

    Attributes
    ----------
    value, discount
        What each has gained so far, and the factor on its further gains.
    exit_time
        When each ended; infinite while it goes on.
    """

    def __init__(
        self, comm: MPI.Comm, x: np.ndarray, regime: np.ndarray, random: RandomStreams
    ) -> None:
        self._comm, self.x, self.regime, self.random = comm, x, regime, random
        self.value, self.discount = np.zeros(len(x)), np.ones(len(x))
        self.exit_time, self._near = np.full(len(x), np.inf), np.full(len(x), -1)
        # How far each has gone past a sticky side. It waits there until that is undone.
        self._overshoot = np.zeros_like(x)
        self._last: tuple[Any, Any] = None, None

    def rows_in(self, regime: int) -> np.ndarray:
        """Return those that go on in a regime."""
        return np.flatnonzero(np.isinf(self.exit_time) & (self.regime == regime))

    def located(
        self, policy: PolicyTables, rows: np.ndarray
    ) -> tuple[LocatedLandings, np.ndarray]:
        """Return where they are, and the nearest nodes."""
        near, x = self._near[rows], self.x[rows]
        if self._last[0] is policy.landings and np.array_equal(self._last[1].stops, x):
            at = self._last[1]
        else:
            at = policy.landings(x, near if (near >= 0).all() else None)
        self._last = policy.landings, at
        self._near[rows] = nearest = nearest_node(at)
        return at, nearest

    def coefficients(self, policy: PolicyTables, rows: np.ndarray) -> Coefficients:
        """Return those where they are."""
        decision = policy.decision(self.located(policy, rows)[0])
        return policy.coefficients(self.x[rows], decision)

    def _distinct(self, values: np.ndarray) -> list[int]:
        """Return the values that any rank has."""
        return sorted(set().union(*self._comm.allgather(np.unique(values).tolist())))

    def gain(self, rows: np.ndarray, amounts: np.ndarray) -> None:
        """Add to the values."""
        self.value[rows] += self.discount[rows] * amounts

    def _end(self, rows: np.ndarray, payments: np.ndarray, when: Any) -> None:
        self.gain(rows, payments)
        self.exit_time[rows] = when

    def _exit(
        self,
        policy: PolicyTables,
        rows: np.ndarray,
        owner: np.ndarray,
        when: np.ndarray,
    ) -> None:
        """End them on the sides or the targets of `PolicyTables.exits`."""
        for number in self._distinct(owner):
            given = (
                policy.levels.boundary.sides[number].patch.given.values
                if number >= 0
                else policy.equation.targets[-1 - number][:1]
            )
            some = rows[owner == number]
            self._end(
                some, policy.read(given, self.x[some])[:, 0], when[owner == number]
            )

    def _land(
        self, policy: PolicyTables, rows: np.ndarray, y: np.ndarray, t: float
    ) -> None:
        """Put them at y, and end those that land beyond a side that gives u."""
        at = policy.landings(y)
        self._overshoot[rows] = 0
        self.x[rows] = np.where(at.side[:, None] < 0, at.stops, at.y)
        self._near[rows] = at.ends[:, 0]
        out = at.side >= 0
        self._exit(policy, rows[out], at.side[out], np.full(out.sum(), t))

    def decide(self, policies: list[PolicyTables], t: float) -> None:
        """Stop, and act, for as long as the policy says so."""
        due = np.ones(len(self.x), bool)
        for _ in range(len(policies) + round(_ROUNDS / policies[0].node_set.spacing)):
            acted = np.zeros(len(due), bool)
            for j, policy in enumerate(policies):
                equation, rows = policy.equation, self.rows_in(j)
                may_stop = equation.obstacles or equation.targets
                decides, rows = may_stop or policy.action is not None, rows[due[rows]]
                if decides and anywhere(self._comm, len(rows)):
                    acted[self._decide(policy, rows, t)] = True
            if not anywhere(self._comm, due := acted):
                return

    def _decide(self, policy: PolicyTables, rows: np.ndarray, t: float) -> np.ndarray:
        """Return those that acted."""
        at, nearest = self.located(policy, rows)
        equation = policy.equation
        x = self.x[rows]
        for target in equation.targets:
            if target.level_set is not None:
                inside = policy.read([target.level_set], x)[:, 0] <= 0
                inside &= np.isinf(self.exit_time[rows])
                self._end(rows[inside], policy.read([target.value], x[inside])[:, 0], t)
        for sign, name in ((-1, "lower_obstacle"), (1, "upper_obstacle")):
            some = np.flatnonzero(
                (policy.contact[nearest] == sign) & np.isinf(self.exit_time[rows])
            )
            if anywhere(self._comm, len(some)):
                paid = policy.read([equation.obstacles[name]], x[some])[:, 0]
                around = policy.states[at.ends[some], 0]
                # An obstacle may jump between the point and its node.
                slack = np.ptp(around, axis=1) + np.spacing(abs(paid))
                continuous = sign * (paid - around.mean(axis=1)) <= slack
                self._end(rows[some[continuous]], paid[continuous], t)
        taken = (
            np.full(len(rows), -1) if policy.action is None else policy.action[nearest]
        )
        taken[np.isfinite(self.exit_time[rows])] = -1
        for k in self._distinct(taken[taken >= 0]):
            some = taken == k
            action, size = equation.coupling.actions[k], None
            if action.sizes:
                size = policy.size(LocatedLandings(*(part[some] for part in at)))
            self._act(policy, action, rows[some], size, t)
        return rows[taken >= 0]

    def _act(
        self,
        policy: PolicyTables,
        action: Action,
        rows: np.ndarray,
        size: np.ndarray | None,
        t: float,
    ) -> None:
        x = self.x[rows]
        parts = [e for e in (action.cost, action.direction, action.to) if e is not None]
        found = (
            policy.read(parts, x)
            if size is None
            else policy.read(parts, x, [action.size], size)
        )
        cost, y = found[:, 0], found[:, 1:]
        if action.direction is not None:
            duals = policy.duals[self._near[rows]]
            units = _PUSH / abs(np.einsum("pki,pi->pk", duals, y)).max(axis=1)
            cost, y = cost * units, x + units[:, None] * y
        self.gain(rows, -action.sense * cost)
        if action.regime is None:
            self._land(policy, rows, y, t)
        else:
            self.regime[rows] = action.regime

    def move(
        self,
        before: PolicyTables,
        policy: PolicyTables,
        after: PolicyTables,
        increment: Increment,
        t: float,
        step: float,
    ) -> None:
        """Take a step, given the tables with the data at its start, middle and end."""
        rows, x = increment.rows, self.x[increment.rows]
        at = self._reflect(policy, increment)
        owner, share = self._exits(before, after, increment, at)
        self.gain(rows, -increment.f * share * exprel(-increment.discount * share))
        self.discount[rows] *= np.exp(-increment.discount * share)
        ended = share < 1
        self._exit(policy, rows[ended], owner[ended], t + step * share[ended])
        self._capture(policy, rows, x, at, t + step)

    def _reflect(self, policy: PolicyTables, increment: Increment) -> LocatedLandings:
        """Move them, and back from any side that they pass; return where to."""
        rows, covariance = increment.rows, increment.covariance
        y = self.x[rows] + self._overshoot[rows] + increment.way
        at, sticky = policy.landings(y, self._near[rows]), policy.sticky
        conditions = policy.conditions
        boundary_nodes = policy.levels.boundary_nodes
        # In a corner, a step may meet each side in turn.
        for _ in range(policy.node_set.d + 1):
            some = np.flatnonzero((at.boundary_row >= 0) & (at.side < 0))
            some = some[~sticky[boundary_nodes.node[at.boundary_row[some]]]]
            if not len(some):
                break
            boundary_row = at.boundary_row[some]
            q, k = conditions[boundary_row, :2].T
            β = conditions[boundary_row, 2:]
            n = boundary_nodes.normal[boundary_row]
            depth = np.einsum("pi,pi->p", n, at.y[some] - at.stops[some])
            noisy = np.einsum("pi,pij,pj->p", n, covariance[some], n) > 0
            # Noise is mirrored; a drift alone slides along the side.
            mirrored = noisy & (boundary_nodes.kind[boundary_row] == Kind.REFLECTS)
            length = (1 + mirrored) * depth / np.einsum("pi,pi->p", n, β)
            self.gain(rows[some], q * length * exprel(-k * length))
            self.discount[rows[some]] *= np.exp(-k * length)
            back = policy.landings(at.y[some] - length[:, None] * β, at.ends[some, 0])
            for part, new in zip(at, back, strict=True):
                part[some] = new
        if sticky.any():
            self._overshoot[rows] = (at.y - at.stops) * (at.boundary_row >= 0)[:, None]
        self.x[rows] = at.stops
        self._last = (policy.landings, at) if (at.side < 0).all() else (None, None)
        return at

    def _exits(
        self,
        before: PolicyTables,
        after: PolicyTables,
        step: Increment,
        at: LocatedLandings,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return which exit each met, and at what part of the step; 1 if at none."""
        rows, share = step.rows, np.ones(len(step.rows))
        self._near[rows] = near = nearest_node(at)
        if not (before.exits and after.exits):
            return at.side, share
        distances, ways, owners = after.exits
        start = np.maximum(before.interpolated(before.exits[0], step.start), 0)
        end = after.interpolated(distances, at)
        end = np.where(at.side < 0, end, -np.linalg.norm(at.y - at.stops, axis=1))
        across = np.einsum("pi,pij,pj->p", ways[near], step.covariance, ways[near])
        # A Brownian bridge crosses with the chance exp(−start end / across).
        met = (end <= 0) | (start * end < across * self.random.exponential(rows))
        share[met] = self._passage(rows[met], start[met], abs(end[met]), across[met])
        self.x[rows] += (met & (at.side < 0))[:, None] * end[:, None] * ways[near]
        if after.action is not None:
            # On the side the controller may still act, in place of the exit.
            there = after.landings(self.x[rows[met]], at.ends[met, 0])
            share[met] = np.where(after.action[nearest_node(there)] >= 0, 1, share[met])
        return np.where(at.side < 0, owners[near], at.side), share

    def _passage(
        self, rows: np.ndarray, start: np.ndarray, end: np.ndarray, across: np.ndarray
    ) -> np.ndarray:
        """Return the part s of the step at which bridges that cross first do so.

        s / (1 − s) is inverse Gaussian, with the mean start / end and the shape
        start² / (2 across). It is drawn by Michael, Schucany and Haas's method.
        """
        tiny = np.finfo(float).tiny
        χ, product = across * self.random.normal(rows)[:, 0] ** 2, start * end
        root = product + χ + np.sqrt(χ * (χ + 2 * product))
        earlier = self.random.uniform(rows) * (root + product) <= root
        share = np.where(
            earlier, start**2 / (start**2 + root + tiny), root / (root + end**2 + tiny)
        )
        return np.minimum(share, 1 - np.finfo(float).eps)

    def _capture(
        self,
        policy: PolicyTables,
        rows: np.ndarray,
        x: np.ndarray,
        at: LocatedLandings,
        t: float,
    ) -> None:
        """End those that passed within a spacing of a point target, and pay them u."""
        targets, node_set = policy.chain.level.stencils.targets, policy.node_set
        if not targets or not len(targets.spots):
            return
        way = node_set.wrapped(at.stops - x) / node_set.units
        spots = targets.spots[
            tree(targets.spots / node_set.units).query(at.stops / node_set.units)[1]
        ]
        ahead = node_set.wrapped(spots - x) / node_set.units
        part = np.clip(
            (ahead * way).sum(axis=1) / ((way**2).sum(axis=1) + np.finfo(float).tiny),
            0,
            1,
        )
        reach = policy.spacings[at.ends[:, 0]] * (node_set.d > 1)
        met = (
            np.linalg.norm(ahead - part[:, None] * way, axis=1)
            <= reach + np.finfo(float).eps
        ) & np.isinf(self.exit_time[rows])
        self.x[rows[met]] = spots[met]
        self._end(rows[met], policy.interpolated(policy.states[:, 0], at)[met], t)

    def jump(self, policies: list[PolicyTables], t: float, step: float) -> None:
        """Make the jumps, and the changes of regime, that come in a step."""
        left = np.full(len(self.x), step)
        while anywhere(self._comm, left):
            for j, policy in enumerate(policies):
                rows, links = self.rows_in(j), policy.equation.coupling.links
                rows = rows[left[rows] > 0]
                if not (links and anywhere(self._comm, len(rows))):
                    left[rows] = 0
                    continue
                rates = np.nan_to_num(self.coefficients(policy, rows).rates).cumsum(1)
                with np.errstate(divide="ignore"):
                    wait = self.random.exponential(rows) / abs(rates[:, -1])
                left[rows] = np.maximum(left[rows] - wait, 0)
                drawn = self.random.uniform(rows) * rates[:, -1]
                which = np.where(left[rows] > 0, (rates < drawn[:, None]).sum(1), -1)
                for k in self._distinct(which[which >= 0]):
                    self._make_jump(policy, links[k], rows[which == k], t)
            left[np.isfinite(self.exit_time)] = 0

    def _make_jump(
        self, policy: PolicyTables, link: Link, rows: np.ndarray, t: float
    ) -> None:
        if link.regime is not None:
            self.regime[rows] = link.regime
            return
        sizes = self.random.draw(rows, link.draw_sizes)
        y = policy.read([link.to], self.x[rows], [link.size], sizes)
        self._land(policy, rows, y, t)
