"""Least squares as a scheme."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake import MeshGeometry

from ....diagnostics.theory import MARGIN, SAFE_BOUND, Theory
from ....diagnostics.warnings import ACCEPTABLE, EXACT, SLIGHT
from ....elements.elements import Pair
from ....estimates.richardson import highest_part
from ....geometry.cells import count_unknowns
from ....geometry.coarsening import coarsened
from ....kernels.equation import Kernels
from ....problems.equation import Equation
from ....results.solution import has_error, set_error
from ....solvers.rules import Rules, Tuning
from ....support.parallel import largest
from ...model import Model
from ...scheme import Guess
from ...sides.boundary import SIDES
from ..companion import CompanionForm
from ..scheme import GalerkinResult, GalerkinScheme
from ..weak.scheme import WeakScheme
from .discretisation import LeastSquares, LeastSquaresIterate
from .gauss_newton import gauss_newton

# From this many unknowns, the steps saved outweigh the set-up on a coarser mesh.
_WORTH_A_GUESS = 15_000
# From the first degree on, one matrix costs as much as a whole solve at the second,
# which then gives the initial guess.
_HIGH_DEGREE, _LOW_DEGREE = 4, 2
# No scheme can beat the best approximation in the space, so an answer within this
# factor of its error is final too.
_NEARLY_BEST = 2


def companion_of(model: Model, weak: type[WeakScheme] = WeakScheme) -> CompanionForm:
    """Return the weak form, with γ inside a supremum whose controls' units differ."""
    return CompanionForm(
        weak, model, model.scaled if model.scaled.most_diffusion else model.kernels
    )


class LeastSquaresScheme(GalerkinScheme):
    """Gauss–Newton's method on the functional E."""

    name = "least_squares"
    form: LeastSquares
    weak: type[WeakScheme] = WeakScheme

    @classmethod
    def _kernels_of(cls, model: Model) -> Kernels:
        return model.scaled

    @staticmethod
    def refuses(equation: Equation) -> str | None:
        """Return a keyword of the problem that E has no term for."""
        kinds = [condition.kind for condition in equation.conditions]
        names = [target.name for target in equation.targets]
        names += filter(None, [equation.coupled_by, equation.masses and "masses"])
        names += [
            kind for kind in kinds if kind in SIDES and not SIDES[kind].is_squared
        ]
        names += [*equation.obstacles] + ["ergodic"] * equation.ergodic
        # With γ in the supremum, an infinite control lets any linear u solve.
        names += ["controls"] * equation.has_unbounded_diffusion
        return names[0] if names else None

    def hypotheses_hold(self) -> bool:
        """Return whether the theory's hypotheses hold, as far as is known a priori."""
        equation, partition = self.model.equation, self.form.boundary.partition
        if len(partition.singular_corners[0]) or (
            partition.has_blunt_corners and not equation.steady
        ):
            return False
        # At u = 0 the best control may well be one without noise, so that says nothing.
        noise_varies = bool(self.kernels.most_diffusion)
        if equation.self_scaled or (noise_varies and equation.steady):
            return True
        theory = self.theory_at_zero()
        # An error that accumulates over steps in time is too small to detect in any
        # one.
        if not (equation.steady or theory.amplification < MARGIN):
            return False
        return noise_varies or not theory.lacks_noise()

    def smooth_step(
        self, guess: Guess, has_a_kink: Callable[[], bool]
    ) -> GalerkinResult | None:
        """Return a step in time, unless u has a kink and the theory does not vouch."""
        result = self.solve(guess)
        # For Monge–Ampère the `hypotheses_hold` only where u is known to be smooth.
        in_doubt = self.equation.determinant is not None and result.residual_bound() > 1
        return None if in_doubt and has_a_kink() else result

    def _discretise(self) -> LeastSquares:
        return LeastSquares(self.kernels, self.elements, self.model.functional)

    def _rules(self, tuning: Tuning, draft: bool = False) -> Rules:
        return gauss_newton(self.form, tuning, self.goal, draft)

    def _next_stage(self, at: LeastSquaresIterate) -> LeastSquaresIterate | None:
        return at.with_lower_floor()

    def generated_level(
        self, mesh: MeshGeometry, degree: int
    ) -> tuple[MeshGeometry, int] | None:
        """Return a coarsened mesh, or else a lower degree, for a nonlinear equation."""
        if self.equation.affine or self.equation.up_to_a_constant:
            return None
        large = count_unknowns(mesh, degree) >= _WORTH_A_GUESS
        if large and (coarse := coarsened(mesh)) is not None:
            return coarse, degree
        return (mesh, _LOW_DEGREE) if degree >= _HIGH_DEGREE else None

    @property
    def companion(self) -> CompanionForm:
        """The weak form that estimates this scheme's error."""
        return companion_of(self.model, self.weak)

    @property
    def _answer(self) -> type[GalerkinResult]:
        return LeastSquaresResult


@dataclass(frozen=True, eq=False)
class LeastSquaresResult(GalerkinResult):
    """The minimiser of E, for which the theory may bound the error."""

    # Least squares has a proof of convergence, so another scheme must halve its
    # estimated error.
    margin = 2

    @property
    def theory(self) -> Theory:
        """The hypotheses of the theory, at the solution."""
        return self.theories[0]

    @cached_property
    def _relative_residual(self) -> float:
        """η in the units of u, over its range."""
        cells, diameter = self.scheme.elements.cells, self.theory.diameter
        spread = math.sqrt(self.at.energy / cells.length**cells.d) * diameter**2
        return spread / self.range()

    @cached_property
    def _bound(self) -> float:
        amplification = self.theory.amplification
        if not self.scheme.model.functional.normalise or amplification == math.inf:
            return math.inf
        return self._relative_residual * amplification

    @property
    def _has_stalled(self) -> bool:
        """Whether u is a convex envelope that is not smooth, as far as η tells.

        The chain then shows the error, at a small part of the companion's cost.
        """
        return self.scheme.equation.is_envelope and self._relative_residual > ACCEPTABLE

    def may_be_spurious(self) -> bool:
        """Return whether it has stalled, or may lack noise."""
        return self._has_stalled or super().may_be_spurious()

    def residual_bound(self) -> float:
        """Return η in the units of u, over its range, where that bounds the error."""
        return self._bound

    @cached_property
    def _higher(self) -> Pair:
        solution = self.solution
        return self.scheme.companion.higher_degree((solution.u, solution.g), None)

    def is_final(self) -> bool:
        """Return whether the theory, or the error, shows that no more can be gained."""
        if self._bound < SAFE_BOUND:
            return True
        if self._has_stalled:
            return False
        elements = self.scheme.elements
        cordes_holds = self.theory.amplification < MARGIN
        if not has_error(self.solution):
            estimator = self.scheme.companion.estimator(self.solution, self._higher)
            set_error(self.solution, estimator())
        errors = self.error_norms()
        unresolved = highest_part(self.solution.u_error)[:, 0]
        least = (
            largest(elements.comm, unresolved),
            elements.mean(unresolved[elements.cell_of]),
        )
        small = errors[0] < (SLIGHT if cordes_holds else EXACT) * self.range()
        if not (small or (errors[:2] < _NEARLY_BEST * np.array(least)).all()):
            return False
        return cordes_holds or self.scheme.equation.affine or not self.may_be_spurious()

    def best_guess(self) -> Guess | None:
        """Return the solution of one degree more, if there is one."""
        if not np.isfinite(self.error_norms()[0]):
            return None
        return Guess(
            self.scheme.elements.at_nodes(self._higher, "u"), higher=self._higher
        )

    @property
    def allows_drafts(self) -> bool:
        """Whether η is known to follow the error."""
        cordes_holds = self.theory.amplification < MARGIN
        return self._bound < SAFE_BOUND or (
            cordes_holds and not self.theory.partition.has_blunt_corners
        )
