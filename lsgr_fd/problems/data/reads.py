"""The user's Constants and Functions in expressions."""

from collections.abc import Iterable

import numpy as np
from firedrake import Constant, Function
from pyadjoint import AdjFloat
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ..coefficients import INTERPOLATED, Symbol


def data_in(expressions: Iterable[Expr]) -> list[Constant | Function]:
    """Return the user's Constants and Functions in expressions, in no special order.

    That includes those inside a symbolic ``interpolate``.
    """
    found: list[Constant | Function] = []
    for e in (e for given in expressions for e in traverse_unique_terminals(given)):
        if isinstance(e, Function) and e in INTERPOLATED:
            found += data_in([INTERPOLATED[e]])
        elif isinstance(e, Constant | Function) and not isinstance(e, Symbol):
            found.append(e)
    return [*dict.fromkeys(found)]


def data_among(given: object) -> list[Constant | Function]:
    """Return those in a nested list, which the library reads as plain numbers."""
    if hasattr(given, "__array__") and np.asarray(given).dtype == object:
        given = np.asarray(given).tolist()
    if isinstance(given, list | tuple):
        return [datum for item in given for datum in data_among(item)]
    if isinstance(given, AdjFloat):
        return [given]
    return data_in([given]) if isinstance(given, Expr) else []
