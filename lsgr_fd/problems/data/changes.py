"""Notice the changes to a problem that its equation does not follow."""

import inspect
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import coo_array, issparse

from ..base import Problem
from ..conditions import Robin
from ..controls import Box, Feedback, Finite, Interval
from ..coupling.actions import Impulse, Push
from ..coupling.jumps import Jumps
from ..equation import Equation
from ..places import At, Inside, Where

_PARTS = Robin, Box, Feedback, Finite, Interval, At, Inside, Where, Jumps, Impulse, Push
# Containers are compared to this depth, so that one which holds itself does no harm.
_DEEPEST = 8


class Watch:
    """A problem's attributes, and the Constants that its Python read, at one moment."""

    def __init__(self, problem: Problem, equation: Equation) -> None:
        self._problem, self._frozen = problem, equation.frozen
        self._attributes, self._values = self._read_attributes(), self._read_values()

    def _read_attributes(self) -> dict[str, Any]:
        return {
            name: _print(value) for name, value in _attributes(self._problem).items()
        }

    def _read_values(self) -> list[bytes]:
        return [constant.dat.data_ro.tobytes() for constant, _ in self._frozen]

    def changed_attribute(self) -> str | None:
        """Return the name of an attribute that has been set or changed since."""
        now, then = self._read_attributes(), self._attributes
        return next((k for k in now | then if now.get(k) != then.get(k)), None)

    def changed_constant(self) -> str | None:
        """Return the name of a coefficient that read a Constant's former value."""
        rows = zip(self._frozen, self._values, self._read_values(), strict=True)
        return next((name for (_, name), then, now in rows if then != now), None)


def _attributes(problem: Problem) -> dict[str, Any]:
    names = {*problem._known(), *vars(problem)}
    return {name: inspect.getattr_static(problem, name, None) for name in sorted(names)}


class _Same:
    """Equal for one object. It keeps that alive, so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other._value is self._value


def _print(value: Any, depth: int = _DEEPEST) -> Any:
    """Return what is equal for as long as a value is unchanged, to some depth."""
    if value is None or isinstance(value, numbers.Number | str):
        return repr(value)
    if issparse(value):
        entries = coo_array(value)
        value = entries.row, entries.col, entries.data
    if hasattr(value, "__array__"):
        if (array := np.asarray(value)).dtype != object:
            return array.shape, array.tobytes()
        value = array.tolist()
    if isinstance(value, Problem):
        value = _attributes(value)
    if isinstance(value, _PARTS):
        value = vars(value)
    if depth and isinstance(value, Mapping):
        return [
            (_print(key, depth - 1), _print(item, depth - 1))
            for key, item in value.items()
        ]
    if depth and isinstance(value, list | tuple):
        return [_print(item, depth - 1) for item in value]
    return _Same(value)
