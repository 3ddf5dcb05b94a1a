"""Evaluate UFL expressions at many points, in one compiled loop."""

import copy
import ctypes
import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property, partial
from typing import Any, Self

import numpy as np
import ufl
from firedrake import Constant
from ufl.core.expr import Expr

from ..geometry.fields import nth_gradient, split_derivative
from ..geometry.points import Points
from ..problems.coefficients import NAMES
from ..problems.data.parameters import Parameters
from ..support.compat.names import compiled
from ..support.parallel import anywhere, place, worst
from .outline import Outline
from .printer import Program, size
from .reach import overshoots

# PyOP2 compiles with -ffast-math, under which NaN cannot be relied on.
FLAGS = (
    "-O2",
    "-fno-fast-math",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-w",
    "-fopenmp-simd",
)
_UNNAMED = "a coefficient"
# A step this small against the coordinates undoes their round-off.
_ULPS = 1e-14
# Python's frames while an expression is printed; far more would overflow the C stack.
_DEEPEST = 20_000
HEADER = """
#include <math.h>
#include <stdint.h>

/* The interval of an ascending table that holds y, or else the nearest one. */
static inline double interval(const double *table, double y)
{
  const double *axis = table + 1;
  long low = 0, high = (long)table[0] - 1;
  const double even = (y - axis[0]) / (axis[high] - axis[0]) * high;
  if (even >= 0 && even < high && axis[(long)even] <= y && y < axis[(long)even + 1])
    return (long)even;
  while (high - low > 1) {
    const long middle = (low + high) / 2;
    if (axis[middle] <= y) low = middle; else high = middle;
  }
  return low;
}
"""


class Shared(np.ndarray):
    """The value of a symbol that is the same at all points."""


def shared(values: Any) -> Shared:
    """Return numbers as a `Shared` row."""
    return np.array(values, dtype=float, ndmin=1).view(Shared)


class _Code:
    """The C code of an outline. It holds none of the outline's data."""

    def __init__(self, source: str, program: Program, outline: Outline) -> None:
        self.source = source
        parts = map(split_derivative, program.fields)
        self.fields = [(outline.leaves.index(leaf), order) for leaf, order in parts]

    @cached_property
    def function(self) -> Callable[..., None]:
        function = compiled(self.source, FLAGS).run
        function.argtypes, function.restype = [ctypes.c_long, ctypes.c_char_p], None
        return function


_CODES: dict[tuple, _Code] = {}


class Pointwise:
    """A compiled function from points, and values of symbols there, to expressions.

    It belongs to no mesh: the coordinate of any mesh stands for the point. It reads
    Constants and Functions from its `parameters`, and has none until `bind` gives them.

    Attributes
    ----------
    jacobians
        The kernels of its derivatives that have been printed, for all `parameters`.
    """

    parameters: Parameters

    def __init__(
        self,
        expressions: Sequence[Expr],
        symbols: Sequence[Constant] = (),
        name: str = _UNNAMED,
    ) -> None:
        self.width = sum(map(size, expressions))
        self.name = name
        self._symbols = self._arrays(symbols)
        self.expressions = self._everything([ufl.as_ufl(e) for e in expressions])
        with deep_recursion():
            outline = Outline(self.expressions, self._symbols)
            key = (self._variant(), *self._symbols.values(), outline.key)
            if key not in _CODES:
                program, bare = outline.program()
                _CODES[key] = _Code(self._loop(program, bare), program, outline)
        self._code = _CODES[key]
        self._numbers = np.array([*outline.numbers])
        self._constants, self._tables = outline.constants, outline.tables
        self.jacobians: dict[tuple[Expr, ...], Any] = {}
        self._overshoots = cache(
            partial(_overshoots, self.expressions, self._symbols, name)
        )
        self._fields = [
            nth_gradient(outline.leaves[index], order)
            for index, order in self._code.fields
        ]
        columns = bool(self._tables) + sum(map(size, self._fields))
        self._widths = [self.width, 0, columns, *map(size, self._symbols)]

    def bind(self, parameters: Parameters) -> Self:
        """Return the kernel for these values of the data."""
        other = copy.copy(self)
        other.parameters = parameters
        return other

    def _arrays(self, symbols: Sequence[Constant]) -> dict[Constant, str]:
        return {symbol: f"s{i}" for i, symbol in enumerate(symbols)}

    def _everything(self, expressions: list[Expr]) -> list[Expr]:
        """Return all the expressions that the code computes."""
        return expressions

    def _variant(self) -> Any:
        """Return what the code depends on, beside the expressions."""
        return None

    def _source(self, program: Program, expressions: list[Expr]) -> tuple[str, str]:
        """Return helper functions, and the statements that fill ``out``."""
        return "", program.block(expressions, "out")

    def _uniforms(self) -> list[np.ndarray]:
        """Return the arrays ``k``, ``t`` and so on, which all points share."""
        k = np.concatenate(
            [self._numbers, *(self.parameters[c] for c in self._constants)]
        )
        addresses = [self.parameters[table].ctypes.data for table in self._tables]
        return [k, np.array(addresses, np.intp)]

    def _loop(self, program: Program, expressions: list[Expr]) -> str:
        helpers, body = self._source(program, expressions)
        names = ["out", "x", "d", *self._symbols.values()]
        rows = "\n".join(
            f"double *restrict {name} = (double *)p[{2 * i}] + n * p[{2 * i + 1}];"
            for i, name in enumerate(names)
        )
        fixed = "\n".join(program.fixed)
        return f"""{HEADER}{helpers}
void run(long points, const intptr_t *p)
{{
const intptr_t *shared = p + {2 * len(names)};
const double *restrict k = (double *)shared[0];
const double *const *t = (const double **)shared[1];
for (long n = 0; n < points; n++) {{
{rows}
double w[{len(program.fixed) + 1}];
{fixed}
{body}
}}
}}
"""

    @property
    def symbols(self) -> list[Constant]:
        """What stands for each input."""
        return [*self._symbols]

    @property
    def terminals(self) -> list[Expr]:
        """The Constants that are read, and the Functions and gradients of those."""
        return [*self._constants, *self._fields]

    @property
    def reads_fields(self) -> bool:
        """Whether the expressions hold a Function."""
        return bool(self._fields)

    def constants(self) -> np.ndarray:
        """Return the values of the numbers and Constants that are read."""
        return np.append(self._uniforms()[0], 0)

    def entry_point(self) -> tuple[int, list[np.ndarray]]:
        """Return the address of C's ``run(points, table)``, for a loop in C to call.

        The table has the address and the stride of the rows of the output, x, the
        fields and each symbol; and then the addresses of the arrays that are returned.
        """
        address = ctypes.cast(self._code.function, ctypes.c_void_p).value  # type: ignore[arg-type]
        return address or 0, self._uniforms()

    def fields(self, points: Points) -> np.ndarray:
        """Return the values of the Functions that the expressions read; collective."""
        columns = [
            points.sample(
                field, self._name_of(split_derivative(field)[0]), self.parameters
            )
            for field in self._fields
        ]
        if columns and (shift := self.parameters.shift) and shift.x is points.x:
            columns = [
                values + shift.values if field == shift.field else values
                for field, values in zip(self._fields, columns, strict=True)
            ]
        if self._tables:
            if points.strict:
                self._check_grids(points)
            columns.insert(0, np.full((len(points.x), 1), points.strict and np.nan))
        if len(columns) == 1:
            return columns[0].astype(float, copy=False)
        return np.hstack(columns) if columns else np.empty((len(points.x), 0))

    def _name_of(self, data: Any) -> str:
        known = self.name == _UNNAMED and hasattr(data, "__weakref__") and data in NAMES
        return f"`{NAMES[data]}`" if known else self.name

    def _check_grids(self, points: Points) -> None:
        axes, kernel = self._overshoots()
        if kernel is None:
            return
        comm, beyond = points.mesh.comm, kernel.bind(self.parameters)(points.lenient())
        if anywhere(comm, beyond > 0):
            for axis, column in zip(axes, np.nan_to_num(beyond).T, strict=True):
                distance, point = worst(comm, column, points.x)
                if distance > 0:
                    raise ValueError(
                        f"{self._name_of(axis)} reads from_grid's data outside the "
                        f"grid at the point {place(point)}: an axis runs only from "
                        f"{axis.data[1]:.6g} to {axis.data[-1]:.6g}. Give axes that "
                        "cover the domain."
                    )

    def __call__(self, points: Points, *values: np.ndarray) -> np.ndarray:
        """Return one row of components for each point; collective."""
        return self.run(points.x, self.fields(points), *values)

    def of(self, *values: np.ndarray) -> np.ndarray:
        """Evaluate expressions that read their symbols alone; not collective."""
        none = np.empty((len(values[0]), 0))
        return self.run(none, none, *values)

    def run_inside(
        self,
        x: np.ndarray,
        fields: np.ndarray,
        *values: np.ndarray,
        infinite: bool = True,
    ) -> np.ndarray:
        """Evaluate as `run` does, but just beside a point for NaN, or if `infinite`.

        Round-off can put a point outside the domain of a root.
        """
        out, axes = self.run(x, fields, *values), np.eye(x.shape[1])
        for axis in [*axes, *-axes]:
            missing = ~np.isfinite(out) if infinite else np.isnan(out)
            if not (bad := missing.any(axis=1)).any():
                break
            rows = (a if isinstance(a, Shared) else a[bad] for a in values)
            step = _ULPS * (abs(x).max() or 1.0) * axis
            out[missing] = self.run(x[bad] + step, fields[bad], *rows)[missing[bad]]
        return out

    def run(
        self,
        x: np.ndarray,
        fields: np.ndarray,
        *values: np.ndarray,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """Evaluate with `fields` sampled before; not collective.

        A `Shared` row stands for all points.
        """
        count, uniforms = len(x), self._uniforms()
        if out is None:
            out = np.empty((count, self.width))
        if not count:
            return out
        given = out, x, fields, *values
        arrays = [np.ascontiguousarray(a, float) for a in given]
        table: list[int] = []
        for array, source, width in zip(arrays, given, self._widths, strict=True):
            rows = 1 if isinstance(source, Shared) else count
            if array.size < rows * width:
                raise ValueError(f"{array.shape} is not {rows} rows of {width}.")
            table += array.ctypes.data, array.size // count * (rows == count)
        table += [array.ctypes.data for array in uniforms]
        self._code.function(count, np.array(table, np.intp).tobytes())
        if arrays[0] is not out:
            out[...] = arrays[0]
        return out


def _overshoots(
    expressions: list[Expr], symbols: Collection[Expr], name: str
) -> tuple[list[Any], Pointwise | None]:
    """Return the axes of `from_grid`, and the kernel of how far each is overshot."""
    with deep_recursion():
        found = overshoots(expressions, symbols)
    kernel = Pointwise([e for _, e in found], name=name) if found else None
    return [axis for axis, _ in found], kernel


@contextmanager
def deep_recursion() -> Iterator[None]:
    """Allow for generated expressions, such as a fourth derivative, which are deep."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, _DEEPEST))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)
