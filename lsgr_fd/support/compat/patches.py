"""Patches on UFL: a mended `abs`, and a watch on what Python does with symbols."""

import numbers
import operator
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from firedrake import Constant, Function, SpatialCoordinate
from pyadjoint import AdjFloat
from ufl import as_ufl
from ufl.classes import Abs, Condition, ConstantValue, Label, MultiIndex, Operator
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

Read = dict[int, tuple[Constant | Function | AdjFloat, str]]
"""Data by their ids, each with the name of the coefficient that read its value."""

_TRUSTED = ("ufl", "firedrake", "pyadjoint", __name__.partition(".")[0])
# The methods of Constant through which Python gets at the value.
_GETTERS = ("evaluate", "values")
# Those through which a number on pyadjoint's tape can enter a formula.
_ARITHMETIC = "float neg abs array_ufunc".split() + [
    side + name for name in "add sub mul truediv pow".split() for side in ("", "r")
]
_RECORDS: list[Read] = []


def _init_abs(self: Abs, operand: Expr) -> None:
    # UFL takes |y| for ||y||, and then initialises that as its own operand.
    if not hasattr(self, "ufl_operands"):
        Operator.__init__(self, (as_ufl(operand),))


Abs.__init__ = _init_abs  # type: ignore[method-assign]


@contextmanager
def constants_read_by_python() -> Iterator[Read]:
    """Collect the Constants that formulas turn into numbers, as float(k) does."""
    _RECORDS.append({})
    try:
        yield _RECORDS[-1]
    finally:
        _RECORDS.pop()


def _is_outside(depth: int) -> bool:
    module = sys._getframe(depth + 1).f_globals.get("__name__", "")
    return module.partition(".")[0] not in _TRUSTED


def _is_another_value(e: Expr, other: Any) -> bool:
    if isinstance(other, Expr):
        # A formula is equal to itself everywhere, and a cache's look-up relies on that.
        return hash(other) != hash(e)
    return isinstance(other, numbers.Number | list | tuple | np.ndarray)


def _is_uniform(e: Expr) -> bool:
    real = isinstance(e, Function) and e.ufl_element().family() == "Real"
    return real or isinstance(e, ConstantValue | Label | MultiIndex)


@contextmanager
def watching_python(name: str, arguments: Iterable[Expr]) -> Iterator[None]:
    """Make Python's branches in a formula right, or raise `ValueError`.

    UFL refuses ``if x[0] > 0``. But ``if alpha == 0`` compares formulas and is false
    everywhere, and ``if x[0]`` is true everywhere, so one branch would be lost unseen.
    On these arguments such a test is refused. On Constants it takes their values, and
    they count as read. So does a number on pyadjoint's tape, which UFL takes as fixed.
    """
    # Hashes stand for the symbols, whose comparison is what is being guarded.
    symbols = {
        (type(terminal), hash(terminal))
        for argument in arguments
        for terminal in traverse_unique_terminals(argument)
        if isinstance(terminal, Constant | SpatialCoordinate)
    }

    def note(constant: Constant | Function | AdjFloat) -> None:
        if _RECORDS:
            _RECORDS[-1].setdefault(id(constant), (constant, name))

    def guarded(method: Callable[..., bool], by_value: Callable[..., bool]) -> Any:
        def call(self: Expr, *others: Any) -> bool:
            if _is_outside(1) and all(_is_another_value(self, o) for o in others):
                sides = [e for e in (self, *others) if isinstance(e, Expr)]
                terminals = [t for e in sides for t in traverse_unique_terminals(e)]
                if any((type(t), hash(t)) in symbols for t in terminals):
                    raise ValueError(
                        "Python cannot branch on a symbol; compare with eq"
                    )
                is_known = all(map(_is_uniform, terminals)) and _is_scalar(self)
                if is_known and all(isinstance(o, numbers.Number) for o in others):
                    return by_value(float(self), *others)
            return method(self, *others)

        return call

    def get_dat(self: Constant) -> Any:
        if _is_outside(1) or sys._getframe(1).f_code.co_name in _GETTERS:
            note(self)
        return vars(self)["dat"]

    def set_dat(self: Constant, dat: Any) -> None:
        vars(self)["dat"] = dat

    def noting(kind: type, method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*operands: Any, **options: Any) -> Any:
            for operand in operands:
                if isinstance(operand, kind):
                    note(operand)
            return method(*operands, **options)

        return call

    tests: dict[str, Any] = {
        "__bool__": bool,
        "__eq__": operator.eq,
        "__ne__": operator.ne,
    }
    patches = {
        (Expr, key): guarded(vars(Expr)[key], test) for key, test in tests.items()
    }
    patches[Constant, "__eq__"] = guarded(Constant.__eq__, operator.eq)
    patches[Constant, "dat"] = property(get_dat, set_dat)
    patches[Function, "__float__"] = noting(Function, Function.__float__)
    for key in (f"__{name}__" for name in _ARITHMETIC):
        patches[AdjFloat, key] = noting(AdjFloat, getattr(AdjFloat, key))
    originals = {slot: vars(slot[0]).get(slot[1]) for slot in patches}
    try:
        for slot, patch in patches.items():
            setattr(*slot, patch)
        yield
    finally:
        for slot, original in originals.items():
            delattr(*slot) if original is None else setattr(*slot, original)


def _is_scalar(e: Expr) -> bool:
    # A comparison has no shape, and UFL itself refuses its truth.
    return not isinstance(e, Condition) and not e.ufl_shape and not e.ufl_free_indices
