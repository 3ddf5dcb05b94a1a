"""from_grid is multilinear interpolation, wherever a coefficient is taken."""

import numpy as np
import pytest
from firedrake import *
from helpers import max_error, unit_square
from scipy.interpolate import RegularGridInterpolator

import lsgr_fd as lsgr
from lsgr_fd.geometry.points import Points
from lsgr_fd.kernels.pointwise import Pointwise
from lsgr_fd.problems.data.parameters import PRESENT

MESHES = {1: UnitIntervalMesh, 2: unit_square, 3: lambda n: UnitCubeMesh(n, n, n)}


def bilinear(x):
    return 1 + x[0] + 2 * x[1] + x[0] * x[1]


def gridded(formula, hi=1):
    x, y = hi * np.linspace(0, 1, 7) ** 2, np.linspace(1, 0, 4)
    return lsgr.from_grid((x, y), formula(np.meshgrid(x, y, indexing="ij")))


@pytest.mark.parametrize("d", [1, 2, 3])
def test_values_and_slopes_are_scipys(d):
    random, mesh = np.random.default_rng(d), MESHES[d](1)
    axes = [np.sort([0, 1, *random.random(3 + i)])[:: (-1) ** i] for i in range(d)]
    values = random.normal(size=[len(axis) for axis in axes])
    data = lsgr.from_grid(axes, values)(SpatialCoordinate(mesh))
    x = np.vstack([random.random((200, d)), [[-1e-16] * d, [1 + 1e-15] * d]])
    found = Pointwise([data, grad(data)]).bind(PRESENT)(Points(mesh, x))
    scipy = RegularGridInterpolator(axes, values, bounds_error=False, fill_value=None)
    slopes = [(scipy(x + e) - scipy(x - e)) / 2e-8 for e in 1e-8 * np.eye(d)]
    assert found[:, 0] == pytest.approx(scipy(x), abs=1e-12)
    assert found[:, 1:] == pytest.approx(np.transpose(slopes), rel=1e-5, abs=1e-5)


def test_it_serves_as_coefficients_and_boundary_data():
    data = gridded(bilinear)
    problem = lsgr.HJB(
        A=[[data, 0], [0, 2 * data]],
        c=data,
        f=lambda x, alpha: alpha - data(x) ** 2,
        controls=lsgr.Finite([0, 1]),
        dirichlet=data,
    )
    assert max_error(lsgr.solve(problem, unit_square(3)).u, bilinear) < 1e-9


def test_a_point_outside_is_refused_unless_its_branch_is_not_taken():
    data, mesh = gridded(bilinear, hi=0.9), unit_square(3)
    with pytest.raises(
        ValueError, match=r"`f` reads .* outside .*\(0\.9\d*, .*0 to 0.9"
    ):
        lsgr.solve(lsgr.Linear(A=1, f=data), mesh)
    x, y = SpatialCoordinate(mesh), np.array([[0.5, 0.5], [1, 0.5]])
    guarded = Pointwise([conditional(x[0] < 0.9, data(x), 7)]).bind(PRESENT)
    assert guarded(Points(mesh, y))[:, 0] == pytest.approx([2.75, 7])
    clamped = Pointwise([data(x)]).bind(PRESENT)(Points(mesh, y, strict=False))
    assert clamped[1, 0] == pytest.approx(bilinear([0.9, 0.5]))


@pytest.mark.parametrize(
    "axes, values, message",
    [
        (([0, 1], [0, 1, 2]), np.ones((3, 2)), r"need \(2, 3\).*values\.T"),
        (([0, 1],), [1, np.nan], r"NaN.*index \[1\]"),
        (([0, 1],), np.ma.masked_equal([1, 9], 9), "masked"),
        (([0, 2, 1],), [1, 1, 1], "neither"),
        (np.meshgrid([0, 1], [0, 1]), np.ones((2, 2)), "meshgrid"),
        ([[0, 1]] * 4, np.ones([2] * 4), "4 axes"),
    ],
)
def test_bad_arrays_are_refused(axes, values, message):
    with pytest.raises(ValueError, match=message):
        lsgr.from_grid(axes, values)


def test_monitors_are_read_at_the_mapped_point():
    mesh = unit_square(8)
    x = SpatialCoordinate(mesh)
    w = Function(FunctionSpace(mesh, "CG", 2)).interpolate(x[0] ** 2 + x[0] * x[1])
    # With the monitor 1 + 2x, the node at s goes to the x with (x + x²) / 2 = s.
    s, t = mesh.coordinates.dat.data_ro.T
    exact = np.transpose([(np.sqrt(1 + 8 * s) - 1) / 2, t])
    for monitor in (gridded(lambda x: 1 + 2 * x[0]), 1 + w.dx(1) * w.dx(0).dx(0)):
        moved = lsgr.move_mesh(mesh, monitor=monitor)
        assert moved.coordinates.dat.data_ro == pytest.approx(exact, abs=2e-3)
