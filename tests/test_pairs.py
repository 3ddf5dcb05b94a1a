"""Features in pairs: a sample of the catalogue's cases, and pairs that it lacks."""

import itertools

import numpy as np
import pytest
from catalogue import feature_pairs as pairs
from firedrake import *
from helpers import at, order, unit_square
from scipy.optimize import minimize_scalar

import lsgr_fd as lsgr

SAMPLE = dict(pairs.sample(0))


@pytest.mark.parametrize("seed", [0, 1])
def test_every_pair_is_tried_or_refused(seed):
    met = [*pairs.served_cases(seed)]
    for rows in itertools.combinations(pairs.CHOICES, 2):
        for pair in map(frozenset, itertools.product(*(row[1:] for row in rows))):
            assert any(pair <= case for case in met) != (pair in pairs.REFUSED)


@pytest.mark.parametrize("number", SAMPLE, ids=lambda n: pairs.name_of(SAMPLE[n]))
def test_features_together_give_the_right_answer(number):
    assert "error" in pairs.check(SAMPLE[number], number)


def test_paths_do_not_push_beyond_the_region_that_pays():
    features = frozenset({"Push", "oblique", "periodic", "evolve", "process"})
    assert "error" in pairs.check(features, 74)


@pytest.mark.parametrize("features", pairs.REFUSED, ids=pairs.name_of)
def test_the_others_are_refused_by_name(features):
    assert pairs.check_refusal(features) == "refused"


@pytest.mark.parametrize(
    "feature", ["rates", "jumps to a point", "Push", "upper_obstacle"]
)
def test_a_feature_that_was_ignored_would_be_seen(feature, monkeypatch):
    monkeypatch.setattr(pairs.Manufactured, "_moves", lambda self, j: {})
    regimes = lsgr.Regimes
    monkeypatch.setattr(lsgr, "Regimes", lambda problems, rates: regimes(problems))
    with pytest.raises(AssertionError, match="error"):
        pairs.check(frozenset({feature}))


@pytest.mark.parametrize(
    "options",
    [lsgr.configs.multigrid(), lsgr.configs.fieldsplit(), {"mat_type": "matfree"}],
)
def test_obstacles_refuse_a_solver_that_would_crash(options):
    problem = lsgr.Linear(1, f=-1, upper_obstacle=0.05)
    with pytest.raises(ValueError, match="`solver_parameters`.*obstacles"):
        lsgr.solve(problem, unit_square(4), method="weak", solver_parameters=options)


def test_no_noise_in_three_dimensions():
    problem = lsgr.Linear(
        b=lambda x: -x, c=1, f=lambda x: -3 * dot(x, x), confined=True
    )
    solution = lsgr.solve(problem, UnitCubeMesh(2, 2, 2))
    assert (
        solution.errors(lambda x: dot(x, x))["L2_u"] < 1e-5
        and solution.max_error < 1e-4
    )


def test_the_cordes_condition_fails_without_noise():
    report = lsgr.cordes(lsgr.Linear(b=[1, 0], c=1), unit_square(4))
    assert not report.holds and report.epsilon == pytest.approx(-1, abs=1e-3)


def test_drift_into_a_reflecting_side_costs_the_weak_form_no_order():
    def u(x):
        return sin(3 * x[0])

    problem = lsgr.Linear(
        1, 1, 1, lambda x: 3 * cos(3 * x[0]) - 10 * u(x), neumann={1: -3, 2: 3 * cos(3)}
    )
    meshes = [UnitIntervalMesh(n) for n in (16, 32)]
    assert order(problem, u, meshes, "L2_u", method="weak") > 2.9


def test_an_obstacle_holds_where_the_noise_vanishes():
    """Wald's test: pay 0.1 a unit of time to learn, or guess and risk a loss of 1."""

    def cost(p):
        return 0.2 * (1 - 2 * p) * np.log(p / (1 - p))

    edge = minimize_scalar(lambda p: p - cost(p), bounds=(0, 0.5)).x
    problem = lsgr.Linear(
        lambda x: (x[0] * (1 - x[0])) ** 2 / 2,
        f=-0.1,
        upper_obstacle=lambda x: min_value(x[0], 1 - x[0]),
    )
    solution = lsgr.solve(problem, UnitIntervalMesh(64))
    assert at(solution.u, 1 / 64) == pytest.approx(1 / 64)
    assert at(solution.u, 0.5) == pytest.approx(edge - cost(edge), rel=2e-4)


def test_paths_control_the_noise_alike_from_a_run_and_from_its_files(tmp_path):
    # Each file has its own mesh, and D²u jumps at the nodes beside the contact.
    problem = lsgr.HJB(
        lambda x, a: a * Identity(2),
        f=lambda x, a: 9 * sin(7 * x[0]) * cos(4 * x[1]),
        controls=lsgr.Finite([0.2, 1]),
        upper_obstacle=0.05,
    )
    given = {"times": [0, 0.05, 0.1], "time_error": np.inf, "warn": False}
    run = [s for _, s in lsgr.evolve(problem, unit_square(6), initial=0, **given)]
    for k, solution in enumerate(run):
        solution.save(tmp_path / f"{k}.h5")
    loaded = [*map(lsgr.load, sorted(tmp_path.iterdir()))]
    before, after = (
        lsgr.simulate(problem, s, start=[[0.4, 0.5]], times=[0, 0.1], paths=200, seed=0)
        for s in (run, loaded)
    )
    assert after.x == pytest.approx(before.x, abs=1e-6)
