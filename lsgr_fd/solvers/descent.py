"""SNES's convergence test for a functional whose minimum is not zero."""

import math
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..forms.form import Form
from ..support.exceptions import Step
from .stopping import Goal, Reason, StoppingTest

# A step that promises to remove more of E than this has not found the minimum, however
# little it then removes.
_PROMISE = 0.25
_STALLS = 3
# A draft may leave this many times the tolerance on the decrease of E.
_DRAFT = 10


class Descent(StoppingTest):
    """Stop when a step hardly lowers E, and tell that from a stalled line search."""

    def __init__(
        self, form: Form, options: Mapping[str, Any], goal: Goal, trusted: bool
    ) -> None:
        super().__init__(form, options, goal, trusted)
        search = options["snes_type"], options["snes_linesearch_type"]
        self.shapes_steps = search == ("newtonls", "bt")
        self._decrease = float(options["snes_decrease_tol"])
        self._before = form.z.copy(deepcopy=True) if self._increment else None
        # Stop without a further step if the preconditioner, known to be close to the
        # inverse, foresees that it would remove less than this part of the tolerance.
        # Single small solves can afford to agree to many digits from any start.
        cheap = self.factorised and form.equation.steady
        self._foresight = 1 if goal == "guess" else 1e-7 if cheap else 1e-2
        self._foresight *= trusted or self.factorised
        exact = (
            options["snes_linesearch_type"] == "none" and trusted and self.factorised
        )
        self._one_step = exact and form.equation.affine and not self._increment
        self._one_step &= self._whole_steps

    def reset(self) -> None:
        """Forget the last solve."""
        super().reset()
        # The part of E that the last step removed, and whether E was still falling
        # steeply at the end of that step although it was slow.
        self._gain, self._fell_short = 1.0, False
        self._stalls = 0
        self._energy = math.inf

    def attach(self, snes: PETSc.SNES) -> None:
        """Set the objective, which Firedrake clears at the start of each solve."""
        if not self._one_step:
            snes.setObjective(self._objective)

    def _objective(self, snes: PETSc.SNES, X: PETSc.Vec) -> float:
        with self._form.z.dat.vec_wo as z:
            X.copy(z)
        E = self._form.energy()
        # PETSc takes NaN for a fatal error, where a shorter step would do.
        return E / 2 if math.isfinite(E) else np.finfo(float).max

    def remember(self, snes: PETSc.SNES) -> None:
        """Note the iterate from which the next step starts."""
        super().remember(snes)
        self._energy = self._form.energy()
        if self._before is not None:
            self._before.assign(self._form.z)

    def shape_step(self, X: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Lengthen the step in a flat valley, where Gauss–Newton's are too short."""
        self._stretch = min(2 * self._stretch, 4) if self._fell_short else 1
        step.scale(self._stretch)
        return self._fell_short

    def reweigh(self) -> bool:
        """Once the steps gain little the weights stay, so that one E is minimised."""
        return self._gain > 0.5 and self._form.reweigh(slack=0.1)

    def verdict(self, snes: PETSc.SNES) -> bool:
        """Return whether the run of SNES that has just ended found the minimum."""
        stalls = Reason.DIVERGED_LINE_SEARCH, Reason.DIVERGED_LOCAL_MIN
        # At a minimum there is no descent to find.
        if snes.getConvergedReason() in stalls and self.is_stationary(snes):
            snes.setConvergedReason(Reason.CONVERGED_FNORM_RELATIVE)
            return True
        return super().verdict(snes)

    def __call__(self, snes: PETSc.SNES, step: int, norms: tuple[float, ...]) -> int:
        """Return the reason to stop at the iterate that SNES last evaluated."""
        E = self._form.energy()
        linear = snes.getKSP().getIterationNumber() if step else 0
        self.history.append(Step(math.sqrt(E), norms[2], linear))
        self._gain = 1 - E / self._energy if self._energy else 0
        reason = self._judge(snes, step, E, norms[2])
        self.converged = reason > 0
        # A quadratic E falls by just the promise, and a linear one by twice as much.
        self._fell_short = bool(step) and 0 < self._gain < 0.1
        if self._fell_short:
            steady = self._gain * self._energy / self._stretch
            self._fell_short = steady > 1.25 * self._promise(snes)
        if reason == Reason.ITERATING:
            self.remember(snes)
        return reason

    def _judge(self, snes: PETSc.SNES, step: int, E: float, norm: float) -> int:
        if not math.isfinite(E):
            return Reason.DIVERGED_OBJECTIVE_DOMAIN
        if self._one_step and norm:
            done = step > 1 or (step and self._is_content(norm))
            return Reason.CONVERGED_FNORM_RELATIVE if done else Reason.ITERATING
        if norm == 0 or E <= self._form.round_off():
            return Reason.CONVERGED_FNORM_ABS
        if step == 0:
            return Reason.ITERATING
        last = step >= snes.getTolerances()[3]
        if self._increment:
            if self._increment_norm() < self._increment:
                return Reason.CONVERGED_SNORM_RELATIVE
            if last and self.is_stationary(snes):
                return Reason.CONVERGED_ITS
            return Reason.DIVERGED_MAX_IT if last else Reason.ITERATING
        content = self._is_content(norm) or last or abs(self._gain) < 1e-13
        if abs(self._gain) >= self._decrease:
            self._stalls = 0
            if content and self._foresees_the_end(snes, E):
                return Reason.CONVERGED_FNORM_RELATIVE
        elif not self.is_stationary(snes):
            self._stalls += 1
            if self._stalls >= _STALLS:
                return Reason.DIVERGED_LINE_SEARCH
        elif content:
            return Reason.CONVERGED_FNORM_RELATIVE
        return Reason.DIVERGED_MAX_IT if last else Reason.ITERATING

    def is_stationary(self, snes: PETSc.SNES) -> bool:
        """Return whether the last linear solve found little of E left to remove."""
        if self._energy <= 1e6 * self._form.round_off():
            return True
        promise = self._promise(snes)
        return abs(promise) <= _PROMISE * self._energy and self.step_was_solved(snes)

    def _promise(self, snes: PETSc.SNES) -> float:
        """Return what the last Gauss–Newton step removes from the quadratic E."""
        return snes.getSolutionUpdate().dot(self._residual) / self._stretch

    def _foresees_the_end(self, snes: PETSc.SNES, E: float) -> bool:
        if not self._foresight:
            return False
        gradient = snes.getFunction()[0]
        snes.getKSP().getPC().apply(gradient, self._work)
        share = abs(self._work.dot(gradient)) / E
        before, self.share_left = self.share_left, min(math.sqrt(share), 1) or 1
        self.contraction = min(self.share_left / before, 1)
        enough = self._foresight * self._decrease
        self.unfinished = self.draft and enough <= share < _DRAFT * self._decrease
        return share < enough or self.unfinished

    def _increment_norm(self) -> float:
        return fd.norm(self._before - self._form.z, "H1")
