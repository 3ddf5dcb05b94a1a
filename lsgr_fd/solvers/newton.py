"""Hand a form to PETSc's SNES."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..forms.form import Form
from ..support.compat import KeptMatrixSolver, UntapedProblem
from ..support.exceptions import Step
from ..support.parallel import anywhere, total
from .balancing import Balancing
from .descent import Descent
from .multigrid import Products, attach_levels
from .nodal import NodalSolver, serves
from .options import OWN, Choices
from .settling import Settling
from .stopping import Goal, Reason

# The matrix and its preconditioner are kept while no coefficient moves by more.
_DRIFT = {"answer": 2e-3, "guess": 2e-3, "error": 5e-2}


class Newton:
    """Newton's method for a form's residual, with its frozen Jacobian.

    Attributes
    ----------
    history
        The steps of all calls of `iterate`, until the caller clears it.
    test
        Stops the iteration and shapes its steps: `Descent` if the form has an
        objective, and `Settling` if not.
    """

    def __init__(self, form: Form, choices: Choices, goal: Goal = "answer") -> None:
        self.form, self.choices, self._goal = form, choices, goal
        self._linear = False
        self.history: list[Step] = []
        self._set_up(factorise=False)

    def _set_up(self, factorise: bool) -> None:
        form = self.form
        self._options = options = self.choices.complete(form, factorise)
        self._has_levels = self._has_matrix = False
        self._products: Products | None = None
        self._assembled: np.ndarray | None = None
        weak = Balancing if form.boundary.balance else Settling
        rule = Descent if form.minimises else weak
        self.test = rule(form, options, self._goal, self.choices.automatic)
        self._relaxes = self.choices.automatic and "ksp_rtol" not in self.choices.chosen
        known = {k: v for k, v in options.items() if k not in OWN}
        self._solver: NodalSolver | KeptMatrixSolver
        if serves(form, options):
            callbacks = self._before_residual, self._after_matrix
            self._solver = NodalSolver(form, known, self.choices.prefix, *callbacks)
        else:
            self._solver = KeptMatrixSolver(
                UntapedProblem(form.residual, form.z, form.boundary.bcs, form.jacobian),
                solver_parameters=known,
                options_prefix=self.choices.prefix,
                pre_function_callback=self._before_residual,
                post_jacobian_callback=self._after_matrix,
            )
        self.snes = self._solver.snes
        self.snes.setConvergenceTest(self._converged)
        self.snes.setUpdate(self._before_step)
        if self.test.shapes_steps:
            self.snes.setLineSearchPreCheck(self._shape_step)

    def iterate(self) -> bool:
        """Iterate from where the form is linearised; return whether it converged."""
        self._run()
        converged = self.test.verdict(self.snes)
        self.history += self.test.history[bool(self.history) :]
        return converged

    def solve_linear(self) -> bool:
        """Solve the linear equation of the tangent as it is; return whether it did."""
        self._linear = True
        try:
            self._run()
            return self.snes.getConvergedReason() > 0
        finally:
            self._linear = False

    def preconditioner(self) -> PETSc.PC | None:
        """Return the last one, if it is a fixed operator that still suits the form."""
        form, then = self.form, self._assembled
        trusted = self.test.factorised or self.choices.automatic
        if then is None or form.bounds or not trusted:
            return None
        moved = ~(abs(form.signature() - then) <= 0.1 * abs(then))
        if total(form.comm, moved) > 0.05 * total(form.comm, len(moved)):
            return None
        return self.snes.getKSP().getPC() if self._has_matrix else None

    def release(self) -> None:
        """Free the matrix and the preconditioner now, not at some later collection."""
        self._solver.release()
        if self._products:
            self._products.release()
        vars(self.test).clear()
        del self._solver, self._assembled, self._products

    def _run(self) -> None:
        self.form.reweigh()
        self.form.boundary.check(solved=False)
        self.test.reset()
        self._check_matrix()
        self.form.boundary.prescribe()
        try:
            self._solver.solve(bounds=self.form.bounds)
        except fd.ConvergenceError:
            pass
        stalled = self.snes.getConvergedReason() == Reason.DIVERGED_LINEAR_SOLVE
        if stalled and self.choices.may_factorise(self.form, self._options):
            # A new solver leaves the first one's options as they were.
            self.history += self.test.history[bool(self.history) :]
            self._set_up(factorise=True)
            if not self._linear:
                self.form.linearise()
            self._run()

    def _before_residual(self, X: PETSc.Vec) -> None:
        if self._linear:
            self.form.slide()
        else:
            self.test.attach(self.snes)
            self.form.linearise()

    def _converged(self, snes: PETSc.SNES, step: int, norms: tuple[float, ...]) -> int:
        if self._linear:
            return Reason.CONVERGED_ITS if step or not norms[2] else Reason.ITERATING
        return self.test(snes, step, norms)

    def _shape_step(self, X: PETSc.Vec, step: PETSc.Vec) -> bool:
        return not self._linear and self.test.shape_step(X, step)

    def _before_step(self, snes: PETSc.SNES, step: int) -> None:
        if not (self.test.history or self._linear):
            # `snes_type ksponly` asks no test before its step.
            self.test(snes, 0, (0, 0, snes.getFunction()[0].norm()))
        if self._relaxes:
            rtol = self._options["ksp_rtol"] * (100 if self.test.draft else 1)
            # The error that a step may leave is a part of η, not of the step itself.
            snes.getKSP().setTolerances(rtol=min(rtol / self.test.share_left, 0.1))
        if step == 0 or self._linear:
            return
        if self.test.reweigh():
            with self.form.z.dat.vec_ro as z:
                z.copy(snes.getSolution())
            snes.computeFunction(snes.getSolution(), snes.getFunction()[0])
            self.test.remember(snes)
        self._check_matrix()

    def _check_matrix(self) -> None:
        now, then = self.form.signature(), self._assembled
        exact = self.test.exact_steps or self.form.equation.affine
        # An older matrix will do while the steps shrink fast.
        drift = min(_DRIFT[self._goal] / self.test.contraction, 0.1)
        if exact:
            # Equal steps in time differ by round-off.
            drift = 1e-11
        if then is None or anywhere(
            self.form.comm, ~(abs(now - then) <= drift * abs(then))
        ):
            self._assembled = now
            self._solver.invalidate_jacobian()

    def _after_matrix(self, X: PETSc.Vec, J: PETSc.Mat) -> None:
        self._has_matrix = True
        if not self._has_levels and "mg" in self._options.values():
            ksp = self.snes.getKSP()
            ksp.setOperators(*self.snes.getJacobian()[:2])
            self._products = attach_levels(ksp.getPC(), self.form)
            self._has_levels = True
        if self._products:
            self._products.update()
