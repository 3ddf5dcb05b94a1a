"""Targets inside the domain, which cut short the differences that reach them.

Beside a target, u less its given value is taken to be proportional to the level set, or
to the distance from a point. As in Shortley and Weller's scheme, a move into the target
then ends at its edge, at a higher rate.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from ..geometry.cells import tree
from ..support.halos import Halo
from ..support.parallel import gathered
from .node_set import NodeSet

# Points that are nearer than this, in spacings, coincide.
_SAME = 1e-7


class Targets(NamedTuple):
    """Where u is given. An entry is a global number in the table of given values.

    Attributes
    ----------
    level_sets, entries
        By (node, target), the level sets, which are ≤ 0 inside, and their entries.
    spots, of_spots
        The targets, or parts of them, that hold no node, as points; and their entries.
        Every rank has them all.
    """

    level_sets: np.ndarray
    entries: np.ndarray
    spots: np.ndarray
    of_spots: np.ndarray

    def of_nodes(
        self, node_set: NodeSet, kept: np.ndarray, covered: np.ndarray
    ) -> "Targets":
        """Return them on a coarser level; a part that keeps no node becomes points.

        `covered` is positive at the nodes beside a kept one that is inside.
        """
        lost = (self.level_sets <= 0) & (covered == 0)[:, None]
        points = gathered(node_set.comm, node_set.x[np.nonzero(lost)[0]])
        spots = np.vstack([self.spots, points])
        entries = np.append(self.of_spots, gathered(node_set.comm, self.entries[lost]))
        return Targets(self.level_sets[kept], self.entries[kept], spots, entries)


class EmbeddedBoundary:
    """The targets' effect on the differences of nodes with these duals; collective.

    Attributes
    ----------
    prescribed
        The entry of each node's given value, or −1.
    entries
        The entry at which a node's moves end, by (each level set and then the nearest
        point, node).
    by_a_spot
        Whether one of the `Targets.spots` is within a spacing of each node.
    level_sets
        Those of the targets, and then one that is negative at and beside the spots.
    """

    def __init__(self, node_set: NodeSet, duals: np.ndarray, targets: Targets) -> None:
        self._node_set, self._level_sets = node_set, targets.level_sets
        numbering, count = node_set.numbering, len(node_set.x)
        self.prescribed, nearest = np.full(count, -1), np.zeros(count, int)
        self._toward, self.by_a_spot = np.zeros_like(node_set.x), np.zeros(count, bool)
        if len(targets.spots):
            shifts = np.unique(
                [*product((-1, 0, 1), repeat=node_set.d)] * node_set.periods, axis=0
            )
            spots = (targets.spots + shifts[:, None]).reshape(-1, node_set.d)
            closest = tree(spots / node_set.units).query(node_set.x / node_set.units)[1]
            offsets = spots[closest] - node_set.x
            distance = abs(np.einsum("pki,pi->pk", duals, offsets)).max(axis=1)
            near = distance < 1 + _SAME
            near |= np.isin(numbering.numbers, node_set.nearest(targets.spots))
            nearest = targets.of_spots[closest % len(targets.spots)]
            self.prescribed[distance < _SAME] = nearest[distance < _SAME]
            self.by_a_spot = near = near & (distance >= _SAME)
            # This is −∇r / r, for the distance r from the point.
            squares = node_set.length(offsets[near])[:, None] ** 2
            self._toward[near] = offsets[near] / node_set.units**2 / squares
        at_spots = self.by_a_spot | (self.prescribed >= 0)
        self.level_sets = np.column_stack([targets.level_sets, 1 / 2 - at_spots])
        node, target = np.nonzero(targets.level_sets <= 0)
        self.prescribed[node] = targets.entries[node, target]
        self.entries = np.append(targets.entries.T, nearest)

    def __call__(
        self, weights: csr_array, node: np.ndarray
    ) -> tuple[csr_array, csr_array]:
        """Return the weights that differences keep, and those on the `entries`."""
        moves, node_set = weights.tocoo(), self._node_set
        i, j, shape = node[moves.row], moves.col, (len(node), len(self.entries))
        here, free = self._level_sets[i], self.prescribed[i] < 0
        there, y = map(Halo(node_set.numbering, j).read, (self._level_sets, node_set.x))
        extra = np.divide(-there, here, out=0 * here, where=free[:, None] & (there < 0))
        along = np.einsum(
            "pi,pi->p", node_set.wrapped(y - node_set.x[i]), self._toward[i]
        )
        rates = moves.data[:, None] * np.column_stack([extra, along * free])
        move, column = np.nonzero(rates > 0)
        places = moves.row[move], column * len(node_set.x) + i[move]
        ends = coo_array((rates[move, column], places), shape)
        kept = moves.data * ~(rates[:, -1] > 0)
        return coo_array((kept, (moves.row, j)), moves.shape).tocsr(), ends.tocsr()
