import numpy as np
import pytest
from catalogue import exact_solutions
from firedrake import *
from helpers import difference, max_error, unit_square

import lsgr_fd as lsgr
from lsgr_fd import OptimalTransport


def disk(y):
    return dot(y, y) - 1


def unit_box(y):
    return max_value(abs(y[0] - 0.5), abs(y[1] - 0.5)) - 0.5


@pytest.mark.parametrize(
    "options", [None, lsgr.configs.multigrid(), lsgr.configs.fieldsplit()]
)
def test_square_to_square(options):
    problem, exact = exact_solutions.square_to_square()
    solution = lsgr.solve(
        problem, exact_solutions.square(32, 0.5), solver_parameters=options
    )
    assert max_error(solution.g, lambda x: grad(exact(x))) < 1e-4
    assert abs(assemble(solution.u * dx)) < 1e-12


@pytest.mark.parametrize(("size", "shift"), [(1, (0, 0)), (100, (5000, -300))])
def test_an_affine_map_between_ellipses(size, shift):
    M, c, stretch = (
        size * np.array([[2, 0.5], [0.5, 1]]),
        Constant(shift),
        np.diag([1.5, 1]),
    )
    inverse = Constant(np.linalg.inv(M @ stretch))
    problem = OptimalTransport(7, 0.1, lambda y: disk(inverse * (y - c)))
    errors = []
    for h in (0.2, 0.1):
        mesh = lsgr.disk_mesh(h)
        mesh.coordinates.dat.data[:, 0] *= 1.5
        g = lsgr.solve(problem, mesh).g
        errors.append(max_error(g, lambda x: Constant(M) * x + c) / size)
    assert errors[1] < min(1e-5, errors[0] / 4)


def test_the_level_sets_scale_does_not_matter():
    mesh = lsgr.disk_mesh(0.2)
    first, *others = (
        lsgr.solve(OptimalTransport(lambda x: 2 + x[0], level_set=level_set), mesh).g
        for level_set in (
            disk,
            lambda y: 1e-9 * disk(y),
            lambda y: exp(3 * y[0]) * disk(y) ** 3,
        )
    )
    assert max(difference(g, first) for g in others) < 1e-7


def separable(x):
    """The map from a uniform density to the density ∏(1 + 3yᵢ) on the unit box."""
    return as_vector([(sqrt(1 + 15 * x[i]) - 1) / 3 for i in range(len(x))])


@pytest.mark.parametrize(
    ("mesh", "error"),
    [
        (lambda: UnitIntervalMesh(32), 1e-4),
        (lambda: unit_square(16), 1e-3),
        (lambda: MeshHierarchy(unit_square(4), 2)[-1], 1e-3),
        (lambda: UnitCubeMesh(6, 6, 6), 1e-2),
    ],
)
def test_a_separable_target(mesh, error):
    problem = OptimalTransport(
        target=lambda y: np.prod([1 + 3 * y[i] for i in range(len(y))])
    )
    assert max_error(lsgr.solve(problem, mesh()).g, separable) < error


def test_a_cube_to_a_ball_keeps_the_moments():
    solution = lsgr.solve(OptimalTransport(level_set=disk), UnitCubeMesh(6, 6, 6))
    assert assemble(dot(solution.g, solution.g) * dx) == pytest.approx(3 / 5, rel=0.02)


@pytest.mark.parametrize(
    ("family", "degree", "error"), [("CG", 1, 2e-3), ("DG", 0, 5e-3)]
)
def test_a_target_held_in_a_function(family, degree, error):
    grid = unit_square(50, quadrilateral=True)
    y = SpatialCoordinate(grid)
    target = Function(FunctionSpace(grid, family, degree))
    target.interpolate((1 + 3 * y[0]) * (1 + 3 * y[1]))
    solution = lsgr.solve(OptimalTransport(1, target, unit_box), unit_square(16))
    assert max_error(solution.g, separable) < error


def spot(x):
    return 1 + 99 * exp(-50 * ((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2))


def hollow(x):
    return max_value(exact_solutions.distance_to_centre(x) - 0.25, 0)


@pytest.mark.parametrize(
    ("source", "target"), [(spot, None), (None, spot), (hollow, spot)]
)
def test_high_contrast_and_a_vanishing_source_carry_the_moments(source, target):
    mesh = unit_square(32)
    g, x = lsgr.solve(OptimalTransport(source, target), mesh).g, SpatialCoordinate(mesh)
    means = [
        assemble(density * dot(y, y) * dx(degree=6))
        / assemble(density * dx(mesh, degree=6))
        for density, y in (
            (source(x) if source else 1, g),
            (target(x) if target else 1, x),
        )
    ]
    assert means[0] == pytest.approx(means[1], rel=0.01)


def share_within(solution, centre, radius):
    """Return the share of a uniform source that lands in a disk."""
    gap = solution.g - Constant(centre)
    inside = conditional(dot(gap, gap) < Constant(radius**2), 1, 0)
    return assemble(inside * dx(degree=20))


def bright_disk(centre, radius, ground):
    return lambda y: (
        ground
        + conditional(
            (y[0] - centre[0]) ** 2 + (y[1] - centre[1]) ** 2 < radius**2, 1, 0
        )
    )


@pytest.mark.parametrize(
    ("centre", "radius", "ground", "level_set"),
    [
        ((0.5, 0.5), 0.25, 0.01, None),
        ((0.3, 0.6), 0.08, 0.001, None),
        ((0.3, 0.2), 0.1, 0, disk),
    ],
)
def test_a_bright_disk_gets_its_mass(centre, radius, ground, level_set):
    problem = OptimalTransport(1, bright_disk(centre, radius, ground), level_set)
    solution = lsgr.solve(problem, unit_square(24))
    mass = np.pi * radius**2 + ground * (np.pi if level_set else 1)
    due = (1 + ground) * np.pi * (0.6 * radius) ** 2 / mass
    assert share_within(solution, centre, 0.6 * radius) == pytest.approx(due, rel=0.05)
    assert solution.method == "entropic" and solution.mass_error < 0.05


def test_a_speck_on_black_has_its_affine_map():
    def speck(y):
        return conditional(And(abs(y[0] - 0.3) < 0.02, abs(y[1] - 0.6) < 0.005), 1, 0)

    def exact(x):
        x, y = x[0] - 0.5, x[1] - 0.5
        return 0.3 * x + 0.6 * y + 0.02 * x**2 + 0.005 * y**2 - 0.025 / 12

    solution = lsgr.solve(OptimalTransport(target=speck), unit_square(8))
    assert max_error(solution.g, lambda x: grad(exact(x))) < 1e-3
    assert max_error(solution.u, exact) < 1e-4 and solution.max_error < 1e-4


def test_separate_patches_on_black_get_their_mass_or_a_warning():
    patches = [((0.2, 0.25), 0.06), ((0.8, 0.6), 0.1)]
    pixels = np.linspace(0, 1, 500)
    picture = sum(
        np.hypot(pixels[:, None] - a, pixels - b) < r for (a, b), r in patches
    )
    problem = OptimalTransport(target=lsgr.from_grid((pixels, pixels), picture))
    fine = lsgr.solve(problem, unit_square(24))
    shares = [share_within(fine, *patch) for patch in patches]
    assert abs(shares - np.array([36, 100]) / 136).sum() < 0.05
    with pytest.warns(lsgr.AccuracyWarning, match="of the mass lands in the wrong"):
        coarse = lsgr.solve(problem, unit_square(6))
    lost = 1 - sum(share_within(coarse, *patch) for patch in patches)
    assert coarse.mass_error == pytest.approx(lost, abs=0.01)


def test_a_solver_follows_a_ground_that_brightens():
    ground = Constant(0)
    problem = OptimalTransport(target=lambda y: ground + conditional(y[0] < 0.25, 1, 0))
    solver = lsgr.Solver(problem, UnitIntervalMesh(16))
    assert max_error(solver.solve().g, lambda x: x / 4) < 1e-3
    ground.assign(1e4)
    solution = solver.solve()
    assert solution.method == "least_squares"
    assert max_error(solution.g, lambda x: x) < 1e-4


def test_the_weak_form_blurs_a_bright_disk_and_says_so():
    problem = OptimalTransport(1, bright_disk((0.5, 0.5), 0.25, 0.01))
    with pytest.warns(lsgr.AccuracyWarning, match="of the mass lands in the wrong"):
        solution = lsgr.solve(problem, unit_square(24), method="weak")
    unit = 1.01 * np.pi / (0.01 + np.pi / 16)
    inner, whole = (share_within(solution, (0.5, 0.5), r) for r in (0.15, 0.25))
    assert inner == pytest.approx(unit * 0.15**2, rel=0.05)
    assert solution.mass_error == pytest.approx(unit * 0.25**2 - whole, abs=0.01)


def test_misplaced_mass_is_measured_warned_of_and_saved(tmp_path):
    problem = OptimalTransport(1, bright_disk((0.5, 0.5), 0.25, 0.01))
    with pytest.warns(lsgr.AccuracyWarning, match="of the mass lands in the wrong"):
        solution = lsgr.solve(problem, unit_square(8), method="least_squares")
    # No measure of the whole error is much below the error in one region.
    due = 1.01 * np.pi * 0.2**2 / (0.01 + np.pi / 16)
    assert solution.mass_error > 0.7 * abs(
        share_within(solution, (0.5, 0.5), 0.2) - due
    )
    assert f"mass_error {solution.mass_error:.2e}" in repr(solution)
    solution.save(tmp_path / "map.h5")
    assert lsgr.load(tmp_path / "map.h5").mass_error == solution.mass_error


def test_a_target_may_vanish_on_a_side():
    solution = lsgr.solve(OptimalTransport(target=lambda y: y[0]), unit_square(16))
    assert assemble(solution.g[0] * dx) == pytest.approx(2 / 3, rel=0.02)


def test_the_weak_form_converges_on_a_smooth_map():
    problem = OptimalTransport(target=lambda y: (1 + 3 * y[0]) * (1 + 3 * y[1]))
    coarse, fine = (
        lsgr.solve(problem, unit_square(n), method="weak") for n in (16, 32)
    )
    errors = [max_error(solution.g, separable) for solution in (coarse, fine)]
    assert errors[1] < min(errors[0] / 3, 2e-3) and fine.mass_error < 2e-3


def test_continuation_gets_there_when_one_run_of_steps_does_not():
    mesh, problem = unit_square(16), OptimalTransport(target=spot)
    direct = lsgr.solve(problem, mesh)
    limit = direct.iterations - 2
    continued = lsgr.solve(problem, mesh, solver_parameters={"snes_max_it": limit})
    assert continued.iterations > limit
    assert difference(continued.g, direct.g) < 0.01


def test_the_ring_takes_at_most_25_steps():
    assert (
        lsgr.solve(
            OptimalTransport(target=exact_solutions.ring), unit_square(40)
        ).iterations
        <= 25
    )


def test_adaptivity():
    problem, exact = exact_solutions.square_to_square()
    last = lsgr.solve_adaptive(
        problem, exact_solutions.square(16, 0.5), tolerance=0.01
    )[-1]
    assert max_error(last.g, lambda x: grad(exact(x))) < 2e-4


@pytest.mark.parametrize(
    ("data", "match"),
    [
        ({"source": lambda x: x[0] - 0.5}, "`source` is negative"),
        ({"source": 0}, "`source` is zero"),
        ({"target": lambda y: y[0] - 0.5}, "`target` is negative"),
        ({"target": 0}, "`target` is zero"),
        ({"level_set": lambda y: dot(y, y) + 1}, "empty"),
        ({"level_set": lambda y: y[0]}, "unbounded"),
        ({"level_set": lambda y: -disk(y)}, "unbounded"),
        ({"level_set": lambda y: abs(y[0] + 0.37 * y[1]) - 1}, "unbounded"),
        ({"level_set": lambda y: (y[0] + 0.37 * y[1]) ** 2 - y[1]}, "unbounded"),
    ],
)
def test_bad_data(data, match):
    with pytest.raises(ValueError, match=match):
        lsgr.solve(OptimalTransport(**data), unit_square(4))


@pytest.mark.parametrize(
    ("level_set", "mesh"),
    [
        (lambda y: sqrt(dot(y, y)) - 1 - 0.2 * cos(4 * atan2(y[1], y[0])), unit_square),
        (lambda y: abs(sqrt(dot(y, y)) - 1) - 0.5, unit_square),
        (lambda y: (abs(y[0]) - 2) ** 2 + y[1] ** 2 - 1, unit_square),
        (None, exact_solutions.l_shape),
    ],
)
def test_a_target_that_is_not_convex_is_warned_of(level_set, mesh):
    with pytest.raises(lsgr.AccuracyWarning, match="not convex"):
        lsgr.solve(OptimalTransport(level_set=level_set), mesh(8))
