"""A `pc_python_type` may name a function that returns the preconditioner."""

import sys
from types import SimpleNamespace

import pytest
from firedrake import PMGPC
from helpers import difference, unit_square

import lsgr_fd as lsgr


class Jacobi:
    def setUp(self, pc):
        self.diagonal = pc.getOperators()[1].getDiagonal()

    def apply(self, pc, x, y):
        y.pointwiseDivide(x, self.diagonal)


@pytest.mark.parametrize("kind", [Jacobi, PMGPC])
def test_a_factory_serves_as_its_class_does(kind, monkeypatch):
    module = SimpleNamespace(Kind=kind, make=lambda: kind())
    monkeypatch.setitem(sys.modules, "mine", module)
    problem, mesh = lsgr.Linear(1, f=-1), unit_square(4)
    by_class, by_factory = (
        lsgr.solve(
            problem,
            mesh,
            method="least_squares",
            solver_parameters={"pc_type": "python", "pc_python_type": name},
            warn=False,
        )
        for name in ("mine.Kind", "mine.make")
    )
    assert by_factory.linear_iterations == by_class.linear_iterations
    assert difference(by_factory.u, by_class.u) < 1e-12
    assert by_factory.evaluate([0.5, 0.5]) == pytest.approx(0.0736713, rel=0.02)
