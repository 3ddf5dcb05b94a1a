"""One problem's solves: capture its data, choose a scheme, defer the error and warn."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from firedrake import Constant, Function, MeshGeometry, SpatialCoordinate

from ..bound.hypotheses import check_problem_class
from ..bound.principle import error_bound
from ..diagnostics import warnings
from ..diagnostics.theory import SAFE_BOUND
from ..problems.base import Problem
from ..problems.coefficients import Coefficient
from ..problems.data.changes import ChangeDetector
from ..problems.data.parameters import Parameters
from ..problems.equation import Equation
from ..results.policy import Policy
from ..results.regimes import parts_of
from ..results.solution import Solution, has_error, set_error
from ..schemes.galerkin.guesses import nodal_values
from ..schemes.model import Model
from ..schemes.policy import infinite_control
from ..schemes.scheme import Guess, Result, Scheme
from ..schemes.sides.layers import missed_layers
from ..support.exceptions import warn
from ..support.parallel import anywhere
from . import choice
from .arguments import check_mesh, check_problem
from .schemes import Schemes
from .settings import Settings

# Under MPI the error is found at once up to this many unknowns, for one rank to print.
_EAGER_DOFS = 30_000


class Origin(NamedTuple):
    """The problem as it was solved, which a `Solution` keeps."""

    problem: Problem
    model: Model

    def of_regime(self, j: int) -> "Origin":
        """Return that of one regime's solution."""
        return self._replace(model=self.model.members[j])

    def missed_layers(self, solution: Solution) -> Function | None:
        """Return those at its solution's reflecting sides; collective."""
        return missed_layers(self.model, solution)

    def error_bound(self, solution: Solution) -> float:
        """Return a bound on the largest error of its solution; collective."""
        check_problem_class(self.problem)
        return error_bound(self.model.kernels, solution.u, solution.g)


class Run:
    """Solves one problem, on one mesh at a time. Every method is collective.

    Attributes
    ----------
    guess
        Where the next solve starts.
    result
        That of the last solve on this mesh.
    """

    result: Result

    def __init__(
        self,
        problem: Problem,
        mesh: MeshGeometry,
        settings: Settings,
        transform: Callable[[Equation], Equation] = lambda equation: equation,
    ) -> None:
        check_problem(problem)
        check_mesh(mesh)
        self.problem, self.settings, self.mesh = problem, settings, mesh
        self._transform = transform
        self.guess: Guess | None = None
        self._users_guess: Guess | None = None
        self._told_of_options = False
        self._method: str | None = None
        self._state_problem()

    def _state_problem(self) -> None:
        x, functional = SpatialCoordinate(self.mesh), self.settings.functional
        self.model = Model.of(self.problem, x, functional, self._transform)
        self.model = self.model.bind(self.capture())
        self.watch = ChangeDetector(self.problem, self.model.equation)
        self._schemes: Schemes | None = None

    @property
    def schemes(self) -> Schemes:
        """The schemes on the mesh, in the shape that the parameters give it."""
        if self._schemes is None:
            mesh = self.model.parameters.mesh(self.mesh)
            self._schemes, self._method = Schemes(self.model, mesh, self.settings), None
        return self._schemes

    @property
    def scheme(self) -> Scheme:
        """The one that gave the last answer, or that is to be tried first."""
        schemes = self.schemes
        self._method = self._method or choice.first_choice(schemes)
        return schemes[self._method]

    def capture(self, *more: Constant | Function) -> Parameters:
        """Return the present values of the problem's data, the mesh and some more."""
        data = *self.model.inputs, self.mesh.coordinates, *more
        return Parameters.capture(self.mesh.comm, data, self.model.parameters)

    def set_parameters(self, parameters: Parameters) -> None:
        """Take these values for the next solves."""
        before, self.model = self.model.parameters, self.model.bind(parameters)
        if self._schemes is None:
            return
        self.schemes.model, mesh = self.model, parameters.mesh(self.mesh)
        same = parameters.shares(before, self.mesh.coordinates)
        if not (same and mesh is self.schemes.elements.mesh):
            check_mesh(mesh)
            self.guess = self._schemes = None

    def release(self) -> None:
        """Free the schemes now; Python's collector does not see how large they are."""
        if self._schemes:
            self._schemes.release()
        self._schemes = None
        vars(self).pop("result", None)

    def move_to(self, mesh: MeshGeometry) -> None:
        """Go on with another mesh, and no guess."""
        self.release()
        self.mesh, self.guess, self._users_guess = mesh, None, None
        self.set_parameters(self.capture())

    def start_from(
        self, guess: Coefficient | Solution, name: str = "initial_guess"
    ) -> None:
        """Set up, and let the next solve start from a guess, if there is one."""
        elements = self.scheme.elements
        if guess is not None:
            self.guess = Guess(nodal_values(guess, self.model.kernels, elements, name))
            self._users_guess = self.guess if name == "initial_guess" else None

    def _update(self) -> None:
        """Take up what has changed since the last solve of a steady problem."""
        if not self.model.equation.steady:
            return
        watch = self.watch
        if anywhere(
            self.mesh.comm, bool(watch.changed_attribute() or watch.changed_constant())
        ):
            self._state_problem()
            self.guess = self.guess and Guess(self.guess.z)
        self.set_parameters(self.capture())

    def step(self, method: str, guess: Guess) -> Result:
        """Return the result of a step in time, by this scheme if it still serves."""
        return self.accept(choice.next_step(self.schemes, method, guess))

    def solve(self, draft: bool = False) -> Result:
        """Return the result for the data's present values.

        A `draft` is good enough to refine the mesh by; `finish` makes it an answer.
        """
        self._update()
        # After a failure the next solve starts afresh.
        guess, self.guess = self.guess, None
        self._users_guess = guess if guess is self._users_guess else None
        return self.accept(choice.answer(self.schemes, guess, draft))

    def finish(self) -> Result:
        """Return the last result, or a better one if it was a draft."""
        if self.result.is_draft:
            return self.solve()
        result = choice.compared(self.schemes, self.result)
        return result if result is self.result else self.accept(result)

    def accept(self, result: Result) -> Result:
        """Make a result the last one, and let it find its error when asked."""
        self.result, self._method, self.guess = result, result.scheme.name, result.guess
        if self.model.equation.steady:
            solution = result.solution
            solution._origin = Origin(self.problem, self.model)
            if not has_error(solution):
                set_error(solution, result.estimator())
        return result

    def warn(self) -> None:
        """Warn of whatever puts the last solution in doubt.

        A run in time judges the size of its error itself.
        """
        result, model, elements = self.result, self.model, self.scheme.elements
        self._tell_of_options()
        messages = [*result.accuracy_warnings()]
        for j, member in enumerate(model.members):
            if member.equation.control_is_infinite is not None:
                policy = Policy.of(parts_of(result.solution)[j], member.kernels)
                messages += filter(None, [infinite_control(policy, elements)])
        guess = self._users_guess
        if guess and result.start is not guess and result.may_miss_a_root(guess):
            messages.append(warnings.LEFT_THE_GUESS)
        if model.equation.steady:
            solution = result.solution
            messages += warnings.negative_right_side(model.kernels, elements, solution)
            if self.settings.warn and not any(
                warnings.NO_SOLUTION in m for m in messages
            ):
                messages += self._warnings_of_the_error(result)
        for message in messages:
            warn(message, self.mesh.comm)

    def _warnings_of_the_error(self, result: Result) -> Iterator[str]:
        solution = result.solution
        if not result.residual_bound() < SAFE_BOUND:
            size = result.range()
            yield from warnings.warnings_of_the_error(solution, size, self._explain)
        elif self.mesh.comm.size > 1 and solution.mass_error is None:
            if solution.dofs <= _EAGER_DOFS:
                solution.max_error  # noqa: B018

    def _explain(self, where: np.ndarray) -> tuple[str, str]:
        remedy = (
            "Use solve_adaptive(..., max_error=...), a finer mesh or a higher degree"
        )
        return self.result.cause(where), remedy + self.settings.advice

    def _tell_of_options(self) -> None:
        """Say, once, if all the user's options were for schemes that did not answer."""
        scheme, settings = self.scheme, self.settings
        idle = [
            c
            for name, c in settings.choices.items()
            if name != scheme.name and c.tuning
        ]
        if (
            self._told_of_options
            or settings.method != "auto"
            or not idle
            or scheme.choices.tuning
        ):
            return
        self._told_of_options, key = True, idle[0].tuning[0]
        remedy = "It takes none"
        if scheme.name in settings.choices:
            remedy = f"It reads `{scheme.choices.own}{key}`"
        warn(
            f'`{idle[0].own}{key}` had no effect on the answer, since "auto" took '
            f'the scheme "{scheme.name}". {remedy}; or give `method`.',
            self.mesh.comm,
            UserWarning,
        )
