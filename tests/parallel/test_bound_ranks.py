"""The bound on the error does not depend on the ranks."""

import pytest
from firedrake import *

import lsgr_fd as lsgr


@pytest.mark.parametrize("cells", [(2,), (4, 4)])
def test_the_bound_is_that_of_one_rank(cells):
    def bound(comm):
        kind = UnitIntervalMesh if len(cells) == 1 else UnitSquareMesh
        problem = lsgr.Linear(1, f=lambda x: exp(6 * x[0]))
        return lsgr.solve(problem, kind(*cells, comm=comm), warn=False).error_bound()

    assert bound(COMM_WORLD) == pytest.approx(bound(COMM_SELF), rel=1e-3)
