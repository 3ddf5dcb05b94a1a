"""A scheme's part in Newton's method: step length, measure of progress, and weights."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, Literal, NamedTuple, Self, TypeVar

import numpy as np
from firedrake.petsc import PETSc

from ..support.exceptions import Step
from ..support.parallel import anywhere
from .discrete import Layout, Linearisation

Reason = PETSc.SNES.ConvergedReason
L = TypeVar("L", bound=Linearisation)

Goal = Literal["answer", "guess", "error"]
"""What a solve is for: an answer, a guess on a finer mesh, or an error."""

# A step counts as a solution of its linear system if its relative residual is below
# this. It is loose, since the stopping test only needs to trust the step's length.
_SOLVED = 0.5


@dataclass(frozen=True)
class Tuning:
    """What the rules need to know of PETSc's options.

    Attributes
    ----------
    rtol, atol, decrease, increment
        ``snes_rtol``, ``snes_atol``, ``snes_decrease_tol`` and ``snes_increment_tol``.
    snes_type, line_search
        The types of SNES and of its line search.
    whole_steps
        Whether neither a trust region nor damping shortens Newton's step.
    factorised, automatic
        Whether the preconditioner is a factorisation, and the library's own choice.
    """

    rtol: float
    atol: float
    decrease: float
    increment: float
    snes_type: str
    line_search: str
    whole_steps: bool
    factorised: bool
    automatic: bool

    @classmethod
    def of(cls, options: Mapping[str, Any], automatic: bool) -> Self:
        """Return it for a complete dictionary of options."""
        damping = float(options.get("snes_linesearch_damping", 1))
        return cls(
            rtol=float(options.get("snes_rtol", 0)),
            atol=float(options.get("snes_atol", 0)),
            decrease=float(options["snes_decrease_tol"]),
            increment=float(options.get("snes_increment_tol", 0)),
            snes_type=options["snes_type"],
            line_search=options["snes_linesearch_type"],
            whole_steps=options["snes_type"] != "newtontr" and damping == 1,
            factorised=options["pc_type"] in ("cholesky", "lu"),
            automatic=automatic,
        )

    @property
    def trusted(self) -> bool:
        """Whether the preconditioner is known to be close to the inverse."""
        return self.factorised or self.automatic

    @property
    def searches_a_line(self) -> bool:
        """Whether SNES has a line search, whose step a rule may shorten."""
        return self.snes_type in ("newtonls", "vinewtonrsls")


class Progress(NamedTuple):
    """A scheme's measure of the last step, for the stopping test.

    The first four are in a norm of the scheme's choice, or are arrays for several.

    Attributes
    ----------
    step, left
        The norm of the step, and an estimate of the algebraic error that is left.
    error, size
        The discretisation error, or the whole correction if the goal is to estimate an
        error; and the norm of the iterate.
    forecast
        The predicted norm of the next step over the error, if there is a prediction.
    at_round_off, suffices
        Whether the residual is round-off; and whether the iterate is accepted whatever
        the tolerances are, as at an early stage of a continuation.
    setback, stalled
        Whether the step was no shorter than those before, and whether further steps are
        useless.
    chatters, cycles
        Whether the steps are within the error but do not shrink, as when a policy flips
        to and fro; and whether that has gone on for long enough to be a limit cycle.
    """

    step: float | np.ndarray = math.inf
    left: float | np.ndarray = math.inf
    error: float | np.ndarray = 0.0
    size: float = 0.0
    forecast: float | None = None
    at_round_off: bool = False
    suffices: bool = False
    setback: bool = False
    chatters: bool = False
    cycles: bool = False
    stalled: bool = False


class Iteration(Generic[L]):
    """The state of one run of SNES, which the rules read. Methods are collective.

    Attributes
    ----------
    at
        The equations at the iterate that SNES last evaluated.
    origin, residual
        Those at the start of the last step, and their residual.
    step_factor
        The step length: the factor by which Newton's last step was scaled.
    history, progress
        For each iterate so far: its record, and what `Rules.measure` made of it.
    relative_step, contraction
        The predicted norm of the next step over η, and the factor by which that last
        fell. Both are 1 if they are not known.
    """

    def __init__(self, snes: PETSc.SNES, layout: Layout, tuning: Tuning, at: L) -> None:
        self.snes, self.layout, self.tuning = snes, layout, tuning
        self.at = self.origin = at
        self.residual: PETSc.Vec = None
        self.step_factor = self.relative_step = self.contraction = 1.0
        self.history: list[Step] = []
        self.progress: list[Progress] = []

    @property
    def step(self) -> int:
        """The number of steps taken."""
        return len(self.history) - 1

    @property
    def norm(self) -> float:
        """The norm of the residual."""
        return self.history[-1].gradient_norm

    @property
    def is_last(self) -> bool:
        """Whether ``snes_max_it`` allows no further step."""
        return self.step >= self.snes.getTolerances()[3]

    @property
    def meets_tolerances(self) -> bool:
        """Whether PETSc's tolerances are met. They ask for more steps, never fewer."""
        tuning = self.tuning
        tolerance = max(tuning.atol, tuning.rtol * self.history[0].gradient_norm)
        return not tolerance or self.norm <= tolerance

    def move(self, X: PETSc.Vec) -> L:
        """Make a vector the iterate, and return `at`."""
        z = self.layout.rows(X)
        if anywhere(X.comm.tompi4py(), z != self.at.z):
            self.at = self.at.moved(z)
        return self.at

    def begin_step(self) -> None:
        """Make the iterate the origin of the next step."""
        self.origin = self.at
        self.residual = self.snes.getFunction()[0].copy(self.residual)

    def step_was_solved(self) -> bool:
        """Return whether the last step solves its diagonally scaled system, roughly."""
        J, P, _ = self.snes.getJacobian()
        work, diagonal = self.residual.duplicate(), self.residual.duplicate()
        P.getDiagonal(diagonal)
        diagonal.sqrtabs()
        work.pointwiseDivide(self.residual, diagonal)
        before = work.norm()
        J.mult(self.snes.getSolutionUpdate(), work)
        work.axpy(-self.step_factor, self.residual)
        work.pointwiseDivide(work, diagonal)
        return work.norm() <= _SOLVED * self.step_factor * before

    def step_is_reliable(self) -> bool:
        """Return whether a short step is a sign of a small algebraic error."""
        # Under bounds a step solves only the rows of the inactive set.
        return self.tuning.trusted or bool(self.at.bounds) or self.step_was_solved()


@dataclass(frozen=True)
class Rules:
    """The rules of one run of Newton's method.

    Attributes
    ----------
    measure
        Returns the `Progress` of the last step; None if one step solves the equations.
    tolerance
        The share of the discretisation error that an answer's algebraic error may be.
    step_factor
        Given the iterate X and Newton's step Y, returns the step length t of X − tY,
        from which any line search starts.
    reweight
        Returns the equations for the next step: `at`, or a better start for it.
    minimises
        Whether the line search is to lower η², and not the residual.
    is_stationary
        Says whether a line search failed only because the iterate is the solution.
    draft
        Whether the answer need only be good enough to refine the mesh by.
    limit
        The run gives up after so many steps, whatever ``snes_max_it`` allows.
    single_step
        Whether the run is one step, however inexact, whose result is only a guess.
    """

    measure: Callable[[Iteration], Progress] | None = None
    tolerance: float = 0.0
    step_factor: Callable[[Iteration, PETSc.Vec, PETSc.Vec], float] | None = None
    reweight: Callable[[Iteration], Any] | None = None
    minimises: bool = False
    is_stationary: Callable[[Iteration], bool] | None = None
    draft: bool = False
    limit: float = math.inf
    single_step: bool = False
