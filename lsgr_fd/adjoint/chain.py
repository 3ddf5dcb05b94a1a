"""The derivatives of a functional of the chain's value, from one transposed solve.

The chain's matrix holds its deferred corrections fixed. The whole derivative adds
theirs, and FGMRES inverts that with the matrix as its preconditioner.
"""

from functools import partial

import numpy as np
from firedrake import ConvergenceError

from ..schemes.monotone.scheme import MonotoneScheme
from ..schemes.scheme import Guess
from ..solvers.direct import Factorisation
from ..solvers.krylov import gmres
from ..support.parallel import total
from .chain_rows import RegimeAdjoint
from .terms import Terms

# The adjoint is solved to this residual.
_TOLERANCE = 1e-10
# If a limiter makes the whole derivative all but singular, this residual will do.
_GOOD_ENOUGH = 1e-4


class ChainAdjoint:
    """The adjoint state of a functional J; see `GalerkinAdjoint`. It is collective."""

    def __init__(
        self,
        scheme: MonotoneScheme,
        solution: Guess,
        loads: np.ndarray,
        by_constant: float,
    ) -> None:
        hierarchy, elements = scheme.hierarchy, scheme.elements
        u = scheme.values_of(solution.z)
        self._at = at = hierarchy.systems[0].start(
            u, solution.stage.constant, hierarchy.corrected
        )
        self._comm, by_u = elements.comm, loads[:, : u.shape[1]]
        by_g = [z[:, 1:] for z in elements.regimes(loads)]
        self._parts = [*map(RegimeAdjoint, hierarchy.members, at.parts, by_g)]
        # 1 on the rank whose first unknown stands for λ, and else 0.
        self._of_λ = int(
            scheme.equation.ergodic and at.system.level.numbering.first == 0
        )
        if scheme.equation.ergodic:
            by_u = (
                by_u
                - total(self._comm, by_u) / u.shape[1] * elements.mean_weights[:, None]
            )
        by_u = (
            by_u + np.column_stack([part.through_g() for part in self._parts])
        ).ravel()
        by_u[: self._of_λ] = by_constant
        self._y = self._solved(by_u).reshape(at.z.shape)

    def _solved(self, loads: np.ndarray) -> np.ndarray:
        """Return the y that the transpose of the rows' derivative takes to loads."""
        factors = Factorisation(self._at.matrix(), self._comm)
        x, product = factors.matrix.createVecs()

        def transpose(y: np.ndarray) -> np.ndarray:
            x.array[:] = y
            factors.matrix.multTranspose(x, product)
            columns = y.reshape(self._at.z.shape).T
            rest = np.column_stack(
                [*map(RegimeAdjoint.corrections, self._parts, columns)]
            ).ravel()
            rest[: self._of_λ] = 0
            return product.array_r + rest

        inverse = partial(factors.solve, transposed=True)
        y, left = gmres(self._comm, transpose, inverse, loads, _TOLERANCE, True)
        factors.destroy()
        if not left <= _GOOD_ENOUGH:
            raise ConvergenceError(
                "The adjoint of the monotone scheme's corrections did not converge. "
                'Give solver_parameters={"monotone_order": 1}.'
            )
        return y

    def terms(self) -> Terms:
        """Yield the terms of J."""
        for part, y in zip(self._parts, self._y.T, strict=True):
            yield from part.terms(y)
