"""The rules of policy iteration: semismooth Newton for a form without an objective.

Steps are taken in full, but at most double in length. One that is no shorter than the
two before is a setback, and a sign of a cycle: the next is halved, and its matrix has
artificial viscosity.
"""

import math
from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc

from ....solvers.rules import Goal, Iteration, Progress, Rules, Tuning
from ....support.parallel import anywhere, largest, range_of
from .coupling import CoupledForm, CoupledIterate
from .discretisation import WeakForm, WeakIterate

Equations = WeakIterate | CoupledIterate
"""The weak form of one field or several, at an iterate."""

# A step of more than this part of the earlier ones counts as no shorter.
NO_SHORTER = 0.9
# Steps this small against u are round-off, if they no longer shrink.
_ROUND_OFF = 1e-7
# A stage of the continuation takes at most so many steps. It ends sooner once its
# residual is halved and a step moves u by less than this part of its range.
_STAGE_STEPS, _HALVED, _STAGE_CHANGE_OF_U = 4, 0.5, 0.3
# A policy chatters harmlessly if, after so many setbacks, the steps are within this
# part of η, and change p nowhere by more than this part of its largest value.
_CHATTER_SETBACKS, _WITHIN_ERROR, _SMALL_CHANGE_OF_P = 2, 0.3, 0.03
# After so many setbacks the iterates are in a limit cycle. It is accepted, with a
# warning, if u moves by less than this part of its range.
_CYCLE_SETBACKS, _SMALL_CHANGE_OF_U = 8, 0.1
# A bound on the condition number of a linear step in time: its relative error is at
# most this times its relative residual.
_CONDITION = 10
# A step is halved at most so often to find where the equation is defined.
_HALVINGS = 20
# The artificial viscosity after a setback; with more, the steps creep and do not
# settle. Each other step divides it by the second number, and it ends below the third.
_ARTIFICIAL_VISCOSITY, _VISCOSITY_DECAY, _LEAST_VISCOSITY = 0.1, 3, 0.02


def policy_iteration(
    form: WeakForm | CoupledForm,
    tuning: Tuning,
    goal: Goal,
    is_viscous: bool = False,
    relaxed: bool = False,
) -> Rules:
    """Return the weak form's rules.

    If it `is_viscous`, a setback adds artificial viscosity, as a kink needs. If it is
    `relaxed`, every step is halved.
    """
    equation, direct = form.equation, tuning.factorised and not form.structure.far
    if equation.affine and tuning.whole_steps and (direct or goal == "error"):
        return Rules()
    # An active set cannot cycle in a linear equation, and its steps may well grow.
    damped = tuning.searches_a_line and not equation.affine_residual

    def reweight(iteration: Iteration[Equations]) -> Equations:
        at = iteration.at
        drifts = any(part.interior.upwinding.speed for part in at.parts)
        if is_viscous and damped and drifts and not at.stage.is_regularised:
            viscosity = at.stage.artificial_viscosity
            if iteration.progress[-1].setback:
                viscosity = _ARTIFICIAL_VISCOSITY
            elif viscosity > _LEAST_VISCOSITY:
                viscosity /= _VISCOSITY_DECAY
            else:
                viscosity = 0.0
            at = with_artificial_viscosity(at, viscosity)
        fixed = equation.affine_residual and not (
            at.stage.penalty_width or at.stage.discount
        )
        return at if fixed else at.reweighted()

    step_factor = _StepDamping(relaxed) if damped else None
    return Rules(_Measure(goal, damped), tuning.decrease, step_factor, reweight)


def with_artificial_viscosity(at: Equations, viscosity: float) -> Equations:
    """Return the equations with this artificial viscosity in their matrix."""
    if viscosity == at.stage.artificial_viscosity:
        return at
    return at.moved(at.z, replace(at.stage, artificial_viscosity=viscosity))


def _values(at: Equations) -> np.ndarray:
    """Return u over the domain's size, and p, by (field, point).

    A free mean of u is left out, since it stands for a change of λ.
    """
    values = np.stack(
        [part.linearised.state[:, : 1 + at.elements.d] for part in at.parts]
    )
    values[..., 0] -= [[part.interior.mean] for part in at.parts]
    values[..., 0] /= at.elements.cells.length
    return values


def _norm(at: Equations, values: np.ndarray) -> float:
    mean = at.elements.mean(np.einsum("jpi,jpi->p", values, values))
    return math.sqrt(mean * at.elements.cells.length**at.elements.d)


class _StepDamping:
    """Damp the step, and halve it until the equation is defined at its end."""

    def __init__(self, relaxed: bool) -> None:
        self._relaxed, self._last = relaxed, math.inf

    def __call__(
        self, iteration: Iteration[Equations], X: PETSc.Vec, step: PETSc.Vec
    ) -> float:
        length, comm = step.norm(), iteration.at.elements.comm
        # A step that finds λ is mostly a large constant.
        limit = math.inf if iteration.at.stage.discount else 2 * self._last
        factor = limit / length if limit < length else 1.0
        self._last = length * factor or math.inf
        if self._relaxed or iteration.progress[-1].setback:
            factor /= 2
        end = X.duplicate()
        for _ in range(_HALVINGS):
            end.waxpy(-factor, step, X)
            sums = [part.linearised.tangent.sum() for part in iteration.move(end).parts]
            if not anywhere(comm, ~np.isfinite(sums)):
                break
            factor /= 2
        return factor


class _Measure:
    """Measures the undamped step in H¹, and the error of ∇u by η."""

    def __init__(self, goal: Goal, damped: bool) -> None:
        self._goal, self._damped = goal, damped

    def __call__(self, iteration: Iteration[Equations]) -> Progress:
        at = iteration.at
        if not iteration.step:
            self._first = _values(at) if self._goal == "error" else 0.0
            return Progress()
        elements, values = at.elements, _values(at)
        change = (values - _values(iteration.origin)) / iteration.step_factor
        least = max(part.least_size for part in at.parts)
        size = _norm(at, values) + least * elements.cells.length ** (elements.d / 2 - 1)
        step = _norm(at, change)
        if not math.isfinite(step + size):
            return Progress(step=math.nan)
        earlier = max(float(before.step) for before in iteration.progress[-2:])
        setback = step > NO_SHORTER * earlier
        progress = Progress(
            step,
            error=iteration.history[-1].estimate,
            size=size,
            at_round_off=setback and step <= _ROUND_OFF * size,
            setback=setback,
        )
        if at.stage.is_regularised:
            return progress._replace(suffices=_ends_a_stage(iteration, values, change))
        if self._goal == "error":
            correction = _norm(at, values - self._first)
            return progress._replace(
                left=step, error=correction, suffices=iteration.is_last
            )
        if not (iteration.tuning.whole_steps or _residual_is_halved(iteration)):
            return progress
        equation, left = at.discretisation.equation, step
        if equation.affine_residual and not equation.steady:
            # A step in time is well conditioned, so its residual tells what is left.
            reduction = iteration.norm / iteration.history[-2].gradient_norm
            left *= min(_CONDITION * reduction, 1)
        setbacks = setback + sum(before.setback for before in iteration.progress)
        within = self._damped and step <= _WITHIN_ERROR * progress.error
        if not (within and setbacks >= _CHATTER_SETBACKS):
            return progress._replace(left=left)
        # Where the policy chatters, the iterates cycle within their own error. But a
        # misplaced kink inflates η, and shows as a large change of p at some point.
        comm = elements.comm
        of_p, largest_p = (largest(comm, abs(v[..., 1:])) for v in (change, values))
        of_u, width = _change_of_u(at, values, change)
        return progress._replace(
            left=0 if of_p <= _SMALL_CHANGE_OF_P * largest_p else left,
            chatters=True,
            cycles=setbacks >= _CYCLE_SETBACKS and of_u <= _SMALL_CHANGE_OF_U * width,
        )


def _ends_a_stage(
    iteration: Iteration[Equations], values: np.ndarray, change: np.ndarray
) -> bool:
    """Return whether the iterate is a good enough guess for the next stage."""
    at = iteration.at
    of_u, width = _change_of_u(at, values, change)
    if at.stage.penalty_width and (depth := max(map(_penetration, at.parts))):
        # A contact set that lags behind would never catch up.
        width = min(width, depth)
    done = _residual_is_halved(iteration) and of_u <= _STAGE_CHANGE_OF_U * width
    return done or iteration.step >= _STAGE_STEPS


def _penetration(at: WeakIterate) -> float:
    """Return how far u is beyond any obstacles, over the domain's size."""
    obstacles = at.discretisation.obstacles
    excess = obstacles.excess(at.linearised.state[:, 0]) if obstacles else 0.0
    return largest(at.elements.comm, abs(excess)) / at.elements.cells.length


def _residual_is_halved(iteration: Iteration[Equations]) -> bool:
    return iteration.norm <= _HALVED * iteration.history[0].gradient_norm


def _change_of_u(
    at: Equations, values: np.ndarray, change: np.ndarray
) -> tuple[float, float]:
    """Return the largest change of u, and the widest range of a field."""
    comm = at.elements.comm
    width = max(range_of(comm, u) for u in values[..., 0])
    return largest(comm, abs(change[..., 0])), width
