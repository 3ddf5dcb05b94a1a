"""Converge fully, to the root of the discrete equations.

A solve stops well within its own error, and lets its weights and corrections lag. But
only the root itself is a smooth function of the data.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..results.solution import has_error, set_error
from ..schemes.galerkin.form import GalerkinIterate
from ..schemes.galerkin.scheme import GalerkinResult
from ..schemes.galerkin.weak.discretisation import DISCOUNT
from ..schemes.monotone.actions import PENALTY_RATE
from ..schemes.monotone.scheme import MonotoneResult
from ..schemes.monotone.system import ChainIterate
from ..schemes.scheme import Result
from ..solvers.direct import Factorisation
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


def converge_fully(result: Result) -> Result:
    """Return a result whose solution is a smooth function of the data; collective."""
    if result.solution.mass_error is not None and result.scheme.name != "least_squares":
        raise NotImplementedError(
            "The weak form of OptimalTransport cannot be put on pyadjoint's tape. Use "
            'method="least_squares", or solve inside `with stop_annotating():`.'
        )
    converge: Any = _of_chain if isinstance(result, MonotoneResult) else _of_galerkin
    found = converge(result)
    if error := has_error(result.solution) and result.solution._error:
        set_error(found.solution, error)
    return found


def _of_galerkin(answer: GalerkinResult) -> GalerkinResult:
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
    # The mean of a step stands for a change of λ, scaled to have the size of u.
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

    best = _root(correction, system.vector(0 * start.z), system.vector(start.z).norm())
    return scheme.result(replace(answer.outcome, at=linearised(best)), answer.start)


def _of_chain(result: MonotoneResult) -> MonotoneResult:
    start, scheme = result.outcome.at, result.scheme
    inverse = Factorisation(start.matrix(), scheme.elements.comm)

    def at(X: PETSc.Vec) -> ChainIterate:
        moved = replace(start, z=start.z + X.array_r.reshape(start.z.shape), speeds=())
        return replace(moved, deferred=moved.u if scheme.hierarchy.corrected else None)

    def correction(X: PETSc.Vec, F: PETSc.Vec) -> None:
        now, rows = at(X), X.duplicate()
        ratio = now.column("scale") / start.column("scale")
        # Rows keep the matrix's scaling, unless an action's penalty rate came or went.
        same = now.column("free") & (abs(np.log(ratio)) < np.log(PENALTY_RATE) / 2)
        rows.array[:] = (now.residual * np.where(same, ratio, 1)).ravel()
        inverse.ksp.solve(rows, F)

    X = inverse.matrix.createVecRight()
    root = at(_root(correction, X, total(scheme.elements.comm, start.u**2) ** 0.5))
    inverse.destroy()
    return scheme.result(replace(result.outcome, at=root), result.start, result.coarser)


def _root(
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
