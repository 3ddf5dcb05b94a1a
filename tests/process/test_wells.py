"""Densities with several wells, whose weights hang on the barriers between them."""

import numpy as np
import pytest
from catalogue import random_densities
from firedrake import *
from taped import reduced_functional

import lsgr_fd as lsgr

pytestmark = pytest.mark.filterwarnings("error::lsgr_fd.AccuracyWarning")


def tilted(noise, tilt):
    """Return a double well with a barrier of 1/4; the right is 2 tilt higher."""
    return lsgr.Linear(
        noise,
        lambda x: -grad((x[0] ** 2 - 1) ** 2 / 4 + tilt * x[0] + dot(x, x) - x[0] ** 2),
        neumann=0,
    )


def right_half(density):
    x = SpatialCoordinate(density.function_space().mesh())
    return assemble(conditional(x[0] > 0, density, 0) * dx)


def by_gibbs(noise, tilt):
    x = np.linspace(-2, 2, 40_000)
    weights = np.exp(-((x**2 - 1) ** 2 / 4 + tilt * x) / noise)
    return weights[x > 0].sum() / weights.sum()


@pytest.mark.parametrize("noise, d", [(0.05, 1), (0.01, 1), (0.002, 1), (0.005, 2)])
def test_wells_of_any_depth_have_their_weights(noise, d):
    """The state crosses at about the rate exp(−1 / 4 noise), which is down to 1e-54."""
    lines = [np.linspace(-1.5, 1.5, 97), np.linspace(-0.2, 0.2, 13)]
    density = lsgr.stationary_density(
        tilted(noise, noise / 2), lsgr.grid_mesh(*lines[:d])
    )
    assert right_half(density) == pytest.approx(by_gibbs(noise, noise / 2), abs=1e-3)


def test_the_gradient_of_a_deep_wells_weight():
    tilt, mesh = Constant(0.002), IntervalMesh(96, -1.5, 1.5)
    reduced = reduced_functional(
        [tilt], lambda: right_half(lsgr.stationary_density(tilted(0.004, tilt), mesh))
    )
    slope = (by_gibbs(0.004, 0.002 + 1e-7) - by_gibbs(0.004, 0.002 - 1e-7)) / 2e-7
    assert float(reduced.derivative()[0]) == pytest.approx(slope, rel=2e-3)


def test_regimes_that_never_meet_have_no_single_density():
    problem = lsgr.Regimes([tilted(1, 0)] * 2, np.zeros((2, 2)))
    with pytest.raises(ValueError, match="no single stationary density.*near"):
        lsgr.stationary_density(problem, IntervalMesh(8, -2, 2))


def test_the_error_counts_that_of_the_policy():
    """Here the switches are a little off, and both sets of nodes agree on them."""
    assert 0.8 < random_densities.judge(7006)["ratio"] < 3


@pytest.mark.parametrize("in_time", [False, True])
def test_so_does_that_of_a_density_in_time(in_time):
    problem, mesh, shape, _ = random_densities.draw(7006)
    policy, times = lsgr.solve(problem, mesh), [0, 1e6]
    if in_time:
        policy = lsgr.evolve(problem, mesh, initial=policy, times=times)
    with pytest.warns(lsgr.AccuracyWarning, match="wrong cell"):
        ((_, last),) = lsgr.evolve_density(problem, policy, initial=1 / 4, times=times)
    assert 1.5 < last.mass_error / random_densities.misplaced(last, shape) < 3


def test_a_weak_form_that_misplaces_the_switches_is_not_taken():
    row = random_densities.judge(7054)
    assert row["error"] < 0.005 and 0.5 < row["ratio"] < 3


def test_nor_is_one_that_fills_the_wrong_well_at_two_degrees():
    row = random_densities.judge(91238)
    assert row["error"] < 0.15 and row["ratio"] > 0.5


@pytest.mark.parametrize("seed", [7060, 7168])
def test_an_inflection_of_u_is_no_kink_and_raises_no_alarm(seed):
    assert not random_densities.judge(seed)["warned"]


@pytest.mark.parametrize("seed", [2, 6, 8, 18])
def test_random_wells(seed):
    assert not random_densities.judge(seed)["faults"]
