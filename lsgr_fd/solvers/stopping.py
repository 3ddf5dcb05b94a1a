"""What Newton's method asks of a rule that stops it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Literal

from firedrake.petsc import PETSc

from ..forms.form import Form
from ..support.exceptions import Step

Reason = PETSc.SNES.ConvergedReason

Goal = Literal["answer", "guess", "error"]
"""What a solve is for: an answer, a guess on a finer mesh, or an error."""


class StoppingTest(ABC):
    """SNES's convergence test, with the safeguards of the steps that go with it.

    `trusted` says that the preconditioner is the library's own choice.

    Attributes
    ----------
    history
        The record of the iterates of the current solve.
    converged
        Whether this test, and not PETSc alone, accepted the last iterate.
    unsettled
        Whether it did so only because the iterates circle, and get no nearer.
    draft
        Whether to stop once η is within half a percent of its least value, if the test
        can foresee that.
    unfinished
        Whether it accepted the last iterate only as a draft.
    share_left
        The expected size of the next step over η, or 1 if that is not known.
    contraction
        The factor by which `share_left` last fell, or 1.
    exact_steps
        Whether every step needs a new matrix.
    shapes_steps
        Whether `shape_step` is to be called before each line search.
    """

    shapes_steps = draft = unfinished = False

    def __init__(
        self, form: Form, options: Mapping[str, Any], goal: Goal, trusted: bool
    ) -> None:
        self._form, self._goal = form, goal
        self._rtol, self._atol = (float(options.get(f"snes_{n}tol", 0)) for n in "ra")
        self._increment = float(options.get("snes_increment_tol", 0))
        self.factorised = options["pc_type"] in ("cholesky", "lu")
        # A trust region or damping cuts even an exact step short.
        self._whole_steps = options["snes_type"] != "newtontr"
        self._whole_steps &= float(options.get("snes_linesearch_damping", 1)) == 1
        self.exact_steps = bool(self._increment)
        self._residual, self._work, self._diagonal = (
            form.z.dof_dset.layout_vec.duplicate() for _ in range(3)
        )
        # The factor by which the last step was lengthened or shortened.
        self._stretch = 1.0
        self.reset()

    def reset(self) -> None:
        """Forget the last solve."""
        self.history: list[Step] = []
        if not self.unfinished:
            self.share_left = self.contraction = 1.0
        self.converged = self.unsettled = self.unfinished = False
        self._stretch = 1.0

    def attach(self, snes: PETSc.SNES) -> None:
        """Give SNES what it needs beyond the residual, before each one."""
        return

    def remember(self, snes: PETSc.SNES) -> None:
        """Note the iterate from which the next step starts."""
        snes.getFunction()[0].copy(self._residual)

    @abstractmethod
    def __call__(self, snes: PETSc.SNES, step: int, norms: tuple[float, ...]) -> int:
        """Return the reason to stop at the iterate that SNES last evaluated."""

    @abstractmethod
    def shape_step(self, X: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Change the step's length, and return whether it did."""

    @abstractmethod
    def reweigh(self) -> bool:
        """Fit the form's weights before a step, if due; return whether any changed."""

    def verdict(self, snes: PETSc.SNES) -> bool:
        """Return whether the run of SNES that has just ended found the solution."""
        reason = snes.getConvergedReason()
        if reason == Reason.CONVERGED_ITS and not self.converged:
            # `snes_type ksponly` takes one step and asks no test.
            solved = self.step_was_solved(snes)
            self._form.linearise()
            self(snes, 1, (0, 0, snes.getFunction()[0].norm()))
            return solved and self._form.equation.affine
        return reason > 0 and self.converged

    def _is_content(self, norm: float) -> bool:
        """PETSc's own tolerances can ask for more steps, never for fewer."""
        tolerance = max(self._atol, self._rtol * self.history[0].gradient_norm)
        return not tolerance or norm <= tolerance

    def step_was_solved(self, snes: PETSc.SNES) -> bool:
        """Return whether the last step solves its linear system, even roughly."""
        J, work = snes.getJacobian()[0], self._work
        J.getDiagonal(self._diagonal)
        self._diagonal.sqrtabs()
        work.pointwiseDivide(self._residual, self._diagonal)
        before = work.norm()
        J.mult(snes.getSolutionUpdate(), work)
        work.axpy(-self._stretch, self._residual)
        work.pointwiseDivide(work, self._diagonal)
        return work.norm() <= 0.5 * self._stretch * before
