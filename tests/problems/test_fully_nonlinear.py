import pytest
from catalogue import exact_solutions
from firedrake import *
from helpers import difference, order, unit_square

import lsgr_fd as lsgr


@pytest.mark.parametrize(("n", "error"), [(8, 8.25e-6), (16, 1.05e-6), (32, 1.35e-7)])
def test_pucci(n, error):
    problem, exact = exact_solutions.pucci()
    assert lsgr.solve(problem, unit_square(n)).errors(exact)["L2_u"] < error


def test_a_kink_at_the_first_guess():
    """With zero data, H = 0 and the root in Pucci's operator has no derivative."""
    F = exact_solutions.pucci()[0].F

    def shifted(x, u, p, H):
        return F(x, u, p, H) - F(
            x, u, p, exact_solutions.hessian(exact_solutions.bump(x))
        )

    meshes = map(unit_square, (8, 16))
    assert order(lsgr.FullyNonlinear(shifted), exact_solutions.bump, meshes) > 1.9


@pytest.mark.parametrize("link", [lambda t: t, ln])
def test_monge_ampere_written_as_an_operator(link):
    problem, exact = exact_solutions.smooth()
    general = lsgr.FullyNonlinear(
        lambda x, u, p, H: link(det(H)) - link(problem.f(x)), exact
    )
    mesh = unit_square(16)
    assert difference(lsgr.solve(general, mesh).u, lsgr.solve(problem, mesh).u) < 1e-6


def test_scherks_minimal_surface():
    def exact(x):
        return ln(cos(x[0]) / cos(x[1]))

    class Minimal(lsgr.FullyNonlinear):
        def F(self, x, u, p, H):
            return (1 + dot(p, p)) * tr(H) - dot(p, H * p)

    meshes = map(exact_solutions.square, (16, 32))
    assert order(Minimal(dirichlet=exact), exact, meshes) > 1.9


def test_the_wrong_branch_is_warned_of():
    problem = lsgr.FullyNonlinear(lambda x, u, p, H: det(H) - 4, lambda x: -dot(x, x))
    with pytest.warns(lsgr.AccuracyWarning, match="not elliptic"):
        lsgr.solve(problem, unit_square(4), initial_guess=lambda x: -dot(x, x))
