"""Runs without noise on a grid, which take explicit steps."""

import numpy as np
import pytest
from catalogue import feature_pairs as pairs
from catalogue import kinks, reachable_sets
from catalogue.random_control import at_nodes
from firedrake import *
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    set_working_tape,
)
from helpers import UNRESOLVED, max_error

import lsgr_fd as lsgr

EITHER_WAY = lsgr.Interval(-1, 1)


def last_of(problem, mesh, initial, times=(0, 1), **options):
    *_, (_, last) = lsgr.evolve(problem, mesh, initial=initial, times=times, **options)
    return last


def is_explicit(solution):
    return solution.method == "monotone" and solution.history == []


def wave(x, t=0):
    return sin(3 * x[0] + 2 * t) + x[0] * t


def side_of(kind, t):
    """Return a condition that `wave` meets on both sides of (0, 1)."""

    def outward(x):
        return (2 * x[0] - 1) * (3 * cos(3 * x[0] + 2 * t) + t)

    return {
        "dirichlet": lambda x: wave(x, t),
        "neumann": outward,
        "robin": lsgr.Robin(k=2, value=lambda x: outward(x) + 2 * wave(x, t)),
    }[kind]


@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "robin"])
def test_third_order_on_a_graded_axis_with_data_that_read_the_time(kind):
    t, errors = Constant(0), []

    def F(x, u, p, H):
        angle = 3 * x[0] + 2 * t
        slope, rate = 3 * cos(angle) + t, 2 * cos(angle) + x[0]
        return p[0] - slope + (p[0] ** 2 - slope**2) / 10 - u + wave(x, t) + rate

    problem = lsgr.FullyNonlinear(F, **{kind: side_of(kind, t)})
    for n in (16, 32):
        mesh = lsgr.grid_mesh(np.sinh(np.linspace(0, 1, n + 1)) / np.sinh(1))
        last = last_of(problem, mesh, wave, time=t, time_error=1e-8)
        errors.append(max_error(last.u, lambda x: wave(x, 1)))
    assert is_explicit(last) and errors[1] < min(errors[0] / 2**2.8, 1e-4)


@pytest.mark.parametrize("order", [1, 2])
def test_the_order_of_a_rotation_and_its_estimate(order):
    def bump(x, t=0):
        return exp(-8 * ((x[0] - cos(t) / 2) ** 2 + (x[1] + sin(t) / 2) ** 2))

    problem, errors = lsgr.Linear(0, lambda x: [-x[1], x[0]], neumann=0), []
    options = {"solver_parameters": {"monotone_order": order}, "warn": False}
    for n in (20, 40):
        mesh = lsgr.grid_mesh(*[np.linspace(-2, 2, n + 1)] * 2)
        last = last_of(problem, mesh, bump, **options)
        errors.append(max_error(last.u, lambda x: bump(x, 1)))
    low, high = {1: (0.6, 1.1), 2: (3.5, 6)}[order]
    assert is_explicit(last) and low < np.log2(errors[0] / errors[1]) < high
    between = Function(FunctionSpace(mesh, "CG", 4)).interpolate(last.u)
    assert 0.5 < last.max_error / max_error(between, lambda x: bump(x, 1)) < 5
    # The plain scheme is monotone.
    assert order > 1 or last.u.dat.data_ro.min() >= 0


@pytest.mark.parametrize("name", kinks.GAMES)
def test_the_filter_leaves_no_false_kink(name):
    last, hopf = kinks.game(name)
    x, u = at_nodes(last.u, 4)
    error = abs(u - hopf(x[:, 0])).max()
    assert is_explicit(last) and error < 0.01 * np.ptp(u)
    assert 0.3 < last.max_error / error < 5


def test_a_kink_that_has_opened_into_a_fan_keeps_its_order():
    problem = lsgr.FullyNonlinear(lambda x, u, p, H: -(p[0] ** 2) / 2, neumann=1)
    last = last_of(problem, IntervalMesh(41, -2, 2), lambda x: abs(x[0]))
    x, u = at_nodes(last.u, 4)
    fan = np.where(abs(x[:, 0]) < 1, x[:, 0] ** 2 / 2, abs(x[:, 0]) - 1 / 2)
    assert 0.5 < last.max_error / abs(u - fan).max() < 3


def chase(**more):
    """The first player is twice as fast, so the state moves at the speed 1/2."""
    sets = EITHER_WAY, lsgr.Finite([-0.5, 0.5])
    return lsgr.Isaacs(0, lambda x, a, b: [a + b], controls=sets, sense="inf", **more)


def test_the_policy_and_the_paths_of_a_game():
    game, mesh = chase(neumann=0), IntervalMesh(40, -2, 2)
    run = [*lsgr.evolve(game, mesh, initial=lambda x: x[0] ** 2, times=[0, 1])]
    last = run[-1][1]
    assert is_explicit(last)
    assert last.evaluate([-1.2, 1.5]) == pytest.approx([0.49, 1], abs=1e-3)
    assert last.evaluate([1.5], "g")[0] == pytest.approx([2], abs=1e-2)
    assert last.evaluate([-1.2, 1.5], "control").tolist() == [[1, -0.5], [-1, 0.5]]
    paths = lsgr.simulate(game, run, start=[1.5], times=[0, 1])
    assert [paths.x[0, -1, 0], paths.value[0]] == pytest.approx([1, 1], abs=5e-3)


def test_obstacles_hold_and_show_their_contact():
    game = chase(neumann=0, lower_obstacle=lambda x: 0.5 + x[0] / 10)
    last = last_of(game, IntervalMesh(80, -2, 2), lambda x: 1 + x[0] ** 2 / 2)
    assert last.evaluate([0, 1], "contact").tolist() == [0, 0]
    falling = lsgr.Linear(0, 1, f=1, neumann=0, lower_obstacle=lambda x: -x[0] / 2)
    last = last_of(falling, IntervalMesh(80, -2, 2), 1.0)
    assert is_explicit(last)
    assert last.evaluate([-1.5, 0.5]) == pytest.approx([0.75, 0], abs=1e-3)
    assert last.evaluate([-1.5, 0.5], "contact").tolist() == [-1, 0]


def test_a_confined_state_slides_along_its_side():
    problem = lsgr.HJB(0, lambda x, a: [a], controls=EITHER_WAY, confined=True)
    last = last_of(problem, UnitIntervalMesh(40), lambda x: x[0], times=[0, 0.5])
    assert is_explicit(last)
    assert last.evaluate([0.2, 0.9, 1]) == pytest.approx([0.7, 1, 1], abs=5e-3)


def test_an_event_and_a_resumed_run(tmp_path):
    mesh, times = PeriodicIntervalMesh(40, 2 * pi), [0, 0.3, 0.5, 0.8, 1]
    options = {"events": {0.5: lambda u, x: 2 * u([x[0] + 1])}}
    problem = lsgr.Linear(0, 1)
    run = dict(
        lsgr.evolve(problem, mesh, initial=lambda x: sin(x[0]), times=times, **options)
    )
    error = max_error(run[1].u, lambda x: 2 * sin(x[0] + 2))
    assert is_explicit(run[1]) and error < 2e-4 and error < 3 * run[1].max_error < 5e-3
    for k in (1, 2):
        run[times[k]].save(tmp_path / "run.h5")
        saved = lsgr.load(tmp_path / "run.h5")
        again = last_of(problem, mesh, saved, times[k:], **options)
        assert max_error(again.u, lambda x: run[1].u) < 1e-11
        assert again.steps == run[1].steps
        assert again.max_error == pytest.approx(run[1].max_error)


def test_no_step_passes_over_a_pulse():
    t = Constant(0)
    problem = lsgr.Linear(0, 0.01, f=lambda x: -exp(-(((t - 0.37) / 0.01) ** 2)))
    last = last_of(problem, PeriodicIntervalMesh(8, 1), 0.0, time=t)
    assert is_explicit(last)
    assert last.evaluate([0.5]) == pytest.approx(0.01 * np.sqrt(pi), rel=1e-3)


@pytest.mark.parametrize("date", [0.5, 0.61])
def test_data_that_jump_in_time_raise_no_alarm(date):
    t, mesh = Constant(0), PeriodicIntervalMesh(8, 1)
    switch = conditional(t > date, 1, 0)
    problem = lsgr.Linear(0, 0.01, f=-switch, lower_obstacle=switch)
    last = last_of(problem, mesh, 0.0, [0, 0.5, 1], time=t)
    assert is_explicit(last) and last.max_error < 2e-3
    assert last.evaluate([0.5]) == pytest.approx(2 - date, abs=2e-4)


@pytest.mark.parametrize(
    "features",
    [
        "evolve, Interval, confined, process, 1D",
        "events, FullyNonlinear, robin, lower_obstacle, periodic",
        "events, subclass, Where, monotone",
    ],
)
def test_other_features_without_noise(features, monkeypatch):
    monkeypatch.setattr(pairs.Manufactured, "_A", lambda case, x: 0 * Identity(case.d))
    report = pairs.check(frozenset(features.split(", ")), 3)
    assert report.startswith("monotone") and "warned" not in report


def test_a_run_that_becomes_stiff_goes_on_implicitly():
    c, mesh = Constant(1), PeriodicIntervalMesh(20, 2 * pi)
    problem = lsgr.Linear(0, 1, c, lambda x: -c * sin(x[0]) + cos(x[0]))
    run = lsgr.evolve(problem, mesh, initial=lambda x: 1 + sin(x[0]), times=[0, 1, 2])
    first = next(run)[1]
    assert (
        is_explicit(first) and max_error(first.u, lambda x: exp(-1) + sin(x[0])) < 1e-4
    )
    c.assign(1e6)
    last = next(run)[1]
    assert last.steps < 200 and max_error(last.u, lambda x: sin(x[0])) < 2e-3


def test_a_gradient_is_taken_by_implicit_steps():
    mesh = PeriodicIntervalMesh(20, 2 * pi)
    speed = Function(FunctionSpace(mesh, "R", 0), val=1)
    with set_working_tape():
        continue_annotation()
        try:
            last = last_of(lsgr.Linear(0, speed), mesh, lambda x: sin(x[0]))
            J = assemble(last.u * cos(SpatialCoordinate(mesh)[0]) * dx)
        finally:
            pause_annotation()
        slope = ReducedFunctional(J, Control(speed)).derivative()
    assert slope.dat.data_ro[0] == pytest.approx(pi * np.cos(1), rel=5e-3)


@UNRESOLVED
def test_a_car_in_gusts():
    ((_, last),) = lsgr.evolve(**reachable_sets.gusts(), times=[0, 2])
    known = reachable_sets.IN_GUSTS
    assert last.evaluate([*known]) == pytest.approx([*known.values()], abs=0.08)
