"""Actions on several ranks, some of which own no node of a coarse level."""

import numpy as np
import pytest
from firedrake import *

import lsgr_fd as lsgr


def test_an_impulse_from_a_side_in_time():
    back = lsgr.Impulse(lambda x, z: x[0] + z, 0.2, lsgr.Interval(-1e6, 1e6), "inf")
    problem = lsgr.Linear(A=1, c=1, dirichlet=5, actions=[back])
    x = np.linspace(-1, 1, 5)
    exact = 0.2 / (np.cosh(1) - 1) * np.cosh(x)
    solution = lsgr.solve(problem, mesh := IntervalMesh(3, -1, 1), warn=False)
    *_, (_, last) = lsgr.evolve(
        problem, mesh, initial=solution, times=[0, 0.1, 0.2], warn=False
    )
    assert np.allclose([solution.evaluate(x), last.evaluate(x)], exact, atol=0.01)


def test_an_impulse_at_the_price_of_a_potential():
    """U − x² is the most of 0.2 − x² − f."""
    move = lsgr.Impulse(
        lambda x, z: [z], lambda x, z: z**2 - x[0] ** 2, lsgr.Interval(-1, 1)
    )
    problem = lsgr.Linear(A=0.1, c=1, f=-1, dirichlet=-5, actions=[move])
    solution, x = lsgr.solve(problem, IntervalMesh(10, -1, 1)), np.linspace(-1, 1, 5)
    assert np.allclose(solution.evaluate(x), 1.2 + x**2, atol=0.01)


def test_every_rank_refuses_a_round_trip_that_pays():
    back = lsgr.Impulse(lambda x, z: x - as_vector([0.51, 0.3]), 0, lsgr.Finite([0]))
    problem = lsgr.Linear(A=0.1, c=1, actions=[lsgr.Push([1.7, 1], -0.1), back])
    with pytest.raises(ValueError, match="round trip .* pays"):
        lsgr.solve(problem, RectangleMesh(8, 8, 2, 2))
