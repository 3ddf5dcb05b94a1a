"""The state (u, p, Dg, ∇u − g) at a point, and the parts of it that the forms test."""

from operator import mul

import ufl
from ufl.core.expr import Expr

from ..kernels.element import Jet
from ..problems.jet import slices


def state_of(z: Jet, numbers: Expr) -> list[Expr]:
    """Return the entries of (u, p, Dg, ∇u − g), where p = θ g + (1 − θ) ∇u."""
    (u, *slopes), θ = z[0], numbers[0]
    pairs = [(row[0], slope) for row, slope in zip(z[1:], slopes, strict=True)]
    p = [θ * g + (1 - θ) * slope for g, slope in pairs]
    Dg = [entry for row in z[1:] for entry in row[1:]]
    return [u, *p, *Dg, *(slope - g for g, slope in pairs)]


def parts_of(state: list[Expr], d: int) -> tuple[Expr, Expr]:
    """Return ∇u − g and Dg, from the entries of a state."""
    Dg = state[slices(d)[1]]
    rows = [Dg[d * i : d * (i + 1)] for i in range(d)]
    return ufl.as_vector(state[-d:]), ufl.as_matrix(rows)


def linear_parts(z: Jet, tangent: Expr, numbers: Expr) -> tuple[Expr, Expr, Expr]:
    """Return ∇u − g, Dg and the linear part of N, of a test or trial function."""
    state = state_of(z, numbers)
    return *parts_of(state, len(z) - 1), sum(map(mul, [*tangent][1:], state))
