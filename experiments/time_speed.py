"""Time runs of `evolve` against what their users run.

Each figure is a ratio of the least times in one process, with a warm kernel cache and
with the mesh built anew. QuantLib's rows are left out if it is missing.
"""

import itertools
import warnings
from functools import partial

import baselines
import numpy as np
from common import arguments, say
from everyday import seconds
from firedrake import IntervalMesh, UnitIntervalMesh, UnitSquareMesh, max_value, pi, sin
from scipy.linalg import solve_banded

import lsgr_fd as lsgr

try:
    import QuantLib as ql  # noqa: N813
except ImportError:
    ql = None

HEATED = lsgr.Linear(1, f=-1)
SWITCHED = lsgr.HJB(lambda x, a: a, f=-1, controls=lsgr.Finite([0.5, 1]))


def first_within(error, sizes, wanted):
    """Return the time of `error(n)` for the first n at which it is small enough."""
    n = next(n for n in sizes if error(n) < wanted)
    return seconds(lambda: error(n), repeats=3)[0]


def ratio_at(ours, theirs, exact, sizes, wanted):
    """Return our time over theirs, each on the coarsest grid that is good enough."""
    a, b = (
        first_within(lambda n, f=f: abs(f(n) - exact), sizes, wanted)
        for f in (ours, theirs)
    )
    return a / b


def flat(rate):
    today = ql.Settings.instance().evaluationDate
    return ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual360()))


def by_quantlib(strike, days, engine):
    today = ql.Settings.instance().evaluationDate
    put = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, strike),
        ql.AmericanExercise(today, today + days),
    )
    put.setPricingEngine(engine)
    return put.NPV()


def american_put(n, **options):
    """Return the put of docs/economics.md today, on n cells."""

    def payoff(x):
        return max_value(100 - x[0], 0)

    coefficients = lambda x: (0.3 * x[0]) ** 2 / 2, lambda x: 0.05 * x, 0.05
    problem = lsgr.Linear(*coefficients, dirichlet=payoff, lower_obstacle=payoff)
    run = lsgr.evolve(
        problem, IntervalMesh(n, 300), initial=payoff, times=[0, 1], **options
    )
    return next(run)[1]


def american():
    if not ql:
        return
    today = ql.Settings.instance().evaluationDate
    noise = ql.BlackConstantVol(today, ql.NullCalendar(), 0.3, ql.Actual360())
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)),
        flat(0.05),
        ql.BlackVolTermStructureHandle(noise),
    )

    def ours(n):
        return american_put(n, time_error=0.3 / n).evaluate(100)[0]

    def theirs(n):
        return by_quantlib(100, 360, ql.FdBlackScholesVanillaEngine(process, n, n))

    sizes = [3 * round(16 * 2 ** (k / 2)) for k in range(14)]
    yield (
        "an American put in 1D, to 1e-3: ours / QuantLib",
        ratio_at(ours, theirs, 9.87006, sizes, 1e-3),
    )


def heston_put(n, **options):
    """Return the American put today, on n × 5n/12 cells."""

    def payoff(x):
        return max_value(10 - x[0], 0)

    def A(x):
        cross = 0.1 * 0.9 * x[0] * x[1] / 2
        return [[x[0] ** 2 * x[1] / 2, cross], [cross, 0.9**2 * x[1] / 2]]

    problem = lsgr.Linear(
        A,
        lambda x: [0.1 * x[0], 5 * (0.16 - x[1])],
        0.1,
        dirichlet={1: 10},
        neumann=0,
        lower_obstacle=payoff,
    )
    spots = 10 + 10 * np.sinh(3 * np.linspace(-1, 1, n + 1)) / np.sinh(3)
    mesh = lsgr.grid_mesh(spots, np.linspace(0, 1, 5 * n // 12 + 1) ** 2)
    return next(lsgr.evolve(problem, mesh, initial=payoff, times=[0, 0.25], **options))[
        1
    ]


def heston():
    if not ql:
        return
    spot = ql.QuoteHandle(ql.SimpleQuote(10))
    model = ql.HestonModel(
        ql.HestonProcess(flat(0.1), flat(0), spot, 0.0625, 5, 0.16, 0.9, 0.1)
    )

    def ours(n):
        return heston_put(n).evaluate([10, 0.0625])[0]

    def theirs(n):
        return by_quantlib(10, 90, ql.FdHestonVanillaEngine(model, n, n, n // 2))

    exact = 2 * theirs(400) - theirs(200)
    sizes = [12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384]
    yield (
        "an American put under Heston, to 2.5e-4: ours / QuantLib",
        ratio_at(ours, theirs, exact, sizes, 2.5e-4),
    )


def read_at_a_point(cells=200, count=300):
    times = np.linspace(0, 0.3, count + 1)
    run = lsgr.evolve(
        HEATED, UnitIntervalMesh(cells), initial=0, times=times, warn=False
    )
    return [solution.evaluate(0.5)[0] for _, solution in run]


def banded(nodes=401, count=300):
    """Return the same by Euler's method and differences, on as many nodes."""
    step, u, found = 0.3 / count, np.zeros(nodes - 2), []
    rate = step * (nodes - 1) ** 2
    bands = np.repeat([[-rate], [1 + 2 * rate], [-rate]], len(u), axis=1)
    for _ in range(count):
        u = solve_banded((1, 1), bands, u + step)
        found.append(u[len(u) // 2])
    return found


def many_times():
    assert np.allclose(read_at_a_point(), banded(), atol=1e-3)
    a, b = seconds(read_at_a_point, banded, repeats=5)
    yield "300 times in 1D with warn=False, read at a point: ours / solve_banded", a / b


def last_of(problem, mesh, steps=100, **options):
    times = np.linspace(0, 0.1, steps + 1)
    return [*lsgr.evolve(problem, mesh, initial=0, times=times, **options)][-1][1]


def stepped():
    meshes = {"400 cells": (UnitIntervalMesh, 400), "n = 32": (UnitSquareMesh, 32, 32)}
    for name, (make, *cells) in meshes.items():
        mesh, times = partial(make, *cells), np.linspace(0, 0.1, 101)
        runs = [*itertools.product((np.inf, None), (HEATED, SWITCHED))]
        plain, *ours = seconds(
            lambda m=mesh, t=times: baselines.heat_loop(
                lambda x: sin(pi * x[0]), m(), t
            ),
            *(lambda m=mesh, e=e, p=p: last_of(p, m(), time_error=e) for e, p in runs),
            repeats=2,
        )
        for (time_error, problem), taken in zip(runs, ours, strict=True):
            steps = "given steps" if time_error else "times"
            kind = type(problem).__name__
            yield f"100 {steps}, {kind}, {name} / a plain heat loop", taken / plain


def main(parts):
    warnings.simplefilter("ignore", lsgr.AccuracyWarning)
    for part in parts:
        for name, value in globals()[part]():
            say(f"{value:6.2f}  {name}")


if __name__ == "__main__":
    main(**arguments(__doc__, parts=["american", "heston", "many_times", "stepped"]))
