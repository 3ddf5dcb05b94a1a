"""Checks of the numbers that public calls take."""

import math
import numbers
from typing import Any

import numpy as np

from .tables import as_floats

# Coordinates, and the numbers that they are compared with, are as a user meant them to
# this part of their size. That is some hundred roundings.
COORDINATE_ROUND_OFF = 1e-13
# Where cells are that small on purpose, none is below this part of its neighbour.
_STEEPEST_GRADING = 1e-3


def is_round_off(gaps: np.ndarray, beside: Any, size: Any) -> np.ndarray:
    """Return which gaps between coordinates of this size are no more than round-off.

    `beside` holds the largest gap next to each.
    """
    return gaps <= np.minimum(COORDINATE_ROUND_OFF * size, _STEEPEST_GRADING * beside)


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


def check_points(name: str, given: Any, d: int) -> np.ndarray:
    """Return one point or several as rows, or raise an error that names them."""
    x = as_floats(name, given)
    if not (
        x.ndim == 2 and x.shape[1] == d or x.ndim < 2 and (d == 1 or x.size in (0, d))
    ):
        raise ValueError(
            f"{name} has the shape {x.shape}, but the mesh is in {d}D. Give a row of "
            f"{d} coordinate{'s' * (d > 1)} for each point."
        )
    if not np.isfinite(x).all():
        raise ValueError(f"{name} holds NaN or infinity. Give finite coordinates.")
    return x.reshape(-1, d)
