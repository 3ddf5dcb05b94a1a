"""The routes to a solution: from a guess, from coarser meshes, or from nothing."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from firedrake import MeshGeometry

from ..diagnostics.coefficients import check_anchor
from ..elements.elements import Elements
from ..geometry.hierarchy import coarser_meshes
from ..kernels.equation import Kernels
from ..solvers.choices import Choices
from ..solvers.newton import Newton, Outcome
from ..solvers.rules import Goal, Rules, Tuning, one_step
from ..support.exceptions import Step
from ..support.parallel import require_finite
from ..support.progress import phase
from . import guesses
from .discretisation import Discretisation, Linearisation
from .model import Model
from .scheme import Guess
from .stage import Stage


class Routes(ABC):
    """A discretisation with its iteration. Every method is collective."""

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
    def _discretise(self) -> Discretisation:
        """Return the discretisation for the data's present values."""

    @abstractmethod
    def _rules(self, tuning: Tuning, draft: bool = False) -> Rules:
        """Return the rules of one run."""

    def _made_levels(self, mesh: MeshGeometry) -> list[tuple[MeshGeometry, int]]:
        """Return meshes and degrees below the coarsest, if a guess would repay them."""
        return []

    @cached_property
    def newton(self) -> Newton:
        """The iteration on this mesh."""
        return Newton(self.form, self.choices, self.goal)

    def release(self) -> None:
        """Free the matrices now; Python's collector does not see how large they are."""
        if "newton" in vars(self):
            self.newton.release()

    def find(self, guess: Guess | None, draft: bool) -> tuple[Outcome, Guess | None]:
        """Return the outcome of the first route that leads anywhere, and its start."""
        history: list[Step] = []
        if start := guess or self._from_coarser_levels():
            outcome = self.from_guess(start, draft)
            # Any other failure may be the guess's fault.
            if outcome.converged or self.newton.was_held_back(outcome):
                return outcome, guess
            history = outcome.history
        return self.from_nothing(draft).after(history), None

    def run(
        self, at: Linearisation, draft: bool = False, earlier: Outcome | None = None
    ) -> Outcome:
        """Iterate on the equations of one stage."""
        at.check(solved=False)
        return self.newton.run(at, partial(self._rules, draft=draft), earlier)

    def from_guess(self, guess: Guess, draft: bool = False) -> Outcome:
        """Iterate to the solution, and on while the equations can be tightened."""
        outcome = self.run(self._start(guess.z, guess.stage), draft, guess.draft)
        outcome = outcome.after(guess.draft.history if guess.draft else [])
        while outcome.converged and (tighter := outcome.at.tightened()):
            further = self.run(tighter, draft).after(outcome.history)
            if not (further.converged or outcome.at.stage.eased):
                # The stage before has the same solution, and only other weights.
                return replace(outcome, at=outcome.at.reweighed())
            outcome = further
        return outcome

    def _start(
        self, z: np.ndarray, stage: Stage, tangent: np.ndarray | None = None
    ) -> Linearisation:
        form = self.form
        if tangent is None:
            at = form.linearise(form.prescribe(z), stage)
        else:
            at = form.linearise(z, stage, tangent).moved(form.prescribe(z))
        check_anchor(at.planes, form.boundary.anchors, at.stage.discount)
        return at

    def from_nothing(self, draft: bool = False) -> Outcome:
        """Solve from the easiest stage, and from the solution of a linear equation."""
        form, equation = self.form, self.equation
        guess = Guess(self.elements.zero(), form.easiest())
        if not equation.affine_residual:
            at = self._start(
                guess.z, guess.stage, guesses.first_tangent(form, guess.stage)
            )
            at.check(solved=False)
            linear = self.newton.run(at, one_step)
            if not linear.converged:
                return replace(linear, history=[])
            guess = Guess(linear.at.z, linear.at.stage)
        if name := equation.operator_name:
            require_finite(
                self.elements.comm,
                name if equation.control is None else "rule",
                form.planes(linear.at.rows, guess.stage).tangent,
                self.elements.points.x,
                "Guard it with conditional, or give an `initial_guess` where it is.",
            )
        return self.from_guess(guess, draft)

    def _level(self, mesh: MeshGeometry, degree: int) -> Self:
        elements = Elements(mesh, degree)
        return type(self)(self.model, self.kernels, elements, self.choices, "guess")

    def _from_coarser_levels(self) -> Guess | None:
        """Solve in each coarser space from the one before; return the last solution."""
        elements, last, easy = self.elements, None, False
        if self.equation.affine and self.newton.tuning.factorised:
            return None
        given = coarser_meshes(elements.mesh)
        spaces = self._made_levels([*given, elements.mesh][0])
        spaces += [(mesh, elements.degree) for mesh in given]
        for left, space in zip(range(len(spaces), 0, -1), spaces, strict=True):
            # While one step is enough for a level, it is enough for two levels at once.
            # In 3D a level is too cheap, beside the next, to risk a harder step there.
            if easy and left % 2 and left <= len(given) and elements.d < 3:
                continue
            try:
                coarse = self._level(*space)
                start = last and Guess(coarse.elements.at_nodes(last, "mesh"))
                outcome = coarse.from_guess(start) if start else coarse.from_nothing()
                if start and not outcome.converged:
                    outcome = coarse.from_nothing().after(outcome.history)
                last = coarse.elements.pair(outcome.at.z) if outcome.converged else None
                easy = outcome.converged and len(outcome.history) <= 2
                coarse.release()
            except ValueError:
                # The data passed their checks on the finest mesh; this one may miss
                # them.
                last, easy = None, False
        return Guess(elements.at_nodes(last, "mesh")) if last else None
