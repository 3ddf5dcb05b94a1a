"""Formulas in UFL that are compiled for the rows of tables, with their derivatives."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import ufl
from ufl import conditional, exp, lt
from ufl.core.expr import Expr

from ..kernels.pointwise import Pointwise
from ..problems.jet import symbol

SMALL_EXPONENT = 1e-2
"""Below this a quotient of exponentials is taken by its series."""
LARGE_EXPONENT = 100
"""Beyond this such a quotient has reached its limit."""


class RowFunction:
    """A compiled function of the rows of two tables, with a derivative by the first."""

    def __init__(
        self, function: Callable[[Expr, Expr], Sequence[Expr]], *widths: int
    ) -> None:
        self._symbols = [*map(symbol, widths)]
        self._row = ufl.variable(self._symbols[0])
        self._values = ufl.as_vector(function(self._row, self._symbols[1]))
        self._kernel = Pointwise([self._values], self._symbols)

    @cached_property
    def _jacobian(self) -> Pointwise:
        return Pointwise([ufl.diff(self._values, self._row)], self._symbols)

    def __call__(self, rows: np.ndarray, constants: np.ndarray) -> np.ndarray:
        """Return its values."""
        return self._kernel.of(rows, constants)

    def transposed(
        self, rows: np.ndarray, constants: np.ndarray, loads: np.ndarray
    ) -> np.ndarray:
        """Return the derivative of loads · values by the rows."""
        found = self._jacobian.of(rows, constants).reshape(*loads.shape, rows.shape[1])
        return np.einsum("pi,pij->pj", loads, found)


def mean_decay(P: Expr) -> Expr:
    """Return the mean of exp(−Ps) over 0 < s < 1."""
    series = 1 - P / 2 * (1 - P / 3 * (1 - P / 4 * (1 - P / 5)))
    return conditional(lt(abs(P), SMALL_EXPONENT), series, (1 - exp(-P)) / P)
