"""One policy for all that reads it: at ridges, jumps and ties, saved and resumed."""

import numpy as np
import pytest
from catalogue import kinks
from firedrake import *
from helpers import ROOT

import lsgr_fd as lsgr

pytestmark = pytest.mark.filterwarnings("ignore::lsgr_fd.AccuracyWarning")


def reloaded(solution, folder):
    solution.save(path := folder / f"{solution.time}.h5")
    return lsgr.load(path)


def moment(density, weight=lambda x: x[0]):
    return assemble(
        weight(SpatialCoordinate(density.function_space().mesh())) * density * dx
    )


def last_density(problem, solution, initial, times):
    run = lsgr.evolve_density(
        problem, solution, initial=initial, times=times, warn=False
    )
    return [*run][-1][1]


def hurry(controls, sense="inf"):
    """U = ±2 dist(x, ∂Ω), and the state leaves at the speed 1."""
    sign = 1 if sense == "inf" else -1
    return lsgr.HJB(
        b=lambda x, a: [a],
        f=lambda x, a: -sign * (1 + a * a),
        controls=controls,
        sense=sense,
        dirichlet=0,
    )


@pytest.mark.parametrize(
    "controls, sense",
    [
        (lsgr.Interval(-2, 2), "inf"),
        (lsgr.Interval(-2, 2), "sup"),
        (lsgr.Feedback(lambda x, u, p, H: -p[0] / 2), "inf"),
    ],
)
@pytest.mark.parametrize(
    "lines", [np.linspace(-1, 1, 21), [-1, *np.linspace(-0.93, 0.97, 20), 1]]
)
def test_everything_leaves_a_ridge(controls, sense, lines, tmp_path):
    problem = hurry(controls, sense)
    solution = lsgr.solve(problem, lsgr.grid_mesh(lines), method="monotone")
    x = np.linspace(-0.1, 0.1, 40)
    assert solution.evaluate(x, "control") == pytest.approx(np.sign(x), abs=0.01)
    for s in (solution, reloaded(solution, tmp_path)):
        assert abs(s.evaluate([0, *x], "control")) == pytest.approx(1, abs=0.01)
        paths = lsgr.simulate(problem, s, start=[0, 0.01], times=np.linspace(0, 2, 101))
        assert paths.exit_time == pytest.approx([1, 0.99], abs=0.02)
        density = last_density(problem, s, [0], np.linspace(0, 0.5, 11))
        # A point mass without noise is placed to within two spacings.
        assert moment(density, lambda x: abs(x[0])) == pytest.approx(0.5, abs=0.1)


def test_the_state_leaves_a_ridge_that_the_weak_form_rounds_off():
    problem, times = hurry(lsgr.Interval(-2, 2)), np.linspace(0, 2, 41)
    solution = lsgr.solve(problem, IntervalMesh(20, -1, 1), method="weak")
    paths = lsgr.simulate(problem, solution, start=0, times=times)
    assert paths.exit_time == pytest.approx(1, abs=0.03)
    assert assemble(last_density(problem, solution, [0], times) * dx) < 1e-3


def test_no_path_is_trapped_where_the_speed_jumps():
    problem = kinks.chequerboard().problem
    solution = lsgr.solve(problem, UnitSquareMesh(16, 16), method="monotone")
    starts = np.random.default_rng(0).uniform(0, 1, (100, 2))
    paths = lsgr.simulate(problem, solution, start=starts, times=np.linspace(0, 2, 301))
    assert np.isfinite(paths.exit_time).all()


def test_the_state_leaves_a_diagonal_ridge_at_full_speed():
    problem = lsgr.HJB(
        b=lambda x, a: a,
        f=lambda x, a: -1 - dot(a, a),
        controls=lsgr.Feedback(lambda x, u, p, H: -p / 2),
        sense="inf",
        dirichlet=0,
    )
    solution = lsgr.solve(problem, UnitSquareMesh(12, 12), method="monotone")
    speeds = solution.evaluate([[s, s] for s in np.linspace(0.2, 0.8, 25)], "control")
    assert np.linalg.norm(speeds, axis=1) == pytest.approx(1, abs=0.05)
    density = last_density(problem, solution, [0.5, 0.5], np.linspace(0, 0.9, 19))
    assert assemble(density * dx) < 0.01


def restless(rate):
    """The controller pays for the rate of jumps back to 0, and may order a reset."""
    return lsgr.HJB(
        A=0.1,
        c=0.5,
        f=lambda x, a: -(x[0] ** 2) - a * a,
        controls=lsgr.Interval(0, 3),
        sense="inf",
        neumann=0,
        jumps=lsgr.Jumps(lambda x, a: rate * a, lambda x: [0 * x[0]]),
        actions=[lsgr.Impulse(lambda x, z: [z], 1.2, lsgr.Interval(-1, 1))],
    )


def test_a_loaded_solution_behaves_as_the_original(tmp_path):
    problem = lsgr.Regimes([restless(1), restless(2)], [[0, 1], [2, 0]])
    solution = lsgr.solve(problem, IntervalMesh(24, -2, 2))
    x, times = np.linspace(-2, 2, 61), np.linspace(0, 2, 21)

    def behaviour(s):
        paths = lsgr.simulate(problem, s, start=x, times=times, seed=0)
        densities = lsgr.stationary_density(problem, s)
        fields = [s.evaluate(x, what).ravel() for what in ("action", "impulse")]
        squares = [moment(m, lambda x: x[0] ** 2) for m in densities]
        return np.concatenate([paths.value, squares, *fields])

    loaded = reloaded(reloaded(solution, tmp_path), tmp_path)
    assert behaviour(loaded) == pytest.approx(behaviour(solution), abs=1e-9)
    assert_the_same_controls(solution, loaded, x)


def assert_the_same_controls(solution, loaded, x):
    for name in ("evaluate", "evaluate_error"):
        controls = [getattr(s, name)(x, "control") for s in (solution, loaded)]
        assert abs(controls[0] - controls[1]).max() < 1e-6


def test_a_loaded_control_switches_where_the_original_does(tmp_path):
    solution = lsgr.solve(
        kinks.chequerboard().problem, UnitSquareMesh(16, 16), method="monotone"
    )
    x = np.random.default_rng(0).uniform(0, 1, (2000, 2))
    assert_the_same_controls(solution, reloaded(solution, tmp_path), x)


@pytest.mark.parametrize(
    "controls",
    [lsgr.Interval(-np.inf, np.inf), lsgr.Feedback(lambda x, u, p, H: -p[0] / 2)],
)
def test_a_file_keeps_all_that_the_control_reads(controls, tmp_path):
    """That is a Constant, a Function's slope, a table and a confined side."""
    mesh, speed = IntervalMesh(12, -1, 1), Constant(1)
    hill = Function(FunctionSpace(mesh, "CG", 3))
    hill.interpolate(SpatialCoordinate(mesh)[0] ** 3 / 9)
    table = lsgr.from_grid([-1, 0.1, 1], [0, 5, 8])
    problem = lsgr.HJB(
        b=lambda x, a: [speed * a + hill.dx(0)],
        c=1,
        f=lambda x, a: -table(x) - a * a,
        controls=controls,
        sense="inf",
        confined=lsgr.Where(lambda x: x[0] < 0),
        neumann=0,
    )
    solution = lsgr.solve(problem, mesh)
    speed.assign(2), hill.assign(0)
    loaded = reloaded(reloaded(solution, tmp_path), tmp_path)
    assert loaded.evaluate(-1, "control") == pytest.approx(-1 / 3, abs=1e-3)
    assert_the_same_controls(solution, loaded, np.linspace(-1, 1, 41))


def test_a_file_of_format_4_has_its_policy():
    """It holds a step of this problem at rest, after an event that changed nothing."""
    continuation = lsgr.Linear(0.5, f=Constant(-1), upper_obstacle=0.25)
    problem = lsgr.Regimes(
        [hurry(lsgr.Interval(-2, 2)), continuation], np.zeros((2, 2))
    )
    loaded, x = lsgr.load(ROOT / "tests/data/format4.h5"), [-0.8, -0.1, 0, 0.3]
    assert (loaded.time, loaded._data) == (0.5, [[-1]])
    assert errornorm(loaded.u, loaded._before_event) < 1e-12
    assert abs(loaded[0].evaluate(x, "control")) == pytest.approx(1)
    assert loaded[0].evaluate_error([-0.8, 0.3], "control").max() < 1e-3
    assert loaded[1].evaluate(x, "contact").tolist() == [0, 1, 1, 1]
    paths = lsgr.simulate(
        problem, loaded, start=[0, 0], regime=[0, 1], times=np.linspace(0, 2, 41)
    )
    assert paths.value == pytest.approx([2, 0.25])


def test_an_older_file_has_its_policy_found_again(tmp_path):
    solution = lsgr.solve(problem := restless(1), IntervalMesh(24, -2, 2))
    older = reloaded(solution, tmp_path)
    older._decisions = None
    squares = [
        moment(lsgr.stationary_density(problem, s), lambda x: x[0] ** 2)
        for s in (solution, reloaded(older, tmp_path))
    ]
    assert squares[1] == pytest.approx(squares[0], rel=1e-4)


def accelerating(scale=2.0):
    """Return a problem with the drift 2τ, whose paths gain 1 by τ = 1; and its τ."""
    k, τ = Constant(scale), Constant(0)
    return lsgr.Linear(A=0.05, b=lambda x: [k * τ], neumann=0), τ


@pytest.fixture(scope="module")
def resumed():
    (problem, τ), mesh = accelerating(), IntervalMesh(24, -1.5, 3)
    run, start = [], lambda x: x[0]
    for times in np.linspace(0, 0.5, 6), np.linspace(0.5, 1, 6):
        run += lsgr.evolve(
            problem, mesh, initial=start, times=times, time=τ, warn=False
        )
        start = run[-1][1]
    return problem, [solution for _, solution in run]


def test_each_step_is_followed_at_its_own_time(resumed, tmp_path):
    problem, run = resumed
    saved, times = [reloaded(s, tmp_path) for s in run], np.linspace(0, 1, 21)
    means, bump = [], lambda x: exp(-4 * x[0] ** 2) / sqrt(pi / 4)
    for given in (
        (problem, run),
        (accelerating()[0], saved),
        (problem, saved[:5] + run[5:]),
    ):
        paths = lsgr.simulate(*given, start=0, times=times, paths=500, seed=0)
        means.append([paths.value.mean(), moment(last_density(*given, bump, times))])
    assert means[0] == pytest.approx([1, 1], abs=0.05)
    assert np.allclose(means, means[0], atol=1e-9)
    with pytest.raises(ValueError, match="`problem` does not show which"):
        lsgr.simulate(accelerating(3.0)[0], saved, start=0, times=times)
    saved[0]._data = None
    with pytest.raises(ValueError, match="format 3 or earlier.*`time`"):
        lsgr.simulate(problem, saved, start=0, times=times)


def test_a_saved_run_whose_function_changed_is_refused(tmp_path):
    f = Function(FunctionSpace(mesh := UnitIntervalMesh(4), "CG", 1))
    problem, saved = lsgr.Linear(1, f=f), []
    for t, solution in lsgr.evolve(
        problem, mesh, initial=0, times=[0, 1, 2], warn=False
    ):
        saved.append(reloaded(solution, tmp_path))
        f.assign(t)
    with pytest.raises(ValueError, match="a Function of the problem changed"):
        lsgr.simulate(problem, saved, start=0.5, times=[0, 1])


def test_an_impulse_lands_in_one_of_two_near_wells(tmp_path):
    """The jump of the best size is a small part of its range."""
    move = lsgr.Impulse(
        lambda x, z: [x[0] + z],
        lambda x, z: 0.02 + 0.01 * abs(z),
        lsgr.Interval(-4, 4),
        "inf",
    )
    problem = lsgr.Linear(
        A=1e-3, c=1, f=lambda x: -abs(abs(x[0]) - 0.3), neumann=0, actions=[move]
    )
    solution = lsgr.solve(problem, IntervalMesh(121, -3, 3))
    x = np.linspace(-0.05, 0.05, 41)
    paths = lsgr.simulate(problem, solution, start=x, times=[0, 1e-6])
    assert abs(paths.x[:, 0, 0]) == pytest.approx(0.3, abs=0.03)
    for s in (solution, reloaded(solution, tmp_path)):
        assert abs(x + s.evaluate(x, "impulse")) == pytest.approx(0.3, abs=0.03)


def put(sign, rate, discounted=False):
    """Return an American put, or for the sign −1 its negative; and its payoff and τ."""
    τ = Constant(0)

    def payoff(x):
        return sign * max_value(100 - x[0], 0) * exp(rate * τ * discounted)

    problem = lsgr.Linear(
        A=lambda x: (0.3 * x[0]) ** 2 / 2,
        b=lambda x: [rate * x[0]],
        c=0 if discounted else rate,
        dirichlet={1: payoff},
        neumann=0,
        **{"lower_obstacle" if sign > 0 else "upper_obstacle": payoff},
    )
    return problem, payoff, τ


@pytest.mark.parametrize("method", ["weak", "monotone"])
@pytest.mark.parametrize(
    "sign, rate, discounted", [(1, 0.05, False), (-1, 0.05, True), (1, 0, False)]
)
def test_a_put_is_exercised_only_where_that_gains(method, sign, rate, discounted):
    problem, payoff, τ = put(sign, rate, discounted)
    mesh, times = IntervalMesh(100, 300), [0, 0.001, 0.008, 0.0225]
    S = np.linspace(0, 300, 601)
    run = [
        *lsgr.evolve(
            problem,
            mesh,
            initial=payoff,
            times=times,
            time=τ,
            method=method,
            warn=False,
        )
    ]
    for _, solution in run:
        contact = solution.evaluate(S, "contact")
        assert (contact[S < 80] == -sign * bool(rate)).all() and not contact[
            S > 100
        ].any()
        assert abs(assemble(solution.contact * dx)) <= 100 * bool(rate)
    paths = lsgr.simulate(problem, run, start=[60, 200], times=times)
    assert np.isfinite(paths.exit_time).tolist() == [bool(rate), False]
    assert assemble(last_density(problem, run, [200], times) * dx) == pytest.approx(1)


@pytest.mark.parametrize("method", ["weak", "monotone"])
def test_the_state_stops_on_a_peak_and_on_a_side_alone(method):
    """U is the least concave majorant: 1 up to the peak, and then down to 1/2."""
    problem = lsgr.Linear(
        1,
        neumann={1: 0},
        robin={2: lsgr.Robin(1, -9)},
        lower_obstacle=lambda x: max_value(1 - 4 * abs(x[0] - 0.5), 4 * x[0] - 3.5),
    )
    solution = lsgr.solve(problem, UnitIntervalMesh(16), method=method)
    contact = solution.evaluate([0, 0.3, 0.5, 0.8, 1], "contact")
    assert contact.tolist() == [0, 0, -1, 0, -1]
