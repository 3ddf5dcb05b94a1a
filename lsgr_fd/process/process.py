"""The controlled process of a solution, on the nodes of a chain."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..elements.elements import Elements
from ..results.policy import Policy
from ..results.regimes import parts_of
from ..results.solution import Solution
from ..schemes.model import Model
from ..schemes.monotone.actions import Interventions
from ..schemes.monotone.hierarchy import GridHierarchy
from ..schemes.monotone.regime_levels import RegimeLevels
from ..schemes.monotone.rows import RegimeIterate
from ..schemes.monotone.solutions import NodalRecord
from ..solvers.choices import Choices


@dataclass(frozen=True, eq=False)
class Regime:
    """A policy at this rank's nodes of one regime's chain; collective."""

    levels: RegimeLevels
    at: RegimeIterate
    policy: Policy

    def _nodal(self, what: str) -> np.ndarray:
        return self.policy.at(self.levels.elements.nodes, what)

    @cached_property
    def contact(self) -> np.ndarray:
        """−1 where the state stops on the lower obstacle, and 1 on the upper."""
        if self.levels.obstacles is None or self.policy.contact is None:
            return np.zeros(len(self.levels.elements.nodes.x))
        return self._nodal("contact")[:, 0]

    @cached_property
    def interventions(self) -> Interventions | None:
        """The moves of the actions that are taken."""
        if not (actions := self.at.chain.actions):
            return None
        interventions, taken = actions.none(), self._nodal("action")[:, 0]
        for k, action in enumerate(actions.kernels.actions):
            like = (
                interventions._replace(size=self._nodal("size"))
                if action.sizes
                else None
            )
            offer = actions.offer(k, self.at.all_regimes, self.at.differences, like)
            interventions = interventions.replaced(
                (taken == action.number) & (offer.which >= 0), offer
            )
        return interventions


class Process:
    """The chains on the nodes of a Lagrange space. Every method is collective."""

    def __init__(self, elements: Elements) -> None:
        self.elements = elements
        self._hierarchy: GridHierarchy | None = None

    def _chains(
        self, model: Model, solution: Solution | None = None
    ) -> list[tuple[RegimeLevels, RegimeIterate]]:
        """Return each regime's chain: at a solution's u, or just for its moves."""
        elements, hierarchy = self.elements, self._hierarchy
        if not (hierarchy and hierarchy.equation.jet is model.equation.jet):
            model.check(elements)
            hierarchy = self._hierarchy = GridHierarchy(model, elements, Choices({}))
        elif hierarchy.equation.parameters is not model.parameters:
            model.check(elements)
            hierarchy.set_parameters(model.parameters)
        system, constant = hierarchy.systems[0], 0.0
        u = system.zero()
        if solution is not None:
            parts = [model.parameters.function(part.u) for part in parts_of(solution)]
            u = elements.at_nodes(parts, "solution")
            constant = solution.ergodic_constant or 0.0
        at = system.start(u, constant, corrected=solution is not None)
        return [*zip(hierarchy.members, at.parts, strict=True)]

    def under(self, model: Model, policies: list[Policy]) -> list[Regime]:
        """Return the regimes of a problem under their policies."""
        pairs = zip(self._chains(model), policies, strict=True)
        return [Regime(*chain, policy) for chain, policy in pairs]

    def policies(self, model: Model, solution: Solution, anew: bool) -> list[Policy]:
        """Return the policy of each regime, for a solution of this degree.

        The chain chooses it again for a file that has none. It also finds the kinks of
        a u that is `anew`, as in a replay of the tape; and of a Galerkin scheme's,
        which rounds them off and so chooses no side.
        """
        parts = parts_of(solution)
        policies = [*map(Policy.of, parts, (m.kernels for m in model.members))]
        if parts[0]._decisions is None:
            found = [
                NodalRecord(*chain).solution()
                for chain in self._chains(model, solution)
            ]
            return [
                replace(policy, **again._decisions or {})
                for policy, again in zip(policies, found, strict=True)
            ]
        controlled = any(m.control is not None for m in model.equation.members)
        if controlled and (anew or solution.method != "monotone"):
            centred = [replace(p, kink=None, upwind=None, site=None) for p in policies]
            chains = zip(self._chains(model, solution), centred, strict=True)
            return [
                replace(p, **NodalRecord(*chain).upwind_at_kinks(p))
                for chain, p in chains
            ]
        return policies
