"""Impulses, pushes and switches that lead round in a circle, and pay for it."""

import numpy as np
from scipy.sparse import vstack
from scipy.sparse.csgraph import connected_components

from ...support.parallel import anywhere, gathered, place
from ..monotone.actions import PENALTY_RATE, ROUND_TRIP_PAYS
from ..monotone.rows import RegimeIterate
from ..monotone.system import ChainIterate

# In the row of a node that acts, a smaller entry is a move of the equation's own.
_OWN_MOVE = 100 / PENALTY_RATE
# A gain below this part of u is round-off, as on a round trip that costs nothing.
_A_GAIN = 100 * np.finfo(float).eps
# The actions are followed from so many nodes, so many times.
_STARTS, _STEPS = 100, 400
# A path that all but closes pays if its net reward, as a part of its turnover, exceeds
# the first, for the quadrature, plus the second times its gap over its length.
_QUADRATURE, _PER_GAP = 0.01, 10


def _gains_by_acting(at: RegimeIterate) -> np.ndarray:
    """Return where the action that is taken leaves u worth more than it was."""
    if not at.interventions:
        return np.zeros(len(at.rows.free), bool)
    return at.rows.free & (abs(at.interventions[0].gain) > _A_GAIN * abs(at.u).max())


def check_round_trips(at: ChainIterate) -> None:
    """Raise `ValueError` if the best policy goes round for ever, and gains by it.

    Either the chain has a closed class of nodes that act. Or interpolation lets it
    stray from a round trip, which then shows when the actions themselves are followed.
    """
    level = at.system.level
    acting = np.column_stack([*map(_gains_by_acting, at.parts)])
    if not anywhere(level.comm, acting):
        return
    rows = vstack(level.comm.allgather(at.matrix()), "csr")
    moves = -rows > _OWN_MOVE
    labels = connected_components(moves, connection="strong")[1]
    start, end = (labels[ends] for ends in moves.nonzero())
    # A row that does not sum to zero leads to a side that gives u.
    ends = ~gathered(level.comm, acting).ravel() | (rows.sum(axis=1) > _OWN_MOVE)
    closed = ~np.isin(labels, np.append(labels[ends], start[start != end]))
    if closed.any():
        x = level.stencils.node_set.x[closed.argmax() // len(at.parts)]
        raise ValueError(ROUND_TRIP_PAYS.format(place(x)))
    if len(circling := np.flatnonzero(np.bincount(labels)[labels] > 1)):
        starts = circling[:: 1 + len(circling) // _STARTS]
        for x in _paying_paths(at, *np.divmod(starts, len(at.parts))):
            raise ValueError(ROUND_TRIP_PAYS.format(place(x)))


class _Feedback:
    """A regime's actions at any point, as at its nearest node; made collectively."""

    def __init__(self, at: RegimeIterate) -> None:
        assert at.interventions and at.chain.actions
        comm, actions, interventions = (
            at.chain.level.comm,
            at.chain.actions,
            at.interventions[0],
        )
        self.landings, self._actions = actions.landings, actions.kernels.actions
        self._which = gathered(comm, np.where(at.rows.free, interventions.which, -1))
        self._sizes = gathered(comm, interventions.size)
        self._duals = at.chain.level.stencils.duals
        self._formulas = [
            formula._replace(fields=gathered(comm, formula.fields))
            for formula in actions.formulas
        ]

    def _read(self, k: int, y: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        landed, formula = self.landings(y), self._formulas[k]
        fields = np.einsum("pk,pki->pi", landed.weights, formula.fields[landed.ends])
        return formula._replace(x=y, fields=fields)(sizes[:, None])[:, 0]

    def __call__(self, y: np.ndarray, regime: int) -> np.ndarray:
        """Return the rows (cost, regime, step) of the next action; NaN for none."""
        landed, d = self.landings(y), y.shape[1]
        node = landed.ends[range(len(y)), landed.weights.argmax(axis=1)]
        which = np.where(landed.wall < 0, self._which[node], -1)
        found = np.full((len(y), 2 + d), np.nan)
        for k in np.unique(which[which >= 0]):
            action, rows = self._actions[k], which == k
            x, near = landed.y[rows], node[rows]
            width = (
                int(np.prod(action.size.ufl_shape)) if action.size is not None else 0
            )
            sizes = self._sizes[near, :width] if width else np.zeros((len(x), 1))
            values = self._read(k, x, sizes)
            if action.regime is not None:
                found[rows] = np.c_[values, np.full(len(x), action.regime), 0 * x]
                continue
            step = values[:, 1 : 1 + d] - x * bool(action.sizes)
            # A push, or an impulse that is repeated, goes on for half a cell.
            cells = abs(np.einsum("pki,pi->pk", self._duals[near], step)).max(axis=1)
            times = 0.5 / np.where(cells > 0, cells, 0.5)[:, None]
            if action.sizes:
                times = np.maximum(times, 1)
            else:
                values = self._read(k, x + times * step / 2, sizes)
                step = values[:, 1:]
            found[rows] = np.c_[
                times * values[:, :1], np.full(len(x), regime), times * step
            ]
        return found


def _paying_paths(
    at: ChainIterate, nodes: np.ndarray, regimes: np.ndarray
) -> np.ndarray:
    """Return the ends of those paths of actions, from these states, that pay."""
    node_set = at.system.level.stencils.node_set
    feedback = {part.regime: _Feedback(part) for part in at.parts if part.interventions}
    y, steps = node_set.x[nodes], np.zeros((len(nodes), 0, 2 + node_set.d))
    while len(y) and steps.shape[1] < _STEPS:
        step = np.full((len(y), 2 + node_set.d), np.nan)
        for j in feedback.keys() & {*regimes}:
            step[regimes == j] = feedback[j](y[regimes == j], j)
        alive = np.isfinite(step.sum(axis=1))
        y, regimes = (y + step[:, 2:])[alive], step[alive, 1].astype(int)
        steps = np.hstack([steps, step[:, None]])[alive]
    # Each stretch from some step to the last is tried as a round trip.
    costs, visited, moves = steps[:, :0:-1, 0], steps[:, -2::-1, 1], steps[:, :0:-1, 2:]
    gap, length = (
        node_set.length(node_set.wrapped(moves.cumsum(1))),
        node_set.length(moves).cumsum(1),
    )
    margin = (_QUADRATURE * length + _PER_GAP * gap) * abs(costs).cumsum(1)
    pays = (-costs.cumsum(1) * length > margin) & (visited == regimes[:, None])
    return y[pays.any(axis=1)]
