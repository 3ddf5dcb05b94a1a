"""The stopping test of Howard's policy iteration, which is Newton's method here."""

import numpy as np

from ...solvers.rules import Iteration, Progress, Rules, Tuning
from ...support.parallel import largest, range_of, total
from .levels import GridLevel
from .sweep import sweeps, swept
from .system import ChainIterate

# The iteration ends once its remaining error is this part of the change from the guess.
# For a guess from a coarser level, that change is about the discretisation's error.
_TOLERANCE = 0.02
# A residual this small against u is round-off. On a fine mesh, it causes steps that are
# far above the round-off of u.
_ROUNDED_ROW = 16 * np.finfo(float).eps
# If the steps hardly shrink, the remaining error is taken as so many of them.
_LONGEST_TAIL = 10
# By this step Newton's method has converged unless the policy creeps. A sweep, which
# costs two steps, then precedes each. Only the plain chain takes it, since a correction
# would depend on the path, and so on the order of the nodes and on the ranks.
_CREEPING = 8
_TINY = np.finfo(float).tiny


def howard(start: ChainIterate, tuning: Tuning, limit: float = np.inf) -> Rules:
    """Return the rules of a run from this guess, which gives up at a step."""
    level = start.system.level

    def measure(iteration: Iteration[ChainIterate]) -> Progress:
        if not iteration.step:
            return Progress()
        at, step = iteration.at, _norms(level, iteration.at.u - iteration.origin.u)
        # The steps to come are taken as a geometric series, if two are known.
        fall = iteration.progress[-1].step - step
        tail = np.maximum(step / np.maximum(fall, step / _LONGEST_TAIL + _TINY), 1)
        # A poor guess says nothing of the error, which is at most about h.
        most = level.stencils.node_set.spacing * range_of(level.comm, at.u)
        size = largest(level.comm, abs(at.u))
        residual = largest(level.comm, abs(at.residual))
        return Progress(
            step,
            left=step * tail if iteration.step > 1 else np.inf,
            error=np.minimum(_norms(level, at.u - start.u), most),
            size=size,
            at_round_off=bool(residual <= _ROUNDED_ROW * size),
        )

    def before_step(iteration: Iteration[ChainIterate]) -> ChainIterate:
        at, late = iteration.at, iteration.step >= _CREEPING
        return swept(at) if late and at.deferred is None and sweeps(at.system) else at

    return Rules(measure, _TOLERANCE, reweight=before_step, limit=limit)


def _norms(level: GridLevel, change: np.ndarray) -> np.ndarray:
    """Return the largest and the mean size of a change of u."""
    sizes, count = abs(change), level.numbering.size * change.shape[1]
    return np.array([largest(level.comm, sizes), total(level.comm, sizes) / count])
