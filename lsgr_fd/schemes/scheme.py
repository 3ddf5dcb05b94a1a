"""All that a driver sees of a scheme: a guess goes in, and a result comes out."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, Self

import numpy as np
from firedrake import Function
from firedrake.petsc import PETSc

from ..diagnostics.theory import reference_range
from ..elements.elements import Elements, Pair
from ..estimates.richardson import Estimate
from ..geometry.cells import cell_values
from ..problems.data.parameters import Parameters
from ..problems.equation import Equation
from ..results.solution import Solution, has_error, set_error
from ..solvers.choices import Choices
from ..solvers.newton import Outcome
from ..support.parallel import largest, total
from .model import Model
from .stage import Stage


@dataclass(frozen=True, eq=False)
class Guess:
    """Where a solve starts. Any scheme on the same `Elements` can take it.

    Attributes
    ----------
    z
        The rows (u, g) at this rank's nodes; with regimes, every u and then every g.
    stage
        The stage that a solve ended on, if that is where z comes from.
    draft
        That solve's outcome, if it stopped short and is to be carried on.
    higher
        The solution of one degree more, if z is its interpolant.
    """

    z: np.ndarray
    stage: Stage = Stage()
    draft: Outcome | None = None
    higher: Pair | None = None


@dataclass(frozen=True, eq=False)
class Result(ABC):
    """A solution, with what its scheme can say about it. Every member is collective.

    Attributes
    ----------
    find_solution
        Returns the `solution`, which it makes at its first call. It keeps only nodal
        values, so a run in time may keep it long after the result.
    guess
        The initial guess for a later solve, if this solution is a good one.
    start
        The guess that it was found from; None if it was found without, or despite, one.
    """

    scheme: "Scheme"
    find_solution: Callable[[], Solution]
    guess: Guess | None
    start: Guess | None

    # A later scheme replaces this one only if its error is this many times smaller.
    margin: ClassVar[float] = 1

    @property
    def solution(self) -> Solution:
        """The `Solution`, of which most steps in time have no need."""
        return self.find_solution()

    @abstractmethod
    def estimator(self) -> Callable[[], Estimate]:
        """Return what estimates u* − u."""

    def error_norms(self) -> np.ndarray:
        """Return the estimated error's two `norms`, and its largest size at the nodes.

        The solution then has its `u_error`.
        """
        if not has_error(self.solution):
            set_error(self.solution, self.estimator()())
        at_nodes = np.nan_to_num(abs(self.nodal_error()), nan=np.inf, posinf=np.inf)
        comm = self.scheme.elements.comm
        return np.append(self.norms(self.solution.u_error), largest(comm, at_nodes))

    def nodal_error(self) -> np.ndarray:
        """Return the estimate of u* − u by (node of u, regime)."""
        return self.scheme.elements.at_nodes([self.solution.u_error], "u")

    def norms(self, error: Function) -> np.ndarray:
        """Return an error's maximum, and the mean of its maximum in each cell.

        The second tells schemes apart at a jump of u, where their maxima are the same.
        """
        elements, sizes = self.scheme.elements, abs(cell_values(error)).max(axis=(1, 2))
        sizes = np.nan_to_num(sizes, nan=np.inf, posinf=np.inf)
        cells = elements.cells
        mean = total(elements.comm, cells.volumes @ sizes) / cells.length**cells.d
        return np.array([largest(elements.comm, sizes), mean])

    def is_final(self) -> bool:
        """Return whether no later scheme could do enough better to be worth a solve."""
        return False

    def may_be_spurious(self) -> bool:
        """Return whether this may not be the viscosity solution, with no sign of it."""
        return False

    def best_guess(self) -> Guess | None:
        """Return the best initial guess for the weak form, if there is one."""
        return self.guess

    @abstractmethod
    def accuracy_warnings(self) -> Iterator[str]:
        """Yield the warnings that are not about the size of the error."""

    def residual_bound(self) -> float:
        """Return a bound on the error over the range of u, if the theory gives one."""
        return math.inf

    def cause(self, where: np.ndarray) -> str:
        """Say why the error may be large at this point."""
        return "the mesh does not resolve the solution there, or the data jump"

    def may_miss_a_root(self, guess: Guess) -> bool:
        """Return whether the equation may have another solution, nearer to a guess."""
        return False

    def descended_from(self, guess: Guess | None) -> Self:
        """Return it with `start` set to the guess that its own start was made from."""
        return replace(self, start=guess) if self.start else self

    @property
    def is_draft(self) -> bool:
        """Whether the iteration stopped short, and `guess` carries it on."""
        return bool(self.guess and self.guess.draft)

    @property
    def allows_drafts(self) -> bool:
        """Whether η is known to follow the error."""
        return False

    @property
    def round_off(self) -> float:
        """The η² that rounding alone would cause."""
        return 0.0

    @property
    def least_size(self) -> float:
        """A size of u that the equation or the start implies, even if u is zero."""
        return 0.0

    def range(self) -> float:
        """Return what the error of u is measured against; see `reference_range`."""
        return reference_range(self.solution.u, self.least_size)


class Scheme(Protocol):
    """A way to solve one problem on one mesh. Every method is collective."""

    name: ClassVar[str]
    model: Model
    elements: Elements
    choices: Choices

    @staticmethod
    def refuses(equation: Equation) -> str | None:
        """Return a keyword of the problem that the scheme cannot serve."""

    def set_parameters(self, parameters: Parameters) -> None:
        """Check these values of the data, and take them for the next solves."""

    def solve(self, guess: Guess | None, draft: bool = False) -> Result:
        """Return the result for the last parameters, or raise `ConvergenceError`.

        A `draft` need only be good enough to refine the mesh by.
        """

    @property
    def snes(self) -> PETSc.SNES:
        """PETSc's nonlinear solver on this mesh."""

    def release(self) -> None:
        """Free the matrices now; Python's collector does not see how large they are."""
