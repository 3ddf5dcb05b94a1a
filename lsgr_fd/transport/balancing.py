"""The rules of Newton's method for optimal transport in the weak form.

Each step is damped until the next one, with the same matrix, would be shorter. That is
Deuflhard's natural monotonicity test. PETSc's own, `nleqerr`, would measure the
constant in u, which carries λ.
"""

import math

import numpy as np
from firedrake.petsc import PETSc

from ..schemes.weak.discretisation import Residual
from ..schemes.weak.policy_iteration import ERROR_TOLERANCE, GUESS_TOLERANCE, NO_SHORTER
from ..solvers.rules import Goal, Iteration, Reason, Rules, Tuning, Verdict
from ..support.parallel import total
from .densities import Densities

# A step that must be damped below this is a setback; after so many the stage fails.
_SHORTEST, _SETBACKS = 1 / 20, 2
# A stage of a continuation that takes more steps than this was too long a stride.
_PATIENCE = 30
# Lengths of a step, in widths of the target's blur: one that needs no damping; one that
# ends a stage on the way; and those that end the last, if the target is sharp, or if
# the steps no longer shrink. To settle far more finely than the blur gains nothing.
_HARMLESS, _ON_THE_WAY, _SHARP, _STUCK = 0.01, 0.4, 0.05, 1e-3
# A step this small against g is round-off.
_ROUND_OFF = 1e-11
# A step of the part t must shorten the next by this times t.
_CONTRACTION = 0.25


def balancing(densities: Densities, tuning: Tuning, goal: Goal) -> Rules:
    """Return the rules, which refit the weights at each step to balance the mass."""
    damping = _Damping(densities.blur.width)
    return Rules(
        stop=_Balanced(densities, damping, goal),
        stretch=None if tuning.snes_type == "ksponly" else damping,
        reweigh=lambda iteration: iteration.at.reweighed(),
    )


def _size(iteration: Iteration[Residual], z: np.ndarray) -> float:
    """Return the root mean square of an iterate's part in g."""
    comm = iteration.at.elements.comm
    return math.sqrt(total(comm, z[:, 1:] ** 2) / total(comm, len(z)))


class _Damping:
    """The step rule, with the `lengths` of the undamped steps, and its `setbacks`."""

    def __init__(self, width: float) -> None:
        self._width, self.lengths, self.setbacks = width, [math.inf], 0

    def __call__(
        self, iteration: Iteration[Residual], X: PETSc.Vec, step: PETSc.Vec
    ) -> float:
        snes, rows, factor = iteration.snes, iteration.layout.rows, 1.0
        self.lengths.append(length := _size(iteration, rows(step)))
        trial, residual, second = (X.duplicate() for _ in range(3))
        while length > _HARMLESS * self._width:
            trial.waxpy(-factor, step, X)
            snes.computeFunction(trial, residual)
            if np.isfinite(residual.norm()):
                snes.ksp.solve(residual, second)
                if (
                    _size(iteration, rows(second))
                    <= (1 - _CONTRACTION * factor) * length
                ):
                    break
            factor /= 2
            if factor < _SHORTEST:
                self.setbacks += 1
                break
        return factor


class _Balanced:
    """Stop when a step moves g by a small part of η, or of the target's blur."""

    def __init__(self, densities: Densities, damping: _Damping, goal: Goal) -> None:
        self._densities, self._damping, self._goal = densities, damping, goal

    def __call__(self, iteration: Iteration[Residual]) -> Verdict:
        lengths = self._damping.lengths
        stuck = len(lengths) > 1 and lengths[-1] > NO_SHORTER * lengths[-2]
        if not iteration.norm or (
            len(lengths) > 1
            and lengths[-1] <= self._enough(iteration, stuck)
            and (iteration.tuning.trusted or iteration.step_was_solved())
            and (iteration.is_last or iteration.is_content or stuck)
        ):
            return Verdict(Reason.CONVERGED_SNORM_RELATIVE)
        if iteration.is_last:
            return Verdict(Reason.DIVERGED_MAX_IT)
        if self._damping.setbacks > _SETBACKS or iteration.step >= _PATIENCE:
            return Verdict(Reason.DIVERGED_LINE_SEARCH)
        return Verdict()

    def _enough(self, iteration: Iteration[Residual], stuck: bool) -> float:
        """Return the length of a step that need not be followed by another."""
        at, tuning, width = iteration.at, iteration.tuning, self._densities.blur.width
        if at.stage.progress < 1:
            return _ON_THE_WAY * width
        round_off = _ROUND_OFF * _size(iteration, at.z)
        if self._goal == "error":
            return max(ERROR_TOLERANCE * self._damping.lengths[1], round_off)
        floor = _SHARP if self._densities.is_sharp else _STUCK * stuck
        tolerance = GUESS_TOLERANCE if self._goal == "guess" else tuning.decrease
        wanted = tuning.increment or tolerance * iteration.history[-1].estimate
        size = at.elements.cells.length ** (at.elements.d / 2)
        return max(wanted / size, floor * width, round_off)
