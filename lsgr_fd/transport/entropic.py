"""Optimal transport between two lattices, with a little entropy.

For masses μ at the points x and ν at the points y, the potential u minimises

    Σ μ u + Σ ν v,    v(y) = ε log Σ μ exp((x·y − u) / ε),

which is Kantorovich's dual problem with a soft Legendre transform. It is convex for any
masses, so they may jump or vanish. ε blurs the map over about one pixel. Every rank
solves the same problem.
"""

from functools import cached_property

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import OptimizeResult, minimize

from .lattice import Axes, Lattice
from .legendre import soft_legendre

# Each lattice is about this much finer than the one that gives its first guess.
RATIO = 1.5
# The coarsest has about so many points along an axis, and none has fewer than the
# second.
_COARSEST, _FEWEST = 3, 4
# The iteration stops once the marginal is wrong by the mass of this fraction of a layer
# of pixels.
_ROW = 0.2
# Stands for the logarithm of no mass: far below any other, and yet safe to add.
_LOG_OF_ZERO = -1e8
# The preconditioner counts at least this part of the mean mass at each point.
_LEAST_MASS = 0.1
# From the coarser lattice's answer, more evaluations than this gain nothing visible.
_MOST_EVALUATIONS = 300


class EntropicPotential:
    """The potential u(x) = ε log Σ exp((x·y + b(y)) / ε), tabulated on a grid."""

    def __init__(
        self, b: np.ndarray, ys: Axes, ε: float, xs: Axes, origins: np.ndarray
    ) -> None:
        self._sum, self._xs, self._origins = (b, ys, ε), xs, origins

    @cached_property
    def _table(self) -> RegularGridInterpolator:
        (b, ys, ε), xs = self._sum, self._xs
        u, gradient = soft_legendre(b, ys, ε, xs), []
        for y in np.meshgrid(*ys, indexing="ij", sparse=True):
            # The gradient is a mean of y, whose logarithm needs it to be positive.
            low = y.min() - np.ptp(y)
            moment = soft_legendre(b + ε * np.log(y - low), ys, ε, xs)
            gradient.append(low + np.exp((moment - u) / ε))
        # Tabulate u − x·∇u / 2, which is linear for a quadratic u.
        nodes = np.meshgrid(*xs, indexing="ij", sparse=True)
        rest = u - sum(map(np.multiply, gradient, nodes)) / 2
        table = np.stack([rest, *gradient], axis=-1)
        return RegularGridInterpolator(xs, table, bounds_error=False, fill_value=None)

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return u and ∇u at points."""
        x, shift = x - self._origins[0], self._origins[1]
        found = self._table(x)
        slope = found[:, 1:]
        return found[:, 0] + (x * (slope / 2 + shift)).sum(axis=1), slope + shift


def entropic_maps(
    source: Lattice, target: Lattice, size: float
) -> list[EntropicPotential]:
    """Return the maps between ever finer lattices, up to about size^d points."""
    (source, x0), (target, y0) = _centred(source), _centred(target)
    # Choose the lattices' shape so that Δx Δy, which sets ε, is the same on each axis.
    shape = np.sqrt(_pixel(source) * _pixel(target))
    shape /= np.exp(np.log(shape).mean())
    maps, last = [], None
    for n in size / RATIO ** np.arange(
        int(np.log(size / _COARSEST) / np.log(RATIO)), -1, -1
    ):
        counts = np.maximum(n * shape, _FEWEST).round().astype(int)
        μ, ν = source.coarsened(counts), target.coarsened(counts)
        ε = float(np.mean(_pixel(μ) * _pixel(ν)))
        start = soft_legendre(*last, μ.axes) if last else np.zeros_like(μ.mass)
        last = _minimise(μ, ν, ε, start, _ROW / n), ν.axes, ε
        maps.append(
            EntropicPotential(*last, list(map(_halved, μ.axes)), np.array([x0, y0]))
        )
    return maps


def _centred(lattice: Lattice) -> tuple[Lattice, np.ndarray]:
    centre = np.array([np.median(axis) for axis in lattice.axes])
    axes = [axis - c for axis, c in zip(lattice.axes, centre, strict=True)]
    return Lattice(axes, lattice.mass), centre


def _halved(axis: np.ndarray) -> np.ndarray:
    """Return an axis with the midpoints added."""
    return np.sort(np.append(axis, (axis[1:] + axis[:-1]) / 2))


def _pixel(lattice: Lattice) -> np.ndarray:
    return np.array([np.median(np.diff(axis)) for axis in lattice.axes])


def _minimise(
    μ: Lattice, ν: Lattice, ε: float, start: np.ndarray, tolerance: float
) -> np.ndarray:
    """Return ε log ν − v, once at most this share of the mass is misplaced."""
    a, b = (
        ε * np.log(m, out=np.full_like(m, _LOG_OF_ZERO), where=m > 0) for _, m in (μ, ν)
    )
    # The Hessian's diagonal is about μ.
    scale = np.sqrt(np.maximum(μ.mass, _LEAST_MASS / μ.mass.size))
    misplaced = np.inf

    def conjugate(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u = start + ε * z.reshape(start.shape) / scale
        return u, soft_legendre(a - u, μ.axes, ε, ν.axes)

    def dual(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal misplaced
        u, v = conjugate(z)
        gap = μ.mass - np.exp((a - u + soft_legendre(b - v, ν.axes, ε, μ.axes)) / ε)
        misplaced = abs(gap).sum() / 2
        return (np.vdot(μ.mass, u) + np.vdot(ν.mass, v)) / ε, (gap / scale).ravel()

    def stop(intermediate_result: OptimizeResult) -> None:
        if misplaced < tolerance:
            raise StopIteration

    options = {"maxfun": _MOST_EVALUATIONS, "ftol": 0, "gtol": 0}
    z = np.zeros(start.size)
    found = minimize(
        dual, z, jac=True, method="L-BFGS-B", callback=stop, options=options
    )
    return b - conjugate(found.x)[1]
