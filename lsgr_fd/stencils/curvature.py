"""D²u at the nodes, by differences that are exact for quadratics but not monotone."""

from itertools import combinations, product

import numpy as np
from scipy.sparse import csr_array

from ..geometry.cells import determinant, inverse
from ..support.halos import DistributedMatrix
from .frames import Frames
from .node_set import NodeSet
from .sums import Differences, three_point

# A determinant or a sum of weights below this part of its scale is round-off.
_ROUND_OFF = 1e-7
# A node on the boundary takes D²u from so many spacings inside: not from its neighbour,
# which a limiter compares it with.
_DEPTH = 2

Entries = list[tuple[int, int]]


class Curvature:
    """The differences for D²u; off its diagonal only if `mixed`. All is collective.

    `axes` has each node's frame. One on the boundary takes the D²u of a point inside.
    """

    def __init__(
        self, node_set: NodeSet, frames: Frames, axes: np.ndarray, mixed: bool
    ) -> None:
        d, inner = node_set.d, frames.at_nodes(frames.count, 0) == 0
        entries = [*((k, k) for k in range(d)), *combinations(range(d * mixed), 2)]
        basis = np.zeros((len(entries), d, d))
        for n, (i, j) in enumerate(entries):
            basis[n, i, j] = basis[n, j, i] = 1
        self._basis, self._boundary = basis.reshape(-1, d * d), frames.nodes
        if node_set.grid:
            weights = _centred(node_set, inner, entries)
        else:
            weights = _fitted(node_set, inner, entries[d:], axes, self._basis)
        node = np.arange(len(inner), dtype=np.int32).repeat(len(entries))
        self._entries = Differences(weights, node_set, node)
        self._extension = _extension(node_set, frames, axes, inner)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Return the flattened matrix at each node."""
        entries = self._entries(u).reshape(-1, len(self._basis))
        entries[self._boundary] = self._extension @ entries
        return entries @ self._basis

    def transposed(self, loads: np.ndarray) -> np.ndarray:
        """Return the derivative of Σ loads:D²u by u."""
        entries = loads @ self._basis.T
        entries += self._extension.transposed(entries[self._boundary])
        return self._entries.transposed(entries.ravel())


def _centred(node_set: NodeSet, inner: np.ndarray, entries: Entries) -> csr_array:
    """Return the weights of the usual differences at a grid's inner nodes."""
    assert (grid := node_set.grid)
    index = np.array(np.unravel_index(grid.places[inner], grid.nodes.shape))
    # By axis, the spacing ahead of each node and that behind it.
    h = [np.diff(a)[[i, i - 1]] for a, i in zip(node_set.lines, index, strict=True)]
    spans, e = [ahead + behind for ahead, behind in h], np.eye(node_set.d, dtype=int)
    steps: list[np.ndarray] = []
    weights: list[np.ndarray] = []
    for i, j in entries:
        if i == j:
            steps += e[i], -e[i]
            weights += [*2 / (h[i] * spans[i])]
        for a, b in product((1, -1), repeat=2) if i != j else ():
            steps.append(a * e[i] + b * e[j])
            weights.append(a * b / (spans[i] * spans[j]))
    shape = grid.nodes.shape
    ends = [np.ravel_multi_index(index + v[:, None], shape, "wrap") for v in steps]
    lengths = np.outer(inner, [2 if i == j else 4 for i, j in entries])
    starts = np.append(0, lengths.cumsum()).astype(np.int32)
    columns = grid.nodes.ravel()[np.column_stack(ends).ravel()]
    size = lengths.size, node_set.numbering.size
    return csr_array((np.column_stack(weights).ravel(), columns, starts), size)


def _fitted(
    node_set: NodeSet,
    inner: np.ndarray,
    pairs: Entries,
    axes: np.ndarray,
    basis: np.ndarray,
) -> csr_array:
    """Return the weights that combine second differences along eᵢ and eᵢ ± eⱼ."""
    d, e, rows = node_set.d, np.eye(node_set.d), np.flatnonzero(inner)
    vectors = [*e, *(e[i] + sign * e[j] for i, j in pairs for sign in (1, -1))]
    count, node = len(vectors), rows.repeat(len(vectors))
    ways = np.array([s * v for v in vectors for s in (1, -1)]) @ axes[rows]
    # They go a whole spacing, since a node's neighbours may be too few to fix D²u.
    ways = ways.reshape(-1, d)
    rays = node_set.reach(node_set.numbering.first + node.repeat(2), ways)
    probes = Differences(three_point(node_set, rays, ways)[0], node_set, node)
    # The entry (i, j) is read from the probe along eᵢ + eⱼ less that along eᵢ − eⱼ.
    mix = np.eye(len(basis), count)
    for n in range(d, len(mix)):
        mix[n] = np.eye(count)[2 * n - d] - np.eye(count)[2 * n - d + 1]
    moments = mix @ (probes.second_moments @ basis.T).reshape(-1, count, len(mix))
    factors = (_inverse_or_zero(moments) @ mix).ravel()
    columns = np.arange(len(node), dtype=np.int32).reshape(-1, count)
    starts = np.append(0, count * inner.repeat(len(mix)).cumsum()).astype(np.int32)
    blocks = factors, columns.repeat(len(mix), axis=0).ravel(), starts
    return csr_array(blocks, (len(starts) - 1, len(node))) @ probes.weights


def _inverse_or_zero(matrices: np.ndarray) -> np.ndarray:
    """Return the inverses, or zero for a singular matrix."""
    scales = abs(np.einsum("pii->pi", matrices)).prod(axis=1)
    regular = abs(determinant(matrices)) > _ROUND_OFF * scales
    result = np.zeros_like(matrices)
    result[regular] = inverse(matrices[regular])
    return result


def _extension(
    node_set: NodeSet, frames: Frames, axes: np.ndarray, inner: np.ndarray
) -> DistributedMatrix:
    """Return the matrix that extends values from the inner nodes to the boundary's."""
    numbering = node_set.numbering
    outward = np.arange(node_set.d) < frames.count[:, None]
    inward = -np.einsum("pk,pki->pi", outward, axes[frames.nodes])
    rays = node_set.reach(numbering.first + frames.nodes, _DEPTH * inward)
    weights = rays.weights * numbering.read(inner, rays.ends)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), _ROUND_OFF)
    rows = rays._replace(weights=weights).matrix(numbering.size)
    return DistributedMatrix(rows, numbering)
