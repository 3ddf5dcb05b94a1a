"""Cycles of impulses, pushes and switches whose total cost is negative.

The value is then infinite, but the penalised scheme still has a root; so they are
sought in its policy.
"""

import math

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ...support.halos import Halo
from ...support.parallel import anywhere, gathered, largest, place
from ..monotone.actions import PENALTY_RATE, ROUND_TRIP_PAYS
from ..monotone.rows import RegimeIterate
from ..monotone.system import ChainIterate

# In the row of a node that acts, a smaller entry belongs to the drift, the diffusion or
# a jump.
_NO_ACTION = 100 / PENALTY_RATE
# A gain below this part of u is round-off, as on a round trip that costs nothing.
_ROUND_OFF = 100 * np.finfo(float).eps
# The actions are followed from so many nodes, for so many steps.
_STARTS, _STEPS = 100, 400
# A path that nearly closes pays if its net reward over the sum of its |costs| exceeds
# the first number, for the quadrature's error, plus the second times its gap over its
# length.
_QUADRATURE, _PER_GAP = 0.01, 10


def _gains_by_acting(at: RegimeIterate) -> np.ndarray:
    """Return where an action is taken at a gain that is more than round-off."""
    if not at.interventions:
        return np.zeros(len(at.rows.free), bool)
    size = largest(at.chain.level.comm, abs(at.u))
    return at.rows.free & (abs(at.interventions[0].gain) > _ROUND_OFF * size)


def check_round_trips(at: ChainIterate) -> None:
    """Raise `ValueError` if the best policy acts for ever, and gains by it.

    Either the chain has a closed communicating class of nodes that act. Or
    interpolation lets it leak out of the cycle, which then shows when the actions are
    followed off the nodes.
    """
    level = at.system.level
    acting = np.column_stack([*map(_gains_by_acting, at.parts)])
    if not anywhere(level.comm, acting):
        return
    # Every rank gets the graph of the actions that are taken, and of nothing else.
    comm, regimes = level.comm, len(at.parts)
    taken = ~np.column_stack([part.continues | ~part.rows.free for part in at.parts])
    rows = at.matrix()[own := np.flatnonzero(taken)]
    own += regimes * level.numbering.first
    # A row that does not sum to zero leads to a Dirichlet side.
    leaks = gathered(comm, ~acting[taken] | (rows.sum(axis=1) > _NO_ACTION))
    row, column = (-rows > _NO_ACTION).nonzero()
    unknowns, start, end = (gathered(comm, a) for a in (own, own[row], column))
    # One more vertex stands for all the unknowns where no action is taken.
    end = np.where(np.isin(end, unknowns), unknowns.searchsorted(end), len(unknowns))
    edges = np.ones(len(end), bool), (start := unknowns.searchsorted(start), end)
    graph = csr_array(edges, (len(unknowns) + 1,) * 2)
    labels = connected_components(graph, connection="strong")[1]
    start, end, labels = labels[start], labels[end], labels[:-1]
    closed = ~np.isin(labels, np.append(labels[leaks], start[start != end]))
    if closed.any():
        x = level.numbering.read(
            level.stencils.node_set.x, unknowns[closed][:1] // regimes
        )
        raise ValueError(ROUND_TRIP_PAYS.format(place(x)))
    if len(cyclic := unknowns[np.bincount(labels)[labels] > 1]):
        starts = cyclic[:: 1 + len(cyclic) // _STARTS]
        for x in _paying_paths(at, *np.divmod(starts, regimes)):
            raise ValueError(ROUND_TRIP_PAYS.format(place(x)))


class _NearestAction:
    """A regime's action at any point: that of the nearest node. It is collective."""

    def __init__(self, at: RegimeIterate) -> None:
        assert at.interventions and at.chain.actions
        actions, taken = at.chain.actions, at.interventions[0]
        self.landings, self._actions = actions.landings, actions.kernels.actions
        self._which = np.where(at.rows.free, taken.which, -1)
        self._sizes, self._formulas = taken.size, actions.formulas
        self._duals = at.chain.level.stencils.duals
        self._numbering = at.chain.level.numbering

    def _read(self, k: int, y: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return the kth action's formula at points, between the nodes."""
        landed, formula = self.landings(y), self._formulas[k]
        fields = self._numbering.read(formula.fields, landed.ends)
        fields = np.einsum("pk,pki->pi", landed.weights, fields)
        return formula._replace(x=y, fields=fields)(sizes[:, None])[:, 0]

    def __call__(self, y: np.ndarray, regime: int) -> np.ndarray:
        """Return the rows (cost, regime, step) of the next action; NaN for none."""
        landed, d = self.landings(y), y.shape[1]
        node = landed.ends[range(len(y)), landed.weights.argmax(axis=1)]
        tables = self._which, self._sizes, self._duals
        which, taken, duals = map(Halo(self._numbering, node).read, tables)
        which = np.where(landed.boundary_row < 0, which, -1)
        found = np.full((len(y), 2 + d), np.nan)
        for k in np.unique(which[which >= 0]):
            action, rows = self._actions[k], which == k
            x = landed.y[rows]
            sizes = np.zeros((len(x), 1))
            if action.size is not None:
                sizes = taken[rows, : math.prod(action.size.ufl_shape)]
            values = self._read(k, x, sizes)
            if action.regime is not None:
                found[rows] = np.c_[values, np.full(len(x), action.regime), 0 * x]
                continue
            step = values[:, 1 : 1 + d] - x * bool(action.sizes)
            # A push, or an impulse that is repeated, goes on for half a cell.
            cells = abs(np.einsum("pki,pi->pk", duals[rows], step)).max(axis=1)
            times = 0.5 / np.where(cells > 0, cells, 0.5)[:, None]
            if action.sizes:
                times = np.maximum(times, 1)
            else:
                # The midpoint rule.
                values = self._read(k, x + times * step / 2, sizes)
                step = values[:, 1:]
            cost = times * values[:, :1]
            found[rows] = np.c_[cost, np.full(len(x), regime), times * step]
        return found


def _paying_paths(
    at: ChainIterate, nodes: np.ndarray, regimes: np.ndarray
) -> np.ndarray:
    """Return the ends of those paths of actions, from these states, that pay."""
    node_set = at.system.level.stencils.node_set
    policies = {
        part.regime: _NearestAction(part) for part in at.parts if part.interventions
    }
    y = node_set.numbering.read(node_set.x, nodes)
    steps = np.zeros((len(nodes), 0, 2 + node_set.d))
    while len(y) and steps.shape[1] < _STEPS:
        step = np.full((len(y), 2 + node_set.d), np.nan)
        for j in policies.keys() & {*regimes}:
            step[regimes == j] = policies[j](y[regimes == j], j)
        alive = np.isfinite(step.sum(axis=1))
        y, regimes = (y + step[:, 2:])[alive], step[alive, 1].astype(int)
        steps = np.hstack([steps, step[:, None]])[alive]
    # Each stretch from some step to the last is tried as a round trip.
    costs, visited, moves = steps[:, :0:-1, 0], steps[:, -2::-1, 1], steps[:, :0:-1, 2:]
    gap = node_set.length(node_set.wrapped(moves.cumsum(1)))
    length = node_set.length(moves).cumsum(1)
    margin = (_QUADRATURE * length + _PER_GAP * gap) * abs(costs).cumsum(1)
    pays = (-costs.cumsum(1) * length > margin) & (visited == regimes[:, None])
    return y[pays.any(axis=1)]
