"""Changes of variable that map a fixed, finite interval onto a user's `Interval`.

With ends that vary in space, α = (1 − s) lo + s hi. With one infinite end, α = lo + exp
s or hi − exp s. With two, α is a multiple of sinh 2s.
"""

import copy
import math

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.classes import MathFunction
from ufl.core.expr import Expr

from .coefficients import as_expression
from .conditions import Requirement
from .controls import Box, Finite, Interval, Players, Searchable, factors_of
from .data.constant_array import ConstantArray

# Towards an infinite end, sizes from 1 over this to this are searched, evenly in their
# logarithm. That serves any sensible units, and leaves round-off seven digits.
_FAR = 1e9
_LOG_FAR = math.log(_FAR)
# The scan has this many parts for each sign, by the number of continuous sides. With
# one, neighbours differ by a factor of 5; with more, the cost is their product.
_PARTS = {1: 26, 2: 8, 3: 4}
# A control stands for infinity beyond this fraction of the range of s.
_AT_THE_END = 0.99
_CROSSED = (
    "`controls` has an Interval whose `lo` exceeds its `hi` at {}. Give ends that do "
    "not cross."
)


def _end(name: str, bound: object, x: Expr) -> Expr:
    if isinstance(bound, ConstantArray):
        bound = bound.entries[0] if bound.entries else bound().item()
    return as_expression(name, bound, (), x=x)


def ends_of(side: Interval, x: Expr) -> tuple[Expr, Expr]:
    """Return the finite ends of an interval as expressions."""
    return _end("lo", side._lo, x), _end("hi", side._hi, x)


class ChangeOfVariable:
    """A user's control set, as a map from one with fixed and finite ends.

    Attributes
    ----------
    searched
        That set, in which the symbol `alpha` lies.
    control, control_is_infinite
        As in `Equation`.
    widths
        The requirement hi − lo ≥ 0, for each side whose ends vary.
    """

    def __init__(self, controls: Searchable, x: Expr, alpha: Expr) -> None:
        self._x, self.control_is_infinite = x, None
        self.widths: list[Requirement] = []
        self._unbounded: set[Expr] = set()
        self.searched, control = self._mapped(controls, alpha)
        mapped = self.widths or self.control_is_infinite is not None
        self.control = control if mapped else alpha

    def _mapped(self, controls: Searchable, s: Expr) -> tuple[Searchable, Expr]:
        """Return the set that s is searched in, and the control that s stands for."""
        if isinstance(controls, Players):
            sets, own = zip(
                *map(self._mapped, controls.sets, controls.split(s).values()),
                strict=True,
            )
            return Players(*sets), ufl.as_vector(
                [e[at] for e in own for at in np.ndindex(e.ufl_shape)]
            )
        count = sum(isinstance(side, Interval) for side in factors_of(controls))
        self._parts = _PARTS.get(count, min(_PARTS.values()))
        if not isinstance(controls, Box):
            return self._side(controls, s)
        sides, parts = zip(*map(self._side, controls.intervals, s), strict=True)
        return Box(*sides), ufl.as_vector(parts)

    def is_unbounded_in(self, expression: Expr) -> bool:
        """Return whether an expression reads a control that has an infinite end."""
        return not self._unbounded.isdisjoint(extract_type(expression, MathFunction))

    def _side(self, side: Finite | Interval, s: Expr) -> tuple[Finite | Interval, Expr]:
        """Do as `_mapped` does, for one factor."""
        if isinstance(side, Finite) or not (side._varies or any(side._infinite)):
            return copy.copy(side), s
        side._checked()
        below, above = side._infinite
        if not (below or above):
            lo, hi = ends_of(side, self._x)
            self.widths.append(Requirement("controls", hi - lo, message=_CROSSED))
            return Interval(0, 1, samples=side.samples), (1 - s) * lo + s * hi
        size, far = (ufl.sinh(2 * s), abs(s)) if below and above else (ufl.exp(s), s)
        if below and above:
            control = size * (2 / _FAR)
        elif above:
            control = _end("lo", side._lo, self._x) + size
        else:
            control = _end("hi", side._hi, self._x) - size
        self._unbounded.add(size)
        self.control_is_infinite = ufl.conditional(
            far > _AT_THE_END * _LOG_FAR, 1, self.control_is_infinite or 0
        )
        samples = side.samples or self._parts * (below + above)
        return Interval(-_LOG_FAR, _LOG_FAR, samples=samples), control
