"""Control with little or no noise, state constraints and stopping."""

import cases
import pytest
import textbook
from helpers import check_case


@pytest.mark.parametrize("case", cases.CONTROL + textbook.MODELS)
def test_the_defaults_are_right_and_know_their_error(case):
    solution = check_case(case())
    # The limit is for weak or no noise, which leaves out Merton's problem.
    assert solution.iterations <= 30 or case is cases.merton
