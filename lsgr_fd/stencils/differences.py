"""Monotone first and second differences: no other node has a negative weight.

Each follows rays from its node, and interpolates u linearly where they end, as a
semi-Lagrangian scheme does. On a grid they end at nodes, and give the usual
differences.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy.sparse import csr_array, hstack

from ..geometry.cells import determinant, inverse
from ..support.halos import DistributedMatrix
from .frames import Frames, Kind
from .node_set import FIRST_FACE, NodeSet, Rays
from .sums import Differences
from .targets import EmbeddedBoundary, Targets

# A ray points out of the domain if it had to turn so far that the cosine is below this.
_OUTWARD = 0.8
# A drift, a determinant or a sum of weights below this part of its scale is round-off.
_ROUND_OFF = 1e-7
# A longer ray has less error of interpolation, and more of truncation. Its length is
# the best for this wavenumber, which is a wave or two across the domain.
_WAVENUMBER = 10.0
# A ray goes at least this part of a spacing, so that on a grid a diagonal reaches the
# opposite node.
LEAST_TIME = 0.7
# A node on the boundary takes D²u from so many spacings inside: not from its neighbour,
# which a limiter compares it with.
_DEPTH = 2


class Stencils:
    """The differences at this rank's nodes. It and its methods are collective.

    Attributes
    ----------
    axes, duals
        Each node's frame, by (node, vector), with vectors as long as the spacing; and
        the dual basis, which gives a vector's components in that frame.
    kinds
        The `Kind` of the side that each vector points out through.
    first_differences
        u(x + e) − u(x) and u(x − e) − u(x), by (node, vector e, sign).
    open
        Whether each of those exists; if not, ±e points out of the domain.
    targets, embedded
        Any targets, and what shortens the differences that reach them.
    """

    def __init__(
        self, node_set: NodeSet, frames: Frames, targets: Targets | None = None
    ) -> None:
        self.node_set, self.frames, self.targets = node_set, frames, targets
        (count, d), numbering = node_set.x.shape, node_set.numbering
        axes = frames.at_nodes(frames.axes, np.diag(node_set.units))
        ways = np.stack([axes, -axes], axis=2).reshape(-1, d)
        node = np.arange(count, dtype=np.int32).repeat(2 * d)
        rays = node_set.follow(numbering.first + node, ways)
        times = self._times(rays.first, ways).reshape(count, d, 2)
        self.kinds = frames.at_nodes(frames.kinds.astype(np.int8), Kind.NONE)
        ends = (2 * d * frames.nodes[:, None] + 2 * np.arange(d)).ravel()
        along = times.ravel()[ends] * node_set.length(ways[ends])
        # Within one side a vector may be oblique, and then leaves if it turns at all.
        cosines = np.where(frames.count == 1, 1 - _ROUND_OFF, _OUTWARD).repeat(d)
        leaves = ~(along > cosines * node_set.length(rays.first[ends]))
        # Beside a re-entrant corner a normal may point into the domain.
        self.kinds[frames.nodes] *= leaves.reshape(-1, d)
        times[..., 0][self.kinds > 0] = 0
        forward, backward = times[..., 0], times[..., 1]
        spacings = (forward + backward) / np.maximum(
            (forward > 0).astype(int) + (backward > 0), 1
        )
        spacings[spacings == 0] = node_set.spacing
        self.axes = axes * spacings[..., None]
        self.duals = np.ascontiguousarray(inverse(self.axes).swapaxes(1, 2))
        factors = spacings[..., None] / np.where(times > 0, times, np.inf)
        factors = factors.reshape(-1, 1)
        # Outward through a reflecting side, the condition gives the difference.
        given = np.flatnonzero(self.kinds[frames.nodes] == Kind.REFLECTS)
        entries = (
            spacings[frames.nodes].ravel()[given],
            np.array([ends[given], given], np.int32),
        )
        self.embedded = targets and EmbeddedBoundary(node_set, self.duals, targets)
        weights = rays._replace(weights=factors * rays.weights).matrix(numbering.size)
        exits = csr_array(entries, shape=(len(node), len(ends)))
        self._uncut = Differences(weights, node_set, node, exits)
        self.first_differences = self._cut(self._uncut)
        self.open = times > 0
        self._curvatures: dict[bool, Curvature] = {}

    def _cut(self, parts: Differences) -> Differences:
        if not self.embedded:
            return parts
        weights, ends = self.embedded(parts.weights, parts.node)
        return replace(parts, weights=weights, exits=hstack([parts.exits, ends], "csr"))

    @cached_property
    def beside_a_target(self) -> np.ndarray:
        """Whether a target cuts short a first difference at each node."""
        ends = self.first_differences.exits[:, self.frames.exits.shape[0] :].sum(axis=1)
        return ends.reshape(self.open.shape).any(axis=(1, 2))

    @cached_property
    def lengths(self) -> np.ndarray:
        """The step of each first difference, relative to the domain's extent."""
        return self.node_set.length(self.axes).repeat(2, axis=1)

    @cached_property
    def two_sided(self) -> np.ndarray:
        """Whether a centred difference along each vector has both one-sided ones."""
        return self.open.all(axis=2) & (self.kinds != Kind.REFLECTS)

    @cached_property
    def volumes(self) -> np.ndarray:
        """About the volume that each node stands for."""
        return abs(determinant(self.axes)) / 2 ** (self.kinds > 0).sum(axis=1)

    def upwinded(self, b: np.ndarray) -> np.ndarray:
        """Return the rates of the first differences for a drift at each node."""
        along = np.einsum("pki,pi->pk", self.duals, b)[..., None]
        return np.maximum(along * [1, -1], 0).reshape(-1, 2 * self.node_set.d)

    def _times(self, ends: np.ndarray, ways: np.ndarray) -> np.ndarray:
        """Return the t for which t × way is nearest to each ray's end."""
        metric = self.node_set.units**-2
        square = ways**2 @ metric
        return (ends * ways) @ metric / np.where(square > 0, square, 1)

    def _centred(
        self,
        node: np.ndarray,
        ways: np.ndarray,
        walk: Callable[..., Rays],
        scale: Any = 1,
    ) -> tuple[csr_array, np.ndarray]:
        """Return the weights and the drift of three-point second differences.

        They are along pairs of opposite rays, and are multiplied by a `scale`.
        """
        d, numbering = self.node_set.d, self.node_set.numbering
        rays = walk(numbering.first + node.repeat(2), ways := ways.reshape(-1, d))
        times = self._times(rays.first, ways).reshape(-1, 2)
        product = times * (times[:, :1] + times[:, 1:])
        factors = 2 * scale / np.where(product > 0, product, np.inf)
        np.multiply(rays.weights, factors.reshape(-1, 1), out=rays.weights)
        pairs = Rays(*(part.reshape(len(node), 2 * part.shape[1]) for part in rays))
        drift = (
            factors[:, :1] * pairs.first[:, :d] + factors[:, 1:] * pairs.first[:, d:]
        )
        return pairs.matrix(numbering.size), drift

    def second_differences(
        self, node: np.ndarray, parts: np.ndarray, whole: bool = False
    ) -> tuple[Differences, np.ndarray]:
        """Return the differences for v·D²u v, and each v vᵀ, given v in the frames.

        A reflecting side mirrors a ray. No diffusion crosses any other side, so there v
        loses its normal component. A `whole` ray is at least as long as v, so on a grid
        it interpolates nothing.
        """
        d, kinds, axes = self.node_set.d, self.kinds[node], self.axes[node]
        parts = parts * ((kinds == Kind.NONE) | (kinds == Kind.REFLECTS))
        both = np.stack([parts, -parts], axis=1)
        both = np.where(kinds[:, None] == Kind.REFLECTS, -abs(both), both)
        # On a side the condition dominates the row, and the shortest ray is best for
        # it.
        wavenumbers = np.where(kinds.any(axis=1), FIRST_FACE, _WAVENUMBER).repeat(2)
        width = np.maximum(abs(parts).max(axis=1), 1)
        if whole:
            width = np.where(kinds.any(axis=1), width, LEAST_TIME / (1 - _ROUND_OFF))
        walk = partial(
            self.node_set.follow, wavenumbers=wavenumbers, least_time=LEAST_TIME
        )
        both = both @ axes / width[:, None, None]
        weights, drift = self._centred(node, both, walk, width[:, None] ** 2)
        exits = csr_array((len(node), self.frames.exits.shape[0]))
        along = self._cut(Differences(weights, self.node_set, node, exits))
        # A ray that is mirrored or turned leaves a drift, which upwind first
        # differences cancel.
        rows = np.flatnonzero(self.frames.at_nodes(self.frames.count, 0)[node])
        drift = np.einsum("pij,pj->pi", self.duals[node[rows]], drift[rows])
        rates = np.stack([-drift, drift], axis=2).reshape(len(rows), 2 * d)
        row, slot = np.nonzero(rates > _ROUND_OFF)
        entries = (
            rates[row, slot],
            np.array([rows[row], 2 * d * node[rows[row]] + slot], np.int32),
        )
        undo = csr_array(entries, shape=(len(node), len(self.first_differences.node)))
        v = np.einsum("pk,pki->pi", parts, axes)
        wanted = (v[:, :, None] * v[:, None]).reshape(-1, d * d)
        return along + self.first_differences.combined(undo, node), wanted

    def curvature(self, mixed: bool) -> "Curvature":
        """Return the centred differences for D²u; off its diagonal only if `mixed`."""
        mixed = (mixed and self.node_set.d > 1) or not self.node_set.grid
        if mixed not in self._curvatures:
            self._curvatures[mixed] = Curvature(self, mixed)
        return self._curvatures[mixed]


class Curvature:
    """D²u at each node, by differences that are exact for quadratics but not monotone.

    They are taken along each vector of the frame and, if `mixed`, along eᵢ ± eⱼ. A node
    on the boundary takes the D²u of a point inside.
    """

    def __init__(self, stencils: Stencils, mixed: bool) -> None:
        frames, d = stencils.frames, stencils.node_set.d
        entries = [
            *((k, k) for k in range(d)),
            *(combinations(range(d), 2) if mixed else ()),
        ]
        basis = np.zeros((len(entries), d, d))
        for n, (i, j) in enumerate(entries):
            basis[n, i, j] = basis[n, j, i] = 1
        self._basis, self._boundary = basis.reshape(-1, d * d), frames.nodes
        inner = frames.at_nodes(frames.count, 0) == 0
        # Each entry is its scale times a sum of as many `_terms` as there are `_ones`.
        if mixed:
            node = np.arange(len(inner), dtype=np.int32).repeat(len(entries))
            self._terms = self._fitted(stencils, entries[d:], inner, node)
            self._scales, self._ones = np.ones(1), np.ones(1)
        else:
            # On a grid the two first differences along an axis sum to h² ∂²u.
            self._terms, self._ones = stencils._uncut, np.ones(2)
            self._scales = np.einsum("pkk->pk", stencils.duals) ** 2 * inner[:, None]
        self._extension = _extension(stencils)

    def _fitted(
        self, stencils: Stencils, pairs: list, inner: np.ndarray, node: np.ndarray
    ) -> Differences:
        """Return the combinations of second differences that give each entry."""
        node_set, d, e = (
            stencils.node_set,
            stencils.node_set.d,
            np.eye(stencils.node_set.d),
        )
        vectors = [*e, *(e[i] + sign * e[j] for i, j in pairs for sign in (1, -1))]
        rows, count = np.flatnonzero(inner), len(vectors)
        ways = np.array([s * v for v in vectors for s in (1, -1)]) @ stencils.axes[rows]
        # Off a grid, a node's neighbours may be too few to determine all of D²u.
        walk = node_set.follow if node_set.grid else node_set.reach
        weights = stencils._centred(rows.repeat(count), ways, walk)[0]
        probes = Differences(weights, node_set, rows.repeat(count))
        # The entry (i, j) is read from the probe along eᵢ + eⱼ less that along eᵢ − eⱼ.
        mix = np.eye(len(self._basis), count)
        for n in range(d, len(mix)):
            mix[n] = np.eye(count)[2 * n - d] - np.eye(count)[2 * n - d + 1]
        moments = mix @ (probes.second @ self._basis.T).reshape(-1, count, len(mix))
        factors = (_inverse_or_zero(moments) @ mix).ravel()
        columns = (
            np.arange(len(probes.node), dtype=np.int32)
            .reshape(-1, count)
            .repeat(len(mix), axis=0)
        )
        starts = np.append(0, count * inner[node].cumsum()).astype(np.int32)
        blocks = csr_array(
            (factors, columns.ravel(), starts), (len(node), len(probes.node))
        )
        return probes.combined(blocks, node)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Return the flattened matrix at each node."""
        sums = self._terms(u).reshape(-1, len(self._ones)) @ self._ones
        entries = sums.reshape(-1, len(self._basis)) * self._scales
        entries[self._boundary] = self._extension @ entries
        return entries @ self._basis

    def transposed(self, loads: np.ndarray) -> np.ndarray:
        """Return the derivative of Σ loads:D²u by u."""
        entries = loads @ self._basis.T
        entries += self._extension.transposed(entries[self._boundary])
        return self._terms.transposed((entries * self._scales).repeat(len(self._ones)))


def _inverse_or_zero(matrices: np.ndarray) -> np.ndarray:
    """Return the inverses, or zero for a singular matrix."""
    scales = abs(np.einsum("pii->pi", matrices)).prod(axis=1)
    regular = abs(determinant(matrices)) > _ROUND_OFF * scales
    result = np.zeros_like(matrices)
    result[regular] = inverse(matrices[regular])
    return result


def _extension(stencils: Stencils) -> DistributedMatrix:
    """Return the matrix that extends values from the inner nodes to the boundary's."""
    node_set, frames = stencils.node_set, stencils.frames
    numbering, inner = node_set.numbering, frames.at_nodes(frames.count, 0) == 0
    outward = np.arange(node_set.d) < frames.count[:, None]
    inward = -np.einsum("pk,pki->pi", outward, stencils.axes[frames.nodes])
    rays = node_set.reach(numbering.first + frames.nodes, _DEPTH * inward)
    weights = rays.weights * numbering.read(inner, rays.ends)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), _ROUND_OFF)
    rows = rays._replace(weights=weights).matrix(numbering.size)
    return DistributedMatrix(rows, numbering)
