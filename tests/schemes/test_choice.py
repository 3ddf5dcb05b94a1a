"""What "auto" returns where the schemes disagree, and what it spends."""

import numpy as np
import pytest
from firedrake import *

import lsgr_fd as lsgr
from lsgr_fd.solvers.newton import Newton


def test_a_chain_does_not_overrule_a_problem_whose_controls_all_have_noise():
    # The noise turns, and is 400 times larger one way. The chain's error is several
    # times its estimate, so the two answers disagree.
    M = np.array([[20, 1], [1, 0.1]])
    low, high = np.linalg.eigvalsh(M)

    def exact(x):
        return x[0] * (1 - x[0]) * (x[1] - exp((x[1] - 1) / 0.01))

    def A(x, a):
        Q = as_matrix([[cos(a), -sin(a)], [sin(a), cos(a)]])
        return Q.T * as_matrix(M.tolist()) * Q

    def f(x, a):
        H = grad(grad(exact(x)))
        r = sqrt(((H[0, 0] - H[1, 1]) / 2) ** 2 + H[0, 1] ** 2)
        most = low * (tr(H) / 2 - r) + high * (tr(H) / 2 + r)
        return most + grad(exact(x))[1] - 10 * exact(x)

    turns = lsgr.Interval(0, pi, periodic=True)
    problem = lsgr.HJB(A=A, b=[0, 1], c=10, f=f, controls=turns, dirichlet=exact)
    layers = np.r_[1 - 0.5 ** np.arange(8), 1]
    mesh = TensorRectangleMesh([0, 0.5, 1], layers, quadrilateral=True)
    assert lsgr.solve(problem, mesh, degree=6).errors(exact)["L2_u"] < 1e-4


def test_a_later_scheme_takes_only_a_few_steps(monkeypatch):
    run, steps = Newton.run, []

    def counted(self, *arguments):
        steps.append(len((outcome := run(self, *arguments)).history) - 1)
        return outcome

    monkeypatch.setattr(Newton, "run", counted)
    problem = lsgr.MongeAmpere(
        f=lambda x: 3 * (3 - dot(x, x)) ** -2.5,
        dirichlet=lambda x: -sqrt(max_value(3 - dot(x, x), 0)),
    )
    with pytest.warns(lsgr.AccuracyWarning):
        lsgr.solve(problem, UnitCubeMesh(3, 3, 3))
    assert sum(steps) < 40


def test_a_flux_that_is_singular_at_a_node_is_left_to_the_weak_form():
    flux = {3: lambda x: x[0] ** -0.1}
    problem = lsgr.Linear(A=1, f=-1, dirichlet=0, neumann=flux, upper_obstacle=9)
    with pytest.raises(ValueError, match="`neumann` is NaN or infinite"):
        lsgr.solve(problem, UnitSquareMesh(8, 8), method="monotone")
    assert lsgr.solve(problem, UnitSquareMesh(8, 8), warn=False).method == "weak"


def test_a_bad_option_of_the_chain_is_not_taken_for_a_refusal():
    problem = lsgr.Linear(b=1, c=1, f=-1, confined=1, dirichlet=0)
    with pytest.raises(ValueError, match="`monotone_order` is 3"):
        lsgr.solve(
            problem, UnitIntervalMesh(8), solver_parameters={"monotone_order": 3}
        )
