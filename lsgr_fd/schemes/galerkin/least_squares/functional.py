"""The functional of Lakkis and Mousavi, and its weights, as mathematics.

    E = ‖μ (∇u − g)‖² + ‖curl g‖² + ‖γ N(x, u, p, sym Dg)‖² + w ‖h^(-1/2) B‖²

Each side's class gives its B. The integrands here take the tangent planes of N and B,
and the weights, as data. Those are values at the quadrature points in a solve and in
its adjoint, cell means in `MeanForm`, and expressions of (u, g) in `System`.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import ufl
from ufl import dot, max_value, sqrt
from ufl.core.expr import Expr

from ....elements.state import Parts, boundary_residual, linear_parts, parts_of
from ....kernels.element import Fields
from ....problems.equation import Equation
from ....problems.functional import Functional
from ....problems.implicit import ImplicitStep
from ....problems.jet import diffusion, equation_scale

# Under a strong drift, a μ² of more than this times γ|b|/L would smear layers.
_MOST_DRIFT = 4
# Simple data, such as A = c = 1 on a unit square, put μ just at a kink of its formula.
# That is smoothed over this relative width: enough for a gradient, and unseen in u.
_ROUNDED = 1e-4


class Terms(NamedTuple):
    """The three terms whose squares are integrated over the cells."""

    recovery: Expr
    curl: list[Expr]
    equation: Expr

    @classmethod
    def of(cls, parts: Parts, μ: Expr, γ: Expr) -> "Terms":
        """Return μ (∇u − g), curl g and γ N."""
        Du_minus_g, Dg, N = parts
        curl = [Dg[i, j] - Dg[j, i] for i in range(len(Du_minus_g)) for j in range(i)]
        return cls(recovery=μ * Du_minus_g, curl=curl, equation=γ * N)

    def inner(self, other: "Terms") -> Expr:
        """Return the sum of each term's product with the other's."""
        return (
            _dot(self.recovery, other.recovery)
            + _dot(self.curl, other.curl)
            + self.equation * other.equation
        )


def _dot(a: Expr, b: Expr) -> Expr:
    # Unlike UFL's `dot`, a sum of products leaves a loop that the compiler vectorises.
    return sum(x * y for x, y in zip(a, b, strict=True))


def density(parts: Parts, weights: Expr) -> Expr:
    """Return the integrand of E in the cells, given (μ, γ)."""
    terms = Terms.of(parts, *weights)
    return terms.inner(terms)


def in_cells(z: Fields, v: Fields, load: int, *data: Expr) -> Expr:
    """Return the integrand of E′/2 in the cells, or that of the Gauss–Newton matrix."""
    state, tangent, (μ, γ), θ = data
    trial = Terms.of(parts_of(z, load, state, tangent, θ), μ, γ)
    return trial.inner(Terms.of(linear_parts(v, tangent, θ), μ, γ))


def side_density(u: Expr, g: Expr, plane: Expr, weight: Expr) -> Expr:
    """Return the integrand of E on the boundary, given B's plane and w/h."""
    B = boundary_residual(plane, u, g, 1)
    return weight * _dot(B, B)


def on_sides(z: Fields, v: Fields, load: int, *data: Expr) -> Expr:
    """Return the integrand of E′/2 on the boundary, or that of the matrix."""
    plane, weight, _ = data
    trial = boundary_residual(plane, z.u, z.g, load)
    return weight * _dot(trial, boundary_residual(plane, v.u, v.g, 0))


def side_weight(w: Any, h: Any) -> Any:
    """Return the factor of B², with which its integral scales as that of |Dg|²."""
    return w / h


def cell_weights(
    coefficients: tuple[Expr, Expr, Expr], h: Expr, L: Expr, floor: Expr | None
) -> tuple[Expr, Expr]:
    """Return μ and γ, given A, b, c and the `floor` under 1/γ; None if N holds γ."""
    scale = equation_scale(*coefficients, h)
    γ = ufl.as_ufl(1) if floor is None else normalising_factor(scale, floor)
    return gradient_weight(*coefficients, γ, L), γ


def normalising_factor(scale: Expr, floor: Expr) -> Expr:
    """Return the γ that gives N the units of H, given `equation_scale`."""
    scale = max_value(scale, floor)
    return ufl.conditional(ufl.gt(scale, 0), 1 / scale, 1)


def gradient_weight(A: Expr, b: Expr, c: Expr, γ: Expr, L: Expr) -> Expr:
    """Return μ, for a domain of the size L.

    If ∇u − g weighs less than b·∇u and cu, then u oscillates to absorb the residual.
    """
    drift = γ * sqrt(dot(b, b))
    of_drift = drift * -_larger(-drift, -_MOST_DRIFT / L)
    squared = _larger(_larger(γ**2 * diffusion(A) * c, of_drift), L**-2)
    # A, b and c may be NaN at a trial point.
    return ufl.conditional(ufl.gt(squared, 0), sqrt(squared), 1 / L)


def _larger(a: Expr, b: Expr) -> Expr:
    """Return max(a, b), with its corner rounded so that it has a derivative."""
    if isinstance(a + b, ufl.classes.Zero):
        return abs(a)
    width = _ROUNDED * abs(a + b)
    rounded = (a + b) / 2 + (width**2 + (a - b) ** 2) / (4 * width)
    return ufl.conditional(ufl.lt(abs(a - b), width), rounded, max_value(a, b))


def scaled(equation: Equation, functional: Functional) -> Equation:
    """Return the equation with the functional's θ, and with γ inside any supremum.

    There each control may have its own units.
    """
    jet = equation.jet
    if not equation.up_to_a_constant:
        equation = replace(equation, theta=functional.theta)
    if not (functional.normalise and equation.operator):
        return equation
    A, b, c, _ = equation.operator
    if isinstance(equation, ImplicitStep):
        c = c + equation.derivative.shift
    scale = equation_scale(A, b, c, jet.h)
    N = normalising_factor(scale, jet.floor) * equation.residual
    return replace(equation, residual=N, self_scaled=True)
