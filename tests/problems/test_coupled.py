"""Coupled equations, rates that read the control, and events across regimes."""

import numpy as np
import pytest
import taped
from catalogue import coupled
from firedrake import *
from scipy.integrate import solve_bvp

import lsgr_fd as lsgr

LINE = np.linspace(0.05, 0.95, 7)


def waves(x):
    return [sin(2 * x[0] + x[1]), 1 + cos(x[0] - 2 * x[1]) / 2]


def reading_everything(x, u, p, H):
    return [
        tr(H[0]) + H[1][0, 1] / 3 + u[1] * p[1][0] - u[0] * u[1],
        (2 + u[0]) * tr(H[1]) - tr(H[0]) / 2 + dot(p[0], p[1]) - u[1] + u[0] ** 2,
    ]


def with_solution(F, exact, **conditions):
    """Return the problem whose right sides make `exact` its solution."""

    def shifted(x, *jets):
        u = exact(x)
        true = F(x, u, [*map(grad, u)], [grad(grad(v)) for v in u])
        return [N - f for N, f in zip(F(x, *jets), true, strict=True)]

    return lsgr.Coupled(shifted, 2, **({"dirichlet": exact} | conditions))


def test_the_order_and_the_error_with_values_slopes_and_hessians_of_the_other():
    slopes = [lambda x, j=j: waves(x)[j].dx(0) for j in range(2)]
    problem = with_solution(reading_everything, waves, neumann={2: slopes})
    coarse, fine = (lsgr.solve(problem, UnitSquareMesh(n, n)) for n in (5, 10))
    before, after = (s.errors(waves) for s in (coarse, fine))
    assert np.log2(before["L2_u"] / after["L2_u"]) > 2.3
    assert len(fine.history) < 8
    x = SpatialCoordinate(fine.mesh)
    gap = Function(fine.u_error.function_space())
    gap.interpolate(as_vector(waves(x)) - fine.u)
    assert fine.max_error == pytest.approx(abs(gap.dat.data_ro).max(), rel=0.3)


def test_regimes_are_a_special_case(tmp_path):
    def F(x, u, p, H):
        return [
            0.1 * tr(H[0]) + 3 * (u[1] - u[0]) + 1,
            tr(H[1]) + (6 + x[0]) * (u[0] - u[1]) + 1,
        ]

    mesh, sides = UnitIntervalMesh(16), {"dirichlet": {1: 0}, "neumann": 0}
    slow, fast = lsgr.Linear(0.1, f=-1), lsgr.Linear(1, f=-1, **sides)
    regimes = lsgr.Regimes([slow, fast], lambda x: [[0, 3], [6 + x[0], 0]])
    general = lsgr.Coupled(F, 2, dirichlet=[0, {1: 0}], neumann=[None, 0])
    assert isinstance(regimes, lsgr.Coupled)
    found = lsgr.solve(general, mesh)
    assert found.evaluate(LINE) == pytest.approx(
        lsgr.solve(regimes, mesh).evaluate(LINE), rel=1e-4
    )
    found.save(tmp_path / "coupled.h5")
    loaded = lsgr.load(tmp_path / "coupled.h5")
    assert loaded[1].evaluate(LINE) == pytest.approx(found[1].evaluate(LINE))
    assert loaded.max_error == found.max_error


@pytest.mark.parametrize("rate", [1e2, 1e4])
def test_fast_rates_cost_no_accuracy_on_a_graded_mesh(rate):
    def w(x):
        return sin(3 * x[0]) * exp(x[0])

    def regime(A, b):
        def f(x):
            return A * w(x).dx(0, 0) + b * w(x).dx(0) - 0.03 * w(x)

        return lsgr.Linear(A, b, 0.03, f, dirichlet=w)

    def error(rate):
        rates = [[0, lambda x: rate * (1 + x[0])], [rate, 0]]
        problem = lsgr.Regimes([regime(0.1, 0.01), regime(1e-3, -0.005)], rates)
        return lsgr.solve(problem, mesh, method="weak").errors(w)["L2_u"]

    mesh = lsgr.grid_mesh(np.linspace(0, 1, 31) ** 2)
    assert error(rate) < 1.5 * error(1)


@pytest.mark.parametrize("sides", [{"neumann": 0}, {"confined": True}])
def test_four_prices(sides):
    coupled.check_four_prices(**sides)


def competition(x, u, p, H):
    return [
        0.01 * tr(H[0]) + u[0] * (1 - u[0] - u[1] / 2),
        0.02 * tr(H[1]) + u[1] * (1 - u[1] - u[0] / 2),
    ]


@pytest.mark.parametrize("guess", [1e-4, 0.1, [3, 0.01]])
def test_a_poor_guess_leads_to_the_stable_state(guess):
    # Newton's method alone ends with one species extinct, or both.
    def slopes(x, y):
        u, v = y[:2]
        return [*y[2:], -100 * u * (1 - u - v / 2), -50 * v * (1 - v - u / 2)]

    x = np.linspace(0, 1, 50)
    start = [np.sin(np.pi * x) * 0.7] * 2 + [0 * x] * 2
    true = solve_bvp(slopes, lambda a, b: [*a[:2], *b[:2]], x, start, tol=1e-6)
    assert true.success and true.sol(0.5)[:2].min() > 0.4
    problem = lsgr.Coupled(competition, 2)
    solution = lsgr.solve(problem, UnitIntervalMesh(30), initial_guess=guess)
    assert solution.evaluate(LINE) == pytest.approx(true.sol(LINE)[:2].T, abs=5e-4)


def test_a_good_guess_keeps_its_unstable_state_and_no_guess_is_warned_of():
    problem, mesh = lsgr.Coupled(competition, 2, neumann=0), UnitIntervalMesh(4)
    with pytest.warns(lsgr.AccuracyWarning, match="initial_guess"):
        assert not lsgr.solve(problem, mesh).evaluate(LINE).any()

    def bistable(x, u, p, H):
        return [tr(H[j]) + u[j] * (1 - u[j] - 2 * u[1 - j]) for j in range(2)]

    saddle = lsgr.solve(
        lsgr.Coupled(bistable, 2, neumann=0), mesh, initial_guess=[0.3, 0.36]
    )
    assert saddle.evaluate(LINE) == pytest.approx(1 / 3)


def test_steps_in_pseudo_time_stay_where_the_equation_is_defined():
    def F(x, u, p, H):
        return [0.01 * tr(H[0]) - ln(u[0] * u[1]), 0.01 * tr(H[1]) - atan(u[1] - 4)]

    problem = lsgr.Coupled(F, 2, neumann=0)
    solution = lsgr.solve(problem, UnitIntervalMesh(4), initial_guess=50)
    assert solution.evaluate(0.3)[0] == pytest.approx([1 / 4, 4])


@pytest.mark.parametrize("controls", [None, lsgr.Finite([0, 1])])
def test_regimes_in_which_nothing_moves(controls):
    # u₀ + u₁ = t, and u₀ − u₁ relaxes to 1/10. Round-off in a flat u is no kink.
    earning = lsgr.Linear(0, f=-1, neumann=0)
    if controls:
        earning = lsgr.HJB(0, f=lambda x, a: -a, controls=controls, neumann=0)
    problem = lsgr.Regimes([earning, lsgr.Linear(0, neumann=0)], [[0, 5], [5, 0]])
    *_, (_, last) = lsgr.evolve(problem, UnitIntervalMesh(3), initial=0, times=[0, 2])
    assert last.evaluate(0.3)[0] == pytest.approx([1.05, 0.95], abs=2e-5)
    assert last.method == "weak"


def test_an_equation_may_be_just_the_slope_of_another_unknown():
    *_, (t, last) = lsgr.evolve(
        lsgr.Coupled(lambda x, u, p, H: [p[1, 0], p[0][0]], 2),
        PeriodicUnitIntervalMesh(20),
        initial=lambda x: cos(2 * pi * x[0]),
        times=[0, 0.1],
    )
    error = last.errors(lambda x: cos(2 * pi * (x[0] + t)))["Linf_u"]
    assert error < 5e-3 and error / 3 < last.max_error < 3 * error


def test_a_run_in_time_that_rotates_and_carries():
    # w = u₀ + iu₁ solves w_t = 0.1 w_xx + i (w + w_x / 2), which damps e^(2πix).
    def F(x, u, p, H):
        return [
            0.1 * tr(H[0]) - u[1] - p[1][0] / 2,
            0.1 * tr(H[1]) + u[0] + p[0][0] / 2,
        ]

    *_, (t, last) = lsgr.evolve(
        lsgr.Coupled(F, 2),
        PeriodicUnitIntervalMesh(16),
        initial=lambda x: [cos(2 * pi * x[0]), sin(2 * pi * x[0])],
        times=np.linspace(0, 0.1, 21),
    )
    w = np.exp(2j * np.pi * LINE + t * (1j - np.pi - 0.4 * np.pi**2))
    assert last.evaluate(LINE) @ [1, 1j] == pytest.approx(w, abs=3e-3)


def test_gradients():
    mesh = UnitIntervalMesh(8)
    k, r = Constant(0.4), Constant(0.7)
    a = Function(FunctionSpace(mesh, "CG", 1)).assign(1)

    def F(x, u, p, H):
        return [
            a * tr(H[0]) + k * tr(H[1]) + u[1] * p[1][0] - u[0] + 3 * x[0],
            (1 + u[0] ** 2) * tr(H[1]) + k * p[0][0] * p[1][0] - u[1] + exp(x[0]),
        ]

    problem = lsgr.Coupled(F, 2, dirichlet={1: [r, 0]}, neumann=[0, r])
    taped.check([a, k, r], lambda: assemble(lsgr.solve(problem, mesh).u ** 2 * dx))


def test_the_market_maker():
    # The default asks for four digits, and takes several times as long.
    coupled.check_market_maker(time_error=0.05)


def steered(controls, gain):
    return lsgr.HJB(
        0.1, c=1, f=lambda x, a: inner(a, a) / 2 - gain, controls=controls, neumann=0
    )


@pytest.mark.parametrize("method", ["weak", "monotone"])
def test_each_row_of_rates_reads_its_own_control(method):
    # The regime 0 leaves at the rate α for the cost α²/2, so α = u₁ − u₀ = √2 − 1 and
    # u₀ = α²/2. The regime 1 pays 1/2, and does best to stay.
    gain, mesh, α = Constant(0.5), UnitIntervalMesh(4), 2**0.5 - 1
    side = lsgr.Interval(0, 3)
    table = [[0, lambda x, a: a, 0], [lambda x, a: a[1], 0, 0], [1, 0, 0]]
    problems = [steered(side, 0), steered(lsgr.Box(side, side), gain)]
    problem = lsgr.Regimes([*problems, lsgr.Linear(0.1, c=1, neumann=0)], table)
    solution = lsgr.solve(problem, mesh, method=method)
    assert solution.evaluate(0.3)[0] == pytest.approx([α**2 / 2, 0.5, α**2 / 4], 1e-4)
    assert solution[0].evaluate(0.3, "control") == pytest.approx(α, rel=1e-4)
    with pytest.raises(ValueError, match="differ in shape"):
        solution.evaluate(0.3, "control")
    reduced = taped.reduced_functional(
        [gain], lambda: assemble(lsgr.solve(problem, mesh, method=method).u[0] * dx)
    )
    assert float(reduced.derivative()[0]) == pytest.approx(α / (1 + α), rel=1e-4)


def test_a_choice_that_only_some_equations_have():
    def F(x, u, p, H):
        return [tr(H[0]) + 8, tr(H[1]) + u[0]]

    mesh = UnitIntervalMesh(8)
    capped = lsgr.solve(lsgr.Coupled(F, 2, upper_obstacle=[0.25, None]), mesh)
    assert capped.evaluate([0.05, 0.5], "contact").tolist() == [[0, 0], [1, 0]]
    with pytest.raises(ValueError, match="only an HJB"):
        capped.evaluate(0.5, "control")
    problems = [lsgr.Linear(0.1, c=1, neumann=0), steered(lsgr.Interval(1, 3), 0)]
    found = lsgr.solve(lsgr.Regimes(problems, [[0, 1], [1, 0]]), mesh)
    assert found.evaluate(0.5, "control")[0] == pytest.approx([np.nan, 1], nan_ok=True)


def test_the_swing_option():
    coupled.check_swing()


def test_a_gradient_through_an_event_that_reads_another_regime():
    mesh, start, reach = UnitIntervalMesh(8), Constant(0.7), Constant(0.13)
    problem = lsgr.Regimes([lsgr.Linear(A, neumann=0) for A in (0.1, 0.3)])
    swap = [lambda u, x: u(x) * u([x[0] - reach], regime=1), lambda u, x: u(x, 0)]

    def value():
        *_, (_, last) = lsgr.evolve(
            problem,
            mesh,
            initial=[lambda x: 1 + x[0] ** 2, lambda x: start * cos(2 * x[0])],
            times=[0, 0.1, 0.2],
            time_error=np.inf,
            events={0.1: swap},
            warn=False,
        )
        return assemble(last.u**2 * dx)

    taped.check([start, reach], value)


def two(x, u, p, H):
    return [tr(H[0]) + u[1], tr(H[1]) + 1]


def solved(*arguments, **keywords):
    return lambda: lsgr.solve(lsgr.Coupled(*arguments, **keywords), UnitIntervalMesh(4))


def with_rates(rates, second=None):
    problems = [steered(lsgr.Interval(-1, 1), 0), second or lsgr.Linear(1)]
    return lambda: lsgr.solve(lsgr.Regimes(problems, rates), UnitIntervalMesh(4))


def with_event(problem, regime):
    events = {1: lambda u, x: u(x, regime=regime)}
    mesh = UnitIntervalMesh(4)
    return lambda: [*lsgr.evolve(problem, mesh, initial=0, times=[0, 1], events=events)]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (solved(two, 3), "`F` returns 2 equations, but `count` is 3"),
        (solved(two, 1), "`F` reads an unknown beyond"),
        (solved(two), "needs `count`"),
        (solved(lambda x, u, p, H: [H[0] + u[1], 0], 2), r"p\[0, 0\], H\[0, 0, 0\]"),
        (solved(two, 2.5), "`count` is 2.5"),
        (solved([two, two], 2), "one callable"),
        (solved(lambda x, u: u, 2), r"`F` must take the arguments \(x, u, p, H\)"),
        (solved(two, 2, dirichlet=[0, 1, 2]), "`dirichlet` has 3 entries"),
        (solved(two, 2, neumann={1: lambda x: [0, 1, 2]}), "`neumann` has 3 entries"),
        (solved(two, 2, dirichlet=[0, lambda: 1]), "`dirichlet` must take"),
        (solved(two, 2, dirichlet={lsgr.At([0.5]): 0}), "`At`"),
        (solved(two, 2, ergodic=True), "`ergodic`"),
        (
            solved(lambda x, u, p, H: [tr(H[0]), 1 - tr(H[1]) + tr(H[0])], 2),
            r"`F\[1\]` decreases in H",
        ),
        (with_rates(lambda: 0), "`rates` must take"),
        (with_rates(lambda x, a: [[0, 1], [a**2, 0]]), r"`problems\[1\]` has no set"),
        (with_rates(lambda x, a: [[0, a], [1, 0]]), r"`rates\[0\]\[1\]` is negative"),
        (
            with_rates(
                lambda x, a: [[0, 1], [a[1] ** 2, 0]],
                steered(lsgr.Box(*[lsgr.Interval(0, 1)] * 2), 0),
            ),
            "differ in shape",
        ),
        (with_event(lsgr.Coupled(two, 2), -1), "the regimes 0 to 1"),
        (with_event(lsgr.Linear(1), 1), "no regimes"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_the_steps_follow_a_small_unknown_beside_a_large_one():
    # u₀ = 1e4 (1 + x) stands still, and u₁ = 1e-3 (1 + x) e⁻ᵗ.
    def F(x, u, p, H):
        return [tr(H[0]), tr(H[1]) - u[1] * u[0] / (1e4 * (1 + x[0]))]

    t = Constant(0)

    def exact(x):
        return [1e4 * (1 + x[0]), 1e-3 * (1 + x[0]) * exp(-t)]

    problem = lsgr.Coupled(F, 2, [lambda x, j=j: exact(x)[j] for j in range(2)])
    mesh = IntervalMesh(8, 8)
    ((_, last),) = lsgr.evolve(problem, mesh, initial=exact, times=[0, 2], time=t)
    assert last.evaluate(4)[0] == pytest.approx([5e4, 5e-3 * np.exp(-2)], rel=3e-4)


@pytest.mark.parametrize(
    "twice",
    [
        lambda u, p: (2 * p)[1, 0],
        lambda u, p: (p + p)[-1, 0],
        lambda u, p: 2 * p[:, 0][1],
        lambda u, p: dot(as_vector([0, 2]), p)[0],
        lambda u, p: sum(2 * slope[0] for _, slope in zip(u[1:], p[1:], strict=True)),
    ],
)
def test_the_unknowns_are_tensors_and_sequences_too(twice):
    """With u₁ = x, the first equation is u₀″ + 2 = 0."""
    problem = lsgr.Coupled(
        lambda x, u, p, H: [tr(H[0]) + twice(u, p), tr(H[1])],
        2,
        dirichlet=[0, lambda x: x[0]],
    )
    found = lsgr.solve(problem, UnitIntervalMesh(4)).evaluate(0.5)
    assert found[0] == pytest.approx([0.25, 0.5])
