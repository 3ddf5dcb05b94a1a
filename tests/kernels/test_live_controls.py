"""The Constants in a control set are read again at each solve."""

import numpy as np
import pytest
from firedrake import *
from helpers import max_error

import lsgr_fd as lsgr
from lsgr_fd.geometry.points import Points
from lsgr_fd.kernels.search import Search, no_controls
from lsgr_fd.problems.data.inputs import inputs
from lsgr_fd.problems.data.parameters import PRESENT
from lsgr_fd.problems.equation import equation_of
from lsgr_fd.problems.jet import symbol

SETS = {
    "interval": lambda top: lsgr.Interval(0, top),
    "expression": lambda top: lsgr.Interval(-top, sqrt(top**2)),
    "finite": lambda top: lsgr.Finite([0, top]),
    "vectors": lambda top: lsgr.Finite([[0, 1], top * Constant([1, 1])]),
    "box": lambda top: lsgr.Box(lsgr.Interval(0, top), lsgr.Interval(0, 1)),
}


def pushing(controls):
    """Return sup (u'' + α) = 0, which is solved by max α · x (1 − x) / 2."""
    return lsgr.HJB(
        A=1, f=lambda x, a: -(a[0] if a.ufl_shape else a), controls=controls
    )


@pytest.mark.parametrize("kind", [*SETS, "real"])
def test_a_solver_follows_the_set(kind):
    mesh = UnitIntervalMesh(4)
    top = Function(FunctionSpace(mesh, "R", 0)) if kind == "real" else Constant(0)
    solver = lsgr.Solver(pushing(SETS.get(kind, SETS["interval"])(top)), mesh)
    for value in (2, 5, 1):
        top.assign(value)
        error = max_error(solver.solve().u, lambda x: top * x[0] * (1 - x[0]) / 2)
        assert error < 1e-8


def test_the_set_follows_the_time():
    t = Constant(0)
    problem = lsgr.HJB(
        A=1, f=lambda x, a: -a, controls=lsgr.Interval(0, t), neumann={1: 0, 2: 2}
    )
    mesh, times = UnitIntervalMesh(4), np.linspace(0, 1, 21)
    *_, (_, last) = lsgr.evolve(
        problem,
        mesh,
        initial=lambda x: x[0] ** 2,
        times=times,
        time_error=np.inf,
        time=t,
    )
    assert max_error(last.u, lambda x: x[0] ** 2 + 2 * t + t**2 / 2) < 3e-3


def test_values_that_make_no_set_are_refused_at_the_next_solve():
    top = Constant(1)
    controls = lsgr.Interval(0, top)
    solver = lsgr.Solver(pushing(controls), UnitIntervalMesh(4))
    solver.solve()
    for value, message in ((-1, "reversed"), (np.nan, "finite")):
        top.assign(value)
        with pytest.raises(ValueError, match=message):
            solver.solve()
    top.assign(3)
    assert (controls.lo, controls.hi) == (0, 3)
    assert lsgr.Finite([1, 2 * top]).values.tolist() == [1, 6]
    assert solver.solve().control.dat.data_ro == pytest.approx(3)


def test_the_number_of_controls_has_a_far_limit():
    many, a = lsgr.Interval(0, 2, samples=999_999), symbol()
    search = Search(sin(a), many, [a], [a]).bind(PRESENT)
    points = Points(UnitIntervalMesh(1), np.zeros((1, 1)))
    assert search(points, no_controls(many, 1)) == pytest.approx(pi / 2)
    with pytest.raises(ValueError, match="`controls` .* limit"):
        lsgr.solve(pushing(lsgr.Box(*[lsgr.Interval(0, 1)] * 20)), UnitIntervalMesh(2))


def test_an_equations_inputs_are_the_users_alone():
    mesh = UnitIntervalMesh(2)
    x, a, top, edge = SpatialCoordinate(mesh), Constant(1), Constant(2), Constant(3)
    w = Function(FunctionSpace(mesh, "CG", 1))
    control = lsgr.HJB(A=a, f=w, controls=lsgr.Interval(0, top), dirichlet=edge)
    transport = lsgr.OptimalTransport(source=a, target=1 + w.dx(0) ** 2)
    assert inputs(equation_of(control, x)) == [a, top, edge, w]
    assert inputs(equation_of(transport, x)) == [a, w]
