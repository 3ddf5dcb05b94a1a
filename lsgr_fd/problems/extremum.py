"""The best of a few controls, written in UFL in place of a search."""

from collections.abc import Sequence
from functools import reduce

import ufl
from ufl.core.expr import Expr

from .bang_bang import ends_where_affine
from .control_set import ControlSet
from .equation import Equation

# With more controls than this, the expression takes longer to compile than to search.
_MOST_CANDIDATES = 64


def _few(equation: Equation) -> ControlSet | None:
    """Return a small finite set that holds a best control, if there is one."""
    assert equation.controls
    ends = ends_where_affine(
        equation.controls, equation.jet.alpha, equation.coefficients
    )
    few = ControlSet(ends, None, equation.parameters)
    return None if few.sides or len(few.grid()) > _MOST_CANDIDATES else few


def candidates(equation: Equation) -> list[Expr] | None:
    """Return a few values of `jet.alpha` among which is the best; None if none do."""
    return few.expressions() if (few := _few(equation)) else None


def extremum(equation: Equation, objective: Expr) -> Expr | None:
    """Return an objective at the best of the `candidates`, if there are any."""
    if not (few := _few(equation)):
        return None
    values = [
        ufl.replace(objective, {equation.jet.alpha: a}) for a in few.expressions()
    ]
    return best_of(values, equation.sense, few)


def best_of(values: Sequence[Expr], sense: float, controls: ControlSet | None) -> Expr:
    """Return the max, or the max–min, of values on a set's grid; or the reverse."""
    first, second = (ufl.max_value, ufl.min_value)[:: int(sense)]
    count = len(controls.players[1].grid()) if controls and controls.players else 1
    replies = (values[i : i + count] for i in range(0, len(values), count))
    return reduce(first, (reduce(second, own) for own in replies))
