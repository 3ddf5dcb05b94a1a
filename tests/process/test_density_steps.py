"""The steps that `evolve_density` chooses, against closed forms."""

import numpy as np
import pytest
from firedrake import *
from taped import reduced_functional

import lsgr_fd as lsgr

pytestmark = pytest.mark.filterwarnings("error::lsgr_fd.AccuracyWarning")


def misplaced(density, exact):
    return assemble(abs(density - exact) * dx(degree=6)) / 2


def waves(mesh, heights, t):
    """Return the solution of the heat equation on (0, π) from a sum of cosines."""
    x, decayed = (
        SpatialCoordinate(mesh)[0],
        Constant(heights * np.exp(-t * np.array([1, 4, 25]))),
    )
    return (1 + dot(decayed, as_vector([cos(x), cos(2 * x), cos(5 * x)]))) / pi


@pytest.mark.parametrize("seed", range(4))
def test_each_of_random_times_is_within_the_tolerance(seed):
    random, mesh = np.random.default_rng(seed), IntervalMesh(400, pi)
    times, heights = (
        np.sort(10 ** random.uniform(-2.5, 1, 1 + seed)),
        random.uniform(-1, 1, 3) / 3,
    )
    tolerance = [None, 1e-3, None, 2e-5][seed]
    for t, density in lsgr.evolve_density(
        lsgr.Linear(1, neumann=0),
        mesh,
        initial=waves(mesh, heights, 0),
        times=[0, *times],
        time_error=tolerance,
    ):
        error = misplaced(density, waves(mesh, heights, t))
        assert error < (tolerance or 1e-4) and error < 1e-6 + 2 * density.mass_error
    assert density.steps < 300


def test_given_steps_are_taken_as_they_are_and_judged():
    mesh, heights = IntervalMesh(64, pi), np.array([0, 0.9, 0])
    options = {"initial": waves(mesh, heights, 0), "time_error": np.inf}
    problem, errors = lsgr.Linear(1, neumann=0), []
    for count in (3, 6):
        times = np.linspace(0, 0.6, count + 1)
        *_, (_, last) = lsgr.evolve_density(problem, mesh, times=times, **options)
        errors.append(misplaced(last, waves(mesh, heights, 0.6)))
        assert last.steps == count and 0.7 < last.mass_error / errors[-1] < 1.5
    assert errors[0] > 3.5 * errors[1]
    with pytest.warns(lsgr.AccuracyWarning, match="at t = 1.*`time_error`") as caught:
        [*lsgr.evolve_density(problem, mesh, times=[0, 1, 2, 9], **options)]
    assert len(caught) == 1


def test_a_pulse_between_two_times_moves_the_state():
    t, mesh = Constant(0), IntervalMesh(48, -3, 3)
    pulse = exp(-(((t - 0.37) / 0.02) ** 2)) / (0.02 * sqrt(pi))
    problem, x = lsgr.Linear(0.1, pulse, neumann=0), SpatialCoordinate(mesh)[0]
    start = {"initial": exp(-4 * x**2) / sqrt(pi / 4), "times": [0, 1], "time": t}
    ((_, last),) = lsgr.evolve_density(problem, mesh, **start)
    assert assemble(x * last * dx) == pytest.approx(1, abs=5e-3)


def test_on_a_mesh_the_data_may_change_between_the_times():
    b, mesh = Constant(1), IntervalMesh(64, -4, 4)
    problem, x = lsgr.Linear(0.2, b, neumann=0), SpatialCoordinate(mesh)[0]
    for t, density in lsgr.evolve_density(problem, mesh, initial=[0], times=[0, 1, 2]):
        assert assemble(x * density * dx) == pytest.approx(
            1 if t == 1 else 0.5, abs=0.01
        )
        b.assign(-0.5)


def test_a_resumed_run_is_the_unbroken_one():
    problem, mesh = lsgr.Linear(0.1, 0.5), UnitIntervalMesh(32)
    (_, half), (_, whole) = lsgr.evolve_density(
        problem, mesh, initial=[0.3], times=[0, 0.5, 1]
    )
    ((_, again),) = lsgr.evolve_density(problem, mesh, initial=half, times=[0.5, 1])
    assert (again.dat.data_ro == whole.dat.data_ro).all()
    assert (again.exited, again.steps) == (whole.exited, whole.steps)
    half *= 2
    ((_, twice),) = lsgr.evolve_density(problem, mesh, initial=half, times=[0.5, 1])
    assert assemble(twice * dx) == pytest.approx(2 * assemble(whole * dx), rel=5e-3)


def test_a_run_with_a_clock_resumes_whatever_its_last_time_was():
    t, mesh = Constant(0), IntervalMesh(8, -1, 1)
    problem = lsgr.Linear(0.3 + t, sin(3 * t))

    def last(initial, *times):
        options = {"initial": initial, "times": times, "time": t, "warn": False}
        return [*lsgr.evolve_density(problem, mesh, **options)][-1][1]

    assert last(last([0], 0, 0.3), 0.3, 1).exited == last([0], 0, 0.3, 1).exited


def test_it_follows_a_run_that_was_asked_for_its_last_time_alone(tmp_path):
    """By Riccati's equation the mean is cosh(2 − t) / cosh 2, with the weight 1."""
    weight, mesh = Constant(1), IntervalMesh(32, -2, 3)
    problem = lsgr.HJB(
        0.08,
        lambda x, a: a,
        f=lambda x, a: -(a**2 + weight * x[0] ** 2) / 2,
        controls=lsgr.Interval(-6, 6),
        sense="inf",
        neumann=0,
    )

    def mean(run):
        ((_, last),) = lsgr.evolve_density(problem, run, initial=[1], times=[0, 2])
        return assemble(SpatialCoordinate(last.function_space().mesh())[0] * last * dx)

    def backwards():
        options = {"method": "monotone", "warn": False}
        return [*lsgr.evolve(problem, mesh, initial=0, times=[0, 2], **options)]

    run = backwards()
    run[0][1].save(tmp_path / "run.h5")
    assert mean(run) == pytest.approx(1 / np.cosh(2), abs=3e-3)
    assert mean([lsgr.load(tmp_path / "run.h5")]) == pytest.approx(mean(run), abs=1e-6)
    (slope,) = reduced_functional([weight], lambda: mean(backwards())).derivative()
    assert float(slope) == pytest.approx(-np.tanh(2) / np.cosh(2), rel=0.03)


def test_an_early_error_warns_unless_a_rough_start_left_it():
    mesh, times = IntervalMesh(16, -4, 4), [0, 0.05, 0.3, 3]
    run = lsgr.evolve_density(
        lsgr.Linear(1, neumann=0), mesh, initial=[0.2], times=times
    )
    errors = [density.mass_error for _, density in run]
    assert errors[0] > 0.02 > errors[-1]
    squeezed = lsgr.Linear(1, lambda x: -k * x, neumann=0)
    k = Constant(60)
    run = lsgr.evolve_density(squeezed, mesh, initial=1 / 8, times=[0, 1, 9])
    with pytest.warns(lsgr.AccuracyWarning, match="at t = 1.*finer mesh"):
        next(run)
    k.assign(0)
    assert next(run)[1].mass_error < 0.02


def test_a_run_that_cannot_go_on_says_where_and_keeps_what_it_has():
    t, mesh, kept = Constant(0), UnitIntervalMesh(4), []
    problem = lsgr.Linear(sqrt(1.5 - t), neumann=0)
    with pytest.raises(lsgr.ConvergenceError, match=r"stopped at t = 1\.5.*`A`"):
        kept += lsgr.evolve_density(problem, mesh, initial=1, times=[0, 1, 2], time=t)
    assert [now for now, _ in kept] == [1]


@pytest.mark.parametrize("tolerance, kind", [(0, ValueError), ("fine", TypeError)])
def test_a_bad_tolerance_is_refused(tolerance, kind):
    with pytest.raises(kind, match="`time_error`"):
        lsgr.evolve_density(
            lsgr.Linear(1),
            UnitIntervalMesh(4),
            initial=1,
            times=[0, 1],
            time_error=tolerance,
        )
