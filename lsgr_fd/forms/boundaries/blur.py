"""The target density as the weak form sees it, and the weight that conserves mass.

Newton's method needs the target's slope, and quadrature needs it to vary little over a
cell's image. So a target with sharper edges than that is blurred to that width, which
vanishes with h. A target that the mesh resolves is left as it is.
"""

import numpy as np
from mpi4py import MPI
from scipy.ndimage import gaussian_filter, map_coordinates, uniform_filter

from ...problems.conditions import ImageCondition
from ...problems.jet import slices
from ...support.lattice import deposit
from ...support.parallel import anywhere, largest, total

# The blur's standard deviation, in the widths of a bright cell's image.
_WIDTH = 0.75
# A target is sharp if the blur changes it by this factor, on the mass of this part of a
# row of cells. It is dark as well if it falls below this part of its mean.
EDGE, _ROW, _DARK = 1.3, 0.3, 0.25
# A dark ground is raised until it could hold the mass of this part of a row of cells.
_GROUND = 0.25


class Blur:
    """A target's local means, on a grid over its set that every rank holds.

    `values` are the target at a rule's points `y`. `count` is the mesh's number of
    cubes, or of simplices over d!. Collective.

    Attributes
    ----------
    sharp, dark
        Whether the mesh fails to resolve the target, and it also has a dark ground.
    width, diameter
        The blur's standard deviation, and the grid's diagonal.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        image: ImageCondition,
        rule: tuple[np.ndarray, np.ndarray],
        values: np.ndarray,
        count: float,
    ) -> None:
        (y, weights), self._image = rule, image
        d = y.shape[1]
        shape = (round(image.blurred.data[0] ** (1 / d)),) * d
        low, high = (
            np.array([sign * largest(comm, sign * line) for line in y.T])
            for sign in (-1, 1)
        )
        self._low, self._pixel = low, (high - low) / (np.array(shape) - 1)
        self.diameter = float(np.linalg.norm(high - low))
        axes = list(map(np.linspace, low, high, shape))
        mass, volume = (deposit(comm, axes, y, w) for w in (weights * values, weights))
        bright = mass.sum() ** 2 / total(comm, weights * values**2)
        # The cells' images are stretched as the set is, for all that is known here.
        width = _WIDTH * (bright / np.prod(self._pixel) / count) ** (1 / d)
        spacing = (volume.size / total(comm, len(y))) ** (1 / d)
        width = max(width, spacing / 2, 0.5)
        self._grid = _blurred(mass, width) / _blurred(volume, width)
        self.width = width * np.prod(self._pixel) ** (1 / d)
        seen = self(y)
        edge = abs(np.log(seen / values)) > np.log(EDGE)
        share = total(comm, (weights * seen)[edge]) / total(comm, weights * seen)
        self.sharp = share > _ROW / count ** (1 / d)
        mean = total(comm, weights * values) / total(comm, weights)
        self.dark = self.sharp and anywhere(comm, values < _DARK * mean)
        if self.sharp:
            self._grid = np.maximum(self._grid, _GROUND * mean / count ** (1 / d))

    def __call__(self, y: np.ndarray) -> np.ndarray:
        """Return the blurred target at points."""
        at = np.nan_to_num((y - self._low) / self._pixel).T
        return map_coordinates(self._grid, at, order=1, mode="nearest")

    def install(self) -> None:
        """Let the equation read the blurred target."""
        self._image.blurred.data[1:] = self._grid.ravel()
        scale = 1 / (self._pixel * (np.array(self._grid.shape) - 1))
        self._image.frame.assign(np.array([1, *self._low, *scale]))


def _blurred(sums: np.ndarray, width: float) -> np.ndarray:
    """Return sums against a grid's hat functions, blurred over this many pixels."""
    for axis in range(sums.ndim):
        sums.swapaxes(0, axis)[[0, -1]] *= 2
    result = gaussian_filter(sums, width, mode="mirror") + 1e-9 * sums.mean()
    # Traces of wider means fill the gaps between points, and go on beyond the set.
    for trace, reach in ((1e-3, 4), (1e-6, 20)):
        size = 2 * int(reach * width) + 1
        result += trace * abs(uniform_filter(sums, size, mode="mirror"))
    return result


def mass_factor(N: np.ndarray, state: np.ndarray, d: int) -> np.ndarray:
    """Return (det H − f) / N, where N = d·t and det(H − tI) = f."""
    Dg = state[:, slices(d)[1]].reshape(-1, d, d)
    t = np.nan_to_num(N / d)
    μ = np.linalg.eigvalsh(np.nan_to_num(Dg + Dg.swapaxes(1, 2)) / 2) - t[:, None]
    # Beyond the convex matrices the determinant means nothing.
    t = np.maximum(t, -μ.mean(axis=1) if d < 3 else -μ[:, 0])
    if d < 3:
        return np.ones_like(t) if d == 1 else (μ.sum(axis=1) + t) / 2
    return ((μ * np.roll(μ, 1, axis=1)).sum(axis=1) + μ.sum(axis=1) * t + t**2) / 3
