"""SNES's convergence test for a functional whose minimum is not zero."""

import math
from collections.abc import Mapping
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc

from ..forms.form import Discretisation
from ..support.exceptions import Step

Reason = PETSc.SNES.ConvergedReason

# A step that promises to remove more of E than this has not found the minimum, however
# little it then removes.
_PROMISE = 0.25
_STALLS = 3


class StoppingTest:
    """Stop when a step hardly lowers E, and tell that from a stalled line search.

    Attributes
    ----------
    history
        The record of the iterates of the current solve.
    converged
        Whether this test, and not PETSc alone, accepted the last iterate.
    gain
        The part of E that the last step removed.
    fell_short
        Whether E was still falling steeply at the end of a slow step.
    stretch
        The factor by which the step was lengthened before its line search.
    foresight
        Stop without a further step if the preconditioner foresees that it would
        remove less than this part of E. Zero unless the preconditioner is known to be
        close to the inverse.
    """

    def __init__(self, problem: Discretisation, options: Mapping[str, Any]) -> None:
        self._problem = problem
        self._decrease = float(options["snes_decrease_tol"])
        self._increment = float(options.get("snes_increment_tol", 0))
        self._rtol, self._atol = (float(options.get(f"snes_{n}tol", 0)) for n in "ra")
        self.exact_steps = bool(self._increment)
        self.foresight = 0.0
        self._before = problem.z.copy(deepcopy=True)
        self._gradient, self._work, self._diagonal = (
            problem.z.dof_dset.layout_vec.duplicate() for _ in range(3)
        )
        self.reset()

    def reset(self) -> None:
        """Forget the last solve."""
        self.history: list[Step] = []
        self.converged = self.fell_short = False
        self.gain = self.stretch = 1.0
        self._stalls = 0
        self._energy = math.inf

    def remember(self, snes: PETSc.SNES) -> None:
        """Note the iterate from which the next step starts."""
        self._energy = self._problem.energy()
        snes.getFunction()[0].copy(self._gradient)
        if self._increment:
            self._before.assign(self._problem.z)

    def __call__(self, snes: PETSc.SNES, step: int, norms: tuple[float, ...]) -> int:
        """Return the reason to stop at the iterate that SNES last evaluated."""
        E = self._problem.energy()
        linear = snes.getKSP().getIterationNumber() if step else 0
        self.history.append(Step(math.sqrt(E), norms[2], linear))
        self.gain = 1 - E / self._energy if self._energy else 0
        reason = self._judge(snes, step, E, norms[2])
        self.converged = reason > 0
        # A quadratic E falls by just the promise, and a linear one by twice as much.
        self.fell_short = bool(step) and 0 < self.gain < 0.1
        if self.fell_short:
            steady = self.gain * self._energy / self.stretch
            self.fell_short = steady > 1.25 * self._promise(snes)
        if reason == Reason.ITERATING:
            self.remember(snes)
        return reason

    def _judge(self, snes: PETSc.SNES, step: int, E: float, norm: float) -> int:
        if not math.isfinite(E):
            return Reason.DIVERGED_OBJECTIVE_DOMAIN
        if norm == 0 or E <= self._problem.round_off():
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
        # PETSc's own tolerances can ask for more steps, never for fewer.
        tolerance = max(self._atol, self._rtol * self.history[0].gradient_norm)
        content = not tolerance or norm <= tolerance or last or abs(self.gain) < 1e-13
        if abs(self.gain) >= self._decrease:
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
        if self._energy <= 1e6 * self._problem.round_off():
            return True
        promise = self._promise(snes)
        return abs(promise) <= _PROMISE * self._energy and self.step_was_solved(snes)

    def _promise(self, snes: PETSc.SNES) -> float:
        """Return what the last Gauss–Newton step removes from the quadratic E."""
        return snes.getSolutionUpdate().dot(self._gradient) / self.stretch

    def step_was_solved(self, snes: PETSc.SNES) -> bool:
        """Return whether the last step solves its linear system, even roughly."""
        J, work = snes.getJacobian()[0], self._work
        J.getDiagonal(self._diagonal)
        self._diagonal.sqrtabs()
        work.pointwiseDivide(self._gradient, self._diagonal)
        before = work.norm()
        J.mult(snes.getSolutionUpdate(), work)
        work.axpy(-self.stretch, self._gradient)
        work.pointwiseDivide(work, self._diagonal)
        return work.norm() <= 0.5 * self.stretch * before

    def _foresees_the_end(self, snes: PETSc.SNES, E: float) -> bool:
        if not self.foresight:
            return False
        gradient = snes.getFunction()[0]
        snes.getKSP().getPC().apply(gradient, self._work)
        return abs(self._work.dot(gradient)) < self.foresight * self._decrease * E

    def _increment_norm(self) -> float:
        self._before -= self._problem.z
        return fd.norm(self._before, "H1")
