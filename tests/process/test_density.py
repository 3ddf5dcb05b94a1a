"""Densities, against closed forms and upwind differences."""

import numpy as np
import pytest
from catalogue import beyond_theory, finite_differences
from catalogue import regime_models as models
from firedrake import *
from scipy import optimize
from taped import order_of_the_remainder

import lsgr_fd as lsgr

pytestmark = pytest.mark.filterwarnings("ignore::lsgr_fd.AccuracyWarning")


def density_of(problem, mesh, **options):
    return lsgr.stationary_density(problem, lsgr.solve(problem, mesh, **options))


def distance(density, shape):
    """Return the L¹ distance from the density of this shape."""
    measure = dx(density.function_space().mesh(), degree=6)
    exact = shape / Constant(assemble(shape * measure))
    return assemble(abs(density - exact) * measure)


@pytest.mark.parametrize("method", ["least_squares", "weak"])
def test_a_double_well_whose_noise_jumps(method):
    mesh = RectangleMesh(32, 32, 2, 2, originX=-2, originY=-2)
    x, y = SpatialCoordinate(mesh)
    W, s = (x**2 - 1) ** 2 + y**2, conditional(x > 0, 3, 1)
    problem = lsgr.Linear(A=s, b=-s * grad(W), c=1, f=x, neumann=0)
    assert distance(density_of(problem, mesh, method=method), exp(-W) / s) < 6e-4


@pytest.mark.parametrize(
    "controls", [lsgr.Interval(-8, 8), lsgr.Feedback(lambda x, u, p, H: -p[0] / 2)]
)
def test_the_regulator_is_gaussian(controls):
    mesh = IntervalMesh(128, -5, 5)
    problem = lsgr.HJB(
        A=0.5,
        b=lambda x, a: a,
        f=lambda x, a: -(x[0] ** 2) - a**2,
        controls=controls,
        sense="inf",
        neumann=0,
        ergodic=True,
    )
    x = SpatialCoordinate(mesh)[0]
    assert distance(density_of(problem, mesh), exp(-(x**2))) < 1e-3


def test_on_a_circle_without_noise_it_is_one_over_the_speed():
    mesh = PeriodicUnitIntervalMesh(64)
    speed = 2 + sin(2 * pi * SpatialCoordinate(mesh)[0])
    assert distance(density_of(lsgr.Linear(b=speed, c=1, f=1), mesh), 1 / speed) < 1e-3


def test_a_drift_into_a_reflecting_barrier_makes_it_exponential():
    mesh = UnitIntervalMesh(16)
    density = density_of(lsgr.Linear(A=0.25, b=1, c=1, f=1, neumann=0), mesh)
    assert distance(density, exp(4 * SpatialCoordinate(mesh)[0])) < 1e-3


def test_its_coefficients_are_checked():
    solution = lsgr.solve(lsgr.Linear(A=1, c=1, neumann=0), UnitIntervalMesh(4))
    with pytest.raises(ValueError, match="`A` is negative"):
        lsgr.stationary_density(lsgr.Linear(A=-1, c=1, neumann=0), solution)


def negative_mass(density):
    return -assemble(min_value(density, 0) * dx(degree=8))


def graded(power):
    return lsgr.grid_mesh(8 * np.linspace(0, 1, 41) ** power, np.linspace(0.5, 1.5, 13))


def test_wealth_matches_upwind_differences():
    means = []
    for n, m in (128, 36), (256, 72):
        (wealth, income), _, m = finite_differences.savings_by_upwinding(n, m)
        means.append(np.trapezoid(wealth * np.trapezoid(m, income), wealth))
    case = beyond_theory.savings(32, 9)
    for mesh, method in (case.mesh, "weak"), (graded(2), "auto"), (graded(3), "auto"):
        density, x = (
            density_of(case.problem, mesh, method=method),
            SpatialCoordinate(mesh)[0],
        )
        assert (
            assemble(density * dx) == pytest.approx(1) and negative_mass(density) < 1e-6
        )
        assert assemble(x * density * dx) == pytest.approx(
            2 * means[1] - means[0], rel=0.01
        )


def test_wealth_in_time_keeps_its_mass_and_ends_at_the_stationary_density():
    case = beyond_theory.savings(16, 6)
    solution = lsgr.solve(case.problem, case.mesh)
    run = lsgr.evolve_density(
        case.problem,
        solution,
        initial=[1.5, 1],
        times=np.linspace(0, 200, 41),
        # By default the steps may err by a third of this coarse mesh's error.
        time_error=1e-4,
        warn=False,
    )
    for _, density in run:
        assert abs(assemble(density * dx) - 1) < 1e-10 and negative_mass(density) < 1e-5
    assert (
        assemble(abs(density - lsgr.stationary_density(case.problem, solution)) * dx)
        < 1e-3
    )


def test_huggetts_equilibrium_rate():
    def by_upwinding(n):
        def wealth(r):
            return (
                models.households_by_upwinding(r, n)[1] @ models.wealth_grid(n)
            ).sum()

        return optimize.brentq(wealth, 0.03, 0.04, xtol=1e-6)

    mesh = lsgr.grid_mesh(models.wealth_grid(64))

    def wealth(r):
        poor, rich = density_of(models.households(r), mesh)
        assert assemble(poor * dx) == pytest.approx(0.5)
        return assemble(SpatialCoordinate(mesh)[0] * (poor + rich) * dx)

    assert (
        abs(
            optimize.brentq(wealth, 0.03, 0.04, xtol=1e-6)
            - 2 * by_upwinding(4096)
            + by_upwinding(2048)
        )
        < 5e-5
    )


def normal(mesh, mean, variance):
    mean, variance = Constant(mean), Constant(variance)
    return exp(-((SpatialCoordinate(mesh)[0] - mean) ** 2) / 2 / variance) / sqrt(
        2 * pi * variance
    )


@pytest.mark.parametrize("variance", [0.09, 0])
def test_a_normal_law_relaxes_at_second_order(variance):
    problem, errors = lsgr.Linear(0.5, lambda x: -x, 1, neumann=0), []
    for n in (64, 128):
        mesh = IntervalMesh(n, -5, 5)
        initial = normal(mesh, 1, variance) if variance else lsgr.At(1)
        *_, (_, last) = lsgr.evolve_density(
            problem,
            lsgr.solve(problem, mesh),
            initial=initial,
            times=np.linspace(0, 1, 1 + 40 * n // 128),
        )
        errors.append(
            distance(
                last, normal(mesh, np.exp(-1), 0.5 + (variance - 0.5) * np.exp(-2))
            )
        )
    assert (
        errors[1] < min(2e-3, errors[0] / 3)
        and 0.3 < last.mass_error / (errors[1] / 2) < 5
    )


def test_a_bump_without_noise_is_carried_at_second_order():
    problem, errors = lsgr.Linear(b=1, c=1), []
    for n in (32, 64):
        mesh = lsgr.grid_mesh(np.linspace(0, 2 * pi, n + 1), periodic=[0])
        x = SpatialCoordinate(mesh)[0]
        *_, (_, last) = lsgr.evolve_density(
            problem,
            lsgr.solve(problem, mesh),
            initial=(1.2 + sin(x)) / (2.4 * pi),
            times=np.linspace(0, 1, n),
        )
        errors.append(distance(last, 1.2 + sin(x - 1)))
    assert errors[1] < errors[0] / 3.3


def test_mass_is_lost_by_exit_alone():
    mesh, problem = IntervalMesh(32, pi), lsgr.Linear(1, c=5)
    *_, (_, last) = lsgr.evolve_density(
        problem,
        lsgr.solve(problem, mesh),
        initial=lambda x: sin(x[0]),
        times=np.linspace(0, 1, 21),
    )
    assert assemble(last * dx) == pytest.approx(2 * np.exp(-1), rel=2e-3)


def test_too_coarse_a_density_warns():
    mesh, problem = IntervalMesh(8, -5, 5), lsgr.Linear(0.01, 1, 1, neumann=0)
    with pytest.warns(lsgr.AccuracyWarning, match="mass is in the wrong cell"):
        [
            *lsgr.evolve_density(
                problem, lsgr.solve(problem, mesh), initial=[-3], times=[0, 2, 4]
            )
        ]


@pytest.mark.parametrize("regimes", [False, True])
def test_firms_enter_and_leave(regimes):
    mesh, problem = (
        UnitIntervalMesh(64),
        lsgr.Linear(0.005, -0.1, 0.05, dirichlet={1: 0}, neumann=0),
    )
    problem = lsgr.Regimes([problem] * 2, [[0, 1], [3, 0]]) if regimes else problem
    density = lsgr.stationary_density(problem, lsgr.solve(problem, mesh), source=1)
    rates, x = np.roots([0.005, 0.1, -0.05]), SpatialCoordinate(mesh)[0]
    factors = np.linalg.solve(
        [[1, 1], (0.005 * rates + 0.1) * np.exp(rates)], [-20, -2]
    )
    exact = 20 + sum(
        float(k) * exp(float(r) * x) for k, r in zip(factors, rates, strict=True)
    )
    assert assemble(
        abs((sum(density) if regimes else density) - exact) * dx
    ) < 1e-3 * assemble(exact * dx)


def test_a_population_that_never_leaves_is_refused():
    mesh, problem = (
        UnitIntervalMesh(8),
        lsgr.Linear(1, f=lambda x: x[0], neumann=0, ergodic=True),
    )
    with pytest.raises(ValueError, match="grows without end"):
        lsgr.stationary_density(problem, lsgr.solve(problem, mesh), source=1)


def test_resetting_and_ordering_shape_the_density():
    mesh = IntervalMesh(80, -4, 4)
    problem = lsgr.Linear(0.5, c=1, neumann=0, jumps=lsgr.Jumps(2, [0]))
    assert (
        distance(
            density_of(problem, mesh), cosh(2 * (4 - abs(SpatialCoordinate(mesh)[0])))
        )
        < 5e-3
    )
    model = models.inventory()
    density, x = density_of(model.problem, model.mesh), SpatialCoordinate(model.mesh)[0]
    # Between s and S the stock is even, but for the noise's A / |b|.
    assert assemble(x * density * dx) == pytest.approx(
        (0.9723 - 2.1851) / 2 + 0.5, abs=0.04
    )


def test_the_policy_of_a_run_is_followed_backwards():
    mesh, times = IntervalMesh(128, -4, 4), np.linspace(0, 2, 41)
    problem = lsgr.HJB(
        0.08,
        lambda x, a: a,
        f=lambda x, a: -(a**2 + x[0] ** 2) / 2,
        controls=lsgr.Interval(-6, 6),
        sense="inf",
        neumann=0,
    )
    run = lsgr.evolve(problem, mesh, initial=0, times=times, warn=False)
    for t, density in lsgr.evolve_density(
        problem, run, initial=normal(mesh, 1, 0.09), times=times
    ):
        assert assemble(SpatialCoordinate(mesh)[0] * density * dx) == pytest.approx(
            np.cosh(2 - t) / np.cosh(2), abs=2e-3
        )


@pytest.mark.parametrize("kind", ["stationary", "source", "steady policy", "run"])
def test_gradients_of_a_density(kind):
    m, mesh = (
        Constant([0.3, 1.0, 0.5]),
        lsgr.grid_mesh(3 * np.linspace(-1, 1, 17) * np.linspace(0.8, 1, 17)),
    )
    x, times = SpatialCoordinate(mesh)[0], np.linspace(0, 1, 4)

    def regime(centre):
        return lsgr.HJB(
            m[0],
            lambda x, a: a,
            0.5,
            lambda x, a: -m[1] * (x[0] - centre) ** 2 - a**2,
            lsgr.Interval(-9, 9),
            sense="inf",
            neumann=0,
        )

    def functional():
        problem, bump = (
            lsgr.Regimes([regime(0.9), regime(-0.4)], [[0, m[2]], [1, 0]]),
            exp(-((x - m[2]) ** 2)),
        )
        solution = (
            lsgr.evolve(problem, mesh, initial=0, times=times, time_error=np.inf)
            if kind == "run"
            else lsgr.solve(problem, mesh)
        )
        if kind in ("stationary", "source"):
            density = lsgr.stationary_density(
                problem, solution, source=bump if kind == "source" else None
            )
        else:
            *_, (_, density) = lsgr.evolve_density(
                problem, solution, initial=[bump, 0], times=times, warn=False
            )
        return assemble((x * density[0] + density[1] ** 2) * dx)

    assert order_of_the_remainder(functional, m, Constant([0.1, -0.2, 0.15])) > 1.85


@pytest.mark.parametrize(
    "options, error, words",
    [
        ({"initial": lambda x: x[0] - 0.5}, ValueError, "`initial` is negative at"),
        ({"initial": 0}, ValueError, "`initial` has no mass"),
        ({"initial": [2]}, ValueError, "outside the mesh"),
        ({"times": [0, 3]}, ValueError, "a policy only from 0 to 1"),
        ({"solutions": []}, TypeError, "all that `evolve` yielded"),
    ],
)
def test_bad_input_to_a_density_in_time(options, error, words):
    problem = lsgr.Linear(1)
    run = [*lsgr.evolve(problem, UnitIntervalMesh(4), initial=0, times=[0, 1])]
    with pytest.raises(error, match=words):
        lsgr.evolve_density(
            problem, **{"solutions": run, "initial": 1, "times": [0, 1], **options}
        )


def test_monge_ampere_has_no_process():
    with pytest.raises(ValueError, match="no random process"):
        density_of(lsgr.MongeAmpere(f=1), UnitIntervalMesh(4))


@pytest.mark.filterwarnings("ignore::lsgr_fd.AccuracyWarning")
@pytest.mark.parametrize("n", [16, 32])
def test_the_error_at_degree_1_is_not_understated(n):
    """Its companion is the finer, so their distance is less than the error."""
    mesh, times = IntervalMesh(n, -1.5, 1.5), np.linspace(0, 4, 81)
    problem = lsgr.Linear(0.1, lambda x: [-x[0]], c=1, neumann=0)
    solution = lsgr.solve(problem, mesh, degree=1, warn=False)
    exact = normal(mesh, 0, 0.1)
    *_, (_, m) = lsgr.evolve_density(problem, solution, initial=exact, times=times)
    cell = TestFunction(FunctionSpace(mesh, "DG", 0))
    misplaced = abs(assemble((m - exact) * cell * dx(degree=8)).dat.data_ro).sum() / 2
    assert 0.9 < m.mass_error / misplaced < 3
