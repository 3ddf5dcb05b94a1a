"""The least-squares functional, its gradient and its Gauss–Newton matrix."""

from operator import mul

import numpy as np
from firedrake import Function, MeshGeometry
from ufl import as_vector, dot
from ufl.core.expr import Expr

from ..kernels.element import Jet
from ..kernels.equation import Kernels
from ..kernels.search import no_controls
from ..support.parallel import anywhere
from .form import Form
from .integrals import Term
from .state import linear_parts
from .weights import gradient_weight, normalising_factor

# Far from the solution, γ would favour controls with almost no diffusion by orders of
# magnitude. So it starts out dividing by at least this part of the largest diffusion.
_FIRST_FLOOR = 0.1
_LOWERINGS = 10


class LeastSquares(Form):
    """E = ‖μ (∇u − g)‖² + ‖curl g‖² + ‖γ N‖² + ‖B‖², with B on the boundary.

    `weights` holds μ and γ, and `boundary_terms` the matrix that takes (u, g, 1) to B.
    """

    name = "least_squares"
    minimises = True

    def __init__(
        self, kernels: Kernels, mesh: MeshGeometry, degree: int, mixed: bool
    ) -> None:
        # An exact boundary rule would lock P1 where a polygon stands for a curve.
        super().__init__(kernels, mesh, degree, mixed, 2 * degree - 1)
        assert self.equation.functional
        self.functional = self.equation.functional
        self.weights = self.volume.field(2)
        self.weights.dat.data[:] = 1
        self.boundary_terms = self.surface.field(self.cells.d, self.cells.d + 2)
        # The share of the largest diffusion in each floor so far.
        self.floors: list[np.ndarray | float] = [_FIRST_FLOOR]
        for condition in self.boundary.conditions:
            condition.check_weight(self.functional.boundary_weight)

    @staticmethod
    def _tested(gap: Expr, Dg: Expr, N: Expr, v: Jet, *data: Expr) -> Expr:
        """Return the integrand of E′/2, or of the Gauss–Newton matrix."""
        tangent, weights, numbers = data
        tests = _terms(*linear_parts(v, tangent, numbers), weights)
        # Unlike `dot`, a sum of products leaves a loop that the compiler vectorises.
        return sum(map(mul, _terms(gap, Dg, N, weights), tests))

    def _outside(self) -> tuple[Term, list[Function]]:
        return _squared, [self.boundary_terms]

    @staticmethod
    def _density(gap: Expr, Dg: Expr, N: Expr, weights: Expr) -> Expr:
        return sum(term**2 for term in _terms(gap, Dg, N, weights))

    def _boundary_squares(self) -> np.ndarray:
        squares, rows = np.zeros(self.cells.count), self.unknowns.rows(halos=True)
        for condition in self.boundary.conditions:
            T = condition.stored(self.boundary_terms)
            B = np.einsum("pij,pj->pi", T[..., :-1], condition.values(rows))
            parts = condition.measure * ((B + T[..., -1]) ** 2).sum(axis=1)
            np.add.at(squares, condition.cell, parts)
        return squares

    def refresh(self) -> None:
        """Read the coefficients and the boundary data again."""
        super().refresh()
        if kernel := self.kernels.most_diffusion:
            start = no_controls(self.equation.controls, len(self.h))
            self.evaluate.floor = self.floors[-1] * kernel(self.points, start)[:, 0]

    def _move_planes(self) -> None:
        if not (w := self.functional.boundary_weight):
            return
        for condition in self.boundary.conditions:
            weight = np.sqrt(w / condition.h)[:, None, None]
            condition.store(self.boundary_terms, weight * condition.squared_term())

    def reweigh(self, slack: float = 0) -> bool:
        """Fit μ and γ to the tangent, unless none changes by more than `slack`."""
        if not self.functional.normalise:
            return False
        γ = 1.0 if self.equation.self_scaled else normalising_factor(self)
        wanted, now = (gradient_weight(self, γ), γ), self.weights.dat.data_ro.T
        moved = [
            np.any(~(abs(w - v) <= slack * w)) for w, v in zip(wanted, now, strict=True)
        ]
        if not anywhere(self.comm, moved):
            return False
        for i, values in enumerate(wanted):
            self.weights.dat.data[:, i] = values
        self._squares = None
        return True

    def start_afresh(self) -> None:
        """Raise γ's floor again."""
        super().start_afresh()
        if len(self.floors) > 1:
            del self.floors[1:]
            self.refresh()

    def tighten(self) -> bool:
        """Lower γ's floor where it holds back the best control; return whether any."""
        if not self.kernels.most_diffusion or len(self.floors) > _LOWERINGS:
            return False
        excess = normalising_factor(self)
        if not anywhere(self.comm, excess > 1.5):
            return False
        factor = np.where(excess > 1, np.maximum(0.5 / excess, 0.03), 1)
        self.floors.append(self.floors[-1] * factor)
        self.refresh()
        return True

    def untighten(self) -> bool:
        """Go back to the floor before; any floor gives the same equation."""
        self.floors.pop()
        self.refresh()
        return True

    def round_off(self) -> float:
        """Return the E that rounding u, g and x to double precision would cause."""
        μ, γ = self.weights.dat.data_ro.T
        return self._noise([μ, np.broadcast_to(1.0, μ.shape), γ])

    def signature(self) -> np.ndarray:
        """Return numbers that change when the matrix does."""
        μ, γ = self.weights.dat.data_ro.T
        volume = γ * self._slopes_mixed() + self.cells.length * μ + 1
        return np.append(volume, self.boundary.signature(self.boundary_terms))


def _squared(z: Jet, v: Jet, load: int, terms: Expr, numbers: Expr) -> Expr:
    """Return B of z, times the linear part of B of v."""
    B, tests = (
        dot(terms, as_vector([*(row[0] for row in jet), last]))
        for jet, last in ((z, load), (v, 0))
    )
    return sum(map(mul, B, tests))


def _terms(gap: Expr, Dg: Expr, N: Expr, weights: Expr) -> list[Expr]:
    """Return μ (∇u − g), curl g and γ N, entry by entry."""
    μ, γ = weights
    curl = [Dg[i, j] - Dg[j, i] for i in range(len(gap)) for j in range(i)]
    return [*(μ * part for part in gap), *curl, γ * N]
