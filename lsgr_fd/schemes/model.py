"""A problem as it stood at one moment, compiled for each scheme."""

from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

from firedrake import Constant, Function
from ufl.core.expr import Expr

from ..diagnostics.coefficients import Checks
from ..elements.elements import Elements
from ..kernels.equation import Kernels
from ..problems.base import Problem
from ..problems.data.inputs import inputs
from ..problems.equation import Equation, equation_of
from ..problems.functional import Functional
from ..problems.jet import Rate
from ..support.progress import phase
from .least_squares.functional import scaled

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
    """

    def __init__(
        self,
        equation: Equation,
        functional: Functional,
        unscaled: Equation | None = None,
    ) -> None:
        self.equation, self.kernels, self.functional = (
            equation,
            Kernels(equation),
            functional,
        )
        self.scaled = Kernels(scaled(unscaled or equation, functional))
        self.inputs: list[Constant | Function] = inputs(equation)
        self._regimes = [Model(member, functional) for member in equation.regimes]
        self._compiled: dict[Any, Any] = {}

    @classmethod
    @phase("set_up")
    def of(
        cls,
        problem: Problem,
        x: Expr,
        functional: Functional,
        rates: Sequence[Rate] = (),
    ) -> Self:
        """Return a problem's model at the coordinate x; in time, given each `Rate`."""
        unscaled = (
            None if functional.normalise else equation_of(problem, x, rates, False)
        )
        return cls(equation_of(problem, x, rates), functional, unscaled)

    @property
    def members(self) -> list["Model"]:
        """The model of each regime; without regimes, this one."""
        return self._regimes or [self]

    def check(self, elements: Elements) -> None:
        """Raise `ValueError` for data that cannot be right; collective."""
        for member in self.members:
            member.compiled(Checks)(elements)

    def compiled(self, kind: Callable[[Equation], T]) -> T:
        """Return a scheme's own kernels of the equation, which are made once."""
        if kind not in self._compiled:
            self._compiled[kind] = kind(self.equation)
        return self._compiled[kind]
