import numpy as np
import pytest
from catalogue import exact_solutions
from firedrake import *
from helpers import difference, unit_square
from netgen import geom2d, occ

import lsgr_fd as lsgr


def peak(x):
    return 1 + 4 * exp(-6 * ((x[0] - 0.7) ** 2 + (x[1] - 0.2) ** 2))


def masses(mesh, density, degree=4):
    v = TestFunction(FunctionSpace(mesh, "DG", 0))
    return assemble(density * v * dx(mesh, degree=degree)).dat.data_ro


def moved(mesh, monitor=peak, spread=0.05, density=peak, **options):
    """Move the mesh, and check what must hold of every result."""
    before = mesh.coordinates.copy(deepcopy=True)
    new = lsgr.move_mesh(mesh, monitor=monitor, **options)
    assert difference(mesh.coordinates, before) == 0
    assert not inverted(mesh, new)
    ratio = masses(new, density(SpatialCoordinate(new))) / masses(mesh, 1)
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


def test_a_mesh_that_would_tangle_is_warned_of():
    def sharp(x):
        return 1 + 200 * exp(-300 * (x[0] + 0.4 * x[1] - 0.7) ** 2)

    mesh = unit_square(5)
    with pytest.warns(lsgr.AccuracyWarning, match="invert"):
        assert not inverted(mesh, lsgr.move_mesh(mesh, monitor=sharp))


def bump(x):
    return 1 + 10 * exp(-40 * ((x[0] - 0.4) ** 2 + (x[1] - 0.4) ** 2))


L_SHAPE = [(0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 1)]


def polygon(corners, h):
    geometry = geom2d.SplineGeometry()
    points = [geometry.AppendPoint(*corner) for corner in corners]
    for i, point in enumerate(points):
        geometry.Append(["line", points[i - 1], point], bc=i + 1)
    return Mesh(geometry.GenerateMesh(maxh=h))


def channel(**flags):
    cylinder = occ.Circle((0.3, 0.3), 0.1).Face()
    cylinder.edges.name, cylinder.edges.maxh = "cylinder", 0.03
    shape = occ.Rectangle(1.5, 0.6).Face() - cylinder
    netgen_mesh = occ.OCCGeometry(shape, dim=2).GenerateMesh(maxh=0.08)
    return Mesh(netgen_mesh, netgen_flags=flags)


def places(mesh):
    return mesh.coordinates.dat.data_ro


@pytest.mark.parametrize(
    "make", [lambda: unit_square(20), lambda: UnitDiskMesh(3), channel]
)
def test_rounded_coordinates_change_nothing(make):
    turn, results = np.array([[cos(0.5), sin(0.5)], [-sin(0.5), cos(0.5)]]), []
    for decimals in (15, 5):
        mesh = make()
        mesh.coordinates.dat.data[:] = (places(mesh) @ turn).round(decimals)
        results.append(places(lsgr.move_mesh(mesh, monitor=bump)))
    assert abs(results[0] - results[1]).max() < 1e-3


@pytest.mark.parametrize(
    ("corners", "h", "centre"),
    [
        ([(0, 0), (1, 0), (1, 1), (0.5, 1.13), (0, 1)], 0.06, (0.3, 0.9)),
        ([(0, 0), (1, 0), (1, 1), (0.5, 1.02), (0, 1)], 0.06, (0.3, 0.9)),
        (L_SHAPE, 0.08, (0.4, 0.4)),
        (L_SHAPE, 0.08, (0.7, 0.3)),
    ],
)
def test_obtuse_corners_stay_and_pin_nothing(corners, h, centre):
    def monitor(x):
        return bump(x - Constant(np.subtract(centre, 0.4)))

    new = moved(old := polygon(corners, h), monitor, 0.15, monitor)
    held = (places(old)[:, None] == corners).all(axis=2).any(axis=1)
    assert held.sum() == len(corners) and (places(new) == places(old))[held].all()
    assert masses(new, 1).sum() == pytest.approx(masses(old, 1).sum(), abs=1e-12)


def test_a_monitor_that_jumps():
    def monitor(x):
        return conditional((x[0] - 0.4) ** 2 + (x[1] - 0.4) ** 2 < 0.15**2, 51, 1)

    new = lsgr.move_mesh(old := polygon(L_SHAPE, 0.05), monitor=monitor)
    shares = masses(new, monitor(SpatialCoordinate(new)), 20) / masses(old, 1)
    assert shares.std() < 0.25 * shares.mean() and not inverted(old, new)


@pytest.mark.parametrize(
    "option",
    [{"degree": 3}, {"method": "weak"}, {"solver_parameters": {"snes_max_it": 1}}],
)
def test_an_option_without_effect_is_warned_of(option):
    with pytest.warns(lsgr.AccuracyWarning, match="no effect here"):
        lsgr.move_mesh(unit_square(4), monitor=peak, fixed=1, **option)


@pytest.mark.parametrize("degree", [1, 2])
def test_nodes_slide_round_a_hole(degree):
    old = channel(degree=degree)
    new = moved(old, bump, 0.1, bump)
    marker = old.netgen_mesh.GetRegionNames(dim=1).index("cylinder") + 1
    partition = boundary_points(new, marker)
    assert np.linalg.norm(partition - 0.3, axis=1) == pytest.approx(0.1, abs=1e-6)
    assert (partition.mean(axis=0) > 0.305).all()
    again = lsgr.move_mesh(new, monitor=peak, fixed="cylinder")
    assert (boundary_points(again, marker) == partition).all()


def test_a_coarse_hole_keeps_its_shape():
    hole = occ.Circle((0.6, 0.5), 0.2).Face()
    hole.edges.maxh = 0.08
    shape = occ.OCCGeometry(occ.Rectangle(2, 1).Face() - hole, dim=2)
    old = Mesh(shape.GenerateMesh(maxh=0.12))
    before, after = (2 - masses(m, 1).sum() for m in (old, moved(old, bump, 0.2, bump)))
    assert after == pytest.approx(before, rel=0.04)


def test_a_torus_and_a_function_on_it():
    def monitor(x):
        return 1 + 4 * exp(-6 * (sin(pi * (x[0] - 0.1)) ** 2 + sin(pi * x[1]) ** 2))

    mesh = PeriodicUnitSquareMesh(24, 24)
    new = moved(mesh, monitor, 0.03, monitor)
    assert masses(new, 1).sum() == pytest.approx(1, abs=1e-12)
    f = Function(FunctionSpace(new, "CG", 2))
    f.interpolate(monitor(SpatialCoordinate(new)))
    again = lsgr.move_mesh(new, monitor=f, reference=mesh)
    assert abs(places(again) - places(new)).max() < 2e-3


def test_a_periodic_interval_has_equal_masses():
    new = lsgr.move_mesh(
        PeriodicUnitIntervalMesh(32), monitor=lambda x: 2 + sin(2 * pi * x[0])
    )
    ends = np.sort(places(new)[new.coordinates.cell_node_map().values])
    mass = np.diff(2 * ends - np.cos(2 * np.pi * ends) / (2 * np.pi))
    assert mass == pytest.approx(2 / 32, rel=1e-3)


def test_fixed_sides_stay():
    new = moved(old := unit_square(20), bump, 0.1, bump, fixed=(1, 3))
    assert (boundary_points(new, (1, 3)) == boundary_points(old, (1, 3))).all()
    assert abs(boundary_points(new, 2) - boundary_points(old, 2)).max() > 0.02


@pytest.mark.parametrize("fixed", [None, "on_boundary"])
def test_moves_with_a_reference_do_not_compound(fixed):
    first = lsgr.move_mesh(unit_square(20), monitor=bump, fixed=fixed)
    other = lsgr.move_mesh(unit_square(20), monitor=peak, fixed=fixed)
    again = lsgr.move_mesh(other, monitor=bump, fixed=fixed, reference=unit_square(20))
    assert abs(places(again) - places(first)).max() < 1e-6


def test_a_reference_of_another_domain_gives_only_the_volumes():
    mesh = unit_square(8)
    mesh.coordinates.dat.data[:] = 2 * places(mesh) ** 1.3
    new = lsgr.move_mesh(mesh, monitor=1, reference=unit_square(8))
    assert abs(places(new) - 2 * places(unit_square(8))).max() < 0.01


def test_the_weak_form_moves_a_mesh_alike():
    weak = moved(unit_square(16), method="weak")
    assert abs(places(weak) - places(moved(unit_square(16)))).max() < 0.1 / 16


def test_a_cell_that_has_nearly_collapsed_is_reported():
    # The fixed side keeps a vertex next to its neighbour.
    mesh = unit_square(4)
    x = mesh.coordinates.dat.data
    x[(x == (0.25, 0)).all(axis=1), 0] = 1e-5
    with pytest.warns(
        lsgr.AccuracyWarning, match=r"at \(.*e-06, 0\.0.*nearly collapsed"
    ):
        lsgr.move_mesh(mesh, monitor=1, fixed=3, reference=unit_square(4))


def test_bad_input():
    with pytest.raises(ValueError, match="`monitor` is negative"):
        lsgr.move_mesh(unit_square(4), monitor=-1)
    with pytest.raises(ValueError, match="`monitor` is negative"):
        lsgr.move_mesh(exact_solutions.l_shape(4), monitor=-1)
    with pytest.raises(ValueError, match="`monitor` vanishes"):
        lsgr.move_mesh(unit_square(4), monitor=lambda x: x[0])
    with pytest.raises(ValueError, match=r"`fixed` has the unknown.*\[1, 2, 3, 4\]"):
        lsgr.move_mesh(unit_square(4), monitor=peak, fixed=5)
    with pytest.raises(ValueError, match="`reference` does not have the same cells"):
        lsgr.move_mesh(unit_square(4), monitor=peak, reference=unit_square(5))
