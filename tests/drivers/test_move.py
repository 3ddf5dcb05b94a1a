import catalogue
import numpy as np
import pytest
from firedrake import *
from helpers import difference, unit_square

import lsgr_fd as lsgr


def peak(x):
    return 1 + 4 * exp(-6 * ((x[0] - 0.7) ** 2 + (x[1] - 0.2) ** 2))


def masses(mesh, density):
    v = TestFunction(FunctionSpace(mesh, "DG", 0))
    return assemble(density * v * dx(mesh, degree=4)).dat.data_ro


def moved(mesh, monitor=peak, spread=0.05):
    """Move the mesh, and check what must hold of every result."""
    before = mesh.coordinates.copy(deepcopy=True)
    new = lsgr.move_mesh(mesh, monitor=monitor)
    assert difference(mesh.coordinates, before) == 0
    assert not inverted(mesh, new)
    ratio = masses(new, peak(SpatialCoordinate(new))) / masses(mesh, 1)
    assert ratio.std() < spread * ratio.mean()
    return new


def inverted(old, new):
    signs = [
        Function(FunctionSpace(m, "DG", 0))
        .interpolate(JacobianDeterminant(m))
        .dat.data_ro
        for m in (old, new)
    ]
    return (signs[0] * signs[1] <= 0).any()


def boundary_points(mesh, marker="on_boundary"):
    nodes = DirichletBC(mesh.coordinates.function_space(), 0, marker).nodes
    return mesh.coordinates.dat.data_ro[nodes]


@pytest.mark.parametrize(
    ("mesh", "spread"),
    [
        (lambda: unit_square(16), 0.05),
        (lambda: unit_square(16, quadrilateral=True), 0.05),
        (lambda: UnitCubeMesh(6, 6, 6), 0.12),
    ],
)
def test_a_box_keeps_its_faces_and_markers(mesh, spread):
    new = moved(mesh(), spread=spread)
    for marker in range(1, 2 * new.geometric_dimension + 1):
        axis, side = divmod(marker - 1, 2)
        assert boundary_points(new, marker)[:, axis] == pytest.approx(side, abs=1e-14)
        assert assemble(1 * ds(marker, domain=new)) == pytest.approx(1, abs=1e-13)


def test_a_slanted_polygon_keeps_its_sides_and_corners():
    mesh = unit_square(16)
    x, y = mesh.coordinates.dat.data_ro.T.copy()
    mesh.coordinates.dat.data[:] = np.stack(
        [x * (1 - 0.3 * y) + 0.2 * y, y * (1 + 0.2 * x)], 1
    )
    new, corners = moved(mesh), (x % 1 == 0) & (y % 1 == 0)
    assert (
        new.coordinates.dat.data_ro[corners] == mesh.coordinates.dat.data_ro[corners]
    ).all()
    assert assemble(1 * dx(new)) == pytest.approx(assemble(1 * dx(mesh)), abs=1e-13)


@pytest.mark.parametrize(
    ("mesh", "spread"),
    [
        (lambda: lsgr.disk_mesh(0.12), 0.05),
        (lambda: UnitDiskMesh(3), 0.05),
        (lambda: lsgr.ball_mesh(0.3), 0.15),
    ],
)
def test_nodes_slide_on_a_sphere(mesh, spread):
    new = moved(old := mesh(), spread=spread)
    assert np.linalg.norm(boundary_points(new), axis=1) == pytest.approx(1, abs=1e-12)
    assert abs(boundary_points(new) - boundary_points(old)).max() > 0.05


def test_nodes_slide_on_any_convex_curve():
    mesh = lsgr.disk_mesh(0.1)
    x = mesh.coordinates.dat.data
    x[:, 1] *= 1 + 0.2 * x[:, 0]
    x, y = boundary_points(moved(mesh)).T
    assert np.hypot(x, y / (1 + 0.2 * x)) == pytest.approx(1, abs=2e-5)


def test_a_monitor_on_the_old_mesh():
    mesh = unit_square(16)
    moved(
        mesh,
        Function(FunctionSpace(mesh, "CG", 1)).interpolate(
            peak(SpatialCoordinate(mesh))
        ),
    )


def test_an_interval():
    new = lsgr.move_mesh(old := UnitIntervalMesh(32), monitor=lambda x: 1 + 3 * x[0])
    expected = (np.sqrt(1 + 15 * old.coordinates.dat.data_ro) - 1) / 3
    assert new.coordinates.dat.data_ro == pytest.approx(expected, abs=1e-4)


def test_a_constant_monitor_moves_nothing():
    mesh = unit_square(4)
    assert (
        difference(lsgr.move_mesh(mesh, monitor=3).coordinates, mesh.coordinates)
        < 1e-12
    )


def test_a_mesh_that_would_tangle_moves_part_of_the_way():
    def sharp(x):
        return 1 + 200 * exp(-300 * (x[0] + 0.4 * x[1] - 0.7) ** 2)

    mesh = unit_square(5)
    with pytest.warns(lsgr.AccuracyWarning, match="invert"):
        assert not inverted(mesh, lsgr.move_mesh(mesh, monitor=sharp))


def test_bad_input():
    with pytest.raises(ValueError, match="`monitor` is negative"):
        lsgr.move_mesh(unit_square(4), monitor=-1)
    with pytest.raises(ValueError, match="`monitor` is negative"):
        lsgr.move_mesh(catalogue.l_shape(4), monitor=-1)
    with pytest.raises(ValueError, match=r"`fixed` has the unknown.*\[1, 2, 3, 4\]"):
        lsgr.move_mesh(unit_square(4), monitor=peak, fixed=5)
    with pytest.raises(ValueError, match="`reference` does not have the same cells"):
        lsgr.move_mesh(unit_square(4), monitor=peak, reference=unit_square(5))
