"""Loops over cells or facets: a term's values, element vectors and element matrices.

They serve terms whose coefficients are all data at the quadrature points. A loop of
this kind compiles several times faster than a Firedrake form, and belongs to no mesh.
"""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..problems.jet import symbol
from ..support.compat import compiled
from .printer import Program, size

Jet = list[list[Expr]]
"""For each of u, g₁, g₂ and so on: its value, and then its gradient."""

Shapes = tuple[tuple[int, ...], ...]
Loop = Callable[[int, int, bytes], None]
"""Visits the entities from a first to a last, given a table of addresses."""

_FLAGS = ("-O3", "-fno-fast-math", "-fno-trapping-math", "-ffp-contract=fast", "-w")
# There are M = 1 + D fields, with N basis functions each, and a jet has M entries too.
# T is the jet of the basis at one point, z that of the fields, and F the factor of the
# test function's jet.
_LOOP = """
#include <stdint.h>
#define EACH(i, count) for (int i = 0; i < (count); i++)
enum {{ D = {d}, M = 1 + D, N = {basis}, L = N * M }};

void run(long first, long last, const intptr_t *p)
{{
  const long points = p[0], bends = p[1];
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
      const double *restrict K = inverses + (bends ? e * points + q : e) * D * D;
      double T[M][N], w[{fixed}];
      EACH(b, N) T[0][b] = R[b];
      EACH(i, D) EACH(b, N) {{
        T[1 + i][b] = 0;
        EACH(j, D) T[1 + i][b] += R[(1 + j) * N + b] * K[j * D + i];
      }}
      {data}
      {body}
    }}
    {after}
  }}
}}
"""
_GATHER = """
double local[N][M], sums[N][M] = {0};
EACH(b, N) EACH(j, M) local[b][j] = nodal[(long)nodes[b] * M + j];
"""
_JET = """
double z[M * M] = {0};
EACH(b, N) EACH(s, M) EACH(j, M) z[s * M + j] += T[s][b] * local[b][j];
"""
_VALUES = "{jet}\n{fixed}\ndouble *restrict F = out + row * {width};\n{block}"
_VECTOR = """{jet}
{fixed}
double F[M * M];
{block}
EACH(n, M * M) F[n] *= measure[row];
EACH(b, N) EACH(s, M) EACH(i, M) sums[b][i] += T[s][b] * F[s * M + i];
"""
_SCATTER = "EACH(b, N) EACH(i, M) out[(long)nodes[b] * M + i] += sums[b][i];"
_CLEAR = "double *restrict A = out + (e - first) * L * L;\nEACH(n, L * L) A[n] = 0;"
_MATRIX = """{fixed}
double G[M][M * L];
EACH(b, N) {{
  double a[M], F[M * M * M];
  EACH(s, M) a[s] = T[s][b] * measure[row];
  {block}
  EACH(s, M) EACH(i, M) EACH(j, M) G[s][i * L + b * M + j] = F[(s * M + i) * M + j];
}}
EACH(b, N) EACH(n, M * L) {{
  double sum = A[b * M * L + n];
  EACH(s, M) sum += T[s][b] * G[s][n];
  A[b * M * L + n] = sum;
}}
"""
_ELIMINATE = """
EACH(b, N) if (nodal[nodes[b]]) EACH(n, L) A[b * M * L + n] = A[n * L + b * M] = 0;
"""


@cache
def values_loop(
    function: Callable[..., Sequence[Expr]], d: int, basis: int, shapes: Shapes
) -> Loop:
    """Return the loop that stores function(z, *data) in each point's row."""
    loop = _Loop(d, basis, shapes)
    values = function(loop.z, *loop.data)
    return loop.compile(_GATHER, _VALUES, "", values)


@cache
def vector_loop(term: Callable[..., Expr], d: int, basis: int, shapes: Shapes) -> Loop:
    """Return the loop that adds ∫ term(z, v, 1, *data) to the row of each v."""
    loop = _Loop(d, basis, shapes)
    values = [term(loop.z, v, 1, *loop.data) for v in _unit_jets(d)]
    return loop.compile(_GATHER, _VECTOR, _SCATTER, values)


@cache
def matrix_loop(term: Callable[..., Expr], d: int, basis: int, shapes: Shapes) -> Loop:
    """Return the loop that stores the element matrices of ∫ term(z, v, 0, *data).

    Where `nodal` is not zero, u's row and column are left empty.
    """
    loop, fields = _Loop(d, basis, shapes), range(1 + d)
    trials = [[[a * int(i == j) for a in loop.a] for i in fields] for j in fields]
    values = [term(z, v, 0, *loop.data) for v in _unit_jets(d) for z in trials]
    return loop.compile(_CLEAR, _MATRIX, _ELIMINATE, values)


def _unit_jets(d: int) -> list[Jet]:
    """Return the jets with a single 1, which pick out the factors of a linear term."""
    units = np.eye((1 + d) ** 2, dtype=int).reshape(-1, 1 + d, 1 + d)
    return [[[*map(ufl.as_ufl, row)] for row in unit.T.tolist()] for unit in units]


class _Loop:
    """The symbols of one loop: the fields' jet, a basis function's, and the data."""

    def __init__(self, d: int, basis: int, shapes: Shapes) -> None:
        self._d, self._basis = d, basis
        z, a, fields = symbol(1 + d, 1 + d), symbol(1 + d), range(1 + d)
        self.z, self.a = [[z[s, j] for s in fields] for j in fields], [*a]
        self.data = [symbol(*shape) for shape in shapes]
        self._places = {z: ("z", 0), a: ("a", 0)}
        self._places |= {data: (f"s{i}", 0) for i, data in enumerate(self.data)}

    def compile(
        self, before: str, body: str, after: str, values: Sequence[Expr]
    ) -> Loop:
        program = Program(self._places, [])
        block = program.block([ufl.as_vector(values)], "F")
        fixed = "\n".join(program.fixed)
        # The last data are numbers that all points share.
        strides = [*map(size, self.data[:-1]), 0]
        source = _LOOP.format(
            d=self._d,
            basis=self._basis,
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
