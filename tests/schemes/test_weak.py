"""The weak form's invariance, its options, and the choice between the forms."""

import pytest
from catalogue import exact_solutions
from firedrake import *
from helpers import command_line, difference, max_error, unit_square

import lsgr_fd as lsgr
from lsgr_fd import configs

DRIFT = lsgr.Linear(1, [3, 1], f=-1)
CONFIGS = [
    configs.direct(),
    configs.hypre(),
    configs.multigrid(),
    configs.fieldsplit(configs.hypre()),
    {"ksp_type": "cg", "pc_type": "cholesky"},
]


def solver_types(solver):
    solver.solve()
    return solver.snes.getKSP().getType(), solver.snes.getKSP().getPC().getType()


@pytest.mark.filterwarnings("ignore::lsgr_fd.AccuracyWarning")
def test_stretching_an_axis_changes_nothing():
    L = Constant(1)
    problem = lsgr.Linear(
        lambda x: (
            0.05 * as_matrix([[L**2 + L * x[0], L * x[1] / 2], [L * x[1] / 2, 1]])
        ),
        lambda x: as_vector([L * (1 + x[1]), -x[0] / L]),
        f=-1,
    )
    plain = lsgr.solve(problem, RectangleMesh(8, 8, 1, 1), method="weak")
    L.assign(1000)
    stretched = lsgr.solve(problem, RectangleMesh(8, 8, 1000, 1), method="weak")
    assert difference(stretched.u, plain.u) < 1e-6


@pytest.mark.parametrize("options", CONFIGS)
def test_configs_agree_and_assume_no_symmetry(options):
    mesh = unit_square(12)
    solver = lsgr.Solver(DRIFT, mesh, method="weak", solver_parameters=options)
    assert difference(solver.solve().u, lsgr.solve(DRIFT, mesh, method="weak").u) < 1e-4
    assert not {"cg", "cholesky"} & set(solver_types(solver))


def test_the_weak_form_has_its_own_options():
    problem, mesh = lsgr.Linear(1, f=-1, upper_obstacle=1), unit_square(8)

    def types(**options):
        return solver_types(lsgr.Solver(problem, mesh, solver_parameters=options))

    assert types(ksp_type="cg", pc_type="cholesky") == ("fgmres", "lu")
    assert types(weak_ksp_type="bcgs") == ("bcgs", "lu")
    with command_line(lsgr_ksp_type="cg", lsgr_weak_ksp_type="gmres"):
        assert types(weak_ksp_type="bcgs") == ("gmres", "lu")
    with command_line(lsgr_weak_ksp_type="cg"):
        assert types() == types(weak_ksp_type="cg") == ("fgmres", "lu")


@pytest.mark.filterwarnings("ignore::lsgr_fd.AccuracyWarning")
@pytest.mark.parametrize("options", [None, *CONFIGS])
def test_options_never_change_the_choice(options):
    def method(problem):
        return lsgr.solve(problem, unit_square(12), solver_parameters=options).method

    method_without_options = lsgr.solve(
        lsgr.Linear(0.05, [-1, 0], f=-1), unit_square(12)
    ).method
    assert method(exact_solutions.smooth_linear()[0]) == "least_squares"
    assert method(lsgr.Linear(1e-4, [-1, 0], f=-1)) == "monotone"
    assert method(lsgr.Linear(0.05, [-1, 0], f=-1)) == method_without_options


@pytest.mark.parametrize("name", ["smooth", "smooth_hjb", "smooth_linear", "pucci"])
def test_inside_the_theory_least_squares_answers(name):
    (problem, exact), mesh = getattr(exact_solutions, name)(), unit_square(12)
    auto, forced = (
        lsgr.solve(problem, mesh, method=m) for m in ("auto", "least_squares")
    )
    assert auto.method == "least_squares" and difference(auto.u, forced.u) < 1e-10
    dense = Function(FunctionSpace(mesh, "CG", 5)).interpolate(auto.u)
    assert 0.4 < auto.max_error / max_error(dense, exact) < 5


def test_a_late_error_uses_the_constants_of_its_own_solve():
    f, mesh = Constant(-1), unit_square(24)
    solver = lsgr.Solver(lsgr.Linear(1, f=f), mesh)
    first = solver.solve()
    f.assign(-3)
    assert solver.solve().max_error == pytest.approx(3 * first.max_error, rel=1e-3)
    assert float(f) == -3


def test_adaptivity_meets_max_error():
    def exact(x):
        angle = atan2(x[0] - x[1], -x[0] - x[1]) + 0.75 * pi
        return dot(x, x) ** (1 / 3) * sin(2 / 3 * angle)

    problem = lsgr.Linear(1, dirichlet=exact)
    *_, before, last = lsgr.solve_adaptive(
        problem, exact_solutions.l_shape(4), max_error=3e-3
    )
    assert last.max_error <= 3e-3 < before.max_error
    dense = Function(FunctionSpace(last.mesh, "CG", 5)).interpolate(last.u)
    assert max_error(dense, exact) < 6e-3


@pytest.mark.parametrize("method", ["weak", "least_squares"])
def test_an_oblique_condition_converges(method):
    slant, errors = Constant(1.5), []
    for size in (8, 16):
        mesh = unit_square(size)
        x, n = SpatialCoordinate(mesh), FacetNormal(mesh)
        u, beta = exp(x[0]) * sin(2 * x[1] + 1), n + slant * perp(n)
        A = as_matrix([[2, x[0]], [x[0], 1 + x[1]]])
        robin = lsgr.Robin(1, dot(beta, grad(u)) + u, beta)
        problem = lsgr.Linear(A, f=inner(A, grad(grad(u))), robin=robin)
        errors.append(lsgr.solve(problem, mesh, method=method).errors(u)["H1_u"])
    assert errors[1] < min(0.01, errors[0] / 3.4)


def test_the_long_run_cost_of_the_regulator():
    problem = lsgr.HJB(
        0.5,
        lambda x, a: a,
        f=lambda x, a: -(x[0] ** 2) - a**2,
        controls=lsgr.Interval(-8, 8),
        sense="inf",
        neumann=0,
        ergodic=True,
    )
    solution = lsgr.solve(problem, IntervalMesh(128, -5, 5))
    assert solution.ergodic_constant == pytest.approx(1, abs=1e-4)
    assert abs(assemble(solution.u * dx)) < 1e-8
    with pytest.raises(ValueError, match="`ergodic` needs the weak form"):
        lsgr.solve(problem, solution.mesh, method="least_squares")
