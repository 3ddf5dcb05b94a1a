"""The local bases along which differences are taken: they follow the boundary."""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from .node_set import NodeSet

# Facets meet at a corner if the sine between their normals exceeds this, in a domain
# scaled to the unit cube. The frame of a blunter corner would be nearly singular.
_CORNER = 0.5


class Kind(IntEnum):
    """What a side does to the chain. Where two meet smoothly, the higher one holds."""

    NONE = 0
    CONFINES = 1
    REFLECTS = 2
    STOPS = 3


@dataclass(frozen=True, eq=False)
class Frames:
    """The frames of the nodes on the boundary; inside, they are the coordinate axes.

    Attributes
    ----------
    size, nodes
        The number of this rank's nodes, and the rows of those on the boundary.
    count, normals, kinds
        How many sides meet at each; and by (node, side) their unit normals, in a domain
        scaled to the unit cube, and their `Kind`.
    axes
        The frame's vectors, by (node, vector). The kth points out through the kth side
        alone; the others, and those beyond `count`, are tangent to it.
    exits
        Takes the data β·∇u at the facets' nodes to the derivatives along the vectors.
    """

    size: int
    nodes: np.ndarray
    count: np.ndarray
    normals: np.ndarray
    kinds: np.ndarray
    axes: np.ndarray
    exits: csr_array

    def at_nodes(self, values: np.ndarray, inside: np.ndarray | float) -> np.ndarray:
        """Return values at the boundary's nodes, with another value at all the rest."""
        result = np.empty((self.size, *values.shape[1:]), values.dtype)
        result[:], result[self.nodes] = inside, values
        return result

    def of_nodes(self, kept: np.ndarray) -> Self:
        """Return the frames of a subset of the nodes."""
        rows, d = np.flatnonzero(np.isin(self.nodes, kept)), self.axes.shape[1]
        return replace(
            self,
            size=len(kept),
            nodes=np.searchsorted(kept, self.nodes[rows]),
            exits=self.exits[(d * rows[:, None] + np.arange(d)).ravel()],
            **{f.name: getattr(self, f.name)[rows] for f in fields(self)[2:-1]},
        )


def frames_of(
    node_set: NodeSet,
    node: np.ndarray,
    normal: np.ndarray,
    β: np.ndarray,
    kind: np.ndarray,
) -> Frames:
    """Return this rank's frames, given a row for each node of each facet.

    β is the direction of a reflecting side's condition, and else the normal.
    """
    d, units, numbering = node_set.d, node_set.units, node_set.numbering
    mine = np.flatnonzero(numbering.owns(node))
    nodes, row = np.unique(node[mine] - numbering.first, return_inverse=True)
    normal, kind = _unit(normal[mine] * units), kind[mine]
    basis, side = _sides(len(nodes), row, normal, kind)
    place, known = d * row + side, side >= 0
    kinds: np.ndarray = np.zeros(len(nodes) * d, int)
    np.maximum.at(kinds, place[known], kind[known])
    # Each side is the mean of those of its facets that have its kind.
    used = np.flatnonzero(known & (kind == kinds[place]))
    shares = 1 / np.bincount(place[used])[place[used]]
    mean = csr_array((shares, (place[used], used)), shape=(len(kinds), len(mine)))
    kinds, is_side = kinds.reshape(-1, d), kinds.reshape(-1, d, 1) > 0
    normals = _unit((mean @ normal).reshape(-1, d, d))
    duals, count = np.where(is_side, normals, basis), is_side.sum(axis=(1, 2))
    axes = np.linalg.inv(duals).swapaxes(1, 2)
    directions = np.where(
        (kinds == Kind.REFLECTS)[..., None],
        (mean @ β[mine] / units).reshape(-1, d, d),
        axes,
    )
    axes[count == 1] = directions[count == 1]
    # An outward vector is a linear combination of the β of the sides that meet there.
    factors = (axes @ np.linalg.pinv(directions)) * is_side.swapaxes(1, 2)
    columns = np.broadcast_to(np.arange(kinds.size).reshape(-1, 1, d), factors.shape)
    starts = np.arange(0, factors.size + 1, d)
    blocks = csr_array(
        (factors.ravel(), columns.ravel(), starts), shape=(kinds.size,) * 2
    )
    exits = blocks @ mean
    entries = exits.data, mine[exits.indices], exits.indptr
    exits = csr_array(entries, (kinds.size, len(node)))
    return Frames(len(node_set.x), nodes, count, normals, kinds, axes * units, exits)


def _unit(vectors: np.ndarray) -> np.ndarray:
    size = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(size > 0, size, 1)


def _sides(
    count: int, row: np.ndarray, normal: np.ndarray, kind: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Group the facets round each node into at most d sides.

    Return an orthonormal basis at each node that starts with the span of their normals,
    and the side of each facet, or −1.
    """
    d = normal.shape[1]
    basis, side = np.zeros((count, d, d)), np.full(len(row), -1)
    for k in range(d):
        left = np.eye(d) - basis.swapaxes(1, 2) @ basis
        basis[:, k] = _unit(
            left[np.arange(count), np.einsum("pii->pi", left).argmax(axis=1)]
        )
        rest = np.einsum("pij,pj->pi", left[row], normal)
        new = np.flatnonzero((np.linalg.norm(rest, axis=1) > _CORNER) & (side < 0))
        # The order makes the choice independent of how the facets are numbered.
        new = new[np.lexsort([*normal[new].T, kind[new]])]
        leader = np.zeros((count, d))
        leader[row[new]], basis[row[new], k] = normal[new], _unit(rest[new])
        cosine = np.einsum("pi,pi->p", leader[row], normal)
        side[(side < 0) & (cosine > np.sqrt(1 - _CORNER**2))] = k
    return basis, side
