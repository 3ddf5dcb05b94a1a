"""The wide stencils reach across the ranks, and give one rank's numbers."""

import numpy as np
import pytest
from catalogue import convex, doubts
from firedrake import *

import lsgr_fd as lsgr

POINTS = np.random.default_rng(0).uniform(-0.9, 0.9, (40, 2))
RIDGE = convex.ridge(np.cos(0.5), np.sin(0.5))
PROBLEMS = {
    "masses": lsgr.MongeAmpere(0, convex.radius, masses={(0.13, -0.21): 2, (0, 0): 1}),
    "unattained": lsgr.MongeAmpere(
        1, lambda x: x[0] ** 2 - x[1] ** 2 + x[0] * x[1] ** 2
    ),
    "ergodic": lsgr.MongeAmpere(lambda x: x[0], neumann=1, ergodic=True),
    "eigenvalue": lsgr.FullyNonlinear(
        lambda x, u, p, H: lsgr.eigenvalues(H)[0] - 1, lambda x: RIDGE(x) + dot(x, x)
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_values_and_errors(name):
    def numbers(comm):
        mesh, options = convex.square(6, comm=comm), {"snes_rtol": 1e-10}
        with doubts():
            found = lsgr.solve(
                PROBLEMS[name], mesh, method="monotone", solver_parameters=options
            )
        return np.append(found.evaluate(POINTS), found.max_error)

    assert numbers(COMM_WORLD) == pytest.approx(numbers(COMM_SELF), abs=1e-6)
