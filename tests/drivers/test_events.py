"""Dates within a run, and values that jump."""

import numpy as np
import pytest
from firedrake import *
from scipy.stats import norm
from taped import order_of_the_remainder

import lsgr_fd as lsgr


def black_scholes(σ, r, **sides):
    return lsgr.Linear(
        A=lambda x: (σ * x[0]) ** 2 / 2, b=lambda x: r * x[0], c=r, **sides
    )


def last(*arguments, **options):
    return [*lsgr.evolve(*arguments, **options)][-1][1]


@pytest.mark.parametrize("method", ["auto", "monotone"])
@pytest.mark.parametrize("strike", [100, 100.7])
def test_a_digital_option(method, strike):
    solution = last(
        black_scholes(0.2, 0.05, neumann=0),
        IntervalMesh(200, 400),
        method=method,
        initial=lambda x: conditional(x[0] > strike, 1, 0),
        times=[0, 1],
    )
    x = np.linspace(50, 200, 151)
    error = abs(
        solution.evaluate(x)
        - np.exp(-0.05) * norm.cdf((np.log(x / strike) + 0.03) / 0.2)
    ).max()
    assert error < 2e-4 and 0.3 < solution.max_error / error < 5


def test_a_jump_across_cells_keeps_its_mass():
    def spot(x):
        return conditional((x[0] - 0.5) ** 2 + (x[1] - 0.47) ** 2 < 0.09, 1, 0)

    solution = last(
        lsgr.Linear(1, neumann=0),
        UnitSquareMesh(8, 8),
        initial=spot,
        times=[0, 0.04],
        method="weak",
    )
    assert abs(assemble(solution.u * dx) / (0.09 * pi) - 1) < 1e-3


@pytest.mark.parametrize("method", ["auto", "monotone"])
def test_a_barrier_that_is_watched_on_dates(method):
    dates = np.linspace(0, 0.5, 26)
    times = np.append((dates[:-1, None] + 0.02 * (np.arange(8) / 8) ** 2).ravel(), 0.5)
    solution = last(
        black_scholes(0.2, 0.1, neumann={1: 0, 2: 1}),
        IntervalMesh(400, 200),
        method=method,
        initial=lambda x: max_value(x[0] - 100, 0),
        times=times,
        time_error=np.inf,
        events=dict.fromkeys(dates[:-1], lambda u, x: conditional(x[0] > 95, u(x), 0)),
    )
    # The expectation from date to date, by the midpoint rule in the price's logarithm.
    y = np.log(95) + 5e-4 * (np.arange(2400) + 0.5)
    law, price = norm(0.08 * 0.02, 0.2 * 0.02**0.5), np.maximum(np.exp(y) - 100, 0)
    step = 5e-4 * np.exp(-0.1 * 0.02) * law.pdf(y - y[:, None])
    for _ in range(25):
        price = step @ price
    exact = np.interp(np.log(100), y, price)
    error = abs(solution.evaluate(100)[0] - exact)
    assert error < 5e-4 * exact and solution.max_error > error / 3


def test_an_american_call_with_a_cash_dividend():
    def payoff(x):
        return max_value(x[0] - 2800, 0)

    problem = black_scholes(0.2, 0, neumann={1: 0, 2: 1}, lower_obstacle=payoff)
    day = 1 / 365
    solution = last(
        problem,
        IntervalMesh(200, 2000, 4000),
        initial=payoff,
        times=[0, 28 * day],
        events={day: lambda u, x: max_value(u([x[0] - 40]), payoff(x))},
    )
    # Without interest, exercise pays only just before the dividend.
    z, v = np.linspace(-8, 8, 8001), 0.2 * np.sqrt(day)
    x = 2900 * np.exp(27**0.5 * v * z - 27 * v**2 / 2)
    d = np.log((x - 40) / 2800) / v + v / 2
    kept = (x - 40) * norm.cdf(d) - 2800 * norm.cdf(d - v)
    exact = np.average(np.maximum(kept, x - 2800), weights=norm.pdf(z))
    assert abs(solution.evaluate(2900)[0] / exact - 1) < 5e-4


def wave(shift, **options):
    mesh = lsgr.grid_mesh(np.linspace(0, 2 * pi, 33), periodic=[0])
    events = {0.33: lambda u, x: 2 * u([x[0] + shift])}
    options = {
        "initial": lambda x: sin(x[0]),
        "times": np.linspace(0, 1, 21),
        "time_error": np.inf,
        **options,
    }
    return dict(lsgr.evolve(lsgr.Linear(1), mesh, events=events, **options))


@pytest.mark.parametrize("method", ["least_squares", "weak", "monotone"])
def test_an_event_adds_its_time_and_keeps_the_error(method):
    run, x = wave(2, method=method), np.linspace(0, 2 * pi, 200)
    assert len(run) == 21
    for t in (0.33, 1):
        error = abs(run[t].evaluate(x) - 2 * np.exp(-t) * np.sin(x + 2)).max()
        assert error < 5e-3 and 0.5 < run[t].max_error / error < 2
    assert np.allclose(
        run[0.33].evaluate(x, "g")[:, 0], 2 * np.exp(-0.33) * np.cos(x + 2), atol=2e-2
    )


def test_a_run_resumes_from_an_event_without_having_it_twice(tmp_path):
    run = wave(2)
    run[0.33].save(tmp_path / "u.h5")
    resumed = wave(
        2, initial=lsgr.load(tmp_path / "u.h5"), times=[t for t in run if t >= 0.33]
    )
    assert np.allclose(
        resumed[1].evaluate([1, 2, 3]), run[1].evaluate([1, 2, 3]), atol=1e-8
    )


@pytest.mark.parametrize("method", ["weak", "monotone"])
def test_gradients_carry_through_events(method):
    mesh, m = IntervalMesh(24, 4), Constant([1.0, 0.31, 0.5])

    def functional():
        solution = last(
            lsgr.Linear(m[2], neumann=0),
            mesh,
            method=method,
            warn=False,
            times=np.linspace(0, 0.4, 5),
            time_error=np.inf,
            initial=lambda x: conditional(x[0] > 2.1, m[0] ** 2, 0),
            events={
                0.15: lambda u, x: conditional(x[0] > 1.05, u([x[0] - m[1]]) + m[0], 0),
                0.4: lambda u, x: u(x) ** 2,
            },
        )
        return assemble(solution.u**2 * dx)

    assert order_of_the_remainder(functional, m, Constant([0.3, 0.1, -0.2])) > 1.9


@pytest.mark.parametrize(
    "events, error, words",
    [
        ([0.5], TypeError, "must be a dictionary"),
        ({2: lambda u, x: u(x)}, ValueError, "`times` run from 0 to 1"),
        ({0.5: 1}, TypeError, "Give a callable of"),
        ({0.5: lambda x: x}, TypeError, r"must take the arguments \(u, x\)"),
        ({0.5: lambda u, x: u([1, 2])}, ValueError, "the point of u"),
    ],
)
def test_a_bad_event_is_named(events, error, words):
    with pytest.raises(error, match=words):
        lsgr.evolve(
            lsgr.Linear(1), UnitIntervalMesh(4), initial=0, times=[0, 1], events=events
        )
