"""Problems outside the theory of least squares, against independent references."""

import cases
import mixtures
import pytest
from helpers import check_case


@pytest.mark.parametrize("case", cases.LINEAR_AND_ROUGH + mixtures.MIXTURES)
def test_the_defaults_are_right_and_know_their_error(case):
    check_case(case())
