"""Densities and their exits are the same on any number of ranks."""

import numpy as np
import pytest
from firedrake import *
from scipy import stats
from scipy.sparse import csgraph
from taped import reduced_functional

import lsgr_fd as lsgr
from lsgr_fd.process.traps import in_two_closed_classes
from lsgr_fd.support.halos import Numbering

pytestmark = pytest.mark.filterwarnings("ignore::lsgr_fd.AccuracyWarning")


def alone_and_together(calculate):
    alone, together = calculate(COMM_SELF), calculate(COMM_WORLD)
    assert together == pytest.approx(alone, rel=1e-5, abs=1e-9)
    return together


def mean(density):
    x = SpatialCoordinate(density.function_space().mesh())
    return assemble(x[0] * density * dx)


@pytest.mark.parametrize("cells", [2, 32])
def test_a_decision_between_bounds_that_close(cells):
    bound = 0.8 * exp(-0.8 * (t := Constant(0)))
    problem = lsgr.Linear(0.5 / bound**2, lambda x: [1.2 / bound - 9.2 * x[0]])

    def chances(comm):
        mesh = IntervalMesh(cells, -1, 1, comm=comm)
        run = lsgr.evolve_density(problem, mesh, initial=[0], times=[0, 0.5, 1], time=t)
        return [density.exited[2] for _, density in run]

    found = alone_and_together(chances)
    assert cells == 2 or found == pytest.approx([0.24332, 0.74404], abs=1e-3)


def test_jumps_a_target_and_a_wall_in_the_plane():
    jumps = lsgr.Jumps(2, lambda x, z: x + z, stats.multivariate_normal([0, 0], 0.05))
    ends = {1: 0, lsgr.Inside(lambda x: dot(x, x) - 0.1): 0}
    problem = lsgr.Linear(
        0.05, [0.3, -0.2], dirichlet=ends, robin=lsgr.Robin(1), jumps=jumps
    )

    def exits(comm):
        mesh, start = UnitSquareMesh(5, 5, comm=comm), lsgr.At([0.6, 0.7])
        steady = lsgr.stationary_density(problem, mesh, source=start)
        ((_, last),) = lsgr.evolve_density(problem, mesh, initial=start, times=[0, 1])
        assert sum(steady.exited.values()) == pytest.approx(1)
        return [*steady.exited.values(), *last.exited.values(), mean(last)]

    alone_and_together(exits)


def test_the_gradient_through_switches_and_deep_wells():
    def slope(comm):
        k, mesh = Constant(0.013), IntervalMesh(40, -2, 2, comm=comm)
        problem = lsgr.HJB(
            A=0.04,
            b=lambda x, a: [a],
            c=3,
            f=lambda x, a: -((x[0] ** 2 - 1) ** 2) - k * x[0],
            controls=lsgr.Finite([-1, 1]),
            sense="inf",
            neumann=0,
        )

        def functional():
            solution = lsgr.solve(problem, mesh, method="monotone")
            return mean(lsgr.stationary_density(problem, solution))

        reduced = reduced_functional([k], functional)
        return [float(reduced.derivative()[0]), float(reduced([k]))]

    assert alone_and_together(slope)[0] < -1


def test_the_closed_classes_of_random_graphs():
    for seed in range(40):
        successors = np.random.default_rng(seed).integers(30, size=(30, 2))
        successors[:, 1] = np.where(
            successors[:, 1] < seed, range(30), successors[:, 1]
        )
        graph = np.eye(30)[successors].sum(axis=1)
        reaches = np.isfinite(csgraph.shortest_path(graph))
        closed = (reaches <= reaches.T).all(axis=1)
        own = np.array_split(successors, COMM_WORLD.size)[COMM_WORLD.rank]
        found = in_two_closed_classes(Numbering(COMM_WORLD, len(own)), own)
        assert len(found) == 2 * (not reaches[closed][:, closed].all())
        assert closed[found].all() and reaches[found][:, found].sum() == len(found)


def test_noise_along_one_axis_leaves_two_traps_on_the_other():
    def density(drift):
        problem = lsgr.Linear([[1, 0], [0, 0]], lambda x: [0, drift(x[1])], neumann=0)
        return lsgr.stationary_density(problem, RectangleMesh(4, 4, 1, 1, -1, -1))

    with pytest.raises(ValueError, match="no single stationary density"):
        density(lambda y: y)
    assert assemble(density(lambda y: -y) * dx) == pytest.approx(1)
