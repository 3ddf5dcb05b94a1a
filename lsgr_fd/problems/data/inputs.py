"""The user's Constants and Functions that an equation reads."""

from firedrake import Constant, Function

from ..control_set import ControlSet
from ..equation import Equation
from .reads import data_in


def inputs(equation: Equation) -> list[Constant | Function]:
    """Return them in the order of their creation, Constants first.

    Those of the control set are included.
    """
    expressions = [*equation.expressions, *equation.jet.lookups]
    for member in equation.members:
        if member.control is not None:
            expressions.append(member.control)
        if member.controls:
            expressions += ControlSet(member.controls).inputs
    found = data_in(expressions)
    return sorted(found, key=lambda c: (isinstance(c, Function), c.count()))
