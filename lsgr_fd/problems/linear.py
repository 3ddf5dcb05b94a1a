"""Linear equations in nondivergence form."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from .base import Problem
from .coefficients import Coefficient
from .conditions import Robin
from .controls import named
from .coupling.actions import Impulse, Push
from .coupling.jumps import Jumps
from .jet import Jet, Operator


class _Operator(Problem):
    """A residual A:H + b·p − cu − f, whose coefficients may read a control."""

    _options = (*Problem._options, "confined")
    _operator_name = None

    def _validate(self) -> None:
        super()._validate()
        if all(self._given(name) is None for name in ("b", "c", "jumps", "actions")):
            self._require("A", "the matrix of the second derivatives")

    def _operator(self, jet: Jet, control: Expr | None) -> Operator:
        shapes = {"A": (jet.d, jet.d), "b": (jet.d,), "c": ()}
        arguments = {"x": jet.x} | named(self._controls(), control)
        A, b, c = (self._expression(*item, **arguments) for item in shapes.items())
        if control is None or not self._reads_the_solution("f", len(arguments), 1):
            return Operator(ufl.sym(A), b, c, self._expression("f", (), **arguments))
        # Linearise f in u about the frozen state, as Newton's method does.
        u = ufl.variable(jet.frozen.u)
        f = self._expression("f", (), **arguments, u=u)
        slope = expand_derivatives(ufl.diff(f, u))
        return Operator(ufl.sym(A), b, c + slope, f - slope * u)

    def _start(self, jet: Jet) -> Literal["tangent", "isotropic"]:
        return "tangent"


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
        condition at all, u = 0 on the boundary. A marker may be a `Where`, and a key
        of `dirichlet` also an `Inside` or an `At`.
    robin
        A `Robin` condition, or ``{marker: Robin}``.
    confined
        True, or markers: the state may not leave through this boundary. The equation
        holds there too, and no data are given.
    lower_obstacle, upper_obstacle
        u stays between them, and the equation holds where it touches neither.
    ergodic
        Whether to solve A:D²u + b·∇u − f = λ for u, of mean 0, and the constant λ.
    jumps
        `Jumps`, or a list of them, whose terms are added to the left side.
    actions
        A list of `Impulse` and `Push`.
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
        jumps: Jumps | Sequence[Jumps] | None = None,
        actions: Sequence[Impulse | Push] | None = None,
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
            jumps=jumps,
            actions=actions,
            **coefficients,
        )
