"""A change of units, a rotation and a translation change nothing."""

import numpy as np
import pytest
import ufl
from catalogue import exact_solutions
from firedrake import *
from helpers import unit_square

import lsgr_fd as lsgr


def transformed(name, n, equation, length, size, angle, shift):
    """Solve for U(X) = size u(x), where X = length (Q x + shift)."""
    problem, exact = getattr(exact_solutions, name)()
    Q = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    mesh = unit_square(n)
    mesh.coordinates.dat.data[:] = length * (mesh.coordinates.dat.data_ro @ Q.T + shift)
    # Constants, so that all the cases of a problem share its kernels.
    Q, shift, k, L, S = map(Constant, (Q, shift, equation, length, size))

    def pulled(formula):
        def back(X, *rest):
            value = ufl.algorithms.expand_derivatives(as_ufl(formula(X, *rest)))
            return replace(value, {X: Q.T * (X / L - shift)})

        return back

    def data(X):
        return S * pulled(exact)(X)

    if isinstance(problem, lsgr.MongeAmpere):
        new = lsgr.MongeAmpere(lambda X: (S / L**2) ** 2 * pulled(problem.f)(X), data)
    elif isinstance(problem, lsgr.FullyNonlinear):
        new = lsgr.FullyNonlinear(lambda *state: k * problem.F(*state), data)
    else:
        terms = {
            "A": lambda X, *a: k * L**2 * Q * pulled(problem.A)(X, *a) * Q.T,
            "f": lambda X, *a: k * S * pulled(problem.f)(X, *a),
            "dirichlet": data,
        }
        if isinstance(problem, lsgr.HJB):
            terms["c"] = lambda X, a: k * problem.c(X, a)
            new = lsgr.HJB(controls=problem.controls, **terms)
        else:
            new = lsgr.Linear(b=lambda X: k * L * Q * pulled(problem.b)(X), **terms)
    # The chain's stencils follow the axes, so a rotation changes them.
    solution = lsgr.solve(new, mesh, method="weak" if name == "drift_layer" else "auto")
    return solution.errors(data)["L2_u"] / size / length, solution.iterations


@pytest.mark.filterwarnings("ignore::lsgr_fd.AccuracyWarning")
@pytest.mark.parametrize(
    "name",
    ["steep", "corner", "blow_up", "degenerate", "drift_layer", "smooth_hjb", "pucci"],
)
def test_the_error_and_the_steps_do_not_depend_on_units(name):
    error, steps = transformed(name, 12, 1, 1, 1, 0, [0, 0])
    random = np.random.default_rng(7)
    scales = [(1e-6, 1, 1), (1, 1e3, 1), (1, 1, 1e8), (1, 1, 1e-8)]
    scales += (10 ** random.uniform([-6, -3, -8], [6, 3, 8], (2, 3))).tolist()
    for scale in scales:
        motion = random.uniform(0, 2 * np.pi), random.uniform(-5, 5, 2)
        found = transformed(name, 12, *scale, *motion)
        assert found == (pytest.approx(error, rel=1e-4), steps), scale
