"""Paths and densities on several ranks."""

import os

import numpy as np
import pytest
from firedrake import *

import lsgr_fd as lsgr

RANK = COMM_WORLD.rank


@pytest.fixture(scope="module")
def solved():
    problem = lsgr.Linear(0.2, c=0.5, f=-1, neumann=0)
    return problem, lsgr.solve(problem, UnitIntervalMesh(8))


@pytest.mark.parametrize(
    "name, value",
    [
        ("start", 0.1 * RANK),
        ("times", [0, 1 + RANK]),
        ("paths", RANK),
        ("seed", RANK),
        ("regime", RANK),
    ],
)
def test_paths_refuse_arguments_that_differ(solved, name, value):
    with pytest.raises(ValueError, match=f"`{name}` differs between the ranks"):
        lsgr.simulate(*solved, **{"start": 0.5, "times": [0, 1], name: value})


@pytest.mark.parametrize(
    "name, value",
    [
        ("initial", [0.1 * RANK]),
        ("initial", lambda x: x[0] + 0.1 * (1 + RANK)),
        ("times", range(2 + RANK)),
        ("warn", not RANK),
    ],
)
def test_densities_refuse_arguments_that_differ(solved, name, value):
    with pytest.raises(ValueError, match=f"`{name}` differs between the ranks"):
        lsgr.evolve_density(*solved, **{"initial": 1, "times": [0, 1], name: value})


@pytest.mark.parametrize("cells", [2, 16])
def test_the_policy_is_that_of_one_rank_and_survives_a_file(cells):
    """The state leaves a ridge: to stop near −1, or to be sent out through 1."""
    problem = lsgr.HJB(
        b=lambda x, a: [a],
        c=0.1,
        f=lambda x, a: -1 - a * a,
        controls=lsgr.Interval(-2, 2),
        sense="inf",
        dirichlet=0,
        upper_obstacle=lambda x: conditional(x[0] < -0.7, 0, 9),
        actions=[lsgr.Impulse(lambda x, z: [x[0] + z], 0.3, lsgr.Interval(0, 0.3))],
    )
    x = np.linspace(-0.99, 0.98, 40)

    def behaviour(s):
        fields = [s.evaluate(x, what) for what in ("contact", "action", "impulse")]
        paths = lsgr.simulate(problem, s, start=x, times=np.linspace(0, 1, 11))
        return np.array([*fields, paths.value])

    alone, together = (
        lsgr.solve(problem, IntervalMesh(cells, -1, 1, comm=comm), warn=False)
        for comm in (COMM_SELF, COMM_WORLD)
    )
    together.save(path := f"{os.environ['LSGR_TEST_FOLDER']}/policy.h5")
    expected = behaviour(alone)
    for solution in (together, lsgr.load(path)):
        assert behaviour(solution) == pytest.approx(expected, abs=1e-4)
    assert together.evaluate(x, "control") == pytest.approx(
        alone.evaluate(x, "control"), abs=1e-4
    )
