"""Linear solves with the matrix of one linearisation, and a fixed contact set."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..elements.assembly import Assembler
from ..support.sparse import Rows
from .choices import Choices
from .discrete import Layout, Structure
from .krylov import LinearMap, gmres
from .multigrid import Levels
from .newton import Newton
from .options import complete

# Gradients are checked against differences, which have about eight digits.
_RTOL = 1e-8


class FrozenSystem:
    """The matrix at an iterate. Vectors are iterates, and every method is collective.

    Parameters
    ----------
    structure, at
        The equations.
    newton
        The iteration that led there, whose preconditioner may still serve.

    Attributes
    ----------
    touches
        Whether u at each node is at its lower bound, and at its upper one.
    fixed
        Whether u is given at each node, by a bound or by Dirichlet data. With regimes,
        both have a row for each (node, regime).
    """

    def __init__(
        self, structure: Structure, at: Any, newton: Newton | None = None
    ) -> None:
        self._structure, self._at, self._newton = structure, at, newton
        self._layout, self.comm = Layout(structure.components), structure.mesh.comm
        u = np.s_[:, : structure.regimes or 1]
        self.touches = np.zeros((at.z[u].size, 2), dtype=bool)
        for i, bound in enumerate(at.bounds or ()):
            self.touches[:, i] = (at.z[u] == bound[u]).ravel() & ~self.touches[:, 0]
        self.fixed = (
            self.touches.any(axis=1) | structure.dirichlet_mask[: len(self.touches)]
        )
        self._given = np.zeros(at.z.shape, dtype=bool)
        self._given[u] = self.fixed.reshape(at.z[u].shape)

    def free(self, z: np.ndarray) -> np.ndarray:
        """Return a copy with zero where u is given."""
        return np.where(self._given, 0.0, z)

    def vector(self, z: np.ndarray) -> PETSc.Vec:
        """Return a copy of an iterate as a vector."""
        size = self._layout.components
        return PETSc.Vec().createWithArray(z.flatten(), bsize=size, comm=self.comm)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The matrix, with the identity where u is given."""
        structure, at = self._structure, self._at
        if structure.regimes:
            A = Rows(at.z.size, self.comm).of(at.matrix())
        else:
            assembler = Assembler(structure.V, structure.dirichlet_mask)
            A = assembler.allocate("aij")
            assembler.matrix(at, A)
        if structure.bounded:
            rows = A.getOwnershipRange()[0] + np.flatnonzero(self._given)
            A.zeroRowsColumns(rows.astype(PETSc.IntType))
        return A

    def multiply(self, z: np.ndarray) -> np.ndarray:
        """Return the matrix times an iterate."""
        return self._layout.rows(self.matrix * self.vector(z))

    def inverse(self, transposed: bool, afresh: bool = False) -> LinearMap:
        """Return a preconditioner: Newton's own if it still serves, else a new one.

        With `afresh`, it is a new factorisation.
        """
        structure, newton = self._structure, self._newton
        if newton and not afresh:
            if own := newton.preconditioner(self._at, transposed):
                return own
        A = self.matrix
        if transposed and not structure.definite:
            A = A.transpose(PETSc.Mat())
        choices = Choices({"pc_mg_galerkin": "both"})
        options = complete(choices, replace(structure, affine=True), afresh)
        x, y = A.createVecs()
        with choices.inserted(options):
            pc = PETSc.PC().create(self.comm)
            pc.setOperators(A)
            pc.setOptionsPrefix(choices.prefix)
            pc.setFromOptions()
            if pc.getType() == "fieldsplit":
                size = structure.components
                pc.setFieldSplitFields(size, ("0", [0]), ("1", range(1, size)))
            Levels(pc, structure)
            pc.setUp()
            # Blocks read their options when they are first applied.
            pc.apply(x, y)

        def apply(z: np.ndarray) -> np.ndarray:
            pc.apply(self._layout.fill(x, z), y)
            return self._layout.rows(y)

        return apply

    def solve(
        self, operator: LinearMap, loads: np.ndarray, transposed: bool
    ) -> np.ndarray:
        """Return the y, zero where u is given, with operator(y) = loads elsewhere.

        The operator must be near the matrix, or its transpose. If there is no such y,
        raise Firedrake's `ConvergenceError`.
        """

        def multiply(z: np.ndarray) -> np.ndarray:
            free = self.free(z)
            return self.free(operator(free)) + (z - free)

        # On several ranks, what earlier solves dropped is freed only by this call.
        PETSc.garbage_cleanup(self.comm)
        for afresh in (False, True):
            inverse = self.inverse(transposed, afresh)
            y, left = gmres(self.comm, multiply, inverse, self.free(loads), _RTOL)
            if left <= _RTOL:
                return self.free(y)
        raise fd.ConvergenceError(
            "The transposed system of the gradient could not be solved: the equation's "
            "linearisation is nearly singular at this solution. Refine the mesh, "
            "or add diffusion or a discount."
        )
