"""When to stop Howard's policy iteration, which is Newton's method on the chain."""

import math

import numpy as np

from ...solvers.rules import Goal, Iteration, Reason, Rules, Tuning, Verdict
from ...support.parallel import largest
from .network import Iterate

# The iteration ends once what is left of it is this part of the way that it has come.
# From a coarser level, that way is about the error of the scheme.
_TOLERANCE = {"answer": 0.02, "guess": 0.05, "error": 0.05}
# Steps and residuals this small against u are round-off. On a fine mesh the rounding
# of a residual makes steps far above the first.
_ROUND_OFF, _ROUNDED_ROW = 1e-12, 16 * np.finfo(float).eps
# Steps that hardly shrink may go on for this many more.
_LONGEST_TAIL = 10
_TINY = np.finfo(float).tiny


def howard(start: Iterate, goal: Goal, tuning: Tuning) -> Rules:
    """Return the rules of a run from this guess."""
    spacing = start.network.level.stencils.web.spacing

    def length(iteration: Iteration[Iterate]) -> np.ndarray:
        change = abs(iteration.at.u - iteration.origin.u)
        return np.array([change.max(), change.mean()])

    def stop(iteration: Iteration[Iterate]) -> Verdict:
        at, last = iteration.at, iteration.measures[-1]
        if not math.isfinite(iteration.norm):
            return Verdict(Reason.DIVERGED_DTOL)
        if not iteration.norm and not iteration.step:
            return Verdict(Reason.CONVERGED_FNORM_ABS)
        size, row = abs(at.u).max(), largest(at.network.level.comm, abs(at.residual))
        if iteration.step and (
            last[0] <= _ROUND_OFF * size or row <= _ROUNDED_ROW * size
        ):
            return Verdict(Reason.CONVERGED_SNORM_RELATIVE)
        if iteration.step > 1 and iteration.is_content:
            fall = iteration.measures[-2] - last
            left = last * np.maximum(
                last / np.maximum(fall, last / _LONGEST_TAIL + _TINY), 1
            )
            way = abs(at.u - start.u)
            # A poor guess says nothing of the error, which is at most about h.
            way = np.minimum([way.max(), way.mean()], spacing * np.ptp(at.u))
            wanted = tuning.increment or _TOLERANCE[goal] * way
            if (left <= wanted).all() and (
                tuning.trusted or iteration.step_was_solved()
            ):
                return Verdict(Reason.CONVERGED_SNORM_RELATIVE)
        return Verdict(
            Reason.DIVERGED_MAX_IT if iteration.is_last else Reason.ITERATING
        )

    return Rules(stop, length, recorded=goal == "answer")
