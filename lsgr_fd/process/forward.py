"""Steps of the forward equation dm/dt = Qᵀ m, and their transposes.

Arrays are by (node, regime, ...), for this rank's nodes. Everything is collective.
"""

from typing import NamedTuple

import numpy as np

from ..solvers.direct import Factorisation
from ..stencils.sums import rows_of
from ..support.parallel import anywhere, largest, total
from .fluxes import FluxLimiter
from .generator import ForwardOperator

# The limiter's factors are relaxed by this in each step. Without that, short waves
# would grow.
_RELAXATION = 0.8
# The long run lasts this many crossings of the domain; but a step may last only the
# second number of the shortest stays at a node, or round-off would hide its length.
_HORIZON, _RESOLVED = 1e9, 1e13
# So many steps of that length settle the factors, to a part in a thousand of their
# effect.
_SETTLING_STEPS = 8


class MassState(NamedTuple):
    """The masses, and the limiter's factors; or a functional's derivatives by them."""

    masses: np.ndarray
    factors: np.ndarray


class ForwardStep:
    """Implicit solves with the limiter of the last masses, and their transposes.

    If the state's `factors` are zero, the new ones are not relaxed towards them.
    """

    def __init__(
        self, generator: ForwardOperator, limiter: FluxLimiter, before: MassState
    ) -> None:
        self.generator, self._limiter, self._before = generator, limiter, before
        self._comm = generator.level.comm
        self._share = _RELAXATION if anywhere(self._comm, before.factors) else 1.0
        found = limiter(generator.drift, before.masses)
        self.factors = before.factors + self._share * (found - before.factors)
        self._Q, self.conserves = generator.matrix(self.factors)
        self._solvers: dict[float, Factorisation] = {}
        self._seeds: list[np.ndarray] = []

    def solved(
        self, rate: float, loads: np.ndarray, transposed: bool = True
    ) -> np.ndarray:
        """Return the inverse of rate − Qᵀ, or of rate − Q, applied to loads."""
        level, free = self.generator.level, self.generator.free
        count, columns = self._Q.shape
        if rate not in self._solvers:
            diagonal = np.where(free, rate, 1.0).reshape(count, 1)
            shifted = (
                rows_of(diagonal, level.numbering.first * free.shape[1], columns)
                - self._Q
            )
            self._solvers[rate] = Factorisation(shifted, level.comm)
        return self._solvers[rate].solve(loads * free, transposed)

    def pulled_back(
        self, rate: float, masses: np.ndarray, loads: np.ndarray
    ) -> np.ndarray:
        """Return the derivatives by a solve's right side, given those by its result."""
        y = self.solved(rate, loads, transposed=False)
        found = self.generator.seeds(masses, y)
        self._seeds = [*map(np.add, self._seeds, found)] if self._seeds else found
        return y

    def finished(
        self, by_masses: np.ndarray, by_factors: np.ndarray
    ) -> tuple[MassState, list[np.ndarray]]:
        """Return those by the state before and by the rates, after `pulled_back`."""
        generator = self.generator
        count, width = by_factors.shape[1:]
        on_drift = [
            seeds[:, :width] * rates.drift
            for seeds, rates in zip(self._seeds, generator.rates, strict=True)
        ]
        on_factors = np.stack([sum(on_drift[j::count]) for j in range(count)], axis=1)
        by_factors = by_factors + on_factors
        by_drift, through = self._limiter.transposed(
            generator.drift, self._before.masses, self._share * by_factors
        )
        for k, seeds in enumerate(self._seeds):
            seeds[:, :width] *= self.factors[:, k % count]
            seeds[:, :width] += generator.shares[k // count][0] * by_drift[:, k % count]
        self.release()
        return MassState(
            by_masses + through, (1 - self._share) * by_factors
        ), self._seeds

    def release(self) -> None:
        """Free the factorisations now."""
        for solver in self._solvers.values():
            solver.destroy()
        self._solvers = {}


class TimeStep(ForwardStep):
    """Richardson's extrapolation of implicit Euler steps, which is of second order.

    What that leaves negative, beside a sharp front, is cut off and taken from the rest.
    """

    def __init__(
        self,
        generator: ForwardOperator,
        limiter: FluxLimiter,
        before: MassState,
        length: float,
    ) -> None:
        super().__init__(generator, limiter, before)
        self._rate = rate = 1 / length
        self._whole = self.solved(rate, rate * before.masses)
        self._half = self.solved(2 * rate, 2 * rate * before.masses)
        self._halves = self.solved(2 * rate, 2 * rate * self._half)
        self._mixed = 2 * self._halves - self._whole
        self._kept = np.maximum(self._mixed, 0)
        mass = max(
            total(self._comm, before.masses if self.conserves else self._mixed), 0
        )
        self._factor = mass / total(self._comm, self._kept) if mass else 0.0
        self.after = MassState(self._factor * self._kept, self.factors)

    def transposed(self, loads: MassState) -> tuple[MassState, list[np.ndarray]]:
        """Return the derivatives by the state before, and by the generator's rates."""
        rate = self._rate
        mean = total(self._comm, loads.masses * self._kept)
        mean /= total(self._comm, self._kept) or 1
        on_mixed = mean + self._factor * (loads.masses - mean) * (self._mixed > 0)
        on_half = 2 * rate * self.pulled_back(2 * rate, self._halves, 2 * on_mixed)
        by_masses = 2 * rate * self.pulled_back(2 * rate, self._half, on_half)
        by_masses += rate * self.pulled_back(rate, self._whole, -on_mixed)
        return self.finished(by_masses, loads.factors)


class LongStep(ForwardStep):
    """One implicit step to the long run: of a source, or else of a unit of mass.

    `start` is that source, or where that mass starts.
    """

    def __init__(
        self,
        generator: ForwardOperator,
        limiter: FluxLimiter,
        before: MassState,
        start: np.ndarray,
        has_source: bool,
    ) -> None:
        super().__init__(generator, limiter, before)
        comm, regimes = generator.level.comm, generator.rates
        fastest = max(largest(comm, abs(r.values)) for r in regimes)
        crossing = max(largest(comm, r.generator(r.drift).crossing) for r in regimes)
        self.rate = max(crossing / _HORIZON, fastest / _RESOLVED) or 1.0
        self._has_source, self._found = has_source, self.solved(self.rate, start)
        self._mass = 1.0 if has_source else total(comm, self._found)
        self.after = MassState(np.maximum(self._found / self._mass, 0), self.factors)

    def transposed(
        self, loads: MassState
    ) -> tuple[MassState, list[np.ndarray], np.ndarray]:
        """Return those of a `TimeStep`, and the derivatives by the source."""
        mean = total(self._comm, loads.masses * self._found) / self._mass
        mean *= not self._has_source
        y = self.pulled_back(self.rate, self._found, (loads.masses - mean) / self._mass)
        return *self.finished(0 * y, loads.factors), y


def long_run(
    generator: ForwardOperator,
    limiter: FluxLimiter,
    start: np.ndarray,
    has_source: bool,
) -> list[LongStep]:
    """Return the steps in which the factors settle; the last has the answer."""
    state, steps = MassState(0 * start, 0 * generator.drift), []
    level = generator.level
    limited = level.stencils.node_set.grid and anywhere(level.comm, generator.drift)
    for k in range(_SETTLING_STEPS if limited else 1):
        steps.append(step := LongStep(generator, limiter, state, start, has_source))
        step.release()
        # The first factors were made for no density, so they are not kept.
        state = step.after if k else step.after._replace(factors=state.factors)
    return steps
