"""Densities in time on nodes that form no grid, and noise that follows no vector."""

import numpy as np
import pytest
from catalogue.random_densities import misplaced
from firedrake import *
from taped import check

import lsgr_fd as lsgr

pytestmark = pytest.mark.filterwarnings("ignore::lsgr_fd.AccuracyWarning")


def bump(x):
    """The normal density with the covariance 0.05 I."""
    return exp(-dot(x, x) / 0.1) / (0.1 * pi)


def normal(covariance):
    inverse = np.linalg.inv(covariance)
    return lambda x: np.exp(-np.einsum("ip,ij,jp->p", x, inverse, x) / 2)


def after(problem, mesh, initial, t, **options):
    run = lsgr.evolve_density(problem, mesh, initial=initial, times=[0, t], **options)
    return [*run][-1][1]


@pytest.fixture(scope="module")
def disk():
    return lsgr.disk_mesh(0.06)


def test_a_uniform_density_gets_no_ripples(disk):
    last = after(lsgr.Linear(0.1, neumann=0), disk, 1 / pi, 1)
    assert misplaced(last, lambda x: 1 + 0 * x[0]) < 0.007 > last.mass_error


def test_nor_does_one_under_a_correlated_noise(disk):
    A = np.array([[0.02, 0.012], [0.012, 0.015]])
    last = after(lsgr.Linear(A.tolist(), neumann=0), disk, bump, 0.5)
    assert misplaced(last, normal(0.05 * np.eye(2) + A)) < 0.015 > last.mass_error


def test_a_noise_that_turns_is_not_taken_for_ripples(disk):
    """Neither the noise along the circles nor the rest moves the bump."""

    def A(x):
        return 0.02 * Identity(2) + 0.1 * outer(perp(x), perp(x))

    problem = lsgr.Linear(A, lambda x: -0.5 * x, neumann=0)
    assert misplaced(after(problem, disk, bump, 1), normal(0.05 * np.eye(2))) < 0.02


def test_the_gradient_follows_the_ripples():
    k, mesh = Constant(0.3), lsgr.disk_mesh(0.25)
    x = SpatialCoordinate(mesh)
    right = lsgr.Where(lambda x: x[0] > 0.5)
    hole = lsgr.Inside(lambda x: (x[0] + 0.6) ** 2 + x[1] ** 2 - 0.04)
    A = as_matrix([[1 + k * x[1], k], [k, 1]]) / 10
    problem = lsgr.Linear(A, [0.1, 0.2], dirichlet={right: 0, hole: 0}, neumann=0)

    def functional():
        last = after(problem, mesh, bump, 1, time_error=np.inf, warn=False)
        return assemble(last**2 * dx)

    check([k], functional, h=1e-6)


def test_the_error_counts_the_stencils_sideways_spread():
    """Coarser nodes spread a noise that is nearly along an axis just as much."""
    v, mesh = [np.cos(0.04), np.sin(0.04)], RectangleMesh(24, 24, 1.2, 0.5, -1.2, -0.5)
    A = np.outer(v, v) / 10

    def initial(x):
        return exp(-(x[0] ** 2) / 0.04 - x[1] ** 2 / 0.01) / (0.02 * pi)

    last = after(lsgr.Linear(A.tolist(), neumann=0), mesh, initial, 0.5)
    assert (
        0.5 < last.mass_error / misplaced(last, normal(np.diag([0.02, 0.005]) + A)) < 2
    )
