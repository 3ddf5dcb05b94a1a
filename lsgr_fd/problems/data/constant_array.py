"""Arrays, such as a control set's, whose entries may be expressions of Constants."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, replace
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ...support.tables import as_lists
from ..coefficients import is_uniform
from .parameters import PRESENT, Parameters

_NUMBERS = ufl.classes.ConstantValue | ufl.classes.MultiIndex | ufl.classes.Label


class ConstantArray:
    """An array of numbers and expressions of Constants. A call returns its values.

    Attributes
    ----------
    places, entries
        The indices of the expressions in the flat array, and the expressions.
    inputs
        The Constants and Real Functions that it reads.
    """

    def __init__(self, name: str, given: Any) -> None:
        entries = np.array(_wrapped(as_lists(name, given)), dtype=object)
        live = [isinstance(entry, _Opaque) for entry in entries.flat]
        self.places = np.flatnonzero(live)
        self.entries = [entry.expression for entry in entries.flat[self.places]]
        entries.flat[self.places] = 0
        if any(entry is None for entry in entries.flat):
            raise TypeError("None is not a number")
        self._array = np.array(entries.tolist(), dtype=float)
        terminals = [t for e in self.entries for t in traverse_unique_terminals(e)]
        self.inputs = list(dict.fromkeys(filter(is_uniform, terminals)))
        if not all(is_uniform(t) or isinstance(t, _NUMBERS) for t in terminals):
            raise TypeError("the value varies in space")
        self._read_at: list[bytes] | None = None

    def __call__(self, parameters: Parameters = PRESENT) -> np.ndarray:
        """Return the values; NaN where an expression has none."""
        now = [parameters[c].tobytes() for c in self.inputs]
        if self.entries and now != self._read_at:
            values = {c: _as_numbers(c, parameters[c]) for c in self.inputs}
            self._array = self._array.copy()
            self._array.flat[self.places] = [_value(e, values) for e in self.entries]
            self._read_at = now
        return self._array


class _Opaque:
    """Keeps NumPy from taking a scalar expression for a sequence."""

    def __init__(self, expression: Expr) -> None:
        self.expression = expression


def _wrapped(given: Any) -> Any:
    """Return nested lists with an `_Opaque` for each expression."""
    if isinstance(given, list):
        return list(map(_wrapped, given))
    return _Opaque(given) if isinstance(given, Expr) else given


def _as_numbers(c: Expr, array: np.ndarray) -> Expr:
    values = array.reshape(c.ufl_shape).tolist()
    return ufl.as_tensor(values) if c.ufl_shape else ufl.as_ufl(values)


def _value(expression: Expr, values: dict[Expr, Expr]) -> float:
    try:
        return float(replace(expand_derivatives(expression), values)(()))
    except (ArithmeticError, TypeError, ValueError):
        return np.nan
