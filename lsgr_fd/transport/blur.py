"""The target density as the weak form sees it, and the weight that conserves mass.

Newton's method needs the target's slope, and quadrature needs it to vary little over a
cell's image. So a target with sharper edges than that is blurred to that width, which
vanishes with h. A target that the mesh resolves is left as it is.
"""

from functools import cached_property

import numpy as np
from mpi4py import MPI

from ..problems.data.grid import Table
from ..problems.jet import slices
from ..support.parallel import anywhere, total
from .lattice import LocalMeans, bounding_box
from .problem import PIXELS

# The blur's standard deviation, in widths of the image of a cell where the target is
# large.
_WIDTH = 0.75
# A target is sharp if the blur changes it by this factor, on more mass than the second
# number times that of a layer of cells.
EDGE, _OF_A_LAYER = 1.3, 0.3
# A sharp target is also dark if it falls below this part of its mean.
DARK = 0.25
# It is both if it is below this fraction of its mean on more than a layer of cells.
_BLACK = 1e-5
# A sharp target is bounded below, by the density that would give its whole set the mass
# of this fraction of a layer of cells.
_GROUND = 0.25


class Blur:
    """A target's local means, on a grid over its set that every rank holds.

    `values` are the target at a rule's points `y`. `count` is the mesh's number of
    cubes, or of simplices over d!. Collective.

    Attributes
    ----------
    sharp, dark
        Whether the mesh fails to resolve the target, and it also nearly vanishes.
    width, diameter
        The blur's standard deviation, and the grid's diagonal.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        rule: tuple[np.ndarray, np.ndarray],
        values: np.ndarray,
        count: float,
    ) -> None:
        y, weights = rule
        d = y.shape[1]
        shape = np.full(d, PIXELS[d])
        box = bounding_box(comm, y)
        self.diameter = float(np.linalg.norm(box[1] - box[0]))
        means = LocalMeans(comm, rule, values, box, shape)
        mass = total(comm, weights * values)
        effective_volume = mass**2 / total(comm, weights * values**2)
        # The cells' images are taken to have the aspect ratio of the set.
        pixel = np.prod(means.pixel) ** (1 / d)
        width = max(
            _WIDTH * (effective_volume / count) ** (1 / d) / pixel, means.least_width
        )
        self._image, self.width = means.over(width), width * pixel
        blurred = self(y)
        edge = (blurred > EDGE * values) | (values > EDGE * blurred)
        share = total(comm, (weights * blurred)[edge]) / total(comm, weights * blurred)
        self.sharp = share > _OF_A_LAYER / count ** (1 / d)
        mean = mass / total(comm, weights)
        self.dark = self.sharp and anywhere(comm, values < DARK * mean)
        black = total(comm, weights[values < _BLACK * mean]) / total(comm, weights)
        self.dark |= black > 1 / count ** (1 / d)
        self.sharp |= self.dark
        if self.sharp:
            grid = self._image.values
            np.maximum(grid, _GROUND * mean / count ** (1 / d), out=grid)

    def __call__(self, y: np.ndarray) -> np.ndarray:
        """Return the blurred target at points."""
        return self._image(y)

    @cached_property
    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """The values of `Placeholders.frame` and `blurred`."""
        values, low, pixel = self._image
        scale = 1 / (pixel * (np.array(values.shape) - 1))
        return np.array([1, *low, *scale]), Table(values).data


def mass_factor(N: np.ndarray, state: np.ndarray, d: int) -> np.ndarray:
    """Return (det H − f) / N, where N = d·t and det(H − tI) = f.

    This factor turns the residual N into the defect of mass.
    """
    Dg = state[:, slices(d)[1]].reshape(-1, d, d)
    t = np.nan_to_num(N / d)
    μ = np.linalg.eigvalsh(np.nan_to_num(Dg + Dg.swapaxes(1, 2)) / 2) - t[:, None]
    # Beyond the convex matrices the determinant means nothing.
    t = np.maximum(t, -μ.mean(axis=1) if d < 3 else -μ[:, 0])
    if d < 3:
        return np.ones_like(t) if d == 1 else (μ.sum(axis=1) + t) / 2
    return ((μ * np.roll(μ, 1, axis=1)).sum(axis=1) + μ.sum(axis=1) * t + t**2) / 3
