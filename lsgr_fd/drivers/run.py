"""The course of a solve: choose a form, solve, find the error and warn."""

from functools import cached_property

import numpy as np
from firedrake import Constant, Function, MeshGeometry, SpatialCoordinate

from ..diagnostics import warnings
from ..diagnostics.coefficients import Checks
from ..diagnostics.theory import Theory, range_of
from ..forms.boundaries.boundary import KINDS
from ..forms.form import Form
from ..geometry.cells import cell_values
from ..kernels.equation import Kernels
from ..problems.base import Problem
from ..problems.coefficients import Coefficient
from ..problems.equation import Rate, equation_of
from ..problems.inputs import inputs
from ..problems.snapshot import Snapshot
from ..results.solution import Solution, set_error
from ..solvers import guesses
from ..solvers.continuation import was_held_back
from ..solvers.entropic import solve_on_lattices
from ..solvers.error import Reference
from ..support.exceptions import ConvergenceError, warn
from ..support.parallel import anywhere, largest
from .arguments import check_mesh, check_problem
from .attempt import Attempt
from .settings import Settings

# Where the theory's bound on the error is below this part of the range of u, the error
# itself is some ten times smaller, and is found only on demand.
_SAFE_BOUND = 0.05
# The theory holds with a margin up to this `Theory.amplification`.
_MARGIN = 30
# Inside the theory, least squares stands unless it is further off than this.
_NEAR = 0.003
# Under MPI the error is found at once up to this many unknowns, for one rank to print.
_EAGER_DOFS = 30_000


class Run:
    """Solves one problem, on one mesh at a time. Every method is collective.

    Attributes
    ----------
    attempt
        That of the form which gave the last answer, or which is to be tried first.
    """

    def __init__(
        self,
        problem: Problem,
        mesh: MeshGeometry,
        settings: Settings,
        rate: Rate | None = None,
    ) -> None:
        check_problem(problem)
        check_mesh(mesh)
        self.settings, x = settings, SpatialCoordinate(mesh)
        self.kernels = {
            name: Kernels(equation_of(problem, x, functional, rate))
            for name, functional in (
                ("least_squares", settings.functional),
                ("weak", None),
            )
        }
        self._equation = self.kernels["weak"].equation
        self._checks = Checks(self._equation)
        self._method = settings.method
        if feature := self._weak_feature():
            if self._method == "least_squares":
                raise ValueError(
                    f"`{feature}` needs the weak form, but `method` or `functional` "
                    "asks for least squares. Leave them out."
                )
            self._method = "weak"
        self.move_to(mesh)

    def _weak_feature(self) -> str | None:
        """Return a keyword of the problem that least squares cannot serve."""
        equation = self._equation
        names = [c.kind for c in equation.conditions if KINDS[c.kind].needs_weak_form]
        names += [*equation.obstacles] + ["ergodic"] * equation.ergodic
        return names[0] if names else None

    @cached_property
    def inputs(self) -> list[Constant | Function]:
        """The Constants and Functions that the problem reads."""
        return inputs(self._equation)

    def move_to(self, mesh: MeshGeometry) -> None:
        """Set up on this mesh, with no guess."""
        self.mesh, self._coordinates = mesh, mesh.coordinates.dat.data_ro.copy()
        self._attempts: dict[str, Attempt] = {}
        self.attempt, self._again = self._first_choice(), False

    def release(self) -> None:
        """Free the matrices now; Python's collector does not see how large they are."""
        for attempt in self._attempts.values():
            if newton := vars(attempt).pop("newton", None):
                newton.release()
            vars(attempt.form).clear()

    def _attempt(self, name: str) -> Attempt:
        """Return a form's attempt, with the coefficients' current values."""
        if name in self._attempts:
            self._attempts[name].refresh()
        else:
            degree, choices = self.settings.degree, self.settings.choices[name]
            if name == "weak" and self.settings.method != self._method:
                choices = choices.limited_by(self.settings.choices["least_squares"])
            self._attempts[name] = Attempt(
                self.kernels[name], self.mesh, degree, choices, self._checks
            )
        return self._attempts[name]

    def _first_choice(self) -> Attempt:
        """Return least squares, unless it is known beforehand not to serve."""
        if self._method != "auto":
            return self._attempt(self._method)
        attempt = self._attempt("least_squares")
        form, equation = attempt.form, self._equation
        self._theory = theory = Theory(form)
        weak = len(theory.singular_corners[0]) > 0
        weak |= form.boundary.defeats_least_squares()
        # At u = 0 the best control may well be one without noise, so that says nothing.
        varies = bool(form.kernels.most_diffusion)
        if not (weak or equation.self_scaled or (varies and equation.steady)):
            guesses.linearise_at_rest(form)
            weak = not varies and theory.lacks_noise()
        if not (weak or equation.steady):
            # An error that grows over many steps shows in none of them, so a run in
            # time cannot try both forms.
            weak = theory.has_blunt_corners or not (
                equation.self_scaled or theory.amplification() < _MARGIN
            )
        if not weak:
            return attempt
        if not equation.steady:
            self._method = "weak"
        return self._attempt("weak")

    def start_from(
        self, guess: Coefficient | Solution, name: str = "initial_guess"
    ) -> None:
        """Let the next solve start from a coefficient or a solution, if any."""
        if guess is not None:
            guesses.assign_guess(self.attempt.form, guess, name)
            self.attempt.warm = True

    def step(self, draft: bool = False) -> Solution:
        """Return the current form's solution, without its error."""
        self._refresh()
        return self.attempt.solve(draft)

    def _refresh(self) -> None:
        coordinates = self.mesh.coordinates.dat.data_ro
        if anywhere(self.mesh.comm, not np.array_equal(self._coordinates, coordinates)):
            check_mesh(self.mesh)
            self.move_to(self.mesh)
        self.attempt.refresh()

    def solve(self, draft: bool = False) -> Solution:
        """Return the solution for the coefficients' current values.

        A `draft` is good enough to refine the mesh by; `finish` makes it an answer.
        """
        again, self._again, self._in_doubt = self._again, True, False
        if again and self._method == "auto":
            last, self.attempt = self.attempt, self._first_choice()
            if last is not self.attempt and last.warm and not self.attempt.warm:
                guesses.transfer(last.form.unknowns.pair(), self.attempt.form, "u")
                self.attempt.warm = True
        if self._method == "auto" and self.attempt.form.boundary.balance:
            return self._transport()
        try:
            solution = self.step(draft)
        except ConvergenceError as failure:
            if not self._may_switch() or was_held_back(self.attempt.newton):
                raise
            return self._instead_of(failure)
        self._defer_error(solution)
        self.safe = self.is_safe()
        self._in_doubt = self._may_switch() and not self.safe
        return solution if draft and self.allows_drafts() else self.finish(solution)

    def allows_drafts(self) -> bool:
        """Return whether least squares' η is known to follow the error."""
        theory = self._hypotheses()
        return self.attempt.form.minimises and (
            self.safe
            or (theory.amplification() < _MARGIN and not theory.has_blunt_corners)
        )

    def finish(self, solution: Solution) -> Solution:
        """Return the last solution, or a better one if it was a draft."""
        if self.attempt.newton.test.unfinished:
            return self.solve()
        in_doubt, self._in_doubt = self._in_doubt, False
        return self._better_of(solution) if in_doubt else solution

    def _may_switch(self) -> bool:
        return self._method == "auto" and self.attempt.form.minimises

    def _transport(self) -> Solution:
        """Return the form's transport map, unless the lattices' misplaces far less."""
        if not (self.attempt.form.minimises or self.attempt.warm):
            self.attempt = self._first_choice()
        self._refresh()
        balance, first = self.attempt.form.boundary.balance, None
        assert balance
        self.safe = True
        if not balance.defeats_least_squares():
            try:
                self._defer_error(first := self.attempt.solve())
            except ConvergenceError:
                if was_held_back(self.attempt.newton):
                    raise
            if first and not balance.may_do_better(first.mass_error or 0):
                return first
        weak = self._attempt("weak")
        second = solve_on_lattices(weak.form)
        if first and 1.5 * (second.mass_error or 0) > (first.mass_error or 0):
            # `warn` reads the iterate.
            guesses.transfer((first.u, first.g), self.attempt.form, "u")
            return first
        # That map would be a poor guess for other data.
        self.attempt, weak.warm = weak, False
        return second

    def is_safe(self) -> bool:
        """Return whether η alone rules out an error that matters."""
        free = self.attempt.form.boundary.leaves_a_constant
        return free or self._hypotheses().error_bound() < _SAFE_BOUND

    def _hypotheses(self) -> Theory:
        return self._theory if self._may_switch() else Theory(self.attempt.form)

    def _instead_of(self, failure: ConvergenceError) -> Solution:
        """Return the weak form's solution, where least squares found none."""
        weak = self._attempt("weak")
        try:
            solution = weak.solve()
        except (ConvergenceError, ValueError):
            raise failure from None
        self.attempt, self.safe = weak, weak.form.boundary.leaves_a_constant
        self._defer_error(solution)
        return solution

    def _better_of(self, first: Solution) -> Solution:
        """Find least squares' error, and try the weak form if it may win."""
        form, pair = self.attempt.form, (first.u, first.g)
        reference = Reference(self._error_kernels, pair)
        try:
            set_error(first, error := reference.error_of(pair))
            found = _sizes(abs(cell_values(error)).max(axis=(1, 2)), form)
            share = found[0] / range_of(first.u.dat.data_ro, form)
            inside = self._theory.amplification() < _MARGIN
            # No form can remove the part of the error that the space does not hold.
            best = (found < 2 * _sizes(reference.highest_part(error), form)).all()
            if best or share < (_NEAR if inside else 1e-9):
                return first
            weak = self._attempt("weak")
            weak.warm = share < 0.1
            if weak.warm:
                guesses.transfer(reference.form.unknowns.pair(), weak.form, "u")
            try:
                second = weak.solve()
            except (ConvergenceError, ValueError):
                if was_held_back(weak.newton):
                    raise
                return first
            if reference.form.kernels is not weak.form.kernels:
                reference.release()
                reference = Reference(weak.form.kernels, pair)
            set_error(second, error := reference.error_of((second.u, second.g)))
            left = _sizes(abs(cell_values(error)).max(axis=(1, 2)), form)
            if (
                not ((3 if inside else 2) * left < found).any()
                or left[0] > 2 * found[0]
            ):
                return first
            self.attempt = weak
            return second
        finally:
            reference.release()

    @property
    def _error_kernels(self) -> Kernels:
        """The kernels of the equation that judges the last answer."""
        # With γ inside the supremum, the controls' own units bias no choice.
        own = self.attempt.form.kernels
        return own if own.most_diffusion else self.kernels["weak"]

    def _defer_error(self, solution: Solution) -> None:
        """Let the solution find its error when asked, for today's coefficients."""
        kernels, snapshot = self._error_kernels, Snapshot(self.inputs)
        pair = solution.u.copy(deepcopy=True), solution.g.copy(deepcopy=True)
        constant = solution.ergodic_constant

        def find() -> Function:
            with snapshot.restored():
                reference = Reference(kernels, pair)
                error = reference.error_of(pair, constant)
                reference.release()
                return error

        set_error(solution, find)

    def warn(self, solution: Solution, in_time: bool = False) -> None:
        """Warn of whatever puts the last solution in doubt."""
        form, comm = self.attempt.form, self.mesh.comm
        messages = [*warnings.doubts_of_the_equation(form)]
        if self.attempt.newton.test.unsettled:
            messages.append(warnings.UNSETTLED)
        if balance := form.boundary.balance:
            # What moves the mass is g, which the error of u does not judge.
            messages += balance.doubts(solution.mass_error or 0)
        elif not self.safe:
            forced = self.settings.method != "auto"
            messages += warnings.doubts_of_the_error(form, solution, forced, in_time)
        elif comm.size > 1 and solution.dofs <= _EAGER_DOFS and form.equation.steady:
            solution.max_error  # noqa: B018
        for message in messages:
            warn(message, comm)


def _sizes(errors: np.ndarray, form: Form) -> np.ndarray:
    """Return the largest and the mean of errors by cell; the mean sees past a jump."""
    errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
    return np.array([largest(form.comm, errors), form.mean(form.at_points(errors))])
