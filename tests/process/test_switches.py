"""A switch of the control, or of the data, lies between the nodes."""

import numpy as np
import pytest
from firedrake import *
from taped import order_of_the_remainder, reduced_functional

import lsgr_fd as lsgr

pytestmark = pytest.mark.filterwarnings("ignore::lsgr_fd.AccuracyWarning")

SPEEDS = {
    "interval": lsgr.Interval(-1, 1),
    "finite": lsgr.Finite([-1, 1]),
    "rule": lsgr.Feedback(lambda x, u, p, H: -p[0] / sqrt(p[0] ** 2 + 1e-30)),
}


def homing(centre, controls):
    """The state heads for the centre, and so has the density exp(−|x − centre| / A)."""
    if controls is None:
        drift = lambda x: [conditional(x[0] < centre, 1, -1)]  # noqa: E731
        return lsgr.Linear(0.1, drift, 0.5, neumann=0)
    cost = lambda x, a: -((x[0] - centre) ** 2)  # noqa: E731
    return lsgr.HJB(0.1, lambda x, a: [a], 0.5, cost, controls, sense="inf", neumann=0)


def mean(density, way=(1,)):
    x = SpatialCoordinate(density.function_space().mesh())
    return assemble(dot(Constant(way), x) * density * dx)


@pytest.mark.parametrize("kind", [*SPEEDS, "data"])
def test_the_density_follows_a_switch_through_a_cell(kind):
    mesh, centre = IntervalMesh(40, -2, 2), Constant(0)
    problem = homing(centre, SPEEDS.get(kind))
    for place in (0.013, 0.04, 0.07):
        centre.assign(place)
        solution = lsgr.solve(problem, mesh)
        assert mean(lsgr.stationary_density(problem, solution)) == pytest.approx(
            place, abs=3e-3
        )
    ((_, last),) = lsgr.evolve_density(problem, solution, initial=[0], times=[0, 9])
    assert mean(last) == pytest.approx(place, abs=3e-3)


@pytest.mark.parametrize(
    "kind, method", [("interval", "auto"), ("finite", "monotone"), ("rule", "monotone")]
)
def test_the_gradient_follows_it_too(kind, method):
    mesh, centre = IntervalMesh(40, -2, 2), Constant(0.313)
    problem = homing(centre, SPEEDS[kind])

    def functional():
        return mean(
            lsgr.stationary_density(problem, lsgr.solve(problem, mesh, method=method))
        )

    (slope,) = reduced_functional([centre], functional).derivative()
    assert float(slope) == pytest.approx(1, abs=0.1)


def test_a_switch_that_is_oblique_to_the_grid_counts_once():
    """The control pushes along the normal of the line n·x = centre."""
    mesh, centre, n = (
        lsgr.grid_mesh(*2 * [np.linspace(-3, 3, 21)]),
        Constant(0.11),
        (0.8, 0.6),
    )
    normal, along = Constant(n), Constant([-0.6, 0.8])
    problem = lsgr.HJB(
        A=0.25,
        b=lambda x, a: a * normal - dot(along, x) * along,
        c=1,
        f=lambda x, a: -((dot(normal, x) - centre) ** 2),
        controls=lsgr.Finite([-1, 1]),
        sense="inf",
        neumann=0,
    )

    def functional():
        return mean(lsgr.stationary_density(problem, lsgr.solve(problem, mesh)), n)

    reduced = reduced_functional([centre], functional)
    assert float(reduced.derivative()[0]) == pytest.approx(1, abs=0.1)
    assert reduced([Constant(0.11)]) == pytest.approx(0.11, abs=0.01)


def test_a_switch_of_the_noise():
    """The best A changes where u″ = x − s does, and the density is 1 / A."""
    mesh, s = UnitIntervalMesh(10), Constant(0.412)

    def u(x):
        return (x[0] - s) ** 3 / 6

    def f(x, a):
        return max_value(x[0] - s, 4 * (x[0] - s)) - u(x)

    slope = {1: -(s**2) / 2, 2: (1 - s) ** 2 / 2}
    problem = lsgr.HJB(lambda x, a: a, 0, 1, f, lsgr.Finite([1, 4]), neumann=slope)

    def functional():
        return mean(
            lsgr.stationary_density(problem, lsgr.solve(problem, mesh, degree=3))
        )

    def exact(s):
        return (1 + 3 * s**2) / (2 + 6 * s)

    reduced = reduced_functional([s], functional)
    wanted = (exact(0.4121) - exact(0.4119)) / 2e-4
    assert float(reduced.derivative()[0]) == pytest.approx(wanted, abs=0.04)
    assert reduced([Constant(0.412)]) == pytest.approx(exact(0.412), abs=1e-3)


def test_a_ridge_divides_the_mass_between_two_exits():
    """The left one costs k more, so the ridge of u is at x = −k / 4."""
    k, mesh = Constant(0.33), IntervalMesh(20, -1, 1)
    problem = lsgr.HJB(
        b=lambda x, a: [a],
        f=lambda x, a: -1 - a * a,
        controls=lsgr.Interval(-2, 2),
        sense="inf",
        dirichlet={1: k, 2: 0},
    )

    def left():
        solution = lsgr.solve(problem, mesh, method="monotone")
        return lsgr.stationary_density(problem, solution, source=1).exited[1]

    reduced = reduced_functional([k], left)
    assert float(reduced.derivative()[0]) == pytest.approx(-1 / 4, abs=0.01)
    assert reduced([Constant(0.33)]) == pytest.approx(1 - 0.33 / 4, abs=1e-3)


def test_the_gradient_is_that_of_the_discrete_density():
    m, mesh = (
        Constant([0.137, 0.3, 1.0]),
        lsgr.grid_mesh(2 * np.sinh(np.linspace(-1, 1, 14))),
    )
    problem = lsgr.HJB(
        A=lambda x, a: m[1] * (1 + a / 3),
        b=lambda x, a: [m[2] * a - x[0]],
        c=1,
        f=lambda x, a: -((x[0] - m[0]) ** 2),
        controls=lsgr.Finite([-1, 1]),
        sense="inf",
        neumann=0,
    )

    def functional():
        solution = lsgr.solve(problem, mesh, method="monotone")
        ((_, last),) = lsgr.evolve_density(problem, solution, initial=[1], times=[0, 1])
        return mean(last)

    assert order_of_the_remainder(functional, m, Constant([0.05, 0.02, -0.1])) > 1.9
