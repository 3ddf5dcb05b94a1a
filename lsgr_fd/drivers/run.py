"""The course of a solve: checks, iteration, audit and result. The drivers share it."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import MeshGeometry
from ufl.core.expr import Expr

from ..diagnostics import warnings as accuracy
from ..diagnostics.audit import Audit
from ..diagnostics.coefficients import Checks, check_operator
from ..forms.form import Discretisation
from ..kernels.model import Model
from ..problems.base import Problem
from ..problems.coefficients import Coefficient
from ..problems.functional import Functional
from ..results.policy import optimal_control
from ..results.solution import Solution
from ..solvers import continuation as strategy
from ..solvers import guesses
from ..solvers.failure import explain_failure
from ..solvers.newton import Newton
from ..solvers.options import chosen_options, splits
from ..support.exceptions import ConvergenceError, warn
from ..support.numbers import check_count
from ..support.parallel import anywhere, total
from .arguments import check_mesh, check_problem


class Engine:
    """Solves one problem, on one mesh at a time.

    The parameters are those of `solve`. In a time step, `rate` is (a, v) with
    ∂u/∂t = a (u − v).
    """

    def __init__(
        self,
        problem: Problem,
        mesh: MeshGeometry,
        *,
        degree: int = 2,
        functional: Functional = Functional(),
        solver_parameters: Mapping[str, Any] | None = None,
        initial_guess: Coefficient | Solution = None,
        options_prefix: str | None = "lsgr_",
        rate: tuple[Expr, Expr] | None = None,
    ) -> None:
        check_problem(problem)
        check_mesh(mesh)
        self._degree = check_count("degree", degree)
        if not isinstance(functional, Functional):
            raise TypeError(
                "`functional` must be Functional(...) or Functional.paper(), not "
                f"{functional!r}."
            )
        self._options = chosen_options(solver_parameters, options_prefix)
        self._prefix = options_prefix
        self._steady = rate is None
        self._model = Model(problem, mesh, functional, rate)
        self._checks = Checks(self._model)
        self.move_to(mesh)
        if self._model.operator_name:
            check_operator(self.problem, guesses.isotropic_state(self.problem))
        if initial_guess is not None:
            self.start_from(initial_guess)

    def move_to(self, mesh: MeshGeometry) -> None:
        """Set up on this mesh, with no guess."""
        self._coordinates = mesh.coordinates.dat.data_ro.copy()
        self.problem = self._discretise(mesh)
        self._checks(self.problem)
        self.problem.refresh()
        self.newton = Newton(self.problem, self._options, self._prefix)
        self._warm = False

    def start_from(
        self, guess: Coefficient | Solution, name: str = "initial_guess"
    ) -> None:
        """Let the next solve start from a coefficient or a solution."""
        guesses.assign_guess(self.problem, guess, name)
        self._warm = True

    def solve(self) -> Solution:
        """Return the solution for the coefficients' current values."""
        mesh = self.problem.mesh
        coordinates = mesh.coordinates.dat.data_ro
        if anywhere(mesh.comm, not np.array_equal(self._coordinates, coordinates)):
            self.move_to(mesh)
        problem, newton = self.problem, self.newton
        self._checks(problem)
        if problem.weights.relaxed:
            problem.relax(False)
        problem.refresh()
        newton.history.clear()
        warm, self._warm = self._warm, False
        if not strategy.minimise(newton, warm, self._coarse_level):
            solution = self._result()
            raise ConvergenceError(explain_failure(newton), solution, solution.history)
        self._warm = True
        self._audit = strategy.audit_and_improve(newton) if self._steady else None
        return self._result()

    def warn(self) -> None:
        """Warn of whatever puts the last solution in doubt."""
        for message in accuracy.doubts(
            self.problem, self._audit or Audit(self.problem)
        ):
            warn(message, self.problem.comm)

    def _discretise(self, mesh: MeshGeometry) -> Discretisation:
        return Discretisation(self._model, mesh, self._degree, splits(self._options))

    def _coarse_level(self, mesh: MeshGeometry) -> Newton:
        problem = self._discretise(mesh)
        problem.refresh()
        return Newton(problem, self._options, self._prefix, rough=True)

    def _result(self) -> Solution:
        problem = self.problem
        problem.linearise()
        squares = problem.squares()
        indicators = fd.Function(
            fd.FunctionSpace(problem.mesh, "DG", 0), name="indicators"
        )
        indicators.dat.data[:] = np.sqrt(squares)
        u, g = problem.forms.pair()
        problem.boundary.finish(u)
        return Solution(
            u=u,
            g=g,
            estimate=float(np.sqrt(total(problem.comm, squares))),
            indicators=indicators,
            control=optimal_control(problem),
            history=list(self.newton.history),
        )
