"""The weak form's matrix without assembling it, and a preconditioner by its blocks.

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
    free
        Returns the unknowns of this rank that the obstacles leave to the linear solve.
    """

    def __init__(
        self,
        assembler: Assembler,
        components: int,
        prefix: str,
        free: Callable[[], np.ndarray | slice],
    ) -> None:
        self._assembler, self._prefix, self._find_free = assembler, prefix, free
        self._K, self._M, *self._G = assembler.allocate_blocks(1 + components)
        self._K_free = self._K.duplicate()
        self._x, self._y = self._K.createVecs()
        self._rows = np.zeros((self._x.local_size, components))
        self._touching: np.ndarray | None = None
        self._solvers: list[PETSc.KSP] = []

    def show(self, at: Any) -> None:
        """Take K from this linearisation."""
        self._assembler.matrix(at.for_u_alone(), self._K, (0, 0))
        self._touching = None
        if self._solvers:
            return
        self._assembler.matrix(at, self._M, (1, 1))
        for i, G in enumerate(self._G, 1):
            self._assembler.matrix(at, G, (i, 0))
        for field, A in enumerate((self._K_free, self._M)):
            self._solvers.append(ksp := PETSc.KSP().create(A.comm))
            ksp.setOperators(A)
            ksp.setOptionsPrefix(f"{self._prefix}fieldsplit_{field}_")
            ksp.setFromOptions()

    def setUp(self, pc: PETSc.PC) -> None:  # noqa: N802
        """Put the identity in K where u touches an obstacle."""
        self._free = self._find_free()
        touching = np.ones(self._rows.size, bool)
        touching[self._free] = False
        touching = np.flatnonzero(touching[:: self._rows.shape[1]])
        same = self._touching is not None and np.array_equal(touching, self._touching)
        if all(self._K.comm.tompi4py().allgather(same)):
            return
        self._touching, first = touching, self._K.getOwnershipRange()[0]
        self._K.copy(self._K_free, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._K_free.zeroRowsColumns((first + touching).astype(PETSc.IntType))

    def apply(self, pc: PETSc.PC, loads: PETSc.Vec, out: PETSc.Vec) -> None:
        """Fill `out` with the solution of the triangular system."""
        rows, x, y, (for_u, for_g) = self._rows, self._x, self._y, self._solvers
        rows[:] = 0
        rows.ravel()[self._free] = loads.array_r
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
        out.array[:] = rows.ravel()[self._free]

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Show the solvers of the blocks."""
        for ksp in self._solvers:
            ksp.view(viewer)

    def release(self) -> None:
        """Free PETSc's objects now."""
        for item in (*self._solvers, self._K, self._K_free, self._M, *self._G):
            item.destroy()
