"""Derivatives, controls and their errors do not depend on the ranks, or on a file."""

import os

import numpy as np
import pytest
from firedrake import *

import lsgr_fd as lsgr

POINTS = np.random.default_rng(0).uniform(0.01, 0.99, (60, 2))


def solved(cells, comm):
    """The control switches on a noise of rank one, and the cost is a Function."""
    mesh = UnitSquareMesh(cells, cells, comm=comm)
    x, y = SpatialCoordinate(mesh)
    cost = Function(FunctionSpace(mesh, "CG", 2)).interpolate(sin(2 * x + 3 * y))
    problem = lsgr.HJB(
        A=lambda x, a: (0.2 + 0.1 * a) * as_matrix([[1, 0.3], [0.3, 0.091]]),
        c=1,
        f=lambda x, a: cost + a * a,
        controls=lsgr.Interval(-1, 1),
        neumann={1: 0},
        dirichlet=lambda x: sin(2 * x[0] + 3 * x[1]) / 4,
    )
    return lsgr.solve(problem, mesh, method="monotone", warn=False)


@pytest.mark.parametrize("cells", [1, 6])
def test_errors_at_points(cells):
    alone, together = (solved(cells, comm) for comm in (COMM_SELF, COMM_WORLD))
    together.save(path := f"{os.environ['LSGR_TEST_FOLDER']}/errors.h5")
    for solution in (together, lsgr.load(path)):
        for what in ("u", "g", "hessian", "control"):
            error = alone.evaluate_error(POINTS, what)
            found, wanted = (s.evaluate(POINTS, what) for s in (solution, alone))
            assert abs(found - wanted).max() < 0.01 * error.max()
            found = solution.evaluate_error(POINTS, what)
            assert abs(found - error).max() < 0.05 * error.max()
