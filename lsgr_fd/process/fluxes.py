"""A flux limiter: positive factors that make the upwind rates of second order.

On a tensor grid the flux between two nodes is then bρ, carried to their middle by a
harmonic mean of its two slopes, as in van Leer's scheme. The rates stay positive, so
the mass stays so, and is kept. Off a grid they are 1.
"""

import numpy as np

from ..stencils.differences import Stencils
from ..support.halos import Halo
from ..support.parallel import largest

# A flux below this part of the largest is round-off, and gets no correction.
_LEAST = 1e-14
# With this weight on the difference ahead, the harmonic mean is of third order.
_AHEAD = 2 / 3


def _blend(ahead: np.ndarray, behind: np.ndarray) -> np.ndarray:
    return (1 - _AHEAD) * ahead + _AHEAD * behind


class FluxLimiter:
    """The limiter; collective. Arrays are by (node, regime, first difference)."""

    def __init__(self, stencils: Stencils) -> None:
        self._on_a_grid = bool(stencils.node_set.grid)
        differences, numbering = stencils.first_differences, stencils.node_set.numbering
        shape, self._comm = (
            (numbering.count, 1, 2 * stencils.node_set.d),
            numbering.comm,
        )
        totals = differences.totals.reshape(shape)
        sides = 1 + ~stencils.open.all(axis=2)
        # A node on a side holds half a spacing's mass.
        self._sides = sides.repeat(2, axis=1)[:, None]
        self._scale = self._sides / np.where(totals > 0, totals, 1)
        ahead = np.zeros(stencils.open.shape, int)
        if self._on_a_grid and numbering.count:
            ahead = np.asarray(differences.weights.argmax(axis=1)).reshape(ahead.shape)
        known = (stencils.open & (totals.reshape(ahead.shape) > 0)).all(
            axis=2, keepdims=True
        )
        self._halo = Halo(
            numbering, np.where(known, ahead, numbering.numbers[:, None, None])
        )
        self._ahead = self._halo.local.reshape(shape)
        self._behind = self._halo.local[..., ::-1].reshape(shape)

    def _limited(self, drift: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the nodal flux, and its relative differences ahead and behind."""
        flux = self._sides * drift * masses[..., None]
        ghosted = self._halo.ghosted(flux)
        ahead, behind = (
            np.take_along_axis(ghosted, i, 0) for i in (self._ahead, self._behind)
        )
        smooth = (flux > _LEAST * largest(self._comm, flux)) & (
            np.sign(ahead - flux) * np.sign(flux - behind) > 0
        )
        flux = np.where(smooth, flux, np.inf)
        return (
            flux,
            np.where(smooth, ahead / flux - 1, 0),
            np.where(smooth, 1 - behind / flux, 1),
        )

    def __call__(self, drift: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """Return the factors for these rates and masses."""
        if not self._on_a_grid:
            return np.ones(drift.shape)
        _, a, b = self._limited(drift, masses)
        return self._scale * (1 + a * b / _blend(a, b) / 2)

    def transposed(
        self, drift: np.ndarray, masses: np.ndarray, loads: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives of loads · factors by the rates and by the masses."""
        flux, a, b = self._limited(drift, masses)
        loads = loads * self._scale * self._on_a_grid / flux / _blend(a, b) ** 2 / 2
        by_a, by_b = loads * _AHEAD * b**2, loads * (1 - _AHEAD) * a**2
        by_flux = np.zeros((self._halo.size, *loads.shape[1:]))
        by_flux[: len(loads)] = by_b * (1 - b) - by_a * (1 + a)
        _, regime, k = np.indices(loads.shape, sparse=True)
        np.add.at(by_flux, (self._ahead, regime, k), by_a)
        np.add.at(by_flux, (self._behind, regime, k), -by_b)
        by_flux = self._halo.reduced(by_flux) * self._sides
        return by_flux * masses[..., None], (by_flux * drift).sum(axis=2)
