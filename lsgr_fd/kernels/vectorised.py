"""Kernels for the innermost loop of a run: vectorised, with their data tabulated."""

from collections.abc import Sequence

import numpy as np
import ufl
import ufl.classes as cls
from firedrake import Constant
from ufl.algorithms import replace
from ufl.core.expr import Expr

from ..problems.coefficients import Symbol, is_uniform
from ..problems.data.reads import data_in
from ..problems.jet import symbol
from .pointwise import HEADER, Pointwise
from .printer import Program, size


class Vectorised(Pointwise):
    """A kernel that the compiler vectorises over the points. No row may be `Shared`."""

    def _variant(self) -> str:
        return "vectorised"

    def _loop(self, program: Program, expressions: list[Expr]) -> str:
        body = program.block(expressions, "out")
        names = ["out", "x", "d", *self._symbols.values()]
        strides = [self.width, "p[3]", "p[5]", *map(size, self._symbols)]
        rows = (f"(double *)p[{2 * i}] + n * {s}" for i, s in enumerate(strides))
        fixed = "\n".join(program.fixed)
        ends = (at + size(e) for e, (name, at) in program.places.items() if name == "k")
        count = max(ends, default=0)
        return f"""{HEADER}
static inline __attribute__((always_inline))
void point(const double *k, const double *const *t, double *{", double *".join(names)})
{{
double w[{len(program.fixed) + 1}];
{fixed}
{body}
}}
void run(long points, const intptr_t *restrict p)
{{
/* A branch may read a copy at no risk, so that it becomes a selection. */
double k[{count + 1}];
for (int i = 0; i < {count}; i++) k[i] = ((double *)p[{2 * len(names)}])[i];
#pragma omp simd
for (long n = 0; n < points; n++)
point(k, (const double **)p[{2 * len(names) + 1}],
{", ".join(rows)});
}}
"""


def tabulated(
    expressions: Sequence[Expr], clock: Constant
) -> tuple[list[Expr], list[Expr], list[Constant]]:
    """Replace the largest parts that vary in space alone by scalar symbols.

    Return the new expressions, those parts, and the symbol of each component of them.
    """
    varies: dict[Expr, tuple[bool, bool]] = {}

    def reads(e: Expr) -> tuple[bool, bool]:
        """Return whether it reads the place, and whether a symbol or the clock."""
        if e not in varies:
            if isinstance(e, cls.Terminal):
                placed = isinstance(e, cls.GeometricQuantity | cls.Coefficient)
                timed = any(datum is clock for datum in data_in([e]))
                varies[e] = placed and not is_uniform(e), timed or isinstance(e, Symbol)
            else:
                place, other = zip(*map(reads, e.ufl_operands), strict=True)
                varies[e] = any(place), any(other)
        return varies[e]

    parts, pending, seen = {}, [*expressions], set()
    while pending:
        if (e := pending.pop()) in seen or not reads(e)[0]:
            continue
        seen.add(e)
        if reads(e)[1] or isinstance(e, cls.Condition) or e.ufl_free_indices:
            pending += e.ufl_operands
        else:
            parts[e] = [symbol() for _ in range(size(e))]
    mapping = {
        e: ufl.as_tensor(np.reshape(np.array(own, object), e.ufl_shape).tolist())
        for e, own in parts.items()
    }
    symbols = [s for own in parts.values() for s in own]
    return [replace(e, mapping) for e in expressions], [*parts], symbols
