"""The ranks share the paths, and draw the same ones as one rank does."""

import numpy as np
import pytest
from firedrake import *
from scipy import stats

import lsgr_fd as lsgr


@pytest.mark.parametrize("paths", [3, 1500])
def test_the_paths_are_those_of_one_rank(paths):
    def drawn(comm):
        mesh = UnitIntervalMesh(8, comm=comm)
        (x,) = SpatialCoordinate(mesh)
        drift = Function(FunctionSpace(mesh, "CG", 1)).interpolate(0.5 - x)
        jumps = lsgr.Jumps(2, lambda x, z: [x[0] + z], stats.norm(0, 0.2))
        problem = lsgr.Linear(
            0.05, drift, 1, -x, dirichlet={1: 1}, neumann=0, jumps=jumps
        )
        found = lsgr.simulate(
            problem, mesh, start=0.5, times=[0, 0.3], paths=paths, seed=1
        )
        return np.column_stack([found.x[:, -1], found.value, found.exit_time])

    assert drawn(COMM_WORLD) == pytest.approx(drawn(COMM_SELF))
