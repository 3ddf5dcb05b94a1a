"""Newton's method on the coupled weak forms, as a scheme."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

import numpy as np
from firedrake import Function
from firedrake.petsc import PETSc

from ...diagnostics import coefficients, warnings
from ...diagnostics.theory import Theory
from ...elements.elements import Elements, Pair
from ...geometry.fields import component, function_of, stacked
from ...problems.data.parameters import Parameters
from ...problems.equation import Equation
from ...results.failure import ConvergenceError, held_back
from ...results.regimes import joined
from ...results.solution import Solution
from ...solvers.choices import Choices
from ...solvers.newton import Newton, Outcome
from ...solvers.rules import Goal, Iteration, Reason, Rules, Tuning, Verdict, within
from ...support.parallel import anywhere, largest
from ...support.progress import phase
from .. import guesses
from ..failure import of_the_iteration, of_the_solver
from ..model import Model
from ..policy import optimal_control
from ..reference import tail
from ..scheme import Guess, Result
from ..weak.scheme import POLISHING_STEPS
from .discretisation import Forms, Member, Together

# An error is known well enough once a step is this part of all the steps so far.
_OF_AN_ERROR = 0.1
# Steps this small against u are round-off.
_ROUND_OFF = 1e-11
# Where a policy chatters, the steps stop shrinking. From this step on, they need only
# be this part of the error.
_CHATTERS_FROM, _WITHIN = 6, 0.05


def _rules(start: Together, goal: Goal, tuning: Tuning) -> Rules:
    """Stop when a step changes u by a small part of its error."""
    members = start.forms.members
    cells, far = members[0].elements.cells, start.forms.structure.far
    exact = (
        all(m.form.equation.affine for m in members) and tuning.factorised and not far
    )

    def stop(iteration: Iteration[Together]) -> Verdict:
        if not math.isfinite(iteration.norm):
            return Verdict(Reason.DIVERGED_DTOL)
        if not iteration.norm or (exact and iteration.step and tuning.whole_steps):
            return Verdict(Reason.CONVERGED_FNORM_ABS)
        u, η = iteration.at.u, iteration.history[-1].estimate
        # The error is at most the way from a good guess, and at most what η makes of u.
        error = np.fmin(abs(u - start.u).max(), η * cells.length ** (1 - cells.d / 2))
        share = _WITHIN if iteration.step >= _CHATTERS_FROM else tuning.decrease
        wanted = (
            tuning.increment or (_OF_AN_ERROR if goal == "error" else share) * error
        )
        short = abs(u - iteration.origin.u).max() <= wanted + _ROUND_OFF * abs(u).max()
        if iteration.step and short and iteration.is_content:
            if tuning.trusted or iteration.at.bounds or iteration.step_was_solved():
                return Verdict(Reason.CONVERGED_SNORM_RELATIVE)
        return Verdict(
            Reason.DIVERGED_MAX_IT if iteration.is_last else Reason.ITERATING
        )

    def shorten(iteration: Iteration[Together], X: PETSc.Vec, step: PETSc.Vec) -> float:
        # A cycle of two policies has its solution between them.
        return 1 / 2 if iteration.step >= _CHATTERS_FROM else 1

    cycles = not all(m.form.equation.affine_residual for m in members)
    shaped = cycles and tuning.searches_a_line
    return Rules(stop, stretch=shorten if shaped else None)


class CoupledScheme:
    """The weak form with regimes or jumps; see `Scheme` and `WeakScheme`."""

    name: ClassVar[str] = "weak"
    guide: Callable[[], Result | None] | None = None

    @phase("set_up")
    def __init__(
        self, model: Model, elements: Elements, choices: Choices, goal: Goal = "answer"
    ) -> None:
        self.model, self.equation, self.elements = model, model.equation, elements
        self.choices, self._goal, count = choices, goal, len(model.members)
        self.forms = Forms(
            [Member(m, elements, (j, count)) for j, m in enumerate(model.members)]
        )
        self._newton = Newton(self.forms, choices, goal)

    @classmethod
    def of(cls, model: Model, elements: Elements, choices: Choices) -> Self:
        """Return the scheme, with the data's present values read and checked."""
        model.check(elements)
        return cls(model, elements, choices)

    @staticmethod
    def refuses(equation: Equation) -> str | None:
        """Return a keyword of the problem that only the chain serves."""
        names = [target.name for target in equation.targets]
        names += [action.name.partition("[")[0] for action in equation.coupling.actions]
        return next(iter(names + ["ergodic"] * equation.ergodic), None)

    def set_parameters(self, parameters: Parameters) -> None:
        """Check these values of the data, and take them for the next solves."""
        (model := self.model.bind(parameters)).check(self.elements)
        old, self.forms = (
            self.forms,
            Forms([m.bind(parameters) for m in self.forms.members]),
        )
        self.model, self.equation = model, model.equation
        for pair in zip(old.members, self.forms.members, strict=True):
            # A signature does not show where the links lead.
            if len({id(m.links and m.links.matrix) for m in pair}) > 1:
                self.release()

    @property
    def snes(self) -> PETSc.SNES:
        """PETSc's nonlinear solver on this mesh."""
        if self._newton.snes is None:
            self._newton.set_up(self._start(None))
        return self._newton.snes

    def release(self) -> None:
        """Free the matrices now."""
        self._newton.release()

    def theory_at_rest(self) -> Theory:
        """Return that of a regime which lacks noise, or else of the first."""
        theories = [
            Theory(
                guesses.planes_at_rest(m.form),
                m.form.boundary.rim,
                m.form.boundary.feeds,
            )
            for m in self.forms.members
        ]
        return max(theories, key=Theory.lacks_noise)

    def _start(self, guess: Guess | None) -> Together:
        zero = [self.elements.zero()] * len(self.forms.members)
        return self.forms.start(self.elements.regimes(guess.z) if guess else zero)

    def run(self, guess: Guess | None, steps: float = math.inf) -> Outcome[Together]:
        """Iterate from a guess, for at most so many steps."""
        start = self._start(guess)
        if self.equation.steady and not any(
            m.form.boundary.anchors for m in self.forms.members
        ):
            discounted = anywhere(self.elements.comm, start.discounts)
            coefficients.check_anchors(self.equation, False, discounted)
        outcome = self._newton.run(
            start, lambda tuning: within(_rules(start, self._goal, tuning), steps)
        )
        for at in outcome.at.parts:
            at.check(solved=outcome.converged)
        return outcome

    def solve(self, guess: Guess | None, draft: bool = False) -> "Joint":
        """Return the result for the data last read, or raise `ConvergenceError`."""
        outcome = self.run(guess) if guess else None
        if not (outcome and (outcome.converged or self._newton.was_held_back(outcome))):
            guide = self.guide() if self.guide and not self.equation.affine else None
            guess, outcome = None, self.run(guide.guess if guide else None)
        if not outcome.converged:
            raise self._failure(outcome)
        return self._result(outcome, guess)

    def polish(self, guess: Guess) -> "Joint | None":
        """Return the solution that is a few steps from a guess, if there is one."""
        outcome = self.run(guess, POLISHING_STEPS)
        if not outcome.converged and self._newton.was_held_back(outcome):
            raise self._failure(outcome)
        return self._result(outcome, guess) if outcome.converged else None

    def _failure(self, outcome: Outcome[Together]) -> ConvergenceError:
        why = of_the_solver(outcome, self._newton) or of_the_iteration(
            outcome, self._newton
        )
        error = ConvergenceError(
            f"The solve failed after {len(outcome.history) - 1} steps. {why} See this "
            "error's `solution` and `history`.",
            self._result(outcome, None).solution,
            outcome.history,
        )
        return held_back(error) if self._newton.was_held_back(outcome) else error

    def _result(self, outcome: Outcome[Together], start: Guess | None) -> "Joint":
        elements, whole, parts = self.elements, outcome.at, []
        for member, at in zip(self.forms.members, whole.parts, strict=True):
            member.show(whole.u)
            pair, form, contact = elements.pair(at.z), member.form, at.contact
            part = Solution(
                u=pair[0],
                g=pair[1],
                estimate=math.sqrt(at.energy),
                indicators=elements.by_cell(np.sqrt(at.squares), "indicators"),
                control=optimal_control(
                    form.kernels, elements, at.discretisation.boundary.sides, pair, 0
                ),
                method=self.name,
                contact=None
                if contact is None
                else elements.by_cell(contact, "contact"),
            )
            if member.linked is not None and member.model.equation.has_controlled_links:
                part._linked = member.linked.copy(deepcopy=True)
            parts.append(part)
        solution = joined(parts, outcome.history, bool(self.equation.regimes))
        return Joint(
            self,
            solution,
            Guess(elements.joined([at.z for at in whole.parts])),
            start,
            whole,
        )


@phase("error")
def _error_of(model: Model, pair: Pair) -> Function:
    """Return the estimate of u* − u, from a solution of one degree more."""
    u, count = pair[0], len(model.members)
    elements = Elements(u.function_space().mesh(), u.ufl_element().degree() + 1)
    scheme, z = (
        CoupledScheme(model, elements, Choices({}), "error"),
        elements.at_nodes(pair, "u"),
    )
    outcome = scheme.run(Guess(z), POLISHING_STEPS)
    scheme.release()
    errors = []
    for j, gap in enumerate((outcome.at.z[:, :: 1 + elements.d] - z[:, :count]).T):
        errors.append(error := function_of(elements.V, gap, "u_error"))
        own = component(u, j) if u.ufl_shape else u
        error.dat.data[:] *= tail(error, own) if outcome.converged else np.nan
    return stacked(errors) if u.ufl_shape else errors[0]


@dataclass(frozen=True, eq=False)
class Joint(Result):
    """The result of the coupled forms."""

    scheme: CoupledScheme
    at: Together

    def error_finder(self) -> Callable[[], Function]:
        """Return what estimates u* − u by the forms of one degree more."""
        pair = self.solution.u.copy(deepcopy=True), self.solution.g.copy(deepcopy=True)
        return partial(_error_of, self.scheme.model, pair)

    def doubts(self) -> Iterator[str]:
        """Yield the warnings about the equations."""
        scheme, grows = self.scheme, []
        for at, discount in zip(self.at.parts, self.at.discounts, strict=True):
            boundary = at.discretisation.boundary
            theory = Theory(at.planes, boundary.rim, boundary.feeds)
            yield from warnings.doubts_of_the_equation(theory)
            grows += [theory] * (
                boundary.feeds or anywhere(scheme.elements.comm, discount < 0)
            )
        if grows and scheme.equation.steady:
            # The chain can tell whether the growth wins.
            guide = scheme.guide() if scheme.guide else None
            yield from (
                guide.doubts() if guide else [warnings.no_maximum_principle(grows[0])]
            )

    @property
    def round_off(self) -> float:
        """The η² that rounding alone would cause."""
        return sum(at.round_off for at in self.at.parts)

    @property
    def least_size(self) -> float:
        """A size of u that the equation or the start implies, even if u is zero."""
        start = abs(self.start.z[:, : len(self.at.parts)]) if self.start else 0.0
        return max(
            largest(self.scheme.elements.comm, start),
            *(at.least_size for at in self.at.parts),
        )
