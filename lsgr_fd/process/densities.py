"""The densities of a process, as calculations that pyadjoint can replay.

Every method is collective.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from firedrake import Cofunction, Function

from ..adjoint.block import Pullback
from ..adjoint.terms import Term, Terms, identity
from ..geometry.cells import cell_values, lagrange
from ..geometry.fields import columns, function_of
from ..kernels.pointwise import Pointwise
from ..problems.data.parameters import PRESENT, Parameters
from ..problems.elsewhere import NonlocalFormula
from ..schemes.coupling.landings import Landings
from ..support.parallel import refuse, require_finite, total
from .fluxes import FluxLimiter
from .forward import LongStep, MassState, TimeStep, long_run
from .generator import ForwardOperator, Rates
from .measures import Measures
from .timeline import Replay, Timeline

# A density that was interpolated may dip below zero by this part of its top.
_UNDERSHOOT = 0.05

Given = Sequence[tuple[float, NonlocalFormula | np.ndarray]]
"""For each regime, a share of a density, or of a unit mass at each of some points."""


class Densities:
    """A timeline's process on the nodes of one degree."""

    def __init__(self, timeline: Timeline, degree: int) -> None:
        self.timeline, self.elements = timeline, timeline.process(degree).elements
        self.measures = Measures(self.elements)
        self.regimes = timeline.regimes(0, degree)
        self._rates = {0: [*map(Rates, self.regimes)]}
        self._level = level = self.regimes[0].at.chain.level
        self._limiter, self._count = FluxLimiter(level.stencils), len(self.regimes)

    def generator(
        self, t: float, dies: bool = False, replay: Replay | None = None
    ) -> ForwardOperator:
        """Return the generator at a time."""
        timeline, shares = self.timeline, self.timeline.shares(t)
        kept = {} if replay else self._rates
        for k in (k for _, k in shares if k not in kept):
            regimes = timeline.regimes(k, self.elements.degree, replay)
            kept[k] = [Rates(regime, bool(replay)) for regime in regimes]
        if not replay:
            self._rates = {k: kept[k] for _, k in shares}
        return ForwardOperator([(share, kept[k]) for share, k in shares], dies)

    def masses_of(self, given: Given) -> np.ndarray:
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
        points, comm = self.measures.points, self._level.comm
        values = kernel_of(density)(points)[:, 0]
        require_finite(comm, density.name, values, points.x)
        least = -_UNDERSHOOT * max(comm.allgather(values.max(initial=0)))
        refuse(
            comm,
            np.maximum(least - values, 0),
            points.x,
            f"`{density.name}` is negative at {{}}. Give a density ≥ 0.",
        )
        masses = self.measures.masses(values)
        kept = np.maximum(masses, 0)
        return kept * (total(comm, masses) / (total(comm, kept) or np.inf))

    def terms_of(self, given: Given, loads: np.ndarray) -> list[Term]:
        """Return the terms of `masses_of`, given the derivatives by its masses."""
        measures = self.measures
        return [
            Term(
                kernel_of(part),
                measures.points,
                share * measures.by_values(loads[:, j])[:, None],
            )
            for j, (share, part) in enumerate(given)
            if isinstance(part, NonlocalFormula)
        ]

    def _projected(self, masses: np.ndarray) -> list[np.ndarray]:
        return [*map(self.measures.projected, masses.T)]

    def _functions(self, masses: np.ndarray) -> list[Function]:
        """Return each regime's density."""
        measures = self.measures
        return [
            measures.function(measures.positive(m)) for m in self._projected(masses)
        ]

    def in_cells(self, masses: np.ndarray) -> np.ndarray:
        """Return the masses by (regime, cell)."""
        return np.array([*map(self.measures.by_cells, self._projected(masses))])

    def _by_masses(
        self, masses: np.ndarray, loads: Sequence[Cofunction | None]
    ) -> np.ndarray:
        """Return the derivatives by the masses, given those by the densities."""
        found = np.zeros(masses.shape)
        for j, load in enumerate(loads):
            if load is not None:
                found[:, j] = self.measures.by_masses(
                    masses[:, j], cell_values(load)[..., 0]
                )
        return found

    def packed(self, state: MassState) -> Function:
        """Return a state as a Function."""
        rows = np.concatenate([state.masses[..., None], state.factors], axis=2)
        V = lagrange(self.elements.mesh, self.elements.degree, rows.shape[1:])
        return function_of(V, rows)

    def unpacked(self, f: Any) -> MassState:
        """Return the inverse of `packed`, or the derivatives by a state."""
        rows = columns(f).reshape(-1, self._count, 1 + 2 * self.elements.d).copy()
        return MassState(rows[..., 0], rows[..., 1:])

    def start(self, given: Given, scale: float) -> tuple[list[Function], Pullback]:
        """Return the first state, times a scale."""
        masses = scale * self.masses_of(given)
        state = MassState(masses, np.zeros((*masses.shape, 2 * self.elements.d)))
        return [self.packed(state)], lambda loads: self.terms_of(
            given, scale * self.unpacked(loads[0]).masses
        )

    def step(
        self,
        before: Function,
        start: float,
        end: float,
        parameters: Parameters = PRESENT,
        replay: Replay | None = None,
    ) -> tuple[list[Function], Pullback]:
        """Return the next state, and each regime's density."""
        step = TimeStep(
            self.generator((start + end) / 2, replay=replay),
            self._limiter,
            self.unpacked(parameters.function(before)),
            end - start,
        )
        step.release()
        after = step.after

        def pullback(loads: Sequence[Cofunction | None]) -> Terms:
            by_masses, by_factors = 0 * after.masses, 0 * after.factors
            if loads[0] is not None:
                by_masses, by_factors = self.unpacked(loads[0])
            by_masses = by_masses + self._by_masses(after.masses, loads[1:])
            derivatives, seeds = step.transposed(MassState(by_masses, by_factors))
            yield from step.generator.terms(seeds)
            by_state = columns(self.packed(derivatives))
            yield identity(before, self.elements.nodes, by_state, parameters)

        return [self.packed(after), *self._functions(after.masses)], pullback

    def long_run(
        self, source: Given | None, replay: Replay | None = None
    ) -> list[LongStep]:
        """Return the steps to the long run of a source, or of a uniform density."""
        generator = self.generator(0, dies=source is not None, replay=replay)
        if source is not None:
            return long_run(generator, self._limiter, self.masses_of(source), True)
        uniform = np.tile(self.measures.volumes[:, None], self._count)
        return long_run(generator, self._limiter, uniform, False)

    def stationary(
        self, source: Given | None, steps: list[LongStep]
    ) -> tuple[list[Function], Pullback]:
        """Return each regime's density after those steps."""
        masses = steps[-1].after.masses

        def pullback(loads: Sequence[Cofunction | None]) -> Terms:
            derivatives = MassState(
                self._by_masses(masses, loads), 0 * steps[-1].factors
            )
            by_source, by_values = 0 * masses, []
            for step in reversed(steps):
                derivatives, seeds, y = step.transposed(derivatives)
                by_values.append(seeds)
                by_source += y
            yield from steps[0].generator.terms(
                [np.sum(own, axis=0) for own in zip(*by_values, strict=True)]
            )
            yield from self.terms_of(source or (), by_source)

        return self._functions(masses), pullback


def kernel_of(reading: NonlocalFormula) -> Pointwise:
    """Return the kernel of a density that was given as a coefficient."""
    return Pointwise([reading.value], name=f"`{reading.name}`").bind(reading.parameters)
