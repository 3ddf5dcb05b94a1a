"""An answer is right to 2%, or comes with a warning."""

import numpy as np
import pytest
from catalogue import doubts, exact_solutions
from catalogue.exact_solutions import galerkin
from firedrake import *
from helpers import at, difference, max_error, unit_square

import lsgr_fd as lsgr

POISSON = lsgr.Linear(1, f=-1)


def with_a_hole(n):
    return exact_solutions.grid_mesh(n, lambda x, y: np.maximum(abs(x), abs(y)) > 0.25)


def half_fixed(n):
    """Return a square whose marker 5 is the left half of its bottom side."""
    mesh = unit_square(n)
    left = Function(FunctionSpace(mesh, "HDiv Trace", 0))
    x, y = SpatialCoordinate(mesh)
    left.interpolate(conditional(And(x < 0.5, y < 1e-9), 1, 0))
    return RelabeledMesh(mesh, [left], [5])


@pytest.mark.parametrize("domain", [exact_solutions.l_shape, with_a_hole])
def test_re_entrant_corners_converge_and_are_warned_of(domain):
    errors = []
    for n in (16, 64):
        with doubts() as messages:
            u = lsgr.solve(POISSON, domain(n)).u
        reference = galerkin(u.function_space().mesh())
        errors.append(errornorm(reference, u) / norm(reference))
        assert "re-entrant" in messages[0] and "solve_adaptive" in messages[0]
    assert errors[1] < min(0.01, errors[0] / 3)


def test_adaptivity_makes_the_l_shape_right():
    u = lsgr.solve_adaptive(POISSON, exact_solutions.l_shape(8), max_dofs=15_000)[-1].u
    assert difference(u, galerkin(u.function_space().mesh())) < 0.005


def test_a_re_entrant_edge():
    cube = UnitCubeMesh(4, 4, 4)
    x = SpatialCoordinate(cube)
    keep = Function(FunctionSpace(cube, "DG", 0))
    keep.interpolate(conditional(And(x[0] > 0.5, x[1] > 0.5), 0, 1))
    mesh = Submesh(RelabeledMesh(cube, [keep], [9]), 3, 9)
    with pytest.warns(lsgr.AccuracyWarning, match="re-entrant"):
        lsgr.solve(POISSON, mesh)


def test_dirichlet_meeting_neumann_on_a_straight_side():
    problem = lsgr.Linear(1, f=-1, dirichlet={5: 0}, neumann=0)
    with pytest.warns(lsgr.AccuracyWarning, match="Dirichlet and Neumann"):
        lsgr.solve(problem, half_fixed(16))
    u = lsgr.solve_adaptive(problem, half_fixed(8), max_dofs=20_000)[-1].u
    assert difference(u, galerkin(u.function_space().mesh(), 5)) < 0.02


def test_overlapping_markers_keep_the_named_condition():
    mesh = unit_square(16)
    x, y = SpatialCoordinate(mesh)
    upper = Function(FunctionSpace(mesh, "HDiv Trace", 0))
    upper.interpolate(conditional(And(x > 1 - 1e-9, y > 0.5), 1, 0))
    mesh = RelabeledMesh(mesh, [upper], [5])
    with doubts():
        u = lsgr.solve(lsgr.Linear(1, f=-1, neumann={5: 0}, dirichlet=0), mesh).u
    assert (
        at(u, 1, 0.75) == pytest.approx(0.05, abs=0.01) and abs(at(u, 1, 0.25)) < 1e-12
    )
    with pytest.raises(ValueError, match="named twice"):
        lsgr.solve(lsgr.Linear(1, neumann={5: 0}, dirichlet={(1, 2, 3, 4): 0}), mesh)


@pytest.mark.parametrize(("n", "degree"), [(4, 2), (8, 1)])
def test_a_coarse_mesh_is_warned_of(n, degree):
    """The true errors are 2.1% and 7.8% of the range."""
    with pytest.warns(lsgr.AccuracyWarning, match="of its range.*solve_adaptive"):
        lsgr.solve(POISSON, unit_square(n), degree=degree)


def layered(exact, a=1.0, c=0):
    return exact_solutions.linear(lambda x: a * Identity(2), exact, c=c)


@pytest.mark.parametrize(
    ("case", "sizes"),
    [
        (exact_solutions.drift_layer(1e-4), [16]),
        (exact_solutions.drift_layer(0.03), [4, 8, 16, 32, 48]),
        (layered(lambda x: exp(-100 * x[0]), 1e-4, c=1), [8, 16, 32]),
        (layered(lambda x: tanh(100 * x[0] + 30 * x[1] - 50)), [8, 16, 32, 48]),
        (layered(lambda x: sqrt(exact_solutions.distance_to_centre(x))), [8, 32]),
        (layered(lambda x: atan2(x[1], x[0] - 0.51)), [8, 32]),
    ],
)
def test_layers_and_singular_data_are_right_or_warned_of(case, sizes):
    problem, exact = case
    for n in sizes:
        with doubts() as messages:
            u = lsgr.solve(problem, unit_square(n)).u
        assert messages or max_error(u, exact) < 0.02 * np.ptp(u.dat.data_ro), n


def test_an_unresolved_drift_layer_names_the_peclet_number():
    with pytest.warns(lsgr.AccuracyWarning, match="layer.*Péclet") as caught:
        lsgr.solve(exact_solutions.drift_layer(1e-4)[0], unit_square(16))
    assert caught[0].filename == __file__


def annulus():
    from netgen import occ

    shape = occ.Circle((0, 0), 1).Face() - occ.Circle((0, 0), 0.4).Face()
    mesh = occ.OCCGeometry(shape, dim=2).GenerateMesh(maxh=0.15)
    return Mesh(mesh, netgen_flags={"degree": 2})


@pytest.mark.parametrize(
    ("problem", "mesh", "degree"),
    [
        (POISSON, lambda: unit_square(8), 2),
        (POISSON, lambda: unit_square(32), 1),
        (POISSON, lambda: UnitDiskMesh(2), 2),
        (POISSON, lambda: lsgr.disk_mesh(0.4), 2),
        (POISSON, annulus, 2),
        (exact_solutions.sign_matrix()[0], lambda: exact_solutions.square(16), 2),
        (exact_solutions.radial()[0], lambda: unit_square(8), 2),
        (layered(lambda x: exp(x[0] + x[1]))[0], lambda: exact_solutions.l_shape(8), 2),
        (
            exact_solutions.linear(
                lambda x: 1e-3 * Identity(2), exact_solutions.bump, lambda x: x
            )[0],
            lambda: unit_square(16),
            2,
        ),
    ],
)
def test_ordinary_problems_raise_no_warning(problem, mesh, degree):
    with doubts() as messages:
        lsgr.solve(problem, mesh(), degree=degree)
    assert messages == []
