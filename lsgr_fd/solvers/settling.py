"""SNES's convergence test for a form without an objective."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..forms.form import Form
from ..support.exceptions import Step
from ..support.parallel import anywhere, largest
from .stopping import Goal, Reason, StoppingTest

# The most steps on one easier equation.
_STAGE = 4
# After so many setbacks, an iteration that stays within its own error will not settle.
_PATIENCE = 8


class Settling(StoppingTest):
    """Stop when a step changes ∇u by a small part of η, the error of ∇u.

    Steps are taken in full, as in policy iteration, but at most double in length. One
    that is no shorter than the two before is a setback, and a sign of a cycle: the
    next is halved, and the form resists wiggles in it.
    """

    def __init__(
        self, form: Form, options: Mapping[str, Any], goal: Goal, trusted: bool
    ) -> None:
        super().__init__(form, options, goal, trusted)
        # A contact set cannot cycle in a linear equation, and its steps may well grow.
        self.shapes_steps = not form.equation.affine_residual
        self.shapes_steps &= options["snes_type"] in ("newtonls", "vinewtonrsls")
        self._tolerance = (
            0.1 if goal == "guess" else float(options["snes_decrease_tol"])
        )
        self._trusted = trusted or self.factorised or bool(form.bounds)

    def reset(self) -> None:
        """Forget the last solve."""
        super().reset()
        self._changes, self._length = (math.inf, math.inf), math.inf
        self._setbacks, self._setback = 0, False

    def remember(self, snes: PETSc.SNES) -> None:
        """Note the iterate from which the next step starts."""
        super().remember(snes)
        self._before = self._state()

    def _state(self) -> np.ndarray:
        """Return u over the domain's size, and p."""
        form = self._form
        state = form.state.dat.data_ro[:, : 1 + form.cells.d].copy()
        if form.discount:
            # The mean stands for a change of λ.
            state[:, 0] -= form.mean(state[:, 0])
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
        reason, last = Reason.ITERATING, step >= snes.getTolerances()[3]
        if step == 0:
            self._first = self._state()
        if norms[2] == 0:
            reason = Reason.CONVERGED_FNORM_ABS
        elif step and self._linear_solve_stalled(snes.getKSP()):
            reason = Reason.DIVERGED_LINEAR_SOLVE
        elif step and self._has_settled(snes, last):
            reason = Reason.CONVERGED_SNORM_RELATIVE
        elif step and last:
            reason = Reason.DIVERGED_MAX_IT
        self.converged = reason > 0
        if reason == Reason.ITERATING:
            self.remember(snes)
        return reason

    def _linear_solve_stalled(self, ksp: PETSc.KSP) -> bool:
        """Return whether it was cut off before it had gained two digits."""
        cut_off = ksp.getIterationNumber() >= ksp.getTolerances()[3]
        return cut_off and ksp.getResidualNorm() > 0.01 * self._residual.norm()

    def _has_settled(self, snes: PETSc.SNES, last: bool) -> bool:
        form, comm, (η, norm, _) = self._form, self._form.comm, self.history[-1]
        exact = self.factorised or self._goal == "error"
        if form.equation.affine and exact and self._whole_steps:
            return True
        state = self._state()
        moved = (state - self._before) / self._stretch
        change, size = self._norm(moved), self._norm(state)
        size += form.least_size * form.cells.length ** (form.cells.d / 2 - 1)
        self._setback = change > 0.9 * max(self._changes)
        self._changes = self._changes[1], change
        self._setbacks += self._setback
        if change <= (1e-7 if self._setback else 1e-12) * size:
            # Round-off has taken over.
            return True
        spread = largest(comm, state[:, 0]) + largest(comm, -state[:, 0])
        shift = largest(comm, abs(moved[:, 0]))
        if form.eased:
            falling = norm <= 0.5 * self.history[0].gradient_norm
            return (falling and shift <= 0.3 * spread) or len(self.history) > _STAGE
        if self._goal == "error":
            return change <= 0.3 * self._norm(state - self._first) or last
        if not (self._trusted or self.step_was_solved(snes)):
            return False
        if not self._whole_steps and norm > 0.5 * self.history[0].gradient_norm:
            # Short steps are then no sign of the end.
            return False
        if change <= (self._increment or self._tolerance * η):
            return self._is_content(norm) or self._setback or last
        if not (self.shapes_steps and self._setbacks >= 2 and change <= 0.3 * η):
            return False
        # Where the policy chatters, the iterates circle within their own error. But a
        # misplaced kink inflates η, and shows as a large change of p at some point.
        turn, slope = (largest(comm, abs(rows[:, 1:])) for rows in (moved, state))
        if turn <= 0.03 * slope:
            return True
        self.unsettled = self._setbacks >= _PATIENCE and shift <= 0.1 * spread
        return self.unsettled

    def shape_step(self, X: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Shorten the step, and halve it until the equation is defined at its end."""
        form, length = self._form, step.norm()
        # A step that finds λ is mostly a large constant.
        limit = math.inf if form.discount else 2 * self._length
        self._stretch = limit / length if limit < length else 1.0
        self._length = length * self._stretch or math.inf
        self._stretch /= 1 + self._setback
        for _ in range(20):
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
        if self.shapes_steps:
            self._form.resist_wiggles(self._setback)
        return not self._form.equation.affine and self._form.reweigh()
