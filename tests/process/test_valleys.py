"""Densities, paths and `evaluate` follow the chain's control where the data jump."""

import dataclasses

import numpy as np
import pytest
from catalogue import kinks
from firedrake import *
from taped import order_of_the_remainder

import lsgr_fd as lsgr
from lsgr_fd.schemes.monotone.hierarchy import GridHierarchy

pytestmark = pytest.mark.filterwarnings("ignore::lsgr_fd.AccuracyWarning")

SLOW = 0.5
# By Snell's law, the slow side meets the road at the critical angle.
CRITICAL = np.array([-SLOW, -np.sqrt(1 - SLOW**2)])
WAYS = {
    "headings": (kinks.HEADINGS, lambda a: [cos(a), sin(a)]),
    "twelve": (lsgr.Finite(np.arange(12) * pi / 6), lambda a: [cos(a), sin(a)]),
    "rule": (lsgr.Feedback(lambda x, u, p, H: -p / sqrt(dot(p, p) + 1e-20)), list),
}


def road(controls, heading):
    """The least time to the left, at the speed 1 below y = 1/2 and `SLOW` above."""

    def drift(x, a):
        return conditional(x[1] < 0.5, 1, SLOW) * as_vector(heading(a))

    return lsgr.HJB(
        b=drift, f=-1, controls=controls, sense="inf", dirichlet={1: 0}, confined=True
    )


def least_time(x, y):
    return np.minimum(x / SLOW, x - CRITICAL[1] / SLOW * np.maximum(y - 0.5, 0))


def headings(controls):
    return controls if controls.ndim == 2 else np.c_[np.cos(controls), np.sin(controls)]


@pytest.mark.parametrize("way", WAYS)
def test_everything_follows_a_road(way, tmp_path):
    problem = road(*WAYS[way])
    solution = lsgr.solve(problem, UnitSquareMesh(8, 8), method="monotone")
    solution.save(tmp_path / "road.h5")
    loaded = lsgr.load(tmp_path / "road.h5")
    x = np.array([[s, y] for y in (0.48, 0.501, 0.53) for s in np.linspace(0.6, 1, 9)])
    best = np.where(x[:, 1:] < 0.5, [-1, 0], CRITICAL)
    on_it = [[s, 0.5] for s in np.linspace(0.1, 0.9, 17)]
    along = headings(solution.evaluate(on_it, "control"))
    assert abs(along - [-1, 0]).max() < 1e-3
    mean = least_time(*np.meshgrid(*[np.linspace(0.0025, 0.9975, 200)] * 2)).mean()
    for s in (solution, loaded):
        assert abs(headings(s.evaluate(x, "control")) - best).max() < 0.02
        paths = lsgr.simulate(problem, s, start=x, times=np.linspace(0, 1.2, 121))
        assert abs(headings(paths.control[:, 0]) - best).max() < 0.02
        assert paths.exit_time == pytest.approx(least_time(*x.T), abs=0.02)
        # By Little's law the population is the mean time that a member stays. With
        # mass on a line, its error is of first order in the spacing, 1/16.
        population = lsgr.stationary_density(problem, s, source=1)
        assert assemble(population * dx) == pytest.approx(mean, abs=0.05)


def test_the_state_keeps_to_the_fast_squares_of_a_chequerboard():
    problem = kinks.chequerboard().problem
    solution = lsgr.solve(problem, UnitSquareMesh(16, 16), method="monotone")
    population = lsgr.stationary_density(problem, solution, source=1)
    assert assemble(population * dx) == pytest.approx(0.65, abs=0.04)
    x = np.random.default_rng(0).uniform(0, 1, (100, 2))
    paths = lsgr.simulate(problem, solution, start=x, times=np.linspace(0, 2, 401))
    delays = paths.exit_time - solution.evaluate(x)
    assert abs(delays).mean() < 0.04 and delays.max() < 0.2


def test_the_gradient_of_a_density_where_the_cost_jumps():
    m, mesh = Constant([6.0, 1.0]), UnitSquareMesh(8, 8)
    problem = lsgr.HJB(
        b=lambda x, a: a,
        f=lambda x, a: -dot(a, a) - conditional(x[1] > 0.5, m[0], 1 + m[1] * x[0]),
        controls=lsgr.Feedback(lambda x, u, p, H: -p / 2),
        sense="inf",
        dirichlet={1: 0},
        confined=True,
    )

    def functional():
        solution = lsgr.solve(problem, mesh, method="monotone")
        density = lsgr.stationary_density(problem, solution, source=1)
        return assemble(SpatialCoordinate(mesh)[1] * density * dx)

    assert order_of_the_remainder(functional, m, Constant([0.5, -0.2])) > 1.85


def test_the_policy_is_that_of_the_iterate_that_was_kept(monkeypatch):
    """The corrected iteration runs last, and is here said to fail."""
    problem = lsgr.HJB(
        b=lambda x, a: [a],
        f=lambda x, a: -a * a - conditional(x[0] > 0.5, 4, 2 + x[0]),
        controls=lsgr.Interval(-4, 4),
        sense="inf",
        dirichlet=0,
    )
    x, run = np.linspace(-0.9, 0.9, 37), GridHierarchy.run

    def controls(**options):
        s = lsgr.solve(problem, IntervalMesh(8, -1, 1), method="monotone", **options)
        paths = lsgr.simulate(problem, s, start=x, times=[0, 0.1])
        return np.array([s.evaluate(x, "control"), paths.control[:, 0]])

    def failing(hierarchy, start, *depth):
        outcome = run(hierarchy, start, *depth)
        converged = outcome.converged and start.deferred is None
        return dataclasses.replace(outcome, converged=converged)

    plain, corrected = controls(solver_parameters={"order": 1}), controls()
    assert abs(plain - corrected).max() > 1e-2
    monkeypatch.setattr(GridHierarchy, "run", failing)
    assert controls() == pytest.approx(plain, abs=1e-5)
