"""The rules of Newton's method for optimal transport in the weak form.

Each step is damped until the next one, with the same matrix, would be shorter. That is
Deuflhard's natural monotonicity test. PETSc's own, `nleqerr`, would measure the
constant in u, which carries λ.
"""

import math
from functools import partial

import numpy as np
from firedrake.petsc import PETSc

from ..schemes.galerkin.weak.discretisation import WeakIterate
from ..schemes.galerkin.weak.policy_iteration import NO_SHORTER
from ..solvers.rules import Goal, Iteration, Progress, Rules, Tuning
from ..support.parallel import total
from .densities import Marginals

# The least damping factor. A stage fails once so many steps have needed less.
_SHORTEST, _SETBACKS = 1 / 20, 2
# A stage of the continuation that needs more Newton steps than this has failed.
_MOST_STEPS = 30
# Norms of a Newton step, in units of the target's blur: one that needs no damping; one
# that ends an intermediate stage; and those that end the last stage, if the target is
# sharp, or if the steps stagnate. Converging far below the blur gains nothing.
_UNDAMPED, _INTERMEDIATE, _SHARP, _STAGNANT = 0.01, 0.4, 0.05, 1e-3
# With the damping factor t, the simplified Newton step must be shorter than the step by
# this fraction times t.
_CONTRACTION = 0.25


def damped_newton(densities: Marginals, tuning: Tuning, goal: Goal) -> Rules:
    """Return the rules, which refit the weights at each step to balance the mass."""
    damping = _Damping(densities.blur.width)
    return Rules(
        measure=partial(_progress, densities, damping, goal),
        tolerance=tuning.decrease,
        step_factor=None if tuning.snes_type == "ksponly" else damping,
        reweight=lambda iteration: iteration.at.reweighted(),
    )


def _size(iteration: Iteration[WeakIterate], z: np.ndarray) -> float:
    """Return the root mean square of an iterate's part in g."""
    comm = iteration.at.elements.comm
    return math.sqrt(total(comm, z[:, 1:] ** 2) / total(comm, len(z)))


class _Damping:
    """The line search. It records the undamped steps' `lengths`, and its failures."""

    def __init__(self, width: float) -> None:
        self._width, self.lengths, self.setbacks = width, [math.inf], 0

    def __call__(
        self, iteration: Iteration[WeakIterate], X: PETSc.Vec, step: PETSc.Vec
    ) -> float:
        snes, rows, factor = iteration.snes, iteration.layout.rows, 1.0
        self.lengths.append(length := _size(iteration, rows(step)))
        trial, residual, simplified = (X.duplicate() for _ in range(3))
        while length > _UNDAMPED * self._width:
            trial.waxpy(-factor, step, X)
            snes.computeFunction(trial, residual)
            if np.isfinite(residual.norm()):
                snes.ksp.solve(residual, simplified)
                bound = (1 - _CONTRACTION * factor) * length
                if _size(iteration, rows(simplified)) <= bound:
                    break
            factor /= 2
            if factor < _SHORTEST:
                self.setbacks += 1
                break
        return factor


def _progress(
    densities: Marginals,
    damping: _Damping,
    goal: Goal,
    iteration: Iteration[WeakIterate],
) -> Progress:
    """Measure a step by its change of g in L², against η or the target's blur."""
    at, lengths, width = iteration.at, damping.lengths, densities.blur.width
    if len(lengths) == 1:
        return Progress()
    stagnant = lengths[-1] > NO_SHORTER * lengths[-2]
    is_intermediate = at.stage.progress < 1
    floor = _SHARP if densities.is_sharp else _STAGNANT * stagnant
    root_of_volume = at.elements.cells.length ** (at.elements.d / 2)
    step = left = root_of_volume * lengths[-1]
    if is_intermediate:
        left = 0 if lengths[-1] <= _INTERMEDIATE * width else math.inf
    elif goal != "error" and lengths[-1] <= floor * width:
        left = 0
    η = iteration.history[-1].estimate
    return Progress(
        step,
        left,
        error=root_of_volume * lengths[1] if goal == "error" else η,
        size=root_of_volume * _size(iteration, at.z),
        setback=stagnant,
        stalled=damping.setbacks > _SETBACKS or iteration.step >= _MOST_STEPS,
    )
