"""Nested iteration: policy iteration on each level starts from the one below."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from ...elements.elements import Elements
from ...problems.coupling.regimes import PAYS
from ...problems.data.parameters import Parameters
from ...solvers.choices import Choices
from ...solvers.discrete import Structure
from ...solvers.nested import nested_iteration
from ...solvers.newton import Newton, Outcome
from ...solvers.rules import Goal
from ...support.exceptions import Step
from ...support.matrices import cheapest_round_trips
from ...support.parallel import anywhere, refuse
from ...support.progress import phase
from ..model import Model
from .games import nested_policy_iteration
from .howard import howard
from .regime_levels import RegimeLevels
from .sweep import sweeps
from .system import ChainIterate, ChainSystem

# A free boundary moves by about a node a step, so with this many nodes along each axis
# a solve from zero is as cheap as a further level.
_COARSEST = 12
# Up to so many nodes, Python's time for a level outweighs its steps. But the level that
# gives the error needs a guess from below, or it would stop too early.
_TINY = 64
# A guess that takes more steps was not near. Its correction, frozen by then, would be
# that of another u, and the plain chain's sweeps are faster.
_NEAR = 14


class GridHierarchy:
    """The levels of one problem on one mesh. Every method is collective.

    Attributes
    ----------
    members
        The levels of each regime.
    systems
        The levels that have been needed for the present parameters, from the finest
        down.
    corrected
        Whether the scheme has the deferred correction.
    """

    @phase("set_up")
    def __init__(self, model: Model, elements: Elements, choices: Choices) -> None:
        self.equation, self.elements = model.equation, elements
        self.choices, self.corrected = choices, _order(choices) == 2
        self.members = [
            RegimeLevels(member, elements, (j, len(model.members)))
            for j, member in enumerate(model.members)
        ]
        self._newtons: dict[int, Newton] = {}
        self._start()

    def set_parameters(self, parameters: Parameters) -> None:
        """Take these values of the problem's data."""
        self.equation = self.equation.bind(parameters)
        before = [chain.level for chain in self.systems[0].chains]
        for member in self.members:
            member.set_parameters(parameters)
        self._start()
        # The matrices stay, unless the levels are new or the jumps may land elsewhere;
        # a signature shows neither.
        moved = before != [chain.level for chain in self.systems[0].chains]
        if moved or any(link.to is not None for link in self.equation.coupling.links):
            self.release()

    def _start(self) -> None:
        """Set up the finest level, and refuse a cycle of switches that pays."""
        self.systems = [system := self._system(0)]
        if any(action.regime is not None for action in self.equation.coupling.actions):
            never = np.full((len(self.elements.nodes.x), len(self.members)), np.inf)
            costs = [
                c.actions.switching_costs() if c.actions else never
                for c in system.chains
            ]
            gains = -cheapest_round_trips(np.stack(costs, axis=1))
            refuse(
                self.elements.comm, gains, self.elements.nodes.x, PAYS.format(" at {}")
            )

    def _system(self, depth: int) -> ChainSystem:
        equation, chains = self.equation, [m.chains[depth] for m in self.members]
        moves: Literal["flow", "mixing", "step"] = "step"
        if equation.steady:
            mixes = any(m.kernels.has_diffusion or m.kernels.form for m in self.members)
            moves = "mixing" if mixes else "flow"
        structure = Structure(
            self.elements.V,
            len(chains),
            chains[0].data.prescribed,
            definite=False,
            affine=False,
            has_null_space=equation.ergodic,
            moves=moves,
            nodes=chains[0].level.numbering.size,
            regimes=len(chains),
            far=any(chain.links.far.any() for chain in chains if chain.links),
        )
        return ChainSystem(chains, structure)

    def coarsen(self) -> None:
        """Add the coarser levels, if they are not there."""
        # Only policy iteration converges from any start; else each level is a new try.
        is_howard = all(
            m.operator and not m.is_recursive for m in self.equation.members
        )
        while True:
            level, depth = self.systems[-1].level, len(self.systems)
            node_set = level.stencils.node_set
            most = max(_COARSEST**node_set.d, _TINY * (depth > 2 and is_howard))
            is_small = depth > 1 and level.numbering.size <= most
            if is_small or not (coarsening := level.coarsening):
                return
            # Regimes with other sides may merge other nodes.
            others = (chain.level.coarsening for chain in self.systems[-1].chains[1:])
            same = [
                other and np.array_equal(other.kept, coarsening.kept)
                for other in others
            ]
            if anywhere(level.comm, not all(same)):
                return
            for member in self.members:
                member.coarsen()
            self.systems.append(self._system(depth))

    def newton(self, depth: int = 0) -> Newton:
        """Return the iteration on a level."""
        if depth not in self._newtons:
            goal: Goal = "guess" if depth else "answer"
            self._newtons[depth] = Newton(self.systems[depth], self.choices, goal)
        return self._newtons[depth]

    def run(
        self, start: ChainIterate, depth: int = 0, limit: float = np.inf
    ) -> Outcome[ChainIterate]:
        """Run Howard's iteration on a level, or a game's, which has no `limit`."""
        if any(member.is_game for member in self.equation.members):
            return nested_policy_iteration(self.newton(depth), start)
        return self.newton(depth).run(start, partial(howard, start, limit=limit))

    def solve_nested(
        self, u: np.ndarray, constant: float
    ) -> list[Outcome[ChainIterate]]:
        """Solve by nested iteration, from a guess on the coarsest level.

        Return the finest level's outcome, and then the next one's if it converged.
        """
        self.coarsen()
        finest = _NestedLevel(self, 0, u, constant)
        below = nested_iteration(finest)
        # Unless a `Solver` will solve again, the factors make room for what follows.
        if is_last := self.equation.steady and not self.choices.exposes_snes:
            self.release()
        if (outcome := finest.solve(below)).converged and is_last:
            self.release()
        is_next = below and below.at.system is self.systems[1]
        return [outcome, below] if below and is_next else [outcome]

    def solve_on(
        self, depth: int, u: np.ndarray, constant: float, near: bool
    ) -> Outcome[ChainIterate]:
        """Solve on a level, first without the correction unless the guess is `near`.

        If the corrected scheme then fails, the plain one's outcome stands.
        """
        system = self.systems[depth]
        history: list[Step] = []
        if near and self.corrected:
            limit = _NEAR if sweeps(system) else np.inf
            outcome = self.run(system.start(u, constant, True), depth, limit)
            newton, was_far = self.newton(depth), len(outcome.history) > limit
            if outcome.converged or (newton.failed_on_options(outcome) and not was_far):
                return outcome
            history = outcome.history
        start = replace(
            system.start(u, constant, False),
            damped=any(m.is_recursive for m in self.equation.members),
        )
        plain = self.run(start, depth).after(history)
        if not (self.corrected and plain.converged):
            return plain
        outcome = self.run(system.start(plain.at.u, plain.at.constant, True), depth)
        return outcome.after(plain.history) if outcome.converged else plain

    def release(self) -> None:
        """Free the matrices now."""
        for newton in self._newtons.values():
            newton.release()
        self._newtons = {}


@dataclass(frozen=True, eq=False)
class _NestedLevel:
    """A `Level` of the hierarchy, with the first guess of u and λ on the finest."""

    hierarchy: GridHierarchy
    depth: int
    u: np.ndarray
    constant: float

    def coarser(self) -> "_NestedLevel | None":
        last = self.depth + 1 == len(self.hierarchy.systems)
        return None if last else replace(self, depth=self.depth + 1)

    def solve(self, below: Outcome[ChainIterate] | None) -> Outcome[ChainIterate]:
        hierarchy, depth, systems = self.hierarchy, self.depth, self.hierarchy.systems
        if below is None:
            u = self.u[systems[depth].level.nodes - systems[0].level.numbering.first]
            # If the levels below have failed, both kinds of differences get a try.
            return hierarchy.solve_on(
                depth, u, self.constant, near=bool(self.coarser())
            )
        u = below.at.forget().u
        for system in reversed(systems[depth : systems.index(below.at.system)]):
            pairs = zip(system.chains, u.T, strict=True)
            u = np.column_stack(
                [
                    chain.level.refined(part, hierarchy.corrected)
                    for chain, part in pairs
                ]
            )
        return hierarchy.solve_on(depth, u, below.at.constant, near=True)


def _order(choices: Choices) -> int:
    if (order := str(choices.chosen.get("order", 2))) not in ("1", "2"):
        raise ValueError(
            f"`{choices.own}order` is {order}. Give 1 for the plain monotone scheme, "
            "or 2, the default, for its corrected differences."
        )
    return int(order)
