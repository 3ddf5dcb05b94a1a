"""The scheme of `Coupled`: Newton's method, or else pseudo-transient continuation.

That follows ∂u/∂t = N(u) by linearly implicit Euler steps, which grow as the residual
falls (PETSc's TSPSEUDO, by switched evolution relaxation). So it leads to the steady
state that attracts the guess: in economics, the limit of ever longer horizons.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc

from ....diagnostics.coefficients import check_operator, ellipticity
from ....diagnostics.theory import INDEFINITE
from ....solvers.backends import forget_pattern
from ....solvers.choices import Choices
from ....solvers.discrete import Layout
from ....solvers.newton import Outcome
from ....solvers.options import complete
from ....solvers.rules import Iteration, Progress, Rules, Tuning
from ....support.exceptions import Step, unwrapped
from ....support.parallel import anywhere, largest
from ...scheme import Guess
from ...stage import Stage
from ..guesses import isotropic_state
from ..iteration import check
from .coupling import CoupledIterate, RegimeForm
from .scheme import WeakScheme

# From a good guess Newton's method takes far fewer steps than this.
_TRIAL_STEPS = 15
# Far from any root η is huge, and no measure of the error. So an error counts as at
# most this part of u.
_MOST_ERROR = 0.01
# An affine system takes one step and one to confirm it, and so has so many iterates.
_AFFINE = 3
# A guess meant a root if they differ by less than this part of its size.
_NEAR = 0.25
# The first step is this part of the shortest time scale. A whole one would reverse a
# mode that grows at that rate, and so lead to an unstable state.
_FIRST_STEP = 0.5
# A step is at most this many times the last. The residual of a rough guess falls at
# once, and that says nothing of the slow modes.
_GROWTH = 3
# Nor may an unknown grow by much more than this part. One that is still small adds
# little to the residual, and a long step would end at a saddle point.
_RISE = 0.5
# After so many first steps, the steps are as good as Newton's.
_LONG_RUN = 1e9
# A run in which u has grown so many times since its first step has no limit.
_BLOW_UP = 1e12
_OPTIONS = {
    "ts_type": "pseudo",
    "ts_exact_final_time": "stepover",
    "ts_max_steps": 400,
    # Newton's method takes over from there, with its own stopping test.
    "ts_pseudo_frtol": 1e-9,
    "ts_pseudo_fatol": 0,
    "ts_max_snes_failures": "unlimited",
    "ts_error_if_step_fails": False,
    # One step. Unlike ksponly this fails, and TS shortens it, if N ends undefined.
    "snes_type": "newtonls",
    "snes_linesearch_type": "none",
    "snes_max_it": 1,
    "snes_convergence_test": "skip",
}


class CoupledScheme(WeakScheme):
    """The weak form of equations that read each other in any way."""

    def _check_start(self, at: CoupledIterate) -> None:
        """Raise `ValueError` if an equation falls with its own Hessian.

        It may do so far from its root, as a determinant does. So the state H = tI that
        solves it has the last word, if the equation is defined there.
        """
        for part in at.parts:
            form, tangent = part.discretisation, part.linearised.tangent
            least = ellipticity(part.linearised.coefficients[0])
            if anywhere(self.elements.comm, least < -INDEFINITE):
                other = form.tangent(isotropic_state(form, Stage()), Stage())
                defined = np.isfinite(other).all(axis=1, keepdims=True)
                tangent = np.where(defined, other, tangent)
                check_operator(form.equation, self.elements, tangent)

    def _rules(self, tuning: Tuning, draft: bool = False) -> Rules:
        rules = super()._rules(tuning, draft)

        def measure(iteration: Iteration) -> Progress:
            assert rules.measure
            found = rules.measure(iteration)
            return found._replace(error=min(found.error, _MOST_ERROR * found.size))

        return rules if self.goal == "error" else replace(rules, measure=measure)

    def without_guess(self, draft: bool = False) -> Outcome:
        """Solve from Poisson's equations if they have solutions, or else from 0."""
        at = self.form.linearise(self.form.prescribe(self.zero()), Stage())
        anchored = all(member.boundary.anchors for member in self.form.members)
        if anchored and anywhere(self.elements.comm, at.residual):
            return super().without_guess(draft)
        return self.from_guess(Guess(at.z, self._first_stage()), draft)

    def _linear_start(self, forms: Sequence[RegimeForm]) -> Outcome:
        """Solve it twice: with the other unknowns at 0, and then at what that gave."""
        first = super()._linear_start(forms)
        if not first.converged:
            return first
        return super()._linear_start([form.reading(first.at.z) for form in forms])

    def from_guess(self, guess: Guess, draft: bool = False) -> Outcome:
        """Solve by Newton's method, unless that fails or ends far off and unstable."""
        if not self.equation.steady:
            return super().from_guess(guess, draft)

        def rules(tuning: Tuning) -> Rules:
            return replace(self._rules(tuning), limit=_TRIAL_STEPS)

        check(start := self._start(guess.z, guess.stage), solved=False)
        with np.errstate(all="ignore"):
            best = self.newton.run(start, rules)
            if best.converged:
                best = self._continued(best, draft)
                done = best.converged and self._is_meant(best, start)
            else:
                done = self.newton.failed_on_options(best) or np.isnan(start.energy)
            if not done:
                stage = self._first_stage()
                end, history = _marched(self._start(start.z, stage), self.choices)
                second = super().from_guess(Guess(end, stage), draft)
                if second.converged or not best.converged:
                    best = second.after(best.history + history)
        # Only here does c tell, since a guess may be where it happens to vanish.
        super()._check_start(best.at)
        return best

    def _is_meant(self, newton: Outcome, start: CoupledIterate) -> bool:
        """Return whether a root is near the guess, or is the only one, or is stable."""
        root, comm = newton.at, self.elements.comm
        pairs = zip(root.z.T, start.z.T[: len(root.parts)], strict=False)
        near = [
            largest(comm, abs(u - v)) <= _NEAR * largest(comm, abs(u)) for u, v in pairs
        ]
        if all(near) or len(newton.history) <= _AFFINE:
            return True
        # Gershgorin's theorem, and else the maximum principle.
        return not anywhere(comm, [(w > c).any() for c, w in _reactions(root)]) or (
            root.is_cooperative
            and self.companion.has_maximum_principle(self.elements, root.z)
        )


def _reactions(at: CoupledIterate) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each equation's c, and the sum of |∂N/∂u| over the other unknowns."""
    for part, weights in zip(at.parts, at.link_weights, strict=True):
        others = part.discretisation.by_values(weights)
        yield part.linearised.coefficients[2], abs(others).sum(axis=1)


def _sizes(at: CoupledIterate) -> np.ndarray:
    """Return the largest |u| of each unknown."""
    return np.array([largest(at.elements.comm, abs(part.z[:, 0])) for part in at.parts])


def _fastest_rate(at: CoupledIterate) -> float:
    """Return the largest of reaction, of u's relative change, and of transport."""
    comm, rates = at.elements.comm, [0.0]
    for part, (c, others), size in zip(
        at.parts, _reactions(at), _sizes(at), strict=True
    ):
        N, upwinding = part.linearised.tangent[:, 0], part.interior.upwinding
        rates += [
            largest(comm, abs(c) + others),
            at.elements.mean(abs(N)) / size if size else 0.0,
            upwinding.speed + upwinding.diffusion / upwinding.metric.area,
        ]
    return max(rates) or 1.0


def _marched(at: CoupledIterate, choices: Choices) -> tuple[np.ndarray, list[Step]]:
    """Return the iterate after a long time, and the record of the steps; collective.

    If the run blows up, the iterate is the one that it started from.
    """
    form, stage, comm = at.discretisation, at.stage, at.elements.comm
    layout, assembler = Layout(at.z.shape[1]), form.assembler()
    history: list[Step] = []
    start, sizes = at.z, [_sizes(at)]

    def at_vector(X: PETSc.Vec) -> CoupledIterate:
        nonlocal at
        if anywhere(comm, (z := layout.rows(X)) != at.z):
            at = form.linearise(z, stage)
        return at

    def residual(_: PETSc.TS, t: float, X: PETSc.Vec, *vectors: PETSc.Vec) -> None:
        # A linearly implicit step reads it only where ∂u/∂t = 0.
        assembler.vector(at_vector(X), vectors[1])

    def jacobian(
        ts: PETSc.TS, t: float, X: PETSc.Vec, _: PETSc.Vec, shift: float, *J: PETSc.Mat
    ) -> None:
        # A stage's discount is added to c in the matrix alone.
        here = at_vector(X)
        assembler.matrix(here.moved(here.z, replace(stage, discount=shift)), J[0])
        forget_pattern(ts.snes.ksp)

    def after_step(ts: PETSc.TS) -> None:
        last, here = ts.getTime() - ts.getPrevTime(), at_vector(ts.getSolution())
        sizes.append(_sizes(here))
        rise = np.nan_to_num(sizes[-1] / sizes[-2] - 1).max()
        longest = last * _RISE / max(rise, _RISE / _GROWTH)
        # The residual rises while u leaves an unstable state, and that is no setback.
        ts.setTimeStep(max(min(ts.getTimeStep(), longest), min(step, 2 * last)))
        norm, count = ts.snes.getFunctionNorm(), ts.snes.ksp.getIterationNumber()
        history.append(Step(math.sqrt(here.energy), norm, count))
        if not sizes[-1].max() <= _BLOW_UP * sizes[1].max():
            layout.fill(ts.getSolution(), start)
            ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_USER)

    step = _FIRST_STEP / _fastest_rate(at)
    options = {"ts_time_step": step, "ts_max_time": _LONG_RUN * step} | _OPTIONS
    options |= {k: v for k, v in choices.chosen.items() if k.startswith("ts_")}
    matrix, ts = assembler.allocate(), PETSc.TS().create(comm)
    X, F = matrix.createVecs()
    ts.setOptionsPrefix(choices.prefix)
    ts.setIFunction(residual, F)
    ts.setIJacobian(jacobian, matrix)
    ts.setPostStep(after_step)
    linear = complete(choices, form.structure, factorise=True)
    try:
        with choices.inserted(linear | options), unwrapped(), np.errstate(all="ignore"):
            ts.setFromOptions()
            ts.solve(layout.fill(X, at.z))
    finally:
        ts.destroy()
        matrix.destroy()
    return layout.rows(X), history
