"""Kernels are shared by expressions of one outline, and print any expression right."""

import numpy as np
import pytest
import ufl
from firedrake import *
from helpers import nodes, unit_square

import lsgr_fd as lsgr
from lsgr_fd.geometry.points import Points
from lsgr_fd.kernels import pointwise
from lsgr_fd.kernels.pointwise import Pointwise
from lsgr_fd.problems.coefficients import as_expression
from lsgr_fd.problems.data.parameters import PRESENT


def random_expression(random, leaves, depth):
    def scalar(depth=depth - 1):
        return random_expression(random, leaves, depth)

    def vector():
        return as_vector([scalar(depth - 2) * leaves[i] for i in (0, 1)])

    if depth <= 0:
        number = float(random.choice([-1, 0.5, 2, random.normal()]))
        return number * leaves[random.integers(len(leaves))] + random.integers(2)
    i, j = indices(2)
    choices = [
        lambda: scalar() + scalar(),
        lambda: scalar() - scalar(),
        lambda: scalar() * scalar(),
        lambda: scalar() / (2 + sin(scalar())),
        lambda: (2 + cos(scalar())) ** random.choice([-2, 3, 1.5, 11]).item(),
        lambda: tanh(scalar()) * exp(-abs(scalar())),
        lambda: conditional(lt(scalar(), 0.1234), scalar(), scalar()),
        lambda: max_value(scalar(), scalar()),
        lambda: (leaves[0] * sin(scalar())).dx(int(random.integers(2))),
        lambda: ufl.PermutationSymbol(2)[i, j] * vector()[i] * vector()[j],
        lambda: det(outer(vector(), vector()) + Identity(2)),
        lambda: div(vector() + as_vector(leaves[:2])),
        lambda: diff(sin(v := variable(scalar())) * v, v),
    ]
    return choices[random.integers(len(choices))]()


def test_random_expressions_agree_with_firedrakes_interpolation():
    random, mesh = np.random.default_rng(11), unit_square(2)
    x = SpatialCoordinate(mesh)
    f = Function(FunctionSpace(mesh, "CG", 2))
    f.dat.data[:] = random.normal(size=len(f.dat.data))
    leaves = [x[0], x[1], f, Constant(0.3), Constant([2, -0.7])[1]]
    expression = as_vector([random_expression(random, leaves, 3) for _ in range(20)])
    expected = Function(VectorFunctionSpace(mesh, "DG", 0, dim=20))
    # Firedrake's form compiler does not know the symbol, so it gets the entries.
    entries = {ufl.PermutationSymbol(2): as_matrix([[0, 1], [-1, 0]])}
    expected.interpolate(replace(expression, entries))
    found = Pointwise([expression]).bind(PRESENT)(Points(mesh, nodes(expected)))
    assert found == pytest.approx(expected.dat.data_ro, rel=1e-10, abs=1e-12)


def test_new_numbers_and_data_make_no_new_code():
    def solve(a, b, c):
        mesh = unit_square(2)
        w = Function(FunctionSpace(mesh, "CG", 1)).assign(c)

        def exact(x):
            return a * x[0] ** 2 + b * x[1] ** 2 + Constant(c)

        problem = lsgr.HJB(
            A=[[a, 0], [0, b]],
            f=lambda x, alpha: 2 * a * a + 2 * b * b + (alpha - w) ** 2,
            controls=lsgr.Interval(0, a + c, samples=int(10 * a)),
            dirichlet=exact,
        )
        assert lsgr.solve(problem, mesh).errors(exact)["Y"] < 1e-7

    solve(1.5, 2.5, 0.3)
    count = len(pointwise._CODES)
    solve(4.25, 0.5, 0.7)
    solve(2, 2, 2)
    assert len(pointwise._CODES) == count


@pytest.mark.parametrize(
    "f",
    [
        lambda x: 1 * (x[0] > 0.5),
        lambda x: (x[0] > 0.5) & (x[1] > 0.5),
        lambda x: np.where(x[0] > 0.5, 1, 0),
    ],
)
def test_a_mask_that_ufl_cannot_hold_points_to_conditional(f):
    with pytest.raises((TypeError, ValueError), match=r"`f`.*conditional\("):
        lsgr.solve(lsgr.Linear(A=1, f=f), unit_square(2))


def test_a_comparison_in_arithmetic_is_one_or_zero():
    def f(x):
        return x[0] * (x[0] > 0.5) + (x[1] < 0.3) * 2.0 - (x[0] > x[1]) * (x[1] > 0.2)

    points = Points(unit_square(1), np.random.default_rng(0).random((40, 2)))
    value = as_expression("f", f, (), x=SpatialCoordinate(points.mesh))
    assert Pointwise([value]).bind(PRESENT)(points)[:, 0] == pytest.approx(
        f(points.x.T)
    )
