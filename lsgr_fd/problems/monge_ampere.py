"""The Monge–Ampère equation."""

from typing import Literal

import ufl
from ufl import conditional, det, gt, inner, lt, max_value, sqrt, tr
from ufl.core.expr import Expr

from .base import Problem
from .coefficients import Coefficient
from .conditions import Requirement
from .jet import Jet

# Where the cubic's derivative is below this multiple of s², the root is double, and a
# Newton step would only amplify round-off.
_FLAT = 1e-6


class MongeAmpere(Problem):
    """The equation det D²u = f, for a convex u.

    Parameters
    ----------
    f
        A scalar coefficient with f ≥ 0; zero if omitted. A callable may also take
        ``(x, u, p)``, with the value and the gradient of the solution.
    dirichlet
        u on the boundary: one coefficient, or ``{marker: coefficient}``.
    **coefficients
        Any further `keywords` of a subclass.
    """

    keywords = ("f",)
    _options = ("dirichlet",)
    _has_units_of_H = True
    _operator_name = None

    def __init__(
        self,
        f: Coefficient = None,
        dirichlet: Coefficient = None,
        **coefficients: Coefficient,
    ) -> None:
        super().__init__(f=f, dirichlet=dirichlet, **coefficients)

    def _determinant(self, jet: Jet) -> Expr:
        if self._reads_the_solution("f", 1, 2):
            return self._expression("f", (), x=jet.x, u=jet.u, p=jet.p)
        return self.coefficient("f", jet.x)

    def _start(self, jet: Jet) -> Literal["tangent", "isotropic"]:
        return "tangent" if jet.normalise else "isotropic"

    def _requirements(self, jet: Jet) -> list[Requirement]:
        if self._reads_the_solution("f", 1, 2):
            return []
        return [Requirement("f", self.coefficient("f", jet.x), "density")]


def determinant_residual(jet: Jet, f: Expr) -> Expr:
    """Return d·t, for the largest t with H − tI ≥ 0 and det(H − tI) = f.

    Unlike det H − f, this is elliptic for every H and vanishes only where H is
    positive semidefinite.

    In a time step f includes ∂u/∂t, and ∂t/∂f is infinite at f = 0 and zero below, so
    Newton's method would stall. So t is extended linearly in f where f < 0, and where t
    exceeds half of H's mean eigenvalue. No solution lies in those regions.
    """
    if not jet.normalise:
        return det(jet.Dg) - f
    if (d := jet.d) == 1:
        return tr(jet.H) - f
    S, mean = ufl.dev(jet.H), tr(jet.H) / d
    # Unlike max_value(f, 0), this has the slope 1 at 0.
    positive = f - ufl.min_value(f, 0)
    # The unknown is s = mean − t, with det(S + sI) = f.
    if d == 2:
        square = inner(S, S) / 2 + positive
        s = conditional(gt(square, 0), sqrt(square), 0)
        s = conditional(lt(s, mean / 2), mean / 4 + square / mean, s)
    else:
        # A Newton step from the exact root changes nothing but carries its derivative.
        S0 = ufl.dev(jet.frozen.H)
        s = _largest_root(inner(S0, S0) / 6, (jet.freeze(positive) - det(S0)) / 2)
        s = max_value(s, mean / 2)
        cubic = s**3 - inner(S, S) / 2 * s + det(S) - positive
        slope = 3 * s**2 - inner(S, S) / 2
        s = conditional(gt(slope, _FLAT * s**2), s - cubic / slope, s)
    # The second bound keeps the extension bounded, and elliptic, as H vanishes.
    slope = max_value(d * (mean / 2) ** (d - 1), abs(f) ** (1 - 1 / d))
    return d * (mean - s - conditional(lt(f * slope, 0), f / slope, 0))


def _largest_root(m: Expr, q: Expr) -> Expr:
    """Return the largest real root of s³ − 3ms = 2q, for m ≥ 0."""
    bound = m * sqrt(m)
    cardano = (q + sqrt(max_value(q**2 - bound**2, 0))) ** (1 / 3)
    viete = 2 * sqrt(m) * ufl.cos(ufl.acos(max_value(q / bound, -1)) / 3)
    return conditional(
        gt(q, bound), cardano + m / cardano, conditional(gt(bound, 0), viete, 0)
    )
