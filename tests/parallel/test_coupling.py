"""Targets, events, regimes, jumps, densities and paths, as on one rank."""

import numpy as np
import pytest
from catalogue import feature_pairs
from firedrake import *
from taped import order_of_the_remainder

import lsgr_fd as lsgr

pytestmark = pytest.mark.filterwarnings("ignore::lsgr_fd.AccuracyWarning")
X = np.random.default_rng(0).uniform(0, 1, (20, 2))


def on_both(work):
    """Return what `work(mesh)` gives on all ranks, and on each alone."""
    axis = np.linspace(0, 1, 7)
    return [
        work(lsgr.grid_mesh(axis, axis**1.2, comm=comm))
        for comm in (COMM_WORLD, COMM_SELF)
    ]


def coupled(rate=1, **more):
    jumps = lsgr.Jumps(rate, lambda x, z: [x[0] + z, x[1] / 2], [-0.3, 0.2, 0.6])
    steered = lsgr.HJB(
        0.1,
        lambda x, a: [a, 0],
        1,
        lambda x, a: a**2 - x[0] * x[1],
        lsgr.Interval(-np.inf, np.inf),
        neumann=0,
        jumps=jumps,
    )
    return lsgr.Regimes(
        [steered, lsgr.Linear(0.2, c=1, f=lambda x: -x[1], **{"neumann": 0, **more})],
        [[0, 2], [rate, 0]],
    )


def test_targets_and_parts_of_sides():
    given = {
        lsgr.At([0.21, 0.33]): 0,
        lsgr.Inside(lambda x: abs(x[0] - 0.71) + abs(x[1] - 0.6) - 0.1): 0.1,
    }
    given[lsgr.Where(lambda x: And(eq(x[1], 1), x[0] < 0.5))] = 0.2
    problem = lsgr.HJB(
        b=lambda x, a: [cos(a), sin(a)],
        f=-1,
        controls=lsgr.Interval(0, 2 * pi, True),
        sense="inf",
        dirichlet=given,
        confined=True,
    )
    assert np.allclose(
        *on_both(lambda mesh: lsgr.solve(problem, mesh).evaluate(X)), atol=1e-6
    )


@pytest.mark.parametrize("method", ["weak", "monotone"])
def test_regimes_jumps_and_events(method):
    def work(mesh):
        events = {0.3: lambda u, x: x[0] * u([x[1], x[0]])}
        problem = coupled(dirichlet={2: 0.5})
        *_, (_, last) = lsgr.evolve(
            problem,
            mesh,
            initial=lsgr.solve(problem, mesh, method=method),
            times=[0, 0.4, 0.6],
            events=events,
            method=method,
        )
        return np.append(
            last.evaluate(X), [last.max_error, *last[0].evaluate(X, "control")]
        )

    assert np.allclose(*on_both(work), atol=1e-4)


@pytest.mark.parametrize("method", ["weak", "monotone"])
def test_a_split_by_regime(method):
    def work(mesh):
        options = lsgr.configs.by_regime() if mesh.comm.size > 1 else None
        found = lsgr.solve(coupled(), mesh, method=method, solver_parameters=options)
        return found.evaluate(X)

    assert np.allclose(*on_both(work), atol=1e-4)


def test_an_initial_jump_keeps_its_mass():
    run = lsgr.evolve(
        lsgr.Linear(1, neumann=0),
        UnitSquareMesh(6, 6),
        initial=lambda x: conditional(x[0] > 0.4, 1, 0),
        times=[0, 0.1],
        method="weak",
    )
    assert abs(assemble(next(run)[1].u * dx) - 0.6) < 1e-3


def test_actions_densities_and_paths():
    actions = [
        lsgr.Push([0, 1], 0.25),
        lsgr.Impulse(lambda x, z: [z, x[1]], 0.03, lsgr.Interval(0, 1)),
    ]

    def work(mesh):
        solution = lsgr.solve(problem := coupled(actions=actions), mesh)
        *_, (_, later) = lsgr.evolve_density(
            problem, solution, initial=lsgr.At(X[0]), times=[0, 1]
        )
        means = [
            assemble(SpatialCoordinate(mesh)[0] * m * dx)
            for m in (*later, *lsgr.stationary_density(problem, solution))
        ]
        paths = lsgr.simulate(
            problem, solution, start=X, times=np.linspace(0, 0.5, 11), seed=3
        )
        return np.concatenate(
            [
                means,
                paths.value,
                paths.x.ravel(),
                solution.evaluate(X, "action").ravel(),
            ]
        )

    assert np.allclose(*on_both(work), atol=1e-6)


def test_gradients_of_a_density_with_regimes():
    rate, mesh = Constant(1.0), UnitSquareMesh(4, 4)

    def functional():
        density = lsgr.stationary_density(
            problem := coupled(rate), lsgr.solve(problem, mesh)
        )
        return assemble(SpatialCoordinate(mesh)[0] * density[0] * dx)

    assert order_of_the_remainder(functional, rate, Constant(0.3)) > 1.85


@pytest.mark.parametrize(
    "features",
    [
        {"weak", "1D", "jumps to a point", "gradient"},
        {"Finite", "switches", "Impulse", "gradient", "process"},
    ],
    ids=feature_pairs.name_of,
)
def test_many_features_together(features):
    assert "error" in feature_pairs.check(frozenset(features))


def test_a_point_outside_is_an_error_on_every_rank():
    solution = lsgr.solve(lsgr.Linear(1, f=-1), UnitSquareMesh(4, 4))
    with pytest.raises(ValueError, match="outside the mesh"):
        solution.evaluate([[0.5, 0.5 + COMM_WORLD.rank]])
