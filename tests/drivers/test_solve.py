import numpy as np
import pytest
from catalogue import exact_solutions
from firedrake import *
from helpers import difference, max_error, unit_square

import lsgr_fd as lsgr
from lsgr_fd.elements.elements import Elements
from lsgr_fd.kernels.printer import Program

PROBLEM, EXACT = exact_solutions.smooth()


def test_the_members_of_a_solution():
    solution = lsgr.solve(PROBLEM, mesh := unit_square(4))
    assert (solution.mesh, solution.degree, solution.dofs) == (mesh, 2, 3 * 81)
    assert solution.control is None
    assert np.linalg.norm(solution.indicators.dat.data_ro) == pytest.approx(
        solution.estimate
    )
    assert solution.linear_iterations == [1] * solution.iterations
    assert solution.history[-1].estimate == pytest.approx(solution.estimate)
    assert "243 unknowns" in str(solution)


def test_the_estimate_and_the_errors_are_the_documented_integrals():
    mesh = RectangleMesh(4, 4, 2, 2)
    x, n = SpatialCoordinate(mesh), FacetNormal(mesh)
    A, exact = as_matrix([[2, 1], [1, 2]]), sin(x[0]) * x[1]
    f = inner(A, grad(grad(exact)))
    solution = lsgr.solve(lsgr.Linear(A, f=f, dirichlet=exact), mesh)
    u, g = solution.u, solution.g
    N = 0.4 * (inner(A, grad(g)) - f)
    E = ((grad(u) - g) ** 2 / 4 + curl(g) ** 2 + N**2) * dx(degree=6)
    E += 10 / 0.5 * dot(g - grad(exact), perp(n)) ** 2 * ds(degree=3)
    assert solution.estimate**2 == pytest.approx(assemble(E), rel=1e-10)
    errors = solution.errors(exact)
    assert errors["H1_g"] == pytest.approx(norm(g - grad(exact), "H1"), rel=1e-5)
    assert errors["L2_u"] == pytest.approx(norm(u - exact), rel=1e-4)
    assert errors["Y"] == pytest.approx(np.hypot(errors["H1_u"], errors["H1_g"]))


def test_a_second_solve_compiles_nothing_and_keeps_the_first(monkeypatch):
    scale, mesh = Constant(1), unit_square(8)
    problem = lsgr.MongeAmpere(
        lambda x: scale**2 * PROBLEM.f(x), lambda x: scale * EXACT(x)
    )
    solver = lsgr.Solver(problem, mesh)
    first = solver.solve()
    kept, matrix = first.u.copy(deepcopy=True), solver.snes.getJacobian()[0].handle
    scale.assign(3)
    with monkeypatch.context() as patch:
        # Every kernel is printed by this, and every scheme is set up on these.
        for kind in (Program, Elements):
            patch.setattr(kind, "__init__", None)
        second = solver.solve()
        with pytest.raises(TypeError):
            lsgr.solve(problem, mesh)
    assert solver.snes.getJacobian()[0].handle == matrix
    assert difference(first.u, kept) == 0
    assert second.u.dat.data_ro == pytest.approx(3 * kept.dat.data_ro, rel=1e-7)


def test_a_second_solve_sees_new_functions_and_a_moved_mesh():
    mesh = unit_square(4)
    f = Function(FunctionSpace(mesh, "CG", 1)).assign(1)
    solver = lsgr.Solver(lsgr.Linear(1, f=f, dirichlet=lambda x: dot(x, x)), mesh)
    assert max_error(solver.solve().u, lambda x: dot(x, x)) > 0.1
    f.assign(4)
    assert max_error(solver.solve().u, lambda x: dot(x, x)) < 1e-12
    mesh.coordinates.dat.data[:] *= 2
    assert max_error(solver.solve().u, lambda x: dot(x, x)) < 1e-12
    f.assign(np.nan)
    with pytest.raises(ValueError, match="`f` is NaN"):
        solver.solve()


def test_a_linear_problem_keeps_its_matrix():
    f = Constant(1)
    solver = lsgr.Solver(lsgr.Linear(1, f=f), unit_square(8))
    first, state = solver.solve(), solver.snes.getJacobian()[0].stateGet()
    f.assign(2)
    assert solver.solve().u.dat.data_ro == pytest.approx(2 * first.u.dat.data_ro)
    assert solver.snes.getJacobian()[0].stateGet() == state


def test_initial_guesses_save_steps():
    problem, exact = exact_solutions.steep()
    plain = lsgr.solve(problem, unit_square(16))
    for guess in (exact, plain, plain.u, lsgr.solve(problem, unit_square(11))):
        solution = lsgr.solve(problem, plain.mesh, initial_guess=guess)
        assert solution.iterations < plain.iterations - 1
        assert difference(solution.u, plain.u) < 1e-6


def failure(problem, match, **parameters):
    with pytest.raises(ConvergenceError, match=match) as caught:
        lsgr.solve(problem, unit_square(16), solver_parameters=parameters)
    assert isinstance(caught.value, lsgr.ConvergenceError)
    return caught.value


def test_a_failure_keeps_its_history_and_last_iterate():
    error = failure(exact_solutions.steep()[0], "snes_max_it.*Cordes", snes_max_it=2)
    first, _, last = error.history
    assert last.estimate < first.estimate
    assert error.solution.estimate == pytest.approx(last.estimate)


def test_a_failure_on_an_obstacle_problem_names_the_keyword():
    def F(x, u, p, H):
        return max_value(tr(H), 1 - 9 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) - u)

    failure(lsgr.FullyNonlinear(F), "no hold on D²u.*`lower_obstacle`", snes_max_it=2)


def test_a_failed_linear_solve_is_no_convergence():
    failure(PROBLEM, "linear solve failed", pc_type="jacobi", ksp_max_it=3)


def test_steps_that_solve_nothing_are_no_convergence():
    failure(
        exact_solutions.smooth_linear()[0],
        "do not solve",
        pc_type="jacobi",
        ksp_type="preonly",
    )


def test_steps_cut_to_nothing_are_no_convergence():
    failure(
        PROBLEM, "stalled", snes_linesearch_type="none", snes_linesearch_damping=1e-6
    )


def test_one_step_is_not_enough_for_a_nonlinear_problem():
    failure(exact_solutions.steep()[0], "limit", snes_type="ksponly")


def test_an_equation_without_a_solution_is_not_solved_in_silence():
    problem = lsgr.FullyNonlinear(lambda x, u, p, H: tr(H) + 20 * exp(u))
    with pytest.raises((lsgr.ConvergenceError, lsgr.AccuracyWarning)):
        lsgr.solve(problem, unit_square(16))
