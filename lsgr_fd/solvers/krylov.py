"""GMRES for an operator and a preconditioner that are Python functions."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..support.exceptions import unwrapped

LinearMap = Callable[[np.ndarray], np.ndarray]
"""A linear map of this rank's rows, which keeps their shape; collective."""

# The preconditioner is close, so a solve that needs more has met a singular matrix.
_MOST_ITERATIONS = 300


class _Shell:
    """A `LinearMap` as PETSc's matrix or preconditioner."""

    def __init__(self, action: LinearMap, shape: tuple[int, ...]) -> None:
        self._action, self._shape = action, shape

    def mult(self, _: object, x: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._action(x.array_r.reshape(self._shape).copy()).ravel()

    apply = mult


def gmres(
    comm: MPI.Comm,
    operator: LinearMap,
    inverse: LinearMap,
    loads: np.ndarray,
    rtol: float,
    flexible: bool = False,
) -> tuple[np.ndarray, float]:
    """Return the y with operator(y) = loads, and its relative residual; collective.

    That is 0 once it is within `rtol`. It is the preconditioned residual, unless the
    method is `flexible`.
    """
    b = PETSc.Vec().createWithArray(loads.flatten(), comm=comm)
    y, ksp = b.duplicate(), PETSc.KSP().create(comm)
    shell = _Shell(operator, loads.shape)
    ksp.setOperators(matrix := PETSc.Mat().createPython(2 * [b.sizes], shell, comm))
    ksp.setType("fgmres" if flexible else "gmres")
    ksp.setGMRESRestart(_MOST_ITERATIONS)
    ksp.setTolerances(rtol=rtol, atol=0, max_it=_MOST_ITERATIONS)
    ksp.setConvergenceHistory()
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(_Shell(inverse, loads.shape))
    with unwrapped():
        ksp.solve(b, y)
    # A solve that meets NaN at once has no history.
    first = np.append(ksp.getConvergenceHistory(), np.nan)[0]
    left = 0.0 if ksp.is_converged else ksp.norm / first
    ksp.destroy()
    matrix.destroy()
    return y.array_r.reshape(loads.shape).copy(), left
