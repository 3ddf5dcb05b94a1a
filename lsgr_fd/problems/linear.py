"""Linear equations in nondivergence form."""

from collections.abc import Mapping
from typing import Any, Literal

import ufl
from ufl.core.expr import Expr

from .base import Problem
from .coefficients import Coefficient
from .conditions import Requirement, Robin
from .jet import Jet


class _Operator(Problem):
    """A residual A:H + b·p − cu − f, whose coefficients may read a control."""

    _options = (*Problem._options, "confined")
    _operator_name = None

    def _arguments(self, jet: Jet) -> dict[str, Expr]:
        return {"x": jet.x}

    def _validate(self) -> None:
        super()._validate()
        if self._given("b") is None and self._given("c") is None:
            self._require("A", "the matrix of the second derivatives")

    def _coefficients(self, jet: Jet) -> list[Expr]:
        shapes = {"A": (jet.d, jet.d), "b": (jet.d,), "c": (), "f": ()}
        arguments = self._arguments(jet)
        A, *rest = (self._expression(*item, **arguments) for item in shapes.items())
        return [ufl.sym(A), *rest]

    def _residual(self, jet: Jet) -> Expr:
        A, b, c, f = self._coefficients(jet)
        return ufl.inner(A, jet.H) + ufl.dot(b, jet.p) - c * jet.u - f - jet.rate

    def _start(self, jet: Jet) -> Literal["tangent", "isotropic"]:
        return "tangent"

    def _requirements(self, jet: Jet) -> list[Requirement]:
        A, b, c, f = self._coefficients(jet)
        return [
            Requirement("A", A, "diffusion"),
            Requirement("b", b),
            Requirement("c", c + jet.rate_slope, "reaction"),
            Requirement("f", f),
        ]

    def _linear_part(self, jet: Jet) -> tuple[Expr, Expr, Expr] | None:
        A, b, c, _ = self._coefficients(jet)
        return A, b, c


class Linear(_Operator):
    """The linear equation A:D²u + b·∇u − cu = f.

    Parameters
    ----------
    A
        A positive semidefinite matrix, of which the symmetric part is used. A scalar
        means that multiple of the identity. It may be discontinuous, or zero.
    b, c, f
        A vector and two scalars, with c ≥ 0. Each is zero if omitted, as is A.
    dirichlet, neumann
        u, and its outward normal derivative: ``{marker: coefficient}``, or one
        coefficient for the facets that no other condition names. With no boundary
        condition at all, u = 0 on the boundary.
    robin
        A `Robin` condition, or ``{marker: Robin}``.
    confined
        True, or markers: the state may not leave through this boundary. The equation
        holds there too, and no data are given.
    lower_obstacle, upper_obstacle
        u stays between them, and the equation holds where it touches neither.
    ergodic
        Whether to solve A:D²u + b·∇u − f = λ for u, of mean 0, and the constant λ.
    **coefficients
        Any further `keywords` of a subclass.
    """

    keywords = ("A", "b", "c", "f")
    _affine = True

    def __init__(
        self,
        A: Coefficient = None,
        b: Coefficient = None,
        c: Coefficient = None,
        f: Coefficient = None,
        dirichlet: Coefficient = None,
        neumann: Coefficient = None,
        *,
        robin: Robin | Mapping[Any, Robin] | None = None,
        confined: Any = None,
        lower_obstacle: Coefficient = None,
        upper_obstacle: Coefficient = None,
        ergodic: bool | None = None,
        **coefficients: Coefficient,
    ) -> None:
        super().__init__(
            A=A,
            b=b,
            c=c,
            f=f,
            dirichlet=dirichlet,
            neumann=neumann,
            robin=robin,
            confined=confined,
            lower_obstacle=lower_obstacle,
            upper_obstacle=upper_obstacle,
            ergodic=ergodic,
            **coefficients,
        )
