"""The stopping test of every scheme.

An iteration ends once its algebraic error is a small share of the discretisation
error. A scheme supplies only its measure of both, as a `Progress`.
"""

from typing import NamedTuple

import numpy as np

from .rules import Goal, Iteration, Progress, Reason, Rules

# The algebraic error that is allowed, over the discretisation error: in a guess for a
# finer level, and in an estimate of an error. An answer's is `Rules.tolerance`.
_SHARE = {"answer": 0.0, "guess": 0.05, "error": 0.3}
# A draft may have this many times an answer's algebraic error: ten times in η².
_DRAFT = 10**0.5
# A step this small against the iterate is round-off.
_ROUND_OFF = 1e-12
# A linear solve that ends at `ksp_max_it` must have reduced its residual by this.
_TWO_DIGITS = 0.01


class Verdict(NamedTuple):
    """A reason to stop, or `Reason.ITERATING`.

    Attributes
    ----------
    unfinished
        Whether the iterate is accepted only as a draft.
    unsettled
        Whether it is accepted only because the iterates are in a small limit cycle.
    chatters
        Whether it is accepted as one of several iterates that are all within the error.
    """

    reason: int = Reason.ITERATING
    unfinished: bool = False
    unsettled: bool = False
    chatters: bool = False


def stopping_test(iteration: Iteration, rules: Rules, goal: Goal) -> Verdict:
    """Return whether to stop at the last iterate, and why; collective."""
    progress = iteration.progress[-1]
    if not np.isfinite(iteration.norm) or np.isnan(progress.step).any():
        return Verdict(Reason.DIVERGED_DTOL)
    if not iteration.norm or progress.at_round_off:
        return Verdict(Reason.CONVERGED_FNORM_ABS)
    if not iteration.step:
        return Verdict()
    if rules.single_step:
        return Verdict(Reason.CONVERGED_ITS)
    if _was_cut_off(iteration):
        return Verdict(Reason.DIVERGED_LINEAR_SOLVE)
    if rules.measure is None:
        # A second exact step is iterative refinement, and a third would gain nothing.
        if iteration.meets_tolerances or iteration.step > 1:
            return Verdict(Reason.CONVERGED_FNORM_RELATIVE)
    elif verdict := _accepted(iteration, progress, rules, goal):
        return verdict
    if iteration.is_last:
        return Verdict(Reason.DIVERGED_MAX_IT)
    if progress.stalled:
        return Verdict(Reason.DIVERGED_LINE_SEARCH)
    past_limit = iteration.step >= rules.limit
    return Verdict(Reason.DIVERGED_DTOL if past_limit else Reason.ITERATING)


def _accepted(
    iteration: Iteration, progress: Progress, rules: Rules, goal: Goal
) -> Verdict | None:
    """Return the verdict if what is left of the algebraic error is small enough."""
    if progress.suffices or np.all(progress.step <= _ROUND_OFF * progress.size):
        return Verdict(Reason.CONVERGED_SNORM_RELATIVE)
    share = max(_SHARE[goal], rules.tolerance)
    wanted = iteration.tuning.increment or share * progress.error
    # PETSc's tolerances ask for more steps, but not once those stop shrinking.
    petsc_agrees = iteration.meets_tolerances or iteration.is_last or progress.setback
    small = petsc_agrees and bool(np.all(progress.left <= wanted))
    draft = rules.draft and (progress.forecast or 1) < _DRAFT * rules.tolerance
    if (small or draft or progress.cycles) and iteration.step_is_reliable():
        return Verdict(
            Reason.CONVERGED_SNORM_RELATIVE,
            unfinished=draft and not small,
            unsettled=progress.cycles and not small,
            chatters=progress.chatters,
        )
    return None


def _was_cut_off(iteration: Iteration) -> bool:
    """Return whether the linear solve met `ksp_max_it` with a large residual."""
    ksp = iteration.snes.getKSP()
    if ksp.getIterationNumber() < ksp.getTolerances()[3]:
        return False
    return ksp.getResidualNorm() > _TWO_DIGITS * iteration.residual.norm()
