"""The decisions of an iteration: how far to step, when to stop, when to reweigh."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, Literal, NamedTuple, Protocol, Self, TypeVar

from firedrake.petsc import PETSc

from ..support.exceptions import Step
from ..support.parallel import anywhere
from .discrete import Layout, Linearisation

Reason = PETSc.SNES.ConvergedReason
L = TypeVar("L", bound=Linearisation)

Goal = Literal["answer", "guess", "error"]
"""What a solve is for: an answer, a guess on a finer mesh, or an error."""

# A step counts as a solution of its linear system if it leaves this part of the
# residual. That is rough, since the stopping rules only need to trust its length.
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
        Whether neither a trust region nor damping cuts an exact step short.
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


class Iteration(Generic[L]):
    """The state of one run of SNES, which the rules read. Methods are collective.

    Attributes
    ----------
    at
        The equations at the iterate that SNES last evaluated.
    origin, residual
        Those at the start of the last step, and their residual.
    stretch
        The factor by which that step was lengthened or shortened.
    history, measures
        For each iterate so far: its record, and what `Rules.measure` made of it.
    share_left, contraction
        The expected size of the next step over η, and the factor by which that last
        fell. Both are 1 if they are not known.
    """

    def __init__(self, snes: PETSc.SNES, layout: Layout, tuning: Tuning, at: L) -> None:
        self.snes, self.layout, self.tuning = snes, layout, tuning
        self.at = self.origin = at
        self.residual: PETSc.Vec = None
        self.stretch = self.share_left = self.contraction = 1.0
        self.history: list[Step] = []
        self.measures: list[Any] = []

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
    def is_content(self) -> bool:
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

    def depart(self) -> None:
        """Make the iterate the origin of the next step."""
        self.origin = self.at
        self.residual = self.snes.getFunction()[0].copy(self.residual)

    def step_was_solved(self) -> bool:
        """Return whether the last step solves its linear system, even roughly."""
        (J, P, _), work = self.snes.getJacobian(), self.residual.duplicate()
        P.getDiagonal(diagonal := work.duplicate())
        diagonal.sqrtabs()
        work.pointwiseDivide(self.residual, diagonal)
        before = work.norm()
        J.mult(self.snes.getSolutionUpdate(), work)
        work.axpy(-self.stretch, self.residual)
        work.pointwiseDivide(work, diagonal)
        return work.norm() <= _SOLVED * self.stretch * before


class Verdict(NamedTuple):
    """A reason to stop, or `Reason.ITERATING`.

    Attributes
    ----------
    unfinished
        Whether the iterate is accepted only as a draft.
    unsettled
        Whether it is accepted only because the iterates circle, and get no nearer.
    share_left
        A new value for `Iteration.share_left`.
    """

    reason: int = Reason.ITERATING
    unfinished: bool = False
    unsettled: bool = False
    share_left: float | None = None


class StepRule(Protocol):
    """Decides how far to go along Newton's direction."""

    def __call__(self, iteration: Iteration, X: PETSc.Vec, step: PETSc.Vec, /) -> float:
        """Return the factor of the step from X to X − step."""


def _nothing(iteration: Iteration) -> None:
    return None


def _same_weights(iteration: Iteration[L]) -> L:
    return iteration.at


def _never(iteration: Iteration) -> bool:
    return False


@dataclass(frozen=True)
class Rules:
    """The rules of one run.

    Attributes
    ----------
    stop
        Judges each iterate.
    measure
        Finds, once for all the rules, what the last step did.
    stretch
        Changes each step before the line search, if given.
    reweigh
        Returns the equations for the next step: `at`, or `at` with other weights.
    minimises
        Whether the line search is to lower η², and not the residual.
    is_stationary
        Says whether a line search failed only because the iterate is the solution.
    slack
        The factor by which the linear solves may be less exact than usual.
    recorded
        Whether the run needs η at each iterate.
    """

    stop: Callable[[Iteration], Verdict]
    measure: Callable[[Iteration], Any] = _nothing
    stretch: StepRule | None = None
    reweigh: Callable[[Iteration], Any] = _same_weights
    minimises: bool = False
    is_stationary: Callable[[Iteration], bool] = _never
    slack: float = 1
    recorded: bool = True


def one_step(tuning: Tuning) -> Rules:
    """Return the rules for a linear equation whose solution is only a guess."""

    def stop(iteration: Iteration) -> Verdict:
        done = iteration.step or not iteration.norm
        return Verdict(Reason.CONVERGED_ITS if done else Reason.ITERATING)

    return Rules(stop, recorded=False)


def within(rules: Rules, steps: float) -> Rules:
    """Return rules that give up after so many steps."""

    def stop(iteration: Iteration) -> Verdict:
        verdict = rules.stop(iteration)
        late = verdict.reason == Reason.ITERATING and iteration.step >= steps
        return Verdict(Reason.DIVERGED_DTOL) if late else verdict

    return replace(rules, stop=stop)
