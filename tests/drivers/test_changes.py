"""A solution holds the problem as it was solved, and no change goes unnoticed."""

import copy
import math

import numpy as np
import pytest
from catalogue import doubts
from firedrake import *
from helpers import at, unit_square

import lsgr_fd as lsgr

MESH, TIMES = UnitIntervalMesh(32), np.linspace(0, 0.1, 21)


def arch(x):
    return sin(pi * x[0])


def last_of(problem, times=TIMES, initial=arch, **options):
    options["time_error"] = np.inf
    return [*lsgr.evolve(problem, MESH, initial=initial, times=times, **options)][-1][1]


def test_a_constant_that_jumps_between_steps_holds_for_the_whole_step():
    a = Constant(1)
    for t, solution in lsgr.evolve(lsgr.Linear(a), MESH, initial=arch, times=TIMES):  # noqa: B007
        a.assign(3 if t > 0.0499 else 1)
    error = abs(at(solution.u, 0.5) - math.exp(-0.2 * pi**2))
    assert error < 0.002 and 0.3 < solution.max_error / error < 5


def test_a_constant_that_python_reads_is_followed_or_refused():
    k = Constant(1)
    solver = lsgr.Solver(lsgr.Linear(lambda x: math.sqrt(k), f=-1), MESH)
    for value in (1, 4):
        k.assign(value)
        assert at(solver.solve().u, 0.5) == pytest.approx(1 / 8 / value**0.5)
    with pytest.raises(ValueError, match="`A` reads `time` in Python"):
        last_of(lsgr.Linear(lambda x: math.exp(k)), time=k)
    steps = lsgr.evolve(
        lsgr.Linear(lambda x: 1 + float(k)), MESH, initial=arch, times=TIMES
    )
    next(steps), k.assign(2)
    with pytest.raises(ValueError, match="`A` reads a Constant in Python"):
        next(steps)


@pytest.mark.parametrize(
    "name, make",
    [
        (
            "At",
            lambda k: lsgr.Linear(
                1, dirichlet={lsgr.At([k]): lambda x: x[0]}, neumann=0
            ),
        ),
        ("sizes", lambda k: reset_to([k])),
        ("weights", lambda k: reset_to([0, 1], [1 - k, k])),
    ],
)
def test_a_constant_among_plain_numbers_is_followed_or_refused(name, make):
    """In each, u(½) is the Constant."""
    solver = lsgr.Solver(make(k := Constant(0.25)), MESH, warn=False)
    for value in (0.25, 0.75):
        k.assign(value)
        assert solver.solve().evaluate(0.5) == pytest.approx(value, abs=1e-3)
    with pytest.raises(ValueError, match=f"`{name}` reads `time`"):
        last_of(make(k), time=k)


def reset_to(sizes, weights=None):
    jumps = lsgr.Jumps(1e4, lambda x, z: 2 + z, sizes, weights)
    return lsgr.Linear(1, dirichlet=lambda x: x[0] - 2, jumps=jumps)


def test_a_changed_attribute_is_followed_or_refused():
    problem = lsgr.Linear(1, f=-1)
    solver = lsgr.Solver(problem, MESH)
    steps = lsgr.evolve(problem, MESH, initial=arch, times=TIMES)
    solver.solve(), next(steps)
    problem.f = -2
    assert at(solver.solve().u, 0.5) == pytest.approx(1 / 4)
    with pytest.raises(ValueError, match="`f` has changed during the run"):
        next(steps)


def test_the_error_does_not_depend_on_when_it_is_read():
    controls, k = lsgr.Interval(1, 2), Constant(20)
    problem = lsgr.HJB(lambda x, a: a, f=lambda x, a: -k * arch(x), controls=controls)
    early, late = lsgr.solve(problem, MESH).max_error, lsgr.solve(problem, MESH)
    controls.lo, _ = 0.5, k.assign(1)
    assert late.max_error == pytest.approx(early)
    runs = [last_of(lsgr.Linear(lambda x: a), warn=False) for a in (1, 2)]  # noqa: B023
    error = abs(at(runs[0].u, 0.5) - math.exp(-0.1 * pi**2))
    assert runs[0].max_error == pytest.approx(error, rel=0.2)


def test_a_copied_step_has_its_error():
    steps = lsgr.evolve(
        lsgr.Linear(1), MESH, initial=arch, times=TIMES, time_error=np.inf
    )
    t, kept = [(t, copy.copy(solution)) for t, solution in steps][9]
    error = abs(at(kept.u, 0.5) - math.exp(-t * pi**2))
    assert kept.max_error == pytest.approx(error, rel=0.2)


def test_a_density_is_that_of_the_problem_as_it_was_solved():
    mean, mesh = Constant(0.5), IntervalMesh(32, -5, 6)
    problem = lsgr.Linear(0.5, lambda x: mean - x[0], 1, lambda x: x[0], neumann=0)
    solution = lsgr.solve(problem, mesh)
    mean.assign(2)
    density = lsgr.stationary_density(problem, solution)
    assert assemble(SpatialCoordinate(mesh)[0] * density * dx) == pytest.approx(
        0.5, abs=1e-3
    )


def test_resuming_a_run_does_not_inflate_its_error():
    solution = arch
    # The errors of the first step and the others cancel near t = 0.23, so go past it.
    for i in range(40):
        solution = last_of(lsgr.Linear(1), 0.01 * i + np.linspace(0, 0.01, 3), solution)
    x = np.linspace(0, 1, 999)
    error = abs(solution.evaluate(x) - math.exp(-0.4 * pi**2) * np.sin(pi * x)).max()
    assert 0.5 < solution.max_error / error < 2


def test_a_solver_works_after_a_failure_and_after_an_interrupt():
    a, mesh = Constant(1), unit_square(6)
    solver = lsgr.Solver(lsgr.Linear(a, f=-1), mesh)
    right = at(solver.solve().u, 0.5, 0.5)
    a.assign(0)
    with pytest.raises((lsgr.ConvergenceError, ValueError)):
        solver.solve()
    a.assign(2)
    assert at(solver.solve().u, 0.5, 0.5) == pytest.approx(right / 2)

    def interrupt(*_):
        raise KeyboardInterrupt

    a.assign(4), solver.snes.setMonitor(interrupt)
    with pytest.raises(KeyboardInterrupt):
        solver.solve()
    assert at(solver.solve().u, 0.5, 0.5) == pytest.approx(right / 4)


def test_a_users_expression_is_never_changed():
    mesh = unit_square(3)
    c = abs(offset := SpatialCoordinate(mesh)[0] - 0.5)
    with doubts():
        lsgr.solve(lsgr.Linear(1, c=c, f=-1), mesh)
    assert c.ufl_operands[0] is offset


def test_a_symbolic_interpolate_is_a_coefficient_that_follows_its_data():
    k, V = Constant(1), FunctionSpace(MESH, "CG", 1)
    f = interpolate(-6 * k * SpatialCoordinate(MESH)[0], V)
    solver = lsgr.Solver(lsgr.Linear(1, f=f), MESH, degree=3)
    for value in (1, 2):
        k.assign(value)
        assert at(solver.solve().u, 0.5) == pytest.approx(value * 3 / 8)


def test_a_fractional_bessel_function_is_refused():
    problem = lsgr.Linear(1, dirichlet=lambda x: bessel_J(2 / 3, 1 + x[0]))
    with pytest.raises(TypeError, match="Bessel function of the order 0.6667"):
        lsgr.solve(problem, MESH)


@pytest.mark.parametrize("method", ["least_squares", "weak", "monotone"])
def test_nothing_is_written_into_the_data(method):
    mesh, k = UnitIntervalMesh(8), Constant(1.0)
    w = Function(FunctionSpace(mesh, "CG", 1)).assign(1)
    problem = lsgr.HJB(
        A=1,
        b=lambda x, a: [a],
        f=lambda x, a: a * a / 4 - w,
        controls=lsgr.Interval(-k / 10, k),
        dirichlet={lsgr.Where(lambda x: x[0] < k / 2): k},
        neumann=0,
        sense="sup",
    )

    def solutions():
        options, times = {"method": method, "warn": False}, [0, 0.1, 0.2]
        run = lsgr.evolve(
            problem, mesh, initial=1, times=times, time_error=np.inf, **options
        )
        return [lsgr.solve(problem, mesh, **options), *(s for _, s in run)]

    def read(s):
        return [s.max_error, *s.evaluate([0.3, 0.9], "control")]

    wanted, later = [*map(read, solutions())], solutions()
    k.assign(3), w.assign(-5)
    version = w.dat.dat_version
    assert np.array([*map(read, later)]) == pytest.approx(np.array(wanted), rel=1e-6)
    assert w.dat.dat_version == version


@pytest.mark.parametrize("method", ["weak", "monotone"])
def test_a_control_that_is_read_late_is_that_of_the_solve(method):
    """The line u = x solves sup over α of [u″ + α u′ − α²/2k] = k/2, with α = k."""
    k, mesh = Constant(0.5), UnitIntervalMesh(8)
    problem = lsgr.HJB(
        A=1,
        b=lambda x, a: [a],
        f=lambda x, a: a**2 / (2 * k) + k / 2,
        controls=lsgr.Interval(-3, 3),
        dirichlet=lambda x: x[0],
    )
    run = lsgr.evolve(
        problem, mesh, initial=lambda x: x[0], times=[0, 1], method=method
    )
    *_, (_, solution) = run
    k.assign(2), solution.u.assign(0), solution.g.assign(0)
    mesh.coordinates.dat.data[:] *= 3
    assert solution.control.dat.data_ro == pytest.approx(0.5, abs=1e-5)
    assert solution.control.function_space().mesh() is mesh
