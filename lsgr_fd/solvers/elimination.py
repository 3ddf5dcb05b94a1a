"""The weak form's matrix-free operator, and its block triangular preconditioner.

    [ K  C ] [u]        K is the equation's part in u, and elliptic. M is a mass matrix.
    [ G  M ] [g]        C vanishes where γA is constant, so it is left out.

Only K changes with the equation or the contact set, and it is a small part of all.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..elements.assembly import Assembler
from ..elements.integrals import Integrated
from .discrete import Layout


class MatrixFree:
    """The context of a Python matrix that is that of the linearisation `at`."""

    at: Integrated

    def __init__(self, assembler: Assembler, layout: Layout) -> None:
        self._assembler, self._layout = assembler, layout

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """Fill `out` with the matrix times x."""
        self._assembler.product(self.at, self._layout.rows(x), out)


class Elimination:
    """The context of a Python preconditioner: solve for u, and then for g; collective.

    The blocks' options have the prefixes ``fieldsplit_0_`` and ``fieldsplit_1_``.

    Parameters
    ----------
    inactive_set
        Returns this rank's unknowns that are not fixed at an obstacle.
    """

    def __init__(
        self,
        assembler: Assembler,
        components: int,
        prefix: str,
        inactive_set: Callable[[], np.ndarray | slice],
    ) -> None:
        self._assembler = assembler
        self._prefix = prefix
        self._inactive_set = inactive_set
        self._K, self._M, *self._G = assembler.allocate_blocks(1 + components)
        self._K_free = self._K.duplicate()
        self._x, self._y = self._K.createVecs()
        self._rows = np.zeros((self._x.local_size, components))
        self._active: np.ndarray | None = None
        self._solvers: list[PETSc.KSP] = []

    def update(self, at: Any) -> None:
        """Take K from this linearisation."""
        self._assembler.matrix(at.schur_approximation(), self._K, (0, 0))
        self._active = None
        if self._solvers:
            return
        self._assembler.matrix(at, self._M, (1, 1))
        for i, G in enumerate(self._G, 1):
            self._assembler.matrix(at, G, (i, 0))
        for field, A in enumerate((self._K_free, self._M)):
            ksp = PETSc.KSP().create(A.comm)
            ksp.setOperators(A)
            ksp.setOptionsPrefix(f"{self._prefix}fieldsplit_{field}_")
            ksp.setFromOptions()
            self._solvers.append(ksp)

    def setUp(self, pc: PETSc.PC) -> None:  # noqa: N802
        """Put the identity in K where u touches an obstacle."""
        self._inactive = self._inactive_set()
        active = np.ones(self._rows.size, bool)
        active[self._inactive] = False
        active = np.flatnonzero(active[:: self._rows.shape[1]])
        same = self._active is not None and np.array_equal(active, self._active)
        if all(self._K.comm.tompi4py().allgather(same)):
            return
        self._active, first = active, self._K.getOwnershipRange()[0]
        self._K.copy(self._K_free, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._K_free.zeroRowsColumns((first + active).astype(PETSc.IntType))

    def apply(self, pc: PETSc.PC, loads: PETSc.Vec, out: PETSc.Vec) -> None:
        """Fill `out` with the solution of the triangular system."""
        rows, x, y = self._rows, self._x, self._y
        for_u, for_g = self._solvers
        rows[:] = 0
        rows.ravel()[self._inactive] = loads.array_r
        x.array[:] = rows[:, 0]
        for_u.solve(x, y)
        rows[:, 0] = y.array_r
        for i, G in enumerate(self._G, 1):
            G.mult(y, x)
            rows[:, i] -= x.array_r
        for i in range(1, rows.shape[1]):
            x.array[:] = rows[:, i]
            for_g.solve(x, y)
            rows[:, i] = y.array_r
        out.array[:] = rows.ravel()[self._inactive]

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Show the solvers of the blocks."""
        for ksp in self._solvers:
            ksp.view(viewer)

    def release(self) -> None:
        """Free PETSc's objects now."""
        for item in (*self._solvers, self._K, self._K_free, self._M, *self._G):
            item.destroy()
