"""The weak form serves one field and several in the same way."""

import numpy as np
import pytest
from firedrake import *
from scipy import stats

import lsgr_fd as lsgr
from lsgr_fd.schemes.stage import Stage
from lsgr_fd.solvers.frozen import FrozenSystem


def steered(**more):
    return lsgr.HJB(
        0.1,
        lambda x, a: a,
        1,
        lambda x, a: a**2 - sin(3 * x[0]),
        lsgr.Interval(-1, 1),
        **more,
    )


@pytest.mark.parametrize("more", [{}, {"lower_obstacle": -0.2}])
def test_one_regime_is_solved_as_one_field(more):
    problem, mesh = steered(**more), IntervalMesh(24, 3)
    one, wrapped = (
        lsgr.solve(given, mesh, method="weak")
        for given in (problem, lsgr.Regimes([problem]))
    )
    assert wrapped.iterations == one.iterations
    assert np.allclose(wrapped[0].u.dat.data_ro, one.u.dat.data_ro, atol=1e-9)
    assert wrapped.max_error == pytest.approx(one.max_error, rel=0.01)


def test_the_matrix_is_the_derivative_of_the_residual():
    jumps = lsgr.Jumps(2, lambda x, z: x[0] + z, stats.norm(0.1, 0.3))
    problem = lsgr.Regimes(
        [
            lsgr.Linear(1, 2, 1, 1, neumann=0, jumps=jumps),
            lsgr.Linear(0, lambda x: 0.5 - x[0], 1, 2, confined=True),
        ],
        [[0, lambda x: 1 + x[0]], [3, 0]],
    )
    scheme = lsgr.Solver(problem, UnitIntervalMesh(6), method="weak")._run.scheme
    z, step = np.random.default_rng(0).normal(size=(2, *scheme.zero().shape))
    at = scheme.form.linearise(z, Stage())
    change = at.moved(z + step).residual - at.residual
    assert np.allclose(at.product(step), change, atol=1e-10)
    assert np.allclose(at.matrix() @ step.ravel(), change.ravel(), atol=1e-10)
    inverse = FrozenSystem(scheme.form.structure, at).inverse(transposed=True)
    assert np.vdot(inverse(z), change) == pytest.approx(np.vdot(z, step))


def test_a_repeated_solve_follows_where_the_jumps_land():
    """Here u is sin x, whatever the size of the jump."""
    size = Constant(0.5)
    problem = lsgr.Linear(
        1,
        c=1,
        f=lambda x: 5 * sin(x[0] + size) - 7 * sin(x[0]),
        jumps=lsgr.Jumps(5, lambda x, z: x[0] + z * size, [1]),
    )
    mesh = lsgr.grid_mesh(np.linspace(0, 2 * pi, 33), periodic=[0])
    solver = lsgr.Solver(problem, mesh)
    for value in (0.5, 0.5001, 2):
        size.assign(value)
        assert solver.solve().errors(lambda x: sin(x[0]))["L2_u"] < 5e-4


def growing(growth):
    """The growth wins from 2/3 on, where (1 − growth)(1 + 2) = 1."""
    regimes = [lsgr.Linear(1, c=c, f=-1, neumann=0) for c in (-growth, 2)]
    return lsgr.solve(lsgr.Regimes(regimes, [[0, 1], [1, 0]]), UnitIntervalMesh(4))


def test_growth_in_one_regime_is_judged_on_the_whole_system():
    assert np.allclose(growing(0.5).evaluate(0.3), [8, 3])
    with pytest.warns(lsgr.AccuracyWarning, match="maximum principle"):
        growing(0.8)


def test_a_failure_is_explained_as_for_one_field():
    problem = lsgr.Regimes([steered(), steered(neumann=0)], [[0, 1], [2, 0]])
    options = {"snes_max_it": 1, "snes_decrease_tol": 1e-9}
    with pytest.raises(lsgr.ConvergenceError, match="max_it.*estimate went") as caught:
        lsgr.solve(
            problem,
            IntervalMesh(24, 3),
            method="weak",
            initial_guess=0,
            solver_parameters=options,
        )
    assert len(caught.value.solution) == 2


def test_regimes_without_a_chain_start_from_coarser_meshes():
    def exact(x):
        return exp(dot(x, x) / 2)

    def F(x, u, p, H):
        size = (1 + dot(x, x)) * exp(dot(x, x))
        return tr(H) - sqrt((H[0, 0] - H[1, 1]) ** 2 + 4 * H[0, 1] ** 2 + 4 * size)

    one = lsgr.FullyNonlinear(F, dirichlet=exact)
    problem = lsgr.Regimes([one, one], [[0, 1], [2, 0]])
    meshes = MeshHierarchy(UnitSquareMesh(3, 3), 2)[-1], UnitSquareMesh(12, 12)
    nested, plain = (lsgr.solve(problem, mesh) for mesh in meshes)
    assert nested.history[0].estimate < 0.8 * plain.history[0].estimate
    assert max(found.errors(exact)["L2_u"] for found in (nested, plain)) < 1e-4
