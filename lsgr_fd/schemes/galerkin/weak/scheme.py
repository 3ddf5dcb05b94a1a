"""The weak form as a scheme."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ....geometry.fields import with_halos
from ....kernels.equation import Kernels
from ....problems.equation import Equation
from ....solvers.newton import Outcome
from ....solvers.rules import Rules, Tuning
from ....support.parallel import anywhere, largest
from ...model import Model
from ...scheme import Guess, Result
from ...stage import Stage
from ..companion import CompanionForm
from ..iteration import check
from ..scheme import GalerkinResult, GalerkinScheme
from . import viscosity
from .coupling import CoupledForm
from .discretisation import WeakForm, WeakIterate
from .policy_iteration import Equations, policy_iteration, with_artificial_viscosity

# From the monotone scheme's answer, a smooth u takes 2 to 5 steps. One that takes more
# than this has kinks, at which the weak form gains little.
_WARM_START_STEPS = 12

AGREES = 3
"""An answer agrees with the chain's if it is within this many times that one's
estimated error, which may be a third of the true one."""


class WeakScheme(GalerkinScheme):
    """Policy iteration on the weak form, of one field or of several.

    Attributes
    ----------
    monotone_result
        Returns the monotone scheme's answer, as the initial guess, if there is one.
    """

    name = "weak"
    monotone_result: Callable[[], Result | None] | None = None

    @staticmethod
    def refuses(equation: Equation) -> str | None:
        """Return a keyword of the problem that only the monotone scheme serves."""
        names = [target.name for target in equation.targets]
        names += [action.name.partition("[")[0] for action in equation.coupling.actions]
        names += ["masses"] * bool(equation.masses)
        names += ["ergodic"] * bool(equation.ergodic and equation.coupled_by)
        return names[0] if names else None

    def _from_coarser_levels(self) -> Guess | None:
        return None if self.monotone_result else super()._from_coarser_levels()

    def without_guess(self, draft: bool = False) -> Outcome:
        """Solve from the chain's answer, and by continuation if that leads away.

        The monotone scheme converges to the viscosity solution. So of several discrete
        solutions, or iterates of a cycle, the one nearest to its answer is returned.
        """
        chain = self.monotone_result and self.monotone_result()
        if not (chain and (guess := chain.guess)):
            return super().without_guess(draft)
        comm, error = self.elements.comm, chain.error_norms()[0]

        def distance(outcome: Outcome) -> float:
            gap = (outcome.at.z - guess.z)[:, : len(self.form.members)]
            return largest(comm, abs(gap)) if outcome.converged else math.inf

        best = self.from_guess(guess, draft)
        near = distance(best) <= AGREES * error
        if not best.converged and self.newton.failed_on_options(best):
            return best
        if not near and (self._first_stage().is_regularised or not best.converged):
            second = super().without_guess(draft).after(best.history)
            best = min(second, best, key=distance)
        if best.verdict.unsettled or (best.verdict.chatters and not near):
            best = min(best, self._relaxed(best), key=distance)
        return best

    def _relaxed(self, cycle: Outcome) -> Outcome:
        """Go on from a cycle with half steps, which may reach a root inside it.

        The verdict stays, since the estimate of the error takes full steps.
        """
        rules = partial(
            policy_iteration, self.form, goal=self.goal, is_viscous=True, relaxed=True
        )
        outcome = _inviscid(self.newton.run(cycle.at, rules))
        return replace(outcome, verdict=cycle.verdict).after(cycle.history)

    @classmethod
    def _kernels_of(cls, model: Model) -> Kernels:
        return model.kernels

    def _discretise(self) -> WeakForm | CoupledForm:
        if self.equation.coupled_by:
            return CoupledForm(self.model, self.elements)
        return WeakForm(self.kernels, self.elements)

    def _first_stage(self) -> Stage:
        return viscosity.first_stage([form.upwinding for form in self.form.members])

    def _next_stage(self, at: Equations) -> Equations | None:
        """Return the equations with less viscosity, and a stiffer penalty."""
        if not at.stage.is_regularised:
            return None
        forms, z = self.form.members, self.elements.regimes(at.z)
        stage = viscosity.next_stage(at.stage, [form.upwinding for form in forms])
        for j, form in enumerate(forms):
            if form.obstacles and not stage.penalty_width:
                z[j] = form.obstacles.clip(z[j])
        prescribed = self.form.prescribe(self.elements.joined(z))
        return at.moved(prescribed, stage).reweighted()

    def _rules(self, tuning: Tuning, draft: bool = False) -> Rules:
        return policy_iteration(self.form, tuning, self.goal, self.goal != "error")

    def run(
        self, at: Equations, draft: bool = False, earlier: Outcome | None = None
    ) -> Outcome:
        """Iterate on the equations of one stage."""
        return _inviscid(super().run(at, draft, earlier))

    def warm_start(self, guess: Guess) -> GalerkinResult | None:
        """Return the solution that is a few steps from a guess, if there is one."""

        def rules(tuning: Tuning) -> Rules:
            usual = policy_iteration(self.form, tuning, self.goal)
            return replace(usual, limit=_WARM_START_STEPS)

        at = self._start(guess.z, guess.stage)
        check(at, solved=False)
        outcome = self.newton.run(at, rules)
        if self.newton.failed_on_options(outcome) and not outcome.converged:
            raise self.failure(outcome)
        if not outcome.converged or outcome.verdict.unsettled:
            return None
        check(outcome.at, solved=True)
        return self.result(outcome, guess)

    def smooth_step(
        self, guess: Guess, has_a_kink: Callable[[], bool]
    ) -> GalerkinResult | None:
        """Return a step in time, unless u has a kink that noise may not smooth."""
        is_smooth = self.noise_dominates(guess.z) or not has_a_kink()
        return self.solve(guess) if is_smooth else None

    def noise_dominates(self, z: np.ndarray) -> bool:
        """Return whether noise is sure to smooth any kink of an iterate."""
        form, elements = self.form, self.elements
        if not isinstance(form, WeakForm):
            return False
        linearised = form.linearised(with_halos(elements.V, z), Stage())
        (A, b, _), metric = linearised.coefficients, form.metric
        drift = metric.speed(b) * metric.spacing[elements.cell_of]
        return not anywhere(elements.comm, ~(metric.least_noise(A) > drift))

    @property
    def companion(self) -> CompanionForm:
        """The weak form itself."""
        return CompanionForm(type(self), self.model, self.kernels)

    def _members(self, at: WeakIterate) -> dict[str, Any]:
        if not self.equation.ergodic:
            return {}
        return {"ergodic_constant": at.interior.constant}


def _inviscid(outcome: Outcome) -> Outcome:
    """Return the outcome with the artificial viscosity taken out of its matrix."""
    if not outcome.at.stage.artificial_viscosity:
        return outcome
    return replace(outcome, at=with_artificial_viscosity(outcome.at, 0).reweighted())
