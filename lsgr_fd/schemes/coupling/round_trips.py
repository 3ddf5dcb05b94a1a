"""Impulses, pushes and switches that lead round in a circle, and pay for it."""

import numpy as np
from scipy.sparse import vstack
from scipy.sparse.csgraph import connected_components

from ...support.parallel import anywhere, gathered, place
from ..monotone.actions import HASTE
from ..monotone.network import Iterate
from ..monotone.policy import Policy

# In the row of a node that acts, a smaller entry is a move of the equation's own.
_OWN_MOVE = 100 / HASTE
# A gain below this part of u is round-off, as on a round trip that costs nothing.
_A_GAIN = 100 * np.finfo(float).eps


def _gains_by_acting(at: Policy) -> np.ndarray:
    """Return where the action that is taken leaves u worth more than it was."""
    if not at.acts:
        return np.zeros(len(at.rows.free), bool)
    return at.rows.free & (abs(at.acts[0].gain) > _A_GAIN * abs(at.u).max())


def check_round_trips(at: Iterate) -> None:
    """Raise `ValueError` if from some node the best policy never stops acting."""
    level = at.network.level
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
        x = level.stencils.web.x[closed.argmax() // len(at.parts)]
        raise ValueError(
            f"`actions` has a round trip through {place(x)} that pays, so the value is "
            "infinite. Make every round trip cost at least 0."
        )
