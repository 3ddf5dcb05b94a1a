"""The state (u, p, Dg, ∇u − g) at a point, and the linearisations of N and of B.

The `tangent` of the equation N is a vector: N, and its derivatives by (u, p, Dg). The
`plane` of a boundary condition B is a matrix of d rows, which takes (u, g, 1) to B.
"""

from typing import NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..kernels.element import Fields
from ..problems.jet import blend, slices, unpack


class Parts(NamedTuple):
    """What an integrand in the cells is linear in: the gap ∇u − g, Dg and N."""

    gap: Expr
    Dg: Expr
    N: Expr


def state_of(z: Fields, numbers: Expr) -> list[Expr]:
    """Return the entries of (u, p, Dg, ∇u − g); the first of the numbers is θ."""
    axes = range(len(z.g))
    p = [blend(numbers[0], z.g[i], z.Du[i]) for i in axes]
    Dg = [z.Dg[i, j] for i in axes for j in axes]
    return [z.u, *p, *Dg, *(z.Du[i] - z.g[i] for i in axes)]


def stored_parts(state: Expr | list[Expr], N: Expr, d: int) -> Parts:
    """Return the parts of the iterate, from the entries of its state."""
    entries = np.array([*state], dtype=object)
    Dg = entries[slices(d)[1]].reshape(d, d)
    return Parts(ufl.as_vector([*entries[-d:]]), ufl.as_matrix(Dg.tolist()), N)


def linear_parts(z: Fields, tangent: Expr, numbers: Expr) -> Parts:
    """Return the parts of a test or trial function: N is A:Dg + b·p − cu."""
    state = state_of(z, numbers)
    N = sum(
        derivative * entry
        for derivative, entry in zip([*tangent][1:], state, strict=False)
    )
    return stored_parts(state, N, len(z.g))


def parts_of(z: Fields, load: int, state: Expr, tangent: Expr, numbers: Expr) -> Parts:
    """Return the iterate's parts with `load` 1, and a trial function's with 0."""
    if load:
        return stored_parts(state, tangent[0], len(z.g))
    return linear_parts(z, tangent, numbers)


def coefficients(tangent: Expr | list[Expr], d: int) -> tuple[Expr, Expr, Expr]:
    """Return A, b and c of N's tangent plane."""
    (A,), (b,), (c,) = unpack(np.array([[*tangent]], dtype=object), d)
    return ufl.as_matrix(A.tolist()), ufl.as_vector(b.tolist()), c


def boundary_residual(plane: Expr, u: Expr, g: Expr, load: int) -> list[Expr]:
    """Return the components of B with `load` 1, and of its linear part with 0."""
    entries = [u, *g, load]
    return [
        sum(plane[i, j] * entry for j, entry in enumerate(entries))
        for i in range(len(g))
    ]


def state_of_jets(jets: np.ndarray, θ: float) -> np.ndarray:
    """Return (u, p, Dg), given values by (point, value or derivative, u or g)."""
    g, Du, Dg = jets[:, 0, 1:], jets[:, 1:, 0], jets[:, 1:, 1:].swapaxes(1, 2)
    Dg = Dg.reshape(len(jets), g.shape[1] ** 2)
    return np.column_stack([jets[:, 0, 0], blend(θ, g, Du), Dg])
