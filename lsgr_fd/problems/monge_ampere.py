"""The Monge–Ampère equation."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import ufl
from ufl import conditional, det, gt, inner, lt, max_value, sqrt, tr
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from ..support.numbers import check_points
from ..support.tables import as_floats
from .base import Problem
from .coefficients import Coefficient
from .conditions import Requirement, Robin
from .jet import Jet
from .places import PointMasses

# Where the cubic's derivative is below this multiple of s², the root is double, and a
# Newton step would only amplify round-off.
_FLAT = 1e-6
# tr cof H / d is at least |H|^(d − 1) over this, unless H is indefinite or all but of
# rank 1.
_CONDITION = 10
# The first guess, at H = 0, knows no units for λ. With this weight it leaves λ at 0.
_TINY = 1e-30


class MongeAmpere(Problem):
    """The equation det D²u = f, for a convex u.

    No convex function is periodic. So on a periodic mesh the equation is
    det(I + D²u) = f, for a convex |x|²/2 + u.

    Parameters
    ----------
    f
        A scalar coefficient with f ≥ 0; zero if omitted. A callable may also take
        ``(x, u, p)``, with the value and the gradient of the solution.
    dirichlet, neumann, robin
        As in `Linear`.
    ergodic
        Solve det D²u = f + λ for the constant λ too, and for the u of mean zero. It is
        for a boundary that is all ``neumann`` or periodic, and f may then be negative.
    masses
        ``{point: mass}``, with every mass ≥ 0. These are added to f as point masses, so
        that u is Alexandrov's solution: its subgradient at the point has that volume.
    **coefficients
        Any further `keywords` of a subclass.
    """

    keywords = ("f",)
    _options = ("dirichlet", "neumann", "robin", "ergodic", "masses")
    _operator_name = None

    def __init__(
        self,
        f: Coefficient = None,
        dirichlet: Coefficient = None,
        *,
        neumann: Coefficient = None,
        robin: Robin | Mapping[Any, Robin] | None = None,
        ergodic: bool | None = None,
        masses: Mapping[Any, Any] | None = None,
        **coefficients: Coefficient,
    ) -> None:
        super().__init__(
            f=f,
            dirichlet=dirichlet,
            neumann=neumann,
            robin=robin,
            ergodic=ergodic,
            masses=masses,
            **coefficients,
        )

    @property
    def _has_units_of_H(self) -> bool:  # type: ignore[override]
        return not self._given("ergodic")

    def _determinant(self, jet: Jet) -> Expr:
        if self._reads_the_solution("f", 1, 2):
            return self._expression("f", (), x=jet.x, u=jet.u, p=jet.p)
        return self.coefficient("f", jet.x)

    def _masses(self, d: int) -> PointMasses | None:
        if (given := self._given("masses")) is None:
            return None
        if not isinstance(given, Mapping):
            raise TypeError(
                f"`masses` is {given!r}. Give a dictionary from points to masses, such "
                "as {(0, 0): pi}."
            )
        if not given:
            return None
        points = [check_points("A point of `masses`", point, d) for point in given]
        sizes = as_floats("`masses`", [*given.values()])
        if sizes.shape != (sum(map(len, points)),) or not all(
            0 <= m < np.inf for m in sizes
        ):
            raise ValueError(
                f"`masses` is {given!r}. Give each point one finite mass ≥ 0, since "
                "u is convex."
            )
        return PointMasses(np.vstack(points), sizes, [*given.items()])

    def _adds_identity(self, x: Expr) -> bool:
        # Only a periodic mesh needs discontinuous coordinates.
        return extract_unique_domain(x).ufl_coordinate_element() not in ufl.H1

    def _start(self, jet: Jet) -> Literal["tangent", "isotropic"]:
        return "tangent" if jet.normalise else "isotropic"

    def _requirements(self, jet: Jet) -> list[Requirement]:
        if self._reads_the_solution("f", 1, 2):
            return []
        f = self.coefficient("f", jet.x)
        return [Requirement("f", f, "any" if self._given("ergodic") else "density")]


def ergodic_determinant_residual(jet: Jet, f: Expr) -> Expr:
    """Return an N for which N = λ says that det H = f + λ.

    That is det H − f where H is positive definite. Elsewhere that would not be
    elliptic, so N is λ₀ + w `determinant_residual`(f + λ₀), for the last estimate λ₀ of
    λ. The weight w is about tr cof H / d, which gives it the same units and slope in f.
    """
    if (d := jet.d) == 1:
        return tr(jet.H) - f
    H, shifted = jet.frozen.H, f + jet.ergodic_constant
    square, cofactors = inner(H, H), tr(ufl.cofac(H)) / d
    least = max_value(
        square ** ((d - 1) / 2) / _CONDITION, abs(jet.freeze(shifted)) ** (1 - 1 / d)
    )
    w = conditional(gt(square, 0), max_value(cofactors, least), _TINY)
    is_definite = ufl.And(ufl.And(gt(tr(H), 0), gt(cofactors, 0)), gt(det(H), 0))
    outside = jet.ergodic_constant + w * determinant_residual(jet, shifted)
    return conditional(is_definite, det(jet.H) - f, outside)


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
