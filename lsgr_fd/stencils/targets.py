"""Targets within a web, which cut short the differences that reach them.

Beside a target, u less its given value is taken to grow as the level set does, or as
the distance from a point. A move into the target then ends at its edge, and sooner.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from ..geometry.cells import tree
from .node_set import NodeSet

# Places that are nearer than this, in spacings, are one.
_SAME = 1e-7


class Targets(NamedTuple):
    """Where u is given. Each entry is the place of a given value in a table of them.

    Attributes
    ----------
    gaps, entries
        The level sets by (node, target), which are ≤ 0 inside; and their entries.
    spots, of_spots
        Points of the targets that no node holds, and their entries.
    """

    gaps: np.ndarray
    entries: np.ndarray
    spots: np.ndarray
    of_spots: np.ndarray

    def of_nodes(
        self, node_set: NodeSet, kept: np.ndarray, spread: np.ndarray
    ) -> "Targets":
        """Return them for the nodes that are kept, with spots for what would vanish.

        `spread` is positive at the nodes beside a kept one that is inside.
        """
        lost = (self.gaps <= 0) & (spread == 0)[:, None]
        spots = np.vstack([self.spots, node_set.x[np.nonzero(lost)[0]]])
        entries = np.append(self.of_spots, self.entries[lost])
        return Targets(self.gaps[kept], self.entries[kept], spots, entries)


class Cuts:
    """What targets do to a web whose nodes have these dual frames.

    Attributes
    ----------
    prescribed
        The entry of each node's given value, or −1.
    entries
        Those of the values at which a node's moves end, by (target or spots, node).
    by_a_spot
        Whether a spot is within a spacing of each node.
    """

    def __init__(self, node_set: NodeSet, duals: np.ndarray, targets: Targets) -> None:
        self._web, self._gaps, count = node_set, targets.gaps, len(node_set.x)
        self.prescribed, nearest = np.full(count, -1), np.zeros(count, int)
        self._toward, self.by_a_spot = np.zeros_like(node_set.x), np.zeros(count, bool)
        if len(targets.spots):
            turns = np.unique(
                [*product((-1, 0, 1), repeat=node_set.d)] * node_set.periods, axis=0
            )
            spots = (targets.spots + turns[:, None]).reshape(-1, node_set.d)
            spot = tree(spots / node_set.units).query(node_set.x / node_set.units)[1]
            offsets = spots[spot] - node_set.x
            reach = abs(np.einsum("pki,pi->pk", duals, offsets)).max(axis=1)
            near = reach < 1 + _SAME
            near[
                tree(node_set.x / node_set.units).query(targets.spots / node_set.units)[
                    1
                ]
            ] = True
            nearest = targets.of_spots[spot % len(targets.spots)]
            self.prescribed[reach < _SAME] = nearest[reach < _SAME]
            self.by_a_spot = near = near & (reach >= _SAME)
            # The gradient of the distance from the spot, over that distance.
            squares = node_set.length(offsets[near])[:, None] ** 2
            self._toward[near] = offsets[near] / node_set.units**2 / squares
        node, target = np.nonzero(targets.gaps <= 0)
        self.prescribed[node] = targets.entries[node, target]
        self.entries = np.append(targets.entries.T, nearest)

    def __call__(
        self, weights: csr_array, node: np.ndarray
    ) -> tuple[csr_array, csr_array]:
        """Return what is left of some differences' weights, and those of `entries`."""
        moves, node_set = weights.tocoo(), self._web
        i, j, shape = node[moves.row], moves.col, (len(node), len(self.entries))
        here, there, free = self._gaps[i], self._gaps[j], self.prescribed[i] < 0
        extra = np.divide(-there, here, out=0 * here, where=free[:, None] & (there < 0))
        along = np.einsum(
            "pi,pi->p", node_set.wrapped(node_set.x[j] - node_set.x[i]), self._toward[i]
        )
        rates = moves.data[:, None] * np.column_stack([extra, along * free])
        move, column = np.nonzero(rates > 0)
        ends = coo_array(
            (
                rates[move, column],
                (moves.row[move], column * len(node_set.x) + i[move]),
            ),
            shape,
        )
        left = coo_array(
            (moves.data * ~(rates[:, -1] > 0), (moves.row, j)), moves.shape
        )
        return left.tocsr(), ends.tocsr()
