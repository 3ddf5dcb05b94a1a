"""Impulses and pushes: the search for a size, sides that give u, and round trips."""

import numpy as np
import pytest
from firedrake import *
from scipy import sparse
from scipy.sparse.linalg import spsolve

import lsgr_fd as lsgr


def by_iterated_stopping(x, A, c, running, fees, ends=None):
    """Return the least cost, by centred differences; `fees` is by (start, landing).

    The nth stopping problem allows n impulses. The sides reflect, or cost `ends`.
    """
    n, a = len(x), A / (x[1] - x[0]) ** 2
    L = sparse.diags_array(
        [-a, 2 * a + c, -a], offsets=[-1, 0, 1], shape=(n, n)
    ).tolil()
    L[0, 1] = L[-1, -2] = -2 * a
    if ends is not None:
        L[[0, -1]], running = np.eye(n)[[0, -1]], np.r_[ends, running[1:-1], ends]
    L, stops = L.tocsr(), np.zeros(n, bool)
    u, before = spsolve(L, running), np.inf
    while abs(u - before).max() > 1e-6:
        before, obstacle = u, (u + fees).min(axis=1)
        for _ in range(n):
            rows = sparse.diags_array(1.0 * ~stops) @ L + sparse.diags_array(
                1.0 * stops
            )
            u = spsolve(rows.tocsr(), np.where(stops, obstacle, running))
            last, stops = stops, u - obstacle > L @ u - running
            if (last == stops).all():
                break
    return u


def wells(x, exp=exp):
    """A broad well at 3, and a deeper but narrow one at 8."""
    return 2 - exp(-((x - 3) ** 2) / 2) - 1.6 * exp(-((x - 8) ** 2) / 0.5)


@pytest.fixture(scope="module")
def in_the_wells():
    x = np.linspace(0, 12, 601)
    fees = np.full((1, len(x)), 0.5)
    return x, by_iterated_stopping(x, 0.02, 0.2, wells(x, np.exp), fees)


@pytest.mark.parametrize(
    "to, sizes, sense",
    [
        (lambda x, z: z, (0, 100), "inf"),
        (lambda x, z: z, (0, np.inf), "sup"),
        (lambda x, z: x[0] + z, (-np.inf, np.inf), "inf"),
        (lambda x, z: x[0] + z, (-3e8, 1e9), "sup"),
        (lambda x, z: (z - 700) ** 3, (0, 5000), "inf"),
        (lambda x, z: 1 / z, (0, 1000), "inf"),
    ],
)
def test_the_better_well_is_found_in_any_interval(in_the_wells, to, sizes, sense):
    (x, exact), sign = in_the_wells, 1 if sense == "inf" else -1
    move = lsgr.Impulse(lambda x, z: [to(x, z)], 0.5, lsgr.Interval(*sizes), sense)
    problem = lsgr.Linear(
        A=0.02, c=0.2, f=lambda x: -sign * wells(x[0]), neumann=0, actions=[move]
    )
    solution = lsgr.solve(problem, IntervalMesh(200, 0, 12))
    assert abs(sign * solution.evaluate(x) - exact).max() < 0.005
    assert abs(to([0], solution.evaluate(0, "impulse")[0]) - 8) < 0.04


@pytest.mark.parametrize(
    "side, mesh",
    [
        (lsgr.Interval(-np.inf, np.inf), lambda: RectangleMesh(10, 10, 2, 2)),
        (lsgr.Interval(-300, 1000), lambda: lsgr.disk_mesh(0.2)),
    ],
    ids=["square", "disk"],
)
def test_a_narrow_well_is_found_in_a_wide_box(side, mesh):
    """Without noise, u is the least of f, and of its minimum plus the fee."""
    best = np.array([0.5, 0.4])

    def running(x, exp=exp):
        r = (x[0] - best[0]) ** 2 + (x[1] - best[1]) ** 2
        return (
            2 - exp(-((x[0] - 1) ** 2) - (x[1] + 0.5) ** 2) / 2 - 1.5 * exp(-r / 0.05)
        )

    move = lsgr.Impulse(lambda x, z: x + z, 0.3, lsgr.Box(side, side), "inf")
    problem = lsgr.Linear(c=1, f=lambda x: -running(x), confined=True, actions=[move])
    solution, far = lsgr.solve(problem, mesh(), warn=False), np.array([[0.1, 0.8]])
    assert abs(solution.evaluate(far) - running(best, np.exp) - 0.3) < 0.04
    assert abs(far + solution.evaluate(far, "impulse") - best).max() < 0.06


@pytest.mark.parametrize("fee", [0, 1e-9])
@pytest.mark.parametrize("reach", [0.01, 3, np.inf])
def test_an_impulse_without_a_fixed_cost_is_singular_control(reach, fee):
    """With smooth fit, u = (x² + 2A/c)/c − a cosh kx inside the band |x| < edge."""
    x, k = np.linspace(0, 2, 2001), np.sqrt(0.3 / 0.2)
    edge = x[abs(2 * x - 2 * np.tanh(k * x) / k - 0.3).argmin()]
    inside = np.minimum(x, edge)
    exact = (inside**2 + 2 / k**2 * (1 - np.cosh(k * inside) / np.cosh(k * edge))) / 0.3
    move = lsgr.Impulse(
        lambda x, z: [x[0] + z],
        lambda x, z: fee + abs(z),
        lsgr.Interval(-reach, reach),
        "inf",
    )
    problem = lsgr.Linear(
        A=0.2, c=0.3, f=lambda x: -(x[0] ** 2), neumann=1, actions=[move]
    )
    solution = lsgr.solve(problem, IntervalMesh(40, -2, 2))
    assert abs(solution.evaluate(x) - exact - (x - inside)).max() < 2e-3
    assert [*solution.evaluate([edge - 0.15, edge + 0.15], "action")] == [-1, 0]
    assert solution.evaluate(1.5, "impulse") < 0 and solution.iterations < 12


def test_a_firm_issues_shares_before_it_is_wound_up():
    """Bolton, Chen and Wang's model; the reference is from shooting."""
    issue = lsgr.Impulse(
        lambda x, m: [x[0] + m], lambda x, m: 0.01 + 1.06 * m, lsgr.Interval(0, 0.3)
    )
    firm = lsgr.HJB(
        A=0.09**2 / 2,
        b=lambda x, i: [(0.15 - i) * x[0] + 0.18 - i - 0.75 * i**2],
        c=lambda x, i: 0.16 - i,
        controls=lsgr.Interval(-1, 1),
        dirichlet={1: 0.9},
        neumann=1,
        actions=[lsgr.Push([-1], -1), issue],
    )
    values = lsgr.solve(firm, IntervalMesh(100, 0.3)).evaluate([0, 0.02, 0.1])
    assert np.allclose(values, [1.162924, 1.191051, 1.278237], atol=3e-4)


def restarted(fee, ends):
    """Return a cost of exit, which a return to 0 avoids for a fee."""
    back = lsgr.Impulse([0], fee, lsgr.Finite([0]), "inf")
    return lsgr.Linear(A=1, c=1, dirichlet=ends, actions=[back])


@pytest.mark.parametrize("ends", [0.1, 5])
def test_the_sides_value_is_one_option(ends):
    x = np.linspace(-1, 1, 21)
    exact = min(ends / np.cosh(1), 0.2 / (np.cosh(1) - 1)) * np.cosh(x)
    solution = lsgr.solve(restarted(0.2, ends), IntervalMesh(20, -1, 1))
    assert abs(solution.evaluate(x) - exact).max() < 3e-4
    run = lsgr.evolve(
        restarted(0.2, ends), solution.mesh, initial=solution, times=[0, 0.1, 0.2]
    )
    assert abs([*run][-1][1].evaluate(x) - exact).max() < 3e-4


def test_a_push_on_a_side_reflects():
    """At the price 0.3 for a unit, u′ = ±0.3 on the sides."""
    pushes = [lsgr.Push(way, 0.3, "inf") for way in (1, -1)]
    problem = lsgr.Linear(A=1, c=1, dirichlet=5, actions=pushes)
    solution, x = lsgr.solve(problem, IntervalMesh(100, -1, 1)), np.linspace(-1, 1, 9)
    assert abs(solution.evaluate(x) - 0.3 * np.cosh(x) / np.sinh(1)).max() < 3e-3


@pytest.mark.parametrize("fee", [0, 0.5])
def test_a_regime_is_left_before_the_exit(fee):
    regimes = [lsgr.Linear(A=1, c=1, dirichlet=value) for value in (1, 3)]
    problem = lsgr.Regimes(regimes, switching_costs=[[0, fee], [fee, 0]])
    values = lsgr.solve(problem, IntervalMesh(20, -1, 1)).evaluate([0, 1])
    assert np.allclose(values, np.outer([1 / np.cosh(1), 1], [3 - fee, 3]), atol=1e-3)


def square(n=12):
    return lsgr.grid_mesh(*[np.linspace(-1, 1, n + 1)] * 2)


def quadratic_cost(actions):
    return lsgr.Linear(A=0.1, c=1, f=lambda x: -(x[0] ** 2), actions=actions)


def hop(way, cost):
    return lsgr.Impulse(lambda x, z: x + as_vector(way), cost, lsgr.Finite([0]))


PAYING = {
    "two pushes": [lsgr.Push([1.7, 1], -1e-6), lsgr.Push([-3.4, -2], 0)],
    "three pushes": [
        lsgr.Push([1, 0.3], 0.1),
        lsgr.Push([-0.2, 1], 0.1),
        lsgr.Push([-0.8, -1.3], -0.201),
    ],
    "a push that goes nowhere": [lsgr.Push(lambda x: x, -1)],
    "two impulses": [hop([0.33, 0.21], -0.001), hop([-0.33, -0.21], 0)],
    "a push and an impulse": [lsgr.Push([1.7, 1], -0.1), hop([-0.51, -0.3], 0.01)],
    "a rotation": [lsgr.Push(lambda x: [-x[1], x[0]], lambda x: -0.1 * dot(x, x))],
}


@pytest.mark.parametrize("name", PAYING)
def test_a_round_trip_that_pays_is_refused(name):
    with pytest.raises(ValueError, match="round trip .* pays"):
        lsgr.solve(quadratic_cost(PAYING[name]), square())


@pytest.mark.parametrize(
    "paid, free",
    [
        (
            [lsgr.Push([1.7, 1], 0.51), lsgr.Push([-1.7, -1], -0.51)],
            [lsgr.Push([1.7, 1], 0), lsgr.Push([-1.7, -1], 0)],
        ),
        (
            [lsgr.Push([1.7, 1], 0.51), hop([-0.51, -0.3], -0.153)],
            [lsgr.Push([1.7, 1], 0), hop([-0.51, -0.3], 0)],
        ),
    ],
    ids=["pushes", "a push and an impulse"],
)
def test_a_round_trip_at_a_fair_price_is_as_a_free_one(paid, free):
    """Each move costs the rise of 0.3 x, which u then gains."""
    dear = lsgr.Linear(
        A=0.1,
        c=1,
        f=lambda x: -(x[0] ** 2) - 0.3 * x[0],
        dirichlet=lambda x: 0.3 * x[0],
        actions=paid,
    )
    x, mesh = np.array([[0, 0], [0.5, -0.5], [-0.75, 0.25]]), square()
    u, v = (
        lsgr.solve(
            p, mesh, warn=False, solver_parameters={"monotone_order": 1}
        ).evaluate(x)
        for p in (dear, quadratic_cost(free))
    )
    assert np.allclose(u - v, 0.3 * x[:, 0], atol=2e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_fair_price_may_vary_in_space(sign):
    """Each move costs the rise of φ = ±x²/2, so u − φ is the most of φ″ − f − φ."""
    pushes = [
        lsgr.Push(
            lambda x, k=k: k * (2 + x[0]), lambda x, k=k: k * (2 + x[0]) * sign * x[0]
        )
        for k in (1, -1)
    ]
    problem = lsgr.Linear(
        A=0.1,
        c=1,
        f=lambda x: 2 * x[0] ** 2 - 1,
        dirichlet=-5,
        actions=pushes,
    )
    solution, x = lsgr.solve(problem, IntervalMesh(40, -1, 1)), np.linspace(-1, 1, 9)
    assert np.allclose(solution.evaluate(x), sign * (x**2 / 2 + 0.1) + 1, atol=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "to, sizes, tolerance",
    [
        (lambda x, z: z, lsgr.Interval(-1, 1), 2e-3),
        (lambda x, z: x[0] + z, lsgr.Interval(-0.5, 0.5), 2e-3),
        (lambda x, z: x[0] + z, lsgr.Finite([-0.17, 0.17]), 1e-2),
        (lambda x, z: z, lsgr.Finite([-0.51, 0.013, 0.33]), 1e-2),
    ],
)
def test_an_impulse_may_cost_the_rise_of_any_potential(to, sizes, tolerance, sign):
    """Then u − φ is the most of 0.1 φ″ − φ − f, which is 1 from −0.1 to 0.1."""
    height = Constant(sign / 2)

    def φ(y):
        return height * sin(3 * y)

    move = lsgr.Impulse(
        lambda x, z: [to(x, z)], lambda x, z: φ(to(x, z)) - φ(x[0]), sizes
    )
    problem = lsgr.Linear(
        A=0.1,
        c=1,
        f=lambda x: max_value(abs(x[0]) - 0.1, 0) - 1 - 1.9 * φ(x[0]),
        dirichlet=-5,
        actions=[move],
    )
    solution, x = lsgr.solve(problem, IntervalMesh(80, -1, 1)), np.linspace(-1, 1, 9)
    error = abs(solution.evaluate(x) - 1 - sign / 2 * np.sin(3 * x)).max()
    assert error < tolerance and solution.max_error < 2 * tolerance


def test_a_landing_is_not_charged_for_if_no_round_trip_is_fair():
    """Selling down to 0.13 is best at once, and u is linear round that point."""

    def fee(x, z):
        return 0.13 - x[0] + 9 * (x[0] - 1) ** 2

    problem = lsgr.Linear(
        c=1,
        f=lambda x: -x[0] / 2,
        confined=True,
        actions=[lsgr.Impulse([0.13], fee, lsgr.Finite([0]))],
    )
    solution = lsgr.solve(problem, UnitIntervalMesh(4), warn=False)
    assert abs(solution.evaluate(1) - (0.065 + 0.87)) < 1e-6


def test_a_later_step_reads_a_sides_present_data():
    """The state is sent beyond the side at once, for the data there less the fee."""
    t = Constant(0)
    leave = lsgr.Impulse(lambda x, z: [z], 0.1, lsgr.Interval(0, 1000))
    problem = lsgr.Linear(
        A=1, dirichlet=lambda x: 2 + t - (x[0] - 2 - t) ** 2, actions=[leave]
    )
    run = lsgr.evolve(
        problem, UnitIntervalMesh(8), initial=1.9, times=[0, 0.5, 1], time=t, warn=False
    )
    for time, solution in run:
        assert np.allclose(solution.evaluate([0, 0.5]), 1.9 + time, atol=1e-4)
        assert np.allclose(solution.evaluate(0.5, "impulse"), 2 + time, atol=0.01)


def test_an_impulse_is_immediate_where_the_state_would_rest():
    """Walking costs 2 for a unit of length, and a leap of up to 0.3 costs 0.3."""
    problem = lsgr.HJB(
        b=lambda x, a: [a],
        f=lambda x, a: -1 - a * a,
        controls=lsgr.Interval(-2, 2),
        sense="inf",
        actions=[lsgr.Impulse(lambda x, z: [x[0] + z], 0.3, lsgr.Interval(0, 0.3))],
    )
    solution = lsgr.solve(problem, IntervalMesh(64, -1, 1), warn=False)
    assert np.allclose(solution.evaluate([-0.6, 0.2, 0.5]), [0.8, 0.9, 0.6], atol=0.01)


@pytest.mark.parametrize("target", [lsgr.Inside(lambda x: dot(x, x) - 0.01), None])
def test_oblique_pushes_keep_to_their_line_beside_a_target(target):
    """The cost is constant along the pushes, so they gain nothing and u is the cost."""

    def cost(x, cos=cos):
        return 1 + cos(2 * (x[0] - 2 * x[1]))

    problem = lsgr.Linear(
        c=1,
        f=lambda x: -cost(x),
        dirichlet=target and {target: cost},
        confined=True,
        actions=[lsgr.Push([2 * k, k], 0.01, "inf") for k in (1, -1)],
    )
    solution = lsgr.solve(problem, lsgr.grid_mesh(*2 * [np.linspace(-1, 1, 25)]))
    x = np.random.default_rng(0).uniform(-1, 1, (400, 2))
    assert solution.evaluate(x) == pytest.approx(cost(x.T, np.cos), abs=0.02)


def test_pushes_stop_at_a_target_that_their_rays_would_pass():
    """The value is the cost of the way along ±(2, 1) to a thin strip."""
    problem = lsgr.Linear(
        c=0.1,
        f=-1,
        dirichlet={lsgr.Inside(lambda x: abs(x[0] - 0.01) - 0.04): 0},
        confined=True,
        actions=[lsgr.Push([2 * k, k], 2, "inf") for k in (1, -1)],
    )
    mesh = lsgr.grid_mesh(*2 * [np.linspace(-1, 1, 17)])
    x = np.column_stack([np.linspace(-0.5, 0.5, 17), np.zeros(17)])
    exact = np.maximum(abs(x[:, 0] - 0.01) - 0.04, 0)
    # A ray ends at a node inside the strip, and so overshoots by up to a spacing.
    found = lsgr.solve(problem, mesh, warn=False).evaluate(x)
    assert found == pytest.approx(exact, abs=1 / 16)
