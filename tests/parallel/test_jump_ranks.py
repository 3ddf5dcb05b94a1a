"""A law's rule and the short jumps do not depend on the number of ranks."""

import numpy as np
import pytest
from firedrake import COMM_SELF, COMM_WORLD
from scipy import stats

import lsgr_fd as lsgr


# On the second mesh, some rank has no node of the coarser level.
@pytest.mark.parametrize("cells", [(6, 4), (1, 2)])
def test_short_and_long_jumps(cells):
    short = stats.multivariate_normal([1e-3, 0], [[1e-5, -5e-6], [-5e-6, 1e-5]])
    jumps = [
        lsgr.Jumps(1e3, lambda x, z: x + z, short),
        lsgr.Jumps(2, lambda x, z: [x[0] + z, x[1]], stats.norm(0, 3)),
    ]
    problem = lsgr.Linear(
        c=1, f=lambda x: x[0] * x[1], jumps=jumps, dirichlet={1: 0}, neumann=0
    )
    axes = [np.linspace(0, 1, n + 1) for n in cells]
    x = np.random.default_rng(0).uniform(0, 1, (20, 2))
    together, alone = (
        lsgr.solve(problem, lsgr.grid_mesh(*axes, comm=comm), warn=False)
        for comm in (COMM_WORLD, COMM_SELF)
    )
    assert together.evaluate(x) == pytest.approx(alone.evaluate(x), abs=1e-6)
    assert together.max_error == pytest.approx(alone.max_error, rel=1e-3)
