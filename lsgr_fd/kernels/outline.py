"""Split UFL expressions into an outline, which decides the C code, and their data.

Expressions that differ only in their numbers, Constants, Functions, grids and meshes
have one outline. So they share one kernel, which is printed and compiled once.
"""

import zlib
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import ufl.classes as cls
from firedrake import Constant
from ufl.core.expr import Expr
from ufl.domain import find_geometric_dimension

from ..problems.coefficients import is_uniform
from ..problems.data.grid import Table
from ..support.compat.names import StepFunction, with_operands
from .printer import Program, is_small_integer, size

_COMMUTATIVE = (cls.Sum, cls.Product)
_LEAVES = (cls.Terminal, cls.BaseFormOperator)


class Outline:
    """The expression graph without its data, in an order that the data do not affect.

    Parameters
    ----------
    expressions
        The expressions.
    symbols
        Maps the Constants that have a value at each point to the names of their arrays.

    Attributes
    ----------
    key
        Equal for expressions that can share their code.
    numbers, constants
        What the array ``k`` holds, in this order.
    leaves, tables
        The terminals that vary in space, and the tables of `from_grid`.
    """

    def __init__(self, expressions: Sequence[Expr], symbols: dict[Expr, str]) -> None:
        self.numbers: list[float] = []
        self.constants: list[Expr] = []
        self.leaves: list[Expr] = []
        self.tables: list[Table] = []
        self._symbols = symbols
        self._labels: dict[Any, int] = {}
        # Each entry holds its expression, so that the id in its key is not reused.
        self._hashes: dict[int, tuple[int, Sequence[Expr], Expr]] = {}
        self._visited: dict[int, int] = {}
        self._slots: dict[tuple, int] = {}
        self._rows: dict[tuple, int] = {}
        self._nodes: list[Expr] = []
        for expression in expressions:
            self._hash(expression)
        self._roots = [self._row(e, None, at) for at, e in enumerate(expressions)]
        self.key = (*self._rows, *self._roots)

    def program(self) -> tuple[Program, list[Expr]]:
        """Return an empty program, and the expressions for it, without their data."""
        places: dict[Expr, tuple[str, int]] = {}
        starts = np.cumsum([len(self.numbers), *map(size, self.constants)]).tolist()
        built: list[Expr] = []
        for (kind, detail, *operands), e in zip(self._rows, self._nodes, strict=True):
            if kind in ("number", "constant", "symbol"):
                at = starts[detail[0]] if kind == "constant" else detail[0]
                place = (at, 0) if kind == "symbol" else ("k", at)
                # A Real Function stays, since UFL can differentiate by it.
                if not isinstance(e, cls.Coefficient):
                    e = _Slot(place, e.ufl_shape)
                places[e] = place
            elif operands:
                e = with_operands(e, [built[row] for row in operands])
            built.append(e)
        return Program(places, self.tables), [built[row] for row in self._roots]

    def _hash(self, e: Expr) -> int:
        """Return a hash that ignores data, and is the same in every process."""
        if id(e) not in self._hashes:
            operands: Sequence[Expr] = ()
            if isinstance(e, cls.RealValue):
                value = 0
            elif isinstance(e, cls.MultiIndex):
                value = hash(
                    tuple(int(i) if isinstance(i, cls.FixedIndex) else 0.5 for i in e)
                )
            elif isinstance(e, _LEAVES):
                name = self._symbols.get(e) if isinstance(e, Constant) else None
                value = _code(name or type(e).__name__)
            else:
                operands = e.ufl_operands
                hashes = [self._hash(operand) for operand in operands]
                if isinstance(e, _COMMUTATIVE) and hashes[0] > hashes[1]:
                    operands, hashes = operands[::-1], hashes[::-1]
                value = hash((_code(type(e).__name__), *hashes))
            self._hashes[id(e)] = value, operands, e
        return self._hashes[id(e)][0]

    def _row(self, e: Expr, parent: Expr | None, position: int) -> int:
        """Return the number of the row (kind, detail, operands...) that describes e."""
        if isinstance(e, cls.RealValue):
            return self._add(self._number(float(e), parent, position), e)
        if id(e) not in self._visited:
            operands = self._hashes[id(e)][1]
            rows = [self._row(operand, e, at) for at, operand in enumerate(operands)]
            if isinstance(e, StepFunction):
                row = (e.kind, _index(self.tables, e.table), *rows)
            else:
                row = (type(e), None, *rows) if rows else self._leaf(e)
            self._visited[id(e)] = self._add(row, e)
        return self._visited[id(e)]

    def _add(self, row: tuple, e: Expr) -> int:
        if row not in self._rows:
            self._rows[row] = len(self._nodes)
            self._nodes.append(e)
        return self._rows[row]

    def _number(self, value: float, parent: Expr | None, position: int) -> tuple:
        if (
            (isinstance(parent, cls.Product) and abs(value) == 1)
            or (isinstance(parent, cls.Power) and position and is_small_integer(value))
            or (isinstance(parent, cls.BesselFunction) and not position)
        ):
            return "literal", value
        # Repeats of a subexpression share their numbers, so that it is computed once.
        # Numbers that are equal by chance do not.
        use = (value, 0 if parent is None else self._hashes[id(parent)][0], position)
        if use not in self._slots:
            self._slots[use] = len(self.numbers)
            self.numbers.append(value)
        return "number", (self._slots[use],)

    def _leaf(self, e: Expr) -> tuple:
        if isinstance(e, cls.MultiIndex):
            return "indices", tuple(
                int(i) if isinstance(i, cls.FixedIndex) else self._label(i.count())
                for i in e
            )
        if isinstance(e, cls.Label):
            return "label", self._label(("label", e.count()))
        if isinstance(e, cls.Zero):
            free = tuple(map(self._label, e.ufl_free_indices))
            return "zero", (e.ufl_shape, free, e.ufl_index_dimensions)
        if is_uniform(e):
            if e in self._symbols:
                return "symbol", (self._symbols[e], e.ufl_shape)
            return "constant", (_index(self.constants, e), e.ufl_shape)
        if isinstance(e, cls.SpatialCoordinate):
            return "x", e.ufl_shape
        if isinstance(e, cls.ConstantValue):
            return "literal", repr(e)
        # UFL drops the derivatives of what is constant on each cell.
        flat = isinstance(e, cls.Terminal) and e.is_cellwise_constant()
        d = find_geometric_dimension(e)
        return "field", (_index(self.leaves, e), e.ufl_shape, flat, d)

    def _label(self, name: Any) -> int:
        return self._labels.setdefault(name, -1 - len(self._labels))


class _Slot(Constant):
    """Stands for the data at a place in an array, and sorts by that place."""

    def __init__(self, place: tuple[str, int], shape: tuple[int, ...]) -> None:
        super().__init__(np.zeros(shape))
        self._text = f"{place[0]}[{place[1]}]"

    def __repr__(self) -> str:
        return self._text


def _index(items: list[Any], item: Any) -> int:
    for i, other in enumerate(items):
        if other is item or (type(other) is type(item) and other == item):
            return i
    items.append(item)
    return len(items) - 1


@cache
def _code(name: str) -> int:
    return zlib.crc32(name.encode())
