"""SNES on a vector and a matrix from the element loops."""

from collections.abc import Callable, Mapping
from typing import Any

import petsctools
from firedrake import Function
from firedrake.petsc import PETSc

from ..forms.form import Form

MATRIX_TYPES = ("aij", "baij", "sbaij")


def serves(form: Form, options: Mapping[str, Any]) -> bool:
    """Return whether the options need no more of the form than one assembled matrix.

    Field splits, matrix-free operators and Python preconditioners need Firedrake's.
    """
    return (
        len(form.z.function_space()) == 1
        and options["mat_type"] in MATRIX_TYPES
        and "pmat_type" not in options
        and "python" not in options.values()
    )


class NodalSolver:
    """Does what `compat.KeptMatrixSolver` does, where `serves` holds; collective."""

    def __init__(
        self,
        form: Form,
        options: Mapping[str, Any],
        prefix: str | None,
        before_residual: Callable[[PETSc.Vec], None],
        after_matrix: Callable[[PETSc.Vec, PETSc.Mat], None],
    ) -> None:
        self._form, self._assembler = form, form.assembler(form.unknowns.V)
        self._before_residual, self._after_matrix = before_residual, after_matrix
        self._options = petsctools.OptionsManager(dict(options), prefix)
        self._matrix = self._assembler.allocate(options["mat_type"])
        self._matrix.setOptionsPrefix(self._options.options_prefix)
        self._X, F = self._matrix.createVecs()
        self._assembled = False
        self.snes = PETSc.SNES().create(form.comm)
        self.snes.setFunction(self._residual, F)
        self.snes.setJacobian(self._jacobian, self._matrix)
        self._options.set_from_options(self.snes)

    def solve(self, bounds: tuple[Function, ...] | None) -> None:
        """Iterate from the form's iterate, and leave the last one there."""
        if bounds:
            with bounds[0].dat.vec_ro as lower, bounds[1].dat.vec_ro as upper:
                self.snes.setVariableBounds(lower, upper)
        self._X.array[:] = self._form.z.dat.data_ro.ravel()
        self.snes.setObjective(None)
        with self._options.inserted_options():
            self.snes.solve(None, self._X)
        self._move_to(self._X)
        PETSc.garbage_cleanup(self._form.comm)

    def _move_to(self, X: PETSc.Vec) -> None:
        data = self._form.z.dat.data
        data[:] = X.array_r.reshape(data.shape)

    def _residual(self, snes: PETSc.SNES, X: PETSc.Vec, F: PETSc.Vec) -> None:
        self._move_to(X)
        self._before_residual(X)
        self._assembler.vector(self._form.unknowns.rows(halos=True), F)

    def _jacobian(
        self, snes: PETSc.SNES, X: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat
    ) -> None:
        if not self._assembled:
            self._assembled = True
            self._assembler.matrix(self._matrix)
            self._after_matrix(X, J)

    def invalidate_jacobian(self) -> None:
        """Have the matrix assembled at the next step."""
        self._assembled = False

    def release(self) -> None:
        """Free everything now; cycles would keep it until a full collection."""
        self._matrix.destroy()
        self.snes.destroy()
        vars(self).clear()
