"""The numerical Hamiltonian of an equation without noise, for explicit steps.

With the mean p and the half-difference q of the two one-sided derivatives, both the
upwind and the local Lax–Friedrichs Hamiltonian are

    N(x, u, p) + Σ speedₖ qₖ.

In the first the speeds are the |bₖ| of each control, inside the supremum. In the second
they are the largest |∂N/∂pₖ| between the one-sided derivatives.
"""

from collections.abc import Sequence
from functools import reduce

import ufl
from firedrake import Constant
from ufl.algorithms import expand_derivatives, replace
from ufl.core.expr import Expr

from ....kernels.pointwise import Pointwise
from ....kernels.search import Search
from ....kernels.vectorised import Vectorised, tabulated
from ....problems.extremum import candidates, extremum
from ....problems.implicit import ImplicitStep
from ....problems.jet import symbol
from ....stencils.speeds import larger, largest_speeds


class OneSidedHamiltonian:
    """The kernels of that Hamiltonian, for data that may read a clock.

    Attributes
    ----------
    tables
        The kernel of the parts that vary in space alone.
    kernel
        It takes the rows of weno.h's block, each column of the `tables`, and the
        controls if it is a `Search`. It returns the Hamiltonian, and the rate
        Σ speedₖ / hₖ + |∂N/∂u|, up to whose inverse a step of Euler's is monotone.
    """

    def __init__(self, equation: ImplicitStep, clock: Constant) -> None:
        jet, d, operator = equation.jet, equation.jet.d, equation.operator
        u, p, halves, per_length = symbol(), *(_symbols(d) for _ in range(3))
        given = operator[1:] if operator else [equation.spatial_residual]
        parts, tables, columns = tabulated([*map(expand_derivatives, given)], clock)
        if operator:
            b, c, f = parts
            N, speeds = _dot(b, p) - c * u - f, [*map(abs, b)]
        else:
            N, c = parts[0], expand_derivatives(ufl.diff(parts[0], jet.variable))[0]
            speeds = [*largest_speeds(N, jet, ufl.Identity(d), halves)[1]]
        state = {jet.state: ufl.as_vector([u, *p, *[0] * d**2])}
        value = replace(N + _dot(speeds, halves), state)
        rate = replace(_dot(speeds, per_length) + larger(abs(c), 0), state)
        symbols = [u, *p, *halves, *per_length, *columns]
        self.tables, self.kernel = (
            Pointwise(tables),
            _best(equation, value, rate, symbols),
        )


def _best(
    equation: ImplicitStep, value: Expr, rate: Expr, symbols: Sequence[Constant]
) -> Pointwise:
    """Return the kernel of the value at the best control, and of a rate."""
    if not (controls := equation.controls):
        return Vectorised([value, rate], symbols)
    alpha = equation.jet.alpha
    # The control that slides along a confined side is none of the extreme ones.
    slides = any(condition.kind == "confined" for condition in equation.conditions)
    if slides or not (few := candidates(equation)):
        return Search(
            equation.sense * value, controls, [value, rate], [*symbols, alpha]
        )
    fastest = reduce(larger, (replace(rate, {alpha: control}) for control in few))
    return Vectorised([extremum(equation, value), fastest], symbols)


def _symbols(count: int) -> list[Constant]:
    return [symbol() for _ in range(count)]


def _dot(first: Sequence[Expr], second: Sequence[Expr]) -> Expr:
    return sum(a * b for a, b in zip(first, second, strict=True))
