"""The recovered derivatives, and the errors of what `evaluate` gives."""

import numpy as np
import pytest
from catalogue import random_models
from firedrake import *

import lsgr_fd as lsgr

LINE = np.linspace(1.2, 9.8, 173)
PLANE = np.random.default_rng(0).uniform(0, 1, (300, 2))
K = (0.05 + 0.03 + 0.05 * 0.625 / 2) / 2


def merton():
    """U = −1/(K²x), with the share 0.625 in the stock and the consumption K."""
    return lsgr.HJB(
        A=lambda x, a: (0.2 * a[0] * x[0]) ** 2 / 2,
        b=lambda x, a: [(0.03 + 0.05 * a[0] - a[1]) * x[0]],
        c=0.05,
        f=lambda x, a: 1 / (a[1] * x[0]),
        controls=lsgr.Box(lsgr.Interval(0, 2), lsgr.Interval(0.005, 0.5)),
        dirichlet=lambda x: -1 / (K * K * x[0]),
    )


MERTON = {
    "u": -1 / (K * K * LINE),
    "g": (1 / (K * LINE) ** 2)[:, None],
    "hessian": (-2 / (K * K * LINE**3))[:, None, None],
    "control": np.tile([0.625, K], (len(LINE), 1)),
}


def wave(t=0):
    """Return u and its derivatives at PLANE, for u = exp(−5t) sin(2x + y)."""
    k, phase = np.array([2, 1]), PLANE @ [2, 1]
    u, slope = np.exp(-5 * t) * np.array([np.sin(phase), np.cos(phase)])
    return {
        "u": u,
        "g": np.outer(slope, k),
        "hessian": -u[:, None, None] * np.outer(k, k),
    }


def sine(x):
    return sin(2 * x[0] + x[1])


POISSON = lsgr.Linear(A=1, f=lambda x: -5 * sine(x), dirichlet=sine)


def assert_errors_are_estimated(solution, points, truth):
    for what, exact in truth.items():
        error = abs(solution.evaluate(points, what) - exact)
        estimate = solution.evaluate_error(points, what)
        assert estimate.shape == error.shape and estimate.min() >= 0
        assert 0.3 < estimate.max() / error.max() < 5, what


@pytest.mark.parametrize("method", ["least_squares", "weak", "monotone"])
def test_the_hessian_is_of_second_order_and_its_error_is_estimated(method):
    errors = []
    for n in (6, 12):
        solution = lsgr.solve(POISSON, UnitSquareMesh(n, n), method=method)
        errors.append(
            abs(solution.evaluate(PLANE, "hessian") - wave()["hessian"]).mean()
        )
    assert errors[1] < errors[0] / 3.5 and errors[1] < 3e-3
    assert_errors_are_estimated(solution, PLANE, wave())


@pytest.mark.parametrize(
    ("mesh", "degree"),
    [
        (
            lambda: lsgr.grid_mesh(
                np.linspace(0, 1, 6) ** 2, 1e3 * np.linspace(0, 1, 5)
            ),
            2,
        ),
        (lambda: UnitSquareMesh(5, 5, diagonal="crossed"), 1),
        (lambda: UnitSquareMesh(4, 3, quadrilateral=True), 2),
        (lambda: UnitCubeMesh(2, 2, 3), 2),
    ],
)
def test_nodal_values_of_a_higher_degree_are_differentiated_exactly(mesh, degree):
    mesh, n = mesh(), degree + 2
    extent = mesh.coordinates.dat.data_ro.max(axis=0)
    k = np.array([1, -0.7, 0.4])[: len(extent)] / extent
    x = np.random.default_rng(1).uniform(0, extent, (50, len(k)))
    u = Function(FunctionSpace(mesh, "CG", degree))
    u.interpolate(dot(Constant(k), SpatialCoordinate(mesh)) ** n)
    solution = lsgr.Solution(u=u, g=None, estimate=0, indicators=None, method="weak")
    # The Hessian has u's own degree, and so is held exactly.
    wanted = n * (n - 1) * (x @ k) ** degree
    found = solution.evaluate(x, "hessian") / np.outer(k, k)
    assert abs(found - wanted[:, None, None]).max() < 1e-4


def test_a_single_cell_has_its_own_derivatives():
    square = lsgr.Linear(A=1, f=2, dirichlet=lambda x: x[0] ** 2)
    solution = lsgr.solve(square, UnitIntervalMesh(1), method="weak")
    assert np.allclose(solution.evaluate([0, 0.3, 1], "hessian"), 2, atol=1e-5)


def test_derivatives_are_recovered_across_a_period():
    ring = lsgr.Linear(A=1, c=1, f=lambda x: -2 * sin(x[0]))
    solution = lsgr.solve(ring, PeriodicIntervalMesh(24, 2 * pi), method="weak")
    x = np.linspace(-0.5, 0.5, 21)
    assert abs(solution.evaluate(x, "hessian").ravel() + np.sin(x)).max() < 1e-3


@pytest.mark.parametrize("method", ["least_squares", "weak"])
def test_a_hessian_that_jumps_between_cells_is_not_smeared(method):
    jumping = lsgr.Linear(A=lambda x: conditional(x[0] < 0.5, 1, 4), f=4)
    solution = lsgr.solve(jumping, UnitIntervalMesh(8), method=method)
    found = solution.evaluate([0.4, 0.49, 0.51, 0.6], "hessian").ravel()
    assert np.allclose(found, [4, 4, 1, 1], atol=1e-4)


def test_the_derivatives_follow_a_change_of_u():
    solution = lsgr.solve(POISSON, UnitSquareMesh(6, 6), method="weak")
    before = solution.evaluate(PLANE, "g")
    solution.u.dat.data[:] *= 2
    assert np.allclose(solution.evaluate(PLANE, "g"), 2 * before)


def test_mertons_share_with_regimes_and_after_loading(tmp_path):
    equal_rows = lsgr.Regimes([merton(), merton()], [[0, 1], [1, 0]])
    solution = lsgr.solve(equal_rows, IntervalMesh(64, 1, 10))
    assert abs(solution.evaluate(LINE, "control")[..., 0] / 0.625 - 1).max() < 0.01
    assert abs(solution[0].control.dat.data_ro[:, 0] / 0.625 - 1).max() < 0.03
    solution.save(tmp_path / "merton.h5")
    truth = {what: exact[:, None] for what, exact in MERTON.items()}
    for found in (solution, lsgr.load(tmp_path / "merton.h5")):
        assert_errors_are_estimated(found, LINE, truth)
        assert_errors_are_estimated(found[1], LINE, MERTON)


@pytest.mark.parametrize("method", ["weak", "monotone"])
def test_derivatives_in_a_layer_that_is_thinner_than_a_cell(method, tmp_path):
    """U = x + ε exp(−x/ε) reflects at x = 0, where the drift leads away."""
    ε, x = 1e-3, np.array([[0, 0.4], [1e-3, 0.5], [0.04, 0.3]])
    problem = lsgr.Linear(A=ε, b=[1, 0], f=1, dirichlet={2: 1}, neumann=0)
    solution = lsgr.solve(problem, UnitSquareMesh(6, 6), method=method)
    solution.save(tmp_path / "layer.h5")
    layer = np.exp(-x[:, 0] / ε)
    for found in (solution, lsgr.load(tmp_path / "layer.h5")):
        for what, exact in (("g", 1 - layer), ("hessian", layer / ε)):
            error = abs(found.evaluate(x, what).reshape(3, -1)[:, 0] - exact)
            estimate = found.evaluate_error(x, what).reshape(3, -1)
            assert np.allclose(estimate[:2, 0] / error[:2], 1, atol=0.5)
            assert max(estimate[2, 0], estimate[:, 1:].max()) < 0.05 * error[0]


def test_errors_in_time():
    t = Constant(0)
    heat = lsgr.Linear(A=1, dirichlet=lambda x: exp(-5 * t) * sine(x))
    times = np.linspace(0, 0.1, 6)
    run = lsgr.evolve(heat, UnitSquareMesh(6, 6), initial=sine, times=times, time=t)
    for when, solution in [*run][2::2]:
        truth = {what: wave(when)[what] for what in ("u", "g")}
        assert_errors_are_estimated(solution, PLANE, truth)


def test_the_error_of_a_heading_goes_the_short_way_round():
    """The best heading is 0, which is both ends of its interval."""
    west = lsgr.HJB(
        A=1,
        b=lambda x, a: [cos(a), sin(a)],
        f=lambda x, a: 2 * exp(x[0]),
        controls=lsgr.Interval(0, 2 * pi, periodic=True),
        dirichlet=lambda x: exp(x[0]),
    )
    solution = lsgr.solve(west, UnitSquareMesh(6, 6))
    assert 0 < solution.evaluate_error(PLANE, "control").max() < 0.01


@pytest.mark.parametrize("method", ["weak", "monotone"])
def test_the_error_of_an_ergodic_constant(method, tmp_path):
    def f(x):
        """Make u = cos(πx) and λ = 2."""
        return -(pi**2) * cos(pi * x[0]) - 4 * pi * x[0] * sin(pi * x[0]) - 2

    problem = lsgr.Linear(A=1, b=lambda x: [4 * x[0]], f=f, neumann=0, ergodic=True)
    solution = lsgr.solve(problem, UnitIntervalMesh(12), method=method)
    assert 0.3 < solution.ergodic_error / abs(solution.ergodic_constant - 2) < 5
    solution.save(tmp_path / "ergodic.h5")
    assert lsgr.load(tmp_path / "ergodic.h5").ergodic_error == solution.ergodic_error


def test_what_has_no_error_is_refused_by_name():
    solution = lsgr.solve(POISSON, UnitSquareMesh(6, 6))
    assert solution.ergodic_error is None
    with pytest.raises(ValueError, match="only an HJB problem"):
        solution.evaluate_error(PLANE, "control")
    with pytest.raises(ValueError, match="`what` must be one of"):
        solution.evaluate_error(PLANE, "contact")


@pytest.mark.parametrize("seed", [2, 50053, 9, 30])
def test_random_models(seed):
    """They have jumps, impulses, switches, and a noise along a turning direction."""
    row = random_models.judge(seed)
    assert not row["faults"] and row["u"][0] < 0.01
    for error, estimate in (row[what] for what in random_models.WHAT if what in row):
        assert 0.3 < estimate / error < 5


def test_impulses_into_a_band_of_two_nodes():
    """The level below errs just as much."""
    row = random_models.judge(50178)
    for error, estimate in (row[what] for what in random_models.WHAT):
        assert 0.5 < estimate / error < 3


@pytest.mark.parametrize("seed", [80116, 80159])
def test_errors_that_a_companion_distorts(seed):
    """One has a sawtooth from its wider stencil, and the other misses a thin layer."""
    row = random_models.judge(seed)
    for error, estimate in (row[what] for what in random_models.WHAT if what in row):
        assert 0.3 < estimate / error < 5
