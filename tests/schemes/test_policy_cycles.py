"""Where policy iteration on the weak form cycles, the answer is still the solution."""

import numpy as np
import pytest
from catalogue import random_control
from firedrake import *

import lsgr_fd as lsgr


def test_half_steps_reach_the_solution_inside_a_cycle():
    """Full steps visit three policies for ever, and end with an error of 0.065."""
    regimes = [random_control.stated(random_control.draw(k)[0]) for k in (10000, 10002)]
    problem, x = lsgr.Regimes(regimes, [[0, 0.5], [1, 0]]), np.linspace(-1, 1, 161)
    fine = lsgr.solve(problem, IntervalMesh(1600, -1, 1), method="monotone", warn=False)
    with pytest.warns(lsgr.AccuracyWarning) as warned:
        weak = lsgr.solve(problem, IntervalMesh(36, -1, 1), method="weak")
    assert any("did not settle" in str(warning.message) for warning in warned)
    assert abs(weak.evaluate(x) - fine.evaluate(x)).max() < 0.025
