"""Notice the changes to a problem that its equation does not follow."""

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
from .parameters import values_of

_PARTS = Robin, Box, Feedback, Finite, Interval, At, Inside, Where, Jumps, Impulse, Push
# Containers are compared to this depth, so that one which holds itself does no harm.
_DEEPEST = 8


class ChangeDetector:
    """A record of what was built into an equation, to compare with later.

    That is the problem's attributes, and the Constants that its formulas turned into
    Python numbers. `Parameters` carry all other changes.
    """

    def __init__(self, problem: Problem, equation: Equation) -> None:
        self._problem, self._attributes = problem, _fingerprints(problem)
        self._frozen = [
            (c, name, values_of(c).tobytes())
            for c, name in equation.frozen
            if not isinstance(c, float)
        ]

    def changed_attribute(self) -> str | None:
        """Return the name of an attribute that has been set or changed since."""
        now, then = _fingerprints(self._problem), self._attributes
        return next((k for k in now | then if now.get(k) != then.get(k)), None)

    def changed_constant(self) -> str | None:
        """Return the name of a coefficient that read a Constant's former value."""
        names = (
            name for c, name, then in self._frozen if values_of(c).tobytes() != then
        )
        return next(names, None)


def _attributes(problem: Problem) -> dict[str, Any]:
    # As `getattr` would find them, but without calling a property.
    found: dict[str, Any] = {}
    for owner in *reversed(type(problem).__mro__), problem:
        found |= vars(owner).copy()
    names = sorted({*problem._known(), *vars(problem)})
    return {name: found[name] for name in names if found.get(name) is not None}


def _fingerprints(problem: Problem) -> dict[str, Any]:
    return {name: _fingerprint(value) for name, value in _attributes(problem).items()}


def _fingerprint(value: Any, depth: int = _DEEPEST) -> Any:
    """Return a summary that compares equal for as long as a value is unchanged."""
    if value is None or isinstance(value, str | numbers.Number):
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
            (_fingerprint(key, depth - 1), _fingerprint(item, depth - 1))
            for key, item in value.items()
        ]
    if depth and isinstance(value, list | tuple):
        return [_fingerprint(item, depth - 1) for item in value]
    # Tuples compare the ids first. The object is kept, so that its id is not reused.
    return id(value), value
