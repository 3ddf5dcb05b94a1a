"""Evaluate UFL expressions at many points, in one PyOP2 kernel."""

import sys
from collections.abc import Sequence
from hashlib import sha256

import numpy as np
from firedrake import COMM_SELF, Constant
from pyop2 import op2
from ufl.core.expr import Expr

from ..geometry.points import Points
from ..support.compat import spare_layout_vector
from .printer import Program, size

# PyOP2 compiles with -ffast-math, under which NaN cannot be relied on.
_HEADER = """
#if defined(__clang__)
#pragma float_control(precise, on)
#else
#pragma GCC optimize ("no-fast-math", "no-math-errno", "no-trapping-math")
#endif
#include <math.h>
"""


class Pointwise:
    """A compiled function from points, and values of symbols there, to expressions.

    It belongs to no mesh: the coordinate of any mesh stands for the point.
    """

    def __init__(
        self,
        expressions: Sequence[Expr],
        symbols: Sequence[Constant] = (),
        name: str = "a coefficient",
    ) -> None:
        self.width = sum(map(size, expressions))
        self.name = name
        arrays = self._arrays(symbols)
        self._program = Program(arrays)
        # Generated expressions, such as a fourth derivative, can be very deep.
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(max(limit, 20_000))
        try:
            helpers, body = self._source(expressions)
        finally:
            sys.setrecursionlimit(limit)
        arguments = ["out", "x", "d", "k", *arrays.values()]
        fixed = "\n".join(self._program.fixed)
        signature = ", ".join(f"double *{name}" for name in arguments)
        body = f"double w[{len(self._program.fixed) + 1}];\n{fixed}\n{body}"
        # Loopy's cache tells C kernels apart by their names alone.
        name = (
            "pointwise_"
            + sha256(f"{helpers}{signature}{body}".encode()).hexdigest()[:16]
        )
        self._kernel = op2.Kernel(
            f"{_HEADER}\n{helpers}\nstatic void {name}({signature})\n{{\n{body}\n}}",
            name,
        )

    def _arrays(self, symbols: Sequence[Constant]) -> dict[Constant, str]:
        return {symbol: f"s{i}" for i, symbol in enumerate(symbols)}

    def _source(self, expressions: Sequence[Expr]) -> tuple[str, str]:
        """Return helper functions, and the statements that fill ``out``."""
        return "", self._program.block(expressions, "out")

    @property
    def reads_fields(self) -> bool:
        """Whether the expressions hold a Function."""
        return bool(self._program.fields)

    def constants(self) -> np.ndarray:
        """Return the current values of the Constants that the expressions read."""
        values = [
            np.ravel(constant.dat.data_ro) for constant in self._program.constants
        ]
        return np.concatenate([*values, [0.0]])

    def fields(self, points: Points) -> np.ndarray:
        """Return the values of the Functions that the expressions read; collective."""
        columns = [points.sample(field, self.name) for field in self._program.fields]
        return np.hstack(columns) if columns else np.empty((len(points.x), 0))

    def __call__(self, points: Points, *values: np.ndarray) -> np.ndarray:
        """Return one row of components for each point; collective."""
        return self.run(points.x, self.fields(points), *values)

    def run(
        self,
        x: np.ndarray,
        fields: np.ndarray,
        *values: np.ndarray,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """Evaluate with `fields` sampled before; not collective."""
        if out is None:
            out = np.empty((len(x), self.width))
        if not len(x):
            return out
        points = op2.Set(len(x), comm=COMM_SELF)

        def per_point(array: np.ndarray) -> object:
            if not array.size:
                return _uniform(np.zeros(1))
            rows = np.ascontiguousarray(array).reshape(len(x), -1)
            spare_layout_vector(nodes := points ** rows.shape[1])
            return op2.Dat(nodes, rows)(op2.RW)

        op2.parloop(
            self._kernel,
            points,
            *map(per_point, (out, x, fields)),
            _uniform(self.constants()),
            *map(per_point, values),
        )
        return out


def _uniform(values: np.ndarray) -> object:
    return op2.Global(len(values), values, comm=COMM_SELF)(op2.READ)
