"""The mean value of paths is u, and they do what the process should."""

import numpy as np
import pytest
from catalogue import kinks, paths
from catalogue import regime_models as models
from firedrake import *

import lsgr_fd as lsgr


@pytest.mark.parametrize(
    "make",
    [
        kinks.pendulum,
        kinks.disk_by_an_obstacle,
        models.inventory,
        models.ruin,
        models.telegraph,
        models.put_with_crashes,
        models.entry_and_exit,
    ],
)
def test_the_mean_value_is_u(make):
    u, mean, error, _ = paths.compare(make, 1 if make is kinks.pendulum else 1500)
    assert abs(mean - u) < 3 * error + 0.01 * abs(u)


def agrees(found, exact):
    return abs(found.mean() - exact) < 3 * found.std() / len(found) ** 0.5 + 0.01 * abs(
        exact
    )


def test_exit_times_from_a_disk_have_no_bias_from_long_steps():
    problem, mesh = lsgr.Linear(0.5, f=-1), lsgr.disk_mesh(0.2)
    found = lsgr.simulate(
        problem,
        lsgr.solve(problem, mesh),
        start=[0.5, 0],
        times=[0, 6],
        paths=4000,
        seed=0,
    )
    assert agrees(found.exit_time, 0.375) and np.allclose(found.value, found.exit_time)
    assert (
        np.allclose(np.linalg.norm(found.x[:, -1], axis=1), 1, atol=0.03)
        and found.control is None
    )


def test_sides_pay_and_kill():
    problem = lsgr.Linear(1, neumann={1: 1}, robin={2: lsgr.Robin(2, 1)})
    solution = lsgr.solve(problem, UnitIntervalMesh(8))
    found = lsgr.simulate(
        problem, solution, start=0.5, times=[0, 6], paths=2000, seed=0
    )
    assert agrees(found.value, 1.5) and 0 <= found.x.min() < found.x.max() <= 1


@pytest.mark.parametrize(
    "target",
    [
        lsgr.At([0.31, 0.4]),
        lsgr.Inside(lambda x: (x[0] - 0.31) ** 2 + (x[1] - 0.4) ** 2 - 0.01),
    ],
)
def test_a_path_ends_at_its_target(target):
    problem = lsgr.HJB(
        b=lambda x, a: [cos(a), sin(a)],
        f=-1,
        controls=kinks.HEADINGS,
        sense="inf",
        dirichlet={target: 0},
        confined=True,
    )
    found = lsgr.simulate(
        problem,
        lsgr.solve(problem, UnitSquareMesh(32, 32)),
        start=[0.91, 0.85],
        times=np.linspace(0, 1, 101),
    )
    assert (
        agrees(found.value, 0.75 - 0.1 * isinstance(target, lsgr.Inside))
        and found.exit_time < 0.77
    )
    assert np.isnan(found.control[0, -1]) and np.isclose(
        np.tan(found.control[0, 9]), 0.75, atol=0.05
    )


def test_a_run_steers_paths_to_its_terminal_value():
    problem = lsgr.HJB(
        0.08,
        lambda x, a: a,
        f=lambda x, a: -(a**2) / 2,
        controls=lsgr.Feedback(lambda x, u, p, H: -p[0]),
        sense="inf",
        neumann=4,
    )
    run = lsgr.evolve(
        problem,
        IntervalMesh(32, -4, 4),
        initial=lambda x: x[0] ** 2 / 2,
        times=[0, 1],
        warn=False,
    )
    found = lsgr.simulate(problem, run, start=1, times=[0, 1], paths=4000, seed=0)
    assert agrees(found.value, 0.25 + 0.08 * np.log(2)) and agrees(
        found.x[:, -1, 0], 0.5
    )


def within_three_errors(found, exact):
    return abs(found.mean() - exact) < 3 * found.std() / len(found) ** 0.5


def test_yearly_times_do_not_bias_a_stiff_regulator():
    # u = p x² + 10 p, where p solves Riccati's equation 1 − 10 p² − p / 10 = 0.
    p = (np.sqrt(40.01) - 0.1) / 20
    problem = lsgr.HJB(
        A=0.5,
        b=lambda x, a: a,
        c=0.1,
        f=lambda x, a: -(x[0] ** 2) - 0.1 * a**2,
        controls=lsgr.Interval(-20, 20),
        sense="inf",
        neumann=0,
    )
    solution = lsgr.solve(problem, IntervalMesh(64, -4, 4))
    found = lsgr.simulate(
        problem, solution, start=1, times=range(4), paths=8000, seed=0
    )
    assert within_three_errors(found.value, 11 * p)
    assert within_three_errors(found.x[:, -1, 0] ** 2, 1 / (20 * p))


def test_exits_at_a_bound_that_moves():
    t, times = Constant(0), [0, 0.25, 0.5, 0.75, 1]
    beyond = lsgr.Inside(lambda x: 0.8 * exp(-0.8 * t) - abs(x[0]))
    problem = lsgr.Linear(
        0.5, lambda x: 1.2 - 10 * x[0], dirichlet={beyond: 0}, neumann=0
    )
    mesh = IntervalMesh(40, -1, 1)
    found = lsgr.simulate(
        problem, mesh, start=0, times=times, paths=20_000, seed=0, time=t
    )
    # From the Fokker–Planck equation in the state over its bound.
    for end, chance in zip(
        times[1:], [0.04821, 0.24332, 0.52658, 0.74404], strict=True
    ):
        assert within_three_errors(
            (found.exit_time <= end) & (found.x[:, -1, 0] > 0), chance
        )


def test_without_noise_five_orbits_keep_their_phase():
    problem = lsgr.Linear(
        b=lambda x: [-x[1], x[0]], f=lambda x: -(x[0] ** 2), neumann=0
    )
    mesh = RectangleMesh(4, 4, 5, 5, originX=-5, originY=-5)
    found = lsgr.simulate(problem, mesh, start=[1, 0], times=[0, 10 * np.pi])
    assert found.x[0, -1] == pytest.approx([1, 0], abs=2e-3)
    assert found.value[0] == pytest.approx(5 * np.pi, rel=2e-3)


def test_a_speed_that_jumps_is_followed_to_a_part_in_500():
    problem = lsgr.Linear(b=lambda x: conditional(sin(20 * x[0]) > 0, 1, 0.2), f=-1)
    found = lsgr.simulate(problem, IntervalMesh(10, np.pi / 2), start=0.1, times=[0, 9])
    assert found.exit_time[0] == pytest.approx(1.5 * np.pi - 0.1, rel=2e-3)


def test_endless_jumps_in_one_step_are_refused():
    problem = lsgr.Regimes([lsgr.Linear(1, c=1)] * 2, [[0, 1e7], [1e7, 0]])
    solution = lsgr.solve(problem, UnitIntervalMesh(4))
    with pytest.raises(ValueError, match="`times` has a step .* the limit is 10,000"):
        lsgr.simulate(problem, solution, start=0.5, times=[0, 0.01], paths=9, seed=0)


def test_the_seed_fixes_the_paths_and_the_regimes_mix():
    solution = (model := models.telegraph()).solve()
    first, same, other = (
        lsgr.simulate(
            model.problem,
            solution,
            start=0.5,
            times=np.linspace(0, 0.2, 21),
            paths=4000,
            seed=seed,
            regime=1,
        )
        for seed in (1, 1, 2)
    )
    assert np.array_equal(first.x, same.x) and not np.array_equal(first.x, other.x)
    assert agrees(first.regime[:, -1], (1 + np.exp(-1.2)) / 2)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"start": 2}, "`start` holds the point"),
        ({"start": [0.1, 0.2], "paths": 3}, "`start` has 2 points"),
        ({"regime": 1}, "`regime` is 1"),
        ({"seed": -1}, "`seed` must be"),
        ({"paths": 10**7}, "`paths` asks .* the limit is 2,000,000"),
        ({"paths": 10**6, "times": range(1000)}, "`times` ask .* the limit is"),
    ],
)
def test_bad_input_is_named(options, words):
    solution = lsgr.solve(problem := lsgr.Linear(1), UnitIntervalMesh(4))
    with pytest.raises(ValueError, match=words):
        lsgr.simulate(problem, solution, **{"start": 0.5, "times": [0, 1], **options})
