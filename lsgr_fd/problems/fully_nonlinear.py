"""Equations given by one nonlinear operator."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ufl.core.expr import Expr

from .base import Problem
from .coefficients import Coefficient
from .conditions import Robin
from .coupling.actions import Impulse, Push
from .coupling.jumps import Jumps
from .jet import Jet


class FullyNonlinear(Problem):
    """The equation F(x, u, ∇u, D²u) = 0.

    Parameters
    ----------
    F
        A callable ``F(x, u, p, H)`` that returns a scalar UFL expression and
        increases with the Hessian H. It may have kinks.
    dirichlet, neumann, robin, lower_obstacle, upper_obstacle, ergodic, jumps, actions
        As in `Linear`.
    confined
        True, or markers: a state constraint. On this boundary the equation holds with
        the nearest normal derivative for which the drift ∂F/∂p does not point out.
    **coefficients
        Any further `keywords` of a subclass.
    """

    keywords = ("F",)
    _options = (*Problem._options, "confined")
    _operator_name = "F"

    def __init__(
        self,
        F: Callable[..., Any] | None = None,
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
            F=F,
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

    def _validate(self) -> None:
        super()._validate()
        self._require("F", "a callable of (x, u, p, H)")

    def _residual(self, jet: Jet) -> Expr:
        return self._expression("F", (), x=jet.x, u=jet.u, p=jet.p, H=jet.H)
