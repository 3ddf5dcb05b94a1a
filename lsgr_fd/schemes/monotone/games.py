"""Hoffman and Karp's nested policy iteration, for the chain of a game.

If both players change their policies at once, as in Newton's method, the iterates may
cycle. So the first player's policy is held while Howard's iteration finds the best
reply to it. Each such round improves the first player's guarantee at every node.
"""

import sys
from dataclasses import replace
from functools import partial

import numpy as np

from ...solvers.newton import Newton, Outcome
from ...solvers.rules import Iteration, Progress, Reason, Rules, Tuning
from ...solvers.stopping import Verdict
from ...support.exceptions import Step
from .chain import Chain
from .howard import howard
from .rows import RegimeIterate
from .system import ChainIterate

# Newton's method goes on while each step is below this part of the last but one.
_CONTRACTION = 0.8
# A poor policy may have no finite value, so the reply to it gets only so many steps.
_REPLY = 20


def nested_policy_iteration(
    newton: Newton, start: ChainIterate
) -> Outcome[ChainIterate]:
    """Solve a game; collective.

    Each round first tries Newton's method, which is faster where it converges, and
    whose stopping test ends the iteration.
    """
    at, history = start, list[Step]()
    # All rounds together may take this many times `snes_max_it` steps. It grows with
    # the mesh, since a jump of u moves by one node a step.
    runs = start.system.level.stencils.node_set.spacing**-0.5
    while True:
        outcome = newton.run(at, partial(_while_contracting, start)).after(history)
        if outcome.verdict.reason != Reason.DIVERGED_LINE_SEARCH:
            return outcome
        assert newton.snes
        if len(outcome.history) > runs * newton.snes.getTolerances()[3]:
            return replace(outcome, verdict=Verdict(Reason.DIVERGED_MAX_IT))
        # A fresh iterate searches again, and leaves its controls in the Hamiltonians.
        chains = [*map(_holding, replace(at).parts)]
        # The deferred correction is updated between the rounds, and frozen within them.
        held = replace(at, system=replace(at.system, chains=chains), steps=sys.maxsize)
        reply = newton.run(held, partial(howard, held, limit=_REPLY)).after(
            outcome.history
        )
        at, history = at.moved(reply.at.z), reply.history


def _while_contracting(start: ChainIterate, tuning: Tuning) -> Rules:
    rules = howard(start, tuning)

    def measure(iteration: Iteration[ChainIterate]) -> Progress:
        assert rules.measure
        now, earlier = rules.measure(iteration), iteration.progress[-2:][:1]
        slow = iteration.step > 2 and np.all(now.step > _CONTRACTION * earlier[0].step)
        return now._replace(stalled=bool(slow))

    return replace(rules, measure=measure)


def _holding(at: RegimeIterate) -> Chain:
    """Return the chain whose first player controls and stops as at an iterate."""
    chain, contact = at.chain, at.rows.contact
    if not chain.hamiltonian.kernels.equation.is_game:
        return chain
    data, sense = chain.data, chain.hamiltonian.sense
    if data.obstacles is not None:
        own, obstacles = int(sense < 0), data.obstacles.copy()
        stops = contact == -sense
        obstacles[stops] = obstacles[stops, own, None]
        obstacles[~stops, own] = -sense * np.inf
        data = data._replace(obstacles=obstacles)
    return replace(chain, hamiltonian=chain.hamiltonian.holding(), data=data)
