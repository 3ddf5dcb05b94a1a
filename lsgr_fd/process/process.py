"""The controlled process of a solution, on the nodes of a chain."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import ufl
from firedrake import Function

from ..elements.elements import Elements
from ..geometry.fields import summed
from ..kernels.equation import Kernels
from ..kernels.pointwise import Pointwise
from ..problems.data.parameters import PRESENT
from ..problems.equation import Equation
from ..results.regimes import parts_of
from ..results.solution import Solution
from ..schemes.model import Model
from ..schemes.monotone.actions import HASTE, Acts
from ..schemes.monotone.ladder import Ladder
from ..schemes.monotone.policy import Policy
from ..schemes.monotone.rungs import Rungs
from ..solvers.choices import Choices
from ..support.parallel import gathered, total

# u touches an obstacle if round-off alone parts them.
_TOUCHES = 1e-11
# An action loses nothing if it loses less than this part of u, which allows for
# `HASTE`.
_LOSSLESS = 100 / HASTE
# The error of the slopes makes it lose up to this many times what it does on average.
_OF_THE_USUAL = 4


def coefficients_of(equation: Equation) -> list[ufl.core.expr.Expr]:
    """Return A, b, c, f and the links' weights, for the control symbol."""
    operator = equation.operator or equation.feedback
    assert operator
    weights = [link.weight for link in equation.coupling.links]
    return [*operator, *weights]


def at_the_best(kernels: Kernels) -> Pointwise:
    """Return the kernel of those at the best control, without f."""
    equation = kernels.equation
    A, b, c, _, *weights = coefficients_of(equation)
    return kernels.maximum(
        equation.sense * equation.written_residual, [A, b, c, *weights]
    )


@dataclass(frozen=True, eq=False)
class Regime:
    """What a solution does in one regime, at this rank's nodes; collective."""

    rungs: Rungs
    solution: Solution
    policy: Policy

    def _votes(self, cells: Function, value: float) -> np.ndarray:
        """Return the share of each node's cells in which a DG0 Function is this."""
        V = self.rungs.elements.V
        ones = np.ones((*V.cell_node_map().values.shape, 1))
        equal = cells.dat.data_ro_with_halos[cells.cell_node_map().values] == value
        return (summed(V, ones * equal[..., None]) / summed(V, ones))[:, 0]

    @cached_property
    def contact(self) -> np.ndarray:
        """−1 where the state stops on the lower obstacle, and 1 on the upper."""
        chain, contact = self.policy.chain, self.solution.contact
        own, found = chain.level.own, np.zeros(len(self.rungs.elements.nodes.x), int)
        if chain.given.obstacles is None or contact is None:
            return found
        u = self.rungs.elements.at_nodes([self.solution.u], "solution")
        touches = (
            abs(u - chain.given.obstacles[own]) <= _TOUCHES * abs(self.policy.u).max()
        )
        for sign, touching in zip((-1, 1), touches.T, strict=True):
            found[touching | (self._votes(contact, sign) == 1)] = sign
        return found

    @cached_property
    def acts(self) -> Acts | None:
        """The actions that are taken, with an impulse's best size."""
        at, actions = self.policy, self.policy.chain.actions
        if not actions:
            return None
        acts, comm = actions.none(), self.rungs.elements.comm
        for k, action in enumerate(actions.kernels.actions):
            votes = self._votes(self.solution.action, action.number)
            offer = actions.offer(k, at.everyone, at.jets)
            loss = -action.sense * offer.gain
            # Where its cells disagree, a node acts if that loses no more than it does
            # where they agree.
            sure = votes == 1
            usual = total(comm, abs(loss[sure])) / (total(comm, sure) or 1)
            lossless = loss <= _OF_THE_USUAL * usual + _LOSSLESS * abs(at.u).max()
            if action.direction is not None:
                # A correction belongs to u's slopes, and is no part of the motion.
                offer = actions.offer(k, at.everyone, replace(at.jets, lagged=None))
            acts = acts.replaced(sure | ((votes > 0) & lossless), offer)
        return acts


class Process:
    """A problem's process on the nodes of a Lagrange space; collective."""

    def __init__(self, model: Model, elements: Elements) -> None:
        self.model, self.elements = model, elements
        self._ladder: Ladder | None = None

    def under(self, solution: Solution) -> list[Regime]:
        """Return its regimes under a solution's policy, for the data as they are."""
        elements = self.elements
        self.model.check(elements)
        if self._ladder:
            self._ladder.set_parameters(PRESENT)
        ladder = self._ladder = self._ladder or Ladder(
            self.model, elements, Choices({})
        )
        u = gathered(elements.comm, elements.at_nodes([solution.u], "solution"))
        policies = ladder.networks[0].start(u, 0, corrected=True).parts
        return [*map(Regime, ladder.members, parts_of(solution), policies)]
