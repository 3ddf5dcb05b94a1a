"""A large error always warns, a right answer never does, and advice helps."""

import pickle

import numpy as np
import pytest
from catalogue import doubts
from firedrake import *
from helpers import at, unit_square

import lsgr_fd as lsgr


def arch(x):
    return sin(pi * x[0])


def random_solutions(seed):
    random, clock = np.random.default_rng(seed), Constant(0)
    noise, drift, width = 10 ** random.uniform([-2, -1, -2], [0, 1, -0.5])
    centre, offset = random.uniform(0.2, 0.8), random.choice([0, 1e6])

    def pulse(s):
        return exp(-(((s - centre) / width) ** 2))

    problem = lsgr.Linear(
        noise, drift, f=lambda x: -pulse(x[0]) - pulse(clock) / width, dirichlet=offset
    )
    mesh = UnitIntervalMesh(int(random.integers(4, 24)))
    if seed % 2:
        return [lsgr.solve(problem, mesh)]
    times = np.sort([0, 1, *random.uniform(size=random.integers(3, 30)) ** 0.3])
    steps = lsgr.evolve(
        problem,
        mesh,
        initial=lambda x: offset + arch(x),
        times=times,
        time_error=np.inf if seed % 4 else None,
        time=clock,
    )
    return [solution for _, solution in steps]


def test_a_large_error_always_warns_and_a_small_one_never():
    seen = set()
    for seed in range(40):
        with doubts() as messages:
            solutions = random_solutions(seed)
        large = [s.max_error > 0.02 * np.ptp(s.u.dat.data_ro) for s in solutions]
        assert large[-1] <= len(messages) <= any(large), seed
        seen.add((seed % 2, bool(messages)))
    assert len(seen) == 4


@pytest.mark.parametrize(
    ("cells", "times", "advice"),
    [
        (32, np.r_[0, np.linspace(0.15, 0.2, 20)], "Use more `times`"),
        (1, np.linspace(0, 0.2, 100), "Use a finer mesh."),
    ],
)
def test_the_advice_names_the_cause_of_an_error_in_time(cells, times, advice):
    with doubts() as messages:
        [
            *lsgr.evolve(
                lsgr.Linear(1),
                UnitIntervalMesh(cells),
                initial=arch,
                times=times,
                time_error=np.inf,
            )
        ]
    assert advice in messages[0]


def test_a_plateau_under_curvature_flow_is_blamed_on_the_mesh():
    def F(x, u, p, H):
        return tr(H) - dot(p, H * p) / (dot(p, p) + 1e-4)

    def start(x):
        return min_value(10 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2), 1)

    problem, times = lsgr.FullyNonlinear(F, neumann=0), np.linspace(0, 0.01, 11)
    with doubts() as messages:
        [
            *lsgr.evolve(
                problem, unit_square(6), initial=start, times=times, time_error=np.inf
            )
        ]
    assert "Use a finer mesh." in messages[-1]


def test_a_wide_interval_is_searched_as_finely_as_a_narrow_one():
    r = (4.25**0.5 - 0.5) / 2
    problem = lsgr.HJB(
        0.5,
        lambda x, a: a,
        0.5,
        lambda x, a: -(x[0] ** 2) - a**2,
        lsgr.Interval(-1e9, 1.3e9),
        lambda x: r * x[0] ** 2 + 2 * r,
        sense="inf",
    )
    assert at(lsgr.solve(problem, IntervalMesh(16, -2, 2)).u, 0) == pytest.approx(2 * r)


@pytest.mark.parametrize(
    ("problem", "unique"),
    [
        (lsgr.Linear(1, c=lambda x: x[0] - 0.5, f=-1), True),
        (lsgr.Linear(1, dirichlet={1: 1}, robin={2: lsgr.Robin(-0.3)}), True),
        (lsgr.Linear(1, dirichlet={1: 0}, robin={2: lsgr.Robin(-1)}), False),
        (lsgr.FullyNonlinear(lambda x, u, p, H: tr(H) + pi**2 * u), False),
    ],
)
def test_uniqueness_is_asked_of_the_operator(problem, unique):
    with doubts() as messages:
        lsgr.solve(problem, UnitIntervalMesh(16))
    assert any("many solutions or none" in m for m in messages) != unique


def test_a_long_run_average_that_does_not_exist_is_not_returned_quietly():
    problem = lsgr.Linear(0, f=lambda x: x[0], confined=True, ergodic=True)
    with pytest.raises((ValueError, lsgr.ConvergenceError, lsgr.AccuracyWarning)):
        lsgr.solve(problem, UnitIntervalMesh(16))


def test_zero_raises_no_alarm():
    f = Constant(1)
    solver = lsgr.Solver(lsgr.Linear(1, f=f), unit_square(6), method="weak")
    solver.solve(), f.assign(0)
    touching = lsgr.solve(lsgr.Linear(1, f=-1, upper_obstacle=0), unit_square(6))
    for solution in (solver.solve(), touching):
        assert abs(solution.u.dat.data_ro).max() < 1e-12


@pytest.mark.parametrize("method", ["auto", "weak"])
def test_an_obstacles_steps_do_not_grow_with_the_mesh(method):
    problem = lsgr.Linear(1, f=-1, upper_obstacle=0.04)
    few, many = (
        lsgr.solve(problem, UnitIntervalMesh(n), method=method) for n in (200, 20_000)
    )
    assert many.iterations <= 2 * few.iterations
    assert at(many.u, 0.1) == pytest.approx(0.04 - (0.08**0.5 - 0.1) ** 2 / 2)


def test_a_failure_can_be_pickled_and_gives_no_idle_advice():
    problem = lsgr.FullyNonlinear(lambda x, u, p, H: tr(H) + 5 * exp(u))
    with pytest.raises(lsgr.ConvergenceError) as failure:
        lsgr.solve(problem, UnitIntervalMesh(16))
    twin = pickle.loads(pickle.dumps(failure.value))
    assert str(twin) == str(failure.value) and twin.history == failure.value.history
    assert "snes_max_it" not in str(twin) and "direct()" not in str(twin)


def test_a_call_keeps_its_gamma():
    problem = lsgr.Linear(
        lambda x: (0.2 * x[0]) ** 2 / 2,
        lambda x: 0.05 * x,
        0.05,
        dirichlet={1: 0},
        neumann=1,
    )
    *_, (_, call) = lsgr.evolve(
        problem,
        IntervalMesh(100, 400),
        initial=lambda x: max_value(x[0] - 100, 0),
        times=[0, 1],
    )
    gamma = (at(call.g, 100.5) - at(call.g, 99.5)).item()
    assert gamma == pytest.approx(
        np.exp(-(0.35**2) / 2) / (2 * pi) ** 0.5 / 20, rel=0.01
    )
