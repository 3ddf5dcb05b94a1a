"""A companion differs from its solve in every source of error."""

import dataclasses

import numpy as np
import pytest
from catalogue import doubts, random_control, upwinding
from firedrake import *
from scipy import stats

import lsgr_fd as lsgr

POINTS = np.random.default_rng(0).uniform(-1, 1, (4000, 2))


def solved(problem, mesh, **options):
    with doubts() as said:
        solution = lsgr.solve(problem, mesh, **options)
    return solution, bool(said)


def evolved(problem, mesh, initial, end=1, **options):
    run = lsgr.evolve(
        problem, mesh, initial=initial, times=[0, end], warn=False, **options
    )
    return [*run][-1][1]


def square(n):
    return RectangleMesh(n, n, 1, 1, -1, -1)


def unit(angle):
    return as_vector([cos(angle), sin(angle)])


@pytest.mark.parametrize("angle", [0.04, 0.2, 0.7])
@pytest.mark.parametrize("profile", [abs, lambda s: sin(5 * s)])
def test_noise_along_a_direction_that_no_vector_has(angle, profile):
    """U is constant along the noise, and the stencil spreads it sideways."""

    def exact(x):
        return profile(dot(unit(angle), x))

    along = unit(angle + pi / 2)
    problem = lsgr.Linear(A=outer(along, along), dirichlet=exact)
    solution, _ = solved(problem, square(16), method="monotone")
    assert 0.6 < solution.max_error / solution.errors(exact)["Linf_u"] < 5


def test_in_time_the_stencils_error_counts_and_passes_an_event_and_a_restart():
    def exact(x):
        return sin(2 * dot(unit(0.06), x))

    along = unit(0.06 + pi / 2)
    problem = lsgr.Linear(A=outer(along, along), dirichlet=exact)
    options = {"method": "monotone", "events": {0.29: lambda u, x: u(x)}}
    first = evolved(problem, mesh := square(16), exact, 0.3, **options)
    ((_, second),) = lsgr.evolve(
        problem, mesh, initial=first, times=[0.3, 0.301], method="monotone"
    )
    for solution in first, second:
        assert 0.7 < solution.max_error / solution.errors(exact)["Linf_u"] < 3


def test_a_ridge_along_an_axis_raises_no_alarm_but_an_oblique_one_does():
    for angle in (0, 0.5):
        convex_envelope = lsgr.HJB(
            A=lambda x, a: outer(unit(a), unit(a)),
            controls=lsgr.Interval(0, pi, periodic=True),
            sense="inf",
            dirichlet=lambda x, angle=angle: abs(dot(unit(Constant(angle)), x)),
        )
        solution, warned = solved(convex_envelope, square(10), method="monotone")
        exact = abs(POINTS @ [np.cos(angle), np.sin(angle)])
        error = abs(solution.evaluate(POINTS) - exact).max()
        assert warned == bool(angle)
        assert solution.max_error > error / 2 if angle else error < 1e-9


def test_noise_along_the_gradient():
    """The normalised infinity Laplacian is −1 for u = (1 − r²)/2."""
    problem = lsgr.FullyNonlinear(
        lambda x, u, p, H: dot(p, H * p) / (dot(p, p) + 1e-8) + 1
    )
    solution, warned = solved(problem, lsgr.disk_mesh(0.1))
    error = solution.errors(lambda x: (1 - dot(x, x)) / 2)["Linf_u"]
    # The error is erratic, from the viscosity at the peak. So the estimate must not be.
    assert warned and solution.max_error > max(error / 2, 0.02)


@pytest.mark.parametrize("method", ["weak", "monotone"])
def test_a_coarse_table_of_controls(method):
    """The best jump is 1/8, which is midway between two that are tabulated."""

    def u(y):
        return cos(3 * y)

    def f(x, a):
        local = -(9 * 0.05 + 1) * u(x[0])
        return local + 2 * (u(x[0] + a) - u(x[0])) + 20 * (a - 1 / 8) ** 2

    problem = lsgr.HJB(
        A=0.05,
        c=1,
        f=f,
        controls=lsgr.Interval(-1, 1, samples=8),
        jumps=lsgr.Jumps(2, lambda x, alpha: [x[0] + alpha]),
        dirichlet=lambda x: u(x[0]),
    )
    steady, _ = solved(problem, mesh := IntervalMesh(64, -1, 1), method=method)
    for solution in steady, evolved(problem, mesh, lambda x: u(x[0]), method=method):
        error = solution.errors(lambda x: u(x[0]))["Linf_u"]
        assert error > 0.03 and 0.7 < solution.max_error / error < 2


@pytest.mark.parametrize("method, degree", [("weak", 2), ("monotone", 4)])
def test_a_coarse_rule_for_the_sizes_of_jumps(method, degree, monkeypatch):
    """A normal jump leaves e⁻¹⁸ of cos 6x, which so decays at the rate of jumping."""
    monkeypatch.setattr("lsgr_fd.schemes.coupling.links.AFFORDABLE", 1)
    law = stats.multivariate_normal([0, 0])
    problem = lsgr.Linear(1e-4, jumps=lsgr.Jumps(1, lambda x, z: [x[0] + z[0]], law))
    mesh, options = PeriodicIntervalMesh(192 // degree, 2 * pi), {"degree": degree}
    last = evolved(problem, mesh, lambda x: cos(6 * x[0]), method=method, **options)
    error = last.errors(lambda x: exp(-1.0036) * cos(6 * x[0]))["Linf_u"]
    assert error > 0.01 and 0.7 < last.max_error / error < 3


@pytest.mark.parametrize("method", ["auto", "weak", "monotone"])
def test_a_layer_that_is_thinner_than_a_cell(method):
    """U = x + 1/2 without noise, which costs 1 and so pays only where it reflects.

    It adds a v whose slope −s rises from −1 to 0, with εv″ = 1 + s/2 to first order.
    """
    ε = 0.01
    height = 2 * ε * (1 - 2 * np.log(1.5))
    problem = lsgr.HJB(
        A=lambda x, a: ε * a,
        b=[0.5],
        c=1,
        f=lambda x, a: a - x[0],
        controls=lsgr.Finite([0, 1]),
        neumann={1: 0},
        dirichlet=1.5,
    )
    solution, _ = solved(problem, UnitIntervalMesh(8), method=method)
    error = abs(solution.evaluate(0) - 0.5 - height)
    assert error > height / 2 and 0.5 < solution.evaluate_error(0) / error < 3


@pytest.mark.parametrize(
    ("seed", "noise", "cells"),
    [(922, 0.3, 16), (1352, 0.03, 8), (166, 0.3, 8), (28, 1, 16)],
)
def test_a_switch_of_the_noise_that_is_barely_resolved(seed, noise, cells):
    """By a reflecting side, the level below or the next degree errs just as much."""
    drawn, x = random_control.draw(seed)[0], np.linspace(-1, 1, 201)[:, None]

    def data(m, x, a):
        (A,), *rest = drawn.data(m, x, a)
        return [noise * A], *rest

    control = dataclasses.replace(drawn, data=data)
    exact = upwinding.extrapolated(control, [800])(x)
    solution, warned = solved(
        random_control.stated(control), IntervalMesh(cells, -1, 1)
    )
    error = abs(solution.evaluate(x) - exact).max()
    assert warned or error < 0.03 * np.ptp(exact)
    assert 0.4 < solution.max_error / error < 3


@pytest.mark.parametrize("method", ["auto", "monotone"])
def test_straight_cells_in_a_domain_that_netgen_knows_to_be_curved(method):
    """Given u = 0 on the chords, u errs; given its own values there, it does not."""
    pytest.importorskip("ngsPETSc")
    mesh = lsgr.disk_mesh(0.5, degree=1)

    def exact(x):
        return 1 - dot(x, x)

    solution, warned = solved(lsgr.Linear(A=1, f=-4), mesh, method=method)
    assert warned and 0.7 < solution.max_error / solution.errors(exact)["Linf_u"] < 2
    assert not solved(lsgr.Linear(A=1, f=-4, dirichlet=exact), mesh)[1]


def test_a_sharp_kink_at_rest_does_not_hide_one_that_travels():
    t = Constant(0)

    def initial(x):
        return 8 * max_value(-1.5 - x[0], 0) + abs(x[0] - 1.7)

    problem = lsgr.Linear(
        b=lambda x: [max_value(min_value(2 * x[0] + 2, 1), 0)],
        dirichlet={2: lambda x: x[0] + t - 1.7},
        neumann=0,
    )
    options = {"times": [0, 1.2], "time": t, "method": "monotone", "warn": False}
    *_, (_, last) = lsgr.evolve(
        problem, IntervalMesh(40, -2, 2), initial=initial, **options
    )
    x = np.linspace(0, 1, 201)
    error = abs(last.evaluate(x) - abs(x - 0.5)).max()
    assert 0.7 < last.evaluate_error(x).max() / error < 2


def test_a_curved_side_is_no_kink():
    """The chain is exact for a plane, though its rays turn along the side."""
    plane = lsgr.Linear(A=0.05, dirichlet=lambda x: x[0] + 2 * x[1])
    solution = lsgr.solve(plane, UnitDiskMesh(2), method="monotone")
    assert max(solution.max_error, solution.estimate) < 1e-9
