"""Jumps of the state that come at random times."""

import inspect
from typing import Any

from numpy.typing import ArrayLike

from ..coefficients import Coefficient, accepts, is_formula
from .laws import law_of


class Jumps:
    """The term rate × (the mean of u(to(x, size)) − u(x)).

    Beyond a Dirichlet side, u is that side's data at the landing point. Beyond any
    other side the state stops at the boundary.

    Parameters
    ----------
    rate
        The number of jumps in a unit of time: a coefficient ≥ 0. In an HJB problem a
        callable may take ``(x, alpha)``.
    to
        The landing point: a callable of ``(x, size)``, or without `sizes` a coefficient
        or a callable of x. In an HJB problem it may take the control as a last
        argument, or before the size if that argument is named ``alpha`` or ``a``.
    sizes
        An array of up to 2,000 numbers or vectors; or a frozen law of ``scipy.stats``,
        of one variable or a ``multivariate_normal``.
    weights
        The probabilities of an array's sizes; equal if omitted.
    """

    def __init__(
        self,
        rate: Coefficient,
        to: Coefficient,
        sizes: Any = None,
        weights: ArrayLike | None = None,
    ) -> None:
        self.rate, self.to, self.sizes, self.weights = rate, to, sizes, weights
        if isinstance(rate, int | float) and rate < 0:
            raise ValueError(f"Jumps' `rate` is negative: {rate}. Give a rate ≥ 0.")
        law_of(sizes, weights)

    def __repr__(self) -> str:
        return f"Jumps({self.rate!r}, {self.to!r}, {self.sizes!r})"


def arguments_of(
    formula: Coefficient, plain: dict[str, Any], control: dict[str, Any]
) -> dict[str, Any]:
    """Return the arguments of a `rate` or a `to`: these, and the control if it asks."""
    if not control or not is_formula(formula) or accepts(formula, len(plain)):
        return plain
    if len(plain) > 1 and [*inspect.signature(formula).parameters][1:2] in (
        ["alpha"],
        ["a"],
    ):
        return {"x": plain["x"]} | control | plain
    return plain | control
