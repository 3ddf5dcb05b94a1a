"""Jumps of the state that come at random times."""

import inspect
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ...support.matrices import lower_roots
from ...support.tables import as_floats
from ..coefficients import Coefficient, accepts, is_formula

# Each size is a landing at every node, so more would not fit in memory on a useful
# mesh.
MOST_SIZES = 2000
# A continuous law is read at so many sizes, in one dimension and in more. They are
# evenly spaced in a normal variable, out to so many deviations.
_SIZES, _FEWER_SIZES, _DEVIATIONS = 257, 49, 6.5
# A normal law of several variables is read on a lattice, with so many steps out to so
# many deviations. Its moments are then right to a part in 10,000.
_RINGS, _RADIUS = 6, 5.2
# A discrete law's tails are cut off at this probability.
_TAIL = 1e-12
# Weights may miss a sum of 1 by this much, as if they were typed with six digits.
_TYPED = 1e-5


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
        law_of(self, 1)

    def __repr__(self) -> str:
        return f"Jumps({self.rate!r}, {self.to!r}, {self.sizes!r})"


def arguments_of(
    formula: Coefficient, plain: dict[str, Any], alpha: Any
) -> dict[str, Any]:
    """Return the arguments of a `rate` or a `to`: these, and the control if it asks."""
    if alpha is None or not is_formula(formula) or accepts(formula, len(plain)):
        return plain
    if len(plain) > 1 and [*inspect.signature(formula).parameters][1:2] in (
        ["alpha"],
        ["a"],
    ):
        return {"x": plain["x"], "alpha": alpha} | plain
    return plain | {"alpha": alpha}


def law_of(jumps: Jumps, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the sizes and their probabilities, for a domain of this dimension."""
    given, weights = jumps.sizes, jumps.weights
    if weights is not None and (given is None or hasattr(given, "rvs")):
        raise ValueError(
            "Jumps' `weights` belong to an array of `sizes`. Give one, or leave them "
            "out."
        )
    if given is None:
        return np.zeros(1), np.ones(1)
    sizes, weights = (
        _quadrature(given, d) if hasattr(given, "rvs") else _table(given, weights)
    )
    if len(sizes) > MOST_SIZES:
        raise _too_many(f"{len(sizes):,}")
    return sizes[weights > 0], weights[weights > 0] / weights.sum()


def _too_many(count: str) -> ValueError:
    return ValueError(
        f"Jumps' `sizes` has {count} values, and the limit is {MOST_SIZES:,}. Group "
        "them, as numpy.histogram does, and give the groups' `weights`."
    )


def _quadrature(law: Any, d: int) -> tuple[np.ndarray, np.ndarray]:
    # It is slow to import, and whoever has a law has imported it.
    from scipy import stats

    if isinstance(law, stats.rv_histogram) or hasattr(law, "xk"):
        law = law.freeze()
    if isinstance(law, type(stats.multivariate_normal(0))):
        return _normal_lattice(law.mean, law.cov)
    if not (
        hasattr(law, "dist")
        and np.ndim(middle := law.ppf(0.5)) == 0
        and np.isfinite(middle)
    ):
        raise TypeError(
            "Jumps' `sizes` must be a frozen law of one variable, such as "
            "scipy.stats.norm(0, 0.1), or a multivariate_normal. For any other, give "
            "an array with `weights`."
        )
    if hasattr(law, "pmf"):
        return _atoms(law)
    z = np.linspace(-_DEVIATIONS, _DEVIATIONS, _SIZES if d == 1 else _FEWER_SIZES)
    quantiles = np.append(law.ppf(ndtr(z[z < 0])), law.isf(ndtr(-z[z >= 0])))
    return quantiles, np.exp(-(z**2) / 2)


def _atoms(law: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the values of a discrete law, and their probabilities."""
    # SciPy tests k − loc for an exact integer, so the law is read before its shift.
    keywords, count = dict(law.kwds), law.dist.numargs
    shift = keywords.pop("loc", sum(law.args[count:]))
    if hasattr(law.dist, "xk"):
        return law.dist.xk + shift, law.dist.pk
    law = law.dist(*law.args[:count], **keywords)
    values = law.ppf(_TAIL) + np.arange(MOST_SIZES)
    if law.sf(values[-1]) > _TAIL:
        raise _too_many(f"more than {MOST_SIZES:,}")
    values = values[: 1 + np.argmax(law.sf(values) <= _TAIL)]
    return values + shift, law.pmf(values)


def _normal_lattice(mean: np.ndarray, cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    z = np.zeros((1, 0))
    for _ in mean:
        z = np.array([[*row, k] for row in z for k in range(-_RINGS, _RINGS + 1)])
        if len(z := z[(z**2).sum(axis=1) <= _RINGS**2]) > MOST_SIZES:
            raise _too_many(f"{len(mean)} variables, so over {MOST_SIZES:,}")
    z = z * (_RADIUS / _RINGS)
    return mean + z @ lower_roots(cov[None])[0].T, np.exp(-(z**2).sum(axis=1) / 2)


def _table(given: Any, weights: Any) -> tuple[np.ndarray, np.ndarray]:
    sizes = np.atleast_1d(as_floats("Jumps' `sizes`", given))
    if weights is None:
        weights = np.ones(len(sizes)) / len(sizes)
    weights = np.atleast_1d(as_floats("Jumps' `weights`", weights))
    if not (sizes.size and sizes.ndim <= 2 and np.isfinite(sizes).all()):
        raise ValueError(
            "Jumps' `sizes` must be one or more finite numbers, or rows of them."
        )
    if weights.shape != sizes.shape[:1]:
        raise ValueError(
            f"Jumps' `weights` has the shape {weights.shape}, but there are "
            f"{len(sizes)} `sizes`. Give one weight for each."
        )
    if not ((weights >= 0).all() and abs(weights.sum() - 1) < _TYPED):
        raise ValueError(
            "Jumps' `weights` must be probabilities ≥ 0 that sum to 1, but their least "
            f"is {weights.min():.6g} and their sum {weights.sum():.6g}. Divide them by "
            "their sum."
        )
    return sizes, weights
