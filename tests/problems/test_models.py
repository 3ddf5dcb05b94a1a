"""Control sets and right sides as models have them; and values at any points."""

import math

import numpy as np
import pytest
from firedrake import *

import lsgr_fd as lsgr

SCHEMES = ["least_squares", "weak", "monotone"]


@pytest.mark.parametrize("method", SCHEMES)
@pytest.mark.parametrize("unit", [1, 1e4])
def test_a_control_without_bounds(method, unit):
    P = (math.sqrt(5) - 1) / 2

    def exact(x):
        return P * (x[0] ** 2 + 1)

    problem = lsgr.HJB(
        A=0.5,
        b=lambda x, a: a / unit,
        c=1,
        f=lambda x, a: -(x[0] ** 2) - (a / unit) ** 2,
        controls=lsgr.Interval(-math.inf, math.inf),
        sense="inf",
        dirichlet=exact,
    )
    solution, x = (
        lsgr.solve(problem, IntervalMesh(32, -2, 2), method=method),
        np.linspace(-1.9, 1.9, 9),
    )
    assert solution.errors(exact)["L2_u"] < 2e-4
    assert np.allclose(solution.evaluate(x, "control") / unit, -P * x, atol=2e-3)
    assert np.allclose(
        PointEvaluator(solution.mesh, x).evaluate(solution.control) / unit,
        -P * x,
        atol=2e-3,
    )


def saving(controls, f=lambda x, c: -ln(c), **more):
    """Wealth earns 0.1 and the discount is 0.1, so that consuming x/10 is best."""
    return lsgr.HJB(
        b=lambda x, c: 0.1 * x[0] - c,
        f=f,
        controls=controls,
        confined=True,
        **{"c": 0.1, **more},
    )


@pytest.mark.parametrize("method", ["auto", "weak", "monotone"])
@pytest.mark.parametrize("ends", [(0, math.inf), (lambda x: x[0] / 50, lambda x: x[0])])
def test_consumption_with_an_open_or_a_moving_bound(method, ends):
    solution = lsgr.solve(
        saving(lsgr.Interval(*ends)), IntervalMesh(32, 1, 3), method=method
    )
    assert solution.errors(lambda x: 10 * ln(x[0] / 10))["L2_u"] < 1e-3
    assert np.allclose(
        solution.evaluate([1, 1.7, 3], "control"), [0.1, 0.17, 0.3], rtol=2e-2
    )


def test_a_bound_that_varies_binds():
    problem = lsgr.HJB(
        A=1, f=lambda x, a: -a, controls=lsgr.Interval(0, lambda x: 6 * x[0])
    )
    solution = lsgr.solve(problem, UnitIntervalMesh(16))
    assert solution.errors(lambda x: x[0] - x[0] ** 3)["L2_u"] < 1e-4
    assert np.allclose(solution.evaluate([0.123], "control"), 6 * 0.123)
    problem.controls = lsgr.Interval(1, lambda x: 6 * x[0])
    with pytest.raises(ValueError, match="`lo` exceeds its `hi` at"):
        lsgr.solve(problem, UnitIntervalMesh(16))


def test_an_infinite_value_is_not_returned_quietly():
    problem = lsgr.HJB(A=1, f=lambda x, a: -a, controls=lsgr.Interval(0, math.inf))
    with pytest.warns(lsgr.AccuracyWarning, match="control is infinite"):
        lsgr.solve(problem, UnitIntervalMesh(16))


@pytest.mark.parametrize("method", SCHEMES)
def test_a_discrete_choice_beside_a_continuous_one(method):
    gears = [2.0, -1.0, 0.5]

    def reward(x, gear, a):
        return gear * x - gear**2 / 2 - 30 * (a - sin(gear)) ** 2

    def best(x):
        return max_value(
            *[
                max_value(*[g * x[0] - g**2 / 2 for g in gears[i : i + 2]])
                for i in (0, 1)
            ]
        )

    problem = lsgr.HJB(
        A=1,
        f=lambda x, a: best(x) + 2 - reward(x[0], *a),
        controls=lsgr.Box(lsgr.Finite(gears), lsgr.Interval(-1, 1)),
        dirichlet=lambda x: x[0] ** 2,
    )
    solution = lsgr.solve(problem, IntervalMesh(16, -2, 2), method=method)
    assert solution.errors(lambda x: x[0] ** 2)["L2_u"] < 1e-7
    gear, a = solution.evaluate([-0.251, -0.249, 1.249, 1.251], "control").T
    assert gear.tolist() == [-1, 0.5, 0.5, 2] and np.allclose(
        a, np.sin(gear), atol=1e-5
    )


@pytest.mark.parametrize("method", ["auto", "weak", "monotone"])
def test_recursive_utility(method):
    # Epstein and Zin's aggregator for a unit elasticity, which has no value at u = 0.
    problem = saving(lsgr.Interval(0.01, 1), lambda x, c, u: 0.1 * u * ln(-u * c), c=0)
    solution = lsgr.solve(problem, IntervalMesh(32, 1, 3), method=method)
    assert solution.errors(lambda x: -10 / x[0])["L2_u"] < 2e-3


@pytest.mark.parametrize("method", SCHEMES)
def test_a_right_side_that_reads_u(method):
    def exact(x):
        return 1 + sin(x[0] + 2 * x[1]) / 2

    def f(x, a, u):
        return u**3 - exact(x) ** 3 + div(grad(exact(x))) + (a - x[0]) ** 2

    problem = lsgr.HJB(A=1, f=f, controls=lsgr.Interval(0, 1), dirichlet=exact)
    assert (
        lsgr.solve(problem, UnitSquareMesh(8, 8), method=method).errors(exact)["L2_u"]
        < 2e-4
    )


@pytest.mark.parametrize("method", ["auto", "weak"])
def test_gauss_curvature(method):
    problem = lsgr.MongeAmpere(f=lambda x, u, p: (1 + dot(p, p)) ** 2 / 4)
    solution, x = (
        lsgr.solve(problem, lsgr.disk_mesh(0.1), method=method),
        np.random.default_rng(0).uniform(-0.7, 0.7, (999, 2)),
    )
    exact = 3**0.5 - np.sqrt(4 - (x**2).sum(axis=1))
    assert abs(solution.evaluate(x) - exact).max() < 1e-4 * np.ptp(exact)


@pytest.mark.parametrize("method", ["auto", "weak", "monotone"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_general_equation_is_confined(method, sign):
    # The weak form is poor in a corner of two confined sides, so it gets none.
    k = int(method != "weak")

    def F(x, u, p, H):
        return sign * (dot(p, p) / 2 + x[0] + k * x[1]) - u

    mesh = UnitSquareMesh(12, 12)
    sides = {"confined": True} if k else {"confined": (1, 2), "neumann": 0}
    solution = lsgr.solve(lsgr.FullyNonlinear(F, **sides), mesh, method=method)
    # Along each axis u = x + q²/2, with the speed q from 1 − x = −q − ln(1 − q).
    q = np.linspace(0, 0.84, 30)
    x = 1 + q + np.log(1 - q)
    u = sign * solution.evaluate(np.column_stack([x, x]))
    assert abs(u - (1 + k) * (x + q**2 / 2)).max() < 5e-3


def test_fields_at_points():
    problem = lsgr.Linear(1, f=2, dirichlet=lambda x: x[0] ** 2 + 3 * x[0] * x[1])
    solution = lsgr.solve(problem, UnitSquareMesh(4, 4))
    x, y = (points := np.random.default_rng(0).uniform(0, 1, (50, 2))).T
    assert np.allclose(solution.evaluate(points), x**2 + 3 * x * y)
    assert np.allclose(solution.evaluate(points, "g").T, [2 * x + 3 * y, 3 * x])
    assert np.allclose(solution.evaluate(points, "hessian"), [[2, 3], [3, 0]])
    assert solution.evaluate([1, 1]).shape == (1,) and solution.evaluate(
        [], "g"
    ).shape == (0, 2)
    for given, what, words in [
        ([[0.5, 0.5], [1.01, 0.25]], "u", r"\(1.01, 0.25\), which is outside"),
        ([[0.5, 0.5, 0.5]], "u", "has the shape"),
        ([[0.5, np.nan]], "u", "NaN"),
        (points, "grad", "`what` must be"),
        (points, "control", "only an HJB"),
    ]:
        with pytest.raises(ValueError, match=words):
            solution.evaluate(given, what)


def test_a_periodic_axis_has_no_ends():
    mesh = lsgr.grid_mesh(np.linspace(1, 1 + 2 * pi, 33), periodic=[0])
    solution, x = (
        lsgr.solve(lsgr.Linear(1, c=1, f=lambda x: -2 * sin(x[0])), mesh),
        np.linspace(-9, 19, 40),
    )
    assert np.allclose(solution.evaluate(x), np.sin(x), atol=1e-3)


def test_the_control_on_a_confined_side_stays(tmp_path):
    solution = lsgr.solve(saving(lsgr.Interval(0.01, 1), c=0.2), IntervalMesh(32, 1, 3))
    at_the_limit, above = solution.evaluate([1, 1.01], "control")
    assert at_the_limit <= 0.1 * (1 + 1e-4) < 0.101 < above
    solution.save(tmp_path / "u.h5")
    loaded = lsgr.load(tmp_path / "u.h5")
    assert np.allclose(
        *(s.evaluate([1.5, 2.51], "control") for s in (solution, loaded)), rtol=1e-3
    )


@pytest.mark.parametrize("steady", [True, False])
def test_an_investor_who_may_borrow_and_sell_short_without_limit(steady):
    """Merton's, with the utility √x of what is spent, or of what is left at the end."""
    t, mesh, anything = (
        Constant(0),
        IntervalMesh(32, 0.5, 4),
        lsgr.Interval(-np.inf, np.inf),
    )
    growth = (0.02 + 0.06**2 / 0.09) / 2

    def u(x):
        return sqrt(x[0]) * ((0.2 - 2 * growth) ** -0.5 if steady else exp(growth * t))

    problem = lsgr.HJB(
        lambda x, a: (0.3 * a[0]) ** 2 / 2,
        lambda x, a: 0.02 * x[0] + 0.06 * a[0] - a[1],
        0.1 * steady,
        lambda x, a: -sqrt(a[1]),
        lsgr.Box(anything, lsgr.Interval(0, np.inf if steady else 0)),
        dirichlet=u,
    )
    if steady:
        solution = lsgr.solve(problem, mesh)
    else:
        *_, (_, solution) = lsgr.evolve(
            problem,
            mesh,
            initial=u,
            times=np.linspace(0, 2, 6),
            time=t,
            time_error=np.inf,
        )
    assert solution.errors(u)["L2_u"] < 2e-3
    with pytest.raises(ValueError, match="`controls` needs the weak form"):
        lsgr.solve(problem, mesh, method="least_squares")
