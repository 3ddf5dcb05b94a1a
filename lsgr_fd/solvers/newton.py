"""Hand a discretisation to PETSc's SNES."""

import math
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..forms.form import Discretisation
from ..support.compat import KeptMatrixSolver
from ..support.exceptions import Step
from ..support.parallel import anywhere
from .multigrid import attach_levels
from .options import DIRECT_FITS, OWN, complete_options, is_automatic
from .stopping import Reason, StoppingTest

# The matrix and its preconditioner are kept while no coefficient moves by more.
_DRIFT = 2e-3


class Newton:
    """The Gauss–Newton iteration on one mesh.

    Parameters
    ----------
    rough
        Whether the result is only the first guess on a finer mesh.

    Attributes
    ----------
    history
        The steps of all calls of `minimise`, until the caller clears it.
    """

    def __init__(
        self,
        problem: Discretisation,
        chosen: Mapping[str, Any],
        prefix: str | None,
        rough: bool = False,
    ) -> None:
        self.problem = problem
        forms = problem.forms
        options = complete_options(chosen, problem.mesh, problem.degree, problem.dofs)
        self._automatic = is_automatic(chosen)
        self.limited = "snes_max_it" in chosen
        self._linear = self._has_levels = False
        self._assembled: np.ndarray | None = None
        self.history: list[Step] = []
        self.test = StoppingTest(problem, options)
        self._factorised = options["pc_type"] in ("cholesky", "lu")
        if self._automatic or self._factorised:
            # Small problems can afford to agree to many digits from any start.
            self.test.foresight = 1 if rough else 1e-7 if self._factorised else 1e-2
        self._solver = KeptMatrixSolver(
            fd.NonlinearVariationalProblem(
                forms.gradient, problem.z, problem.boundary.bcs, forms.gauss_newton
            ),
            solver_parameters={k: v for k, v in options.items() if k not in OWN},
            options_prefix=prefix,
            pre_function_callback=self._before_gradient,
            post_jacobian_callback=self._after_matrix,
        )
        self.snes = self._solver.snes
        self.snes.setConvergenceTest(self._converged)
        self.snes.setUpdate(self._before_step)
        if (
            options["snes_linesearch_type"] == "bt"
            and options["snes_type"] == "newtonls"
        ):
            self.snes.setLineSearchPreCheck(self._stretch)

    def minimise(self) -> bool:
        """Iterate from where the problem is linearised; return whether it converged."""
        self.problem.reweigh()
        self.test.reset()
        converged = self._iterate()
        self.history += self.test.history[bool(self.history) :]
        return converged

    def _iterate(self) -> bool:
        reason = self._run()
        if reason in (Reason.DIVERGED_LINE_SEARCH, Reason.DIVERGED_LOCAL_MIN):
            # At a minimum there is no descent to find.
            if self.test.is_stationary(self.snes):
                self.snes.setConvergedReason(Reason.CONVERGED_FNORM_RELATIVE)
                return True
        if reason == Reason.CONVERGED_ITS and not self.test.converged:
            # `snes_type ksponly` takes one step and asks no test.
            step = (0, 0, self.snes.getFunction()[0].norm())
            solved = self.test.step_was_solved(self.snes)
            self.test(self.snes, 1, step)
            return solved and self.problem.model.affine
        return reason > 0 and self.test.converged

    def solve_linear(self) -> bool:
        """Solve the linear equation of the tangent as it is; return whether it did."""
        self.problem.reweigh()
        self.test.reset()
        self._linear = True
        try:
            return self._run() > 0
        finally:
            self._linear = False

    def release(self) -> None:
        """Free the matrix and the preconditioner now, not at some later collection."""
        self.snes.destroy()
        del self._solver, self._assembled

    def _run(self) -> int:
        self._check_matrix()
        try:
            self._solver.solve()
        except fd.ConvergenceError:
            pass
        reason = self.snes.getConvergedReason()
        if reason == Reason.DIVERGED_LINEAR_SOLVE and self._fall_back():
            del self.test.history[-1:]
            return self._run()
        return reason

    def _fall_back(self) -> bool:
        """Factorise instead, if the library's own choice of multigrid has stalled."""
        pc = self.snes.getKSP().getPC()
        fits = self.problem.dofs <= DIRECT_FITS[self.problem.cells.d]
        if not (self._automatic and fits and pc.getType() == "mg"):
            return False
        for key in ("pc_type", "pc_mg_galerkin"):
            self._solver.parameters.pop(key)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        return True

    def _before_gradient(self, X: PETSc.Vec) -> None:
        if self._linear:
            return
        # Firedrake clears the objective at the start of each solve.
        self.snes.setObjective(self._objective)
        self.problem.linearise()

    def _objective(self, snes: PETSc.SNES, X: PETSc.Vec) -> float:
        with self.problem.z.dat.vec_wo as z:
            X.copy(z)
        E = self.problem.energy()
        # PETSc takes NaN for a fatal error, where a shorter step would do.
        return E / 2 if math.isfinite(E) else np.finfo(float).max

    def _converged(self, snes: PETSc.SNES, step: int, norms: tuple[float, ...]) -> int:
        if self._linear:
            return Reason.CONVERGED_ITS if step or not norms[2] else Reason.ITERATING
        return self.test(snes, step, norms)

    def _before_step(self, snes: PETSc.SNES, step: int) -> None:
        if step == 0 or self._linear:
            return
        # Once the steps gain little the weights stay, so that one E is minimised.
        if self.test.gain > 0.5 and self.problem.reweigh(slack=0.1):
            snes.computeFunction(snes.getSolution(), snes.getFunction()[0])
            self.test.remember(snes)
        self._check_matrix()

    def _stretch(self, X: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Lengthen the step in a flat valley, where Gauss–Newton's are too short."""
        test = self.test
        test.stretch = min(2 * test.stretch, 4) if test.fell_short else 1
        step.scale(test.stretch)
        return test.fell_short

    def _check_matrix(self) -> None:
        now, then = self.problem.signature(), self._assembled
        exact = self.test.exact_steps or self.problem.model.affine
        if (
            then is None
            or self.problem.model.image
            or anywhere(
                self.problem.comm,
                ~(abs(now - then) <= abs(then) * (0 if exact else _DRIFT)),
            )
        ):
            self._assembled = now
            self._solver.invalidate_jacobian()

    def _after_matrix(self, X: PETSc.Vec, J: PETSc.Mat) -> None:
        if not self._has_levels:
            ksp = self.snes.getKSP()
            ksp.setOperators(*self.snes.getJacobian()[:2])
            attach_levels(ksp.getPC(), self.problem)
            self._has_levels = True
