"""Paths and densities on several ranks."""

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
