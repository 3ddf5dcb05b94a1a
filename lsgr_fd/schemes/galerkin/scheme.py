"""What least squares and the weak form share as schemes, from checks to result."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, ClassVar, Self

import numpy as np
from firedrake.petsc import PETSc

from ...diagnostics import warnings
from ...diagnostics.coefficients import check_operator
from ...diagnostics.theory import Theory
from ...elements.elements import Elements
from ...estimates.richardson import Estimator
from ...geometry.fields import with_halos
from ...problems.data.parameters import Parameters
from ...problems.equation import Equation
from ...results.failure import ConvergenceError, blame_options
from ...results.regimes import joined
from ...results.solution import Solution
from ...solvers.choices import Choices
from ...solvers.newton import Outcome
from ...support.parallel import anywhere, largest
from ..failure import explain_failure
from ..model import Model
from ..policy import set_policy
from ..scheme import Guess, Result
from ..stage import Stage
from . import guesses
from .companion import CompanionForm
from .form import GalerkinIterate
from .iteration import NewtonScheme, check
from .weak.switching import extreme_linearisations


class GalerkinScheme(NewtonScheme):
    """A scheme for u and g in `Elements`, of one field or of each regime."""

    name: ClassVar[str]

    @classmethod
    @abstractmethod
    def _kernels_of(cls, model: Model) -> Any:
        """Return the kernels of the equation that the scheme solves."""

    @classmethod
    def of(cls, model: Model, elements: Elements, choices: Choices) -> Self:
        """Return the scheme, after checking the model's data on this mesh."""
        model.check(elements)
        scheme = cls(model, cls._kernels_of(model), elements, choices)
        for form in scheme.form.members:
            # Where A reads other unknowns, only a guess of those tells its sign.
            if form.equation.operator_name and not form.equation.is_coupled:
                state = guesses.isotropic_state(form, Stage())
                check_operator(form.equation, elements, form.tangent(state, Stage()))
        return scheme

    @staticmethod
    @abstractmethod
    def refuses(equation: Equation) -> str | None:
        """Return a keyword of the problem that the scheme cannot serve."""

    @property
    @abstractmethod
    def companion(self) -> CompanionForm:
        """The weak form that estimates this scheme's error."""

    def set_parameters(self, parameters: Parameters) -> None:
        """Check these values of the data, and take them for the next solves."""
        model = self.model.bind(parameters)
        model.check(self.elements)
        self.form = self.form.bind(parameters)
        self.model, self.kernels = model, self._kernels_of(model)
        self.equation = self.form.equation

    @property
    def snes(self) -> PETSc.SNES:
        """PETSc's nonlinear solver on this mesh."""
        if self.newton.snes is None:
            self.newton.set_up(self.form.linearise(self.zero(), Stage()))
        return self.newton.snes

    def solve(self, guess: Guess | None, draft: bool = False) -> "GalerkinResult":
        """Return the result for the last parameters, or raise `ConvergenceError`."""
        outcome, served = self.find(guess or self._from_coarser_levels(), draft)
        if not outcome.converged:
            raise self.failure(outcome)
        check(outcome.at, solved=True)
        return self.result(outcome, guess if served else None)

    def failure(self, outcome: Outcome) -> ConvergenceError:
        """Return the error for a run that did not converge."""
        # Blame any regime whose linearisation is not finite and elliptic.
        theory = min(map(_theory, outcome.at.parts), key=lambda found: found.is_proper)
        message = explain_failure(
            outcome, self.newton, theory, self._advice(outcome.at)
        )
        error = ConvergenceError(message, self._finder(outcome)(), outcome.history)
        return blame_options(error) if self.newton.failed_on_options(outcome) else error

    def theory_at_zero(self) -> Theory:
        """Return the hypotheses where a solve from nothing starts.

        Of several regimes, they are those of one that lacks noise, if any does.
        """
        first, *others = (
            Theory(
                guesses.linearised_at_zero(form),
                form.boundary.partition,
                form.boundary.has_growth,
            )
            for form in self.form.members
        )
        return next(filter(Theory.lacks_noise, others), first)

    def result(self, outcome: Outcome, start: Guess | None) -> "GalerkinResult":
        """Return the result of a run that converged."""
        at, draft = outcome.at, outcome if outcome.verdict.unfinished else None
        guess = Guess(at.z, at.stage, draft)
        return self._answer(self, self._finder(outcome), guess, start, outcome)

    @property
    def _answer(self) -> type["GalerkinResult"]:
        return GalerkinResult

    def _advice(self, at: GalerkinIterate) -> str | None:
        """Return what to change in the data, if they are to blame for a failure."""
        return None

    def _members(self, at: Any) -> dict[str, Any]:
        """Return the members of a `Solution` that only this scheme has."""
        return {}

    def _finder(self, outcome: Outcome) -> Callable[[], Solution]:
        """Return the `Result.find_solution` of a run's last iterate."""
        pairs = zip(self.model.members, outcome.at.parts, strict=True)
        parts = [self._finder_in(*pair) for pair in pairs]
        history, regimes = outcome.history, bool(self.equation.regimes)
        return cache(lambda: joined([find() for find in parts], history, regimes))

    def _finder_in(self, model: Model, at: GalerkinIterate) -> Callable[[], Solution]:
        """Return that of one field."""
        form, elements, z, squares = at.discretisation, self.elements, at.z, at.squares
        members = self._members(at)
        members.update(method=self.name, estimate=at.energy**0.5)
        equation, obstacles, linked = form.equation, form.obstacles, form.linked

        def find() -> Solution:
            u, g = elements.pair(z)
            if model.equation.has_mean_zero:
                elements.centre(u)
            indicators = elements.by_cell(np.sqrt(squares), "indicators")
            solution = Solution(u=u, g=g, indicators=indicators, **members)
            if model.equation.control is not None or obstacles:
                values = equation.parameters.function(linked)
                set_policy(solution, model.kernels, elements, obstacles, values)
            return solution

        return find


def _theory(at: GalerkinIterate) -> Theory:
    boundary = at.discretisation.boundary
    return Theory(at.linearised, boundary.partition, boundary.has_growth)


@dataclass(frozen=True, eq=False)
class GalerkinResult(Result):
    """The result of a `GalerkinScheme`."""

    scheme: GalerkinScheme
    outcome: Outcome

    @property
    def at(self) -> Any:
        """The equations at the solution."""
        return self.outcome.at

    @cached_property
    def theories(self) -> list[Theory]:
        """The hypotheses of the theory, at the solution of each field."""
        return [*map(_theory, self.at.parts)]

    def estimator(self) -> Estimator:
        """Return what estimates u* − u by the weak form of one degree more."""
        # For a linear equation, that solution does not depend on the guess it came
        # from.
        known = (
            self.start.higher if self.start and self.scheme.equation.affine else None
        )
        return self.scheme.companion.estimator(self.solution, known)

    def may_be_spurious(self) -> bool:
        """Return whether the best control, or another one, may have no diffusion.

        Then the iteration can converge to a kink in the wrong place, which is no
        viscosity solution, at every degree alike. A Monge–Ampère solution may likewise
        stall where u is not in H², unless its error is slight.
        """
        if self.scheme.equation.determinant is not None:
            return not self.error_norms()[0] < warnings.SLIGHT * self.range()
        for model, theory in zip(self.scheme.model.members, self.theories, strict=True):
            if theory.lacks_noise():
                return True
            if model.kernels.may_switch_noise and (
                not model.equation.operator
                or any(
                    replace(theory, linearised=linearised).lacks_noise()
                    for linearised in extreme_linearisations(
                        model.kernels, self.scheme.elements
                    )
                )
            ):
                return True
        return False

    def accuracy_warnings(self) -> Iterator[str]:
        """Yield the warnings about the equation and the iteration."""
        scheme, growing = self.scheme, []
        for theory, c in zip(self.theories, self.at.discounts, strict=True):
            yield from warnings.warnings_of_the_equation(theory)
            if theory.has_growth or anywhere(scheme.elements.comm, c < 0):
                growing.append(theory)
        if self.outcome.verdict.unsettled:
            yield warnings.UNSETTLED
        equation = scheme.equation
        if equation.is_coupled and not self.at.is_cooperative:
            # There is then no maximum principle, however well posed the system is.
            return
        if growing and equation.steady and not equation.has_mean_zero:
            if not scheme.companion.has_maximum_principle(scheme.elements, self.at.z):
                yield warnings.no_maximum_principle(growing[0])

    def may_miss_a_root(self, guess: Guess) -> bool:
        """Return whether u may not be unique: N is not proper, here or at a guess."""
        scheme, elements = self.scheme, self.scheme.elements
        guessed = elements.regimes(scheme.form.prescribe(guess.z))
        for equation, form, here, z in zip(
            scheme.model.equation.members,
            scheme.form.members,
            self.theories,
            guessed,
            strict=True,
        ):
            # These are convex or concave in u, so `accuracy_warnings` covers them.
            if (
                equation.operator and not equation.is_recursive
            ) or equation.self_scaled:
                continue
            there = replace(
                here, linearised=form.linearised(with_halos(elements.V, z), Stage())
            )
            if not (here.is_proper and there.is_proper):
                return True
        return False

    def cause(self, where: np.ndarray) -> str:
        """Say why the error may be large at this point."""
        everywhere = self.scheme.form.structure.definite
        causes = (warnings.cause(theory, where, everywhere) for theory in self.theories)
        return next(filter(None, causes), super().cause(where))

    @property
    def round_off(self) -> float:
        """The η² that rounding alone would cause."""
        return sum(part.round_off for part in self.at.parts)

    @property
    def least_size(self) -> float:
        """A size of u that the equation or the start implies, even if u is zero."""
        parts = self.at.parts
        start = abs(self.start.z[:, : len(parts)]) if self.start else 0.0
        implied = max(part.least_size for part in parts)
        return max(largest(self.scheme.elements.comm, start), implied)
