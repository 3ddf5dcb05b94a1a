"""The coefficients of the local Lax–Friedrichs viscosity."""

from itertools import product

import ufl
from ufl.algorithms import expand_derivatives, replace
from ufl.core.expr import Expr

from ..kernels.pointwise import Pointwise
from ..problems.jet import Jet, slices, symbol


def larger(a: Expr, b: Expr) -> Expr:
    """Return the larger. Unlike max_value, it passes over an `a` that is NaN."""
    return ufl.conditional(ufl.gt(a, b), a, b)


def largest_speeds(F: Expr, jet: Jet, duals: Expr, halves: Expr) -> tuple[Expr, Expr]:
    """Return the largest |∂F/∂p| along each vector of a frame, over two boxes of p.

    The second box has these half-widths about the jet's p, and the first is half its
    size. Both are read at their centre and their corners.
    """
    d, derivatives = jet.d, [*expand_derivatives(ufl.diff(F, jet.variable))]
    drift = ufl.dot(duals, ufl.as_vector(derivatives[slices(d)[0]]))
    speeds, found = [larger(abs(b), 0) for b in drift], []
    for widths in ([q / 2 for q in halves], halves):
        for corner in product(*((-q, q) for q in widths)):
            shift = ufl.as_vector(
                [0, *ufl.dot(ufl.as_vector(corner), duals), *[0] * d**2]
            )
            there = replace(drift, {jet.state: jet.state + shift})
            speeds = [*map(larger, map(abs, there), speeds)]
        found.append(ufl.as_vector(speeds))
    return found[0], found[1]


class Speeds(Pointwise):
    """The kernel of `largest_speeds`, from the state, the dual frame and the widths."""

    def __init__(self, F: Expr, jet: Jet) -> None:
        duals, halves = symbol(jet.d, jet.d), symbol(jet.d)
        speeds = largest_speeds(F, jet, duals, halves)
        super().__init__(speeds, [jet.state, duals, halves])
