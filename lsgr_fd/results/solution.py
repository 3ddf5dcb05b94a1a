"""The result of a solve."""

from collections.abc import Callable
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from firedrake import Function, MeshGeometry
from numpy.typing import ArrayLike
from pyadjoint import no_annotations

from ..estimates.richardson import Estimate
from ..problems.coefficients import Coefficient
from ..support.deferred import Lazy
from ..support.exceptions import Step
from ..support.parallel import largest
from . import evaluation, norms, plotting, storage

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False, kw_only=True)
class Solution(Lazy):
    """The pair (u, g) that solves the discrete equations, with its error.

    The solvers and `load` make these. A later solve never changes one.

    Attributes
    ----------
    u, g : Function
        The solution and the scheme's own gradient of it, both continuous. `evaluate`
        recovers a more accurate one.
    estimate : float
        η. For least squares it is √E, and estimates the error in Y = H¹ × H¹. For the
        other schemes it estimates the error of u in H¹.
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
    steps : int or None
        For a solution from `evolve`, the steps in time that its run has taken so far.
    method : str
        The scheme that gave this answer: "least_squares", "weak" or "monotone". A
        transport map from lattices is "entropic"; its η is the distance in L² of g from
        their map.
    contact : Function or None
        With obstacles, a DG0 Function: −1 where it is best to stop on the lower one, 1
        on the upper, and 0 where going on is better or as good.
    action : Function or None
        With actions or switches, a DG0 Function: the index of the action that is taken,
        or the regime that is changed to, and −1 where there is none. In a regime that
        has both, the regimes are counted on from its number of actions.
    impulse : Function or None
        With an `Impulse`, the size of the best one, whether or not it is taken.
    ergodic_constant : float or None
        With ``ergodic=True``, the λ in "left side − right side = λ".
    mass_error : float or None
        For optimal transport, the share of the mass that g puts in the wrong place:
        ½ Σ |arrived − wanted| over a grid of parts of the target, or, if that is more,
        the error in the share that lands on a dark ground.
    """

    u: Function
    g: Function
    estimate: float
    indicators: Function
    control: Function | None = None
    history: list[Step] = field(default_factory=list)
    time: float | None = None
    steps: int | None = None
    method: str = "least_squares"
    contact: Function | None = None
    action: Function | None = None
    impulse: Function | None = None
    ergodic_constant: float | None = None
    mass_error: float | None = None
    # The estimate of u* − u, or the function that will find it; and its largest size.
    _error: Estimate | Callable[[], Estimate] | None = field(default=None, init=False)
    _max_error: float | None = field(default=None, init=False)
    # From `evolve`: what returns the state that it resumes from; solutions since the
    # last given time, for their policy; and the run's `time`.
    _checkpoint: Callable[[], Any] | None = field(default=None, init=False)
    _between: list["Solution"] = field(default_factory=list, init=False)
    _clock: Any = field(default=None, init=False)
    # The last given time and its u; after an event, this time and the u to go on from.
    _previous: tuple[float, Function] | None = field(default=None, init=False)
    # After an event, the u that it was applied to.
    _before_event: Function | None = field(default=None, init=False)
    # The problem as it was solved, if that was in this process.
    _origin: Any = field(default=None, init=False)
    # From a file, the kernels that find the best control, in place of the problem's.
    _hamiltonian: Any = field(default=None, init=False)
    # What the scheme chose at the nodes, for `Policy`; None for a file that lacks it.
    _decisions: dict[str, Function] | None = field(default_factory=dict, init=False)
    # The layers that it misses at reflecting sides, once found; see `layers_of`.
    _layers: Function | None = field(default=None, init=False)
    # From a file, the values that the problem's data had; see `storage.data_of`.
    _data: list[Any] | None = field(default=None, init=False)

    @no_annotations
    def _estimate(self) -> Estimate | None:
        """Return the estimates of the errors, found now if need be; collective."""
        if callable(self._error):
            set_error(self, self._error())
        assert not callable(self._error)
        return self._error

    @property
    def u_error(self) -> Function | None:
        """An estimate of u* − u, of one degree more than u; collective.

        Where the solve had no need of it, it is found when it is first read, for the
        coefficients of that solve. It is None only for a file of format 1.
        """
        found = self._estimate()
        return found.u_error if found else None

    @property
    def max_error(self) -> float | None:
        """The largest size of `u_error`, in the units of u; collective."""
        return None if self.u_error is None else self._max_error

    @property
    def ergodic_error(self) -> float | None:
        """An estimate of the size of `ergodic_constant`'s error, if any; collective."""
        found = None if self.ergodic_constant is None else self._estimate()
        return found.ergodic_error if found else None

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

    @no_annotations
    def evaluate(self, points: ArrayLike, what: str = "u") -> np.ndarray:
        """Return a field at any points of the domain; collective.

        Parameters
        ----------
        points
            A row of coordinates for each point; in 1D, plain numbers will do. Each rank
            gets the values at those that it gives. A periodic axis has no ends.
        what
            "u"; its gradient "g" or its "hessian", recovered from the nodal values
            nearby; or the "control" that is best for these at each point, and beside a
            kink of u is the monotone scheme's own on that side. "impulse" is never
            interpolated across a jump. "contact" and "action" are those of the nearest
            node.

        Returns
        -------
        ndarray
            A number, a vector or a matrix for each point.

        Raises
        ------
        ValueError
            If a point is outside the mesh.
        """
        return evaluation.evaluate(self, points, what)

    @no_annotations
    def evaluate_error(self, points: ArrayLike, what: str = "u") -> np.ndarray:
        """Return an estimate of |exact − ``evaluate(points, what)``|; collective.

        Parameters
        ----------
        points
            As in `evaluate`.
        what
            "u", "g", "hessian" or "control".

        Returns
        -------
        ndarray
            The size of the error in each entry of `evaluate`, in the same shape. It is
            infinite if the error could not be estimated.
        """
        return evaluation.evaluate_error(self, points, what)

    @no_annotations
    def errors(self, exact: Coefficient) -> dict[str, float]:
        """Return the norms of u − exact and of g − ∇exact.

        Parameters
        ----------
        exact
            The exact u as a coefficient, or a more accurate `Solution`.

        Returns
        -------
        dict
            ``L2_u``, ``H1_u``, ``L2_g``, ``H1_g``, ``Y`` and ``Linf_u``. The H¹ norms
            are full norms, and Y² = H1_u² + H1_g².
        """
        if isinstance(exact, Solution):
            return norms.errors(self.u, self.g, exact.u, exact.g)
        return norms.errors(self.u, self.g, exact)

    @no_annotations
    def error_bound(self) -> float:
        """Return a number that max |u* − u| cannot exceed; collective.

        With w a smooth approximation of the true solution u*, it is max |w − u| plus
        the Alexandrov–Bakelman–Pucci bound on max |u* − w|, from the Lᵈ norm of w's
        residual. The manual states the theorem and what is assumed.

        Raises
        ------
        ValueError
            Naming the hypothesis that fails. The problem must be a steady `Linear`,
            `HJB` or `MongeAmpere` with Dirichlet data, a uniformly elliptic A and
            c ≥ 0, on intervals or straight triangles.
        """
        if not self._origin:
            raise ValueError(
                "`error_bound` needs the problem's coefficients, and a file does not "
                "keep the problem. Call it on what `solve` returns."
            )
        return self._origin.error_bound(self)

    @no_annotations
    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint that `load` reads on any number of ranks.

        An earlier file at this path stays intact until the new one is complete.
        """
        storage.write(path, self)

    @no_annotations
    def write_vtk(self, path: str | PathLike[str]) -> None:
        """Write u, g and the other Functions, at full order, for ParaView.

        The path ends in ``.pvd``.
        """
        storage.write_vtk(path, self)

    @no_annotations
    def plot(self) -> "Figure":
        """Return a matplotlib figure of u, its error, the mesh and the other fields.

        Call it on every rank; each gets the whole figure. In 3D it shows the cells
        that the middle plane of constant z cuts.
        """
        return plotting.plot([self])

    def __repr__(self) -> str:
        steps = f"{self.iterations} iteration{'' if self.iterations == 1 else 's'}"
        parts = [f"degree {self.degree}", f"{self.dofs:,} unknowns", steps]
        parts += [self.method.replace("_", " ").replace("weak", "weak form")]
        parts += [f"error estimate {self.estimate:.2e}"]
        if self.mass_error is not None:
            return f"Solution({', '.join(parts)}, mass_error {self.mass_error:.2e})"
        # One rank may print alone, so printing must not start a collective solve.
        error = self.max_error if self.u.comm.size == 1 else self._max_error
        if error is not None:
            parts.append(f"max_error {error:.2e}")
        if self.ergodic_constant is not None:
            parts.append(f"ergodic constant {self.ergodic_constant:.6g}")
        return f"Solution({', '.join(parts)})"


def set_error(solution: Solution, error: Estimate | Callable[[], Estimate]) -> None:
    """Give a solution its `Estimate`, or the function that finds it; collective."""
    solution._error, solution._max_error = error, None
    if isinstance(error, Estimate):
        sizes = np.nan_to_num(abs(error.u_error.dat.data_ro), nan=np.inf, posinf=np.inf)
        solution._max_error = largest(error.u_error.comm, sizes)


def has_error(solution: Solution) -> bool:
    """Return whether a solution's `u_error` has been found."""
    return isinstance(solution._error, Estimate)
