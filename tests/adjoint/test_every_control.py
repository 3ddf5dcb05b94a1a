"""Every kind of Control, against differences of fresh solves that are not recorded.

A case states its problem with data of which a seeded draw picks the kind.
"""

import zlib

import numpy as np
import pytest
import taped
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *

import lsgr_fd as lsgr

TIMES = np.linspace(0, 0.6, 5)
# The step of a difference. An unrecorded solve stops short of the root, by a part of
# its error, and needs a longer one.
SHORT, LONG = 3e-4, 1e-2


class Data(list):
    """The Controls of one case."""

    def __init__(self, mesh, seed):
        self.mesh, self.random = mesh, np.random.default_rng(seed)

    def number(self, value):
        """Return a Constant or a Real."""
        R = FunctionSpace(self.mesh, "R", 0)
        self.append(
            Function(R, val=value) if self.random.integers(2) else Constant(value)
        )
        return self[-1]

    def field(self, value, kinds=4):
        """Return a `number`, or a Function near it on this mesh or on another."""
        kind = self.random.integers(kinds)
        if not kind:
            return self.number(value)
        mesh = self.mesh
        if kind == 3:
            one_d = mesh.geometric_dimension == 1
            mesh = (
                IntervalMesh(7, -2, 2) if one_d else RectangleMesh(3, 2, 2, 2, -2, -2)
            )
        f = Function(FunctionSpace(mesh, "CG", int(kind)))
        f.dat.data[:] = value * taped.nodal_values(f, lambda x: 1 + sin(2 * x[0]) / 5)
        self.append(f)
        return f


def coefficients(m):
    a, b, c, f, r, q, k = map(m.field, (0.4, 0.5, 1, 2, 0.3, 0.6, 0.8))
    return lsgr.Linear(
        A=a,
        b=lambda x: b * x,
        c=c,
        f=lambda x: -f * exp(x[0]),
        dirichlet={1: r**2},
        robin=lsgr.Robin(k, q),
    )


def ends_of_the_controls(m):
    lo, hi, price, flux = m.number(-0.2), m.number(0.3), m.field(1), m.field(0.1)
    return lsgr.HJB(
        A=lambda x, a: 0.3 + a**2 / 4,
        b=lambda x, a: a - x[0],
        c=1,
        f=lambda x, a: price * a**2 + 3 * x[0] ** 2,
        controls=lsgr.Interval(lo, hi**2 + 0.2),
        neumann=flux,
    )


def members_and_bounds(m):
    member, bound = m.number(0.5), m.field(0.2)
    return lsgr.HJB(
        A=0.3,
        b=lambda x, a: a[0] + a[1],
        c=1,
        f=lambda x, a: a[1] ** 2 - exp(x[0]),
        controls=lsgr.Box(lsgr.Finite([-0.1, member]), lsgr.Interval(-1, bound)),
        dirichlet=lambda x: 3 * x[0],
    )


def a_kink_in_the_cost(m):
    habit, toll = m.field(0.3), m.number(0.4)
    return lsgr.HJB(
        A=0.3,
        b=lambda x, a: a,
        c=1,
        f=lambda x, a: toll * abs(a - habit) + a**2 / 2 + x[0] ** 2,
        controls=lsgr.Interval(-2, 2),
        neumann=0,
    )


def savings(m):
    wage, interest = m.number(1.0), m.field(0.02)
    return lsgr.HJB(
        b=lambda x, a: wage + interest * x[0] - a,
        c=0.3,
        f=lambda x, a: 1 / a,
        controls=lsgr.Interval(0.01, 5),
        confined=(1, 2),
    )


def a_rule(m):
    price, pull = m.field(1), m.field(0.5)
    return lsgr.HJB(
        A=0.2,
        b=lambda x, a: a - pull * x[0],
        c=1,
        f=lambda x, a: price * a**2 / 2 + (x[0] - 0.3) ** 2,
        controls=lsgr.Feedback(lambda x, u, p, H: p[0] / price),
        neumann=0,
    )


def a_bang_bang_rule(m):
    left, right, toll = m.field(0.8), m.field(1.2), m.field(0.3)
    return lsgr.HJB(
        b=lambda x, a: a,
        c=1,
        f=lambda x, a: toll * (1 + a) + (x[0] - 0.31) ** 2,
        controls=lsgr.Feedback(
            lambda x, u, p, H: conditional(p[0] > toll, right, -left)
        ),
        confined=True,
    )


def a_confined_hamiltonian(m):
    wage, price = m.field(0.4), m.field(4)
    return lsgr.FullyNonlinear(
        lambda x, u, p, H: wage * p[0] + p[0] ** 2 / price - u + x[0], confined=True
    )


def noise_that_turns(m):
    thin, tilt, f = m.field(0.15), m.number(0.3), m.field(1)

    def A(x, a):
        v = as_vector([cos(a + tilt), sin(a + tilt)])
        return outer(v, v) + thin * Identity(2)

    return lsgr.HJB(
        A,
        lambda x, a: [a / 3, 0.1],
        1,
        lambda x, a: a**2 / 9 - f * exp(x[0] + x[1] ** 2),
        controls=lsgr.Interval(-1.5, 1.5),
    )


def switches(m):
    fee = m.field(0.1)
    parts = [
        lsgr.Linear(0.2, c=1, f=lambda x, s=s: s * exp(s * x[0]) - s, neumann=0)
        for s in (1, -2)
    ]
    return lsgr.Regimes(parts, switching_costs=[[0, fee], [0.2, 0]])


def an_impulse_that_exits(m):
    exit, reach = m.number(0.6), m.field(1.3)
    move = lsgr.Impulse(
        lambda x, z: [x[0] + reach * z],
        lambda x, z: 0.1 + x[0] ** 2,
        lsgr.Finite([1]),
        "sup",
    )
    return lsgr.Linear(0.1, c=1, dirichlet=lambda x: exit * x[0], actions=[move])


def an_impulse_in_the_plane(m):
    slant, fee = m.field(0.43), m.field(0.2)
    move = lsgr.Impulse(
        lambda x, z: [x[0] + z, x[1] + slant * z],
        lambda x, z: 0.1 + fee * z**2,
        lsgr.Interval(-2, 2),
        "inf",
    )
    return lsgr.Linear(0.1, c=1, f=lambda x: -3 * dot(x, x), neumann=0, actions=[move])


def a_game(m):
    gust, price, doubt = m.number(0.3), m.field(1), m.field(2)
    return lsgr.Isaacs(
        A=0.3,
        b=lambda x, a, b: a + b[0] + b[1],
        c=1,
        f=lambda x, a, b: price * a**2 - doubt * b[1] ** 2 + 3 * x[0] ** 2,
        controls=(
            lsgr.Interval(-3, 3),
            lsgr.Box(lsgr.Interval(-0.1, gust), lsgr.Interval(-3, 3)),
        ),
        neumann=0,
    )


def a_game_without_a_saddle_point(m):
    hedge, top, pull = m.field(0.3), m.number(0.9), m.field(0.5)
    return lsgr.Isaacs(
        A=0.3,
        b=lambda x, a, b: 2 + pull * b + a / 3,
        c=1,
        f=lambda x, a, b: 4 * b * (a - hedge) + b**2 - exp(x[0]),
        controls=(lsgr.Interval(-1, 1), lsgr.Finite([-1, top])),
        dirichlet=lambda x: 1 + x[0],
    )


def nonlinear(m):
    a, speed = m.field(0.3), m.field(1)
    return lsgr.FullyNonlinear(
        lambda x, u, p, H: a * tr(H) - speed * sqrt(1 + dot(p, p)) - u + 3 * exp(x[0])
    )


def obstacles(m):
    floor, roof, f = m.field(-0.3), m.field(0.2), m.field(4)
    return lsgr.Linear(
        0.2, f=lambda x: f * x[0], lower_obstacle=floor, upper_obstacle=roof
    )


def an_obstacle_that_jumps(m):
    height = m.field(0.5)
    return lsgr.Linear(
        0.2, c=1, lower_obstacle=lambda x: conditional(abs(x[0]) < 0.5, height, 0)
    )


def noise_that_jumps(m):
    a = m.field(0.05)
    return lsgr.Linear(
        lambda x: conditional(x[0] < 0, a, 1), c=1, f=lambda x: -exp(3 * x[0])
    )


def jumps(m):
    rate, reach, exit = m.field(1), m.field(0.43), m.number(2.0)
    leap = lsgr.Jumps(rate, lambda x: [x[0] + reach])
    return lsgr.Linear(
        0.2, c=1, f=lambda x: -(x[0] ** 2), dirichlet={2: exit}, neumann=0, jumps=leap
    )


def regimes(m):
    rate, a, f = m.field(0.7), m.field(0.2), m.field(1)
    calm = lsgr.Linear(a, lambda x: -x, 1, lambda x: -f * x[0] ** 2, neumann=0)
    steered = lsgr.HJB(
        0.4,
        lambda x, a: a,
        1,
        lambda x, a: a**2 - f * x[0],
        controls=lsgr.Interval(-2, 2),
        neumann=0,
    )
    return lsgr.Regimes([calm, steered], [[0, rate], [1, 0]])


def impulses(m):
    end, member, fee = m.number(0.33), m.number(-0.47), m.field(0.1)
    moves = [
        lsgr.Impulse(lambda x, z: [x[0] + z], fee, lsgr.Interval(0, end), "inf"),
        lsgr.Impulse(lambda x, z: [x[0] + z], 0.1, lsgr.Finite([member, -0.01]), "inf"),
    ]
    return lsgr.Linear(0.1, c=1, f=lambda x: -3 * x[0] ** 2, neumann=0, actions=moves)


def impulses_that_leak(m):
    share = m.field(0.8)
    move = lsgr.Impulse(
        lambda x, z: [x[0] + share * z],
        lambda x, z: 0.1 + 0.2 * abs(z),
        lsgr.Interval(-3, 3),
        "inf",
    )
    return lsgr.Linear(0.1, c=1, f=lambda x: -3 * x[0] ** 2, neumann=0, actions=[move])


def impulses_at_a_fair_price(m):
    """Round trips are free, so the chain charges for the interpolation."""
    price, step = m.number(1), m.number(0.31)
    move = lsgr.Impulse(
        lambda x, z: [x[0] + step * z],
        lambda x, z: price * ((x[0] + step * z) ** 2 - x[0] ** 2),
        lsgr.Finite([-1, 1]),
    )
    return lsgr.Linear(
        0.1, c=1, f=lambda x: -cos(x[0] - 0.3), dirichlet=-5, actions=[move]
    )


def powers_that_vanish(m):
    β, a, k = m.number(1.5), m.field(0.3), m.number(0.7)
    return lsgr.Linear(
        lambda x: a * (1 + x[0]) ** 6,
        c=1e-4,
        f=lambda x: -((1 + x[0]) ** 6),
        dirichlet=lambda x: k + sqrt(k * (1 + x[0])) + (1 + x[0]) ** β,
    )


def interpolants(m):
    k, f, V = m.number(1.2), m.field(0.8, 3), FunctionSpace(m.mesh, "CG", 1)
    inner = interpolate(f * k**2 + SpatialCoordinate(m.mesh)[0] / 2, V)
    return lsgr.FullyNonlinear(lambda x, u, p, H: tr(H) - u + k * inner)


def controlled_jumps(m):
    price, reach = m.field(0.3), m.number(0.41)
    return lsgr.HJB(
        0.2,
        c=1,
        f=lambda x, a: price * a**2 - exp(2 * x[0]),
        controls=lsgr.Interval(0, 3),
        jumps=lsgr.Jumps(lambda x, a: a, lambda x: [x[0] + reach]),
        neumann=0,
    )


def a_fee_above_a_limit(m):
    limit = m.number(0.2)
    return lsgr.HJB(
        A=0.3,
        b=lambda x, a: a,
        c=1,
        f=lambda x, a: conditional(a > limit, 9, 0) + a**2 / 9 - exp(x[0]),
        controls=lsgr.Interval(-1, 1),
        dirichlet=lambda x: 3 * x[0],
    )


def pushes(m):
    toll = m.number(1.1)
    push = lsgr.Push([-1], toll, "inf")
    return lsgr.Linear(0.1, c=1, f=lambda x: -3 * x[0] ** 2, neumann=0, actions=[push])


def a_front(m):
    speed = m.field(1.3)
    return lsgr.Linear(0.001, b=[speed], f=lambda x: -tanh(9 * x[0]), neumann=0)


def correlation(m):
    ρ, pull = m.number(0.0), m.field(1)
    return lsgr.Linear(
        [[0.3, ρ], [ρ, 0.2]],
        lambda x: -pull * x,
        1,
        lambda x: -((x[0] + x[1] + 0.3) ** 2),
        neumann=0,
    )


def moment(u):
    parts = u if isinstance(u, list) else [u]
    x = SpatialCoordinate(parts[0].function_space().mesh())
    weight = 2 + sum(x) + sum(x) ** 2
    return assemble(sum(weight * inner(p, p) for p in parts) * dx(degree=6))


def solve(problem, m, **options):
    return lambda: moment(lsgr.solve(problem, m.mesh, **options).u)


def solver(problem, m, **options):
    def compute():
        twice = lsgr.Solver(problem, m.mesh, **options)
        return moment(twice.solve().u) + moment(twice.solve().u)

    return compute


def evolve(problem, m, **options):
    start, dividend, reach = m.field(0.2), m.field(0.1), m.field(0.11)
    events = {0.3: lambda u, x: u([x[0] - reach]) + dividend * u([u(x) / 9])}

    def compute():
        run = lsgr.evolve(
            problem,
            m.mesh,
            initial=lambda x: start * cos(2 * x[0]),
            times=np.linspace(0, 1.2, 9),
            time_error=np.inf,
            events=events,
            **options,
        )
        return sum(moment(solution.u) for _, solution in run)

    return compute


def stationary(problem, m, **options):
    def compute():
        solution = lsgr.solve(problem, m.mesh, **options)
        return moment(lsgr.stationary_density(problem, solution, warn=False))

    return compute


def population(problem, m, **options):
    births = m.field(1)

    def compute():
        solution = lsgr.solve(problem, m.mesh, **options)
        return moment(lsgr.stationary_density(problem, solution, source=births))

    return compute


def density(problem, m, **options):
    start = m.field(1)

    def compute():
        run = lsgr.evolve(
            problem, m.mesh, initial=0, times=TIMES, time_error=np.inf, **options
        )
        steps = lsgr.evolve_density(
            problem, run, initial=start, times=TIMES[:3], warn=False
        )
        return moment([*steps][-1][1])

    return compute


CASES = [
    (coefficients, solve, "least_squares"),
    (coefficients, solver, "weak"),
    (coefficients, evolve, "monotone"),
    (coefficients, evolve, "weak"),
    (ends_of_the_controls, solve, "least_squares"),
    (ends_of_the_controls, stationary, "weak"),
    (ends_of_the_controls, solver, "monotone"),
    (members_and_bounds, solve, "weak"),
    (members_and_bounds, population, "monotone"),
    (a_kink_in_the_cost, solve, "monotone"),
    (a_kink_in_the_cost, stationary, "weak"),
    (savings, solve, "monotone"),
    (savings, solve, "weak"),
    (a_rule, solve, "monotone"),
    (a_rule, density, "weak"),
    (a_bang_bang_rule, solve, "monotone"),
    (a_confined_hamiltonian, solve, "monotone"),
    (noise_that_turns, solve, "monotone"),
    (switches, solve, "monotone"),
    (an_impulse_that_exits, solve, "monotone"),
    (an_impulse_in_the_plane, solve, "monotone"),
    (a_game, population, "monotone"),
    (a_game, solve, "least_squares"),
    (a_game_without_a_saddle_point, solve, "monotone"),
    (a_game_without_a_saddle_point, solve, "weak"),
    (nonlinear, solve, "monotone"),
    (nonlinear, evolve, "least_squares"),
    (obstacles, solve, "weak"),
    (obstacles, solve, "monotone"),
    (an_obstacle_that_jumps, solve, "monotone"),
    (noise_that_jumps, solve, "monotone"),
    (jumps, solve, "monotone"),
    (jumps, solve, "weak"),
    (regimes, solve, "weak"),
    (regimes, density, "monotone"),
    (impulses, solve, "monotone"),
    (impulses_that_leak, solve, "monotone"),
    (impulses_at_a_fair_price, solve, "monotone"),
    (pushes, solve, "monotone"),
    (powers_that_vanish, solve, "least_squares"),
    (interpolants, solve, "weak"),
    (interpolants, solve, "monotone"),
    (controlled_jumps, solve, "weak"),
    (controlled_jumps, solve, "monotone"),
    (a_fee_above_a_limit, solve, "weak"),
    (a_fee_above_a_limit, population, "monotone"),
    (a_front, evolve, "monotone"),
    (correlation, stationary, "monotone"),
    (correlation, solve, "monotone"),
]


def drawn(case, driver, method, seed=0):
    """Return a case's Controls, and its functional."""
    mesh = (
        RectangleMesh(5, 5, 1, 1, -1, -1)
        if case in (correlation, noise_that_turns, an_impulse_in_the_plane)
        else IntervalMesh(30, -1, 1)
    )
    name = f"{case.__name__} {driver.__name__} {method} {seed}"
    m = Data(mesh, zlib.crc32(name.encode()))
    return m, driver(case(m), m, method=method, warn=False)


def compared(case, driver, method, seed=0):
    """Return a derivative, a difference at the discrete roots, and a plain one."""
    data, compute = drawn(case, driver, method, seed)
    reduced = taped.reduced_functional(data, compute)
    ways = [*map(taped.direction, data)]
    slopes = [w._ad_dot(g) for w, g in zip(ways, reduced.derivative(), strict=True)]
    assert all(slopes)
    # Each datum moves so far that it has the same share in the whole derivative.
    least = min(map(abs, slopes))
    ways = [taped.scaled(w, least / s) for w, s in zip(ways, slopes, strict=True)]
    # One side is a fresh call and the other a replay, so both must be right.
    ahead = taped.fresh(compute, data, ways, SHORT, recorded=True)
    behind = reduced([*map(taped.moved, data, ways, [-SHORT] * len(data))])
    plain = np.subtract(*(taped.fresh(compute, data, ways, h) for h in (LONG, -LONG)))
    return len(data) * least, (ahead - behind) / (2 * SHORT), plain / (2 * LONG)


@pytest.mark.parametrize(("case", "driver", "method"), CASES)
def test_a_gradient_is_that_of_fresh_solves(case, driver, method):
    slope, at_the_roots, unrecorded = compared(case, driver, method)
    # The chain has a kink at no correlation, and only approximates the derivative of a
    # general F's viscosity. A landing on a face is found to 1/4000 of a cell, which
    # shows in a short difference.
    rough = method == "monotone" and case in (
        correlation,
        nonlinear,
        a_confined_hamiltonian,
        an_impulse_in_the_plane,
    )
    assert slope == pytest.approx(at_the_roots, rel=1e-2 if rough else 5e-4)
    assert slope == pytest.approx(unrecorded, rel=0.1)


LINE = lsgr.Linear(0.2, c=0.5, f=lambda x: -(x[0] ** 2), neumann=0)


def last(steps):
    return [*steps][-1][1]


def run_of(mesh, **options):
    options = {"initial": 0, "times": TIMES, "warn": False} | options
    return last(lsgr.evolve(LINE, mesh, **options, time_error=np.inf)).u


def density_of(mesh, **options):
    options = {"initial": 0.5, "times": TIMES[:2], "warn": False} | options
    return last(lsgr.evolve_density(LINE, lsgr.solve(LINE, mesh), **options))


def solution_of(mesh, **options):
    return lsgr.solve(lsgr.Linear(1, c=1, f=-1, neumann=0, **options), mesh).u


def population_of(mesh, source):
    return lsgr.stationary_density(LINE, lsgr.solve(LINE, mesh), source=source)


def leap(**law):
    return lsgr.Jumps(1, lambda x, z: [x[0] + z], **law)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("events", lambda m, k: run_of(m, events={k: lambda u, x: 2 * u(x)})),
        ("times", lambda m, k: run_of(m, times=iter([0, k / 2, k]))),
        ("initial", lambda m, k: run_of(m, initial=lambda x: float(k))),
        ("times", lambda m, k: density_of(m, times=[0, k])),
        ("initial", lambda m, k: density_of(m, initial=[k])),
        ("source", lambda m, k: population_of(m, lsgr.At([k]))),
        ("At", lambda m, k: solution_of(m, dirichlet={lsgr.At([k]): 0})),
        (
            "Where",
            lambda m, k: solution_of(m, dirichlet={lsgr.Where(lambda x: x[0] > k): 0}),
        ),
        (
            "level_set",
            lambda m, k: solution_of(m, dirichlet={lsgr.Inside(lambda x: k - x[0]): 0}),
        ),
        ("sizes", lambda m, k: solution_of(m, jumps=leap(sizes=[k, -0.3]))),
        (
            "weights",
            lambda m, k: solution_of(m, jumps=leap(sizes=[1, -1], weights=[k, 1 - k])),
        ),
    ],
)
def test_what_is_not_followed_is_refused_by_name(name, call):
    mesh, k = IntervalMesh(6, -1, 1), Constant(0.4)
    reduced = taped.reduced_functional([k], lambda: moment(call(mesh, k)))
    with pytest.raises(NotImplementedError, match=f"`{name}`"):
        reduced.derivative()


def test_a_density_of_players_who_interact_is_refused():
    m = Data(IntervalMesh(6, -1, 1), 0)
    with pytest.raises(NotImplementedError, match="both players"):
        taped.reduced_functional(m, population(a_game_without_a_saddle_point(m), m))


def test_a_density_has_its_gradient_under_a_schedule_and_writes_no_datum():
    mesh, steps = UnitIntervalMesh(8), 4
    V = FunctionSpace(mesh, "CG", 1)
    pull = Function(V).assign(1)
    problem = lsgr.Linear(0.1, lambda x: pull * (0.3 - x[0]), c=1, f=-1, neumann=0)

    def compute():
        solution = lsgr.solve(problem, mesh, method="monotone", warn=False)
        times = np.linspace(0, 0.3, steps + 1)
        # A replay keeps the recorded steps, so the fresh runs must take the same.
        run = lsgr.evolve_density(
            problem, solution, initial=1, times=times, time_error=np.inf, warn=False
        )
        J = 0
        for _ in get_working_tape().timestepper(iter(range(steps))):
            J += moment(next(run)[1])
        return J

    with taped.recording() as tape:
        tape.enable_checkpointing(Revolve(steps, 2))
        reduced = ReducedFunctional(compute(), Control(pull))
        pause_annotation()
        version = pull.dat.dat_version
        reduced(Function(V).assign(2))
        slope = reduced.derivative().dat.data_ro.sum()
    assert pull.dat.dat_version == version
    way = Function(V).assign(1)
    pull.assign(2)
    assert slope == pytest.approx(taped.difference(compute, pull, way, 1e-4), rel=1e-5)


def test_a_recorded_solve_reads_a_coefficient_that_was_replaced():
    problem = lsgr.Linear(
        0.1, c=1, f=-1, neumann=0, jumps=lsgr.Jumps(1, lambda x: x / 2)
    )
    solver = lsgr.Solver(problem, UnitIntervalMesh(8))
    solver.solve()
    problem.f = f = Constant(-2)
    # u = −f.
    reduced = taped.reduced_functional([f], lambda: assemble(solver.solve().u * dx))
    assert reduced.functional == pytest.approx(2)
    assert float(reduced.derivative()[0]) == pytest.approx(-1)
