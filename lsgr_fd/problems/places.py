"""Places that a user names by a formula or by coordinates, and not by a marker."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ..support.numbers import check_points
from .coefficients import Coefficient, as_expression, check_arguments, is_formula


class Where:
    """The boundary facets at whose centre a condition holds.

    It serves wherever a boundary marker does, on any mesh of the domain.

    Parameters
    ----------
    condition
        A callable of x that returns a comparison, or several joined by ``And`` and
        ``Or``. Write equality as ``eq(x[0], 1)``.
    """

    def __init__(self, condition: Callable[..., Any] | Expr) -> None:
        if not (callable(condition) or isinstance(condition, Expr)):
            raise TypeError(
                f"Where's `condition` is {condition!r}. Give a callable of x, such as "
                "`lambda x: x[0] > 0.5`."
            )
        check_arguments("condition", condition, ("x",))
        self.condition = condition


class Inside:
    """The part of the domain where a level set is ≤ 0, as a key of ``dirichlet``.

    Parameters
    ----------
    level_set
        A scalar coefficient. The edge of the target is placed between the nodes, by
        its values, so it should be continuous. The target may be smaller than a cell.
    """

    def __init__(self, level_set: Coefficient) -> None:
        check_arguments("level_set", level_set, ("x",))
        self.level_set = level_set


class At:
    """Single points of the domain, as a key of ``dirichlet``.

    Parameters
    ----------
    points
        One point, or a row of coordinates for each. They need not be nodes.
    """

    def __init__(self, points: ArrayLike) -> None:
        self.points = points


class Part(NamedTuple):
    """A `Where`, as an expression that is positive on it."""

    test: Expr

    def __repr__(self) -> str:
        return "Where(...)"


class Target(NamedTuple):
    """u is `value` where `level_set` ≤ 0, or else at the `points`, as `given`."""

    value: Expr
    level_set: Expr | None = None
    points: tuple[tuple[float, ...], ...] = ()
    given: Any = None

    @property
    def name(self) -> str:
        """The class that stated it."""
        return "At" if self.level_set is None else "Inside"


def _signed(name: str, given: Coefficient, x: Expr, true: int) -> Expr:
    """Return a coefficient, with a comparison as ± `true`."""

    def number(x: Expr) -> Any:
        value = given(x) if is_formula(given) else given
        if isinstance(value, bool | np.bool_):
            raise TypeError("it is a Python truth value; compare with eq, And and Or")
        compares = isinstance(value, ufl.classes.Condition)
        return ufl.conditional(value, true, -true) if compares else value

    return as_expression(name, number, (), x=x)


def part_of(where: Where, x: Expr) -> Part:
    """Return a `Where` at the coordinate x."""
    return Part(_signed("Where", where.condition, x, 1))


def target_of(key: Inside | At, value: Coefficient, x: Expr) -> Target:
    """Return an entry of ``dirichlet`` at the coordinate x."""
    value = as_expression(f"dirichlet[{type(key).__name__}]", value, (), x=x)
    if isinstance(key, Inside):
        return Target(value, _signed("level_set", key.level_set, x, -1))
    points = check_points("At's `points`", key.points, len(x))
    if not len(points):
        raise ValueError("At's `points` is empty. Give at least one point.")
    return Target(value, points=tuple(map(tuple, points.tolist())), given=key.points)
