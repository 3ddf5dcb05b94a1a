"""Move a solution to the root of its residual, with the weights fitted there.

A solve stops well within its own error, and lets its weights lag. But only the root
itself is a smooth function of the data.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc

from ..schemes.galerkin.form import GalerkinIterate
from ..schemes.galerkin.scheme import GalerkinResult
from ..schemes.galerkin.weak.discretisation import DISCOUNT
from ..solvers.discrete import Layout
from ..solvers.frozen import FrozenSystem
from ..solvers.rules import Reason
from ..support.exceptions import unwrapped
from ..support.parallel import total

# The iteration ends at round-off against the iterate, or after so many steps.
_ROUND_OFF, _MOST_STEPS = 1e-12, 100
# It has met a floor, such as a policy that chatters at a point, if so many steps do not
# lower the residual to this part.
_WINDOW, _PROGRESS = 6, 0.7


def sharpened(answer: GalerkinResult) -> GalerkinResult:
    """Return the answer as a smooth function of the data; collective."""
    scheme, form, elements = answer.scheme, answer.scheme.form, answer.scheme.elements
    if (
        form.equation.affine
        and scheme.newton.tuning.factorised
        and not form.structure.far
    ):
        return answer
    start = answer.at.reweighted()
    system = FrozenSystem(form.structure, start, scheme.newton)
    layout = Layout(form.structure.components)
    inverse, assembler, stage = system.inverse(False), form.assembler(), start.stage
    # The mean of a step stands for a change of λ, geared to the size of u.
    shares = elements.mean_weights if stage.discount else np.zeros(len(start.z))

    def linearised(X: PETSc.Vec) -> GalerkinIterate:
        z = start.z + system.free(layout.rows(X))
        z[:, 0] -= (mean := total(elements.comm, shares * z[:, 0]))
        constant = stage.constant + stage.discount / DISCOUNT * mean
        return form.linearise(z, replace(stage, constant=constant))

    def correction(X: PETSc.Vec, F: PETSc.Vec) -> None:
        assembler.vector(linearised(X), F)
        z = inverse(system.free(layout.rows(F)))
        z[:, 0] -= total(elements.comm, shares * z[:, 0]) * (1 - DISCOUNT)
        layout.fill(F, z)

    best = root_of(
        correction, system.vector(0 * start.z), system.vector(start.z).norm()
    )
    return scheme.result(replace(answer.outcome, at=linearised(best)), answer.start)


def root_of(
    correction: Callable[[PETSc.Vec, PETSc.Vec], None], X: PETSc.Vec, size: float
) -> PETSc.Vec:
    """Return the X of least correction, by Anderson's method; `size` is z's."""
    best, norms = X.copy(), [np.inf]

    def test(snes: PETSc.SNES, step: int, found: tuple[float, ...]) -> int:
        if found[2] < min(norms):
            snes.getSolution().copy(best)
        norms.append(found[2])
        stalled = min(norms[-_WINDOW:]) > _PROGRESS * min(
            norms[:-_WINDOW], default=np.inf
        )
        done = stalled or not found[2] > _ROUND_OFF * size
        return Reason.CONVERGED_ITS if done else Reason.ITERATING

    snes = PETSc.SNES().create(X.comm)
    snes.setType("anderson")
    snes.setFunction(lambda _, Y, F: correction(Y, F), X.duplicate())
    snes.setConvergenceTest(test)
    snes.setTolerances(max_it=_MOST_STEPS)
    with unwrapped():
        snes.solve(None, X)
    snes.destroy()
    return best
