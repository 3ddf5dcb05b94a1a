"""An implicit step in time, as a steady equation with more parameters.

A backward difference formula takes shift × (u − history) for ∂u/∂t. So the step solves
the problem with that term added to its right side.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

from firedrake import Constant, Function
from ufl.core.expr import Expr

from .equation import Equation
from .jet import symbol
from .monge_ampere import determinant_residual


class TimeDerivative(NamedTuple):
    """The symbols of ∂u/∂t = shift (u − history). `Parameters` give their values.

    Attributes
    ----------
    euler_shift, last
        The same two for the backward Euler method, which is monotone.
    expected
        What the formula would add to Euler's ∂u/∂t, if ∂²u/∂t² were that of the step
        before; NaN where that is not known.
    """

    shift: Constant
    history: Function
    euler_shift: Constant
    last: Function
    expected: Function

    @classmethod
    def in_space(cls, V: Any) -> Self:
        """Return new symbols for a u in the space V."""
        return cls(symbol(), Function(V), symbol(), Function(V), Function(V))


@dataclass(frozen=True, eq=False, kw_only=True)
class ImplicitStep(Equation):
    """The equation of one step. Its `operator` is still the problem's own.

    Attributes
    ----------
    spatial_residual
        The problem's own N, without ∂u/∂t.
    horizon
        The length of the whole run.
    """

    derivative: TimeDerivative
    spatial_residual: Expr
    horizon: float

    steady: ClassVar[bool] = False


def shift_of(equation: Equation) -> float:
    """Return what a step in time adds to an equation's c; 0 if it is steady."""
    if isinstance(equation, ImplicitStep):
        return float(equation.parameters[equation.derivative.shift][0])
    return 0.0


def implicit_step(
    equation: Equation, derivatives: Sequence[TimeDerivative], horizon: float
) -> ImplicitStep:
    """Return the step of an equation, given the symbols of each regime's ∂u/∂t."""
    if equation.up_to_a_constant:
        raise TypeError(
            "`problem` is an OptimalTransport, which has no time derivative. Solve it "
            "again for each time instead."
        )
    if equation.ergodic:
        raise ValueError(
            "`ergodic` asks for the average over a run without end, but `evolve` has a "
            "finite horizon. Use `solve`, or leave `ergodic` out."
        )
    jet, derivative = equation.jet, derivatives[0]
    rate = derivative.shift * (jet.u - derivative.history)
    N = equation.residual - rate
    if equation.determinant is not None:
        N = determinant_residual(jet, equation.determinant + rate)
    changes = {
        "residual": N,
        "written_residual": N,
        # Only f + ∂u/∂t has a sign.
        "requirements": tuple(
            replace(r, role="any") if r.role == "density" else r
            for r in equation.requirements
        ),
        "regimes": tuple(
            implicit_step(regime, [own], horizon)
            for regime, own in zip(equation.regimes, derivatives, strict=False)
        ),
    }
    return ImplicitStep(
        **vars(equation) | changes,
        derivative=derivative,
        spatial_residual=equation.residual,
        horizon=horizon,
    )
