"""Checks of the numbers that public calls take."""

import math
import numbers
from typing import Any


def check_count(name: str, value: Any) -> int:
    """Return the value if it is a positive integer, and raise an error if not."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"`{name}` must be an integer ≥ 1, not {value!r}.")
    if int(value) < 1:
        raise ValueError(f"`{name}` must be an integer ≥ 1, not {value}.")
    return int(value)


def check_positive(name: str, value: Any) -> float:
    """Return the value if it is a positive number, and raise an error if not."""
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"`{name}` must be a positive number, not {value!r}.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"`{name}` must be positive and finite, not {value}.")
    return float(value)
