"""Coarsening of a node set to about every other node along each axis."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..elements.linearised import generic_mixture
from .frames import Frames
from .node_set import Grid, NodeSet, Rays, joined, on_grid

# An axis keeps at least so many lines: one between its ends, or three round a period.
_FEWEST_LINES = 3
# A boundary node merges only along its side: the edge makes at most this cosine with
# the normal.
_ALONG = 0.4
# A coarser level is worth a solve only if it has lost at least this part of the nodes.
_LEAST_REDUCTION = 0.3


class Coarser(NamedTuple):
    """A coarser node set, and the prolongation from it.

    Attributes
    ----------
    kept
        The ascending numbers that its nodes have in the finer set.
    parents, rays
        The coarse node that each fine node merges into, and the ray from the one to the
        other, which gives the weights of linear interpolation.
    """

    node_set: NodeSet
    kept: np.ndarray
    parents: np.ndarray
    rays: Rays

    def interpolated(self, u: np.ndarray, H: np.ndarray | None = None) -> np.ndarray:
        """Return u at the finer nodes, with no new extremum.

        Given the flattened D²u, the error of linear interpolation is taken off. It is
        limited by the minmod of its values for D²u at the nodes around.
        """
        ends, weights, first, second = self.rays
        nearest = ends[range(len(ends)), weights.argmax(axis=1), None]
        ends = np.where(weights > 0, ends, nearest).T
        values = np.einsum("pj,jp->p", weights, around := u[ends])
        if H is None:
            return values
        variance = second - (first[:, :, None] * first[:, None]).reshape(second.shape)
        errors = np.array([np.einsum("pi,pi->p", variance, H[end]) / 2 for end in ends])
        values -= np.clip(0, errors.min(axis=0), errors.max(axis=0))
        return np.clip(values, around.min(axis=0), around.max(axis=0))


def coarser(
    node_set: NodeSet, frames: Frames, simplices: np.ndarray | None = None
) -> Coarser | None:
    """Return a coarser node set, if there is one; that of these simplices if given."""
    if node_set.grid:
        target, lines = _every_other_line(node_set.grid, node_set.periods)
    elif simplices is not None:
        target = _nearest_vertices(node_set, simplices)
    else:
        target, simplices = _merged(node_set, frames), node_set.simplices
    kept, parents = np.unique(target, return_inverse=True)
    if len(kept) > (1 - _LEAST_REDUCTION) * len(target):
        return None
    if node_set.grid:
        grid = Grid(
            [line[i] for line, i in zip(node_set.grid.lines, lines, strict=True)],
            parents[node_set.grid.nodes[np.ix_(*lines)]],
        )
        coarse = on_grid(node_set.x[kept], grid, node_set.units, node_set.periods)
    else:
        coarse = joined(node_set, kept, parents[simplices])
    if len(np.unique(coarse.simplices)) < len(kept):
        return None
    rays = coarse.reach(parents, node_set.wrapped(node_set.x - node_set.x[target]))
    return Coarser(coarse, kept, parents, rays)


def _every_other_line(
    grid: Grid, periods: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the node that each merges into, and the lines that stay."""
    moves = []
    for count, period in zip(grid.nodes.shape, periods, strict=True):
        move = np.arange(count)
        if count >= 2 * _FEWEST_LINES - 1:
            move[: count if period else -1] &= ~1
        moves.append(move)
    target = np.empty(grid.nodes.size, int)
    target[grid.nodes] = grid.nodes[np.ix_(*moves)]
    return target, [*map(np.unique, moves)]


def _edges(node_set: NodeSet) -> tuple[np.ndarray, np.ndarray]:
    """Return the two ends of each edge, in both orders."""
    i, j = np.nonzero(~np.eye(node_set.d + 1, dtype=bool))
    ends = node_set.simplices[:, i].ravel(), node_set.simplices[:, j].ravel()
    return csr_array((np.ones(len(ends[0]), bool), ends)).nonzero()


def _join_nearest(
    node_set: NodeSet, target: np.ndarray, i: np.ndarray, j: np.ndarray
) -> None:
    """Give each node i the target of the nearest of its nodes j."""
    order = np.argsort(
        -node_set.length(node_set.wrapped(node_set.x[i] - node_set.x[j])), kind="stable"
    )
    target[i[order]] = target[j[order]]


def _nearest_vertices(node_set: NodeSet, simplices: np.ndarray) -> np.ndarray:
    """Return the nearest vertex of these simplices to each node, along edges."""
    target, (i, j) = np.full(len(node_set.x), -1), _edges(node_set)
    target[simplices] = simplices
    while (new := (target[i] < 0) & (target[j] >= 0)).any():
        _join_nearest(node_set, target, i[new], j[new])
    return target


def _merged(node_set: NodeSet, frames: Frames) -> np.ndarray:
    """Return the node that each merges into; those form a maximal independent set.

    It is Luby's algorithm, with corners first and then sides.
    """
    i, j = _edges(node_set)
    sides = frames.at_nodes(frames.count, 0)
    way = node_set.wrapped(node_set.x[j] - node_set.x[i]) / node_set.units
    normals = frames.at_nodes(frames.normals, 0)[i]
    across = abs(np.einsum("pki,pi->pk", normals, way)).max(axis=1)
    allowed = (sides[j] >= sides[i]) & (across <= _ALONG * np.linalg.norm(way, axis=1))
    i, j = i[allowed], j[allowed]
    # A pseudo-random priority needs few rounds. It is a function of x, and so is the
    # same on any number of ranks.
    scatter = np.sin(
        len(node_set.x) * (node_set.x / node_set.units) @ generic_mixture(node_set.d)
    )
    rank = np.argsort(np.lexsort([scatter, sides]))
    target = np.full(len(node_set.x), -1)
    while (undecided := target < 0).any():
        undecided[i[undecided[j] & (rank[j] > rank[i])]] = False
        target[undecided] = np.flatnonzero(undecided)
        new = (target[i] < 0) & (target[j] == j)
        _join_nearest(node_set, target, i[new], j[new])
    return target
