"""The soft Legendre transform between two grids."""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np

from ..support.compat.names import compiled
from .lattice import Axes

_CODE = """
#include <math.h>

/* out[i] = log sum_j exp(x[i] y[j] + a[j]), for i0 <= i < i1. The terms that matter
   move up with x, so those of the middle x bound the search on both sides of it. */
static void part(const double *a, const double *y, const double *x, double *out,
                 long i0, long i1, long j0, long j1)
{
  if (i0 >= i1) return;
  long i = (i0 + i1) / 2, first = j1, last = j0;
  double top = -INFINITY, sum = 0;
  for (long j = j0; j <= j1; j++) {
    double t = x[i] * y[j] + a[j];
    top = t > top ? t : top;
  }
  for (long j = j0; j <= j1; j++) {
    double t = x[i] * y[j] + a[j] - top;
    if (t > -20) {
      sum += exp(t);
      first = j < first ? j : first;
      last = j;
    }
  }
  out[i] = top + log(sum);
  part(a, y, x, out, i0, i, j0, last);
  part(a, y, x, out, i + 1, i1, first, j1);
}

void run(long rows, long m, long n, const double *a, const double *y, const double *x,
         double *out)
{
  for (long r = 0; r < rows; r++) part(a + r * m, y, x, out + r * n, 0, n, 0, m - 1);
}
"""


@cache
def _run() -> Callable[..., None]:
    run = compiled(_CODE, ("-fno-fast-math", "-fno-math-errno")).run
    array = np.ctypeslib.ndpointer(float, flags="C_CONTIGUOUS")
    run.argtypes, run.restype = 3 * [ctypes.c_long] + 4 * [array], None
    return run


def soft_legendre(a: np.ndarray, ys: Axes, ε: float, xs: Axes) -> np.ndarray:
    """Return ε log Σ exp((x·y + a(y)) / ε) on the grid xs, one axis at a time."""
    a = a / ε
    for y, x in zip(ys, xs, strict=True):
        rows = np.ascontiguousarray(np.moveaxis(a, 0, -1))
        a = np.empty((*rows.shape[:-1], len(x)))
        _run()(a.size // len(x), len(y), len(x), rows, y / ε, x, a)
    return ε * a
