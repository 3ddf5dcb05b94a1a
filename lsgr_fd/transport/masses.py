"""The mass that a transport map delivers, against the mass that is wanted."""

from collections.abc import Callable
from functools import reduce

import numpy as np
from firedrake import MeshGeometry
from mpi4py import MPI
from scipy.ndimage import maximum_filter

from ..geometry.points import Points, locate
from ..support.parallel import anywhere, total
from .blur import DARK
from .lattice import Axes, Cloud, Lattice, deposit, quantiles

# The parts into which each axis is cut, by dimension: to compare masses, and to survey.
_PARTS = {1: 32, 2: 8, 3: 4}
_PIXELS = {1: 4096, 2: 512, 3: 64}
# The fraction of the grid's lines that are spread evenly, to find mass that the
# quadrature points missed.
_EVEN = 0.3
# A pixel's centre is in the mesh if round-off alone puts it outside a cell.
_IN_A_CELL = 1e-9
# Spilt mass is placed, for a message, in one of so many parts along each axis.
_PLACES = 16


class PixelMasses:
    """A density on a grid that is fine where a cloud has its mass; collective.

    `contains` tells which points are in the density's set, which is the mesh's domain
    if it is None.

    Attributes
    ----------
    lattice, cloud
        The pixels' masses: all of them, and this rank's part.
    """

    def __init__(
        self,
        mesh: MeshGeometry,
        cloud: Cloud,
        density: Callable[[Points], np.ndarray],
        contains: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self._comm, self._mesh = mesh.comm, mesh
        self._density, self._contains = density, contains
        lines = quantiles(mesh.comm, cloud, _PIXELS[cloud[0].shape[1]], _EVEN)
        # The cloud may have only a few points in a small patch.
        for _ in range(4):
            self._sample(lines)
            regraded = list(map(_equidistributed, lines, self.lattice.marginals()))
            if not anywhere(mesh.comm, [not fine for _, fine in regraded]):
                break
            lines = [line for line, _ in regraded]

    def _sample(self, lines: Axes) -> None:
        self._lines, comm, mesh = lines, self._comm, self._mesh
        axes = [(line[1:] + line[:-1]) / 2 for line in lines]
        volumes = reduce(np.multiply.outer, map(np.diff, lines))
        y = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
        found = self._contains(y) if self._contains else locate(mesh, y)[2] < _IN_A_CELL
        inside = np.flatnonzero(comm.allreduce(found.astype(np.int32)))
        mine, values = inside[comm.rank :: comm.size], np.zeros(volumes.shape)
        values.flat[mine] = self._density(Points(mesh, y[mine], strict=False))[:, 0]
        values = comm.allreduce(np.nan_to_num(values, posinf=0).clip(0))
        if not values.any():
            raise ValueError(
                "`source` or `target` has its mass in too small a speck to be found. "
                "Give a mesh or a `level_set` that fits the speck."
            )
        values /= np.vdot(values, volumes)
        self.lattice = Lattice(axes, values * volumes)
        self.cloud = y[mine], self.lattice.mass.flat[mine]
        self._dark = values < DARK / volumes.flat[inside].sum()

    def leaked(self, arrived: Cloud) -> tuple[float, np.ndarray]:
        """Return the error in the mass where the density is nearly 0, and its place."""
        axes = [np.linspace(line[0], line[-1], _PLACES + 1) for line in self._lines]

        def in_the_dark(y: np.ndarray, mass: np.ndarray) -> np.ndarray:
            lines = zip(self._lines, y.T, strict=True)
            dark = self._dark[tuple(line[1:-1].searchsorted(at) for line, at in lines)]
            shares = mass[dark] / total(self._comm, mass)
            return deposit(self._comm, axes, y[dark], shares)

        gap = in_the_dark(*arrived) - in_the_dark(*self.cloud)
        return float(abs(gap.sum())), _peak(axes, abs(gap))


def _equidistributed(lines: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return grid lines that equidistribute the mass, and whether these nearly do."""
    widths = np.diff(lines)
    # The edge of the support may lie in a neighbouring pixel whose centre is empty.
    shares = widths * maximum_filter(mass / widths, 3)
    shares = (1 - _EVEN) * shares / shares.sum() + _EVEN * widths / widths.sum()
    even = np.interp(
        np.linspace(0, 1, len(lines)), np.append(0, shares.cumsum()), lines
    )
    return even, shares.max() < 4 / len(lines)


def misplaced(
    comm: MPI.Comm, arrived: Cloud, wanted: Cloud
) -> tuple[float, np.ndarray]:
    """Return the share of the mass that is misplaced, and where most is; collective.

    It is ½ Σ |arrived − wanted| over the hat functions of a grid whose lines cut the
    wanted mass into equal parts. Hats, unlike boxes, can be integrated accurately.
    """
    axes = quantiles(comm, wanted, _PARTS[wanted[0].shape[1]])
    got, due = (deposit(comm, axes, *cloud) for cloud in (arrived, wanted))
    gap = abs(got / got.sum() - due / due.sum())
    return float(gap.sum() / 2), _peak(axes, gap)


def _peak(axes: Axes, values: np.ndarray) -> np.ndarray:
    at = np.unravel_index(values.argmax(), values.shape)
    return np.array([axis[i] for axis, i in zip(axes, at, strict=True)])
