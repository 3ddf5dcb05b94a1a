"""Users name the times, and the library chooses the steps."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    set_working_tape,
)
from helpers import difference
from scipy.special import erf

import lsgr_fd as lsgr

MESH, X = UnitIntervalMesh(100), np.linspace(0, 1, 201)
HEAT, clock = lsgr.Linear(1), Constant(0)


def arch(x):
    return sin(pi * x[0])


def last(*arguments, **options):
    return [*lsgr.evolve(*arguments, **options)][-1][1]


def decayed_step(t):
    """The solution of the heat equation from u = 1, with zero at both ends."""
    k = pi * np.arange(1, 400, 2)
    return np.sin(np.outer(X, k)) @ (4 / k * np.exp(-(k**2) * t))


def draw(seed):
    """Return a problem, its initial value, u at X by the time, and the last time."""
    noise, drift, pace = np.random.default_rng(seed).uniform([0.02, -2, 1], [1, 2, 9])

    def wave(x):
        return sin(3 * x[0] + pace * clock)

    def f(x):
        return (3 * drift - pace) * cos(3 * x[0] + pace * clock) - 9 * noise * wave(x)

    forced = lsgr.Linear(noise, drift, f=f, dirichlet=wave)
    switched = lsgr.HJB(lambda x, a: a, controls=lsgr.Finite([noise, 2]))
    return [
        (forced, wave, lambda t: np.sin(3 * X + pace * t), 1),
        (lsgr.Linear(noise), 1, lambda t: decayed_step(noise * t), 0.3 / noise),
        (
            switched,
            arch,
            lambda t: np.exp(-noise * pi**2 * t) * np.sin(pi * X),
            0.1 / noise,
        ),
    ][seed % 3]


@pytest.mark.parametrize("seed", range(9))
def test_every_answer_is_within_its_tolerance(seed):
    (problem, initial, exact, end), random = draw(seed), np.random.default_rng(seed)
    times = [0, *end * np.sort(random.uniform(0.02, 1, random.integers(1, 12)))]
    tolerance = 10 ** random.uniform(-5, -2) if seed % 2 else None
    for t, solution in lsgr.evolve(
        problem, MESH, initial=initial, times=times, time=clock, time_error=tolerance
    ):
        error = abs(solution.evaluate(X) - exact(t)).max()
        assert error < (tolerance or 1e-4 * np.ptp(exact(t)))
    assert len(times) <= solution.steps < 400


def test_an_error_that_grows_stays_within_the_tolerance():
    growth, times = lsgr.Linear(1, c=-(pi**2) - 5), np.linspace(0, 1, 11)
    for t, u in lsgr.evolve(growth, MESH, initial=arch, times=times, time_error=0.01):
        assert abs(u.evaluate(0.5) - np.exp(5 * t)) < 0.01


def test_given_steps_are_taken_as_they_are():
    solution = last(HEAT, MESH, initial=arch, times=[0, 0.01], time_error=np.inf)
    assert solution.steps == 1
    assert solution.evaluate(0.5) == pytest.approx(1 / (1 + 0.01 * pi**2), rel=1e-6)


@pytest.mark.parametrize("times", [[0, 0.5, 1], np.linspace(0, 1, 11)])
def test_a_pulse_is_not_lost(times):
    pulse = exp(-(((clock - 0.33) / 0.02) ** 2)) / (0.02 * sqrt(pi))
    problem, mesh = lsgr.Linear(1, f=-pulse, neumann=0), UnitIntervalMesh(4)
    for t, u in lsgr.evolve(problem, mesh, initial=0, times=times, time=clock):
        assert abs(u.evaluate(0.5) - (1 + erf((t - 0.33) / 0.02)) / 2) < 1e-4


def test_data_may_jump_between_two_times():
    problem = lsgr.Linear(1, dirichlet=conditional(clock > 0.033, 0, 1))
    solution = last(problem, MESH, initial=1, times=[0, 0.1], time=clock)
    assert abs(solution.evaluate(X) - decayed_step(0.067)).max() < 1e-4


def test_an_assigned_value_holds_until_the_next_time():
    noise = Constant(1)
    run = lsgr.evolve(
        lsgr.Linear(noise), MESH, initial=arch, times=[0, 0.03, 0.06, 0.09]
    )
    for k, (_, solution) in enumerate(run, 1):
        exact = np.exp(-0.03 * pi**2 * k * (k + 1) / 2)
        assert solution.evaluate(0.5) == pytest.approx(exact, rel=1e-4)
        noise.assign(k + 1)


def payoff(x):
    return max_value(100 - x[0], 0)


def put(**options):
    coefficients = lambda x: (0.3 * x[0]) ** 2 / 2, lambda x: 0.05 * x, 0.05
    problem = lsgr.Linear(*coefficients, dirichlet=payoff, **options)
    return problem, lsgr.grid_mesh(np.linspace(0, 300, 151))


@pytest.mark.parametrize(("time_error", "wanted"), [(None, 0.01), (5e-4, 0.001)])
def test_an_american_put_needs_only_its_last_time(time_error, wanted):
    american = put(lower_obstacle=payoff)
    today = last(*american, initial=payoff, times=[0, 1], time_error=time_error)
    assert abs(today.evaluate(100) - 9.87006) < wanted


def test_a_bermudan_put_needs_only_its_dates():
    dates = np.linspace(0, 1, 51)[1:]
    events = dict.fromkeys(dates, lambda u, x: max_value(u(x), payoff(x)))
    today = last(*put(), initial=payoff, times=[0, 1], events=events)
    # The expectation from date to date, by the trapezoidal rule in the logarithm.
    y = np.linspace(-2, 2, 2001)
    law = np.exp(-((y - y[:, None] - 0.005 * 0.02) ** 2) / (2 * 0.3**2 * 0.02))
    law *= np.exp(-0.05 * 0.02) / law.sum(axis=1, keepdims=True)
    price = exercise = np.maximum(100 - 100 * np.exp(y), 0)
    for _ in dates:
        price = np.maximum(law @ price, exercise)
    assert abs(today.evaluate(100) - price[1000]) < 0.01


@pytest.mark.parametrize("method", ["weak", "monotone"])
def test_a_resumed_run_takes_the_steps_of_an_unbroken_one(method, tmp_path):
    problem, mesh = lsgr.Linear(0.1, 1, f=-cos(2 * clock)), UnitIntervalMesh(16)
    options = {"time": clock, "method": method}
    whole = last(problem, mesh, initial=arch, times=[0, 0.1, 0.3], **options)
    last(problem, mesh, initial=arch, times=[0, 0.1], **options).save(tmp_path / "u.h5")
    saved = lsgr.load(tmp_path / "u.h5")
    resumed = last(problem, mesh, initial=saved, times=[0.1, 0.3], **options)
    assert resumed.steps == whole.steps > saved.steps > 1
    assert difference(resumed.u, whole.u) < 1e-9
    assert resumed.max_error == pytest.approx(whole.max_error, rel=0.2)


def test_a_run_that_blows_up_says_where_and_keeps_its_last_solution():
    problem = lsgr.FullyNonlinear(lambda x, u, p, H: tr(H) + u**2, neumann=0)
    with pytest.raises(lsgr.ConvergenceError, match=r"stopped at t = 0\.9") as error:
        last(problem, UnitIntervalMesh(2), initial=1, times=[0, 2], method="weak")
    kept = error.value.solution
    assert 0.9 < kept.time < 1 and kept.evaluate(0.5) > 100 and kept.steps > 10


def test_a_tolerance_below_round_off_is_not_met_in_silence():
    with pytest.raises(lsgr.ConvergenceError, match="`time_error` is below the round"):
        last(HEAT, MESH, initial=arch, times=[0, 1], time_error=1e-20)


@pytest.mark.parametrize("bad", [0, -1, np.nan, "1e-3", True, [1, 2]])
def test_a_bad_time_error_is_refused(bad):
    with pytest.raises((TypeError, ValueError), match="`time_error`"):
        lsgr.evolve(HEAT, MESH, initial=0, times=[0, 1], time_error=bad)


def test_a_large_error_at_an_early_time_warns_once():
    times = np.linspace(0, 2, 21)
    problem = lsgr.Linear(1, dirichlet=lambda x: x[0])
    with pytest.warns(lsgr.AccuracyWarning, match=r"At t = 0\.1: ") as caught:
        last(
            problem,
            MESH,
            initial=lambda x: x[0] + arch(x),
            times=times,
            time_error=np.inf,
        )
    assert len(caught) == 1


@pytest.mark.parametrize("time_error", [None, np.inf])
def test_the_layer_of_a_rough_start_raises_no_alarm(time_error):
    times, mesh = [0, *np.geomspace(1e-6, 0.02, 30)], UnitIntervalMesh(20)
    run = [*lsgr.evolve(HEAT, mesh, initial=1, times=times, time_error=time_error)]
    assert run[3][1].max_error > 0.05 and run[-1][1].max_error < 0.02


def test_a_gradient_holds_the_chosen_steps():
    noise = Function(FunctionSpace(MESH, "R", 0), val=1)
    continue_annotation()
    try:
        with set_working_tape():
            today = last(lsgr.Linear(noise), MESH, initial=arch, times=[0, 0.1])
            mass = assemble(today.u * dx)
            again = ReducedFunctional(mass, Control(noise))
    finally:
        pause_annotation()
    exact = 2 / pi * np.exp(-0.1 * pi**2)
    slope = again.derivative(apply_riesz=True)
    assert float(slope) == pytest.approx(-0.1 * pi**2 * exact, rel=1e-3)
    doubled = again(Function(noise.function_space(), val=2))
    assert doubled == pytest.approx(exact * np.exp(-0.1 * pi**2), rel=5e-3)


def test_paths_follow_the_policy_between_the_given_times(tmp_path):
    """With the time τ left, the best control is −x tanh τ."""
    problem = lsgr.HJB(
        A=0.02,
        b=lambda x, a: a,
        f=lambda x, a: -(x[0] ** 2 + a**2) / 2,
        controls=lsgr.Feedback(lambda x, u, p, H: -p[0]),
        sense="inf",
        neumann=2 * tanh(clock),
    )
    today = last(problem, IntervalMesh(4, -2, 2), initial=0, times=[0, 2], time=clock)
    today.save(tmp_path / "u.h5")
    for one in today, lsgr.load(tmp_path / "u.h5"):
        x = lsgr.simulate(
            problem, [one], start=1, times=[0, 1, 2], paths=2000, seed=0
        ).x
        wanted = np.cosh([2, 1, 0]) / np.cosh(2)
        assert x[:, :, 0].mean(axis=0) == pytest.approx(wanted, abs=0.01)


def test_paths_stop_where_they_should_between_the_given_times():
    """To keep today's boundary all year would lose 0.3."""
    problem, mesh = put(lower_obstacle=payoff)
    run = [*lsgr.evolve(problem, mesh, initial=payoff, times=[0, 1])]
    found = lsgr.simulate(problem, run, start=100, times=[0, 1], paths=20_000, seed=0)
    stopped = found.exit_time > 0.9
    assert abs(found.value.mean() - 9.87006) < 3 * found.value.std() / 20_000**0.5
    # The boundary rises from 69 to the strike.
    assert found.x[stopped & (found.exit_time < 1), -1, 0].mean() > 82


def test_a_control_that_has_stood_still_may_switch():
    """The equation is linear on either side of u = ½."""
    heated = lsgr.FullyNonlinear(
        lambda x, u, p, H: tr(H) + min_value(1, 2 - 2 * u), neumann=0
    )
    times = np.linspace(0, 1, 41)
    for t, u in lsgr.evolve(heated, UnitIntervalMesh(2), initial=0, times=times):
        exact = t if t < 0.5 else 1 - np.exp(1 - 2 * t) / 2
        assert u.evaluate(0.5) == pytest.approx(exact, abs=1e-4)


def test_a_wave_keeps_its_phase_though_high_orders_amplify_short_ones():
    mesh, times = PeriodicUnitIntervalMesh(64), [0, 1.3, 4]
    wave = last(lsgr.Linear(1e-4, 1), mesh, initial=lambda x: arch(2 * x), times=times)
    exact = np.exp(-16e-4 * pi**2) * np.sin(2 * pi * X)
    assert abs(wave.evaluate(X) - exact).max() < 2e-4 and wave.steps < 1000
