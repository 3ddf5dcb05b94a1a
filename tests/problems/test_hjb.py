import numpy as np
import pytest
from catalogue import exact_solutions
from firedrake import *
from helpers import difference, max_error, unit_square

import lsgr_fd as lsgr


def manufactured(A, loss, controls, sense="sup"):
    """Return the problem that `bump` solves, with the best control where loss = 0."""

    def f(x, alpha):
        sign = 1 if sense == "sup" else -1
        H = exact_solutions.hessian(exact_solutions.bump(x))
        return inner(A(x, alpha), H) + sign * loss(x, alpha)

    return lsgr.HJB(A=A, f=f, controls=controls, sense=sense)


def solved(problem):
    """Check order two, and return the finer solution."""
    meshes = map(unit_square, (16, 32))
    table = lsgr.convergence_study(problem, meshes, exact=exact_solutions.bump)
    assert table["Y_order"][-1] == pytest.approx(2, abs=0.1)
    assert max(table["iterations"]) <= 8
    return table.solutions[-1]


def turning(x, alpha):
    return exact_solutions.rotated([[2, 0], [0, 1]], alpha)


def at_random_points(f):
    points = np.random.default_rng(0).random((500, 2))
    return points, PointEvaluator(f.function_space().mesh(), points).evaluate(f)


def test_a_continuous_control_that_is_optimal_twice_in_its_period():
    problem, errors = exact_solutions.smooth_hjb()[0], []
    for solution in (lsgr.solve(problem, unit_square(16)), solved(problem)):
        x, alpha = at_random_points(solution.control)
        errors.append(abs(np.sin(alpha - np.pi * x.sum(axis=1) / 2)).mean())
    assert errors[1] < min(0.01, errors[0] / 3.5)


def test_a_periodic_control_is_right_across_its_seam():
    controls = lsgr.Interval(0, 2 * pi, periodic=True)
    problem = manufactured(turning, lambda x, a: 9 - 9 * cos(a - 9 * x[0]), controls)
    x, alpha = at_random_points(solved(problem).control)
    assert abs(np.exp(1j * alpha) - np.exp(9j * x[:, 0])).max() < 0.02


@pytest.mark.parametrize("sense", ["sup", "inf"])
def test_a_maximum_on_the_edge_of_the_set(sense):
    def best(x):
        return min_value(2 * x[0], 1)

    def loss(x, alpha):
        return 9 * (alpha - 2 * x[0]) ** 2 - 9 * (best(x) - 2 * x[0]) ** 2

    control = solved(manufactured(turning, loss, lsgr.Interval(0, 1), sense)).control
    assert max_error(control, best) < 0.02
    assert control.dat.data_ro.max() == 1


def test_several_local_maxima():
    def loss(x, alpha):
        return 20 * (1 - cos(7 * (alpha - x[0]))) + 3 * (alpha - x[0]) ** 2

    solution = solved(manufactured(turning, loss, lsgr.Interval(-3, 3)))
    assert max_error(solution.control, lambda x: x[0]) < 1e-3


@pytest.mark.parametrize("controls", [lsgr.Finite([0, 1]), lsgr.Interval(0, 1)])
def test_a_control_that_jumps(controls):
    def loss(x, alpha):
        return 50 * (max_value(x[0] - 0.43, 0) - alpha * (x[0] - 0.43))

    x, alpha = at_random_points(solved(manufactured(turning, loss, controls)).control)
    away = abs(x[:, 0] - 0.43) > 1 / 32
    assert alpha[away] == pytest.approx(1.0 * (x[away, 0] > 0.43))
    assert -1e-12 < alpha.min() and alpha.max() < 1 + 1e-12


def test_a_box_with_coupled_components():
    def loss(x, alpha):
        return (
            90 * (alpha[0] + alpha[1] - x[0] - x[1]) ** 2 + 9 * (alpha[0] - x[0]) ** 2
        )

    def A(x, alpha):
        return as_matrix([[1 + alpha[0], 0], [0, 1 + alpha[1]]])

    controls = lsgr.Box(lsgr.Interval(0, 1), lsgr.Interval(-0.5, 2))
    assert (
        max_error(solved(manufactured(A, loss, controls)).control, lambda x: x) < 0.02
    )


def test_a_feedback_rule_agrees_with_the_search():
    data = {"A": 0.5, "b": lambda x, a: a, "f": lambda x, a: dot(a, a) / 2 - 3}
    box = lsgr.Box(*2 * [lsgr.Interval(-9, 9)])
    mesh = unit_square(16)
    rule = lsgr.solve(
        lsgr.HJB(controls=lsgr.Feedback(lambda x, u, p, H: p), **data), mesh
    )
    search = lsgr.solve(lsgr.HJB(controls=box, **data), mesh)
    assert difference(rule.u, search.u) < 1e-3
    assert difference(rule.control, search.control) < 1e-2


def test_a_feedback_rule_in_the_diffusion():
    def rule(x, u, p, H):
        return conditional(H[0, 0] > 0, 3, 1)

    def A(x, alpha):
        return as_matrix([[alpha, 0], [0, 1]])

    def f(x, alpha):
        H = exact_solutions.hessian(exact_solutions.bump(x))
        return max_value(3 * H[0, 0], H[0, 0]) + H[1, 1]

    solved(lsgr.HJB(A=A, f=f, controls=lsgr.Feedback(rule)))


def test_matrices_as_controls():
    matrices = [[[2, 0], [0, 1]], [[1, 0.5], [0.5, 2]]]

    def f(x, alpha):
        H = exact_solutions.hessian(exact_solutions.bump(x))
        return max_value(*(inner(as_matrix(m), H) for m in matrices))

    control = solved(
        lsgr.HJB(lambda x, a: a, f=f, controls=lsgr.Finite(matrices))
    ).control
    assert np.unique(control.dat.data_ro, axis=0).tolist() == sorted(matrices)


def test_each_control_may_have_its_own_units():
    def problem(unit):
        def A(x, alpha):
            return unit**alpha * turning(x, alpha)

        def loss(x, alpha):
            return 9 * unit**alpha * (max_value(x[0] - 0.5, 0) - alpha * (x[0] - 0.5))

        return manufactured(A, loss, lsgr.Finite([0, 1]))

    mesh = unit_square(16)
    plain, scaled = (lsgr.solve(problem(unit), mesh) for unit in (1.0, 1e-6))
    assert difference(scaled.u, plain.u) < 1e-4
    assert scaled.estimate == pytest.approx(plain.estimate, rel=0.05)


def test_the_nodal_controls_are_optimal():
    controls = lsgr.Interval(0, 2 * pi, periodic=True)
    problem = lsgr.HJB(0.5, lambda x, a: [cos(a), sin(a)], f=-1, controls=controls)
    solution = lsgr.solve(problem, unit_square(16))
    alpha = solution.control
    V = VectorFunctionSpace(solution.mesh, alpha.ufl_element())
    nodes = Function(V).interpolate(solution.mesh.coordinates).dat.data_ro
    p = solution.evaluate(nodes, "g")
    gain = p[:, 0] * np.cos(alpha.dat.data_ro) + p[:, 1] * np.sin(alpha.dat.data_ro)
    assert gain == pytest.approx(np.hypot(*p.T), abs=1e-8)
