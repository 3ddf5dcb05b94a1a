"""What least squares and the weak form share: (u, g), and the tangent planes of N."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, ClassVar, Self

import numpy as np
from firedrake import Function
from ufl.core.expr import Expr

from ...elements.assembly import Assembler
from ...elements.elements import Elements
from ...elements.integrals import Integral
from ...elements.linearised import Linearised, generic_mixture
from ...elements.state import Parts, stored_parts
from ...kernels.equation import Evaluator, Kernels
from ...kernels.pointwise import Pointwise
from ...problems.data.parameters import Parameters
from ...problems.jet import symbol
from ...solvers.discrete import Structure
from ...support.parallel import total
from ..obstacles import Obstacles
from ..sides.boundary import SIDES, Boundary
from ..sides.side import Side
from ..stage import Stage


class GalerkinForm(ABC):
    """An equation on one mesh, with its data as they were when it was made.

    A problem enters through its tangent planes at the quadrature points, so one
    compiled loop serves every problem. Every method is collective.

    Attributes
    ----------
    linked
        The parameter that stands for u in other regimes and after jumps, if any does.
    """

    kinds: ClassVar[Mapping[str, type[Side]]] = SIDES
    linked: Function | None = None
    obstacles: Obstacles | None = None

    def __init__(
        self, kernels: Kernels, elements: Elements, boundary_degree: int
    ) -> None:
        self.kernels, self.equation, self.elements = kernels, kernels.equation, elements
        self.boundary = Boundary.of(kernels, elements, boundary_degree, self.kinds)
        points, h = elements.points, elements.h
        self._evaluate = Evaluator(self.equation, kernels.tangent, points, h)
        self._read()

    @abstractmethod
    def _read(self) -> None:
        """Set the attributes that hold a scheme's own data."""

    def resampled(self, parameters: Parameters) -> Self:
        """Return it with these values of the data in N and on the sides alone."""
        other = copy.copy(self)
        other.kernels = self.kernels.bind(parameters)
        other.equation = other.kernels.equation
        other.boundary = self.boundary.bind(parameters)
        other._evaluate = self._evaluate.bind(parameters)
        return other

    def bind(self, parameters: Parameters) -> Self:
        """Return the discretisation for these values of the data."""
        (other := self.resampled(parameters))._read()
        return other

    @property
    @abstractmethod
    def structure(self) -> Structure:
        """What does not depend on the data."""

    @property
    def members(self) -> Sequence[Self]:
        """The discretisation of each field, of which this has one."""
        return [self]

    def assembler(self) -> Assembler:
        """Return a new assembler of its linearisations."""
        return Assembler(self.elements.V, self.boundary.dirichlet_mask)

    def evaluator(self, stage: Stage) -> Evaluator:
        """Return the map from states to the tangent planes of N there."""
        return self._evaluate

    def tangent(self, state: np.ndarray, stage: Stage) -> np.ndarray:
        """Return the planes of N at these states, before a scheme adds to them."""
        return self.evaluator(stage)(state)

    def planes(self, rows: np.ndarray, stage: Stage) -> Linearised:
        """Return those at an iterate with its halos."""
        state = self.elements.state(rows, self.equation.theta)
        return Linearised(
            self.equation, self.elements, state, self.tangent(state, stage)
        )

    def prescribe(self, z: np.ndarray) -> np.ndarray:
        """Return the iterate with the values that the boundary gives it."""
        return self.boundary.prescribe(z)

    @abstractmethod
    def cell_integral(self, planes: Linearised, weights: np.ndarray) -> Integral:
        """Return the cells' part of the equations."""

    @abstractmethod
    def linearise(
        self, z: np.ndarray, stage: Stage, tangent: np.ndarray | None = None
    ) -> "GalerkinIterate":
        """Return the equations of a stage, with their weights fitted at z.

        With a `tangent` at z, they are the linear equations that have these planes.
        """

    def _start(
        self, rows: np.ndarray, stage: Stage, tangent: np.ndarray | None
    ) -> Linearised:
        if tangent is None:
            return self.planes(rows, stage)
        state = self.elements.state(rows, self.equation.theta)
        return Linearised(self.equation, self.elements, state, tangent)


@dataclass(frozen=True, eq=False)
class GalerkinIterate(ABC):
    """The discrete equations at one iterate. Every member is collective.

    Attributes
    ----------
    z, rows
        The iterate, and the same with its halos.
    weights
        The factors at each point in the cells, in a scheme's own layout.
    linear
        Whether the planes stay as they are when the iterate moves.
    """

    discretisation: Any
    z: np.ndarray
    rows: np.ndarray
    stage: Stage
    planes: Linearised
    weights: np.ndarray
    linear: bool

    @property
    def elements(self) -> Elements:
        """The spaces and the points."""
        return self.planes.elements

    @property
    def parts(self) -> Sequence[Self]:
        """The equations of each field, of which these have one."""
        return [self]

    @property
    def discounts(self) -> list[np.ndarray]:
        """Each field's c at the points."""
        return [self.planes.coefficients[2]]

    @property
    @abstractmethod
    def integrals(self) -> Sequence[Integral]:
        """That over the cells, and then those over parts of the boundary."""

    @abstractmethod
    def moved(self, z: np.ndarray) -> Self:
        """Return the same equations, with the same weights, at another iterate."""

    @abstractmethod
    def reweighted(self) -> Self:
        """Return the equations with their weights fitted to the planes."""

    @property
    @abstractmethod
    def squares(self) -> np.ndarray:
        """Each cell's part of η²."""

    @property
    @abstractmethod
    def round_off(self) -> float:
        """The η² that rounding u, g and x to double precision would cause."""

    @abstractmethod
    def signature(self) -> np.ndarray:
        """Return numbers that change when the matrix does."""

    @abstractmethod
    def refitted(
        self, form: Any, tangent: np.ndarray, state: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return the scheme's planes and weights, given other planes of N at a state.

        The global scales that the weights read are held. Also return, in a column for
        each scale, the values at the points from which it is found.
        """

    @abstractmethod
    def refitted_side(self, side: Side, jets: np.ndarray) -> Integral | None:
        """Return a side's integral, with planes and weights fitted at these jets."""

    def rescaled(
        self, readings: np.ndarray, factor: float
    ) -> Iterator[tuple[int, np.ndarray, Self]]:
        """Yield, for each global scale s, what the derivative through it needs.

        That is its column of `readings`, the derivatives of ln s by that column, and
        these equations with s times a factor, for `refitted`.
        """
        yield from ()

    @cached_property
    def energy(self) -> float:
        """η²."""
        return total(self.elements.comm, self.squares)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The least and the largest iterate, if there are obstacles."""
        return None

    @property
    def least_size(self) -> float:
        """A size of u that the equation implies, even if u is zero."""
        return 0.0

    def check(self, solved: bool) -> None:
        """Raise `ValueError` if a condition makes no sense at the iterate."""
        return

    def _integrated(self, density: Callable[[Parts, Expr], Expr]) -> np.ndarray:
        """Return the integral over each cell of density(parts, weights)."""
        elements, planes = self.elements, self.planes
        kernel = _density_kernel(density, elements.d, self.weights.shape[1])
        parts = kernel.of(planes.state, planes.tangent, self.weights, elements.measure)
        return np.bincount(elements.cell_of, parts[:, 0], elements.cells.count)


def mixed(slopes: Sequence[np.ndarray]) -> np.ndarray:
    """Return one number for each point that changes with any of these arrays."""
    columns = np.hstack([a.reshape(len(a), int(np.prod(a.shape[1:]))) for a in slopes])
    return columns @ generic_mixture(columns.shape[1])


@cache
def _density_kernel(density: Callable[..., Expr], d: int, width: int) -> Pointwise:
    """Return the kernel of a point's part of η²; as a form it would compile slowly."""
    symbols = symbol(1 + 2 * d + d * d), symbol(1), symbol(width), symbol()
    state, (N,), weights, measure = symbols
    return Pointwise([measure * density(stored_parts(state, N, d), weights)], symbols)
