"""Explicit steps give the same numbers on several ranks as on one."""

import numpy as np
import pytest
from firedrake import *

import lsgr_fd as lsgr

POINTS = np.random.default_rng(0).uniform(-1, 1, (40, 2))
SIDES = {
    "sides": {"dirichlet": {3: 0.5}, "neumann": lambda x: x[1]},
    "periodic": {"confined": True},
}


# With three cells, a rank has one or two planes of the companion's grid.
@pytest.mark.parametrize(("sides", "n"), [("sides", 3), ("sides", 9), ("periodic", 3)])
def test_a_game_with_an_obstacle_and_an_event(sides, n):
    sets = lsgr.Interval(-1, 1), lsgr.Finite([-0.3, 0.3])
    game = lsgr.Isaacs(
        A=0,
        b=lambda x, a, b: [cos(pi * x[0]) + b, a],
        controls=sets,
        upper_obstacle=lambda x: 1.5 + x[1] / 2,
        **SIDES[sides],
    )
    found = []
    for comm in (COMM_WORLD, COMM_SELF):
        axes = np.linspace(-1, 1, n + 1), np.linspace(-1, 1, 7) ** 3
        periodic = [0] * (sides == "periodic")
        *_, (_, last) = lsgr.evolve(
            game,
            lsgr.grid_mesh(*axes, periodic=periodic, comm=comm),
            initial=lambda x: sin(pi * x[0] + x[1]),
            times=[0, 0.3],
            events={0.1: lambda u, x: u(x) / 2},
            warn=False,
        )
        assert last.history == []
        found.append([*last.evaluate(POINTS), last.max_error, last.steps])
    assert found[0] == pytest.approx(found[1], abs=1e-8)
