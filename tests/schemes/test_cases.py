"""Problems outside the theory of least squares, against independent references."""

import pytest
from catalogue import beyond_theory, drift_and_rough_data
from helpers import check_case

import lsgr_fd as lsgr


@pytest.mark.parametrize(
    "case", beyond_theory.LINEAR_AND_ROUGH + drift_and_rough_data.MIXTURES
)
def test_the_defaults_are_right_and_know_their_error(case):
    check_case(case())


@pytest.mark.filterwarnings("ignore::lsgr_fd.AccuracyWarning")
def test_an_old_matrix_does_not_hold_back_a_slow_iteration():
    case = drift_and_rough_data.monge_ampere_in_odd_units()
    solution = lsgr.solve(case.problem, case.mesh, method="least_squares")
    error, size = case.error(solution)
    assert error < 0.02 * size
