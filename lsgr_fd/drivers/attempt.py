"""One form of a problem on one mesh, from its checks to its result."""

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake import MeshGeometry

from ..diagnostics.coefficients import Checks, check_operator
from ..forms.form import Form
from ..forms.least_squares import LeastSquares
from ..forms.weak import WeakForm
from ..geometry.cells import count_unknowns
from ..kernels.equation import Kernels
from ..results.policy import optimal_control
from ..results.solution import Solution
from ..solvers import guesses
from ..solvers.continuation import find_solution
from ..solvers.failure import explain_failure
from ..solvers.newton import Newton
from ..solvers.options import Choices
from ..support.exceptions import ConvergenceError


class Attempt:
    """Solves with the form that its kernels were written for.

    Attributes
    ----------
    warm
        Whether the next solve starts from the form's iterate.
    """

    def __init__(
        self,
        kernels: Kernels,
        mesh: MeshGeometry,
        degree: int,
        choices: Choices,
        checks: Checks,
    ) -> None:
        self._kernels, self._choices, self._checks = kernels, choices, checks
        self.form = self._form_on(mesh, degree)
        self._by_cell = fd.FunctionSpace(mesh, "DG", 0)
        self.refresh()
        if self.form.equation.operator_name:
            check_operator(self.form, guesses.isotropic_state(self.form))
        self.warm = False

    def _form_on(self, mesh: MeshGeometry, degree: int) -> Form:
        kind = LeastSquares if self._kernels.equation.functional else WeakForm
        size = count_unknowns(mesh, degree), mesh.geometric_dimension
        mixed = self._choices.splits(kind.minimises, *size)
        return kind(self._kernels, mesh, degree, mixed)

    @cached_property
    def newton(self) -> Newton:
        """The iteration on this mesh."""
        return Newton(self.form, self._choices)

    def _coarse_level(self, mesh: MeshGeometry, degree: int) -> Newton:
        form = self._form_on(mesh, degree)
        form.refresh()
        return Newton(form, self._choices, "guess")

    def refresh(self) -> None:
        """Read and check the coefficients' current values."""
        self._checks(self.form)
        self.form.refresh()

    def solve(self, draft: bool = False) -> Solution:
        """Return the solution for the values last read, or raise `ConvergenceError`.

        A `draft` may be left unfinished; then the next solve carries on with it.
        """
        newton, form = self.newton, self.form
        newton.test.draft = draft and form.minimises and not form.equation.affine
        if not newton.test.unfinished:
            newton.history.clear()
        warm, self.warm = self.warm, False
        if not find_solution(newton, warm, self._coarse_level):
            solution = self._result()
            raise ConvergenceError(explain_failure(newton), solution, solution.history)
        self.form.boundary.check(solved=True)
        self.warm = True
        return self._result()

    def _result(self) -> Solution:
        form, balance = self.form, self.form.boundary.balance
        indicators = fd.Function(self._by_cell, name="indicators")
        indicators.dat.data[:] = np.sqrt(form.squares())
        u, g = form.unknowns.pair()
        form.finish(u)
        return Solution(
            u=u,
            g=g,
            estimate=float(np.sqrt(form.energy())),
            indicators=indicators,
            control=optimal_control(form),
            history=list(self.newton.history),
            method=form.name,
            contact=form.contact(),
            ergodic_constant=form.ergodic_constant,
            mass_error=balance.mass_error() if balance else None,
        )
