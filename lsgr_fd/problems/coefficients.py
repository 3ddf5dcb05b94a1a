"""Turn whatever a user gives as a coefficient into a UFL expression."""

import inspect
import numbers
from collections.abc import Callable
from typing import Any, NoReturn
from weakref import WeakKeyDictionary

import numpy as np
import ufl
import ufl.classes as cls
from firedrake import Constant, Function
from pyadjoint import AdjFloat
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr
from ufl.corealg.traversal import (
    traverse_unique_terminals,
    unique_post_traversal,
    unique_pre_traversal,
)

from ..support.compat.names import StepFunction, with_operands
from ..support.compat.patches import watching_python
from ..support.tables import as_lists

Coefficient = Any
"""A number, nested list, array, UFL expression, or a callable that returns one."""

_USE_UFL = (
    "The arguments are symbolic. Use Firedrake's functions (sin, exp, sqrt, "
    "conditional, max_value, And, Or, ...) in place of NumPy, math, if, & and |, and "
    "index the coordinate as x[0], x[1], ... For a mask, write "
    "conditional(x[0] > 0, 1, 0)."
)

_NO_DERIVATIVES = (
    "Its arguments are values at one point, so grad, div and dx cannot act on them. "
    "Where p and H are given, write p for grad(u) and tr(H) for div(p), and expand a "
    "divergence by the product rule."
)

NAMES: WeakKeyDictionary[Any, str] = WeakKeyDictionary()
"""The coefficient that last read each Function or table, to name in an error."""

INTERPOLATED: WeakKeyDictionary[Function, Expr] = WeakKeyDictionary()
"""The expression of each Function that stands for a symbolic ``interpolate``."""


class Symbol(Constant):
    """A placeholder in a kernel, which is none of the user's data."""

    def __repr__(self) -> str:
        # UFL sorts operands by this, and printing an array is slow.
        return f"Symbol({self.count():012d})"

    def evaluate(self, *_: Any) -> NoReturn:
        """Raise `TypeError`, or math.cos(alpha) would be 1 for every control."""
        raise TypeError("A symbol has no value.")


class Unknown(Symbol):
    """A placeholder for the solution or its derivatives, in a user's formula."""

    def is_cellwise_constant(self) -> bool:
        """Return False, or UFL would take div(p) for 0 before it could be refused."""
        return False


def is_uniform(e: Expr) -> bool:
    """Return whether this is a Constant, or a Function in the Real space."""
    return isinstance(e, Constant) or (
        isinstance(e, Function) and e.ufl_element().family() == "Real"
    )


def is_formula(value: Coefficient) -> bool:
    """Return whether the value is a Python callable; UFL expressions are not."""
    return callable(value) and not isinstance(value, Expr)


def accepts(function: Callable[..., Any], count: int) -> bool:
    """Return whether the function can be called with that many arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # Some built-ins have no signature.
        pass
    return True


def check_arguments(name: str, value: Coefficient, arguments: tuple[str, ...]) -> None:
    """Raise `TypeError` if a callable does not take the named arguments."""
    if not is_formula(value):
        return
    wanted = ", ".join(arguments)
    if not accepts(value, len(arguments)):
        raise TypeError(
            f"`{name}` must take the arguments ({wanted}), but takes "
            f"{inspect.signature(value)}. Write `lambda {wanted}: ...`, where "
            "x is the whole coordinate vector."
        )
    # A lambda's defaults hold a loop's values, as in `lambda x, j=j`.
    if getattr(value, "__name__", None) == "<lambda>":
        parameters = inspect.signature(value).parameters.values()
        for argument, own in zip(arguments, parameters, strict=False):
            if own.kind is own.VAR_POSITIONAL:
                break
            if own.default is not own.empty and own.name != argument:
                raise TypeError(
                    f"`{name}` is called with ({wanted}), so {argument} would replace "
                    f"the default of `{own.name}`. Write `lambda {wanted}, "
                    f"{own.name}=...`, or remove that default."
                )


def as_expression(
    name: str, value: Coefficient, shape: tuple[int, ...] | None, **arguments: Expr
) -> Expr:
    """Return the coefficient as a UFL expression of the given shape, or of any."""
    expression = _with_interpolants(name, _convert(name, value, arguments))
    nodes = list(unique_pre_traversal(expression))
    for node in nodes:
        if isinstance(node, Function | StepFunction):
            NAMES[node.table if isinstance(node, StepFunction) else node] = name
    if any(map(_counts_a_condition, nodes)):
        expression = rewritten(expression, _indicators)
    if expression.ufl_free_indices or any(isinstance(e, ufl.Argument) for e in nodes):
        raise TypeError(
            f"`{name}` holds a free index, a test function or a trial function. "
            "Give an expression that has a value at each point."
        )
    derivatives = (e for e in nodes if isinstance(e, cls.CompoundDerivative))
    if any(extract_type(e, Unknown) for e in derivatives):
        raise ValueError(f"`{name}` differentiates the solution. {_NO_DERIVATIVES}")
    if shape is None or expression.ufl_shape == shape:
        return expression
    return _reshape(name, expression, shape)


def _with_interpolants(name: str, expression: Expr) -> Expr:
    """Return the expression with a Function for each symbolic ``interpolate``."""
    nodes = [*unique_post_traversal(expression)]
    if not any(isinstance(e, ufl.Interpolate) for e in nodes):
        return expression
    new: dict[int, Expr] = {}
    for e in nodes:
        operands = [
            new.get(id(operand)) or _with_interpolants(name, operand)
            for operand in e.ufl_operands
        ]
        if not isinstance(e, ufl.Interpolate):
            new[id(e)] = with_operands(e, operands) if operands else e
            continue
        if any(
            isinstance(t, Symbol | ufl.Argument)
            for t in traverse_unique_terminals(operands[0])
        ):
            raise TypeError(
                f"`{name}` interpolates the control, the solution or a test function. "
                "Interpolate only what depends on x, Constants and Functions."
            )
        INTERPOLATED[f := Function(e.ufl_function_space())] = operands[0]
        new[id(e)] = f
    return new[id(expression)]


def _counts_a_condition(e: Expr) -> bool:
    """Return whether a comparison is used as a number, as in x[0] * (x[0] > 0)."""
    logical = (cls.AndCondition, cls.OrCondition, cls.NotCondition)
    values = e.ufl_operands[isinstance(e, cls.Conditional) :]
    return not isinstance(e, logical) and any(
        isinstance(value, cls.Condition) for value in values
    )


def _indicators(e: Expr, operands: list[Expr]) -> list[Expr]:
    """Return e's operands with each such comparison read as 1 or 0, as in NumPy."""
    if _counts_a_condition(e):
        for i in range(isinstance(e, cls.Conditional), len(operands)):
            if isinstance(operands[i], cls.Condition):
                operands[i] = ufl.conditional(operands[i], 1, 0)
    return operands


def rewritten(expression: Expr, rule: Callable[[Expr, list[Expr]], list[Expr]]) -> Expr:
    """Rebuild an expression from the leaves up; `rule` changes each node's operands."""
    new: dict[Expr, Expr] = {}
    for e in unique_post_traversal(expression):
        operands = rule(e, [new[operand] for operand in e.ufl_operands])
        new[e] = with_operands(e, operands) if operands else e
    return new[expression]


def called(name: str, formula: Callable[..., Any], arguments: dict[str, Expr]) -> Any:
    """Return what a user's formula gives, or say why it failed."""
    check_arguments(name, formula, tuple(arguments))
    try:
        with watching_python(name, arguments.values()):
            return formula(*arguments.values())
    except (TypeError, ValueError, AttributeError, LookupError, RuntimeError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        # UFL says this of grad(u), since a symbol has no mesh.
        differentiates = "u" in arguments and "geometric dimension" in str(error)
        remedy = _NO_DERIVATIVES if differentiates else _USE_UFL
        raise kind(
            f"`{name}` failed when called with ({', '.join(arguments)}): "
            f"{str(error).rstrip('.')}. {remedy}{_entries_of(arguments)}"
        ) from error


def _entries_of(arguments: dict[str, Expr]) -> str:
    """Return a sentence on how to index any tensors beside x, which 1D needs too."""
    entries = [
        f"{name}[{', '.join('0' * len(shape))}]"
        for name, value in arguments.items()
        if name != "x" and (shape := getattr(value, "ufl_shape", ()))
    ]
    return f" The other tensors' first entries are {', '.join(entries)}." * bool(
        entries
    )


def _convert(name: str, value: Coefficient, arguments: dict[str, Expr]) -> Expr:
    if is_formula(value):
        return _convert(name, called(name, value, arguments), arguments)
    if isinstance(value, cls.Condition):
        raise TypeError(
            f"`{name}` is a condition, not a value. Write conditional({name}, 1, 0)."
        )
    if isinstance(value, Expr):
        return value
    if not isinstance(value, list | tuple | str | complex):
        value = as_lists(f"`{name}`", value)
    if isinstance(value, bool):
        raise TypeError(f"`{name}` is {value}, not a number. {_USE_UFL}")
    if isinstance(value, AdjFloat):
        with watching_python(name, ()):
            value = float(value)
    if isinstance(value, numbers.Real):
        if not np.isfinite(float(value)):
            raise ValueError(f"`{name}` is {value} everywhere. Give a finite value.")
        return ufl.as_ufl(float(value))
    if isinstance(value, list | tuple) and value:
        entries = [_convert(name, entry, arguments) for entry in value]
        if len({entry.ufl_shape for entry in entries}) > 1:
            raise ValueError(
                f"`{name}` has entries of different shapes. Give rows of one length."
            )
        return ufl.as_tensor(entries)
    raise TypeError(
        f"`{name}` is {value!r}. Give a real number, a nested list, a UFL expression, "
        "a Constant, a Function, or a callable that returns one of these."
    )


def _reshape(name: str, expression: Expr, shape: tuple[int, ...]) -> Expr:
    found = expression.ufl_shape
    if isinstance(expression, cls.Zero) and not found:
        return ufl.zero(*shape)
    if not found and len(shape) == 2:
        return expression * ufl.Identity(shape[0])
    # In one dimension, a vector or a matrix is a number.
    if np.prod(found) == np.prod(shape) == 1:
        entry = expression[(0,) * len(found)] if found else expression
        for _ in shape:
            entry = ufl.as_tensor([entry])
        return entry
    words = {0: "a scalar", 1: "a vector", 2: "a scalar or a matrix"}[len(shape)]
    raise ValueError(
        f"`{name}` has shape {found}, but on this mesh it must be {words}"
        + (f" of shape {shape}." if shape else ".")
    )


def gradient(expression: Expr, d: int) -> Expr:
    """Return the gradient, also of a constant, whose dimension UFL cannot tell."""
    if ufl.domain.extract_domains(expression):
        return ufl.grad(expression)
    return ufl.zero(*expression.ufl_shape, d)


def may_jump(expression: Expr) -> bool:
    """Return whether an expression branches on x, or reads a discontinuous Function."""
    places = (ufl.SpatialCoordinate, Function)
    for condition in extract_type(expression, cls.Condition):
        terminals = traverse_unique_terminals(condition)
        if any(isinstance(t, places) and not is_uniform(t) for t in terminals):
            return True
    fields = (f for f in extract_type(expression, Function) if not is_uniform(f))
    return any(f.ufl_element() not in ufl.H1 for f in fields)
