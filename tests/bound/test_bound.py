"""`error_bound` is never below the true error, is near it, and names what it needs."""

import numpy as np
import pytest
from catalogue.closed_forms import drawn, judge, true_error
from firedrake import *

import lsgr_fd as lsgr


@pytest.mark.parametrize("seed", range(8))
def test_it_holds_and_is_sharp_on_random_problems(seed):
    row = judge(seed, degrees=[2])
    assert 1 <= row["bound"] / row["error"] < (1.5 if "smooth" in row["drawn"] else 10)


@pytest.mark.parametrize("seed", range(6))
def test_a_jump_beside_a_vertex_is_seen(seed):
    row = judge(seed, kinds=["layers"], degrees=[2])
    assert 1 <= row["bound"] / row["error"] < 10


def test_a_strong_drift_and_odd_units_do_not_blunt_it():
    def exact(x):
        return sin(3e-3 * x[0]) * exp(10 * x[1])

    A, b = Constant(np.diag([1e6, 1e-2])), Constant([6e4, 3])
    problem = lsgr.Linear(
        A,
        b,
        f=lambda x: inner(A, grad(grad(exact(x)))) + dot(b, grad(exact(x))),
        dirichlet=exact,
    )
    solution = lsgr.solve(problem, RectangleMesh(8, 8, 1000, 0.1))
    assert 1 <= solution.error_bound() / true_error(solution, exact) < 1.5


def test_it_reads_the_data_of_the_solve_and_bounds_a_wrong_answer():
    problem, exact = drawn("linear", "smooth", 1, np.random.default_rng(0))
    solution = lsgr.solve(problem, UnitIntervalMesh(8), warn=False)
    solution.u.dat.data[3] += 0.5
    error = true_error(solution, exact)
    problem.c.assign(50)
    assert 1 <= solution.error_bound() / error < 1.5


def drifting(controls):
    return lsgr.HJB(1, lambda x, a: a, f=lambda x, a: a**2 - 1, controls=controls)


@pytest.mark.parametrize(
    "problem, words",
    [
        (lambda: lsgr.Linear(lambda x: x[0], c=1, f=1), "uniformly elliptic `A`"),
        (lambda: lsgr.Linear(1, c=-1, f=1), "`c` ≥ 0, but it is -1"),
        (lambda: lsgr.Linear(1, c=1, neumann=0), "Dirichlet data .* `neumann`"),
        (lambda: lsgr.Linear(1, f=1, lower_obstacle=-0.1), "`lower_obstacle`"),
        (lambda: drifting(lsgr.Interval(-np.inf, np.inf)), "bounded set"),
        (lambda: drifting(lsgr.Feedback(lambda x, u, p, H: p[0] / 2)), "`Feedback`"),
        (lambda: lsgr.FullyNonlinear(lambda x, u, p, H: tr(H) - 1), "FullyNonlinear"),
        (lambda: lsgr.MongeAmpere(lambda x, u, p: 1 + u**2), "`f` that does not read"),
    ],
)
def test_a_failing_hypothesis_is_named(problem, words):
    solution = lsgr.solve(problem(), UnitIntervalMesh(4), warn=False)
    with pytest.raises(ValueError, match=words):
        solution.error_bound()


@pytest.mark.parametrize(
    "mesh, words",
    [
        (lambda: lsgr.disk_mesh(0.5), "curved cells"),
        (lambda: UnitSquareMesh(2, 2, quadrilateral=True), "quadrilaterals"),
        (lambda: UnitCubeMesh(1, 1, 1), "in 3D"),
    ],
)
def test_other_meshes_are_refused(mesh, words):
    with pytest.raises(ValueError, match=words):
        lsgr.solve(lsgr.Linear(1, f=1), mesh(), warn=False).error_bound()


def test_steps_and_files_are_refused(tmp_path):
    problem, mesh = lsgr.Linear(1, f=1), UnitIntervalMesh(4)
    ((_, step),) = lsgr.evolve(problem, mesh, initial=0, times=[0, 1], warn=False)
    with pytest.raises(ValueError, match="a steady problem"):
        step.error_bound()
    lsgr.solve(problem, mesh).save(tmp_path / "u.h5")
    with pytest.raises(ValueError, match="does not keep the problem"):
        lsgr.load(tmp_path / "u.h5").error_bound()
