"""Financial options, and the error of the steps in time."""

import numpy as np
import pytest
from catalogue import doubts
from firedrake import *
from helpers import at

import lsgr_fd as lsgr


def final(problem, mesh, initial, end, steps, time_error=np.inf):
    times = np.linspace(0, end, steps + 1)
    *_, (_, last) = lsgr.evolve(
        problem, mesh, initial=initial, times=times, time_error=time_error
    )
    return last


def test_an_american_put():
    K, volatility, rate, dividend, T = 7.67, 0.215, 0.133, 0.013, 600 / 365

    def payoff(x):
        return max_value(K - x[0], 0)

    n = 4000
    up = np.exp(volatility * np.sqrt(T / n))
    p = (np.exp((rate - dividend) * T / n) - 1 / up) / (up - 1 / up)
    tree = np.zeros(n + 2)
    for i in range(n, -1, -1):
        held = np.exp(-rate * T / n) * (p * tree[1:] + (1 - p) * tree[:-1])
        tree = np.maximum(held, K - 7.05 * up ** np.arange(-i, i + 1, 2))
    put = lsgr.Linear(
        lambda x: (volatility * x[0]) ** 2 / 2,
        lambda x: (rate - dividend) * x,
        rate,
        dirichlet={1: K, 2: 0},
        lower_obstacle=payoff,
    )
    last = final(put, IntervalMesh(400, 4 * K), payoff, T, 1, None)
    assert at(last.u, 7.05) == pytest.approx(tree[0], rel=3e-4)
    assert at(last.contact, 4.01) == -1 and at(last.contact, 8.01) == 0


@pytest.mark.parametrize("sides", [{}, {"confined": (1, 3)}])
def test_a_heston_put(sides):
    """The price is that of Heston's Fourier integral."""
    mesh = RectangleMesh(40, 20, 400, 1)
    mesh.coordinates.dat.data[:, 1] **= 2
    problem = lsgr.Linear(
        lambda x: (
            x[1] / 2 * as_matrix([[x[0] ** 2, -0.35 * x[0]], [-0.35 * x[0], 0.25]])
        ),
        lambda x: [0.03 * x[0], 2 * (0.04 - x[1])],
        0.03,
        neumann=0,
        **sides,
    )
    last = final(problem, mesh, lambda x: max_value(100 - x[0], 0), 1, 1, None)
    assert at(last.u, 100, 0.04) == pytest.approx(5.973964, rel=2e-3)


@pytest.mark.parametrize(("steps", "warned"), [(1, True), (3, True), (30, False)])
def test_the_error_counts_the_steps_in_time(steps, warned):
    with doubts() as messages:
        last = final(
            lsgr.Linear(1), UnitIntervalMesh(32), lambda x: sin(pi * x[0]), 0.2, steps
        )
    assert 0.3 < last.max_error / abs(at(last.u, 0.5) - np.exp(-0.2 * pi**2)) < 10
    assert any("more `times`" in m for m in messages) if warned else messages == []
