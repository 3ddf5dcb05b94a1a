"""The coefficients of the local Lax–Friedrichs viscosity."""

from collections.abc import Sequence
from typing import Any

import ufl
from firedrake import Constant
from ufl.algorithms import expand_derivatives, replace
from ufl.core.expr import Expr

from ..kernels.pointwise import Pointwise
from ..kernels.printer import Program
from ..problems.jet import Jet, symbol

_CORNERS = """
for (int i = 0; i < {d} * 2; i++) out[i] = 0;
for (int n = 0; n < 2 << {d}; n++) {{
  const int whole = n >> {d};
  double e[{d}], *most = out + whole * {d};
  for (int i = 0; i < {d}; i++)
    a[i] = (n >> i & 1 ? 1 : -1) * (whole ? 1 : 0.5) * s2[i];
  {block}
  for (int i = 0; i < {d}; i++)
    if (isfinite(e[i]) && fabs(e[i]) > most[i]) most[i] = fabs(e[i]);
}}
"""


class Speeds(Pointwise):
    """The largest |∂F/∂p| along each vector of a frame, on the corners of a box of p.

    A call takes the states at the box's centre; the dual frames; its half-widths along
    the frame; and scratch space for a corner. It returns the speeds for the box of half
    that size, and then for the whole.
    """

    def __init__(self, F: Expr, jet: Jet) -> None:
        self._d = d = jet.d
        duals, corner = symbol(d, d), symbol(d)
        derivatives = expand_derivatives(ufl.diff(F, jet.variable))
        drift = ufl.dot(duals, ufl.as_vector([*derivatives][1 : 1 + d]))
        shift = ufl.as_vector([0, *ufl.dot(corner, duals), *[0] * d**2])
        drift = replace(drift, {jet.state: jet.state + shift})
        # The second copy gives the output its width.
        super().__init__([drift, drift], [jet.state, duals, symbol(d), corner])

    def _arrays(self, symbols: Sequence[Constant]) -> dict[Constant, str]:
        return super()._arrays(symbols[:-1]) | {symbols[-1]: "a"}

    def _variant(self) -> Any:
        return "speeds", self._d

    def _source(self, program: Program, expressions: list[Expr]) -> tuple[str, str]:
        block = program.block(expressions[:1], "e")
        return "", _CORNERS.format(d=self._d, block=block)
