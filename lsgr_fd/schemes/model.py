"""A problem's equation with its `Parameters`, compiled for each scheme."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

from firedrake import Constant, Function
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..diagnostics.coefficients import CoefficientChecks
from ..elements.elements import Elements
from ..kernels.equation import Kernels
from ..problems.base import Problem
from ..problems.data.inputs import inputs
from ..problems.data.parameters import PRESENT, Parameters
from ..problems.equation import Equation, equation_of
from ..problems.functional import Functional
from ..support.progress import phase
from .galerkin.least_squares.functional import scaled

T = TypeVar("T")


class Model:
    """What all schemes on all meshes share of one problem.

    Attributes
    ----------
    equation, kernels
        The equation as it was written, and its kernels.
    functional, scaled
        The choices in least squares' E, and the kernels of the equation in it.
    inputs
        The Constants and Functions whose values the equation follows.
    widening
        How many times wider than usual the vectors of the chain's stencil may be.
    """

    widening = 1

    def __init__(
        self,
        equation: Equation,
        functional: Functional,
        unscaled: Equation | None = None,
        data: Sequence[Constant | Function] = (),
    ) -> None:
        self.equation, self.functional, self.inputs = equation, functional, [*data]
        self.kernels = Kernels(equation)
        self.scaled = Kernels(scaled(unscaled or equation, functional))
        self._regimes = [Model(m, functional, data=data) for m in equation.regimes]
        self._compiled: dict[Any, Any] = {}

    @classmethod
    @phase("set_up")
    def of(
        cls,
        problem: Problem,
        x: Expr,
        functional: Functional,
        transform: Callable[[Equation], Equation] = lambda equation: equation,
    ) -> Self:
        """Return the model of a problem at the coordinate x, or of its `transform`."""
        equation, unscaled = equation_of(problem, x), None
        if not functional.normalise:
            unscaled = transform(equation_of(problem, x, normalise=False))
        data = inputs(equation)
        return cls(transform(equation), functional, unscaled, data)

    @property
    def parameters(self) -> Parameters:
        """The values of the `inputs`."""
        return self.equation.parameters

    def bind(self, parameters: Parameters) -> Self:
        """Return the model for these values. It shares all compiled code."""
        other = copy.copy(self)
        other.kernels = self.kernels.bind(parameters)
        other.scaled = self.scaled.bind(parameters)
        other.equation = other.kernels.equation
        other._regimes = [regime.bind(parameters) for regime in self._regimes]
        return other

    def with_table_smoothing(self, share: float) -> Self | None:
        """Return it with this `Jet.table_smoothing`, if any jump has such a table."""
        values = [
            (member.jet.table_smoothing, share)
            for member in self.equation.members
            for link in member.coupling.links
            if member.jet.table_smoothing in extract_type(link.weight, Constant)
        ]
        return self.bind(self.parameters.with_values(values)) if values else None

    def widened(self, widening: int) -> Self:
        """Return it with this `widening`."""
        other = copy.copy(self)
        other.widening = widening
        other._regimes = [regime.widened(widening) for regime in self._regimes]
        return other

    @property
    def members(self) -> list["Model"]:
        """The model of each regime; without regimes, this one."""
        return self._regimes or [self]

    def check(self, elements: Elements) -> None:
        """Raise `ValueError` for data that cannot be right; collective."""
        for member in self.members:
            member.compiled(CoefficientChecks)(elements, self.parameters)

    def compiled(self, kind: Callable[[Equation], T]) -> T:
        """Return a scheme's own kernels, made once; the caller binds the parameters."""
        if kind not in self._compiled:
            self._compiled[kind] = kind(self.equation.bind(PRESENT))
        return self._compiled[kind]
