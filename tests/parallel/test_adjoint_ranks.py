"""Gradients and densities on several ranks."""

import pytest
import taped
from firedrake import *

import lsgr_fd as lsgr


@pytest.mark.parametrize(
    ("case", "method"),
    [
        (taped.linear, "least_squares"),
        (taped.obstacle, "weak"),
        (taped.steered_jumps, "weak"),
        (taped.steered_jumps, "monotone"),
    ],
)
def test_gradients_match_differences(case, method):
    mesh = UnitSquareMesh(4, 4)
    data, problem = case(mesh)
    taped.check(data, lambda: taped.cost(lsgr.solve(problem, mesh, method=method)))


@pytest.mark.filterwarnings("ignore::lsgr_fd.AccuracyWarning")
def test_the_density_is_that_of_one_rank():
    def mean(comm):
        mesh = UnitSquareMesh(6, 6, comm=comm)
        problem = lsgr.Linear(
            A=[[0, 0], [0, 0.1]],
            b=lambda x: [x[1] * (1 - x[0]) - x[0], 0],
            c=1,
            f=1,
            confined=(1, 2),
            neumann=0,
        )
        density = lsgr.stationary_density(problem, lsgr.solve(problem, mesh))
        return assemble(SpatialCoordinate(mesh)[0] * density * dx)

    assert mean(COMM_WORLD) == pytest.approx(mean(COMM_SELF), rel=1e-6)
