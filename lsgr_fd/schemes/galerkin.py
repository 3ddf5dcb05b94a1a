"""What least squares and the weak form share as schemes, from checks to result."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from firedrake import Function
from firedrake.petsc import PETSc

from ..diagnostics import warnings
from ..diagnostics.coefficients import check_operator
from ..diagnostics.theory import Theory
from ..elements.elements import Elements
from ..geometry.fields import with_halos
from ..problems.data.parameters import Parameters
from ..problems.equation import Equation
from ..results.failure import ConvergenceError, held_back
from ..results.solution import Solution
from ..solvers.choices import Choices
from ..solvers.newton import Outcome
from ..support.parallel import largest
from . import guesses
from .discretisation import Linearisation
from .failure import explain_failure
from .model import Model
from .policy import optimal_control
from .reference import Judge
from .routes import Routes
from .scheme import Guess, Result
from .stage import Stage


class Galerkin(Routes):
    """A scheme for u and g in `Elements`."""

    name: ClassVar[str]

    @classmethod
    @abstractmethod
    def _kernels_of(cls, model: Model) -> Any:
        """Return the kernels of the equation that the scheme solves."""

    @classmethod
    def of(cls, model: Model, elements: Elements, choices: Choices) -> Self:
        """Return the scheme, with the data's present values read and checked."""
        model.check(elements)
        scheme = cls(model, cls._kernels_of(model), elements, choices)
        if scheme.equation.operator_name:
            state = guesses.isotropic_state(scheme.form, Stage())
            check_operator(
                scheme.equation, elements, scheme.form.tangent(state, Stage())
            )
        return scheme

    @staticmethod
    def refuses(equation: Equation) -> str | None:
        """Return a keyword of the problem that the scheme cannot serve."""
        return equation.targets[0].name if equation.targets else None

    @property
    @abstractmethod
    def judge(self) -> Judge:
        """The weak form that judges this scheme's answers."""

    def set_parameters(self, parameters: Parameters) -> None:
        """Check these values of the data, and take them for the next solves."""
        (model := self.model.bind(parameters)).check(self.elements)
        self.form = form = self.form.bind(parameters)
        self.model, self.kernels, self.equation = model, form.kernels, form.equation

    @property
    def snes(self) -> PETSc.SNES:
        """PETSc's nonlinear solver on this mesh."""
        if self.newton.snes is None:
            self.newton.set_up(self.form.linearise(self.elements.zero(), Stage()))
        return self.newton.snes

    def solve(self, guess: Guess | None, draft: bool = False) -> "Answer":
        """Return the result for the data last read, or raise `ConvergenceError`."""
        outcome, start = self.find(guess, draft)
        if not outcome.converged:
            raise self.failure(outcome)
        outcome.at.check(solved=True)
        return self.result(outcome, start)

    def failure(self, outcome: Outcome) -> ConvergenceError:
        """Return the error for a run that did not converge."""
        message = explain_failure(
            outcome, self.newton, self._theory(outcome.at), self._advice(outcome.at)
        )
        error = ConvergenceError(message, self.solution_of(outcome), outcome.history)
        return held_back(error) if self.newton.was_held_back(outcome) else error

    def theory_at_rest(self) -> Theory:
        """Return the hypotheses of the theory, where a solve from nothing starts."""
        boundary = self.form.boundary
        return Theory(guesses.planes_at_rest(self.form), boundary.rim, boundary.feeds)

    def result(self, outcome: Outcome, start: Guess | None) -> "Answer":
        """Return the result of a run that converged."""
        at, draft = outcome.at, outcome if outcome.verdict.unfinished else None
        guess = Guess(at.z, at.stage, draft)
        return self._answer(self, self.solution_of(outcome), guess, start, outcome)

    @property
    def _answer(self) -> type["Answer"]:
        return Answer

    def _theory(self, at: Linearisation) -> Theory:
        return Theory(at.planes, self.form.boundary.rim, self.form.boundary.feeds)

    def _advice(self, at: Linearisation) -> str | None:
        """Return what to change in the data, if they are to blame for a failure."""
        return None

    def _members(self, at: Any) -> dict[str, Any]:
        """Return the members of a `Solution` that only this scheme has."""
        return {}

    def solution_of(self, outcome: Outcome) -> Solution:
        """Return a run's last iterate as a `Solution`."""
        at, elements = outcome.at, self.elements
        u, g = elements.pair(at.z)
        control = optimal_control(
            self.kernels,
            elements,
            self.form.boundary.sides,
            (u, g),
            self.equation.theta,
        )
        if self.equation.has_mean_zero:
            elements.centre(u)
        return Solution(
            u=u,
            g=g,
            estimate=math.sqrt(at.energy),
            indicators=elements.by_cell(np.sqrt(at.squares), "indicators"),
            control=control,
            history=list(outcome.history),
            method=self.name,
            **self._members(at),
        )


@dataclass(frozen=True, eq=False)
class Answer(Result):
    """The result of a `Galerkin` scheme."""

    scheme: Galerkin
    outcome: Outcome

    @property
    def at(self) -> Any:
        """The equations at the solution."""
        return self.outcome.at

    @cached_property
    def theory(self) -> Theory:
        """The hypotheses of the theory, at the solution."""
        return self.scheme._theory(self.at)

    def error_finder(self) -> Callable[[], Function]:
        """Return what estimates u* − u by the weak form of one degree more."""
        solution, judge = self.solution, self.scheme.judge
        pair = solution.u.copy(deepcopy=True), solution.g.copy(deepcopy=True)
        constant = solution.ergodic_constant
        return lambda: judge.error_of(pair, constant)

    def doubts(self) -> Iterator[str]:
        """Yield the warnings about the equation and the iteration."""
        yield from warnings.doubts_of_the_equation(self.theory)
        if self.outcome.verdict.unsettled:
            yield warnings.UNSETTLED
        equation = self.scheme.equation
        if equation.steady and not equation.has_mean_zero and self.theory.grows:
            if not self.scheme.judge.has_maximum_principle(
                self.scheme.elements, self.at.z
            ):
                yield warnings.no_maximum_principle(self.theory)

    def may_miss_a_root(self, guess: Guess) -> bool:
        """Return whether the signs of uniqueness fail, here or at a guess."""
        equation, form = self.scheme.model.equation, self.scheme.form
        if (equation.operator and not equation.is_recursive) or equation.self_scaled:
            # These are convex or concave in u, so `doubts` has asked enough.
            return False
        planes = form.planes(
            with_halos(form.elements.V, form.prescribe(guess.z)), Stage()
        )
        there = Theory(planes, form.boundary.rim, form.boundary.feeds)
        return not (self.theory.is_proper and there.is_proper)

    def cause(self, where: np.ndarray) -> str:
        """Say why the error may be large at this point."""
        everywhere = self.at.discretisation.structure.definite
        return warnings.cause(self.theory, where, everywhere) or super().cause(where)

    @property
    def round_off(self) -> float:
        """The η² that rounding alone would cause."""
        return self.at.round_off

    @property
    def least_size(self) -> float:
        """A size of u that the equation or the start implies, even if u is zero."""
        start = abs(self.start.z[:, 0]) if self.start else 0.0
        return max(largest(self.scheme.elements.comm, start), self.at.least_size)
