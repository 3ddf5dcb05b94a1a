"""The chain gives the same numbers on several ranks as on one, on any mesh."""

import numpy as np
import pytest
from firedrake import *

import lsgr_fd as lsgr
from lsgr_fd.support.halos import Halo, Numbering
from lsgr_fd.support.parallel import gathered

pytestmark = pytest.mark.filterwarnings("ignore::lsgr_fd.AccuracyWarning")

LINE = np.sinh(np.linspace(-1, 1, 10)) / np.sinh(1)
POINTS = np.random.default_rng(0).uniform(-0.65, 0.65, (40, 2))
MESHES = {
    "graded": lambda comm: lsgr.grid_mesh(LINE, LINE[::3], comm=comm),
    "periodic": lambda comm: lsgr.grid_mesh(LINE, LINE, periodic=[0], comm=comm),
    "disk": lambda comm: UnitDiskMesh(2, comm=comm),
}


def cost(x):
    return sin(pi * x[0] + 2 * x[1] + 0.3)


def shrunk(x, z):
    """It has the period 2, since a rank may read a node on the seam at either end."""
    return [z * sin(pi * x[0] + 1), z * x[1]]


TILTED = lsgr.Linear([[0.1, 0.07], [0.07, 0.06]], [0.3, -0.2], 1, cost, neumann=0)
BACK = lsgr.Impulse(shrunk, 0.1, lsgr.Interval(0.1, 0.6), "inf")
PUSHES = [lsgr.Push([2, 1], 0.3, "inf"), lsgr.Push([-2, -1], 0.3, "inf")]
TARGETS = {
    lsgr.Inside(lambda x: (x[0] - 0.3) ** 2 + x[1] ** 2 - 0.03): lambda x: x[1],
    lsgr.At([-0.41, 0.23]): -0.5,
}
PROBLEMS = {
    "wide differences": TILTED,
    "targets": lsgr.Linear(0.01, [0.3, -0.2], 1, cost, dirichlet=TARGETS, neumann=0),
    "actions": lsgr.Linear(0.02, c=1, f=cost, neumann=0, actions=[BACK, *PUSHES]),
    "regimes with jumps": lsgr.Regimes(
        [
            TILTED,
            lsgr.Linear(
                0.02,
                c=1,
                jumps=lsgr.Jumps(2, shrunk, [-0.8, 0.97]),
            ),
        ],
        [[0, 1], [2, 0]],
    ),
}


@pytest.mark.parametrize("mesh", MESHES)
@pytest.mark.parametrize("name", PROBLEMS)
def test_values_gradients_and_errors(name, mesh):
    def numbers(comm):
        found = lsgr.solve(PROBLEMS[name], MESHES[mesh](comm), method="monotone")
        values = (found.evaluate(POINTS, what).ravel() for what in ("u", "g"))
        return np.concatenate([*values, [found.max_error]])

    # Off a grid, round-off decides between equally good rays on the coarser levels,
    # and so changes the guess.
    tolerance = 1e-3 if mesh == "disk" else 1e-9
    assert numbers(COMM_WORLD) == pytest.approx(numbers(COMM_SELF), abs=tolerance)


def test_sweeps_leave_the_ranks_equal():
    """Only the finest level sees the door in the wall."""

    def slowness(x, a):
        wall = And(abs(x[0] - 0.3) < 0.06, x[1] < 0.9)
        return -conditional(And(wall, abs(x[1] - 9 / 64) > 0.01), 200, 1)

    ways = lsgr.Finite([[1, 0], [0, 1], [-1, 0], [0, -1]])
    sides = {"dirichlet": {1: 0}, "confined": True}
    problem = lsgr.HJB(0, lambda x, a: a, 0, slowness, ways, sense="inf", **sides)
    x, values = np.array([[0.9, 0.2], [0.5, 0.3], [0.7, 0.05]]), []
    for comm in COMM_WORLD, COMM_SELF:
        mesh = UnitSquareMesh(32, 32, comm=comm)
        solution = lsgr.solve(problem, mesh, method="monotone")
        assert solution.iterations <= 40
        values.append(solution.evaluate(x))
    assert values[0] == pytest.approx(values[1], abs=1e-6)
    assert values[0] == pytest.approx(x[:, 0] + abs(x[:, 1] - 9 / 64), abs=0.02)


def test_a_halo_reads_far_rows_and_sums_them_back():
    # The first rank owns nothing.
    numbering = Numbering(COMM_WORLD, 4 * COMM_WORLD.rank)
    table = np.arange(2.0 * numbering.size).reshape(-1, 2) ** 2
    wanted = np.random.default_rng(COMM_WORLD.rank).integers(len(table), size=(5, 3))
    halo, own = Halo(numbering, wanted), table[numbering.numbers]
    assert np.array_equal(halo.read(own), table[wanted])
    assert np.array_equal(halo.read(own > 9), table[wanted] > 9)
    assert np.array_equal(gathered(COMM_WORLD, own), table)
    counts = np.bincount(gathered(COMM_WORLD, wanted).ravel(), minlength=len(table))
    expected = (counts[:, None] * table)[numbering.numbers]
    assert np.array_equal(halo.summed(table[wanted]), expected)
