"""The pointwise kernels agree with Firedrake's, and the search with brute force."""

import numpy as np
import pytest
import ufl
from firedrake import *
from helpers import nodes, unit_square

import lsgr_fd as lsgr
from lsgr_fd.geometry.points import Points
from lsgr_fd.kernels.pointwise import Pointwise
from lsgr_fd.kernels.search import Search, no_controls
from lsgr_fd.problems.data.parameters import PRESENT
from lsgr_fd.problems.jet import symbol


def test_every_operator_agrees_with_firedrakes_interpolation():
    mesh = unit_square(3)
    field = Function(FunctionSpace(mesh, "CG", 2)).interpolate(
        SpatialCoordinate(mesh)[0] ** 2
    )
    real = Function(FunctionSpace(mesh, "R", 0)).assign(1.5)

    def formula(x):
        s, t = x[0] / 2 + 0.1, x[1] - 0.4
        M = Constant([[2, 1], [0, 3]]) + outer(x, x)
        i, j = indices(2)
        entries = [f(s) for f in (sqrt, exp, ln, sin, cos, tan, sinh, cosh, tanh)]
        entries += [f(s) for f in (asin, acos, atan, erf)] + [
            abs(t),
            sign(t),
            t**3,
            s**t,
            t**-1,
        ]
        entries += [
            atan2(t, s),
            max_value(s, t),
            min_value(s, t),
            bessel_J(1, s),
            bessel_Y(0, s),
        ]
        entries += [conditional(And(s > t, Not(Or(le(t, 0), eq(s, 9)))), M, M.T)[0, 1]]
        entries += [
            det(M),
            inv(M)[0, 1],
            cofac(M)[1, 0],
            inner(dev(M), sym(M)),
            M[i, j] * M[j, i],
        ]
        entries += [
            div(grad(sin(s * t))),
            curl(M * x),
            dot(grad(field), perp(x)),
            real * field,
        ]
        return as_vector(entries)

    expression = formula(SpatialCoordinate(mesh))
    f = Function(VectorFunctionSpace(mesh, "DG", 1, dim=len(expression))).interpolate(
        expression
    )
    values = (
        Pointwise([expression])
        .bind(PRESENT)(Points(mesh, nodes(f)))
        .reshape(f.dat.shape)
    )
    assert values == pytest.approx(f.dat.data_ro, rel=1e-11, abs=1e-12)


@pytest.mark.parametrize(
    "controls",
    [
        lsgr.Interval(0, 2 * pi, periodic=True),
        lsgr.Interval(-1, 4),
        lsgr.Box(
            lsgr.Interval(0, 2 * pi, periodic=True, samples=24), lsgr.Interval(-1, 1)
        ),
    ],
)
def test_the_search_finds_the_global_maximum_from_any_warm_start(controls):
    random, box = np.random.default_rng(5), isinstance(controls, lsgr.Box)
    weights, alpha = symbol(8), symbol(*controls._shape)

    def objective(w, a, b, functions):
        waves = sum(w[k] * functions.sin((k + 1) * a + w[k + 4]) for k in range(4))
        return waves - 2 * (b - w[0] * functions.cos(a)) ** 2 * box

    value = objective(weights, *(alpha if box else (alpha, 0)), ufl)
    search = Search(value, controls, [value], [weights, alpha]).bind(PRESENT)
    w = random.normal(size=(300, 8))
    side = controls.intervals[0]
    a, b = np.linspace(side.lo, side.hi, 600), np.linspace(-1, 1, 80 if box else 1)
    brute = objective(w.T[..., None, None], a[:, None], b, np).max(axis=(1, 2))
    points = Points(unit_square(1), np.zeros((300, 2)))
    cold = no_controls(controls, 300)
    for start in (cold, random.random(cold.shape)):
        assert (search(points, w, start)[:, 0] >= brute - 1e-9).all()
        assert (start[:, 0] >= side.lo).all() and (start[:, 0] <= side.hi).all()


def test_a_kernel_reads_no_data_until_it_is_bound():
    points, kernel = Points(unit_square(2), np.zeros((1, 2))), Pointwise([Constant(3)])
    with pytest.raises(AttributeError, match="parameters"):
        kernel(points)
    assert kernel.bind(PRESENT)(points) == 3
