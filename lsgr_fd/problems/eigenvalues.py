"""The eigenvalues of a symmetric matrix, in UFL."""

import numpy as np
import ufl
from ufl import conditional, ge, gt, max_value, sqrt
from ufl.core.expr import Expr

from .coefficients import Coefficient, as_expression

# A sum of squares below this counts as 0, so that its power 3/2 cannot underflow.
_UNDERFLOW = 1e-180
# Eigenvalues that differ by less than this part of their size count as equal.
_ROUND_OFF = 1e-13
# Within this distance of r = 1, three terms of the series of cos(acos(r) / 3) are exact
# to round-off. The formula's own derivative is 0 / 0 there.
_SERIES = 1e-4


def eigenvalues(H: Coefficient) -> Expr:
    """Return the eigenvalues of a symmetric matrix, as an ascending UFL vector.

    Their derivatives are finite everywhere. Where eigenvalues meet, the derivative of
    each is a mean of those on either side, so an elliptic F stays elliptic.

    Parameters
    ----------
    H
        A UFL matrix of one to three rows, such as the last argument of
        `FullyNonlinear`'s F. A nonsymmetric one stands for its symmetric part.

    Examples
    --------
    The convex envelope of the boundary data g solves λ_min(D²u) = 0::

        FullyNonlinear(lambda x, u, p, H: eigenvalues(H)[0], dirichlet=g)
    """
    H = as_expression("H", H, None)
    if H.ufl_shape not in ((1, 1), (2, 2), (3, 3)):
        raise ValueError(
            f"`H` has the shape {H.ufl_shape}. Give a square matrix of 1, 2 or 3 rows."
        )
    # Entry by entry, with no free index, so that two calls give equal expressions.
    d = H.ufl_shape[0]
    S = np.array(
        [[(H[i, j] + H[j, i]) / 2 for j in range(d)] for i in range(d)], object
    )
    if d == 1:
        return ufl.as_vector([S[0, 0]])
    mean = sum(H[i, i] for i in range(d)) / d
    for i in range(d):
        # Unlike H − mean, these differences sum to 0 even if they are all round-off.
        S[i, i] = sum(H[i, i] - H[j, j] for j in range(d) if j != i) / d
    if d == 2:
        return ufl.as_vector([mean - _half_gap(S), mean + _half_gap(S)])
    return ufl.as_vector([mean + part for part in _of_a_traceless_matrix(S, mean)])


def _half_gap(T: np.ndarray, least: Expr | float = 0) -> Expr:
    """Return g, for a matrix whose nonzero eigenvalues are ±g; 0 if g² < `least`."""
    square, least = (T * T).sum() / 2, least + _UNDERFLOW
    return sqrt(max_value(square, least)) - sqrt(least)


def _of_a_traceless_matrix(S: np.ndarray, mean: Expr) -> list[Expr]:
    """Return the eigenvalues of S = H − mean, as Scherzinger and Dohrmann find them.

    Viète's formula gives the one that stands apart, μ, and loses half the digits of the
    other two where they are close. So those come from S with μ's eigenspace taken out.
    """
    m, unit = (S * S).sum() / 6, np.eye(3, dtype=int)
    det = sum(
        S[0, i] * (S[1, i - 2] * S[2, i - 1] - S[1, i - 1] * S[2, i - 2])
        for i in range(3)
    )
    sign = conditional(ge(det, 0), 1, -1)
    r = sign * det / (2 * m * sqrt(m))
    series = 1 - (1 - r) / 9 - 4 / 243 * (1 - r) ** 2
    cosine = conditional(gt(r, 1 - _SERIES), series, ufl.cos(ufl.acos(r) / 3))
    μ = 2 * sign * sqrt(m) * cosine
    # The projector on μ's eigenvector is adj(S − μI) over its trace.
    projector = (S @ S + S * [μ] + unit * [μ**2 - 3 * m]) / [3 * (μ**2 - m)]
    gap = _half_gap(S + unit * [μ / 2] - projector * [3 * μ / 2], _ROUND_OFF**2 * m)
    are_apart = gt(m, (_ROUND_OFF * mean) ** 2 + _UNDERFLOW)
    pair = [-μ / 2 - gap, -μ / 2 + gap]
    return [
        conditional(are_apart, conditional(ge(det, 0), above, below), 0)
        for above, below in zip([*pair, μ], [μ, *pair], strict=True)
    ]
