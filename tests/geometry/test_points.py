"""Functions are read exactly on any mesh, and only where their mesh reaches."""

import numpy as np
import pytest
from firedrake import *
from helpers import bent, nodes, unit_square

import lsgr_fd as lsgr
from lsgr_fd.geometry.cells import tabulate
from lsgr_fd.geometry.points import Points


@pytest.mark.parametrize("quadrilateral", [False, True])
def test_derivatives_on_cells_that_are_not_affine_are_firedrakes(quadrilateral):
    mesh = bent(unit_square(2, quadrilateral=quadrilateral), 2 - quadrilateral)
    f = Function(VectorFunctionSpace(mesh, "CG", 2))
    f.dat.data[:] = np.random.default_rng(0).normal(size=f.dat.data.shape)
    x = nodes(Function(FunctionSpace(mesh, "DG", 0)))
    for field in (grad(f), grad(grad(f))):
        V = TensorFunctionSpace(mesh, "DG", 0, shape=field.ufl_shape)
        expected = Function(V).interpolate(field).dat.data_ro.reshape(len(x), -1)
        assert Points(mesh, x).sample(field, "f") == pytest.approx(expected, abs=1e-8)
    # The coordinate is linear in itself, so its higher derivatives vanish.
    third = grad(grad(grad(mesh.coordinates)))
    assert abs(Points(mesh, x).sample(third, "x")).max() < 1e-9


def test_a_solution_on_curved_cells_has_no_distance_from_itself():
    solution = lsgr.solve(lsgr.Linear(A=1, f=-1), lsgr.disk_mesh(0.4))
    assert max(solution.errors(solution).values()) < 1e-12


@pytest.mark.parametrize("n", [1, 3])
def test_a_function_that_stops_short_is_refused_by_name(n):
    f = Function(FunctionSpace(RectangleMesh(n, n, 0.9, 1), "CG", 1))
    with pytest.raises(ValueError, match=r"`f` reads .* the point \(0\.9\d"):
        lsgr.solve(lsgr.Linear(A=1, f=f), unit_square(4))


@pytest.mark.parametrize("shape", [lsgr.disk_mesh, lsgr.ball_mesh])
def test_data_on_a_polygon_serve_its_curved_domain_and_no_larger_one(shape):
    polygon, curved = shape(0.6, 1), shape(0.4, 2)
    x = curved.coordinates.dat.data_ro
    assert Points(curved, x).sample(polygon.coordinates, "f") == pytest.approx(x)
    with pytest.raises(ValueError, match="does not reach"):
        Points(curved, 1.2 * x).sample(polygon.coordinates, "f")


def test_a_function_on_an_extruded_mesh():
    mesh = ExtrudedMesh(UnitIntervalMesh(3), 4)
    x, y = SpatialCoordinate(mesh)
    f = Function(FunctionSpace(mesh, "CG", 2)).interpolate(x * y**2)
    points = Points(unit_square(1), np.random.default_rng(0).random((30, 2)))
    x, y = points.x.T
    assert points.sample(f, "f")[:, 0] == pytest.approx(x * y**2)
    assert points.sample(grad(f), "f")[:, 1] == pytest.approx(2 * x * y)


@pytest.mark.parametrize("derivative", [False, True])
def test_a_rank_may_have_no_points_in_one_dimension(derivative):
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 2)
    table = tabulate(V, np.empty((0, 1)), derivative)
    assert table.shape == ((0, 1, 3) if derivative else (0, 3))
