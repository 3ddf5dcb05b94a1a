"""Loops over cells or facets: a term's values, element vectors and element matrices.

They serve terms whose coefficients are all data at the quadrature points. A loop of
this kind compiles several times faster than a Firedrake form, and belongs to no mesh.
"""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..problems.jet import symbol
from ..support.compat.names import compiled
from .pointwise import Pointwise
from .printer import Program, size


class Fields(NamedTuple):
    """u, ∇u, g and Dg at one point, as expressions."""

    u: Expr
    Du: Expr
    g: Expr
    Dg: Expr

    @classmethod
    def of(cls, rows: Any) -> "Fields":
        """Return them from rows for u, g₁, g₂ and so on: a value, then its gradient."""
        (u, *Du), g = rows[0], [row[0] for row in rows[1:]]
        Dg = [list(row[1:]) for row in rows[1:]]
        return cls(
            ufl.as_ufl(u), ufl.as_vector(Du), ufl.as_vector(g), ufl.as_matrix(Dg)
        )


Shapes = tuple[tuple[int, ...], ...]
Loop = Callable[[int, int, bytes], None]
"""Visits the entities from a first to a last, given a table of addresses."""

_FLAGS = ("-O3", "-fno-fast-math", "-fno-trapping-math", "-ffp-contract=fast", "-w")
# There are M = 1 + D fields, with N basis functions each, and a jet has M entries too.
# R and T are the jets of the basis at one point, on the reference cell and the mesh; z
# is that of the fields, and F the factor of the test function's jet. A matrix has C of
# the fields. All the fields at a node fit in one of the processor's vectors.
_LOOP = """
#include <stdint.h>
#define EACH(i, count) for (int i = 0; i < (count); i++)
#define UNROLLED(i, count) _Pragma("GCC unroll 20") EACH(i, count)
enum {{ D = {d}, M = 1 + D, N = {basis}, C = {fields}, L = N * C }};
typedef double Fields __attribute__((vector_size(4 * sizeof(double))));

void run(long first, long last, const intptr_t *p)
{{
  const long points = p[0], curved = p[1];
  const double *tables = (double *)p[2], *inverses = (double *)p[3];
  const double *measure = (double *)p[4], *nodal = (double *)p[8];
  const int32_t *sides = (int32_t *)p[5], *rows = (int32_t *)p[7];
  double *restrict out = (double *)p[9];
  for (long e = first; e < last; e++) {{
    const int32_t *nodes = (int32_t *)p[6] + e * N;
    {before}
    EACH(q, points) {{
      const long row = rows[e * points + q];
      const double *restrict R = tables + (sides[e] * points + q) * M * N;
      const double *restrict K = inverses + (curved ? e * points + q : e) * D * D;
      double w[{fixed}];
      {data}
      {body}
    }}
    {after}
  }}
}}
"""
_GATHER = """
Fields local[N] = {0}, sums[N] = {0};
EACH(b, N) EACH(j, M) local[b][j] = nodal[(long)nodes[b] * M + j];
"""
_JET = """
Fields onto[M] = {0}, jet[M] = {0};
double z[M * M];
UNROLLED(b, N) EACH(s, M) onto[s] += R[s * N + b] * local[b];
jet[0] = onto[0];
EACH(i, D) EACH(j, D) jet[1 + i] += K[j * D + i] * onto[1 + j];
EACH(s, M) EACH(j, M) z[s * M + j] = jet[s][j];
"""
_VALUES = "{jet}\n{fixed}\ndouble *restrict F = out + row * {width};\n{block}"
_VECTOR = """{jet}
{fixed}
double F[M * M];
{block}
Fields load[M] = {{0}}, back[M] = {{0}};
EACH(s, M) EACH(i, M) load[s][i] = F[s * M + i] * measure[row];
back[0] = load[0];
EACH(i, D) EACH(j, D) back[1 + j] += K[j * D + i] * load[1 + i];
UNROLLED(b, N) EACH(s, M) sums[b] += R[s * N + b] * back[s];
"""
_SCATTER = "EACH(b, N) EACH(i, M) out[(long)nodes[b] * M + i] += sums[b][i];"
_CLEAR = "double *restrict A = out + (e - first) * L * L;\nEACH(n, L * L) A[n] = 0;"
_MATRIX = """{fixed}
double T[M][N], G[M][C * L];
EACH(b, N) T[0][b] = R[b];
EACH(i, D) EACH(b, N) {{
  T[1 + i][b] = 0;
  EACH(j, D) T[1 + i][b] += R[(1 + j) * N + b] * K[j * D + i];
}}
EACH(b, N) {{
  double a[M], F[M * C * C];
  EACH(s, M) a[s] = T[s][b] * measure[row];
  {block}
  EACH(s, M) EACH(i, C) EACH(j, C) G[s][i * L + b * C + j] = F[(s * C + i) * C + j];
}}
EACH(b, N) EACH(n, C * L) {{
  double sum = A[b * C * L + n];
  EACH(s, M) sum += T[s][b] * G[s][n];
  A[b * C * L + n] = sum;
}}
"""
_NO_ROWS = "EACH(b, N) if (nodal[nodes[b]]) EACH(n, L) A[b * C * L + n] = 0;"
_NO_COLUMNS = "EACH(b, N) if (nodal[nodes[b]]) EACH(n, L) A[n * L + b * C] = 0;"


@cache
def values_loop(
    function: Callable[..., Sequence[Expr]], d: int, basis: int, shapes: Shapes
) -> Loop:
    """Return the loop that stores function(z, *data) in each point's row."""
    loop = _Loop(d, basis, shapes)
    values = function(loop.z, *loop.data)
    return loop.compile(_GATHER, _VALUES, "", values)


@cache
def vector_loop(
    term: Callable[..., Expr], d: int, basis: int, shapes: Shapes, load: int = 1
) -> Loop:
    """Return the loop that adds ∫ term(z, v, load, *data) to the row of each v."""
    loop = _Loop(d, basis, shapes)
    values = [term(loop.z, v, load, *loop.data) for v in _units(d)]
    return loop.compile(_GATHER, _VECTOR, _SCATTER, values)


@cache
def matrix_loop(
    term: Callable[..., Expr],
    d: int,
    basis: int,
    shapes: Shapes,
    block: tuple[int, int] | None = None,
) -> Loop:
    """Return the loop that stores the element matrices of ∫ term(z, v, 0, *data).

    Where `nodal` is not zero, u's row and column are left empty. A `block` is the
    number of one field of v and of one of z.
    """
    loop, fields = _Loop(d, basis, shapes), range(1 + d)
    rows, columns = ([i] for i in block) if block else (fields, fields)
    trials = [
        Fields.of([[a * int(i == j) for a in loop.a] for i in fields]) for j in columns
    ]
    tests = [v for n, v in enumerate(_units(d)) if n % (1 + d) in rows]
    values = [term(z, v, 0, *loop.data) for v in tests for z in trials]
    emptied = _NO_ROWS * (0 in rows) + _NO_COLUMNS * (0 in columns)
    return loop.compile(_CLEAR, _MATRIX, emptied, values, len(rows))


@cache
def loads_kernel(term: Callable[..., Expr], d: int, shapes: Shapes) -> Pointwise:
    """Return the kernel from (z, *data) to the factors of v in term(z, v, 1, *data)."""
    loop = _Loop(d, 0, shapes)
    values = [term(loop.z, v, 1, *loop.data) for v in _units(d)]
    return Pointwise([ufl.as_vector(values)], [loop.jet, *loop.data])


@cache
def transpose_kernel(term: Callable[..., Expr], d: int, shapes: Shapes) -> Pointwise:
    """Return the kernel from (v, *data) to the factors of z in term(z, v, 0, *data)."""
    loop = _Loop(d, 0, shapes)
    values = [term(z, loop.z, 0, *loop.data) for z in _units(d)]
    return Pointwise([ufl.as_vector(values)], [loop.jet, *loop.data])


def _units(d: int) -> list[Fields]:
    """Return the unit jets, which pick out the coefficients of a linear term."""
    units = np.eye((1 + d) ** 2, dtype=int).reshape(-1, 1 + d, 1 + d)
    return [Fields.of(unit.T.tolist()) for unit in units]


class _Loop:
    """The symbols of one loop: the fields' jet, a basis function's, and the data."""

    def __init__(self, d: int, basis: int, shapes: Shapes) -> None:
        self._d, self._basis = d, basis
        z, a, fields = symbol(1 + d, 1 + d), symbol(1 + d), range(1 + d)
        self.z = Fields.of([[z[s, j] for s in fields] for j in fields])
        self.jet, self.a = z, [*a]
        self.data = [symbol(*shape) for shape in shapes]
        self._places = {z: ("z", 0), a: ("a", 0)}
        self._places |= {data: (f"s{i}", 0) for i, data in enumerate(self.data)}

    def compile(
        self,
        before: str,
        body: str,
        after: str,
        values: Sequence[Expr],
        fields: int = 1,
    ) -> Loop:
        program = Program(self._places, [])
        block = program.block([ufl.as_vector(values)], "F")
        fixed = "\n".join(program.fixed)
        # The last data are numbers that all points share.
        strides = [*map(size, self.data[:-1]), 0]
        source = _LOOP.format(
            d=self._d,
            basis=self._basis,
            fields=fields,
            fixed=len(program.fixed) + 1,
            data="\n".join(
                f"const double *restrict s{i} = (double *)p[{10 + i}] + row * {stride};"
                for i, stride in enumerate(strides)
            ),
            before=before,
            body=body.format(jet=_JET, fixed=fixed, block=block, width=len(values)),
            after=after,
        )
        run = compiled(source, _FLAGS).run
        run.argtypes, run.restype = [*2 * [ctypes.c_long], ctypes.c_char_p], None
        return run
