"""Newton's method by PETSc's SNES, with a Jacobian that is reused while it can be."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic

import numpy as np
from firedrake.petsc import PETSc

from ..support.exceptions import Step, unwrapped
from ..support.parallel import anywhere, total
from ..support.progress import phase
from .backends import Backend, backend_for
from .callbacks import Callbacks
from .choices import Choices
from .discrete import Discretisation, Linearisation
from .options import complete, may_factorise
from .rules import Goal, Iteration, L, Reason, Rules, Tuning
from .stopping import Verdict

# The chord method: the matrix and its preconditioner are kept while no coefficient has
# changed by more than this, relatively. That trades assemblies against steps. An
# estimate of an error needs only two digits.
_STALE = {"answer": 2e-3, "guess": 2e-3, "error": 5e-2}
# The tolerance grows as the iteration contracts faster, up to this.
_MOST_STALE = 0.1
# The tolerance where steps must be exact; equal steps in time differ by round-off.
_UNCHANGED = 1e-11
# A Krylov method can keep a preconditioner that is too stale at this share of points.
_FEW_POINTS = 0.05
# The forcing term of inexact Newton is at most this: each linear solve gains a digit.
_LOOSEST_RTOL = 0.1
# A draft's forcing term is this many times the usual one.
_DRAFT_SLACK = 100
# So many numbers of a signature are compared at once; the first piece usually tells.
_PIECE = 50_000
_STALLS = Reason.DIVERGED_LINE_SEARCH, Reason.DIVERGED_LOCAL_MIN


@dataclass(frozen=True, eq=False)
class Outcome(Generic[L]):
    """How a run of SNES ended.

    Attributes
    ----------
    at
        The equations at the last iterate.
    converged
        Whether the stopping rule, and not PETSc alone, accepted that.
    inexact_steps
        Whether a failed run's steps did not solve their linear systems.
    """

    at: L
    converged: bool
    verdict: Verdict
    history: list[Step]
    inexact_steps: bool = False
    relative_step: float = 1.0
    contraction: float = 1.0

    def after(self, history: list[Step]) -> "Outcome[L]":
        """Return it with the history of earlier steps before its own."""
        return replace(self, history=history + self.history[bool(history) :])


class Newton:
    """Newton's method for one discretisation, whatever its data; collective.

    It keeps SNES, the matrix and the preconditioner from one run to the next.
    """

    def __init__(
        self, discretisation: Discretisation, choices: Choices, goal: Goal = "answer"
    ) -> None:
        self.structure, self.choices = discretisation.structure, choices
        self.goal = goal
        self._assembler = discretisation.assembler()
        self._backend: Backend | None = None
        self._assembled: np.ndarray | None = None
        self._unusable = False
        self._choose_options(factorise=False)

    def _choose_options(self, factorise: bool) -> None:
        self._options = complete(self.choices, self.structure, factorise)
        self.tuning = Tuning.of(self._options, self.choices.automatic)

    @property
    def snes(self) -> PETSc.SNES | None:
        """PETSc's solver, once there has been a run or a `set_up`."""
        return self._backend and self._backend.snes

    @phase("set_up")
    def set_up(self, like: Linearisation) -> Backend:
        """Make a new SNES for equations of this kind."""
        self.release()
        with self.choices.inserted(self._options):
            self._backend = backend_for(
                self.structure, self._assembler, self._options, self.choices, like
            )
        return self._backend

    def release(self) -> None:
        """Free the matrix and the preconditioner now, not at some later collection."""
        if self._backend:
            self._backend.release()
        self._backend, self._assembled, self._unusable = None, None, False

    def run(
        self, start: L, rules: Callable[[Tuning], Rules], draft: Outcome | None = None
    ) -> Outcome[L]:
        """Iterate from `start`, or carry on with an unfinished `draft`."""
        outcome = self._run(start, rules(self.tuning), draft)
        stalled = outcome.verdict.reason == Reason.DIVERGED_LINEAR_SOLVE
        if stalled and may_factorise(self.choices, self.structure, self._options):
            self._choose_options(factorise=True)
            again = outcome.at.reweighted()
            return self._run(again, rules(self.tuning), None).after(outcome.history)
        return outcome

    def _run(self, start: L, rules: Rules, draft: Outcome | None) -> Outcome[L]:
        backend = self._backend
        if backend is None or self._unusable:
            backend = self.set_up(start)
        # An exception or a failed factorisation leaves PETSc's objects unusable.
        self._unusable = True
        if self.choices.monitors:
            PETSc.Sys.Print(self._heading(rules), comm=self.structure.mesh.comm)
        iteration = Iteration(backend.snes, backend.layout, self.tuning, start)
        if draft:
            iteration.relative_step = draft.relative_step
            iteration.contraction = draft.contraction
        callbacks = Callbacks(iteration, rules, self._prepare, self.goal)
        self._invalidate_stale_matrix(iteration)
        with self.choices.inserted(self._options), unwrapped():
            try:
                iteration.move(backend.solve(start, callbacks))
            except PETSc.Error as error:
                _record_failed_factorisation(backend.snes, error)
            outcome = _outcome(callbacks, self.structure.affine)
        self._unusable = outcome.verdict.reason == Reason.DIVERGED_LINEAR_SOLVE
        return outcome

    def _heading(self, rules: Rules) -> str:
        """Return the line that says which run a block of PETSc's monitor is."""
        scheme = self.choices.own.removesuffix("_") or "least_squares"
        level = "a coarser level" if self.goal == "guess" else "the finest level"
        purpose = f"the first guess on {level}" if rules.single_step else level
        return f"lsgr_fd: {scheme}, {purpose}, {self.structure.dofs:,} unknowns"

    def failed_on_options(self, outcome: Outcome) -> bool:
        """Return whether a run failed on the user's choice of solver or limit."""
        reason, chosen = outcome.verdict.reason, self.choices.chosen
        if reason == Reason.DIVERGED_LINEAR_SOLVE:
            return not self.choices.automatic
        if any(key.startswith(("snes_type", "snes_linesearch")) for key in chosen):
            return True
        if chosen.get("ksp_type") == "preonly" and not self.tuning.factorised:
            return True
        return reason == Reason.DIVERGED_MAX_IT and "snes_max_it" in chosen

    def _prepare(self, iteration: Iteration, rules: Rules) -> None:
        """Set the tolerance and the matrix of the next step."""
        if self.choices.automatic and "ksp_rtol" not in self.choices.chosen:
            # Inexact Newton: the linear solve's error is held to a share of η, not of
            # the step.
            slack = _DRAFT_SLACK if rules.draft else 1
            rtol = self._options["ksp_rtol"] * slack / iteration.relative_step
            iteration.snes.getKSP().setTolerances(rtol=min(rtol, _LOOSEST_RTOL))
        if iteration.step:
            self._invalidate_stale_matrix(iteration)

    def _invalidate_stale_matrix(self, iteration: Iteration) -> None:
        assert self._backend
        now, assembled = iteration.at.signature(), self._assembled
        tolerance = min(_STALE[self.goal] / iteration.contraction, _MOST_STALE)
        if self.tuning.increment or self.structure.affine:
            tolerance = _UNCHANGED
        kept = (
            assembled is not None
            and now.shape == assembled.shape
            and all(
                (abs(now[k] - assembled[k]) <= tolerance * abs(assembled[k])).all()
                for k in (slice(i, i + _PIECE) for i in range(0, len(now), _PIECE))
            )
        )
        if anywhere(self.structure.mesh.comm, not kept):
            self._assembled = now
            self._backend.invalidate_jacobian()

    def preconditioner(self, at: Linearisation, transposed: bool) -> Callable | None:
        """Return the last preconditioner as a map of iterates, if it suits `at`."""
        backend = self._backend
        assembled = self._assembled
        comm = self.structure.mesh.comm
        transposed &= not self.structure.definite
        usable = self.tuning.factorised if transposed else self.tuning.trusted
        if not (backend and backend.has_matrix and usable) or self._unusable:
            return None
        if assembled is None or self.structure.bounded:
            return None
        moved = ~(abs(at.signature() - assembled) <= _MOST_STALE * abs(assembled))
        if total(comm, moved) > _FEW_POINTS * total(comm, len(moved)):
            return None
        pc, layout = backend.snes.getKSP().getPC(), backend.layout
        x, y = (backend.snes.getFunction()[0].duplicate() for _ in range(2))

        def apply(rows: np.ndarray) -> np.ndarray:
            (pc.applyTranspose if transposed else pc.apply)(layout.fill(x, rows), y)
            return layout.rows(y)

        return apply


def _record_failed_factorisation(snes: PETSc.SNES, error: PETSc.Error) -> None:
    """Give SNES the reason for which KLU and UMFPACK raise; raise any other error."""
    if "FactorNumeric" not in str(error):
        raise error
    snes.getKSP().setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED)
    snes.setConvergedReason(Reason.DIVERGED_LINEAR_SOLVE)


def _outcome(callbacks: Callbacks, affine: bool) -> Outcome[Any]:
    """Return how a run ended, also where SNES ended it without the stopping test."""
    iteration = callbacks.iteration
    rules = callbacks.rules
    snes = callbacks.iteration.snes
    reason = snes.getConvergedReason()
    converged = reason > 0 and callbacks.verdict.reason > 0
    if reason in _STALLS and rules.is_stationary and rules.is_stationary(iteration):
        # At a minimum the line search finds no descent.
        reason, converged = Reason.CONVERGED_FNORM_RELATIVE, True
        snes.setConvergedReason(reason)
    elif reason == Reason.CONVERGED_ITS and not converged:
        # `snes_type ksponly` takes one step and calls no test.
        converged = iteration.step_was_solved() and affine
        callbacks.test(1, snes.getFunction()[0].norm())
        converged |= rules.single_step
    # Under bounds a step solves only the rows of the inactive set.
    suspect = not (converged or iteration.tuning.automatic or iteration.at.bounds)
    suspect &= iteration.step > 0 and reason != Reason.DIVERGED_LINEAR_SOLVE
    return Outcome(
        iteration.at,
        converged,
        callbacks.verdict._replace(reason=reason),
        iteration.history,
        suspect and not iteration.step_was_solved(),
        iteration.relative_step,
        iteration.contraction,
    )
