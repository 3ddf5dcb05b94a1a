"""The callbacks by which SNES applies a scheme's `Rules`."""

import math
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from ..support.exceptions import Step
from .rules import Goal, Iteration, Progress, Reason, Rules
from .stopping import Verdict, stopping_test


class Callbacks:
    """Those of one run. Every method is collective.

    Attributes
    ----------
    verdict
        The last result of the stopping test.
    """

    def __init__(
        self,
        iteration: Iteration,
        rules: Rules,
        prepare: Callable[[Iteration, Rules], None],
        goal: Goal,
    ) -> None:
        self.iteration, self.rules, self.verdict = iteration, rules, Verdict()
        self._prepare, self._goal = prepare, goal

    def objective(self, X: PETSc.Vec) -> float:
        """Return η²/2, which the line search lowers if the rules say `minimises`."""
        E = self.iteration.move(X).energy
        # PETSc takes NaN for a fatal error, where a shorter step would do.
        return E / 2 if math.isfinite(E) else float(np.finfo(float).max)

    def test(self, step: int, norm: float) -> int:
        """Record the iterate that was last evaluated; return the reason to stop."""
        iteration, rules = self.iteration, self.rules
        # η costs an integral, and these runs neither report nor read it.
        skipped = rules.single_step or self._goal == "error"
        η = math.nan if skipped else math.sqrt(iteration.at.energy)
        linear = iteration.snes.getKSP().getIterationNumber() if step else 0
        iteration.history.append(Step(η, norm, linear))
        progress = rules.measure(iteration) if rules.measure else Progress()
        iteration.progress.append(progress)
        self.verdict = stopping_test(iteration, rules, self._goal)
        if progress.forecast:
            iteration.contraction = min(progress.forecast / iteration.relative_step, 1)
            iteration.relative_step = progress.forecast
        if self.verdict.reason == Reason.ITERATING:
            iteration.begin_step()
        return self.verdict.reason

    def before_step(self) -> None:
        """Update the weights, the linear tolerance and the matrix for the next step."""
        iteration, snes, rules = self.iteration, self.iteration.snes, self.rules
        if not iteration.history:
            # `snes_type ksponly` calls no test before its step.
            self.test(0, snes.getFunction()[0].norm())
            iteration.begin_step()
        reweight = rules.reweight if iteration.step else None
        if reweight and (at := reweight(iteration)) is not iteration.at:
            iteration.at = at
            X = iteration.layout.fill(snes.getSolution(), at.z)
            snes.computeFunction(X, snes.getFunction()[0])
            iteration.begin_step()
        self._prepare(iteration, rules)

    def step_factor(self, X: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Scale Newton's step before the line search; return whether it changed."""
        rule = self.rules.step_factor
        self.iteration.step_factor = factor = (
            rule(self.iteration, X, step) if rule else 1.0
        )
        step.scale(factor)
        return factor != 1
