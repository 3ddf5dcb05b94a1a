"""Newton's method for a Galerkin scheme: initial guesses, and continuation."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from firedrake import MeshGeometry

from ...diagnostics.coefficients import check_anchors
from ...elements.elements import Elements
from ...geometry.hierarchy import coarser_meshes
from ...kernels.equation import Kernels
from ...solvers.choices import Choices
from ...solvers.nested import nested_iteration
from ...solvers.newton import Newton, Outcome
from ...solvers.rules import Goal, Rules, Tuning
from ...support.parallel import anywhere, require_finite
from ...support.progress import phase
from ..model import Model
from ..scheme import Guess
from ..stage import Stage
from . import guesses

# A c that differs from the regularising discount by this part of it is the user's.
_OWN_DISCOUNT = 1e-3


def check(at: Any, solved: bool) -> None:
    """Raise `ValueError` if a condition on any field makes no sense at an iterate."""
    for part in at.parts:
        part.check(solved)


class NewtonScheme(ABC):
    """A discretisation with its iteration. Every method is collective.

    Attributes
    ----------
    form
        A `Discretisation`, or a system of them. Its `members` are those of its fields,
        and the `parts` of its linearisation are theirs.
    """

    form: Any

    @phase("set_up")
    def __init__(
        self,
        model: Model,
        kernels: Kernels,
        elements: Elements,
        choices: Choices,
        goal: Goal = "answer",
    ) -> None:
        self.model, self.kernels, self.equation = model, kernels, kernels.equation
        self.elements, self.choices, self.goal = elements, choices, goal
        self.form = self._discretise()

    @abstractmethod
    def _discretise(self) -> Any:
        """Return the discretisation, for the model's parameters."""

    @abstractmethod
    def _rules(self, tuning: Tuning, draft: bool = False) -> Rules:
        """Return the rules of one run."""

    def _first_stage(self) -> Stage:
        """Return the stage of the continuation that can be solved without a guess."""
        return Stage()

    @abstractmethod
    def _next_stage(self, at: Any) -> Any:
        """Return the next stage's equations at this solution; None after the last."""

    def generated_level(
        self, mesh: MeshGeometry, degree: int
    ) -> tuple[MeshGeometry, int] | None:
        """Return a mesh and degree below the given hierarchy, if they would pay."""
        return None

    def zero(self) -> np.ndarray:
        """Return the iterate u = 0."""
        return np.tile(self.elements.zero(), len(self.form.members))

    @cached_property
    def newton(self) -> Newton:
        """The iteration on this mesh."""
        return Newton(self.form, self.choices, self.goal)

    def release(self) -> None:
        """Free the matrices now; Python's collector does not see how large they are."""
        if "newton" in vars(self):
            self.newton.release()

    def find(self, start: Guess | None, draft: bool = False) -> tuple[Outcome, bool]:
        """Solve from a guess, or else without; also say whether the guess served."""
        if start is None:
            return self.without_guess(draft), False
        outcome = self.from_guess(start, draft)
        # Any other failure may be the guess's fault.
        if outcome.converged or self.newton.failed_on_options(outcome):
            return outcome, True
        return self.without_guess(draft).after(outcome.history), False

    def run(
        self, at: Any, draft: bool = False, earlier: Outcome | None = None
    ) -> Outcome:
        """Iterate on the equations of one stage."""
        check(at, solved=False)
        return self.newton.run(at, partial(self._rules, draft=draft), earlier)

    def from_guess(self, guess: Guess, draft: bool = False) -> Outcome:
        """Solve the guess's stage of the continuation, and then each later one."""
        outcome = self.run(self._start(guess.z, guess.stage), draft, guess.draft)
        outcome = outcome.after(guess.draft.history if guess.draft else [])
        return self._continued(outcome, draft)

    def _continued(self, outcome: Outcome, draft: bool) -> Outcome:
        """Solve each stage after an outcome's."""
        while outcome.converged and (next_stage := self._next_stage(outcome.at)):
            further = self.run(next_stage, draft).after(outcome.history)
            if not (further.converged or outcome.at.stage.is_regularised):
                # The stage before has the same solution, and only other weights.
                return replace(outcome, at=outcome.at.reweighted())
            outcome = further
        return outcome

    def _start(
        self, z: np.ndarray, stage: Stage, tangent: np.ndarray | None = None
    ) -> Any:
        form = self.form
        if tangent is None:
            at = form.linearise(form.prescribe(z), stage)
        else:
            at = form.linearise(z, stage, tangent).moved(form.prescribe(z))
        self._check_start(at)
        return at

    def _check_start(self, at: Any) -> None:
        """Raise `ValueError` unless just one thing fixes the constant in u."""
        anchors = any(member.boundary.anchors for member in self.form.members)
        if self.equation.ergodic or not (anchors or self.equation.up_to_a_constant):
            added = at.stage.discount
            own = ~np.isclose(at.discounts, added, rtol=_OWN_DISCOUNT, atol=0)
            check_anchors(self.equation, anchors, anywhere(self.elements.comm, own))

    def without_guess(self, draft: bool = False) -> Outcome:
        """Solve from the first stage, starting at a linear equation's solution."""
        if self.equation.affine_residual:
            return self.from_guess(Guess(self.zero(), self._first_stage()), draft)
        linear = self._linear_start(self.form.members)
        if not linear.converged:
            return replace(linear, history=[])
        for part in linear.at.parts:
            equation = part.linearised.equation
            if name := equation.operator_name:
                require_finite(
                    self.elements.comm,
                    name if equation.control is None else "rule",
                    part.discretisation.linearised(part.rows, part.stage).tangent,
                    self.elements.points.x,
                    "Guard it with conditional, or give an `initial_guess` where it "
                    "is.",
                )
        return self.from_guess(Guess(linear.at.z, linear.at.stage), draft)

    def _linear_start(self, forms: Sequence[Any]) -> Outcome:
        """Solve the linear equation that gives the first guess, for each field."""
        stage = self._first_stage()
        tangent = np.vstack([guesses.first_tangent(form, stage) for form in forms])
        check(at := self._start(self.zero(), stage, tangent), solved=False)
        return self.newton.run(at, lambda tuning: Rules(single_step=True))

    def prolonged(self, coarse: Outcome) -> Guess:
        """Return the solution on a coarser level as a guess on this one."""
        pairs = [part.elements.pair(part.z) for part in coarse.at.parts]
        parts = [self.elements.at_nodes(pair, "mesh") for pair in pairs]
        return Guess(self.elements.joined(parts))

    def _from_coarser_levels(self) -> Guess | None:
        """Return the guess that nested iteration gives, if it is worth having."""
        if self.equation.affine and self.newton.tuning.factorised:
            return None
        finest = _Level(self, self.elements.mesh, self.elements.degree)
        # In 3D a level is too cheap, beside the next, to risk a harder step there.
        below = nested_iteration(finest, skips=self.elements.d < 3)
        return self.prolonged(below) if below else None


@dataclass(frozen=True, eq=False)
class _Level:
    """A `Level` of a scheme: a mesh and a degree, which are set up only to solve."""

    scheme: NewtonScheme
    mesh: MeshGeometry
    degree: int

    def coarser(self) -> "_Level | None":
        if given := coarser_meshes(self.mesh):
            return replace(self, mesh=given[-1])
        made = self.scheme.generated_level(self.mesh, self.degree)
        return _Level(self.scheme, *made) if made else None

    def solve(self, below: Outcome | None) -> Outcome | None:
        fine, elements = self.scheme, Elements(self.mesh, self.degree)
        try:
            scheme = type(fine)(
                fine.model, fine.kernels, elements, fine.choices, "guess"
            )
            outcome = scheme.find(scheme.prolonged(below) if below else None)[0]
        except ValueError:
            # The data passed their checks on the finest mesh; this one may miss them.
            return None
        scheme.release()
        return outcome
