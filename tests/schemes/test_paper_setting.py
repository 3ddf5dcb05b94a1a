"""The paper's two iterations, written out in plain Firedrake."""

from catalogue import exact_solutions
from firedrake import *
from helpers import UNRESOLVED, difference, unit_square

import lsgr_fd as lsgr

PAPER = {
    "functional": lsgr.Functional.paper(),
    "solver_parameters": lsgr.configs.paper(),
}


def iterate(mesh, linearisation, boundary, first_f=None):
    """Solve A:Dg + b·(g + ∇u)/2 − cu = f by least squares: a start and 8 steps."""
    W = FunctionSpace(mesh, "CG", 2) * VectorFunctionSpace(mesh, "CG", 2)
    old, new = Function(W), Function(W)
    (u, g), (v, h) = TrialFunctions(W), TestFunctions(W)
    A, b, c, f = linearisation(*split(old))
    start = Constant(1)
    if first_f is not None:
        A, f = start * Identity(2) + (1 - start) * A, start * first_f + (1 - start) * f

    def operator(u, g):
        return inner(A, grad(g)) + dot(b, g + grad(u)) / 2 - c * u

    a = (
        dot(grad(u) - g, grad(v) - h)
        + curl(g) * curl(h)
        + operator(u, g) * operator(v, h)
    )
    bc = DirichletBC(W.sub(0), boundary, "on_boundary")
    problem = LinearVariationalProblem(
        a * dx(degree=6), f * operator(v, h) * dx(degree=6), new, bc
    )
    solver = LinearVariationalSolver(problem)
    for _ in range(9):
        solver.solve()
        old.assign(new)
        start.assign(0)
    return new.subfunctions


def test_the_cofactor_newton_iteration():
    problem, exact = exact_solutions.smooth()
    mesh = unit_square(6)
    x = SpatialCoordinate(mesh)

    def newton(u, g):
        return cofac(grad(g)), zero(2), 0, problem.f(x) + det(grad(g))

    u, g = iterate(mesh, newton, exact(x), first_f=2 * sqrt(problem.f(x)))
    solution = lsgr.solve(problem, mesh, **PAPER)
    assert difference(solution.u, u) < 1e-9
    assert difference(solution.g, g) < 1e-9
    assert solution.iterations <= 8


@UNRESOLVED
def test_the_policy_iteration():
    mesh = unit_square(6)
    x = SpatialCoordinate(mesh)

    def data(x, alpha):
        A = as_matrix([[1 + alpha, alpha / 4], [alpha / 4, 2 - alpha]])
        return A, as_vector([alpha, 1]), 1 + alpha, 5 * alpha * (x[0] - 0.4) - 3

    def policy(u, g):
        gains = [
            inner(A, grad(g)) + dot(b, g + grad(u)) / 2 - c * u - f
            for A, b, c, f in (data(x, 0), data(x, 1))
        ]
        return data(x, conditional(gains[1] > gains[0], 1, 0))

    u, g = iterate(mesh, policy, 0)
    coefficients = (lambda x, alpha, i=i: data(x, alpha)[i] for i in range(4))
    solution = lsgr.solve(lsgr.HJB(*coefficients, lsgr.Finite([0, 1])), mesh, **PAPER)
    assert set(solution.control.dat.data_ro) == {0, 1}
    assert difference(solution.u, u) < 1e-9
    assert difference(solution.g, g) < 1e-9
