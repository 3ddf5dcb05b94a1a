"""Hand a discretisation to PETSc's SNES."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic

import numpy as np
from firedrake.petsc import PETSc

from ..support.exceptions import Step, unwrapped
from ..support.parallel import anywhere, total
from ..support.progress import phase
from .backends import Backend, backend_for
from .choices import Choices
from .discrete import Discretisation, Linearisation
from .options import complete, may_factorise
from .rules import Goal, Iteration, L, Progress, Reason, Rules, Tuning
from .stopping import Verdict, stopping_test

# The matrix and its preconditioner are kept while no coefficient moves by more. That
# trades assemblies against steps. Two digits of an error are enough.
_DRIFT = {"answer": 2e-3, "guess": 2e-3, "error": 5e-2}
# An older matrix will do while the steps shrink fast, but none that is further off.
_MOST_DRIFT = 0.1
# Where steps must be exact: equal steps in time differ by round-off.
_NO_DRIFT = 1e-11
# A preconditioner still serves a Krylov method if `_MOST_DRIFT` fails at so few points.
_FEW = 0.05
# A linear solve gains at least one digit, however little of the step is left to take.
_LOOSEST = 0.1
# A draft's may leave this many times the usual error.
_DRAFT_SLACK = 100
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
    rough_steps
        Whether a failed run's steps did not solve their linear systems.
    """

    at: L
    converged: bool
    verdict: Verdict
    history: list[Step]
    rough_steps: bool = False
    share_left: float = 1.0
    contraction: float = 1.0

    def after(self, history: list[Step]) -> "Outcome[L]":
        """Return it as the sequel of earlier steps."""
        return replace(self, history=history + self.history[bool(history) :])


class Newton:
    """Newton's method for one discretisation, whatever its data; collective.

    It keeps SNES, the matrix and the preconditioner from one run to the next.
    """

    def __init__(
        self, discretisation: Discretisation, choices: Choices, goal: Goal = "answer"
    ) -> None:
        self.structure, self.choices, self.goal = (
            discretisation.structure,
            choices,
            goal,
        )
        self._assembler = discretisation.assembler()
        self._backend: Backend | None = None
        self._assembled: np.ndarray | None = None
        self._spoilt = False
        self._choose(factorise=False)

    def _choose(self, factorise: bool) -> None:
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
        self._backend, self._assembled, self._spoilt = None, None, False

    def run(
        self, start: L, rules: Callable[[Tuning], Rules], draft: Outcome | None = None
    ) -> Outcome[L]:
        """Iterate from `start`, or carry on with an unfinished `draft`."""
        outcome = self._run(start, rules(self.tuning), draft)
        stalled = outcome.verdict.reason == Reason.DIVERGED_LINEAR_SOLVE
        if stalled and may_factorise(self.choices, self.structure, self._options):
            self._choose(factorise=True)
            again = outcome.at.reweighted()
            return self._run(again, rules(self.tuning), None).after(outcome.history)
        return outcome

    def _run(self, start: L, rules: Rules, draft: Outcome | None) -> Outcome[L]:
        backend = self._backend
        if backend is None or self._spoilt:
            backend = self.set_up(start)
        # An exception or a failed factorisation leaves PETSc's objects unusable.
        self._spoilt = True
        iteration = Iteration(backend.snes, backend.layout, self.tuning, start)
        if draft:
            iteration.share_left = draft.share_left
            iteration.contraction = draft.contraction
        course = _Course(iteration, rules, self._prepare, self.goal)
        self._check_matrix(iteration)
        with self.choices.inserted(self._options), unwrapped():
            try:
                iteration.move(backend.solve(start, course))
            except PETSc.Error as error:
                _record_failed_factorisation(backend.snes, error)
            outcome = course.outcome(self.structure.affine)
        self._spoilt = outcome.verdict.reason == Reason.DIVERGED_LINEAR_SOLVE
        return outcome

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
            # The error that a step may leave is a part of η, not of the step itself.
            slack = _DRAFT_SLACK if rules.draft else 1
            rtol = self._options["ksp_rtol"] * slack / iteration.share_left
            iteration.snes.getKSP().setTolerances(rtol=min(rtol, _LOOSEST))
        if iteration.step:
            self._check_matrix(iteration)

    def _check_matrix(self, iteration: Iteration) -> None:
        assert self._backend
        now, then = iteration.at.signature(), self._assembled
        drift = min(_DRIFT[self.goal] / iteration.contraction, _MOST_DRIFT)
        if self.tuning.increment or self.structure.affine:
            drift = _NO_DRIFT
        comm = self.structure.mesh.comm
        if then is None or now.shape != then.shape:
            kept = False
        else:
            kept = bool((abs(now - then) <= drift * abs(then)).all())
        if anywhere(comm, not kept):
            self._assembled = now
            self._backend.invalidate_jacobian()

    def preconditioner(self, at: Linearisation, transposed: bool) -> Callable | None:
        """Return the last one as a map of rows, if it is fixed and still suits `at`."""
        backend, then, comm = self._backend, self._assembled, self.structure.mesh.comm
        transposed &= not self.structure.definite
        usable = self.tuning.factorised if transposed else self.tuning.trusted
        if not (backend and backend.has_matrix and usable) or self._spoilt:
            return None
        if then is None or self.structure.bounded:
            return None
        moved = ~(abs(at.signature() - then) <= _MOST_DRIFT * abs(then))
        if total(comm, moved) > _FEW * total(comm, len(moved)):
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


class _Course:
    """SNES's callbacks in one run, which put the rules to the iteration."""

    def __init__(
        self,
        iteration: Iteration,
        rules: Rules,
        prepare: Callable[[Iteration, Rules], None],
        goal: Goal,
    ) -> None:
        self.iteration, self._rules, self._prepare = iteration, rules, prepare
        self.minimises, self.stretches = rules.minimises, rules.stretch is not None
        self._goal = goal
        self._recorded = not rules.rough and goal != "error"
        self._verdict = Verdict()

    def objective(self, X: PETSc.Vec) -> float:
        E = self.iteration.move(X).energy
        # PETSc takes NaN for a fatal error, where a shorter step would do.
        return E / 2 if math.isfinite(E) else float(np.finfo(float).max)

    def test(self, step: int, norm: float) -> int:
        iteration = self.iteration
        η = math.sqrt(iteration.at.energy) if self._recorded else math.nan
        linear = iteration.snes.getKSP().getIterationNumber() if step else 0
        iteration.history.append(Step(η, norm, linear))
        measure = self._rules.measure
        iteration.progress.append(measure(iteration) if measure else Progress())
        self._verdict = verdict = stopping_test(iteration, self._rules, self._goal)
        if forecast := iteration.progress[-1].forecast:
            iteration.contraction = min(forecast / iteration.share_left, 1)
            iteration.share_left = forecast
        if verdict.reason == Reason.ITERATING:
            iteration.depart()
        return verdict.reason

    def before_step(self) -> None:
        iteration, snes = self.iteration, self.iteration.snes
        if not iteration.history:
            # `snes_type ksponly` asks no test before its step.
            self.test(0, snes.getFunction()[0].norm())
            iteration.depart()
        if (
            iteration.step
            and (at := self._rules.reweight(iteration)) is not iteration.at
        ):
            iteration.at = at
            X = iteration.layout.fill(snes.getSolution(), at.z)
            snes.computeFunction(X, snes.getFunction()[0])
            iteration.depart()
        self._prepare(iteration, self._rules)

    def stretch(self, X: PETSc.Vec, step: PETSc.Vec) -> bool:
        rule = self._rules.stretch
        self.iteration.stretch = factor = rule(self.iteration, X, step) if rule else 1.0
        step.scale(factor)
        return factor != 1

    def outcome(self, affine: bool) -> Outcome[Any]:
        iteration, snes = self.iteration, self.iteration.snes
        reason = snes.getConvergedReason()
        converged = reason > 0 and self._verdict.reason > 0
        if reason in _STALLS and self._rules.is_stationary(iteration):
            # At a minimum there is no descent to find.
            snes.setConvergedReason(reason := Reason.CONVERGED_FNORM_RELATIVE)
            converged = True
        elif reason == Reason.CONVERGED_ITS and not converged:
            # `snes_type ksponly` takes one step and asks no test.
            converged = iteration.step_was_solved() and affine
            self.test(1, snes.getFunction()[0].norm())
            converged |= self._rules.rough
        # Under bounds a step solves only a part of the system.
        suspect = not (converged or iteration.tuning.automatic or iteration.at.bounds)
        suspect &= iteration.step > 0 and reason != Reason.DIVERGED_LINEAR_SOLVE
        return Outcome(
            iteration.at,
            converged,
            self._verdict._replace(reason=reason),
            iteration.history,
            suspect and not iteration.step_was_solved(),
            iteration.share_left,
            iteration.contraction,
        )
