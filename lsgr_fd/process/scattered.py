"""The rates of the noise on nodes that form no grid. Every method is collective.

There each second difference follows two rays, and interpolates where they end. That is
consistent for u, but has two faults for a density.

Interpolation spreads the state further than it should. So a difference keeps the share
of its rate that makes its variance right. Along an axis it also makes way for the
upwind differences' diffusion D, by Il'in's factor P / (exp(P) − 1) with P = 2D / A.

And the rays end near some nodes more often than those nodes' volumes V warrant, on any
mesh however fine. A uniform density would turn into masses sV, with ripples s. So each
node's noise is made s times as fast, which leaves the masses V. That is a change of
time whose local mean is 1, so the limit is the same.

To find s, the masses V take implicit steps of the length 1/μ under the generator L of
A / tr A. The ripples form in the first steps, while what A's own variation does grows
with each. So the logarithms of two later masses are extrapolated back to the start.
"""

from functools import cache
from operator import mul

import numpy as np
from ufl import conditional, exp, gt, min_value
from ufl.core.expr import Expr

from ..solvers.direct import Factorisation
from ..stencils.directions import Directions
from ..stencils.frames import Kind
from ..stencils.sums import RatedDifferences, assembled_rows
from ..support.parallel import anywhere
from .row_functions import LARGE_EXPONENT, RowFunction, mean_decay

# μ is this over the root of the spacing, in a domain of the extent 1. With more, more
# is left of the ripples; with less, more of A's variation is taken for ripples.
_RATE = 20
# log sV is this combination of the logarithms of the masses after each step.
_EXTRAPOLATION = np.array([0, 3, -2])
# An A / tr A that changes by less keeps its ripples.
_ROUND_OFF = 1e-12


def _net_rate(row: Expr, constants: Expr) -> list[Expr]:
    """Return a second difference's, given its gross rate and the drift's two."""
    (noise, *drifts), (share, *spreads) = row, constants
    P = min_value(2 * sum(map(mul, drifts, spreads)) / noise, LARGE_EXPONENT)
    return [share * conditional(gt(noise, 0), noise * exp(-P) / mean_decay(P), noise)]


@cache
def _formula() -> RowFunction:
    return RowFunction(_net_rate, 3, 3)


class ScatteredNoise:
    """Takes the gross rates of the second differences to those that a density needs.

    It keeps the last ripples, which an isotropic A never changes.
    """

    def __init__(self, directions: Directions, volumes: np.ndarray) -> None:
        stencils, node_set = directions.stencils, directions.stencils.node_set
        self._differences, self._volumes = directions.second_differences, volumes
        d, shape = node_set.d, (len(node_set.x), directions.count)
        metric = np.diag(node_set.units**-2).ravel()
        self._squares = wanted = (directions.outer @ metric).reshape(shape)
        found = (self._differences.second_moments @ metric).reshape(shape)
        spreads = (stencils.first_differences.second_moments @ metric).reshape(-1, d, 2)
        inner, constants = stencils.kinds.max(axis=1) == 0, np.zeros((*shape, 3))
        shrinks = inner[:, None] & (found > wanted)
        self._shares = np.divide(wanted, found, out=np.ones(shape), where=shrinks)
        constants[..., 0] = self._shares
        constants[inner, :d, 1:] = spreads[inner] / wanted[inner, :d, None]
        self._constants = constants.reshape(-1, 3)
        # Beside a target, or a side that does not reflect, the rays are lopsided.
        ends = ~np.isin(stencils.kinds, [Kind.NONE, Kind.REFLECTS]).all(axis=1)
        cut = self._differences.exits[:, stencils.frames.exits.shape[0] :].sum(axis=1)
        meets = abs(self._differences(np.where(ends, 1.0, 0))) + cut
        self._at_an_end = ends | meets.reshape(shape).any(axis=1)
        self._comm, self._μ = node_set.comm, _RATE / node_set.spacing**0.5
        self._last = np.full(shape, np.inf), np.ones(len(volumes))

    def _normalised(self, gross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rates of L/μ, and tr A; that is infinite at the sinks of L."""
        trace = (gross * self._squares).sum(axis=1, keepdims=True)
        trace[self._at_an_end | (trace[:, 0] == 0)] = np.inf
        return self._shares * gross / (self._μ * trace), trace

    def _resolvent(self, gross: np.ndarray) -> tuple[Factorisation, np.ndarray]:
        """Return the inverse of 1 − L/μ, and the masses after each step."""
        rates, trace = self._normalised(gross)
        L, sinks = RatedDifferences(rates, self._differences), np.isinf(trace[:, 0])
        # A move to a sink is not made.
        leaving = L.leaving() - L.times(self._differences(1.0 * sinks))
        rows = assembled_rows(1 + leaving, 1.0 * ~sinks, [L])
        inverse, masses = Factorisation(rows, self._comm), [self._volumes]
        for _ in _EXTRAPOLATION:
            found = inverse.solve(masses[-1], transposed=True)
            masses.append(np.where(sinks, self._volumes, found))
        return inverse, np.array(masses[1:])

    def _ripples(self, gross: np.ndarray) -> np.ndarray:
        """Return s."""
        rates = self._normalised(gross)[0]
        if anywhere(self._comm, abs(rates - self._last[0]) > _ROUND_OFF * rates):
            inverse, masses = self._resolvent(gross)
            inverse.destroy()
            self._last = rates, np.exp(_EXTRAPOLATION @ np.log(masses)) / self._volumes
        return self._last[1]

    def _through_ripples(self, gross: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """Return the derivatives of loads · log s by the gross rates."""
        (rates, trace), D = self._normalised(gross), self._differences
        (inverse, masses), sinks = self._resolvent(gross), np.isinf(trace[:, 0])
        y, by_rates = np.zeros(len(loads)), np.zeros(gross.shape)
        for factor, m in zip(_EXTRAPOLATION[::-1], masses[::-1], strict=True):
            y = inverse.solve((y + factor * loads / m) * ~sinks)
            rises = D(y) + y[D.node] * D(1.0 * sinks)
            by_rates += m[:, None] * rises.reshape(gross.shape)
        inverse.destroy()
        by_trace = -(by_rates * rates).sum(axis=1, keepdims=True)
        return (self._shares * by_rates / self._μ + self._squares * by_trace) / trace

    def _inputs(
        self, gross: np.ndarray, drift: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        rows, d = np.zeros((*gross.shape, 3)), drift.shape[1] // 2
        rows[..., 0], rows[:, :d, 1:] = gross, drift.reshape(-1, d, 2)
        return rows.reshape(-1, 3), self._constants

    def _net(self, gross: np.ndarray, drift: np.ndarray) -> np.ndarray:
        return _formula()(*self._inputs(gross, drift)).reshape(gross.shape)

    def __call__(self, gross: np.ndarray, drift: np.ndarray) -> np.ndarray:
        """Return the rates, given also those of the first differences."""
        return self._ripples(gross)[:, None] * self._net(gross, drift)

    def transposed(
        self, gross: np.ndarray, drift: np.ndarray, loads: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives of loads · rates by the two arguments."""
        loads = loads * self._ripples(gross)[:, None]
        found = _formula().transposed(*self._inputs(gross, drift), loads.reshape(-1, 1))
        found = found.reshape(*gross.shape, 3)
        by_logs = (loads * self._net(gross, drift)).sum(axis=1)
        by_drift = found[:, : drift.shape[1] // 2, 1:].reshape(drift.shape)
        return found[..., 0] + self._through_ripples(gross, by_logs), by_drift
