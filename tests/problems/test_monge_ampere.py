import pytest
from catalogue import exact_solutions
from firedrake import *
from helpers import UNRESOLVED, max_error, order, unit_square

import lsgr_fd as lsgr


def test_order_two_on_smooth_within_six_steps():
    problem, exact = exact_solutions.smooth()
    table = lsgr.convergence_study(problem, map(unit_square, (8, 16)), exact=exact)
    assert table["Y_order"][-1] == pytest.approx(2, abs=0.1)
    assert max(table["iterations"]) <= 6
    assert all(0.5 < value < 2 for value in table["effectivity"])


# The bounds are the prototype's two-digit figures, with half a unit of rounding.
@pytest.mark.parametrize(
    ("name", "n", "error", "steps"),
    [
        ("smooth", 32, 8.15e-8, 6),
        ("steep", 32, 2.35e-5, 12),
        ("corner", 32, 8.95e-5, 8),
        pytest.param("blow_up", 32, 1.95e-3, 8, marks=UNRESOLVED),
        ("degenerate", 32, 1.05e-4, 25),
        ("steep", 64, 1.65e-6, 12),
        ("corner", 64, 3.25e-5, 8),
        ("blow_up", 64, 1.35e-3, 8),
    ],
)
def test_hard_problems_on_the_defaults(name, n, error, steps):
    problem, exact = getattr(exact_solutions, name)()
    solution = lsgr.solve(problem, unit_square(n))
    assert max_error(solution.u, exact) < error
    assert solution.iterations <= steps


@pytest.mark.parametrize(("n", "error"), [(4, 2.05e-3), (8, 2.15e-4)])
def test_the_cube(n, error):
    problem, exact = exact_solutions.smooth()
    solution = lsgr.solve(problem, UnitCubeMesh(n, n, n))
    assert max_error(solution.u, exact) < error
    assert solution.iterations <= 6


def test_the_ball():
    assert order(*exact_solutions.smooth(), map(lsgr.ball_mesh, (0.4, 0.2))) > 1.8


def test_an_interval():
    meshes = map(UnitIntervalMesh, (8, 16))
    assert order(*exact_solutions.smooth(), meshes) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("ratio", [1e2, 1e4])
def test_an_anisotropic_hessian_across_the_mesh(ratio):
    def exact(x):
        s, t = cos(0.5) * x[0] + sin(0.5) * x[1], cos(0.5) * x[1] - sin(0.5) * x[0]
        return ratio * exp(s) + exp(t)

    problem = lsgr.MongeAmpere(lambda x: det(exact_solutions.hessian(exact(x))), exact)
    assert order(problem, exact, map(unit_square, (16, 32))) > 1.8


@pytest.mark.parametrize("d", [2, 3])
def test_a_quadratic_is_reproduced(d):
    M = [[3, 1, 0.5], [1, 2, -0.5], [0.5, -0.5, 1]]
    M = as_matrix([row[:d] for row in M[:d]])

    def exact(x):
        return dot(x, M * x) / 2

    mesh = unit_square(4) if d == 2 else UnitCubeMesh(2, 2, 2)
    solution = lsgr.solve(lsgr.MongeAmpere(det(M), exact), mesh)
    assert solution.errors(exact)["Y"] < 1e-10


def test_zero_f_gives_the_convex_envelope():
    def exact(x):
        return (x[0] + 2 * x[1]) ** 2

    solution = lsgr.solve(lsgr.MongeAmpere(dirichlet=exact), unit_square(8))
    assert max_error(solution.u, exact) < 1e-8


def test_a_concave_guess_still_gives_the_convex_solution():
    problem, exact = exact_solutions.smooth()
    solution = lsgr.solve(problem, unit_square(8), initial_guess=lambda x: -dot(x, x))
    assert max_error(solution.u, exact) < 1e-4
