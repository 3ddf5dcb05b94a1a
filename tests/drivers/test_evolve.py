import numpy as np
import pytest
from firedrake import *
from helpers import difference, unit_square

import lsgr_fd as lsgr
from lsgr_fd.elements.elements import Elements
from lsgr_fd.solvers.backends import Backend

t = Constant(0)


def exact(x):
    """Quadratic in space, so that only the time stepping has an error."""
    return (2 + sin(3 * t)) * dot(x, x)


def rate(x):
    return 3 * cos(3 * t) * dot(x, x)


def curvature(x):
    return 2 * (2 + sin(3 * t))


PROBLEMS = {
    "linear": lsgr.Linear(
        1 + t, f=lambda x: 2 * (1 + t) * curvature(x) - rate(x), dirichlet=exact
    ),
    "HJB": lsgr.HJB(
        lambda x, a: a,
        f=lambda x, a: 4 * curvature(x) - rate(x),
        controls=lsgr.Finite([1, 2]),
        dirichlet={1: exact, 2: exact},
        neumann={3: 0, 4: curvature},
    ),
    "Monge–Ampère": lsgr.MongeAmpere(lambda x: curvature(x) ** 2 - rate(x), exact),
    "operator": lsgr.FullyNonlinear(
        lambda x, u, p, H: tr(H) ** 3 / 99 - 8 * curvature(x) ** 3 / 99 + rate(x), exact
    ),
}


def final(problem, mesh, times, initial=exact, time_error=np.inf):
    steps = list(
        lsgr.evolve(
            problem, mesh, initial=initial, times=times, time=t, time_error=time_error
        )
    )
    assert [time for time, _ in steps] == list(times[1:])
    return steps[-1][1]


def final_of(*arguments, **options):
    return [*lsgr.evolve(*arguments, **options)][-1][1]


def uneven(count):
    steps = np.random.default_rng(0).permuted(
        np.tile([1, 2.0], (count // 2, 1)), axis=1
    )
    return np.append(0, steps.cumsum()) / steps.sum()


@pytest.mark.parametrize("name", PROBLEMS)
def test_second_order_in_time(name):
    errors = [
        final(PROBLEMS[name], unit_square(8), np.linspace(0, 1, n + 1)).errors(exact)[
            "L2_u"
        ]
        for n in (10, 20)
    ]
    assert np.log2(errors[0] / errors[1]) > 1.85


def test_second_order_on_uneven_steps():
    errors = [
        final(PROBLEMS["linear"], unit_square(8), uneven(n)).errors(exact)["L2_u"]
        for n in (10, 80)
    ]
    assert np.log2(errors[0] / errors[1]) / 3 > 1.85


def test_the_error_does_not_grow_as_the_step_shrinks():
    def mode(x):
        return exp(-2 * pi**2 * t) * sin(pi * x[0]) * sin(pi * x[1])

    errors = [
        final(
            lsgr.Linear(1), unit_square(8), np.linspace(0, 0.002, n + 1), mode
        ).errors(mode)["L2_u"]
        for n in (2, 20, 200)
    ]
    assert max(errors[1:]) < 1.05 * errors[0] < 1e-3


def test_a_run_resumes_from_a_saved_solution(tmp_path):
    problem, mesh, times = PROBLEMS["HJB"], unit_square(8), np.linspace(0, 1, 7)
    final(problem, mesh, times[:4]).save(tmp_path / "half.h5")
    half = lsgr.load(tmp_path / "half.h5")
    assert half.time == 0.5
    resumed = final(problem, mesh, times[3:], half)
    assert difference(resumed.u, final(problem, mesh, times).u) < 1e-9


def test_a_run_sets_up_once_and_keeps_its_earlier_solutions(monkeypatch):
    times = np.linspace(0, 0.8, 9)
    steps = lsgr.evolve(
        PROBLEMS["linear"],
        unit_square(8),
        initial=exact,
        times=times,
        time=t,
        warn=False,
    )
    first = next(steps)[1]
    kept = first.u.copy(deepcopy=True)
    for kind in (Elements, Backend):
        monkeypatch.setattr(kind, "__init__", None)
    for _ in times[2:]:
        assert difference(next(steps)[1].u, kept) > 0.01
    assert difference(first.u, kept) == 0


@pytest.mark.parametrize(
    ("arguments", "kind", "match"),
    [
        ({"times": [0]}, ValueError, "`times`"),
        ({"times": [1, 0]}, ValueError, "`times`"),
        ({"times": 1}, TypeError, "`times`"),
        ({"time": 0.0}, TypeError, "`time`"),
        ({"initial": [1, 2]}, ValueError, "`initial`"),
    ],
)
def test_bad_arguments_are_refused_before_the_first_step(arguments, kind, match):
    with pytest.raises(kind, match=match):
        lsgr.evolve(
            lsgr.Linear(1),
            unit_square(2),
            **{"initial": 0, "times": [0, 1]} | arguments,
        )


def test_transport_has_no_time_derivative():
    with pytest.raises(TypeError, match="OptimalTransport"):
        lsgr.evolve(lsgr.OptimalTransport(), unit_square(2), initial=0, times=[0, 1])


@pytest.mark.parametrize("seed", range(6))
def test_the_error_follows_a_long_run_at_every_step(seed):
    """The reference passes over most of these steps."""
    random, t, mesh = np.random.default_rng(seed), Constant(0), UnitIntervalMesh(12)
    noise, drift, pace = random.uniform([0.05, -1, 1], [1, 1, 8])
    wave = 0.5 if seed % 2 else 3

    def exact(x):
        return sin(wave * x[0] + pace * t) + x[0] * t

    def f(x):
        phase = wave * x[0] + pace * t
        moved = (drift * wave - pace) * cos(phase) + drift * t - x[0]
        return moved - noise * wave**2 * sin(phase)

    problem = lsgr.Linear(noise, drift, f=f, dirichlet=exact)
    times, x = np.linspace(0, 1, 81) ** random.uniform(1, 2), np.linspace(0, 1, 200)
    ratios = []
    for s, solution in lsgr.evolve(
        problem, mesh, initial=exact, times=times, time=t, time_error=np.inf, warn=False
    ):
        error = solution.evaluate(x) - np.sin(wave * x + pace * s) - x * s
        ratios.append(solution.max_error / abs(error).max())
    assert 0.6 < min(ratios) and max(ratios) < 2


def test_a_pulse_between_two_of_many_times_is_seen():
    t = Constant(0)
    problem = lsgr.Linear(
        0.1, f=-1 - 500 * exp(-(((t - 0.705) / 0.001) ** 2)), neumann=0
    )
    last = final_of(
        problem, UnitIntervalMesh(4), initial=0, times=np.linspace(0, 1, 101), time=t
    )
    assert last.evaluate(0.5) == pytest.approx(1 + pi**0.5 / 2, rel=1e-4)


def test_the_error_of_a_wave_grows_for_many_periods():
    *_, (t, last) = lsgr.evolve(
        lsgr.Linear(1e-4, 1),
        PeriodicUnitIntervalMesh(24),
        initial=lambda x: sin(2 * pi * x[0]),
        times=np.linspace(0, 4, 601),
        time_error=np.inf,
        warn=False,
    )
    x = np.linspace(0, 1, 200)
    exact = np.exp(-4e-4 * pi**2 * t) * np.sin(2 * pi * (x + t))
    assert last.max_error == pytest.approx(abs(last.evaluate(x) - exact).max(), rel=0.2)
