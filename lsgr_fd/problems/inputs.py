"""The user's Constants and Functions that an equation reads."""

from firedrake import Constant, Function
from ufl.corealg.traversal import traverse_unique_terminals

from .controls import ControlSet
from .equation import Equation
from .jet import Symbol


def inputs(equation: Equation) -> list[Constant | Function]:
    """Return them in the order of their creation, Constants first.

    Those of the control set are included. Those of a time step's ∂u/∂t are not.
    """
    jet = equation.jet
    expressions = [*equation.expressions, *jet.lookups]
    if equation.control is not None:
        expressions.append(equation.control)
    if equation.controls:
        expressions += ControlSet(equation.controls).inputs
    found = {
        terminal
        for expression in expressions
        for terminal in traverse_unique_terminals(expression)
        if isinstance(terminal, Constant | Function) and type(terminal) is not Symbol
    }
    found -= {jet.rate_slope, jet.history}
    if jet.image:
        found -= {jet.image.scales, jet.image.frame}
    return sorted(found, key=lambda c: (isinstance(c, Function), c.count()))
