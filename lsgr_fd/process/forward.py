"""Steps of the forward equation dm/dt = Qᵀ m, and their transposes.

Masses are by (node, regime), for this rank's nodes. What has left through the exits is
by (regime, exit), and is the same on all ranks. Everything is collective.
"""

from typing import NamedTuple, Self

import numpy as np

from ..solvers.direct import Factorisation
from ..support.parallel import total
from .generator import ForwardOperator

# The numbers of Ascher, Ruuth and Spiteri's method of two stages, which is L-stable.
GAMMA = 1 - 1 / np.sqrt(2)
_DELTA = 1 - 1 / (2 * GAMMA)
# The second stage starts from this many times the first one's change.
_ONWARD = (1 - GAMMA) / GAMMA


class MassState(NamedTuple):
    """The masses and what has left; or their error, or the derivatives by them."""

    masses: np.ndarray
    exited: np.ndarray

    def plus(self, factor: float, other: Self) -> Self:
        """Return these plus a multiple of others."""
        return type(self)(*(a + factor * b for a, b in zip(self, other, strict=True)))


class Resolvent:
    """The inverse of shift − Qᵀ, with any factors of the limiter's in Q.

    A far jump would fill the factorisation, so a Krylov method applies it.
    """

    def __init__(
        self,
        generator: ForwardOperator,
        shift: np.ndarray | float,
        factors: np.ndarray | None = None,
    ) -> None:
        self.generator, self.shift, self.factors = generator, shift, factors
        self.comm, self._free = generator.level.comm, generator.free
        (whole, near), self._exits = generator.shifted(shift, factors)
        is_narrow = generator.level.stencils.node_set.d == 1
        self.inverse = Factorisation(whole, self.comm, near, is_narrow)

    def __call__(self, loads: np.ndarray) -> MassState:
        """Return the masses that some rates of entry keep up, and those of exit."""
        found = self.inverse.solve(loads, transposed=True)
        exited = self.comm.allreduce(np.einsum("pj,pjk->jk", found, self._exits))
        return MassState(found * self._free, exited)

    def transposed(
        self, masses: np.ndarray, loads: MassState
    ) -> tuple[np.ndarray, np.ndarray]:
        """Load the generator, given the derivatives by a result with these masses.

        Return those by the rates of entry, and by the factors.
        """
        leaving = np.einsum("pjk,jk->pj", self._exits, loads.exited)
        y = self.inverse.solve(loads.masses * self._free + leaving)
        return y, self.generator.load(masses, y, loads.exited, self.factors)


class TimeStep:
    """A Runge–Kutta step of second order, with the resolvent of 1 / (γ Δt).

    It is implicit but for the limiter's antidiffusion, so that one factorisation serves
    all steps of a length. What it leaves negative, beside a sharp front, is cut off and
    taken from the rest.
    """

    def __init__(self, resolvent: Resolvent, before: MassState) -> None:
        self._resolvent, self._before = resolvent, before
        self.generator = resolvent.generator
        generator, rate, masses = resolvent.generator, resolvent.shift, before.masses
        at_first = generator.antidiffusion(masses)
        self._stage = stage = resolvent(rate * masses + at_first)
        explicit = (_DELTA - 1 + GAMMA) * at_first
        explicit += (1 - _DELTA) * generator.antidiffusion(stage.masses)
        self._last = self._second_stage(masses, stage, explicit / GAMMA)
        self._kept = np.maximum(self._last.masses, 0)
        self._whole = total(resolvent.comm, self._kept) + self._last.exited.sum() or 1.0
        self._factor = total(resolvent.comm, masses) / self._whole
        exited = before.exited + self._factor * self._last.exited
        self.after = MassState(self._factor * self._kept, exited)

    @property
    def cut(self) -> MassState:
        """What cutting off the negative masses has changed."""
        last = self._last
        return MassState(
            self.after.masses - last.masses, (self._factor - 1) * last.exited
        )

    def _second_stage(
        self, masses: np.ndarray, stage: MassState, sources: np.ndarray | float
    ) -> MassState:
        rate = self._resolvent.shift
        start = masses + _ONWARD * (stage.masses - masses)
        last = self._resolvent(rate * start + sources)
        return last._replace(exited=(_ONWARD * stage.exited + last.exited) / rate)

    def carried(self, error: MassState) -> MassState:
        """Return what becomes of an error, but for the antidiffusion."""
        stage = self._resolvent(self._resolvent.shift * error.masses)
        last = self._second_stage(error.masses, stage, 0.0)
        return last._replace(exited=error.exited + last.exited)

    def transposed(self, loads: MassState) -> MassState:
        """Load the generator, and return the derivatives by the state before."""
        resolvent, last, stage = self._resolvent, self._last, self._stage.masses
        generator, rate = resolvent.generator, resolvent.shift
        mean = total(resolvent.comm, loads.masses * self._kept)
        mean = (mean + np.vdot(loads.exited, last.exited)) / self._whole
        by_exits = self._factor * (loads.exited - mean) / rate
        by_last = self._factor * (loads.masses - mean) * (last.masses > 0)
        second, _ = resolvent.transposed(last.masses, MassState(by_last, by_exits))
        by_stage = generator.load_antidiffusion(stage, (1 - _DELTA) / GAMMA * second)
        by_stage = by_stage + _ONWARD * rate * second
        first, _ = resolvent.transposed(stage, MassState(by_stage, _ONWARD * by_exits))
        explicit = first + (_DELTA - 1 + GAMMA) / GAMMA * second
        by_masses = generator.load_antidiffusion(self._before.masses, explicit)
        by_masses += mean + rate * (first + (1 - _ONWARD) * second)
        return loads._replace(masses=by_masses)
