"""Gradients through solves, against differences and closed forms."""

import numpy as np
import pytest
import taped
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *
from taped import check, cost, field, recording

import lsgr_fd as lsgr
from lsgr_fd.solvers import options

FORMS = pytest.mark.parametrize("method", ["least_squares", "weak"])


@pytest.fixture
def mesh():
    return UnitSquareMesh(4, 4)


@FORMS
@pytest.mark.parametrize("case", [taped.linear, taped.monge_ampere, taped.hjb])
def test_gradients_are_exact_on_a_coarse_mesh(case, method, mesh):
    data, problem = case(mesh)
    check(data, lambda: cost(lsgr.solve(problem, mesh, method=method)), taylor=True)


def test_the_chains_gradient_along_a_side_where_u_is_constant():
    data, problem = taped.obstacle(mesh := RectangleMesh(4, 4, 2, 1.5, originY=0.5))
    check(data, lambda: cost(lsgr.solve(problem, mesh, method="monotone")))


@pytest.mark.parametrize("case", [taped.savings, taped.obstacle])
def test_constraints(case):
    mesh = RectangleMesh(4, 4, 2, 1.5, originY=0.5)
    data, problem = case(mesh)
    check(data, lambda: cost(lsgr.solve(problem, mesh)))


def test_an_obstacle_where_the_noise_vanishes():
    def payoff(x):
        return max_value(100 - x[0], 0)

    def value():
        return assemble(lsgr.solve(put, IntervalMesh(20, 800)).u ** 2 * dx)

    k = Constant(0.045)
    put = lsgr.Linear(
        lambda x: k * x[0] ** 2,
        lambda x: 0.01 * x,
        0.05,
        dirichlet=payoff,
        lower_obstacle=payoff,
    )
    check([k], value)


def test_iterative_solvers(mesh, monkeypatch):
    monkeypatch.setitem(options.DIRECT_IS_FASTER, 2, 100)
    data, problem = taped.monge_ampere(mesh)
    check(data, lambda: cost(lsgr.solve(problem, mesh, method="least_squares")))


def test_a_map_and_a_determinant_in_three_dimensions(mesh):
    k, cube = Constant(0.5), UnitCubeMesh(2, 2, 2)
    transport = lsgr.OptimalTransport(
        source=lambda x: 1 + k * x[0] * x[1], target=lambda x: 1 + k**2 * x[1]
    )
    convex = lsgr.MongeAmpere(f=lambda x: 9 * k + x[0], dirichlet=lambda x: dot(x, x))
    check([k], lambda: cost(lsgr.solve(transport, mesh, method="least_squares")))
    check([k], lambda: cost(lsgr.solve(convex, cube, method="least_squares")))


def test_functions_that_are_not_nodal(mesh):
    drift = Function(FunctionSpace(mesh, "RT", 1))
    drift.dat.data[:] = np.linspace(0.1, 0.4, len(drift.dat.data))
    pair = Function(FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "DG", 0)).assign(
        1
    )
    problem = lsgr.Linear(pair[0], drift, f=pair[1])
    check([drift, pair], lambda: cost(lsgr.solve(problem, mesh, method="weak")))


def test_two_controls_at_a_standstill(mesh):
    k, goal = Constant(0.4), as_vector([0.5, 0.45])
    problem = lsgr.HJB(
        A=0.01,
        b=lambda x, a: [a[0] + k * (a[1] - x[1]), a[1] - 0.2],
        c=1,
        f=lambda x, a: dot(a, a) / 2 + dot(x - goal, x - goal),
        controls=lsgr.Box(lsgr.Interval(-2, 2), lsgr.Interval(-2, 2)),
        neumann=0,
    )
    check([k], lambda: cost(lsgr.solve(problem, mesh, method="monotone")))


def test_the_ergodic_constant(mesh):
    # The state is spread evenly, so λ is the mean of the cost.
    price = Constant(2)
    problem = lsgr.Linear(A=1, f=lambda x: -(price**2) * x[0], neumann=0, ergodic=True)
    with recording():
        average = lsgr.solve(problem, mesh).ergodic_constant
        reduced = ReducedFunctional(average, Control(price))
    assert float(reduced.derivative()) == pytest.approx(2)
    assert reduced(Constant(3)) == pytest.approx(4.5)


@FORMS
def test_uneven_steps_in_time_and_a_resumed_run(method, mesh):
    a, start, c, t = field(mesh), field(mesh, degree=2), Constant(0.7), Constant(0)
    problem = lsgr.MongeAmpere(f=3 * a + c * t, dirichlet=lambda x: dot(x, x) + c)

    def compute():
        first, total = lambda x: dot(x, x) + c * start / 10, 0
        for times in ([0, 0.5, 0.8, 1.5], [1.5, 2]):
            steps = lsgr.evolve(
                problem,
                mesh,
                initial=first,
                times=times,
                time_error=np.inf,
                time=t,
                method=method,
            )
            for _, first in steps:
                total += cost(first)
        return total

    check([a, start, c], compute)


def test_a_replay_is_a_new_solve_and_leaves_the_data(mesh):
    (f, r), problem = taped.monge_ampere(mesh)
    before, other = f.dat.data_ro.copy(), field(mesh, 6)
    with recording():
        solution = lsgr.solve(problem, mesh)
        reduced = ReducedFunctional(J := cost(solution), Control(f))
        pause_annotation()
        replayed = reduced(other)
        assert np.array_equal(f.dat.data_ro, before)
        assert cost(solution) == J
        f.assign(other)
        assert replayed == pytest.approx(cost(lsgr.solve(problem, mesh)), rel=1e-5)


def test_minimize_finds_constants_through_one_solver(mesh):
    # u = x² for a = 3 and any c.
    a, c = Constant(1), Constant(0)
    x = SpatialCoordinate(mesh)[0]
    solver = lsgr.Solver(
        lsgr.Linear(A=a, c=c, f=6 - c * x**2, dirichlet=x**2), mesh, method="weak"
    )
    with recording():
        control, J = Control(a), 0
        for value in 0.0, 5.0:
            c.assign(value)
            J += assemble(1e4 * (solver.solve().u - x**2) ** 2 * dx)
        reduced = ReducedFunctional(J, control)
    best = minimize(reduced, bounds=(0.5, 10))
    assert float(best) == pytest.approx(3, rel=1e-3)


@pytest.mark.parametrize("small", [1e-14, 1e-10, 1e-8])
def test_data_that_are_zero_tiny_or_changed_unrecorded(small, mesh):
    f, tiny, scale = field(mesh, 0), Constant(small), Constant(1)
    problem = lsgr.Linear(A=scale, f=1 + f + tiny)
    with recording():
        controls = [Control(f), Control(tiny)]
        first = cost(lsgr.solve(problem, mesh, method="weak"))
        with stop_annotating():
            scale.assign(2)
        J = first + cost(lsgr.solve(problem, mesh, method="weak"))
        reduced = ReducedFunctional(J, controls)
    # J is proportional to the square of the right side.
    by_f, by_tiny = reduced.derivative()
    assert [by_f.dat.data_ro.sum(), float(by_tiny)] == pytest.approx([2 * J] * 2, 1e-4)
    assert reduced([f, tiny]) == pytest.approx(1.25 * first)


def test_nothing_but_the_solve_is_recorded(mesh, tmp_path):
    _, problem = taped.hjb(mesh)
    with recording() as tape:
        solution = lsgr.solve(problem, mesh)
        assert solution.max_error > 0 and solution.errors(0)["L2_u"] > 0
        solution.save(tmp_path / "solution.h5")
        assert lsgr.load(tmp_path / "solution.h5").estimate == solution.estimate
        assert len(tape.get_blocks()) == 1


def test_other_drivers_are_refused_by_name(mesh):
    problem = lsgr.Linear(A=1, f=1)
    calls = {
        "solve_adaptive": lambda: lsgr.solve_adaptive(problem, mesh),
        "convergence_study": lambda: lsgr.convergence_study(problem, [mesh]),
        "move_mesh": lambda: lsgr.move_mesh(mesh, monitor=1),
    }
    for name, call in calls.items():
        with recording(), pytest.raises(NotImplementedError, match=name):
            call()


@pytest.mark.parametrize(
    "source",
    [
        lambda k: k,
        lambda k: lambda x: x[0] * k,
        lambda k: lambda x: (2 - k) * x[0],
        lambda k: lambda x: np.exp(k) + x[0],
    ],
)
def test_a_recorded_number_is_refused_unless_a_constant_holds_it(source):
    mesh = UnitIntervalMesh(4)
    with recording():
        a = Function(FunctionSpace(mesh, "CG", 1)).assign(1.0)
        k = assemble(a * dx)
        plain, held = (
            assemble(lsgr.solve(lsgr.Linear(A=1, f=f), mesh).u * dx)
            for f in (source(k), Constant(0).assign(k))
        )
        pause_annotation()
        with pytest.raises(NotImplementedError, match="`f` reads a Control"):
            ReducedFunctional(plain, Control(a)).derivative()
        get_working_tape().reset_variables()
        # u = f x (x − 1) / 2, whose integral is −f / 12.
        slope = ReducedFunctional(held, Control(a)).derivative().dat.data_ro.sum()
    assert slope == pytest.approx(-1 / 12)


def test_what_has_no_derivative_is_refused(mesh):
    a, place = field(mesh), Constant(0.4)
    problem = lsgr.Linear(A=a, f=lambda x: conditional(x[0] < place, 1, 2))
    with recording():
        coordinates = Control(mesh.coordinates)
        solution = lsgr.solve(problem, mesh, method="weak")
        J, rough = cost(solution), solution.estimate**2
        pause_annotation()
        for functional, control, word in (
            (J, Control(place), "jump"),
            (rough, Control(a), "solution.estimate"),
            (J, coordinates, "coordinates"),
        ):
            with pytest.raises(NotImplementedError, match=word):
                ReducedFunctional(functional, control).derivative()
        (reduced := ReducedFunctional(J, Control(a))).derivative()
        with pytest.raises(NotImplementedError, match="Hessian"):
            reduced.hessian(a)


def test_a_run_has_its_gradient_under_a_schedule_of_checkpoints(mesh):
    V, steps = FunctionSpace(mesh, "CG", 1), 5

    def slope(schedule):
        with set_working_tape() as tape:
            continue_annotation()
            if schedule:
                tape.enable_checkpointing(schedule)
            m = Function(V, val=np.ones(V.dim()))
            problem = lsgr.FullyNonlinear(lambda x, u, p, H: tr(H) - 90 * u**3 + 9 * m)
            times = np.linspace(0, 0.1, steps + 1)
            run = lsgr.evolve(
                problem, mesh, initial=0, times=times, time_error=np.inf, warn=False
            )
            for i in tape.timestepper(iter(range(steps))):
                u = next(run)[1].u
                if i == steps - 1:
                    value = ReducedFunctional(assemble(u**2 * dx), Control(m))
            pause_annotation()
            value(Function(V).assign(2))
            return value.derivative().dat.data_ro

    assert slope(Revolve(steps, 2)) == pytest.approx(slope(None), rel=1e-5)


def test_a_control_inside_a_symbolic_interpolate(mesh):
    m = Function(V := FunctionSpace(mesh, "CG", 1)).assign(1.3)
    problem = lsgr.Linear(1, f=-1, dirichlet=interpolate(m**2, V))
    check([m], lambda: cost(lsgr.solve(problem, mesh)))


def test_round_data_sit_on_no_corner_of_the_weights(mesh):
    k = Constant(0.5)
    problem = lsgr.Linear(k, c=0.5, f=lambda x: cos(6 * x[0]))
    check(
        [k], lambda: cost(lsgr.solve(problem, mesh, degree=1, method="least_squares"))
    )


def test_a_map_by_a_source_function_and_by_its_target_set(mesh):
    source, k = field(mesh), Constant(0.5)
    V = FunctionSpace(RectangleMesh(3, 3, 2, 2, -2, -2), "CG", 2)
    y = SpatialCoordinate(V.mesh())
    density = interpolate(2 + k * y[0] + y[1] ** 2, V)
    problem = lsgr.OptimalTransport(
        lambda x: source + k * x[0], density, lambda y: dot(y, y) + k * y[0] ** 2 - 1
    )
    check([source, k], lambda: cost(lsgr.solve(problem, mesh, method="least_squares")))


@pytest.mark.parametrize("slope", [0, 0.2])
def test_noise_that_a_control_switches_off(slope):
    mesh = IntervalMesh(12, -1, 1)
    noise, level = Constant(0.3), Function(FunctionSpace(mesh, "CG", 1))
    level.interpolate(1 + slope * SpatialCoordinate(mesh)[0])
    problem = lsgr.HJB(
        A=lambda x, a: a * noise * level,
        c=1,
        f=lambda x, a: -cos(3 * x[0]) - x[0] / 3,
        controls=lsgr.Finite([0, 1]),
        neumann=0,
    )

    def value():
        return assemble(lsgr.solve(problem, mesh, method="weak").u ** 2 * dx)

    # The largest noise in a cell has a kink at a Function that is constant.
    check([noise, level] if slope else [noise], value)


def test_a_confined_side_that_mixes_two_controls():
    mesh = IntervalMesh(8, 0, 1)
    back, price = Constant(0.5), Function(FunctionSpace(mesh, "CG", 1)).assign(0.3)
    problem = lsgr.HJB(
        b=lambda x, a: a * (1 + back) - back,
        c=1,
        f=lambda x, a: price * a - 2 * exp(x[0]),
        controls=lsgr.Finite([0, 1]),
        confined=True,
    )

    def value():
        return assemble(lsgr.solve(problem, mesh, method="weak").u ** 2 * dx)

    check([back, price], value)


def test_jumps_of_several_sizes_beyond_both_kinds_of_side(mesh):
    reach, beyond = field(mesh, 0.37), field(RectangleMesh(3, 3, 2, 2, -1, -1))
    leap = lsgr.Jumps(
        2, lambda x, z: [x[0] + z * reach, x[1] + z * reach / 3], sizes=[-0.8, 1.1]
    )
    problem = lsgr.Linear(0.3, c=1, f=-1, dirichlet={2: beyond}, neumann=0, jumps=leap)
    check([reach, beyond], lambda: cost(lsgr.solve(problem, mesh, method="weak")))
