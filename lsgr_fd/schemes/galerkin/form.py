"""What least squares and the weak form share: (u, g), and N linearised at points."""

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
    """An equation on one mesh, for one value of the `Parameters`.

    A problem enters only through its `tangent`: N and its derivatives by (u, p, Dg) at
    the quadrature points. So one compiled loop serves every problem. Every method is
    collective.

    Attributes
    ----------
    linked
        The parameter that stands for u in other regimes and after jumps, if any does.
    """

    kinds: ClassVar[Mapping[str, type[Side]]] = SIDES
    # Whether the matrix is symmetric and positive definite.
    definite: ClassVar[bool] = False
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
        """Compute what the scheme keeps of the data, after `__init__` and `bind`."""

    def resampled(self, parameters: Parameters) -> Self:
        """Return it with these parameters in N and B, but without a new `_read`."""
        other = copy.copy(self)
        other.kernels = self.kernels.bind(parameters)
        other.equation = other.kernels.equation
        other.boundary = self.boundary.bind(parameters)
        other._evaluate = self._evaluate.bind(parameters)
        return other

    def bind(self, parameters: Parameters) -> Self:
        """Return the discretisation for these values of the data."""
        other = self.resampled(parameters)
        other._read()
        return other

    @property
    def structure(self) -> Structure:
        """What does not depend on the data."""
        return Structure(
            self.elements.V,
            1 + self.elements.d,
            self.boundary.dirichlet_mask,
            definite=self.definite,
            affine=self.equation.affine,
            bounded=bool(self.equation.obstacles),
            has_null_space=self.equation.has_mean_zero,
        )

    @property
    def members(self) -> Sequence[Self]:
        """The discretisation of each field, of which this has one."""
        return [self]

    def assembler(self) -> Assembler:
        """Return a new assembler of its linearisations."""
        return Assembler(self.elements.V, self.boundary.dirichlet_mask)

    def evaluator(self, stage: Stage) -> Evaluator:
        """Return the map from states to N's tangent there."""
        return self._evaluate

    def tangent(self, state: np.ndarray, stage: Stage) -> np.ndarray:
        """Return N's tangent at these states, before a scheme adds to it."""
        return self.evaluator(stage)(state)

    def linearised(
        self, rows: np.ndarray, stage: Stage, tangent: np.ndarray | None = None
    ) -> Linearised:
        """Return N linearised at an iterate with its halos, or a given `tangent`."""
        state = self.elements.state(rows, self.equation.theta)
        if tangent is None:
            tangent = self.tangent(state, stage)
        return Linearised(self.equation, self.elements, state, tangent)

    def prescribe(self, z: np.ndarray) -> np.ndarray:
        """Return the iterate with the values that the boundary gives it."""
        return self.boundary.prescribe(z)

    @abstractmethod
    def cell_integral(self, linearised: Linearised, weights: np.ndarray) -> Integral:
        """Return the cells' part of the equations."""

    @abstractmethod
    def linearise(
        self, z: np.ndarray, stage: Stage, tangent: np.ndarray | None = None
    ) -> "GalerkinIterate":
        """Return the equations of a stage, with their weights computed at z.

        Given a `tangent` at z, they are the linear equations that have it.
        """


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
        Whether N is replaced by a fixed affine function, as for an initial guess.
    """

    discretisation: Any
    z: np.ndarray
    rows: np.ndarray
    stage: Stage
    linearised: Linearised
    weights: np.ndarray
    linear: bool

    @property
    def elements(self) -> Elements:
        """The spaces and the points."""
        return self.linearised.elements

    @property
    def parts(self) -> Sequence[Self]:
        """The equations of each field, of which these have one."""
        return [self]

    @property
    def discounts(self) -> list[np.ndarray]:
        """Each field's c at the points."""
        return [self.linearised.coefficients[2]]

    @property
    @abstractmethod
    def integrals(self) -> Sequence[Integral]:
        """That over the cells, and then those over parts of the boundary."""

    @abstractmethod
    def moved(self, z: np.ndarray) -> Self:
        """Return the same equations, with the same weights, at another iterate."""

    @abstractmethod
    def reweighted(self) -> Self:
        """Return the equations with their weights computed at this iterate."""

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
        """Return a cheap fingerprint, by which to tell that the matrix changed."""

    @abstractmethod
    def refitted(
        self, tangent: np.ndarray, state: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return the scheme's tangent and weights, given another tangent of N.

        The weights also depend on global scales, such as max |b|, which stay fixed
        here. So also return, in a column for each scale, the values that it is made of.
        """

    @abstractmethod
    def refitted_side(self, side: Side, jets: np.ndarray) -> Integral | None:
        """Return a side's integral, linearised and weighted at these jets."""

    def rescaled(
        self, readings: np.ndarray, factor: float
    ) -> Iterator[tuple[int, np.ndarray, Self]]:
        """Yield what the chain rule needs for each global scale s.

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
        elements, linearised = self.elements, self.linearised
        kernel = _density_kernel(density, elements.d, self.weights.shape[1])
        parts = kernel.of(
            linearised.state, linearised.tangent, self.weights, elements.measure
        )
        return np.bincount(elements.cell_of, parts[:, 0], elements.cells.count)


def mixed(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Return a generic combination of these arrays' entries, at each point."""
    columns = np.hstack([a.reshape(len(a), int(np.prod(a.shape[1:]))) for a in arrays])
    return columns @ generic_mixture(columns.shape[1])


@cache
def _density_kernel(density: Callable[..., Expr], d: int, width: int) -> Pointwise:
    """Return the kernel of a point's part of η²; as a form it would compile slowly."""
    symbols = symbol(1 + 2 * d + d * d), symbol(1), symbol(width), symbol()
    state, (N,), weights, measure = symbols
    return Pointwise([measure * density(stored_parts(state, N, d), weights)], symbols)
