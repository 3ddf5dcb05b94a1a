"""The equation N, linearised at the quadrature points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..problems.equation import Equation
from ..problems.jet import slices, unpack
from ..support.parallel import total
from .elements import Elements

# The order of magnitude of round-off needs only a sample of the points. The stride
# grows by 6 for each 1000 points, and so stays coprime to the points of a cell.
_SAMPLE, _COPRIME = 1000, 6


@dataclass(frozen=True, eq=False)
class Linearised:
    """An equation, linearised at each point. Every method is collective.

    Attributes
    ----------
    state
        (u, p, Dg) at the point of tangency, followed by ∇u − g.
    tangent
        N there, with its derivatives by (u, p, Dg).
    """

    equation: Equation
    elements: Elements
    state: np.ndarray
    tangent: np.ndarray

    @property
    def coefficients(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A, b and c of the linearised operator A:H + b·p − cu."""
        return unpack(self.tangent, self.elements.d)

    def evaluated_at(self, state: np.ndarray) -> "Linearised":
        """Return the same affine approximation of N, evaluated at another state."""
        d, tangent = self.elements.d, self.tangent.copy()
        tangent[:, 0] += np.einsum(
            "pi,pi->p", tangent[:, 1:], (state - self.state)[:, :-d]
        )
        return Linearised(self.equation, self.elements, state, tangent)

    def fingerprint(self) -> np.ndarray:
        """Return a generic combination of A, b and c at each point, in like units."""
        d, L = self.elements.d, self.elements.cells.length
        mix = generic_mixture(1 + d + d * d)
        mix[0] *= -(L**2)
        mix[slices(d)[0]] *= L
        return self.tangent @ np.append(0, mix)

    def round_off(self, factors: Sequence[np.ndarray | float]) -> float:
        """Return the η² that rounding u, g and x to double precision would cause.

        The factors are those of ∇u − g, of Dg and of N in η².
        """
        elements = self.elements

        stride = 1 + len(elements.h) // _SAMPLE * _COPRIME
        rows = slice(None, None, stride)
        state, tangent = abs(self.state[rows]), abs(self.tangent[rows])
        gradient, hessian = slices(elements.d)
        A, b, c = unpack(tangent, elements.d)
        A, b = A.sum(axis=(1, 2)), b.sum(axis=1)
        x = abs(elements.points.x[rows]).sum(axis=1)
        h = elements.h[rows] / elements.degree**2
        p = state[:, gradient].sum(axis=1)
        u, g = state[:, 0] + x * p, p + x * state[:, hessian].sum(axis=1)
        μ, ρ, γ = (np.broadcast_to(f, elements.h.shape)[rows] for f in factors)
        noise = μ * u / h + ρ * g / h + γ * (A * g / h + b * u / h + abs(c) * u)
        squares = elements.measure[rows] * (np.finfo(float).eps * noise) ** 2
        # Each rank has a stride of its own, so it must go inside the sum.
        return total(elements.comm, stride * squares)


def generic_mixture(count: int) -> np.ndarray:
    """Return positive factors of one size, between which no simple relation holds."""
    return 2 + np.cos(np.arange(count))
