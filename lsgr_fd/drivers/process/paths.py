"""Paths of the controlled process."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake import Constant, MeshGeometry
from numpy.typing import ArrayLike
from pyadjoint import no_annotations

from ...elements.elements import Elements
from ...kernels.printer import size
from ...problems.base import Problem
from ...process.ensemble import PathEnsemble
from ...process.path_steps import PathIntegrator
from ...process.streams import RandomStreams
from ...process.timeline import Timeline
from ...results.solution import Solution
from ...support.numbers import check_count
from ...support.parallel import gathered
from .arguments import shared_argument, shared_points, shared_times, timeline_of

# Every rank holds the whole result, so many numbers of which take 4 GB.
_MOST_NUMBERS = 500_000_000
# While a path takes a step it needs up to a kilobyte more.
_MOST_PATHS = 2_000_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Paths:
    """What `simulate` returns; the same on every rank.

    Attributes
    ----------
    times : ndarray
        The times.
    x : ndarray
        The state by (path, time, axis), after any action at that time. It stays where a
        path ended.
    control : ndarray or None
        The control by (path, time), with any axes of its own. It is NaN once a path has
        ended.
    regime : ndarray
        The regime by (path, time); 0 without regimes.
    exit_time : ndarray
        When each path left the domain, met a target or stopped; ``inf`` if it did not.
    value : ndarray
        Each path's discounted total of −f, of what its sides and actions add to u, and
        of what it ended on; or, if it goes on, of u where it is at the last time. The
        mean estimates u at the start.
    """

    times: np.ndarray
    x: np.ndarray
    control: np.ndarray | None
    regime: np.ndarray
    exit_time: np.ndarray
    value: np.ndarray

    def __repr__(self) -> str:
        error = self.value.std() / len(self.value) ** 0.5
        sizes = f"{len(self.x):,} paths, {len(self.times):,} times"
        return f"Paths({sizes}, value {self.value.mean():.6g} ± {error:.2g})"


@no_annotations
def simulate(
    problem: Problem,
    solution: Solution | Iterable[Any] | MeshGeometry,
    *,
    start: ArrayLike,
    times: Iterable[float],
    paths: int = 1,
    seed: int | None = None,
    regime: ArrayLike = 0,
    time: Constant | None = None,
) -> Paths:
    """Return paths of dX = b dt + √(2A) dW under the best control; collective.

    They are reflected or confined at the sides, end at Dirichlet sides, targets and
    obstacles, and make the problem's jumps, changes of regime and actions. Like c, a
    `Robin` side's k discounts a path's value and does not end it. The steps are chosen
    so that the bias of a mean is below its standard error, or 0.2% without noise. Every
    rank must give the same arguments, and the ranks share the work.

    Parameters
    ----------
    problem, solution, time
        As in `evolve_density`.
    start
        The point at ``times[0]``, or one for each path.
    times
        The increasing times at which the paths are reported.
    paths
        How many paths to draw: at most two million, whose arrays hold at most 500
        million numbers.
    seed
        The same one gives the same paths, on any number of ranks.
    regime
        The regime at the start, or one for each path.
    """
    timeline = timeline_of(problem, solution, "solution", time)
    timeline.check(steps := shared_times(comm := timeline.mesh.comm, times))
    for name, value in {"paths": paths, "seed": seed, "regime": regime}.items():
        shared_argument(comm, name, value)
    paths = check_count("paths", paths)
    elements = timeline.process(timeline.degree).elements
    members = timeline.equation.members
    controls = [m.control for m in members if m.control is not None]
    first = shared_points(timeline.mesh, start, "start")
    width = max(map(size, controls), default=0)
    count = len(first) if paths == 1 else paths
    _check_room(count, len(steps) * (elements.d + width + 1))
    ensemble = _ensemble(timeline, first, count, seed, regime)
    integrator = PathIntegrator(timeline, ensemble, count, steps)
    x = np.empty((len(ensemble.x), len(steps), elements.d))
    regimes = np.empty(x.shape[:2], np.int16)
    chosen = np.full((*x.shape[:2], width), np.nan)
    ensemble.decide(integrator.policies(steps[0]), steps[0])
    for n, t in enumerate(steps):
        if n:
            integrator.advance(steps[n - 1], t)
        x[:, n], regimes[:, n] = ensemble.x, ensemble.regime
        for j, policy in enumerate(policies := integrator.policies(t)):
            if policy.equation.control is not None:
                rows = ensemble.rows_in(j)
                found = ensemble.coefficients(policy, rows).control
                chosen[rows, n, : found.shape[1]] = found
    for j, (policy, u) in enumerate(
        zip(policies, _last_values(timeline, elements, steps[-1]).T, strict=True)
    ):
        rows = ensemble.rows_in(j)
        ensemble.gain(rows, policy.interpolated(u, ensemble.located(policy, rows)[0]))
    control = None
    if controls:
        shape = max(controls, key=size).ufl_shape
        control = gathered(comm, chosen).reshape(count, len(steps), *shape)
    return Paths(
        times=np.array(steps),
        x=gathered(comm, x),
        control=control,
        regime=gathered(comm, regimes),
        exit_time=gathered(comm, ensemble.exit_time),
        value=gathered(comm, ensemble.value),
    )


def _check_room(paths: int, numbers_each: int) -> None:
    for name, count, unit, limit in (
        ("`paths` asks", paths, "paths", _MOST_PATHS),
        ("`paths` and `times` ask", paths * numbers_each, "numbers", _MOST_NUMBERS),
    ):
        if count > limit:
            raise ValueError(
                f"{name} for {count:,} {unit}, and the limit is {limit:,}. Draw the "
                "paths in batches, with a seed for each."
            )


def _ensemble(
    timeline: Timeline, x: np.ndarray, paths: int, seed: Any, regime: Any
) -> PathEnsemble:
    mesh, count = timeline.mesh, len(timeline.equation.members)
    regimes = np.ravel(regime)
    if len(x) not in (1, paths) or not len(x):
        raise ValueError(
            f"`start` has {len(x)} points, for {paths} `paths`. Give one point, or one "
            "for each path."
        )
    if (
        regimes.dtype.kind not in "iu"
        or len(regimes) not in (1, paths)
        or not np.isin(regimes, range(count)).all()
    ):
        raise ValueError(
            f"`regime` is {regime!r}. Give a number from 0 to {count - 1}, or one for "
            "each path."
        )
    if not (seed is None or (isinstance(seed, numbers.Integral) and int(seed) >= 0)):
        raise ValueError(f"`seed` must be an integer ≥ 0, or None, not {seed!r}.")
    random = RandomStreams(mesh.comm, paths, None if seed is None else int(seed))
    return PathEnsemble(
        mesh.comm,
        np.broadcast_to(x, (paths, x.shape[1]))[random.own].copy(),
        np.broadcast_to(regimes, paths)[random.own].copy(),
        random,
    )


def _last_values(timeline: Timeline, elements: Elements, t: float) -> np.ndarray:
    """Return u at a forward time, by (node, regime)."""
    fields = [solution.u for solution in timeline.solutions]
    times = [*timeline.times] or [t]
    if timeline.terminal:
        fields, times = [*fields, timeline.terminal[1]], [*times, timeline.terminal[0]]
    place = float(np.interp(t, times, range(len(times))))
    before, after = (
        elements.at_nodes([fields[k]], "solution")
        for k in (int(place), int(np.ceil(place)))
    )
    return gathered(elements.comm, before + place % 1 * (after - before))
