"""Control with little or no noise, state constraints and stopping."""

import cases
import pytest
import textbook
from helpers import check_case


@pytest.mark.parametrize("case", cases.CONTROL + textbook.MODELS)
def test_the_defaults_are_right_and_know_their_error(case):
    assert check_case(case()).iterations <= 30
