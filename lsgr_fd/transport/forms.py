"""Least squares and the weak form, for a map that balances two masses."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..elements.linearised import Linearised
from ..kernels.equation import Evaluator
from ..problems.jet import slices
from ..schemes.galerkin.form import GalerkinIterate
from ..schemes.galerkin.least_squares.discretisation import LeastSquares
from ..schemes.galerkin.least_squares.scheme import LeastSquaresScheme
from ..schemes.galerkin.scheme import GalerkinResult, GalerkinScheme
from ..schemes.galerkin.weak.discretisation import FittedWeights, WeakForm
from ..schemes.galerkin.weak.scheme import WeakScheme
from ..schemes.scheme import Guess
from ..schemes.stage import Stage
from ..solvers.newton import Outcome
from ..solvers.rules import Rules, Tuning
from ..support.exceptions import Step
from ..support.parallel import total
from .blur import mass_factor
from .damped_newton import damped_newton
from .densities import ACCEPTABLE, NOT_CONVEX, Marginals
from .second_boundary import (
    ObliqueSecondBoundarySide,
    PinnedSecondBoundarySide,
    PreviousWeights,
)

# Lattices are tried on a sharp target from this part of the acceptable `mass_error`.
_SHARP_SHARE = 1 / 3
# The first and the least step of the continuation from uniform densities to the given
# ones. For a sharp target the weak form never lengthens its step, and shorter ones
# seldom rescue it.
_STEPS, _SHARP_STEPS = (1, 1 / 64), (1 / 4, 1 / 16)


def _side(form: Any) -> Any:
    return form.boundary.sides[0]


class TransportLeastSquares(LeastSquares):
    """The functional E for a transport map."""

    kinds = {"image": PinnedSecondBoundarySide}

    def evaluator(self, stage: Stage) -> Evaluator:
        """Return the equation's evaluator, with the masses balanced."""
        return _side(self).densities.at_stage(
            self._evaluate, stage.progress, blurs=False
        )

    def prescribe(self, z: np.ndarray) -> np.ndarray:
        """Return the iterate with u shifted, so that its pinned node is zero."""
        z = z.copy()
        z[:, 0] -= total(self.elements.comm, z[self.boundary.nodes, 0])
        return z


class TransportWeakForm(WeakForm):
    """The weak form for a transport map."""

    kinds = {"image": ObliqueSecondBoundarySide}

    def evaluator(self, stage: Stage) -> Evaluator:
        """Return the equation's evaluator, with a sharp target blurred."""
        return _side(self).densities.at_stage(
            self._evaluate, stage.progress, blurs=True
        )

    def fit(
        self, linearised: Linearised, stage: Stage, memory: PreviousWeights | None
    ) -> FittedWeights:
        """Take the γ for which γN is target(g) det Dg − κ source, times a constant.

        The form then balances mass locally, even where a cell spans a dark gap.
        """
        side = _side(self)
        d = self.elements.d
        upwinding, weights, _ = super().fit(linearised, stage, memory)
        target = (
            side.densities.blur(linearised.state[:, slices(d)[0]]) ** stage.progress
        )
        γ = target * mass_factor(linearised.tangent[:, 0], linearised.state, d)
        γ = side.relaxed(γ, unit := d * self.elements.mean(γ), memory)
        return FittedWeights(
            upwinding, weights._replace(γ=γ, scale=1 / γ), PreviousWeights(unit, γ)
        )


class TransportScheme(GalerkinScheme):
    """What both forms do for a map: continuation, and the check of the mass."""

    @property
    def densities(self) -> Marginals:
        """The source and the target."""
        return _side(self.form).densities

    def without_guess(self, draft: bool = False) -> Outcome:
        """Solve a sequence of problems that leads from uniform densities to these."""
        fixed_step = isinstance(self, WeakScheme) and self.densities.is_sharp
        step, shortest = _SHARP_STEPS if fixed_step else _STEPS
        safe = Guess(self.densities.affine_map(), Stage(progress=0))
        history: list[Step] = []
        while True:
            goal = min(safe.stage.progress + step, 1)
            guess = Guess(safe.z, replace(safe.stage, progress=goal))
            outcome = self.from_guess(guess, draft).after(history)
            history = outcome.history
            if outcome.converged:
                safe = Guess(outcome.at.z, outcome.at.stage)
                step *= 1 if fixed_step else 2
            else:
                step = (goal - safe.stage.progress) / 2
            if safe.stage.progress == 1 or step < shortest:
                return outcome

    def _advice(self, at: GalerkinIterate) -> str | None:
        if not self.densities.target_set.convex:
            return NOT_CONVEX
        if self.densities.is_sharp:
            return (
                "`target` is too sharp for this form on this mesh. Leave out `method` "
                "and `functional`, so that it is solved on lattices."
            )
        return None

    def _members(self, at: Any) -> dict[str, Any]:
        return {"mass_error": self.densities.misplaced(self.elements.pair(at.z)[1])[0]}

    @property
    def _answer(self) -> type[GalerkinResult]:
        return TransportResult


@dataclass(frozen=True, eq=False)
class TransportResult(GalerkinResult):
    """A map from one of the forms. Its error is measured by the misplaced mass."""

    scheme: TransportScheme

    # The entropic map is less smooth, so it must be this much better to be chosen.
    margin = 1.5

    def accuracy_warnings(self) -> Iterator[str]:
        """Yield the warnings about the equation and the mass."""
        yield from super().accuracy_warnings()
        yield from self.scheme.densities.accuracy_warnings(
            self.solution.g, self.solution.mass_error
        )

    def error_norms(self) -> np.ndarray:
        """Return the `mass_error`, for each norm."""
        return np.full(3, self.solution.mass_error)

    def is_final(self) -> bool:
        """Return whether little mass is misplaced."""
        share = _SHARP_SHARE if self.scheme.densities.is_sharp else 1
        return self.error_norms()[0] <= share * ACCEPTABLE

    def may_be_spurious(self) -> bool:
        """Return False: a convex potential that balances the masses is unique."""
        return False

    def residual_bound(self) -> float:
        """Return 0: a map is checked by `mass_error`, and not by the error of u."""
        return 0.0

    @property
    def allows_drafts(self) -> bool:
        """Whether η is known to follow the error."""
        return isinstance(self.scheme, LeastSquaresScheme)


class WeakTransportScheme(TransportScheme, WeakScheme):
    """The weak form of transport."""

    def _discretise(self) -> TransportWeakForm:
        return TransportWeakForm(self.kernels, self.elements)

    def _rules(self, tuning: Tuning, draft: bool = False) -> Rules:
        return damped_newton(self.densities, tuning, self.goal)


class LeastSquaresTransportScheme(TransportScheme, LeastSquaresScheme):
    """Least squares for transport."""

    weak = WeakTransportScheme

    def hypotheses_hold(self) -> bool:
        """Return False if the target is sharp and nearly vanishes."""
        return not self.densities.is_dark

    def _discretise(self) -> TransportLeastSquares:
        return TransportLeastSquares(self.kernels, self.elements, self.model.functional)
