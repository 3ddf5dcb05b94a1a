"""Positive factors on the drift's rates, which make a density's flux of second order.

On a tensor grid the flux between two nodes is then bρ, carried to their middle by a
harmonic mean of its two slopes, as in van Leer's scheme. The rates stay positive, so
the mass stays so, and is kept. Off a grid they are 1.
"""

import numpy as np

from ..stencils.differences import Stencils

# A flux below this part of the largest is round-off, and has no shape.
_LEAST = 1e-14
# The weight of the rise ahead in the harmonic mean, which makes it of third order.
_AHEAD = 2 / 3


def _blend(ahead: np.ndarray, behind: np.ndarray) -> np.ndarray:
    return (1 - _AHEAD) * ahead + _AHEAD * behind


class Fluxes:
    """The factors on some stencils. Arrays are by (node, regime, slope)."""

    def __init__(self, stencils: Stencils) -> None:
        self._on_a_grid, count = bool(stencils.node_set.grid), len(stencils.node_set.x)
        first_differences, sides = (
            stencils.first_differences,
            1 + ~stencils.open.all(axis=2),
        )
        totals = first_differences.totals.reshape(count, 1, -1)
        # A node on a side holds half a spacing's mass.
        self._sides = sides.repeat(2, axis=1)[:, None]
        self._scale = self._sides / np.where(totals > 0, totals, 1)
        ahead = (
            np.asarray(first_differences.weights.argmax(axis=1)).reshape(count, -1, 2)
            if self._on_a_grid
            else np.zeros(stencils.open.shape, int)
        )
        known = (stencils.open & (totals.reshape(ahead.shape) > 0)).all(
            axis=2, keepdims=True
        )
        ahead = np.where(known, ahead, np.arange(count)[:, None, None])
        self._ahead, self._behind = (
            a.reshape(count, 1, -1) for a in (ahead, ahead[..., ::-1])
        )

    def _limited(self, drift: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the flux at each node, and its rises ahead and behind over that."""
        flux = self._sides * drift * masses[..., None]
        ahead, behind = (
            np.take_along_axis(flux, i, 0) for i in (self._ahead, self._behind)
        )
        smooth = (flux > _LEAST * flux.max()) & (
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
        by_flux = by_b * (1 - b) - by_a * (1 + a)
        _, regime, slope = np.indices(loads.shape, sparse=True)
        np.add.at(by_flux, (self._ahead, regime, slope), by_a)
        np.add.at(by_flux, (self._behind, regime, slope), -by_b)
        by_flux *= self._sides
        return by_flux * masses[..., None], (by_flux * drift).sum(axis=2)
