"""The weak form as mathematics: Galerkin's method with upwinding.

    ∫ γ [N (v − τ b·∇v) + S (g − ∇u)·∇v] + boundary terms = 0,    ∫ (g − ∇u)·w = 0

It takes no derivative of A. Each side's class gives its own term.
"""

import numpy as np
from ufl import as_matrix, as_vector, dot
from ufl.core.expr import Expr

from ....elements.state import Parts, parts_of
from ....kernels.element import Fields
from .upwinding import Weights


def in_cells(z: Fields, v: Fields, load: int, *data: Expr) -> Expr:
    """Return the integrand of the two equations, tested with v and w.

    The first is negated, so that its diagonal is positive, as SNESVI and multigrid
    expect. The second is over L, so that a Krylov method's norm adds like units.
    """
    state, tangent, (γ, *rest, _), numbers = data
    Du_minus_g, _, N = parts_of(z, load, state, tangent, numbers)
    d, w, per_length = len(Du_minus_g), v.g, numbers[1]
    γτb = as_vector(rest[:d])
    γS = as_matrix([rest[d * i : d * (i + 1)] for i in range(1, d + 1)])
    equation = dot(N * γτb + dot(γS, Du_minus_g), v.Du) - γ * N * v.u
    return equation - per_length * dot(Du_minus_g, w)


def density(parts: Parts, weights: Expr) -> Expr:
    """Return the integrand of η²: |∇u − g|², and N² scaled to the same units."""
    return dot(parts.gap, parts.gap) + (weights[len(weights) - 1] * parts.N) ** 2


def weight_columns(weights: Weights, factor: np.ndarray) -> np.ndarray:
    """Return γ, γτb, γS and the indicators' factor of N, side by side."""
    γ, upwind, S, _ = weights
    S = S.reshape(len(γ), upwind.shape[1] ** 2)
    return np.column_stack([γ, γ[:, None] * upwind, γ[:, None] * S, factor])
