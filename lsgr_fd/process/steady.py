"""The steady states of the forward equation, Qᵀ m + s = 0, and their transposes.

Without a source, Q is singular, and with deep wells its other small eigenvalues are
below round-off. So the state is watched only at one node in each well, where it renews.
The paths from one renewal to the next are short, and well conditioned. Those nodes form
an embedded chain, whose rates have all their digits however small they are; and
Grassmann, Taksar and Heyman's elimination solves that without a subtraction. Everything
is collective.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..support.parallel import largest, total, worst
from .forward import MassState, Resolvent
from .generator import ForwardOperator

# The state renews within about so many moves. Each costs a rounding error, and the
# limiter may make a well deeper after the renewal nodes are chosen.
_MOVES_TO_A_RENEWAL = 1e8
# With a source, the state is followed for so many moves, which leaves three digits.
_MOVES_TO_AN_EXIT = 1e13
# With more renewal nodes, the process is taken to stay wherever it starts.
_MOST_RENEWALS = 300
# It starts afresh at this rate, so that it has one steady state. That is the rate of
# crossing a barrier of about 230 times the noise.
_RESTART = 1e-100
# The limiter's factors are found again from each answer, so many times at most; that
# settles them to a part in a thousand of their effect. Without the relaxation, short
# waves would grow.
_PICARD_STEPS, _RELAXATION, _CONVERGED = 8, 0.8, 1e-9


class TooManyWells(Exception):
    """The process needs more renewal nodes than are allowed."""


def _leaving(generator: ForwardOperator) -> np.ndarray:
    """Return the rate of leaving each node; for one at rest, the fastest."""
    rates = abs(generator.leaving())
    return np.where(rates > 0, rates, largest(generator.level.comm, rates) or 1.0)


class Population:
    """The steady masses for a source. `lost` is the share that has not left by then."""

    def __init__(
        self, generator: ForwardOperator, factors: np.ndarray | None, source: np.ndarray
    ) -> None:
        self._shift = _leaving(generator) / _MOVES_TO_AN_EXIT
        self._generator, self.factors, comm = generator, factors, generator.level.comm
        resolvent = Resolvent(generator, self._shift, factors)
        self._found = found = resolvent(source)
        resolvent.inverse.destroy()
        self.after = found._replace(masses=np.maximum(found.masses, 0))
        self.lost = total(comm, self._shift * abs(found.masses)) / (
            total(comm, source) or 1
        )
        # A negative discount may outgrow the exits.
        self.lost += total(comm, self.after.masses - found.masses) / (
            total(comm, abs(found.masses)) or 1
        )

    def transposed(self, loads: MassState) -> tuple[np.ndarray, np.ndarray]:
        """Load the generator; return the derivatives by the source and the factors."""
        resolvent = Resolvent(self._generator, self._shift, self.factors)
        found = resolvent.transposed(self._found.masses, loads)
        resolvent.inverse.destroy()
        return found


@dataclass(frozen=True)
class RenewalNodes:
    """Each node's number among them, or −1; their places; their rates of leaving."""

    numbers: np.ndarray
    places: list[np.ndarray]
    rates: np.ndarray

    @classmethod
    def of(cls, generator: ForwardOperator, start: np.ndarray) -> "RenewalNodes":
        """Return enough, each where the state is most often after many moves."""
        leaving, level = _leaving(generator), generator.level
        resolvent = Resolvent(generator, leaving / _MOVES_TO_A_RENEWAL)
        visits = resolvent(start).masses * leaving
        places: list[np.ndarray] = []
        numbers, reached = np.full(start.shape, -1), np.zeros(start.shape)
        rows = np.column_stack([level.numbering.numbers, level.stencils.node_set.x])
        rows = np.column_stack(
            [rows.repeat(start.shape[1], 0), np.indices(start.shape)[1].ravel()]
        )
        try:
            while (
                found := worst(level.comm, (visits * (reached < 1 / 2)).ravel(), rows)
            )[0] > 0:
                if len(places) == _MOST_RENEWALS:
                    raise TooManyWells
                node = (rows == found[1]).all(axis=1).reshape(start.shape)
                numbers[node] = len(places)
                places.append(found[1][1:-1])
                # This is in proportion to the chance of reaching the node in time.
                chances = resolvent.inverse.solve(1.0 * node)
                reached += chances / total(level.comm, chances[node])
        finally:
            resolvent.inverse.destroy()
        return cls(numbers, places, leaving * (numbers >= 0))

    def arrivals(self, masses: np.ndarray) -> np.ndarray:
        """Return this rank's rates at which masses are caught by each of them."""
        at = self.numbers >= 0
        return (
            np.bincount(self.numbers[at], (self.rates * masses)[at], len(self.places))
            + 0.0
        )


class Equilibrium:
    """The steady masses of total 1, which start as `start` if that matters.

    Attributes
    ----------
    traps
        The mass and a place of each part that is never left, from the largest down.
    """

    def __init__(
        self,
        generator: ForwardOperator,
        factors: np.ndarray | None,
        renewals: RenewalNodes,
        start: np.ndarray,
    ) -> None:
        self._generator, self.factors, self._renewals = generator, factors, renewals
        resolvent = Resolvent(generator, renewals.rates, factors)
        comm = generator.level.comm
        # The time that is spent at each node, between one renewal and the next.
        starts = [
            *(1.0 * (renewals.numbers == s) for s in range(len(renewals.places))),
            start,
        ]
        *stays, first = (np.maximum(resolvent(s).masses, 0) for s in starts)
        resolvent.inverse.destroy()
        self._stays = np.array(stays)
        moves = comm.allreduce(np.array([*map(renewals.arrivals, [*stays, first])]))
        times = comm.allreduce(self._stays.sum(axis=(1, 2)))
        self._reduced, self._visits = _eliminated(
            moves[:-1] + _RESTART * np.outer(times, moves[-1])
        )
        self._visits /= self._visits @ times
        exited = np.zeros(generator.at_nodes.shape[1:])
        self.after = MassState(np.tensordot(self._visits, self._stays, 1), exited)
        _, part = connected_components(moves[:-1] > 0, connection="strong")
        masses = np.bincount(part, self._visits * times)
        self.traps = [
            (masses[k], renewals.places[(part == k).argmax()])
            for k in np.argsort(-masses)
        ]

    def transposed(self, loads: MassState) -> tuple[float, np.ndarray]:
        """Load the generator, and return 0 and the derivatives by the factors."""
        renewals = self._renewals
        comm = self._generator.level.comm
        visits = self._visits
        centred = loads.masses - total(comm, loads.masses * self.after.masses)
        values = _poisson(
            self._reduced, comm.allreduce(np.tensordot(self._stays, centred, 2))
        )
        resolvent = Resolvent(self._generator, renewals.rates, self.factors)
        by_factors = []
        for s, stay in enumerate(self._stays):
            by_stay = visits[s] * (
                centred + renewals.rates * (values - values[s])[renewals.numbers]
            )
            by_factors.append(
                resolvent.transposed(stay, MassState(by_stay, 0 * loads.exited))[1]
            )
        resolvent.inverse.destroy()
        return 0.0, np.sum(by_factors, axis=0)


def _eliminated(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a small chain's triangular factors, and a multiple of its steady state."""
    factors, steady = rates.copy(), np.ones(len(rates))
    for k in range(len(rates) - 1, 0, -1):
        factors[:k, k] /= factors[k, :k].sum()
        factors[:k, :k] += np.outer(factors[:k, k], factors[k, :k])
    for k in range(1, len(rates)):
        steady[k] = steady[:k] @ factors[:k, k]
    return factors, steady


def _poisson(factors: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Return the w with Σₜ rateₛₜ (wₛ − wₜ) = loadₛ and w₀ = 0, after `_eliminated`."""
    loads, w = loads.copy(), np.zeros(len(loads))
    for k in range(len(w) - 1, 0, -1):
        loads[:k] += factors[:k, k] * loads[k]
    for k in range(1, len(w)):
        w[k] = (loads[k] + factors[k, :k] @ w[:k]) / factors[k, :k].sum()
    return w


def picard_iterates(
    generator: ForwardOperator, start: np.ndarray, is_a_source: bool
) -> list[Population | Equilibrium]:
    """Return the answers of Picard's iteration on the limiter; the last is best."""
    renewals = None if is_a_source else RenewalNodes.of(generator, start)

    def answer(factors: np.ndarray | None) -> Population | Equilibrium:
        if renewals:
            return Equilibrium(generator, factors, renewals, start)
        return Population(generator, factors, start)

    steps, factors = [answer(None)], np.ones(1)
    while generator.is_limited and len(steps) < _PICARD_STEPS:
        change = generator.factors(steps[-1].after.masses) - factors
        if not largest(generator.level.comm, abs(change)) > _CONVERGED:
            break
        steps.append(answer(factors := factors + _relaxation(len(steps)) * change))
    return steps


def _relaxation(step: int) -> float:
    return _RELAXATION if step > 1 else 1.0


def through_picard_iterates(
    generator: ForwardOperator, steps: list[Population | Equilibrium], loads: MassState
) -> np.ndarray:
    """Load the generator, and return the derivatives by the source."""
    by_source, later = np.zeros(loads.masses.shape), 0.0
    for k, step in reversed([*enumerate(steps)]):
        y, by_factors = step.transposed(loads)
        by_source, by_factors = by_source + y, by_factors + later
        if k:
            share, before = _relaxation(k), steps[k - 1].after.masses
            by_masses = generator.load_factors(before, share * by_factors)
            loads = MassState(by_masses, 0 * loads.exited)
            later = (1 - share) * by_factors
    return by_source
