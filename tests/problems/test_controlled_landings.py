"""A jump whose landing point depends on some components of the control."""

import numpy as np
import pytest
from firedrake import UnitIntervalMesh, dot

import lsgr_fd as lsgr

SHIFTS = lsgr.Interval(-0.2, 0.2, samples=8)


def value(controls, shift):
    problem = lsgr.HJB(
        A=0.05,
        c=1,
        f=lambda x, a: shift(a) ** 2 - x[0] ** 2,
        controls=controls,
        jumps=lsgr.Jumps(2, lambda x, a: [x[0] + shift(a)]),
    )
    return lsgr.solve(problem, UnitIntervalMesh(32), method="monotone").u.dat.data_ro


def test_an_idle_side_of_a_box_changes_nothing():
    box = lsgr.Box(lsgr.Finite([3]), SHIFTS)
    alone = value(SHIFTS, lambda a: a)
    assert abs(alone - value(lsgr.Finite([0]), lambda a: a)).max() > 0.01
    np.testing.assert_allclose(value(box, lambda a: a[1]), alone, atol=1e-6)


def test_too_many_tabulated_controls_are_refused():
    side = lsgr.Interval(0, 0.1, samples=40)
    with pytest.raises(ValueError, match="tabulated at 1,681 controls"):
        value(lsgr.Box(side, side), lambda a: dot(a, a))


def test_the_size_of_a_short_jump_beside_a_dirichlet_side():
    """U = x, so the best shift maximises 2a − 100a²."""
    problem = lsgr.HJB(
        A=0.05,
        f=lambda x, a: 100 * a**2 + 0.01,
        controls=lsgr.Interval(-0.04, 0.04, samples=8),
        jumps=lsgr.Jumps(2, lambda x, a: [x[0] + a]),
        dirichlet=lambda x: x[0],
    )
    solution = lsgr.solve(problem, UnitIntervalMesh(8), method="monotone")
    found = solution.evaluate([0, 0.02, 0.5, 0.98, 1], "control")
    np.testing.assert_allclose(found, 0.01, rtol=1e-3)
