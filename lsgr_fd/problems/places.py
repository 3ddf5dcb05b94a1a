"""Places that a user names by a formula or by coordinates, and not by a marker."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.algorithms import expand_derivatives, replace
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from ..support.numbers import COORDINATE_ROUND_OFF, check_points
from ..support.parallel import largest
from .coefficients import (
    Coefficient,
    as_expression,
    check_arguments,
    is_formula,
    rewritten,
)

_COMPARISONS = tuple(getattr(ufl.classes, name) for name in "EQ NE LT LE GT GE".split())


class Where:
    """The boundary facets at whose centre a condition holds.

    It serves wherever a boundary marker does, on any mesh of the domain.

    Parameters
    ----------
    condition
        A callable of x that returns a comparison, or several joined by ``And`` and
        ``Or``. Write equality as ``eq(x[0], 1)``. Numbers that differ by round-off
        count as equal.
    """

    def __init__(self, condition: Callable[..., Any] | Expr) -> None:
        if not (callable(condition) or isinstance(condition, Expr)):
            raise TypeError(
                f"Where's `condition` is {condition!r}. Give a callable of x, such as "
                "`lambda x: x[0] > 0.5`."
            )
        check_arguments("condition", condition, ("x",))
        self.condition = condition

    def __repr__(self) -> str:
        return "Where(...)"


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

    def __repr__(self) -> str:
        return "Inside(...)"


class At:
    """Single points of the domain, as a key of ``dirichlet``.

    Parameters
    ----------
    points
        One point, or a row of coordinates for each. They need not be nodes.
    """

    def __init__(self, points: ArrayLike) -> None:
        self.points = points

    def __repr__(self) -> str:
        return f"At({self.points!r})"


@dataclass(frozen=True)
class Part:
    """The part of the boundary that `key` names: where `test` is positive."""

    test: Expr
    key: Where = field(compare=False)

    def __repr__(self) -> str:
        return repr(self.key)


class Target(NamedTuple):
    """A Dirichlet condition inside the domain, from an `Inside` or an `At`.

    u is `value` where `level_set` ≤ 0, or without one at the `points`. `key` is what
    the user gave.
    """

    value: Expr
    level_set: Expr | None
    points: tuple[tuple[float, ...], ...]
    key: Inside | At

    @property
    def given(self) -> Any:
        """The points as the user gave them, if there are any."""
        return self.key.points if isinstance(self.key, At) else None

    @property
    def name(self) -> str:
        """The class that stated it."""
        return type(self.key).__name__


class PointMasses(NamedTuple):
    """The `masses` of a Monge–Ampère equation; `given` holds them as the user did."""

    points: np.ndarray
    sizes: np.ndarray
    given: Any


def _signed(name: str, given: Coefficient, x: Expr, is_level_set: bool) -> Expr:
    """Return a level set, ≤ 0 on the place; or else an indicator, 1 on it, −1 off."""

    def number(x: Expr) -> Any:
        value = given(x) if is_formula(given) else given
        if isinstance(value, bool | np.bool_):
            raise TypeError("it is a Python truth value; compare with eq, And and Or")
        if isinstance(value, ufl.classes.Condition):
            return ufl.conditional(value, 1, -1) * (-1 if is_level_set else 1)
        return value

    expression = as_expression(name, number, (), x=x)
    if not is_level_set:
        expression = ufl.conditional(ufl.gt(expression, 0), 1, -1)
    return _up_to_round_off(expression, x)


def _up_to_round_off(expression: Expr, x: Expr) -> Expr:
    """Return the expression with a = b in its comparisons if they differ by round-off.

    To first order, that of a − b is ε (|a| + |b| + Σ Xᵢ |∂(a − b)/∂xᵢ|), where Xᵢ is
    the largest |xᵢ| on the mesh. It is collective.
    """
    mesh = extract_unique_domain(x)
    axes = mesh.coordinates.dat.data_ro.reshape(-1, len(x)).T
    sizes = [largest(mesh.comm, abs(axis)) for axis in axes]
    # Unlike `grad`, a derivative by this holds Functions and the normal fixed.
    y = ufl.variable(x)

    def snapped(e: Expr, operands: list[Expr]) -> list[Expr]:
        if not isinstance(e, _COMPARISONS):
            return operands
        a, b = operands
        slope = expand_derivatives(ufl.diff(replace(a - b, {x: y}), y))
        slope = replace(slope, {y: x})
        size = abs(a) + abs(b) + sum(X * abs(slope[i]) for i, X in enumerate(sizes))
        # An infinite slope, as that of √x at 0, bounds nothing.
        same = ufl.And(
            ufl.lt(abs(a - b), COORDINATE_ROUND_OFF * size),
            ufl.lt(size, sys.float_info.max),
        )
        return [ufl.conditional(same, b, a), b]

    return rewritten(expression, snapped)


def part_of(where: Where, x: Expr) -> Part:
    """Return a `Where` at the coordinate x; collective."""
    return Part(_signed("Where", where.condition, x, is_level_set=False), where)


def target_of(key: Inside | At, value: Coefficient, x: Expr) -> Target:
    """Return an entry of ``dirichlet`` at the coordinate x; collective."""
    value = as_expression(f"dirichlet[{type(key).__name__}]", value, (), x=x)
    if isinstance(key, Inside):
        level_set = _signed("level_set", key.level_set, x, is_level_set=True)
        return Target(value, level_set, (), key)
    points = check_points("At's `points`", key.points, len(x))
    if not len(points):
        raise ValueError("At's `points` is empty. Give at least one point.")
    return Target(value, None, tuple(map(tuple, points.tolist())), key)
