"""Coordinates that differ by round-off are one place."""

import numpy as np
import pytest
from firedrake import *

import lsgr_fd as lsgr
from lsgr_fd.elements.partition import named_facets
from lsgr_fd.geometry.cells import Cells, Facets
from lsgr_fd.problems.conditions import as_markers

AXIS = np.linspace(-2, 2, 41)


def vertices(mesh):
    return np.sort(mesh.coordinates.dat.data_ro)


@pytest.mark.parametrize("unit, origin", [(1, 0), (1e-9, 0), (1e7, 0), (1, 1e8)])
@pytest.mark.parametrize("at", [0, 20, 23, 40])
def test_a_grid_has_one_of_each_run_of_roundings(unit, origin, at):
    axis = origin + unit * AXIS
    run = axis[at] + np.spacing(abs(axis).max()) * np.array([-2, -1, 0, 1, 3])
    given = np.sort(np.append(axis, run))
    found = vertices(lsgr.grid_mesh(given))
    assert (found - origin) / unit == pytest.approx(AXIS, abs=1e-7)
    assert (found[0], found[-1]) == (given[0], given[-1])


@pytest.mark.parametrize(
    "axis",
    [
        np.append(0, np.geomspace(1e-30, 1, 31)),
        np.append(np.linspace(0, 1e-10, 9), np.linspace(0, 1, 9)[1:]),
    ],
    ids=["geometric", "Shishkin"],
)
def test_a_graded_grid_keeps_its_points(axis):
    assert np.array_equal(vertices(lsgr.grid_mesh(axis)), axis)
    assert not Cells(lsgr.grid_mesh(axis, axis)).degenerate.any()


def test_another_mesh_with_a_cell_of_round_off_is_refused():
    mesh = TensorRectangleMesh(np.union1d(AXIS, [0.3]), [0, 1, 2])
    with pytest.raises(ValueError, match=r"no volume at \(0.3, "):
        lsgr.solve(lsgr.Linear(1, f=-1), mesh)


def facets_where(mesh, condition):
    facets = Facets(Cells(mesh))
    markers = as_markers("dirichlet", lsgr.Where(condition), SpatialCoordinate(mesh))
    return facets, named_facets(facets, markers, "dirichlet")


@pytest.mark.parametrize(
    "condition, sides",
    [
        (lambda x: eq(x[0], pi), [2]),
        (lambda x: ge(x[0], pi), [2]),
        (lambda x: x[0] < pi, [1, 3, 4, 5, 6]),
        (lambda x: pi - x[0], [1, 3, 4, 5, 6]),
        (lambda x: eq(sin(x[0]), 0), [1, 2]),
        (lambda x: eq(sqrt(x[0]), sqrt(pi)), [2]),
        (lambda x: Or(eq(x[1], Constant(0.3e-9)), le(x[2], 0)), [4, 5]),
        (lambda x: eq(x[0], pi) * x[0], [2]),
    ],
)
def test_where_takes_a_side_whole_or_not_at_all(condition, sides):
    mesh = BoxMesh(7, 3, 3, pi, 0.3e-9, 1e6)
    x = mesh.coordinates.dat.data
    x += np.random.default_rng(0).integers(0, 3, x.shape) * np.spacing(x.max(axis=0))
    x[:, 1:] -= np.spacing(x.max(axis=0))[1:]
    facets, mask = facets_where(mesh, condition)
    assert np.array_equal(mask, np.any([facets.marked[s] for s in sides], axis=0))


def test_where_takes_a_slanted_side_through_the_origin():
    mesh, c, s = UnitSquareMesh(7, 7), np.cos(1), np.sin(1)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ [[c, s], [-s, c]]
    facets, mask = facets_where(mesh, lambda x: eq(c * x[1] - s * x[0], 0))
    assert np.array_equal(mask, facets.marked[3])


def test_where_reads_the_normal_of_a_curved_side():
    mesh = lsgr.disk_mesh(0.3)
    facets, mask = facets_where(mesh, lambda x: FacetNormal(mesh)[0] > 0.5)
    centres = facets.cells.vertices[facets.corners].mean(axis=1, keepdims=True)
    assert np.array_equal(mask, facets.frames(centres)[1][:, 0, 0] > 0.5)


def test_a_target_holds_the_nodes_on_its_edge():
    mesh = lsgr.grid_mesh(np.linspace(0, 1, 11))
    assert vertices(mesh)[3] > 0.3
    target = lsgr.Inside(lambda x: le(x[0], 0.3))
    problem = lsgr.Linear(1, f=-1, dirichlet={target: 0}, neumann=0)
    edge, beyond = lsgr.solve(problem, mesh, warn=False).evaluate([0.3, 0.35])
    assert abs(edge) < 1e-12 and beyond > 0.01


def test_targets_at_roundings_of_a_node_and_of_an_end():
    mesh = lsgr.grid_mesh(np.linspace(0, 1, 11))
    targets = lsgr.At([0.3, 0.1 * 3, np.nextafter(1, 2)])
    problem = lsgr.Linear(1, f=-2, dirichlet={1: 0, targets: 0}, neumann=0)
    found = lsgr.solve(problem, mesh, warn=False).evaluate([0.1, 0.3, 0.6, 1])
    assert found == pytest.approx([0.1 * 0.2, 0, 0.3 * 0.4, 0], abs=1e-10)
