"""The chain is monotone, consistent and of second order."""

import numpy as np
import pytest
from catalogue import doubts, kinks, random_control, regime_models
from firedrake import *
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    set_working_tape,
)
from helpers import UNRESOLVED, at, bent, check_case, max_error, unit_square

import lsgr_fd as lsgr

PLAIN = {"order": 1}


def chain(problem, mesh, **options):
    return lsgr.solve(problem, mesh, method="monotone", warn=False, **options)


def shaken(mesh, seed=0):
    x = mesh.coordinates.dat.data
    inside = ((x > 1e-9) & (x < 1 - 1e-9)).all(axis=1)
    size = len(x) ** (-1 / x.shape[1])
    x[inside] += size * np.random.default_rng(seed).uniform(-0.2, 0.2, x[inside].shape)
    return mesh


def graded(mesh):
    x = mesh.coordinates.dat.data
    x[:] = (x + x**2) / 2
    return mesh


def wave(x):
    return sin(2 * x[0] + x[len(x) - 1]) + x[0] ** 2


def manufactured(mesh, A, b, side, slant=0.3):
    x, n = SpatialCoordinate(mesh), FacetNormal(mesh)
    u, β = wave(x), n + slant * (x - dot(x, n) * n)
    conditions = {
        "dirichlet": u,
        "neumann": dot(grad(u), n),
        "robin": lsgr.Robin(2, dot(grad(u), β) + 2 * u, β),
    }
    f = inner(A(x), grad(grad(u))) + dot(b(x), grad(u)) - u
    return lsgr.Linear(A, b, 1, f, **{side: conditions[side]})


def correlated(x):
    ones = as_vector([1] * len(x))
    return (0.5 + x[0] ** 2) * Identity(len(x)) + 0.4 * outer(ones, ones)


def turning(x):
    return outer(*2 * [as_vector([cos(0.4 + x[0] * x[1]), sin(0.4 + x[0] * x[1])])])


def drift(x):
    return as_vector([1, x[0] - 0.5, 0.3][: len(x)])


def order_on(meshes, A, side, **options):
    cells = [mesh.num_cells() for mesh in meshes]
    coarse, fine = (
        max_error(chain(manufactured(mesh, A, drift, side), mesh, **options).u, wave)
        for mesh in meshes
    )
    return (
        np.log(coarse / fine)
        / np.log(cells[1] / cells[0])
        * meshes[0].geometric_dimension
    )


@pytest.mark.parametrize("side", ["dirichlet", "neumann", "robin"])
@pytest.mark.parametrize("A", [correlated, lambda x: zero(len(x), len(x))])
def test_second_order_on_graded_grids(A, side):
    assert order_on([graded(UnitIntervalMesh(n)) for n in (32, 64)], A, side) > 1.7
    if side != "robin":
        assert order_on([graded(unit_square(n)) for n in (12, 24)], A, side) > 1.55


@pytest.mark.parametrize(
    ("mesh", "sizes", "side", "least"),
    [
        (lambda n: UnitCubeMesh(n, n, n), (4, 8), "neumann", 1.7),
        (lambda n: unit_square(n, quadrilateral=True), (8, 16), "dirichlet", 1.8),
        (lambda n: shaken(unit_square(n)), (8, 32), "robin", 0.9),
        (lambda n: bent(unit_square(n), 2), (8, 32), "neumann", 0.9),
        (lambda n: shaken(UnitCubeMesh(n, n, n)), (3, 6), "dirichlet", 0.9),
    ],
)
def test_it_converges_on_any_mesh(mesh, sizes, side, least):
    assert order_on([*map(mesh, sizes)], correlated, side) > least


@pytest.mark.parametrize("mesh", [unit_square, lambda n: shaken(unit_square(n))])
def test_a_very_oblique_condition(mesh):
    problem = manufactured(mesh := mesh(12), correlated, drift, "robin", slant=2)
    assert max_error(chain(problem, mesh).u, wave) < 0.02


@pytest.mark.parametrize("degree", [1, 3])
def test_other_degrees(degree):
    meshes = [shaken(unit_square(n)) for n in (6, 24)]
    assert order_on(meshes, correlated, "dirichlet", degree=degree) > 0.9


def test_the_plain_chain_converges_with_noise_along_a_turning_line():
    meshes = [shaken(unit_square(n)) for n in (8, 64)]
    assert order_on(meshes, turning, "dirichlet", solver_parameters=PLAIN) > 0.6


def random_problem(seed, d, **conditions):
    """The control turns a noise of low rank, and steers."""
    random = np.random.default_rng(seed)
    σ, τ = (Constant(random.normal(size=(d, d)) * 0.2) for _ in range(2))
    v, source = Constant(random.normal(size=d)), Constant(0.0)
    return source, lsgr.HJB(
        A=lambda x, a: outer(*2 * [σ * x + a * τ * v]),
        b=lambda x, a: τ * x + a * v,
        c=1,
        f=lambda x, a: a**2 + sin(5 * dot(v, x)) - source * x[0] ** 8,
        controls=lsgr.Finite([-1, 0, 0.7]),
        **conditions,
    )


@pytest.mark.parametrize("seed", range(6))
def test_no_rate_is_negative_and_values_compare(seed):
    mesh = shaken(UnitCubeMesh(3, 3, 3) if seed % 3 == 2 else unit_square(6), seed)
    sides = {"dirichlet": {1: 0}, "robin": {2: lsgr.Robin(1)}, "neumann": 0}
    source, problem = random_problem(seed, mesh.geometric_dimension, **sides)
    options = PLAIN | {"snes_increment_tol": 1e-12}
    solver = lsgr.Solver(
        problem, mesh, method="monotone", solver_parameters=options, warn=False
    )
    lower = solver.solve().u.dat.data_ro
    starts, columns, values = solver.snes.getJacobian()[0].getValuesCSR()
    rows = np.arange(len(lower)).repeat(np.diff(starts))
    assert values[rows != columns].max() <= 0 and np.bincount(rows, values).min() > 0
    source.assign(1)
    gain = solver.solve().u.dat.data_ro - lower
    assert gain.min() > -1e-10 and 0.01 < gain.max() <= 1


def test_a_control_that_turns_the_noise():
    """The least eigenvalue of D²u, whose best direction is any."""

    def exact(x):
        return (x[0] + 0.37 * x[1]) ** 2 + 0.1 * dot(x, x)

    problem = lsgr.HJB(
        A=lambda x, a: outer(*2 * [as_vector([cos(a), sin(a)])]),
        f=0.2,
        controls=lsgr.Interval(0, pi, periodic=True),
        sense="inf",
        dirichlet=exact,
    )
    assert max_error(chain(problem, unit_square(12)).u, exact) < 2e-3


def test_a_rule_agrees_with_the_search_at_a_borrowing_limit():
    def household(controls):
        return lsgr.HJB(
            b=lambda x, c: 0.2 + 0.03 * x[0] - c,
            c=0.05,
            f=lambda x, c: 1 / c,
            controls=controls,
            confined=True,
        )

    rule = lsgr.Feedback(lambda x, u, p, H: max_value(p[0], 1e-6) ** -0.5)
    mesh = IntervalMesh(64, 2)
    ruled, searched = (
        chain(household(c), mesh) for c in (rule, lsgr.Interval(0.01, 2))
    )
    assert ruled.u.dat.data_ro == pytest.approx(searched.u.dat.data_ro, rel=1e-4)
    assert at(ruled.u, 0) == pytest.approx(-1 / 0.2 / 0.05, rel=1e-6)


def test_the_long_run_average_on_a_periodic_mesh():
    def exact(x):
        return cos(2 * pi * x[0]) / 10

    def f(x, a):
        slope = exact(x).dx(0)
        return a**2 / 2 + 0.1 * slope.dx(0) + slope**2 / 2 - 3

    problem = lsgr.HJB(
        0.1, lambda x, a: [a, 1], f=f, controls=lsgr.Interval(-2, 2), ergodic=True
    )
    solution = chain(problem, PeriodicUnitSquareMesh(16, 3))
    assert solution.ergodic_constant == pytest.approx(3, abs=2e-3)
    assert 0.3 < solution.max_error / max_error(solution.u, exact) < 5


@pytest.mark.parametrize(
    "problem",
    [
        lsgr.FullyNonlinear(lambda x, u, p, H: max_value(tr(H), tr(H) + H[0, 1])),
        lsgr.FullyNonlinear(lambda x, u, p, H: 2 * tr(H) + sqrt(1 + inner(H, H))),
    ],
)
def test_what_has_no_chain_is_refused(problem):
    with pytest.raises(ValueError, match="monotone.*neither affine in H"):
        chain(problem, unit_square(3))


def test_sides_that_cannot_confine_and_options_that_need_a_form_are_refused():
    mesh = UnitIntervalMesh(8)
    with pytest.raises(ValueError, match="`confined`.*points out"):
        chain(lsgr.Linear(b=1, c=1, f=lambda x: x[0], confined=True), mesh)
    with pytest.raises(ValueError, match="`confined`.*noise carries"):
        chain(lsgr.Linear(1, c=1, f=lambda x: x[0], confined=True), mesh)
    with pytest.raises(ValueError, match="fixed only up to a constant"):
        chain(lsgr.Linear(1, f=1, neumann=0), mesh)
    for options in ({"pc_type": "mg"}, {"mat_type": "matfree"}, {"order": 3}):
        with pytest.raises(ValueError, match=f"`.*{next(iter(options))}`"):
            chain(lsgr.Linear(1, f=1), mesh, solver_parameters=options)


DISTANCE = lsgr.HJB(
    b=lambda x, a: [cos(a) + 0.3 * x[1], sin(a)],
    f=-1,
    controls=kinks.HEADINGS,
    sense="inf",
)


def test_the_steps_do_not_grow_with_the_mesh():
    assert max(chain(DISTANCE, unit_square(n)).iterations for n in (16, 64)) <= 15


@pytest.mark.parametrize("noise", [0, 1e-10])
def test_a_sweep_spreads_what_the_coarser_levels_miss(noise):
    problem, u = kinks.narrow_well(noise)
    solution = chain(problem, UnitIntervalMesh(256))
    assert solution.iterations <= 35 and max_error(solution.u, u) < 2e-3


def test_petscs_options_reach_it_under_its_prefix():
    options = {"monotone_pc_type": "hypre", "monotone_ksp_rtol": 1e-8}
    solver = lsgr.Solver(
        DISTANCE,
        unit_square(8),
        method="monotone",
        solver_parameters=options,
        warn=False,
    )
    assert max(solver.solve().linear_iterations) > 1
    assert solver.snes.ksp.pc.getType() == "hypre"


@UNRESOLVED
def test_it_adapts_saves_and_plots(tmp_path):
    problem = lsgr.HJB(
        b=lambda x, a: [cos(a), sin(a)], f=-1, controls=kinks.HEADINGS, sense="inf"
    )
    first, *_, last = lsgr.solve_adaptive(
        problem, unit_square(5), method="monotone", max_dofs=6000
    )
    last.save(tmp_path / "last.h5")
    loaded = lsgr.load(tmp_path / "last.h5")
    assert loaded.method == "monotone" and loaded.plot().axes

    def exact(x):
        return min_value(min_value(x[0], 1 - x[0]), min_value(x[1], 1 - x[1]))

    assert max_error(loaded.u, exact) < max_error(first.u, exact) / 3


def test_second_order_in_time():
    errors = []
    for n in (16, 32):
        *_, (_, last) = lsgr.evolve(
            lsgr.Linear(b=[1]),
            PeriodicIntervalMesh(n, 1),
            initial=lambda x: sin(2 * pi * x[0]),
            times=np.linspace(0, 0.25, n + 1),
            time_error=np.inf,
            method="monotone",
        )
        errors.append(max_error(last.u, lambda x: cos(2 * pi * x[0])))
        assert 0.3 < last.max_error / errors[-1] < 5
    assert errors[0] > 3.3 * errors[1]


@pytest.mark.parametrize(("name", "wanted"), [("false_kink", 1e-2), ("quartic", 2e-2)])
def test_games_have_their_viscosity_solution(name, wanted):
    last, hopf = kinks.game(name, time_error=np.inf)
    x, u = random_control.at_nodes(last.u, 4)
    error = abs(u - hopf(x[:, 0])).max()
    assert error < wanted * np.ptp(u) and 0.3 < last.max_error / error < 5


def test_a_run_changes_to_the_chain_once_a_kink_forms():
    problem = lsgr.FullyNonlinear(lambda x, u, p, H: -(p[0] ** 2) / 2)
    steps = lsgr.evolve(
        problem,
        PeriodicIntervalMesh(64, 2 * pi),
        initial=lambda x: cos(x[0]),
        times=np.linspace(0, 2, 41),
        time_error=np.inf,
    )
    solutions = [solution for _, solution in steps]
    assert (solutions[9].method, solutions[-1].method) == ("weak", "monotone")
    (x, u), y = random_control.at_nodes(solutions[-1].u, 4), np.linspace(-7, 14, 8001)
    error = abs(u - (np.cos(y) + (x - y) ** 2 / 4).min(axis=1)).max()
    assert error < 0.02 * np.ptp(u) and 0.3 < solutions[-1].max_error / error < 5


def least_time(d, **sides):
    ways = lsgr.Finite([-1, 1])
    return lsgr.HJB(0, lambda x, a: [a, 0][:d], 0, -1, ways, sense="inf", **sides)


@pytest.mark.parametrize("d", [1, 2])
def test_a_kink_along_the_sides_of_cells_raises_no_alarm(d):
    mesh = lsgr.grid_mesh(*[np.linspace(0, 1, 11)] * d)
    problem = least_time(d, dirichlet={(1, 2): 0}, neumann=0 if d > 1 else None)
    solution = lsgr.solve(problem, mesh)
    assert max_error(solution.u, lambda x: 0.5 - abs(x[0] - 0.5)) < 1e-9
    assert solution.max_error < 1e-9


def test_kinks_that_cross_at_a_target_raise_no_alarm():
    ways = lsgr.Finite([[1, 0], [0, 1], [-1, 0], [0, -1]])
    sides = {"dirichlet": {lsgr.At([[0.5, 0.5]]): 0}, "confined": True}
    problem = lsgr.HJB(0, lambda x, a: a, 0, -1, ways, sense="inf", **sides)
    solution = lsgr.solve(problem, UnitSquareMesh(6, 6))
    assert max_error(solution.u, lambda x: abs(x[0] - 0.5) + abs(x[1] - 0.5)) < 1e-9
    assert solution.max_error < 1e-9


def test_a_front_that_is_smeared_warns():
    with doubts() as messages:
        *_, (_, last) = lsgr.evolve(
            lsgr.FullyNonlinear(lambda x, u, p, H: -abs(p[0]), neumann=0),
            IntervalMesh(20, -1, 1),
            initial=lambda x: min_value(abs(x[0]), 0.6),
            times=np.linspace(0, 0.2, 11),
        )
    error = max_error(last.u, lambda x: min_value(max_value(abs(x[0]) - 0.2, 0), 0.6))
    assert messages and 0.5 < last.max_error / error < 2


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_the_error_between_nodes_follows_a_kink_or_a_target(degree, seed):
    y, x = np.random.default_rng(seed).uniform(0.3, 0.7), np.linspace(0, 1, 2001)
    cases = [
        ({"dirichlet": {1: -y, 2: y - 1}}, -abs(x - y)),
        ({"dirichlet": {lsgr.At([[y]]): 0}, "confined": True}, abs(x - y)),
    ]
    for sides, u in cases:
        solution = chain(least_time(1, **sides), UnitIntervalMesh(10), degree=degree)
        assert 0.6 < solution.max_error / abs(solution.evaluate(x) - u).max() < 2.5


@pytest.mark.parametrize("n", [80, 100, 1000])
def test_the_shallow_lake(n):
    case = kinks.shallow_lake(n)
    u = lsgr.solve(case.problem, case.mesh).u
    found = [at(u, x) for x in (0, 1, 4)]
    assert found == pytest.approx([70.596, 77.499, 89.777], abs=0.02)


def test_idle_noise():
    check_case(kinks.idle_noise())


@UNRESOLVED
def test_the_pendulum_is_never_negative():
    case = kinks.pendulum()
    u = lsgr.solve(case.problem, case.mesh).u
    assert u.dat.data_ro.min() > -1e-9 and abs(at(u, pi, 0)) < 1e-6
    assert at(u, 0, 0) == pytest.approx(5.13, rel=0.02)


@UNRESOLVED
def test_travel_through_a_chequerboard():
    case = kinks.chequerboard()
    u = lsgr.solve(case.problem, case.mesh).u
    found = [at(u, 1, 1), at(u, 1, 0)]
    assert found == pytest.approx([0.75 + 2**0.5 / 4, 2.097], abs=0.03)


@pytest.mark.parametrize("seed", [1000, 1001, 1002, 1004, 6000, 7094, 8011, 8105, 9179])
def test_random_problems_keep_the_promises(seed):
    assert random_control.judge(seed)["faults"] == []


def test_the_weak_form_settles_where_its_policy_would_cycle():
    assert random_control.judge(7138, "weak")["error"] < 5e-3


def test_a_negative_discount_is_asked_for_a_maximum_principle():
    for c, warned in ((-1, False), (-12, True)):
        with doubts() as messages:
            chain(lsgr.Linear(1, c=c, f=-1), UnitIntervalMesh(16))
        assert any("no maximum principle" in m for m in messages) == warned


def value_of(name, k, mesh):
    options = {"method": "monotone", "warn": False}
    if name == "in time":
        problem = lsgr.Linear(0.01, lambda x: [k, 0.3], dirichlet={2: 0}, neumann=0)
        start, times = lambda x: k * (1 - x[0]) * (2 + x[1]), np.linspace(0, 0.2, 5)
        last = [
            *lsgr.evolve(
                problem, mesh, initial=start, times=times, time_error=np.inf, **options
            )
        ][-1]
        return assemble(last[1].u ** 2 * dx)
    sides = {"ergodic": True, "neumann": k}
    if name == "sides":
        sides = {
            "dirichlet": {1: k},
            "robin": lsgr.Robin(k, k**2),
            "upper_obstacle": 1.1 * k,
        }
    problem = lsgr.HJB(
        A=lambda x, a: k * correlated(x) / 5,
        b=lambda x, a: [a, k],
        f=lambda x, a: a**2 - k * wave(x),
        controls=lsgr.Interval(-3, 3),
        **sides,
    )
    s = lsgr.solve(problem, mesh, **options)
    return assemble((s.u**2 + s.g[0] ** 2) * dx) + (s.ergodic_constant or 0)


@pytest.mark.parametrize("name", ["sides", "ergodic", "in time"])
def test_gradients_are_those_of_the_discrete_value(name):
    with set_working_tape():
        continue_annotation()
        try:
            J = value_of(name, k := Constant(0.8), unit_square(5))
        finally:
            pause_annotation()
        value = ReducedFunctional(J, Control(k))
        slope = float(np.ravel(value.derivative())[0])
        ahead, behind = (value(Constant(0.8 + h)) for h in (1e-5, -1e-5))
    assert slope == pytest.approx((ahead - behind) / 2e-5, rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "monotone"])
def test_the_root_near_a_guess_is_kept(method):
    """U = 0 also solves Davis and Norman's equation."""
    (problem, u), mesh = (
        regime_models.transaction_costs(-1, 0.6),
        IntervalMesh(100, 0.01, 0.6),
    )
    solution = lsgr.solve(problem, mesh, initial_guess=-130, method=method)
    assert solution.evaluate([0.15]) == pytest.approx(u(np.array([0.15])), abs=0.01)
