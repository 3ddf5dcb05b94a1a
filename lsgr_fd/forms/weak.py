"""The weak form: Galerkin's method with upwinding, and no derivative of A."""

from functools import cached_property

import numpy as np
from firedrake import Function, MeshGeometry
from ufl import as_matrix, as_vector, dot
from ufl.core.expr import Expr

from ..kernels.element import Jet
from ..kernels.equation import Kernels
from .easing import DRAG, Easing
from .form import Form
from .integrals import Term
from .obstacles import Obstacles
from .switching import switched_noise
from .upwinding import Upwinding

# The discount that fixes the constant in u, against the rate of mixing by diffusion.
_DISCOUNT = 1e-8


class WeakForm(Form):
    """∫ γ [N (v − τ b·∇v) + S (g − ∇u)·∇v] + boundary terms = 0, and ∫ (g − ∇u)·w = 0.

    The first equation is negated, so that its diagonal is positive, as SNESVI and
    multigrid expect. `weights` holds γ, γτb, γS and the indicators' factor of N.
    `boundary_terms` holds the coefficients of (u, ∇u, Dg, g, 1).

    Where the equation leaves a constant in u free, it reads N = λ. The matrix then has
    a tiny discount ε, and what a step adds to the mean of u is moved, times ε, to λ.
    That is inverse iteration on the bordered system, and needs no dense row.

    Attributes
    ----------
    constant
        λ, or None if the equation has none.
    """

    name = "weak"
    minimises = False

    def __init__(
        self, kernels: Kernels, mesh: MeshGeometry, degree: int, mixed: bool
    ) -> None:
        super().__init__(kernels, mesh, degree, mixed, 2 * degree + 1)
        d = self.cells.d
        self.weights = self.volume.field(2 + d + d * d)
        self.boundary_terms = self.surface.field(2 + 2 * d + d * d)
        self.upwinding = Upwinding(self)
        self.easing = Easing(self)
        self.obstacles = Obstacles(self) if self.equation.obstacles else None
        if self.obstacles:
            self.bounds = self.obstacles.bounds
        free = self.equation.ergodic or self.boundary.leaves_a_constant
        self.constant = 0.0 if free else None
        self._mean = 0.0
        self._weighed = False

    @property
    def iterable(self) -> bool:
        """Whether multigrid suits the matrix."""
        return self.constant is None and not self.obstacles

    @cached_property
    def along_boundary(self) -> Function:
        """Takes (∇u, g, 1, the boundary term) to the factor of ∇v on confined sides."""
        return self.surface.field(self.cells.d, 2 * self.cells.d + 2)

    @staticmethod
    def _tested(gap: Expr, Dg: Expr, N: Expr, v: Jet, *data: Expr) -> Expr:
        """Return the integrand of the two equations."""
        # The scale gives both equations the same units in a Krylov method's norm.
        _, (γ, *rest, _), (_, scale) = data
        d, w = len(gap), as_vector([row[0] for row in v[1:]])
        S = as_matrix([rest[d * i : d * (i + 1)] for i in range(1, d + 1)])
        flux = N * as_vector(rest[:d]) + dot(S, gap)
        return dot(flux, as_vector(v[0][1:])) - γ * N * v[0][0] - scale * dot(gap, w)

    def _outside(self) -> tuple[Term, list[Function]] | None:
        conditions, fields = self.boundary.conditions, [self.boundary_terms]
        if any(condition.needs_weak_form for condition in conditions):
            fields.append(self.along_boundary)
        return (_imposed, fields) if any(c.is_tested for c in conditions) else None

    @staticmethod
    def _density(gap: Expr, Dg: Expr, N: Expr, weights: Expr) -> Expr:
        return dot(gap, gap) + (weights[len(weights) - 1] * N) ** 2

    def refresh(self) -> None:
        """Read the coefficients, the boundary data and the obstacles again."""
        super().refresh()
        if self.kernels.may_switch_noise:
            self.upwinding.switched = switched_noise(self)
        if self.obstacles:
            self.obstacles.refresh()

    def adjust(
        self, tangent: np.ndarray, state: np.ndarray, diffuse: bool = True
    ) -> None:
        """Add the easing's diffusion, and λ, to tangent planes at these states."""
        if diffuse:
            self.easing.diffuse(tangent, state)
        if self.constant is not None:
            tangent[:, 0] -= self.constant + self.discount * self._mean
            tangent[:, 1] -= self.discount

    def _move_planes(self) -> None:
        tangent, state = self.tangent.dat.data, self.state.dat.data_ro
        if self.constant is not None:
            self._mean = self.mean(state[:, 0])
        self.adjust(tangent, state)
        self.easing.resist(tangent)
        if self.obstacles and self.easing.reach:
            excess, rate = self.obstacles.excess(), self.easing.penalty(tangent)
            tangent[:, 0] -= rate * excess
            tangent[:, 1] -= rate * (excess != 0)
        if self._weighed:
            self._move_boundary_planes(reweigh=False)

    def _move_boundary_planes(self, reweigh: bool) -> None:
        for condition in self.boundary.conditions:
            if (terms := condition.tested_term(self, reweigh)) is not None:
                condition.store(self.boundary_terms, terms)

    def reweigh(self, slack: float = 0) -> bool:
        """Fit γ, τ and S to the tangent; return whether that changed anything."""
        γ, upwind, S, scale = self.upwinding.survey()
        for condition in self.boundary.conditions:
            if (own := condition.conserving_weight()) is not None:
                γ, scale = own, 1 / own
        factor = self.h / self.degree / scale
        if self.obstacles:
            # On an obstacle N has one sign, and need not vanish.
            contact = self.at_points(self.obstacles.contact().dat.data_ro)
            factor[contact * self.tangent.dat.data_ro[:, 0] > 0] = 0
        parts = np.column_stack(
            [np.ones_like(γ), upwind, S.reshape(-1, self.cells.d**2)]
        )
        self.weights.dat.data[:, :-1] = γ[:, None] * parts
        self.weights.dat.data[:, -1] = factor
        self._weighed, self._squares = True, None
        if self.constant is not None:
            self._recentre()
        self._move_boundary_planes(reweigh=True)
        return True

    def _recentre(self) -> None:
        """Move the mean of u to λ, and choose the discount."""
        assert self.constant is not None
        discount = _DISCOUNT * self.upwinding.diffusion / self.cells.length**2
        self.constant += self.discount * self._mean
        self.tangent.dat.data[:, 1] += self.discount - discount
        self.unknowns.shift(-self._mean)
        self.state.dat.data[:, 0] -= self._mean
        self.discount, self._mean = discount, 0.0

    def start_afresh(self) -> None:
        """Make the equation easy enough to be solved without a guess."""
        super().start_afresh()
        if self.constant is not None:
            self.constant = 0.0
        self.easing.start()
        self._linearised_at = []
        if self.obstacles:
            self.obstacles.enforce(False)

    @property
    def eased(self) -> bool:
        """Whether the equation is an easier one, whose solution is only a guess."""
        return bool(self.easing)

    def tighten(self) -> bool:
        """Take one stage of the easing, if any is left."""
        if not self.easing:
            if self.easing.drag:
                self._set_drag(0)
                self.reweigh()
            return False
        self.easing.tighten()
        self._linearised_at = []
        if self.obstacles and not self.easing.reach:
            self.obstacles.enforce(True)
            self.obstacles.clip()
        return True

    def resist_wiggles(self, more: bool) -> None:
        """Set the drag of the next step, or let it fade."""
        drag = self.easing.drag
        if not self.eased:
            self._set_drag(DRAG if more else drag / 3 * (drag > DRAG / 5))

    def _set_drag(self, drag: float) -> None:
        if drag != self.easing.drag:
            self.easing.drag, self._linearised_at = drag, []
            self.linearise()

    def contact(self) -> Function | None:
        """Return where the iterate touches the obstacles, if there are any."""
        return self.obstacles.contact() if self.obstacles else None

    @property
    def ergodic_constant(self) -> float | None:
        """λ at the iterate, if the problem asks for it."""
        if self.constant is None or not self.equation.ergodic:
            return None
        return self.constant + self.discount * self._mean

    @property
    def least_size(self) -> float:
        """The u that diffusion would make of a source of the size of λ."""
        return abs(self.constant) * _DISCOUNT / self.discount if self.constant else 0.0

    def round_off(self) -> float:
        """Return the η² that rounding u, g and x to double precision would cause."""
        factor = self.weights.dat.data_ro[:, -1]
        return self._noise([np.ones_like(factor), np.zeros_like(factor), factor])

    def signature(self) -> np.ndarray:
        """Return numbers that change when the matrix does."""
        d, weights = self.cells.d, self.weights.dat.data_ro
        mix = 2 + np.sin(np.arange(d + d * d))
        tests = weights[:, 1 + d : -1] @ mix[d:]
        upwind = self.h + weights[:, 1 : 1 + d] @ mix[:d] / weights[:, 0] / 10
        boundary = self.boundary.signature(self.boundary_terms)
        return np.concatenate(
            [weights[:, 0] * self._slopes_mixed(), tests, upwind, boundary]
        )


def _imposed(z: Jet, v: Jet, load: int, terms: Expr, *data: Expr) -> Expr:
    """Return the integrand on the boundary; the data may hold `along_boundary`."""
    (u, *slopes), g = z[0], [row[0] for row in z[1:]]
    Dg = [entry for row in z[1:] for entry in row[1:]]
    term = dot(terms, as_vector([u, *slopes, *Dg, *g, load]))
    parts, gradient = as_vector([*slopes, *g, load, term]), as_vector(v[0][1:])
    return term * v[0][0] + sum(dot(dot(T, parts), gradient) for T in data[:-1])
