"""The symbols in which a problem writes its pointwise residual."""

import copy
from typing import Any, NamedTuple, Self

import numpy as np
import ufl
from firedrake import Constant, Function
from ufl.algorithms import expand_derivatives, replace
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from .coefficients import Symbol, Unknown, is_uniform
from .conditions import Requirement
from .data.grid import clamped

# Diffusion sets the scale of an equation up to this cell Péclet number.
LARGEST_PECLET = 100.0


def symbol(*shape: int) -> Constant:
    """Return a placeholder for a value that is supplied at each point."""
    return Symbol(np.zeros(shape))


def unknown(*shape: int) -> Constant:
    """Return a `symbol` for the solution, which a user's formula may read."""
    return Unknown(np.zeros(shape))


def slices(d: int) -> tuple[slice, slice]:
    """Return where p and Dg stand in the vector (u, p, Dg)."""
    return slice(1, 1 + d), slice(1 + d, 1 + d + d * d)


def unpack(tangent: np.ndarray, d: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return A, b and c from rows of N and its derivatives by (u, p, Dg)."""
    gradient, hessian = slices(d)
    derivatives = tangent[:, 1:]
    return (
        derivatives[:, hessian].reshape(-1, d, d),
        derivatives[:, gradient],
        -derivatives[:, 0],
    )


def diffusion(A: Expr) -> Expr:
    """Return |A|² / tr A, which is a for A = aI; or |A| where A is indefinite."""
    if isinstance(A, ufl.classes.Zero):
        return ufl.zero()
    trace, square = ufl.tr(A), ufl.inner(A, A)
    if isinstance(trace, ufl.classes.Zero):
        return ufl.sqrt(square)
    return ufl.conditional(ufl.gt(trace**2, square), square / trace, ufl.sqrt(square))


def equation_scale(A: Expr, b: Expr, c: Expr, h: Expr) -> Expr:
    """Return 1/γ: the diffusion, but at least (|b| h + |c| h²) / `LARGEST_PECLET`."""
    rest = ufl.sqrt(ufl.dot(b, b)) * h + abs(c) * h**2
    return ufl.max_value(diffusion(A), rest / LARGEST_PECLET)


def blend(θ: Any, g: Any, Du: Any) -> Any:
    """Return p = θg + (1 − θ)∇u, of arrays or of expressions."""
    return θ * g + (1 - θ) * Du


class Operator(NamedTuple):
    """The coefficients of A:H + b·p − cu − f."""

    A: Expr
    b: Expr
    c: Expr
    f: Expr

    def residual(self, jet: "Jet") -> Expr:
        """Return A:H + b·p − cu − f."""
        A, b, c, f = self
        return ufl.inner(A, jet.H) + ufl.dot(b, jet.p) - c * jet.u - f

    def requirements(self, jet: "Jet") -> list[Requirement]:
        """Return what must hold of each coefficient that is known before a solve."""
        rest = (Requirement(name, getattr(self, name)) for name in "bcf")
        every = Requirement("A", self.A, "diffusion"), *rest
        return [r for r in every if jet.state not in extract_type(r.value, Constant)]


class Jet:
    """The values of a trial solution at one point, as UFL symbols.

    Attributes
    ----------
    x, u, p, Dg, H
        The point, the value, the gradient, its derivative and H = sym Dg.
    state, variable
        The symbol for (u, p, Dg), and the UFL variable to differentiate by.
    alpha, h
        The control, and the size of the cell.
    perturbation
        A perturbation of a `Feedback` rule's control, to test its optimality; zero in a
        solve.
    floor
        The least diffusion that γ divides by.
    normalise
        Whether the residual is to have the units of H.
    ergodic_constant
        The last estimate of λ, for an equation that is not linear in it.
    table_smoothing
        The share that each knot in a table of controls hands to either neighbour; zero
        but in a companion.
    adds_identity
        Whether Dg and H have I added, as those of |x|²/2 + u.
    linked
        The symbol for u in other regimes and after jumps, if the equation reads those.
    lookups
        Maps Functions, and derivatives of them, to the symbols that hold a row for each
        component: its value and its gradient at the point p.
    """

    def __init__(
        self,
        x: Expr,
        control_shape: tuple[int, ...] = (),
        normalise: bool = True,
        adds_identity: bool = False,
    ) -> None:
        self.x = x
        (self.d,) = x.ufl_shape
        self.normalise, self.adds_identity = normalise, adds_identity
        self.alpha = symbol(*control_shape)
        self.perturbation: Constant | None = None
        self.linked: Constant | None = None
        self.h, self.floor, self.ergodic_constant = symbol(), symbol(), symbol()
        self.table_smoothing = symbol()
        self.lookups: dict[Expr, Constant] = {}
        self.state = unknown(1 + self.d + self.d**2)
        self.variable = ufl.variable(self.state)
        self._unpack(self.variable)

    def _unpack(self, state: Expr) -> None:
        entries = np.array([state[i] for i in range(len(state))], dtype=object)
        gradient, hessian = slices(self.d)
        self.u = entries[0]
        self.p = ufl.as_vector(entries[gradient].tolist())
        self.Dg = ufl.as_matrix(entries[hessian].reshape(self.d, self.d).tolist())
        if self.adds_identity:
            self.Dg += ufl.Identity(self.d)
        self.H = ufl.sym(self.Dg)

    @property
    def frozen(self) -> Self:
        """The same values, as constants under differentiation by `variable`."""
        other = copy.copy(self)
        other._unpack(self.state)
        return other

    def freeze(self, expression: Expr) -> Expr:
        """Return an expression with the `frozen` values in place of these."""
        return replace(expression, {self.variable: self.state})

    def at_gradient(self, expression: Expr) -> Expr:
        """Return φ(p), given φ(x).

        A Function in φ becomes its first-order Taylor polynomial about the frozen p,
        whose coefficients are a symbol in `lookups`.
        """
        expression = expand_derivatives(expression)
        mapping = dict.fromkeys(extract_type(expression, ufl.SpatialCoordinate), self.p)
        step = ufl.as_vector([1, *(self.p - self.frozen.p)])
        for field in _fields(expression):
            if field not in self.lookups:
                self.lookups[field] = symbol(*field.ufl_shape, 1 + self.d)
            mapping[field] = ufl.dot(self.lookups[field], step)
        return replace(clamped(expression), mapping)


def _fields(expression: Expr) -> list[Expr]:
    """Return the Functions, and their derivatives, that an expression reads."""
    found, seen, pending = [], set(), [expression]
    while pending:
        if (e := pending.pop()) not in seen:
            seen.add(e)
            if not isinstance(e, Function | ufl.classes.Grad):
                pending += e.ufl_operands
            elif not is_uniform(e):
                found.append(e)
    return found
