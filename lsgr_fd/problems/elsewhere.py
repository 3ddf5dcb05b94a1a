"""Formulas that read the solution at other points, as an event's u(x − d) does."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import ufl
from firedrake import Constant, Function
from ufl.algorithms import replace
from ufl.core.expr import Expr

from ..support.compat.patches import constants_read_by_python
from .coefficients import (
    Coefficient,
    as_expression,
    check_arguments,
    is_formula,
    may_jump,
)
from .data.parameters import PRESENT, Parameters
from .jet import unknown


class NonlocalFormula(NamedTuple):
    """A user's formula in x, and in the values of u at the points `landings`.

    Attributes
    ----------
    symbols
        The symbol for u at each of those points. `value` and later points read it.
    regimes
        The component of u that each is; 0 without regimes.
    frozen, parameters
        As in `Equation`.
    """

    name: str
    value: Expr
    landings: list[Expr]
    symbols: list[Constant]
    regimes: list[int]
    frozen: list[tuple[Constant | Function, str]]
    parameters: Parameters = PRESENT

    def bind(self, parameters: Parameters) -> "NonlocalFormula":
        """Return the formula for these values of its data."""
        return self._replace(parameters=parameters)

    @property
    def may_jump(self) -> bool:
        """Whether the value may jump where u does not."""
        places = {s: y[0] for s, y in zip(self.symbols, self.landings, strict=True)}
        return any(may_jump(replace(e, places)) for e in (self.value, *self.landings))


def local_formula(name: str, value: Coefficient, x: Expr) -> NonlocalFormula:
    """Return a coefficient, which does not read u."""
    with constants_read_by_python() as frozen:
        return NonlocalFormula(
            name, as_expression(name, value, (), x=x), [], [], [], [*frozen.values()]
        )


def event_formula(
    name: str, change: Callable[..., Any], x: Expr, own: int, count: int
) -> NonlocalFormula:
    """Return a formula ``change(u, x)``, in which u is called at any points.

    It is that of the regime `own`, among `count` regimes or none.
    """
    if not is_formula(change):
        raise TypeError(
            f"`{name}` is {change!r}. Give a callable of (u, x), such as "
            "`lambda u, x: max_value(u(x), 0)`."
        )
    check_arguments(name, change, ("u", "x"))
    landings: list[Expr] = []
    symbols: list[Constant] = []
    regimes: list[int] = []

    def u(point: Coefficient, regime: int | None = None) -> Expr:
        regimes.append(own if regime is None else regime)
        landings.append(as_expression("the point of u", point, x.ufl_shape))
        symbols.append(unknown())
        return ufl.as_ufl(symbols[-1])

    try:
        found = local_formula(name, lambda x: change(u, x), x)
    except (TypeError, ValueError) as error:
        if not landings:
            error.args = (f"{error} Call u at a point, as in u(x).",)
        raise
    for k in regimes:
        # −1 would be the last, which in a chain of regimes j − 1 is a slip.
        if not (isinstance(k, numbers.Integral) and 0 <= k < max(count, 1)):
            known = f"the regimes 0 to {count - 1}" if count else "no regimes"
            raise ValueError(
                f"`{name}` reads u in the `regime` {k!r}, but the problem has {known}. "
                "Give the number of a regime, or leave it out for the event's own."
            )
    return found._replace(landings=landings, symbols=symbols, regimes=regimes)
