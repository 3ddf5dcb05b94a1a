"""Targets within the domain, parts of its boundary, and grids."""

import numpy as np
import pytest
import ufl
from catalogue import upwinding
from firedrake import *
from helpers import UNRESOLVED
from taped import order_of_the_remainder

import lsgr_fd as lsgr
from lsgr_fd.geometry.cells import Cells, Facets

SAMPLE = np.random.default_rng(0).uniform(0, 1, (20_000, 2))


def travel(target, value=0):
    return lsgr.HJB(
        b=lambda x, a: [cos(a), sin(a)],
        f=-1,
        controls=lsgr.Interval(0, 2 * pi, periodic=True),
        sense="inf",
        dirichlet={target: value},
        confined=True,
    )


def disk(centre, radius):
    return lsgr.Inside(
        lambda x: (x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2 - radius**2
    )


def miss(solution, centre, radius):
    exact = np.maximum(np.linalg.norm(SAMPLE - centre, axis=1) - radius, 0)
    return abs(solution.evaluate(SAMPLE) - exact).max() / exact.max()


@pytest.mark.parametrize(
    "n, centre", [(32, (0.5, 0.5)), (31, (0.5, 0.5)), (32, (0.507, 0.4931))]
)
@pytest.mark.parametrize("radius", [0, 0.002, 0.1])
def test_the_least_time_to_a_target_is_its_distance(n, centre, radius):
    target = disk(centre, radius) if radius else lsgr.At(centre)
    solution = lsgr.solve(travel(target), UnitSquareMesh(n, n))
    error = miss(solution, centre, radius)
    assert error < (2e-2 if radius else 1.5e-2)
    assert 0.3 < solution.max_error / (error * solution.u.dat.data_ro.max()) < 5


@UNRESOLVED
def test_the_mountain_car():
    def data(m, x, a):
        return [0, 0], [x[1], 0.001 * a - 0.0025 * m.cos(3 * x[0])], 0.01, 0.01

    problem = lsgr.HJB(
        b=lambda x, a: data(ufl, x, a)[1],
        c=0.01,
        f=-0.01,
        controls=lsgr.Finite([-1, 1]),
        sense="inf",
        dirichlet={lsgr.Where(lambda x: And(eq(x[0], 0.5), x[1] > 0)): 0},
        neumann=0,
    )
    solution = lsgr.solve(problem, RectangleMesh(32, 32, 0.5, 0.07, -1.2, -0.07))
    control = upwinding.Control(
        [(-1.2, 0.5), (-0.07, 0.07)],
        data,
        [-1, 1],
        [["neumann"] * 2] * 2,
        lambda m, x: 2.0 * ((x[0] < 0.5) | (x[1] <= 0)),
    )
    x = [-1.2, -0.07] + SAMPLE * [1.7, 0.14]
    exact = upwinding.extrapolated(control, [256, 256])(x)
    assert abs(solution.evaluate(x) - exact).mean() < 1.5e-2 * np.ptp(exact)
    # The best plan that is known arrives at the time 82.8.
    drive = lsgr.simulate(
        problem, solution, start=[-0.4, 0], times=np.linspace(0, 90, 451)
    )
    assert abs(drive.exit_time[0] / 82.8 - 1) < 0.02


def test_a_target_thinner_than_a_cell_is_a_wall():
    wall = lsgr.Inside(lambda x: abs(x[0] - 0.507) - 1e-4)
    solution = lsgr.solve(travel(wall, 2), UnitSquareMesh(32, 32))
    assert np.allclose(
        solution.evaluate([[0.1, 0.3], [0.9, 0.7]]), [2.407, 2.393], atol=2e-3
    )


def test_a_target_serves_adaptivity_on_a_curved_mesh():
    last = lsgr.solve_adaptive(
        travel(lsgr.At([0.11, 0.2])), lsgr.disk_mesh(0.2), max_error=0.015
    )[-1]
    x = SAMPLE - 0.5
    assert abs(last.evaluate(x) - np.linalg.norm(x - [0.11, 0.2], axis=1)).max() < 0.03


def test_the_edge_of_a_target_costs_no_order():
    def exact(x):
        return exp(x[0]) * cos(x[1]) + dot(x, x)

    problem = lsgr.Linear(
        1, f=4, dirichlet={disk((0.5, 0.45), 0.23): exact, "on_boundary": exact}
    )
    errors = [
        lsgr.solve(problem, UnitSquareMesh(n, n)).errors(exact)["L2_u"] for n in (8, 32)
    ]
    assert errors[1] < errors[0] / 10


def test_points_between_nodes_hold_a_string():
    problem = lsgr.Linear(
        1, dirichlet={lsgr.At([0.313, 0.71]): lambda x: x[0] ** 2}, neumann=0
    )
    solution = lsgr.solve(problem, UnitIntervalMesh(50))
    x = [0, 0.2, 0.5, 1]
    assert np.allclose(
        solution.evaluate(x), np.interp(x, [0.313, 0.71], [0.313**2, 0.71**2])
    )


def test_a_target_may_move_in_time():
    t = Constant(0)
    front = lsgr.Inside(lambda x: x[0] - t)
    # u = 1 − exp(t − x) melts from the front x = t.
    problem = lsgr.Linear(
        1, dirichlet={front: 0, "on_boundary": lambda x: 1 - exp(t - x[0])}
    )
    *_, (_, last) = lsgr.evolve(
        problem,
        IntervalMesh(50, 2),
        initial=lambda x: 1 - exp(-x[0]),
        times=np.linspace(0, 0.5, 21),
        time=t,
    )
    assert last.errors(lambda x: max_value(1 - exp(0.5 - x[0]), 0))["L2_u"] < 2e-3


def test_a_gradient_by_the_values_on_targets():
    value = Constant(1.0)

    def functional():
        given = {
            lsgr.At([0.71]): value**2,
            lsgr.Inside(lambda x: x[0] - 0.13): lambda x: value * x[0],
        }
        solution = lsgr.solve(
            lsgr.Linear(1, 1, dirichlet=given, neumann=0), UnitIntervalMesh(10)
        )
        return assemble(solution.u**2 * dx)

    assert order_of_the_remainder(functional, value, Constant(1.0)) > 1.9


def test_noise_misses_a_point_and_that_is_said():
    problem = lsgr.Linear(1, f=-1, dirichlet={lsgr.At([0.5, 0.5]): 0}, neumann=0)
    with pytest.warns(lsgr.AccuracyWarning) as caught:
        lsgr.solve(problem, UnitSquareMesh(8, 8))
    assert any("smaller than a cell" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    "target, options, words",
    [
        (lsgr.At([0.5, 1.2]), {}, r"`At` \(0.5, 1.2\), which is outside"),
        (lsgr.At([0.1, 0.2, 0.3]), {}, "At's `points` has the shape"),
        (disk((0.5, 1.03), 0.02), {}, "`Inside` a level set that is positive all over"),
        (disk((0.5, 0.5), 0.2), {"method": "weak"}, "`Inside` needs the monotone"),
        (lsgr.At([0, 0]), {"method": "least_squares"}, "`At` needs the monotone"),
        (lsgr.Where(lambda x: x[0] > 2), {}, "`Where` that holds at the centre of no"),
    ],
)
def test_a_bad_place_is_named(target, options, words):
    with pytest.raises(ValueError, match=words):
        lsgr.solve(travel(target), UnitSquareMesh(8, 8), **options)


@pytest.mark.parametrize("method", ["least_squares", "weak", "monotone"])
def test_where_is_the_marker_that_it_describes(method):
    mesh = lsgr.grid_mesh(np.linspace(0, 0.1 * 3, 7), np.linspace(0, 1, 7) ** 2)
    first, second = (
        lsgr.solve(
            lsgr.Linear(1, f=-1, dirichlet={key: 1}, neumann=0), mesh, method=method
        )
        for key in (2, lsgr.Where(lambda x: eq(x[0], 0.3)))
    )
    assert np.array_equal(first.u.dat.data_ro, second.u.dat.data_ro)


def test_where_follows_refinement_and_its_constants():
    end = Constant(0.5)
    part = lsgr.Where(lambda x: And(x[1] < 1e-9, x[0] < end))
    problem = lsgr.Linear(1, f=-1, dirichlet={part: 0}, neumann=0)
    last = lsgr.solve_adaptive(problem, UnitSquareMesh(4, 4), max_error=0.01)[-1]
    held, free = last.evaluate([[0.49, 0], [0.52, 0]])
    assert abs(held) < 1e-12 and free > 0.05
    solver = lsgr.Solver(problem, UnitSquareMesh(4, 4), warn=False)
    solver.solve()
    end.assign(1)
    assert solver.solve().errors(lambda x: x[1] - x[1] ** 2 / 2)["L2_u"] < 1e-8
    with pytest.raises(ValueError, match="`Where` reads `time`"):
        lsgr.evolve(problem, UnitSquareMesh(4, 4), initial=0, times=[0.5, 1], time=end)


def test_where_fixes_nodes_of_a_moved_mesh():
    mesh = UnitSquareMesh(6, 6)
    moved = lsgr.move_mesh(
        mesh, monitor=lambda x: 1 + 3 * x[1], fixed=lsgr.Where(lambda x: eq(x[0], 0))
    )
    x, y = (m.coordinates.dat.data_ro for m in (mesh, moved))
    assert (
        np.array_equal(x[x[:, 0] == 0], y[x[:, 0] == 0])
        and abs(x - y)[x[:, 0] == 1].max() > 0.05
    )


@pytest.mark.parametrize(
    "d, periodic", [(1, ()), (1, [0]), (2, [1]), (3, ()), (3, [0, 2])]
)
def test_a_grid_has_its_volume_and_its_sides(d, periodic):
    axes = [k + (k + 1) * np.linspace(0, 1, 5) ** 1.5 for k in range(d)]
    mesh, lengths = lsgr.grid_mesh(*axes, periodic=periodic), np.arange(1, d + 1)
    cells = Cells(mesh)
    assert np.isclose(cells.volumes.sum(), lengths.prod())
    assert np.allclose(cells.periods, lengths * np.isin(range(d), periodic))
    facets = Facets(cells)
    x = facets.frames(cells.vertices[facets.corners])[0]
    assert set(facets.marked) == {
        2 * k + end for k in range(d) if k not in periodic for end in (1, 2)
    }
    for marker, mask in facets.marked.items():
        k, upper = divmod(marker - 1, 2)
        assert np.array_equal(mask, np.isclose(x[..., k], axes[k][-upper]).all(axis=1))


@pytest.mark.parametrize(
    "axes, periodic, words",
    [
        ([], (), "holds 0 arrays"),
        ([[0, 2, 1]], (), r"`axes\[0\]` must be"),
        ([[0, 1, 2]], [1], "`periodic` is"),
        ([[0, 1, 2]], [0], "shorter than half the period"),
    ],
)
def test_a_bad_grid_is_named(axes, periodic, words):
    with pytest.raises(ValueError, match=words):
        lsgr.grid_mesh(*axes, periodic=periodic)
