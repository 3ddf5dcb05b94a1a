"""SNES's convergence test for a form without an objective."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..forms.form import Form
from ..support.exceptions import Step
from ..support.parallel import anywhere, largest
from .stopping import Goal, Reason, StoppingTest

X = eval(os.environ.get("X", "{}"))


class Settling(StoppingTest):
    """Stop when a step changes ∇u by a small part of η, the error of ∇u.

    Steps are taken in full, as in policy iteration. One that fails to be shorter than
    the one before is a sign of a cycle: the weights then stay, and steps are damped.
    """

    def __init__(
        self, form: Form, options: Mapping[str, Any], goal: Goal, trusted: bool
    ) -> None:
        super().__init__(form, options, goal, trusted)
        self.shapes_steps = options["snes_type"] != "ksponly"
        self._tolerance = float(options["snes_decrease_tol"])
        self._trusted = trusted or self.factorised

    def reset(self) -> None:
        """Forget the last solve."""
        super().reset()
        self._changes: list[float] = []
        self._damping, self._setbacks = 1.0, 0

    def remember(self, snes: PETSc.SNES) -> None:
        """Note the iterate from which the next step starts."""
        super().remember(snes)
        self._before = self._state()

    def _state(self) -> np.ndarray:
        """Return u over the domain's size, and p."""
        form = self._form
        state = form.state.dat.data_ro[:, : 1 + form.cells.d].copy()
        state[:, 0] /= form.cells.length
        return state

    def _norm(self, rows: np.ndarray) -> float:
        form = self._form
        mean = form.mean(np.einsum("pi,pi->p", rows, rows))
        return math.sqrt(mean * form.cells.length**form.cells.d)

    def __call__(self, snes: PETSc.SNES, step: int, norms: tuple[float, ...]) -> int:
        """Return the reason to stop at the iterate that SNES last evaluated."""
        η = math.nan if self._goal == "error" else math.sqrt(self._form.energy())
        linear = snes.getKSP().getIterationNumber() if step else 0
        self.history.append(Step(η, norms[2], linear))
        if step == 0:
            self._first = self._state()
        reason = self._judge(snes, step, η, norms[2])
        self.converged = reason > 0
        if reason == Reason.ITERATING:
            self.remember(snes)
        return reason

    def _judge(self, snes: PETSc.SNES, step: int, η: float, norm: float) -> int:
        form = self._form
        if norm == 0:
            return Reason.CONVERGED_FNORM_ABS
        if step == 0:
            return Reason.ITERATING
        state = self._state()
        moved = (state - self._before) / self._stretch
        change, size = self._norm(moved), self._norm(state)
        last = step >= snes.getTolerances()[3]
        if X.get("v"):
            print(
                f"  {self._goal} {step} change {change:.2e} η {η:.2e} size {size:.2e} F {norm:.2e} damp {self._stretch} eased {form.eased}"
            )
        stuck = bool(self._changes) and change > 0.9 * self._changes[-1]
        self._changes.append(change)
        self._setbacks += stuck
        if form.eased:
            u, du = state[:, 0], abs(moved[:, 0])
            spread = largest(form.comm, u) + largest(form.comm, -u)
            settled = largest(form.comm, du) <= X.get("et", 0.3) * spread or step >= 6
        elif self._goal == "error":
            settled = change <= 0.3 * self._norm(state - self._first) or last
        else:
            tolerance = 0.1 if self._goal == "guess" else self._tolerance
            settled = change <= (self._increment or tolerance * η)
            # Where the policy chatters, the iterates circle within their own error.
            settled |= (
                stuck
                and self._setbacks >= X.get("sb", 2)
                and change <= η
                and not form.equation.affine_residual
            )
        # Round-off has taken over.
        settled |= change <= (1e-7 if stuck else 1e-12) * size
        settled |= form.equation.affine and (self.factorised or self._goal == "error")
        if settled and (
            self._trusted
            or form.bounds
            or self.step_was_solved(snes)
            or change <= 1e-12 * size
        ):
            if self._is_content(norm) or last or stuck or form.eased:
                return Reason.CONVERGED_SNORM_RELATIVE
        if stuck and step > 2 and not form.equation.affine_residual:
            self._damping = max(self._damping / 2, X.get("md", 1 / 4))
        elif len(self._changes) > 1 and change < 0.5 * self._changes[-2]:
            self._damping = min(2 * self._damping, 1)
        return Reason.DIVERGED_MAX_IT if last else Reason.ITERATING

    def shape_step(self, X: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Damp the step, and halve it until the equation is defined at its end."""
        form, self._stretch = self._form, self._damping
        for _ in range(0 if form.equation.affine_residual else 20):
            with form.z.dat.vec_wo as z:
                z.waxpy(-self._stretch, step, X)
            form.linearise()
            if not anywhere(form.comm, not np.isfinite(form.tangent.dat.data_ro.sum())):
                break
            self._stretch /= 2
        step.scale(self._stretch)
        return self._stretch != 1

    def reweigh(self) -> bool:
        """Fit the form's weights before a step."""
        return not self._form.equation.affine and self._form.reweigh()
