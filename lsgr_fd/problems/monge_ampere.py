"""The Monge–Ampère equation."""

from typing import Literal

import ufl
from ufl import conditional, det, gt, inner, max_value, sqrt, tr
from ufl.core.expr import Expr

from .base import Problem
from .coefficients import Coefficient
from .conditions import Requirement
from .jet import Jet

# Below this part of s², the cubic's slope is that of a double root, and a step would
# divide round-off by it.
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
    """
    if not jet.normalise:
        return det(jet.Dg) - f
    if jet.d == 1:
        return tr(jet.H) - f
    S = ufl.dev(jet.H)
    if jet.d == 2:
        square = 2 * inner(S, S) + 4 * f
        return tr(jet.H) - conditional(gt(square, 0), sqrt(square), 0)
    # One Newton step from the exact root changes nothing but carries its derivative.
    S0 = ufl.dev(jet.frozen.H)
    s = _largest_root(inner(S0, S0) / 6, (max_value(jet.freeze(f), 0) - det(S0)) / 2)
    cubic = s**3 - inner(S, S) / 2 * s + det(S) - max_value(f, 0)
    slope = 3 * s**2 - inner(S0, S0) / 2
    return tr(jet.H) - 3 * conditional(gt(slope, _FLAT * s**2), s - cubic / slope, s)


def _largest_root(m: Expr, q: Expr) -> Expr:
    """Return the largest real root of s³ − 3ms = 2q, for m ≥ 0."""
    bound = m * sqrt(m)
    cardano = (q + sqrt(max_value(q**2 - bound**2, 0))) ** (1 / 3)
    viete = 2 * sqrt(m) * ufl.cos(ufl.acos(max_value(q / bound, -1)) / 3)
    return conditional(
        gt(q, bound), cardano + m / cardano, conditional(gt(bound, 0), viete, 0)
    )
