"""Backward differentiation formulas on uneven steps.

Let P be the polynomial through the last k + 1 values of u. At the next time,

    ∂u/∂t ≈ P′ + shift (u − P)

is of the order k for any shift near (1 + ½ + … + 1/k) / Δt. This is the form of Jackson
and Sacks-Davis, with a fixed leading coefficient. So steps of about one length share a
shift, and with it the factors of their matrix.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

# The last shift is kept while it is within these multiples of the best. That at most
# doubles the error of a step.
_KEPT = 0.9, 1.15


@lru_cache(maxsize=64)
def _extrapolation(ages: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors in P and in P′ of values that are so long ago."""
    values = [
        math.prod(other / (other - age) for other in ages if other != age)
        for age in ages
    ]
    whole = sum(1 / age for age in ages)
    slopes = [v * (whole - 1 / age) for v, age in zip(values, ages, strict=True)]
    return np.array(values), np.array(slopes)


@lru_cache(maxsize=8)
def _factors(ages: tuple[float, ...], shift: float) -> np.ndarray:
    values, slopes = _extrapolation(ages)
    rows = np.zeros((4, len(values)))
    rows[0], rows[1], rows[2, 0] = values, values - slopes / shift, 1
    if len(values) < 3:
        rows[3] = np.nan
    else:
        # Δt times the second divided difference.
        a, b, c = ages[:3]
        rows[3, :3] = [
            a / (p - q) / (p - r) for p, q, r in ((a, b, c), (b, c, a), (c, a, b))
        ]
    return rows


def terms_of_extrapolation(ages: Sequence[float]) -> np.ndarray:
    """Return the factors of such values in Newton's terms of P, from the quadratic."""
    # They depend only on the ratios, which equal steps share but for round-off.
    return _terms(tuple(round(age / ages[0], 9) for age in ages))


@lru_cache(maxsize=8)
def _terms(ages: tuple[float, ...]) -> np.ndarray:
    rows = np.zeros((len(ages) - 2, len(ages)))
    for k, row in enumerate(rows, 3):
        # The product of the earlier ages, times the divided difference of k values.
        row[:k] = [
            math.prod(ages[: k - 1]) / math.prod([b - a for b in ages[:k] if b != a])
            for a in ages[:k]
        ]
    return rows


class Derivative(NamedTuple):
    """The values of a `TimeDerivative`; the arrays are by (node, regime)."""

    shift: float
    history: np.ndarray
    euler_shift: float
    last: np.ndarray
    expected: np.ndarray

    def plus(self, other: Self) -> Self:
        """Return that of the sum of two fields."""
        return self._replace(
            history=self.history + other.history, last=self.last + other.last
        )

    def with_source(self, source: np.ndarray) -> Self:
        """Return that of ∂u/∂t less a source."""
        return self._replace(
            history=self.history + source / self.shift,
            last=self.last + source / self.euler_shift,
        )


class BackwardDifference(NamedTuple):
    """∂u/∂t = shift (u − history), from earlier values whose `ages` increase."""

    ages: tuple[float, ...]
    shift: float

    @classmethod
    def variable(cls, ages: Sequence[float], last_shift: float) -> Self:
        """Return Euler's method or the classical BDF2, whose history has two values."""
        shift = sum(1 / age for age in ages[:2])
        # Equal steps differ by round-off.
        return cls(
            tuple(ages), last_shift if math.isclose(last_shift, shift) else shift
        )

    @classmethod
    def fixed(cls, ages: Sequence[float], last_shift: float) -> Self:
        """Return that of the highest order, with the last shift if it still serves."""
        if len(ages) < 3:
            return cls.variable(ages, last_shift)
        shift = sum(1 / k for k in range(1, len(ages))) / ages[0]
        near = _KEPT[0] * shift <= last_shift <= _KEPT[1] * shift
        return cls(tuple(ages), last_shift if near else shift)

    @property
    def order(self) -> int:
        """The order for which the earlier values give an estimate of the error."""
        return max(len(self.ages) - 1, 1)

    @property
    def factors(self) -> np.ndarray:
        """Those of the earlier values in P, and in the three fields of ∂u/∂t.

        These are `history`, `last` and `expected` of a `TimeDerivative`.
        """
        return _factors(self.ages, self.shift)

    def applied(self, values: Sequence[np.ndarray]) -> tuple[np.ndarray, Derivative]:
        """Return P and the formula's fields, given the earlier values."""
        rows = self.factors @ np.array(values).reshape(len(values), -1)
        predicted, history, last, expected = rows.reshape(4, *values[0].shape)
        return predicted, Derivative(
            self.shift, history, 1 / self.ages[0], last, expected
        )

    @property
    def defect(self) -> float:
        """The factor of u − P in the formula's error in ∂u/∂t."""
        return self.shift - sum(1 / age for age in self.ages)
