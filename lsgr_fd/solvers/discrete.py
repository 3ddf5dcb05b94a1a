"""All that SNES sees of a scheme: a discretisation, and its linearisations."""

from dataclasses import dataclass
from typing import Any, Literal, Protocol, Self

import numpy as np
from firedrake import MeshGeometry
from firedrake.petsc import PETSc

from ..geometry.cells import Space


@dataclass(frozen=True, eq=False)
class Structure:
    """What is known of the equations and their matrix before any is assembled.

    Attributes
    ----------
    V, components
        The scalar space whose nodes carry the unknowns, and how many each carries.
    dirichlet_mask
        Whether u is given at each of those nodes, with the halos; for the weak form
        of regimes, by (node, regime).
    definite, affine, bounded
        Whether the matrix is symmetric and positive definite; whether one step solves
        the equations; and whether the unknowns have bounds.
    has_null_space
        Whether constants in u are in the null space, but for a tiny regularisation.
    moves
        For a Markov chain, whose matrix is an M-matrix, the kind of its generator:
        "flow" for pure drift, "mixing" with diffusion, or "step" for a short implicit
        step in time.
    nodes
        The number of nodes on all ranks, if they are only some of V's.
    regimes
        The number of fields u, which come first among the components, if the equations
        are only a matrix, with no form; else 0.
    far
        Whether that matrix has nonlocal entries, from jumps, that would fill a
        factorisation.
    """

    V: Space
    components: int
    dirichlet_mask: np.ndarray
    definite: bool
    affine: bool
    bounded: bool = False
    has_null_space: bool = False
    moves: Literal["flow", "mixing", "step"] | None = None
    nodes: int = 0
    regimes: int = 0
    far: bool = False

    @property
    def mesh(self) -> MeshGeometry:
        """The mesh of V."""
        return self.V.mesh()

    @property
    def d(self) -> int:
        """The dimension of the domain."""
        return self.mesh.geometric_dimension

    @property
    def degree(self) -> int:
        """The degree of V."""
        return self.V.ufl_element().degree()

    @property
    def dofs(self) -> int:
        """The number of unknowns on all ranks."""
        return self.components * (self.nodes or self.V.dim())


class Linearisation(Protocol):
    """The discrete equations at one iterate. It never changes; members are collective.

    The iterate `z` has a row of unknowns for each of this rank's nodes.
    """

    @property
    def z(self) -> np.ndarray:
        """The iterate."""

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The least and the largest iterate, if the structure is bounded."""

    @property
    def energy(self) -> float:
        """η²."""

    def moved(self, z: np.ndarray) -> Self:
        """Return the same equations, with the same weights, at another iterate."""

    def reweighted(self) -> Self:
        """Return the equations with their weights fitted to the iterate."""

    def signature(self) -> np.ndarray:
        """Return a cheap fingerprint, by which to tell that the matrix changed."""


class Assembly(Protocol):
    """Fills PETSc's vectors and matrices, with each node's unknowns side by side."""

    def allocate(self, kind: str) -> PETSc.Mat:
        """Return a zero matrix of this type."""

    def vector(self, at: Any, out: PETSc.Vec) -> None:
        """Fill `out` with a linearisation's residual."""

    def matrix(self, at: Any, A: PETSc.Mat) -> None:
        """Fill a matrix from `allocate` with a linearisation's."""


class Discretisation(Protocol):
    """A scheme's equations on one mesh, for one value of the `Parameters`."""

    @property
    def structure(self) -> Structure:
        """What does not depend on the data."""

    def assembler(self) -> Assembly:
        """Return a new assembler of its linearisations."""

    def linearise(self, z: np.ndarray, stage: Any) -> Linearisation:
        """Return the equations of a stage of continuation, with weights fitted at z."""


@dataclass(frozen=True)
class Layout:
    """How a vector holds an iterate: node by node, or `split` into u and the rest."""

    components: int
    split: bool = False

    def rows(self, vector: PETSc.Vec) -> np.ndarray:
        """Return a copy of a vector as an iterate."""
        values = vector.array_r
        if not self.split:
            return values.reshape(-1, self.components).copy()
        u, rest = np.split(values, [len(values) // self.components])
        return np.column_stack([u, rest.reshape(-1, self.components - 1)])

    def fill(self, vector: PETSc.Vec, z: np.ndarray) -> PETSc.Vec:
        """Write an iterate into a vector, and return that."""
        vector.array[:] = np.append(z[:, 0], z[:, 1:]) if self.split else z.ravel()
        return vector
