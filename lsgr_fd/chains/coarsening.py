"""Webs of about every other node along each axis."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..elements.planes import generic_mixture
from .frames import Frames
from .web import Grid, Rays, Web, joined, on_grid

# An axis keeps at least so many lines: one between its ends, or three round a period.
_FEWEST_LINES = 3
# A node on a side merges only along it: by at most this cosine with its normal.
_ALONG = 0.4
# A coarser web must have lost at least this part of the nodes to be worth a solve.
_LEAST_LOSS = 0.3


class Coarser(NamedTuple):
    """A coarser web.

    Attributes
    ----------
    kept
        The ascending numbers that its nodes have in the finer web.
    parents, rays
        One of its nodes beside each finer node, and the rays from those to these.
    """

    web: Web
    kept: np.ndarray
    parents: np.ndarray
    rays: Rays

    def interpolated(self, u: np.ndarray, H: np.ndarray | None = None) -> np.ndarray:
        """Return u at the finer nodes, with no new extremum.

        Given the flattened D²u, it is bent as far as the nodes around agree on that.
        """
        ends, weights, first, second = self.rays
        ends = np.where(
            weights > 0, ends, ends[range(len(ends)), weights.argmax(axis=1), None]
        ).T
        values = np.einsum("pj,jp->p", weights, around := u[ends])
        if H is None:
            return values
        blur = second - (first[:, :, None] * first[:, None]).reshape(second.shape)
        bends = np.array([np.einsum("pi,pi->p", blur, H[end]) / 2 for end in ends])
        values -= np.maximum(bends.min(axis=0), 0) + np.minimum(bends.max(axis=0), 0)
        return np.clip(values, around.min(axis=0), around.max(axis=0))


def coarser(
    web: Web, frames: Frames, simplices: np.ndarray | None = None
) -> Coarser | None:
    """Return a coarser web, if there is one; that of these simplices if given."""
    if web.grid:
        target, lines = _every_other_line(web.grid, web.periods)
    elif simplices is not None:
        target = _nearest_vertices(web, simplices)
    else:
        target, simplices = _merged(web, frames), web.simplices
    kept, parents = np.unique(target, return_inverse=True)
    if len(kept) > (1 - _LEAST_LOSS) * len(target):
        return None
    if web.grid:
        grid = Grid(
            [line[i] for line, i in zip(web.grid.lines, lines, strict=True)],
            parents[web.grid.nodes[np.ix_(*lines)]],
        )
        coarse = on_grid(web.x[kept], grid, web.units, web.periods)
    else:
        coarse = joined(web, kept, parents[simplices])
    if len(np.unique(coarse.simplices)) < len(kept):
        return None
    rays = coarse.reach(parents, web.wrapped(web.x - web.x[target]))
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


def _edges(web: Web) -> tuple[np.ndarray, np.ndarray]:
    """Return the two ends of each edge, in both orders."""
    i, j = np.nonzero(~np.eye(web.d + 1, dtype=bool))
    ends = web.simplices[:, i].ravel(), web.simplices[:, j].ravel()
    return csr_array((np.ones(len(ends[0]), bool), ends)).nonzero()


def _join_nearest(web: Web, target: np.ndarray, i: np.ndarray, j: np.ndarray) -> None:
    """Give each node i the target of the nearest of its nodes j."""
    order = np.argsort(-web.length(web.wrapped(web.x[i] - web.x[j])), kind="stable")
    target[i[order]] = target[j[order]]


def _nearest_vertices(web: Web, simplices: np.ndarray) -> np.ndarray:
    target, (i, j) = np.full(len(web.x), -1), _edges(web)
    target[simplices] = simplices
    while (new := (target[i] < 0) & (target[j] >= 0)).any():
        _join_nearest(web, target, i[new], j[new])
    return target


def _merged(web: Web, frames: Frames) -> np.ndarray:
    """Keep nodes that are not neighbours, those on corners and sides first."""
    i, j = _edges(web)
    sides = frames.at_nodes(frames.count, 0)
    way = web.wrapped(web.x[j] - web.x[i]) / web.units
    normals = frames.at_nodes(frames.normals, 0)[i]
    across = abs(np.einsum("pki,pi->pk", normals, way)).max(axis=1)
    may = (sides[j] >= sides[i]) & (across <= _ALONG * np.linalg.norm(way, axis=1))
    i, j = i[may], j[may]
    # The order is scattered, so that few rounds decide, and is the same on any ranks.
    scatter = np.sin(len(web.x) * (web.x / web.units) @ generic_mixture(web.d))
    rank = np.argsort(np.lexsort([scatter, sides]))
    target = np.full(len(web.x), -1)
    while (undecided := target < 0).any():
        undecided[i[undecided[j] & (rank[j] > rank[i])]] = False
        target[undecided] = np.flatnonzero(undecided)
        new = (target[i] < 0) & (target[j] == j)
        _join_nearest(web, target, i[new], j[new])
    return target
