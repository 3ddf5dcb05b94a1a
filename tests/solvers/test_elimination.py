"""The defaults for large problems, tried on small ones against a factorisation."""

import pytest
from firedrake import *
from helpers import check_large_defaults, unit_square
from internals import as_if_large

import lsgr_fd as lsgr


@pytest.mark.parametrize("blocks", ["factorised", "multigrid"])
@pytest.mark.parametrize("kind", ["obstacle", "ergodic", "rough"])
def test_the_weak_form_eliminates_g(monkeypatch, kind, blocks):
    as_if_large(monkeypatch, blocks)
    check_large_defaults(kind, "weak", "python")


@pytest.mark.parametrize("kind", ["obstacle", "ergodic"])
def test_the_chain_takes_multigrid(monkeypatch, kind):
    as_if_large(monkeypatch, "multigrid")
    check_large_defaults(kind, "monotone", "hypre")


def test_a_factorisation_takes_over_where_elimination_stalls(monkeypatch):
    as_if_large(monkeypatch, "factorised")
    options = {"fieldsplit_0_pc_type": "none"}
    problem, mesh = lsgr.Linear(1, f=-1, dirichlet=lambda x: x[0] / 3), unit_square(16)
    solver = lsgr.Solver(problem, mesh, method="weak", solver_parameters=options)
    u = solver.solve().evaluate([0.5, 0.5])
    assert solver.snes.getKSP().getPC().getType() == "lu"
    assert u == pytest.approx(1 / 6 + 0.0736713, abs=1e-5)


@pytest.mark.parametrize("method", ["least_squares", "weak"])
def test_a_factorisation_that_does_not_fit_says_so(method):
    options = lsgr.configs.direct() | {"mat_mumps_icntl_23": 1}
    with pytest.raises(lsgr.ConvergenceError, match="unknowns does not fit in memory"):
        lsgr.solve(
            lsgr.Linear(1, f=-1),
            unit_square(24),
            method=method,
            solver_parameters=options,
        )
