"""Coarsening of a node set to about every other node along each axis; collective.

A node that stays keeps its rank. Which ones stay does not depend on the ranks.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from ..elements.linearised import generic_mixture
from ..support.halos import DistributedMatrix, Halo, Numbering
from ..support.parallel import anywhere
from .frames import Frames
from .node_set import Grid, NodeSet, interpolation_matrix
from .sums import Differences

# An axis keeps at least so many lines: one between its ends, or three round a period.
_FEWEST_LINES = 3
# A boundary node merges only along its side: the edge makes at most this cosine with
# the normal.
_ALONG = 0.4
# A coarser level is worth a solve only if it has lost at least this part of the nodes.
_LEAST_REDUCTION = 0.3
# Edges whose lengths agree to this part are ranked by direction, not by round-off.
_TIE = 1e-6


class Coarsening:
    """A coarser node set, and the prolongation from it.

    Attributes
    ----------
    kept
        The ascending rows of its nodes among this rank's finer ones.
    parents
        The coarse node that each fine node merges into.
    """

    def __init__(
        self,
        node_set: NodeSet,
        kept: np.ndarray,
        parents: np.ndarray,
        weights: csr_array,
    ) -> None:
        self.node_set, self.kept, self.parents = node_set, kept, parents
        # Each row's moments are taken about its first node.
        matrix = DistributedMatrix(weights, node_set.numbering).local
        self._rows = Differences(weights, node_set, matrix.indices[matrix.indptr[:-1]])

    def interpolated(self, u: np.ndarray, H: np.ndarray | None = None) -> np.ndarray:
        """Return u at the finer nodes, with no new extremum.

        Given the flattened D²u, the error of linear interpolation is taken off. It is
        limited by the minmod of its values for D²u at the nodes around.
        """
        rows, values = self._rows, np.empty(len(self.parents))
        rows.call(
            "interpolate", rows.ghosted(u), H if H is None else rows.ghosted(H), values
        )
        return values


def coarser(
    node_set: NodeSet, frames: Frames, simplices: np.ndarray | None = None
) -> Coarsening | None:
    """Return a coarser node set, if there is one; that of these simplices if given."""
    fine, comm = node_set.numbering, node_set.comm
    if node_set.grid:
        target, lines = _every_other_line(node_set.grid, node_set.periods)
    elif simplices is not None:
        target = _nearest_vertices(node_set, simplices)
    else:
        target = _merged(node_set, frames)
        simplices = node_set.distinct_simplices().simplices
    kept = np.flatnonzero(stays := target == fine.numbers)
    numbering, targets = Numbering(comm, len(kept)), Halo(fine, target)
    if numbering.size > (1 - _LEAST_REDUCTION) * fine.size:
        return None
    parents = targets.read(stays.cumsum(dtype=np.int32) + (numbering.first - 1))
    nodes = replace(node_set, x=node_set.x[kept], numbering=numbering)
    if node_set.grid:
        coarse = nodes.on_grid(lines)
    else:
        assert simplices is not None
        coarse = nodes.joined(fine.read(parents, simplices))
    assert coarse
    if coarse.stars and anywhere(comm, ~np.isin(numbering.numbers, coarse.stars[0])):
        return None
    if node_set.grid:
        return Coarsening(coarse, kept, parents, _multilinear(node_set.grid, coarse))
    offsets = node_set.wrapped(node_set.x - targets.read(node_set.x))
    weights = coarse.reach(parents, offsets).matrix(numbering.size)
    return Coarsening(coarse, kept, parents, weights)


def _multilinear(fine: Grid, coarse: NodeSet) -> csr_array:
    """Return the weights of multilinear interpolation at a finer grid's nodes.

    Linear interpolation on simplices would leave flat spots on a ridge, where a control
    would rest and u blow up.
    """
    assert coarse.grid
    flat, weights = np.zeros((len(fine.places), 1), int), np.ones((len(fine.places), 1))
    indices = np.unravel_index(fine.places, fine.nodes.shape)
    shape = coarse.grid.nodes.shape
    for x, index, line, size in zip(
        fine.lines, indices, coarse.lines, shape, strict=True
    ):
        cell = line[1:-1].searchsorted(x)
        θ = ((x - line[cell]) / np.diff(line)[cell])[index, None]
        low = cell[index, None]
        flat = np.hstack([flat * size + low, flat * size + (low + 1) % size])
        weights = np.hstack([weights * (1 - θ), weights * θ])
    ends = coarse.grid.nodes.ravel()[flat]
    return interpolation_matrix(ends, weights, coarse.numbering.size)


def _every_other_line(
    grid: Grid, periods: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the node that each merges into, and the lines that stay."""
    places, lines = [], []
    indices = np.unravel_index(grid.places, grid.nodes.shape)
    for line, index, period in zip(grid.lines, indices, periods, strict=True):
        move = np.arange(len(line))
        if len(line) >= 2 * _FEWEST_LINES - 1:
            move[: len(line) if period else -1] &= ~1
        places.append(move[index])
        lines.append(line[np.unique(move)])
    return grid.nodes[*places], lines


def _edges(node_set: NodeSet) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the edges from this rank's nodes, the longest first.

    Each is its start's row, its end's number, and its vector in `NodeSet.units`.
    """
    assert node_set.stars
    numbering, simplices = node_set.numbering, node_set.stars.simplices
    i, j = (simplices[:, k].ravel() for k in np.nonzero(1 - np.eye(node_set.d + 1)))
    mine = numbering.owns(i)
    entries = np.ones(mine.sum(), bool), (i[mine] - numbering.first, j[mine])
    i, j = csr_array(entries, (numbering.count, numbering.size)).nonzero()
    way = (
        node_set.wrapped(numbering.read(node_set.x, j) - node_set.x[i]) / node_set.units
    )
    lengths = np.linalg.norm(way, axis=1) + _TIE * way @ generic_mixture(node_set.d)
    order = np.argsort(-lengths)
    return i[order], j[order], way[order]


def _nearest_vertices(node_set: NodeSet, simplices: np.ndarray) -> np.ndarray:
    """Return the nearest vertex of these simplices to each node, along edges."""
    numbering, (i, j, _) = node_set.numbering, _edges(node_set)
    is_vertex = numbering.summed(simplices, np.ones(simplices.shape)) > 0
    target, ends = np.where(is_vertex, numbering.numbers, -1), Halo(numbering, j)
    while anywhere(
        node_set.comm, new := (target[i] < 0) & ((theirs := ends.read(target)) >= 0)
    ):
        # Of a node's edges the last wins, which is the shortest.
        target[i[new]] = theirs[new]
    return target


def _merged(node_set: NodeSet, frames: Frames) -> np.ndarray:
    """Return the node that each merges into; those form a maximal independent set.

    It is Luby's algorithm, with corners first and then sides.
    """
    numbering, (i, j, way) = node_set.numbering, _edges(node_set)
    sides, ends = frames.at_nodes(frames.count, 0), Halo(numbering, j)
    normals = frames.at_nodes(frames.normals, 0)[i]
    across = abs(np.einsum("pki,pi->pk", normals, way)).max(axis=1)
    allowed = ends.read(sides) >= sides[i]
    allowed &= across <= _ALONG * np.linalg.norm(way, axis=1)
    # A pseudo-random priority needs few rounds. It is a function of x, and so is the
    # same on any number of ranks.
    phases = (
        numbering.size * (node_set.x / node_set.units) @ generic_mixture(node_set.d)
    )
    priority = np.pi * sides + np.sin(phases)
    yields = allowed & (ends.read(priority) > priority[i])
    target = np.full(numbering.count, -1)
    while anywhere(node_set.comm, undecided := target < 0):
        undecided[i[yields & ends.read(undecided)]] = False
        target[undecided] = numbering.numbers[undecided]
        new = allowed & (target[i] < 0) & (ends.read(target) == j)
        target[i[new]] = j[new]
    return target
