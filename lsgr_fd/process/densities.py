"""The densities of a process, as calculations that pyadjoint can replay.

Every method is collective.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from firedrake import Cofunction, Function
from pyadjoint import AdjFloat

from ..adjoint.block import Pullback
from ..adjoint.terms import Term, Terms, identity
from ..geometry.cells import cell_values, lagrange
from ..geometry.fields import columns, function_of
from ..kernels.pointwise import Pointwise
from ..problems.data.parameters import Parameters
from ..problems.elsewhere import NonlocalFormula
from ..schemes.coupling.landings import Landings
from ..support.parallel import refuse, require_finite, total
from .exits import Exits
from .forward import GAMMA, MassState, Resolvent, TimeStep
from .generator import ForwardOperator
from .hat_functions import HatFunctions
from .rates import Rates
from .steady import Equilibrium, Population, picard_iterates, through_picard_iterates
from .timeline import Instant, Replay, Timeline

# A density that was interpolated may dip below zero by this part of its top.
_UNDERSHOOT = 0.05
# A step that is checked by its two halves reads two policies at each of three times,
# and has two lengths.
_KEPT_RATES, _KEPT_RESOLVENTS = 6, 2
# Steps whose lengths agree to so many digits share a factorisation.
_DIGITS = 11

MassData = Sequence[tuple[float, NonlocalFormula | np.ndarray]]
"""For each regime, a share of a density, or of a unit mass at each of some points."""


class Generators:
    """A timeline's generators on the nodes of one degree, of which it keeps the last.

    Those of a `replay` have its data, and can be differentiated.
    """

    def __init__(self, densities: "Densities", replay: Replay | None = None) -> None:
        self._timeline, self._degree = densities.timeline, densities.elements.degree
        self._shared = (densities.exits, densities.hats.volumes)
        self._replay = replay
        self._rates: dict[Instant, list[Rates]] = {}
        self._resolvents: dict[tuple, Resolvent] = {}

    def _rates_at(self, instant: Instant) -> list[Rates]:
        if not (rates := self._rates.pop(instant, None)):
            k, t = instant
            regimes = self._timeline.regimes(k, self._degree, self._replay, t)
            last = next(reversed(self._rates.values()), None)
            rates = [
                Rates(
                    regime, *self._shared, last[j] if last else None, bool(self._replay)
                )
                for j, regime in enumerate(regimes)
            ]
        self._rates = dict([*self._rates.items(), (instant, rates)][-_KEPT_RATES:])
        return rates

    def over(self, start: float, end: float, dies: bool = False) -> ForwardOperator:
        """Return the mean of the generator between two times."""
        rule = self._timeline.trapezoidal_rule(start, end)
        return ForwardOperator([(w, self._rates_at(at)) for w, at in rule], dies)

    def step(self, before: MassState, start: float, end: float) -> TimeStep:
        """Return a step, which can be used until two more have been taken."""
        rate = float(f"{1 / (GAMMA * (end - start)):.{_DIGITS}g}")
        key = rate, *self._timeline.trapezoidal_rule(start, end)
        if not (resolvent := self._resolvents.pop(key, None)):
            self.release(_KEPT_RESOLVENTS - 1)
            resolvent = Resolvent(self.over(start, end), rate)
        self._resolvents[key] = resolvent
        return TimeStep(resolvent, before)

    def release(self, kept: int = 0) -> None:
        """Free all factorisations now, but for the last few."""
        for key in [*self._resolvents][::-1][kept:]:
            self._resolvents.pop(key).inverse.destroy()


class Densities:
    """A timeline's process on the nodes of one degree.

    The outputs of a calculation are each regime's density, and then a number for each
    regime and exit.
    """

    def __init__(self, timeline: Timeline, degree: int) -> None:
        self.timeline, self.elements = timeline, timeline.process(degree).elements
        self.hats = HatFunctions(self.elements)
        self.regimes = timeline.regimes(0, degree)
        self.exits, self._level = Exits(self.regimes), self.regimes[0].at.chain.level
        self.generators = Generators(self)

    def masses_of(self, given: MassData) -> np.ndarray:
        """Return the masses at this rank's nodes."""
        level, found = self._level, []
        for (share, part), regime in zip(given, self.regimes, strict=True):
            if isinstance(part, NonlocalFormula):
                masses = self._integrated(part)
            else:
                boundary = regime.levels.boundary_nodes
                own = np.array_split(part, level.comm.size)[level.comm.rank]
                at = Landings(level.stencils.node_set, level.nodes, boundary)(own)
                masses = level.numbering.summed(at.ends, at.weights)
            found.append(share * masses)
        return np.column_stack(found)

    def _integrated(self, density: NonlocalFormula) -> np.ndarray:
        """Return a density's integral against each hat function, made ≥ 0."""
        points, comm = self.hats.points, self._level.comm
        values = kernel_of(density)(points)[:, 0]
        require_finite(comm, density.name, values, points.x)
        least = -_UNDERSHOOT * max(comm.allgather(values.max(initial=0)))
        refuse(
            comm,
            np.maximum(least - values, 0),
            points.x,
            f"`{density.name}` is negative at {{}}. Give a density ≥ 0.",
        )
        masses = self.hats.masses(values)
        kept = np.maximum(masses, 0)
        return kept * (total(comm, masses) / (total(comm, kept) or np.inf))

    def terms_of(self, given: MassData, loads: np.ndarray) -> list[Term]:
        """Return the terms of `masses_of`, given the derivatives by its masses."""
        hats = self.hats
        return [
            Term(
                kernel_of(part),
                hats.points,
                share * hats.by_values(loads[:, j])[:, None],
            )
            for j, (share, part) in enumerate(given)
            if isinstance(part, NonlocalFormula)
        ]

    def _projected(self, masses: np.ndarray) -> list[np.ndarray]:
        return [*map(self.hats.projected, masses.T)]

    def in_cells(self, masses: np.ndarray) -> np.ndarray:
        """Return the masses by (regime, cell)."""
        return np.array([*map(self.hats.by_cells, self._projected(masses))])

    def outputs(self, state: MassState) -> list[Any]:
        """Return those of a calculation that ends in this state."""
        hats = self.hats
        found = [hats.function(hats.positive(m)) for m in self._projected(state.masses)]
        return [*found, *map(AdjFloat, state.exited.ravel())]

    def _by_state(self, state: MassState, loads: Sequence[Any]) -> MassState:
        """Return the derivatives by a state, given those by its `outputs`."""
        found, count = np.zeros(state.masses.shape), len(self.regimes)
        for j, load in enumerate(loads[:count]):
            if load is not None:
                by_density = cell_values(load)[..., 0]
                found[:, j] = self.hats.by_masses(state.masses[:, j], by_density)
        exited = [float(load or 0) for load in loads[count:]]
        return MassState(found, np.reshape(exited, state.exited.shape))

    def state_of(self, masses: np.ndarray) -> MassState:
        """Return these masses, of which nothing has left yet."""
        return MassState(masses, np.zeros((len(self.regimes), len(self.exits.names))))

    def packed(self, masses: np.ndarray) -> Function:
        """Return masses as a Function, for the tape."""
        V = lagrange(self.elements.mesh, self.elements.degree, masses.shape[1:])
        return function_of(V, masses)

    def start(self, given: MassData) -> tuple[list[Function], Pullback]:
        """Return the first masses."""

        def pullback(loads: Sequence[Cofunction]) -> Terms:
            return self.terms_of(given, columns(loads[0]))

        return [self.packed(self.masses_of(given))], pullback

    def evolved(
        self,
        before: Function,
        times: Sequence[float],
        parameters: Parameters,
        replay: Replay,
    ) -> tuple[list[Any], Pullback]:
        """Return the masses after these steps, and then the outputs."""
        generators, steps = Generators(self, replay), [*pairwise(times)]
        states = [self.state_of(columns(parameters.function(before)))]
        for step in steps:
            states.append(generators.step(states[-1], *step).after)
        generators.release()

        def pullback(seeds: Sequence[Any]) -> Terms:
            loads = self._by_state(states[-1], seeds[1:])
            loaded: list[Rates] = []
            if seeds[0] is not None:
                loads.masses[:] += columns(seeds[0])
            for state, times in reversed([*zip(states, steps, strict=False)]):
                step = generators.step(state, *times)
                loads, rates = step.transposed(loads), step.generator.rates
                # Rates that serve many steps give their terms once.
                yield from (t for r in loaded if r not in rates for t in r.terms())
                loaded = rates
            generators.release()
            yield from (term for rates in loaded for term in rates.terms())
            yield identity(before, self.elements.nodes, loads.masses, parameters)

        return [self.packed(states[-1].masses), *self.outputs(states[-1])], pullback

    def long_run(
        self, generator: ForwardOperator, source: MassData | None
    ) -> list[Population | Equilibrium]:
        """Return the `picard_iterates` for a source, or from a uniform density."""
        if source is not None:
            return picard_iterates(generator, self.masses_of(source), True)
        uniform = np.tile(self.hats.volumes[:, None], len(self.regimes))
        return picard_iterates(
            generator, uniform / total(self._level.comm, uniform), False
        )

    def stationary(
        self, source: MassData | None, replay: Replay
    ) -> tuple[list[Any], Pullback]:
        """Return the outputs in the long run."""
        generator = Generators(self, replay).over(0, 0, dies=source is not None)
        steps = self.long_run(generator, source)

        def pullback(seeds: Sequence[Any]) -> Terms:
            loads = self._by_state(steps[-1].after, seeds)
            yield from self.terms_of(
                source or (), through_picard_iterates(generator, steps, loads)
            )
            yield from (term for rates in generator.rates for term in rates.terms())

        return self.outputs(steps[-1].after), pullback


def kernel_of(reading: NonlocalFormula) -> Pointwise:
    """Return the kernel of a density that was given as a coefficient."""
    return Pointwise([reading.value], name=f"`{reading.name}`").bind(reading.parameters)
