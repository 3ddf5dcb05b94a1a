"""The result of a solve."""

from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING

from firedrake import COMM_WORLD, Function, MeshGeometry
from mpi4py import MPI

from ..problems.coefficients import Coefficient
from ..support.exceptions import Step
from . import norms, plotting, storage

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False, kw_only=True)
class Solution:
    """The pair (u, g) that minimises the functional E, with its error estimate.

    The solvers and `load` make these. A later solve never changes one.

    Attributes
    ----------
    u, g : Function
        The solution and its recovered gradient, both continuous.
    estimate : float
        η = √E, which estimates the error in Y = H¹ × H¹.
    indicators : Function
        The cells' parts η_K in DG0, with Ση_K² = η².
    control : Function or None
        For an HJB problem, a discontinuous Function whose nodal values are optimal
        controls. A periodic control is continuous on each cell, so it may pass the
        ends of its interval.
    history : list of Step
        The record of each iterate on this mesh, from the first guess on.
    time : float or None
        The time, for a solution from `evolve`.
    """

    u: Function
    g: Function
    estimate: float
    indicators: Function
    control: Function | None = None
    history: list[Step] = field(default_factory=list)
    time: float | None = None
    # The time and the u before this one, from which `evolve` resumes at second order.
    _previous: tuple[float, Function] | None = field(default=None, init=False)

    @property
    def mesh(self) -> MeshGeometry:
        """The mesh of the solution."""
        return self.u.function_space().mesh()

    @property
    def degree(self) -> int:
        """The polynomial degree of u and g."""
        return self.u.ufl_element().degree()

    @property
    def dofs(self) -> int:
        """The number of unknowns in u and g, over all ranks."""
        return self.u.function_space().dim() + self.g.function_space().dim()

    @property
    def iterations(self) -> int:
        """The number of SNES steps on this mesh, after the first guess."""
        return len(self.linear_iterations)

    @property
    def linear_iterations(self) -> list[int]:
        """The number of Krylov iterations in each step."""
        return [step.linear_iterations for step in self.history[1:]]

    def errors(self, exact: Coefficient) -> dict[str, float]:
        """Return the norms of u − exact and of g − ∇exact.

        Parameters
        ----------
        exact
            The exact u as a coefficient, or a more accurate `Solution`.

        Returns
        -------
        dict
            ``L2_u``, ``H1_u``, ``L2_g``, ``H1_g`` and ``Y``. The H¹ norms are full
            norms, and Y² = H1_u² + H1_g².
        """
        if isinstance(exact, Solution):
            return norms.errors(self.u, self.g, exact.u, exact.g)
        return norms.errors(self.u, self.g, exact)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint that `load` reads on any number of ranks.

        An earlier file at this path stays intact until the new one is complete.
        """
        storage.write(path, self)

    def write_vtk(self, path: str | PathLike[str]) -> None:
        """Write u, g, the indicators and the control, at full order, for ParaView.

        The path ends in ``.pvd``.
        """
        storage.write_vtk(path, self)

    def plot(self) -> "Figure":
        """Return a matplotlib figure of u, the indicators, the mesh and the control.

        Call it on every rank; each gets the whole figure. In 3D it shows the cells
        that the middle plane of constant z cuts.
        """
        return plotting.plot(self.u, self.indicators, self.control)

    def __repr__(self) -> str:
        steps = f"{self.iterations} iteration{'' if self.iterations == 1 else 's'}"
        return (
            f"Solution(degree {self.degree}, {self.dofs:,} unknowns, {steps}, "
            f"error estimate {self.estimate:.2e})"
        )


def load(path: str | PathLike[str], *, comm: MPI.Comm = COMM_WORLD) -> Solution:
    """Return the `Solution` that `Solution.save` wrote, on any number of ranks.

    Parameters
    ----------
    path
        The checkpoint file.
    comm
        The communicator of the solution's mesh.
    """
    members, previous = storage.read(path, comm)
    solution = Solution(**members)
    solution._previous = previous
    return solution
