"""Paths of a process, advanced together. Every rank advances all of them.

A step is the midpoint rule for the drift and the cost, with Euler's for the noise. A
reflecting side mirrors a step, and a Brownian bridge tells whether one met an exit.
"""

from typing import Any

import numpy as np
from scipy.special import exprel

from ..geometry.cells import tree
from ..problems.coupling.links import Action, Link
from ..schemes.coupling.landings import Landed
from ..schemes.coupling.links import net_of
from ..stencils.frames import Kind
from ..support.matrices import lower_roots
from ..support.parallel import place
from .policy_tables import PolicyTables

# A push goes this part of a spacing at a time.
_PUSH = 0.5
# Actions follow one another at most so many times for each node along an axis.
_ROUNDS = 4
# Jumps are drawn one by one, so a step with more than this many would take minutes.
_MOST_JUMPS = 10_000


class PathEnsemble:
    """The states of all paths. `rows` are some of them, all in a `policy`'s regime.

    Attributes
    ----------
    value, discount
        What each has gained so far, and the factor on its further gains.
    exit_time
        When each ended; infinite while it goes on.
    """

    def __init__(
        self, x: np.ndarray, regime: np.ndarray, random: np.random.Generator
    ) -> None:
        self.x, self.regime, self._random = x, regime, random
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
    ) -> tuple[Landed, np.ndarray]:
        """Return where they are, and the nearest nodes."""
        near, x = self._near[rows], self.x[rows]
        if self._last[0] is policy.landings and np.array_equal(self._last[1].stops, x):
            at = self._last[1]
        else:
            at = policy.landings(x, near if (near >= 0).all() else None)
        self._last = policy.landings, at
        self._near[rows] = nearest = at.ends[
            np.arange(len(rows)), at.weights.argmax(axis=1)
        ]
        return at, nearest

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
        for number in np.unique(owner):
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
                if (may_stop or policy.action is not None) and len(
                    rows := rows[due[rows]]
                ):
                    acted[self._decide(policy, rows, t)] = True
            if not (due := acted).any():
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
            if len(some):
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
        for k in np.unique(taken[taken >= 0]):
            some = taken == k
            action, size = equation.coupling.actions[k], None
            if action.sizes:
                size = policy.size(Landed(*(part[some] for part in at)))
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
        policy: PolicyTables,
        rows: np.ndarray,
        t: float,
        step: float,
        constant: float,
    ) -> np.ndarray:
        """Take a step of the diffusion, and return the controls. `constant` is λ."""
        x, d = self.x[rows], policy.node_set.d
        at = self.located(policy, rows)[0]
        choice = policy.choice(at)
        A, b, *_, control = first = policy.coefficients(x, choice)
        A = A.reshape(-1, d, d)
        middle = policy.coefficients(x + step / 2 * b, choice)
        # Beyond the mesh a coefficient may be undefined.
        _, b, c, f, weights, _ = (
            np.where(np.isfinite(new), new, old)
            for new, old in zip(middle, first, strict=True)
        )
        y = x + self._overshoot[rows] + step * b
        if A.any():
            y += np.einsum(
                "pij,pj->pi",
                lower_roots(2 * step * A),
                self._random.normal(size=x.shape),
            )
        if not np.isfinite(y).all():
            raise ValueError(
                "`problem` has a coefficient that is NaN or infinite near "
                f"{place(x[~np.isfinite(y).all(axis=1)][0])}. Guard it with "
                "conditional."
            )
        after, owner, share = self._arrive(policy, rows, at, y, A * step)
        rate = net_of(c[:, 0], weights.sum(axis=1))
        self.gain(
            rows, -(f[:, 0] + constant) * step * share * exprel(-rate * step * share)
        )
        self.discount[rows] *= np.exp(-rate * step * share)
        self._exit(
            policy, rows[share < 1], owner[share < 1], t + step * share[share < 1]
        )
        self._capture(policy, rows, x, after, t + step)
        return control

    def _arrive(
        self,
        policy: PolicyTables,
        rows: np.ndarray,
        before: Landed,
        y: np.ndarray,
        covariance: np.ndarray,
    ) -> tuple[Landed, np.ndarray, np.ndarray]:
        """Move them towards y. Return where to, which exit each met, and when.

        The last is a part of the step, and 1 for those that go on.
        """
        at = policy.landings(y, self._near[rows])
        boundary_nodes = policy.levels.boundary_nodes
        # In a corner, a step may meet each side in turn.
        for _ in range(policy.node_set.d + 1):
            some = np.flatnonzero((at.wall >= 0) & (at.side < 0))
            some = some[~policy.sticky[boundary_nodes.node[at.wall[some]]]]
            if not len(some):
                break
            wall = at.wall[some]
            q, k = policy.conditions[wall, :2].T
            β = policy.conditions[wall, 2:]
            n = boundary_nodes.normal[wall]
            depth = np.einsum("pi,pi->p", n, at.y[some] - at.stops[some])
            noisy = np.einsum("pi,pij,pj->p", n, covariance[some], n) > 0
            # Noise is mirrored; a drift alone slides along the side.
            mirrored = noisy & (boundary_nodes.kind[wall] == Kind.REFLECTS)
            length = (1 + mirrored) * depth / np.einsum("pi,pi->p", n, β)
            self.gain(rows[some], q * length * exprel(-k * length))
            self.discount[rows[some]] *= np.exp(-k * length)
            back = policy.landings(at.y[some] - length[:, None] * β, at.ends[some, 0])
            for part, new in zip(at, back, strict=True):
                part[some] = new
        if policy.sticky.any():
            self._overshoot[rows] = (at.y - at.stops) * (at.wall >= 0)[:, None]
        self.x[rows] = at.stops
        owner, share = at.side, np.ones(len(rows))
        if policy.exits:
            distances, ways, owners = policy.exits
            near = self._near[rows]
            start = np.maximum(policy.interpolated(distances, before), 0)
            end = policy.interpolated(distances, at)
            end = np.where(at.side < 0, end, -np.linalg.norm(at.y - at.stops, axis=1))
            across = np.einsum("pi,pij,pj->p", ways[near], covariance, ways[near])
            # A Brownian bridge crosses with the chance exp(−start end / across).
            met = (end <= 0) | (
                start * end < across * self._random.exponential(size=len(rows))
            )
            owner = np.where(at.side < 0, owners[near], at.side)
            share[met] = np.minimum(
                start / (start + abs(end) + np.finfo(float).tiny),
                1 - np.finfo(float).eps,
            )[met]
            self.x[rows] += (met & (at.side < 0))[:, None] * end[:, None] * ways[near]
            if policy.action is not None:
                # On the side the controller may still act, in place of the exit.
                there = policy.landings(self.x[rows[met]], at.ends[met, 0])
                node = there.ends[range(met.sum()), there.weights.argmax(axis=1)]
                share[met] = np.where(policy.action[node] >= 0, 1, share[met])
        self._near[rows] = at.ends[:, 0]
        self._last = (policy.landings, at) if (at.side < 0).all() else (None, None)
        return at, owner, share

    def _capture(
        self,
        policy: PolicyTables,
        rows: np.ndarray,
        x: np.ndarray,
        at: Landed,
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
        while left.any():
            for j, policy in enumerate(policies):
                rows, links = self.rows_in(j), policy.equation.coupling.links
                rows = rows[left[rows] > 0]
                if not (links and len(rows)):
                    left[rows] = 0
                    continue
                choice = policy.choice(self.located(policy, rows)[0])
                weights = np.nan_to_num(
                    policy.coefficients(self.x[rows], choice)[4]
                ).cumsum(axis=1)
                if (expected := weights[:, -1].max() * step) > _MOST_JUMPS:
                    raise ValueError(
                        f"`times` has a step with about {expected:.3g} jumps or "
                        f"changes of regime, and the limit is {_MOST_JUMPS:,}. Give "
                        "shorter steps, or average such moves into the coefficients."
                    )
                with np.errstate(divide="ignore"):
                    wait = self._random.exponential(size=len(rows)) / abs(
                        weights[:, -1]
                    )
                left[rows] = np.maximum(left[rows] - wait, 0)
                which = (
                    weights < self._random.random((len(rows), 1)) * weights[:, -1:]
                ).sum(axis=1)
                for k in np.unique(which[left[rows] > 0]):
                    self._make_jump(
                        policy, links[k], rows[(which == k) & (left[rows] > 0)], t
                    )
            left[np.isfinite(self.exit_time)] = 0

    def _make_jump(
        self, policy: PolicyTables, link: Link, rows: np.ndarray, t: float
    ) -> None:
        if link.regime is not None:
            self.regime[rows] = link.regime
            return
        sizes = link.draw_sizes(len(rows), self._random)
        y = policy.read([link.to], self.x[rows], [link.size], sizes)
        self._land(policy, rows, y, t)
