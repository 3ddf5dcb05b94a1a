"""Control with little or no noise, state constraints and stopping."""

import cases
import pytest
import textbook
from helpers import check_case, nodes

import lsgr_fd as lsgr


@pytest.mark.parametrize("case", cases.CONTROL + textbook.MODELS)
def test_the_defaults_are_right_and_know_their_error(case):
    solution = check_case(case())
    assert solution.iterations <= 30


def test_the_reported_policy_keeps_the_state_inside():
    solution = lsgr.solve((case := cases.savings(16, 5)).problem, case.mesh)
    (wealth, income), spending = nodes(solution.control).T, solution.control.dat.data_ro
    excess = (spending - income)[wealth == 0]
    assert abs(excess.max()) < 1e-4 and excess.min() < -0.1
