"""Control with little or no noise, state constraints and stopping."""

import pytest
from catalogue import beyond_theory, control_and_stopping, doubts
from helpers import check_case, nodes

import lsgr_fd as lsgr


@pytest.mark.parametrize("case", beyond_theory.CONTROL + control_and_stopping.MODELS)
def test_the_defaults_are_right_and_know_their_error(case):
    solution = check_case(case())
    assert solution.iterations <= 30


def test_an_obstacle_inside_the_operator_is_right_and_raises_no_alarm():
    case = control_and_stopping.taut_string()
    with doubts() as messages:
        solution = lsgr.solve(case.problem, case.mesh)
    error, size = case.error(solution, 5)
    assert error <= case.wanted * size and messages == []
    assert solution.max_error > 0.4 * error and solution.iterations <= 30


def test_the_reported_policy_keeps_the_state_inside():
    solution = lsgr.solve((case := beyond_theory.savings(16, 5)).problem, case.mesh)
    (wealth, income), spending = nodes(solution.control).T, solution.control.dat.data_ro
    excess = (spending - income)[wealth == 0]
    assert abs(excess.max()) < 1e-4 and excess.min() < -0.1
