"""The law of a jump's sizes: its quadrature rules, and random draws from it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import exprel, ndtr

from ...support.tables import as_floats

# Each size adds a landing point to every node, so more would not fit in memory on a
# useful mesh.
MOST_SIZES = 2000
# A continuous law is read out to so many deviations of its normal scores: for one
# variable, whose tails may be heavy, and for a normal law of several. Its moments are
# then right to a part in 10,000.
_RADIUS, _NORMAL_RADIUS = 6.5, 5.2
# The fewest steps of a rule out to that radius: for one variable on a line and on any
# other mesh, and for several variables. They integrate a smooth u to that accuracy.
_STEPS_ON_A_LINE, _STEPS, _NORMAL_STEPS = 128, 24, 6
# A rule's spacing grows as cosh of this times the radius, to 2.8 times the centre's.
# More would resolve the bulk better, and lose the tails' moments.
_GRADING = 1.7
# The table of a quantile function starts from so many scores, and is bisected until
# the mean error from each interval is this part of the law's width.
_FIRST_SCORES, _TABLE_ERROR = 27, 1e-8
# The support has a gap where the quantile's derivative by the score exceeds this many
# widths; in a power tail it is under 100.
_GAP = 1000
# A discrete law's tails are cut off at this probability.
_TAIL = 1e-12
# Weights may miss a sum of 1 by this much, as if they were typed with six digits.
_TYPED = 1e-5


class DiscreteLaw(NamedTuple):
    """Sizes, one to a row, and their probabilities. It is its own exact rule."""

    sizes: np.ndarray
    weights: np.ndarray

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Return independent random sizes."""
        return random.choice(self.sizes, count, p=self.weights)


@dataclass(frozen=True, eq=False)
class ContinuousLaw:
    """The law of `size_at`(t), where the scores t are independent and standard normal.

    Its rules are the trapezoid and midpoint rules in s, on the unit ball, where |t|
    grows as sinh |s|. They converge exponentially for a smooth integrand. At the
    scores `gaps`, the size of one variable jumps over values that it never takes.
    """

    size_at: Callable[[np.ndarray], np.ndarray]
    variables: int
    gaps: tuple[float, ...] = ()

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Return independent random sizes."""
        scores = random.normal(size=(count, self.variables))
        return self.size_at(scores.clip(-_RADIUS, _RADIUS))

    def fewest_steps(self, d: int) -> np.ndarray:
        """Return the steps of the coarsest rule, for a mesh of this dimension."""
        if self.variables == 1:
            return np.array([_STEPS_ON_A_LINE if d == 1 else _STEPS])
        return np.full(self.variables, _NORMAL_STEPS)

    def rule(self, s: np.ndarray) -> DiscreteLaw:
        """Return the quadrature rule on the points of a `lattice`."""
        r = _GRADING * np.linalg.norm(s, axis=1)
        stretch = exprel(2 * r) * np.exp(-r)  # sinh(r) / r, also at r = 0
        radius = _RADIUS if self.variables == 1 else _NORMAL_RADIUS
        t = s * (stretch * radius * _GRADING / np.sinh(_GRADING))[:, None]
        jacobian = np.cosh(r) * stretch ** (self.variables - 1)
        weights = jacobian * np.exp(-(t**2).sum(axis=1) / 2)
        weights /= weights.sum()
        # Each side of a gap gets its exact probability, or the order would be one.
        for gap in self.gaps:
            if 0 < (i := np.searchsorted(t[:, 0], gap)) < len(t):
                lack = np.clip(
                    ndtr(gap) - weights[:i].sum(), -weights[i - 1], weights[i]
                )
                weights[i - 1 : i + 1] += lack, -lack
        return DiscreteLaw(self.size_at(t), weights)


Law = DiscreteLaw | ContinuousLaw
ONE_SIZE = DiscreteLaw(np.zeros(1), np.ones(1))
"""The law of a jump without sizes."""


def lattice(steps: np.ndarray, midpoints: bool = False) -> np.ndarray:
    """Return the points in the unit ball that are 1/`steps` apart along each axis."""
    axes = [(np.arange(-n, n + 1) + midpoints / 2) / n for n in steps]
    s = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(steps))
    return s[(s**2).sum(axis=1) <= 1]


def coarsest_rule(law: Law, d: int) -> DiscreteLaw:
    """Return the rule with the fewest sizes that a mesh of this dimension gets."""
    if isinstance(law, DiscreteLaw):
        return law
    return law.rule(lattice(law.fewest_steps(d)))


def law_of(sizes: Any, weights: Any) -> Law:
    """Return the law that a user gave by `Jumps`' arguments of these names."""
    if weights is not None and (sizes is None or hasattr(sizes, "rvs")):
        raise ValueError(
            "Jumps' `weights` belong to an array of `sizes`. Give one, or leave them "
            "out."
        )
    if sizes is None:
        return ONE_SIZE
    return _of_scipy(sizes) if hasattr(sizes, "rvs") else _table(sizes, weights)


def _too_many(count: str) -> ValueError:
    return ValueError(
        f"Jumps' `sizes` has {count} values, and the limit is {MOST_SIZES:,}. Group "
        "them, as numpy.histogram does, and give the groups' `weights`."
    )


# Some laws find each quantile by a root search over an integral.
@lru_cache(maxsize=256)
def _of_scipy(law: Any) -> Law:
    # It is slow to import, and whoever has a law has imported it.
    from scipy import stats

    if isinstance(law, stats.rv_histogram) or hasattr(law, "xk"):
        law = law.freeze()
    if isinstance(law, type(stats.multivariate_normal(0))):
        return _normal(law.mean, law.cov)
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
    return _atoms(law) if hasattr(law, "pmf") else _by_quantiles(law)


def _normal(mean: np.ndarray, cov: np.ndarray) -> Law:
    """Return a normal law by its principal axes, without those of no variance."""
    variances, axes = np.linalg.eigh(cov)
    used = variances > len(mean) * np.finfo(float).eps * variances.max()
    if not used.any():
        return DiscreteLaw(mean[None], np.ones(1))
    # Even the coarsest rule in four variables has 6,000 sizes.
    if (variables := int(used.sum())) > 3:
        raise _too_many(f"{variables} variables, so over {MOST_SIZES:,}")
    root = axes[:, used] * np.sqrt(variances[used])
    return ContinuousLaw(lambda t: mean + t @ root.T, variables)


def _by_quantiles(law: Any) -> ContinuousLaw:
    """Return a law of one variable, by a table of its quantiles at normal scores."""

    def quantiles(t: np.ndarray) -> np.ndarray:
        # Each tail is read from its own end, where its probabilities are exact.
        return np.append(law.ppf(ndtr(t[t < 0])), law.isf(ndtr(-t[t >= 0])))

    t = np.linspace(-_RADIUS, _RADIUS, _FIRST_SCORES)
    z, step = quantiles(t), t[1] - t[0]
    middles, width = t[:-1] + step / 2, np.ptp(z[abs(t) <= 1])
    while len(middles):
        found = quantiles(middles)
        # Against the quantile's own size, lest a heavy tail be bisected without end.
        scale = width + abs(found - np.interp(0, t, z))
        miss = abs(found - PchipInterpolator(t, z)(middles)) / scale
        t, order = np.unique(np.append(t, middles), return_index=True)
        z, step = np.append(z, found)[order], step / 2
        rough = middles[miss * step * np.exp(-(middles**2) / 2) > _TABLE_ERROR]
        middles = (rough[:, None] + [-step / 2, step / 2]).ravel()
    table = PchipInterpolator(t, z)
    gaps = t[1:][np.diff(z) > _GAP * (width + abs(z[1:] - table(0))) * np.diff(t)]
    return ContinuousLaw(lambda scores: table(scores[:, 0]), 1, tuple(gaps))


def _atoms(law: Any) -> DiscreteLaw:
    """Return the values of a discrete law, and their probabilities."""
    # SciPy tests k − loc for an exact integer, so the law is read before its shift.
    keywords, count = dict(law.kwds), law.dist.numargs
    shift = keywords.pop("loc", sum(law.args[count:]))
    if hasattr(law.dist, "xk"):
        return _table(law.dist.xk + shift, law.dist.pk)
    law = law.dist(*law.args[:count], **keywords)
    values = law.ppf(_TAIL) + np.arange(MOST_SIZES)
    if law.sf(values[-1]) > _TAIL:
        raise _too_many(f"more than {MOST_SIZES:,}")
    values = values[: 1 + np.argmax(law.sf(values) <= _TAIL)]
    return _table(values + shift, law.pmf(values))


def _table(given: Any, weights: Any) -> DiscreteLaw:
    sizes = np.atleast_1d(as_floats("Jumps' `sizes`", given))
    if not (sizes.size and sizes.ndim <= 2 and np.isfinite(sizes).all()):
        raise ValueError(
            "Jumps' `sizes` must be one or more finite numbers, or rows of them."
        )
    if len(sizes) > MOST_SIZES:
        raise _too_many(f"{len(sizes):,}")
    if weights is None:
        weights = np.ones(len(sizes)) / len(sizes)
    weights = np.atleast_1d(as_floats("Jumps' `weights`", weights))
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
    return DiscreteLaw(sizes[weights > 0], weights[weights > 0] / weights.sum())
