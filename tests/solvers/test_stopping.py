"""One stopping test serves every scheme."""

import pytest
from firedrake import *

import lsgr_fd as lsgr

STEERED = lsgr.HJB(
    0.2,
    lambda x, a: a,
    1,
    lambda x, a: a**2 - sin(3 * x[0]),
    lsgr.Interval(-1, 1),
)
PROBLEMS = {
    "least_squares": STEERED,
    "weak": STEERED,
    "monotone": STEERED,
    "regimes": lsgr.Regimes([STEERED] * 2, [[0, 1], [2, 0]]),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_tolerance_on_the_residual_asks_for_more_steps(name):
    method = "weak" if name == "regimes" else name
    usual, tight, loose = (
        lsgr.solve(
            PROBLEMS[name], IntervalMesh(32, 3), method=method, solver_parameters=given
        )
        for given in ({}, {"snes_atol": 1e-6}, {"snes_atol": 1e3})
    )
    assert tight.history[-1].gradient_norm <= 1e-6
    assert loose.iterations == usual.iterations <= tight.iterations
    gap = abs(usual.u.dat.data_ro - tight.u.dat.data_ro).max()
    assert gap < 0.1 * usual.max_error


@pytest.mark.parametrize("package", [None, "klu", "umfpack", "mumps", "petsc"])
def test_a_failed_factorisation_is_a_convergence_error(package):
    # The rate of growth is the rate of leaving a node, so the diagonal vanishes.
    problem = lsgr.Linear(b=[1], c=-8, f=1, dirichlet={2: 0}, neumann=0)
    options = {"pc_factor_mat_solver_type": package} if package else {}
    with pytest.raises(lsgr.ConvergenceError, match="matrix is singular"):
        lsgr.solve(
            problem, UnitIntervalMesh(4), method="monotone", solver_parameters=options
        )
