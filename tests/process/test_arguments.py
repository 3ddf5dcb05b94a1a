"""What a density's start may be, and a factorisation that fails."""

import numpy as np
import pytest
from firedrake import *
from firedrake.petsc import PETSc

import lsgr_fd as lsgr


class Series:
    """Like that of pandas: no list and no array, but np.asarray reads it."""

    def __init__(self, *values):
        self._values = values

    def __array__(self, dtype=None, copy=None):
        return np.array(self._values, dtype)


def first_masses(count, initial):
    """Return each regime's mass, and the mean of x, an instant after the start."""
    regimes = [lsgr.Linear(0.01, c=1, neumann=0)] * count
    problem, mesh = lsgr.Regimes(regimes, 1 - np.eye(count)), UnitSquareMesh(6, 6)
    ((_, parts),) = lsgr.evolve_density(
        problem, lsgr.solve(problem, mesh), initial=initial, times=[0, 1e-6], warn=False
    )
    mean = assemble(SpatialCoordinate(mesh)[0] * sum(parts) * dx)
    return [*(assemble(part * dx) for part in parts), mean]


@pytest.mark.parametrize(
    "initial", [[0.3, 0.7], np.array([0.3, 0.7]), Series(0.3, 0.7)]
)
def test_numbers_that_may_be_a_point_or_densities_are_refused(initial):
    with pytest.raises(ValueError, match=r"`initial` is \[0.3, 0.7\].*At"):
        first_masses(2, initial)


@pytest.mark.parametrize(
    "initial, expected",
    [
        (lsgr.At([0.3, 0.7]), [0.5, 0.5, 0.3]),
        ([Constant(0.3), Constant(0.7)], [0.3, 0.7, 0.5]),
        (Series(2, 0), [2, 0, 1]),
        (Series(0.3, 0.7), [1 / 3, 1 / 3, 1 / 3, 0.3]),
        ([0.2, 0.3, 0.5], [0.2, 0.3, 0.5, 0.5]),
    ],
)
def test_numbers_with_one_meaning_have_it(initial, expected):
    assert first_masses(len(expected) - 1, initial) == pytest.approx(expected, abs=5e-3)


def test_a_factorisation_that_does_not_fit_says_so():
    problem = lsgr.Linear(0.1, c=1, neumann=0)
    solution = lsgr.solve(problem, UnitSquareMesh(40, 40), method="monotone")
    # MUMPS's limit in megabytes stands for a machine that is too small.
    PETSc.Options()["mat_mumps_icntl_23"] = 1
    try:
        with pytest.raises(lsgr.ConvergenceError, match="does not fit in memory"):
            next(lsgr.evolve_density(problem, solution, initial=1, times=[0, 0.1]))
    finally:
        del PETSc.Options()["mat_mumps_icntl_23"]
