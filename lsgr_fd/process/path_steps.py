"""The steps of the paths: Runge–Kutta for the diffusion, with lengths of their own.

Without noise a step is Kutta's rule of third order. With noise it is Heun's rule for
the drift and the cost, with A read at the midpoint; that is of weak order 2 where A is
constant. Jumps are split off by Strang's rule. All paths take the same steps, so that
no path's own noise decides its step. Everything is collective.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..schemes.monotone.regime_levels import RegimeLevels
from ..support.matrices import lower_roots
from ..support.parallel import anywhere, place, worst
from .ensemble import Increment, PathEnsemble
from .policy_tables import Coefficients, PolicyTables
from .timeline import SAMPLES, Timeline
from .whole_mesh import WholeMesh

# The bias of a mean is about the mean squared relative change of the coefficients over
# a step. That may be the standard error 1/√paths, up to the first of these numbers; or
# the second, where the noise is slight.
_LOOSEST, _WITHOUT_NOISE = 0.03, 2e-3
# No step is short enough for a coefficient that jumps. So a change is also allowed if
# it moves the paths by this part of that tolerance, times the way that they have come.
_NEGLIGIBLE = 1 / 4
# The first step is this part of the first interval. Lengths then change by this factor,
# so that round-off in a sum over the ranks cannot change them.
_FIRST, _FACTOR = 2**-14, math.sqrt(2)
# The next step is longer if the last used under the first part of what is allowed, and
# a step that uses more than the second part is taken again.
_SLACK, _REJECTED = 0.5, 2
# Jumps are drawn one by one, so more than this many between two times would take
# minutes.
_MOST_JUMPS = 10_000


class TrialMove(NamedTuple):
    """A step that some paths may take, with sums over those paths.

    Attributes
    ----------
    changes, sizes
        For each axis, the value and the discount: the squares of what the change of the
        coefficients adds to the step, and those of the step.
    variances, jumps
        The noise's variance along each axis, and the expected number of jumps.
    """

    increment: Increment
    changes: np.ndarray
    sizes: np.ndarray
    variances: np.ndarray
    jumps: float


def trial(
    ensemble: PathEnsemble, policy: PolicyTables, rows: np.ndarray, step: float
) -> TrialMove:
    """Return a step of some paths in one regime. It moves none of them."""
    x, (at, near) = ensemble.x[rows], ensemble.located(policy, rows)
    first = policy.coefficients(x, decision := policy.decision(at))
    if anywhere(policy.comm, bad := ~np.isfinite(first.b.sum(1) + first.A.sum((1, 2)))):
        raise ValueError(
            "`problem` has a coefficient that is NaN or infinite near "
            f"{place(worst(policy.comm, bad, x)[1])}. Guard it with conditional."
        )

    def stage(way: np.ndarray) -> Coefficients:
        """Return the coefficients further on; the first, where the state would end."""
        there = policy.landings(x + way, near)
        found = policy.coefficients(there.stops, policy.decision(there))
        return found.or_else(first, ~policy.goes_on(there))

    if policy.is_noisy:
        middle = policy.coefficients(x + step / 2 * first.b, decision).or_else(first)
        roots = lower_roots(2 * step * middle.A)
        noise = np.einsum("pij,pj->pi", roots, ensemble.random.normal(rows, x.shape[1]))
        last, weights = stage(step * first.b + noise), (1 / 2, 0.0, 1 / 2)
        of_noise = ((lower_roots(2 * step * last.A) - roots) ** 2).sum(axis=(0, 2))
    else:
        middle, noise, of_noise = stage(step / 2 * first.b), 0 * x, 0
        last, weights = stage(step * (2 * middle.b - first.b)), (1 / 6, 2 / 3, 1 / 6)
    stages = [
        step * np.column_stack([s.b, s.f, s.discount]) for s in (first, middle, last)
    ]
    mean, d = np.tensordot(weights, stages, 1), x.shape[1]
    change = np.maximum(abs(stages[2] - stages[0]), abs(stages[1] - stages[0]))
    variances = 2 * step * np.einsum("pii->pi", middle.A)
    # Across a switch of the drift the mean may vanish, and hold a path short of its
    # target. Euler's step crosses, and slides along a valley by crossing again.
    metric = policy.node_set.units**-2
    lengths = (stages[0][:, :d] ** 2 + variances) @ metric
    switches = 4 * change[:, :d] ** 2 @ metric > lengths
    mean[switches] = stages[0][switches]
    if not policy.is_noisy:
        # Where the drift reverses, each crossing undoes the last one's error. So those
        # do not add up, and each may take the whole tolerance.
        reverses = (stages[0] * stages[1:] < 0)[..., :d].any(axis=(0, 2))
        change[switches & reverses] *= _NEGLIGIBLE
    factors = np.ones_like(mean)
    factors[:, d] = ensemble.discount[rows]
    changes, sizes = (((factors * a) ** 2).sum(axis=0) for a in (change, mean))
    changes[:d] += of_noise
    sizes[:d] += (variances := variances.sum(axis=0))
    increment = Increment(rows, at, mean[:, :d] + noise, step * middle.A, *mean.T[d:])
    return TrialMove(increment, changes, sizes, variances, step * first.rates.sum())


class PathIntegrator:
    """Advances an ensemble of so many `paths` in all, over some increasing times."""

    def __init__(
        self, timeline: Timeline, ensemble: PathEnsemble, paths: int, times: list[float]
    ) -> None:
        self._timeline, self._ensemble = timeline, ensemble
        self._comm, self._standard_error = timeline.mesh.comm, paths**-0.5
        self._meshes: dict[RegimeLevels, WholeMesh] = {}
        self._followed: tuple[int, list[PolicyTables]] = -1, []
        self._has_jumps = bool(timeline.equation.coupling.links)
        self._length = _FIRST * (times[1] - times[0])
        self._longest = (times[-1] - times[0]) / SAMPLES if timeline.varies else np.inf
        policies = self.policies(times[0])
        self._units, spacing = policies[0].node_set.units, policies[0].node_set.spacing
        # No path may step over a place where it would stop, act or meet a target.
        equation = timeline.equation
        places = equation.obstacles or equation.coupling.actions or equation.targets
        self._spacing = spacing if places else np.inf
        # How far the paths have come along each axis, and in value and discount.
        values = max(np.ptp(policy.states[:, 0]) for policy in policies)
        self._travelled = np.append(spacing * self._units, [spacing * values, 1])
        self._variances = 0 * self._units

    def policies(self, t: float, followed: float | None = None) -> list[PolicyTables]:
        """Return each regime's tables with the data at t.

        They are of the solution that is nearest to t, or to the `followed` time.
        """
        timeline = self._timeline
        k = timeline.interpolation(t if followed is None else followed)[0][1]
        if k != self._followed[0] and (timeline.chooses or not self._followed[1]):
            clock = t if timeline.reads_time else None
            regimes = timeline.regimes(k, timeline.degree, t=clock)
            constant = timeline.solutions[k].ergodic_constant or 0.0
            meshes = [self._meshes.get(r.levels) or WholeMesh(r) for r in regimes]
            self._meshes = {r.levels: m for r, m in zip(regimes, meshes, strict=True)}
            tables = [
                PolicyTables(r, constant, self._meshes[r.levels]) for r in regimes
            ]
            self._followed = k, tables
        if not timeline.varies:
            return self._followed[1]
        parameters = timeline.parameters(t)
        return [policy.bind(parameters) for policy in self._followed[1]]

    def advance(self, start: float, end: float) -> None:
        """Take the paths from one time to another, and let them decide there."""
        ensemble, times = self._ensemble, self._timeline.times
        # The policy changes halfway between two solutions.
        changes = [t for t in (times[1:] + times[:-1]) / 2 if start < t < end]
        changes *= self._timeline.chooses or self._timeline.varies
        jumped = start
        for t, stop in pairwise([start, *changes, end]):
            while t < stop and anywhere(self._comm, np.isinf(ensemble.exit_time)):
                count = math.ceil(round((stop - t) / self._length, 9)) or 1
                after = stop if count == 1 else t + (stop - t) / count
                policies = self.policies(middle := (t + after) / 2)
                if self._has_jumps and jumped < middle:
                    ensemble.jump(policies, t, middle - jumped)
                    ensemble.decide(self.policies(t, middle), t)
                    jumped = middle
                if self._step(policies, t, after, end - start):
                    t = after
                    ensemble.decide(self.policies(t, None if t == end else middle), t)
        if self._has_jumps:
            ensemble.jump(policies := self.policies(end), end, end - jumped)
            ensemble.decide(policies, end)

    def _step(
        self, policies: list[PolicyTables], t: float, after: float, interval: float
    ) -> bool:
        """Take a step unless it is too long, and choose the length of the next."""
        ensemble, step = self._ensemble, after - t
        rows = [ensemble.rows_in(j) for j in range(len(policies))]
        counts = self._comm.allreduce(np.array([*map(len, rows)]))
        if not len(used := np.flatnonzero(counts)):
            return True
        trials = [trial(ensemble, policies[j], rows[j], step) for j in used]
        changes, sizes, variances, jumps = (
            self._comm.allreduce(sum(parts)) / counts.sum()
            for parts in [*zip(*trials, strict=True)][1:]
        )
        if (expected := jumps * interval / step) > _MOST_JUMPS:
            raise ValueError(
                f"`times` has a step with about {expected:.3g} jumps or changes of "
                f"regime, and the limit is {_MOST_JUMPS:,}. Give shorter steps, or "
                "average such moves into the coefficients."
            )
        excess = self._excess(changes, sizes, jumps)
        if excess > _REJECTED and step > _FIRST**2 * interval:
            self._length = step / 2
            return False
        if 1 < excess <= _REJECTED:
            self._length = step / _FACTOR
        elif excess < _SLACK:
            self._length = min(max(self._length, step * _FACTOR), self._longest)
        d = len(self._units)
        self._variances += variances
        self._travelled[: d + 1] += np.sqrt(abs(sizes - [*variances, 0, 0]))[: d + 1]
        self._travelled[:d] = np.minimum(self._travelled[:d], self._units / 2)
        ends = [self.policies(time, (t + after) / 2) for time in (t, after)]
        for j, found in zip(used, trials, strict=True):
            tables = ends[0][j], policies[j], ends[1][j]
            ensemble.move(*tables, found.increment, t, step)
        return True

    def _excess(self, changes: np.ndarray, sizes: np.ndarray, jumps: float) -> float:
        """Return what a step does over what it may; about the square of its length."""
        d, error = len(self._units), self._standard_error
        spread = np.sqrt(self._variances) / self._travelled[:d]
        random = 1 if self._has_jumps else min(spread.max(), 1)
        tolerance = max(random * min(error, _LOOSEST), min(error, _WITHOUT_NOISE))
        allowed = tolerance * sizes + (_NEGLIGIBLE * tolerance * self._travelled) ** 2
        # A side or a feature of the data is not flat over much of the domain.
        reach = min(math.sqrt(tolerance), max(self._spacing, 2 * tolerance))
        excesses = [
            *np.divide(changes, allowed, out=0 * changes, where=allowed > 0),
            *sizes[:d] / (reach * self._units) ** 2,
            jumps**2 / (4 * tolerance),
        ]
        return float(np.nan_to_num(excesses).max())
