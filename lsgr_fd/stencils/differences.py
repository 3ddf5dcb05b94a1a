"""Monotone first and second differences: no other node has a negative weight.

Each follows rays from its node, and interpolates u linearly where they end, as a
semi-Lagrangian scheme does. On a grid they end at nodes, and give the usual
differences.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack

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
        self.kinds = frames.at_nodes(frames.kinds, Kind.NONE)
        ends = (2 * d * frames.nodes[:, None] + 2 * np.arange(d)).ravel()
        along = times.ravel()[ends] * node_set.length(ways[ends])
        leaves = ~(along > _OUTWARD * node_set.length(rays.first[ends]))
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
        entries = spacings[frames.nodes].ravel()[given], (ends[given], given)
        first = factors * rays.first
        first[ends[given]] = self.axes[frames.nodes].reshape(-1, d)[given]
        self.embedded = targets and EmbeddedBoundary(node_set, self.duals, targets)
        self.first_differences = self._cut(
            Differences(
                rays._replace(weights=factors * rays.weights).matrix(numbering.size),
                numbering,
                node,
                csr_array(entries, shape=(len(node), len(ends))),
                first,
                factors / 2 * rays.second,
            )
        )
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
    def volumes(self) -> np.ndarray:
        """About the volume that each node stands for."""
        return abs(determinant(self.axes)) / 2 ** (self.kinds > 0).sum(axis=1)

    def _times(self, ends: np.ndarray, ways: np.ndarray) -> np.ndarray:
        """Return the t for which t × way is nearest to each ray's end."""
        metric = self.node_set.units**-2
        square = ways**2 @ metric
        return (ends * ways) @ metric / np.where(square > 0, square, 1)

    def _centred(
        self, node: np.ndarray, ways: np.ndarray, walk: Callable[..., Rays]
    ) -> Differences:
        """Return three-point second differences, along pairs of opposite rays."""
        ways = ways.reshape(-1, self.node_set.d)
        numbering = self.node_set.numbering
        rays = walk(numbering.first + node.repeat(2), ways)
        times = self._times(rays.first, ways).reshape(-1, 2)
        product = times * (times[:, :1] + times[:, 1:])
        factors = (2 / np.where(product > 0, product, np.inf)).reshape(-1, 1)
        shape = len(node), 2 * self.node_set.d + 2
        weights = (factors * rays.weights).reshape(shape)
        pairs = rays._replace(ends=rays.ends.reshape(shape), weights=weights)
        first, second = factors * rays.first, factors / 2 * rays.second
        return Differences(
            pairs.matrix(numbering.size),
            numbering,
            node,
            csr_array((len(node), self.frames.exits.shape[0])),
            first[::2] + first[1::2],
            second[::2] + second[1::2],
        )

    def second_differences(
        self, node: np.ndarray, parts: np.ndarray
    ) -> tuple[Differences, np.ndarray]:
        """Return the differences for v·D²u v, and each v vᵀ, given v in the frames.

        A reflecting side mirrors a ray. No diffusion crosses any other side, so there v
        loses its normal component.
        """
        d, kinds, axes = self.node_set.d, self.kinds[node], self.axes[node]
        parts = parts * ((kinds == Kind.NONE) | (kinds == Kind.REFLECTS))
        both = np.stack([parts, -parts], axis=1)
        both = np.where(kinds[:, None] == Kind.REFLECTS, -abs(both), both)
        # On a side the condition dominates the row, and the shortest ray is best for
        # it.
        wavenumbers = np.where(kinds.any(axis=1), FIRST_FACE, _WAVENUMBER).repeat(2)
        width = np.maximum(abs(parts).max(axis=1), 1)
        walk = partial(
            self.node_set.follow, wavenumbers=wavenumbers, least_time=LEAST_TIME
        )
        along = self._centred(node, both @ axes / width[:, None, None], walk)
        along = self._cut(along.combined(diags_array(width**2).tocsr(), node))
        # A ray that is mirrored or turned leaves a drift, which upwind first
        # differences cancel.
        rows = np.flatnonzero(self.frames.at_nodes(self.frames.count, 0)[node])
        drift = np.einsum("pij,pj->pi", self.duals[node[rows]], along.first[rows])
        rates = np.stack([-drift, drift], axis=2).reshape(len(rows), 2 * d)
        row, slot = np.nonzero(rates > _ROUND_OFF)
        entries = rates[row, slot], (rows[row], 2 * d * node[rows[row]] + slot)
        undo = csr_array(entries, shape=(len(node), len(self.first_differences.node)))
        v = np.einsum("pk,pki->pi", parts, axes)
        wanted = (v[:, :, None] * v[:, None]).reshape(-1, d * d)
        return along + self.first_differences.combined(undo, node), wanted

    def curvature(self, mixed: bool) -> "Curvature":
        """Return the centred differences for D²u; off its diagonal only if `mixed`."""
        mixed = mixed or not self.node_set.grid
        if mixed not in self._curvatures:
            self._curvatures[mixed] = Curvature(self, mixed)
        return self._curvatures[mixed]


class Curvature:
    """D²u at each node, by differences that are exact for quadratics but not monotone.

    They are taken along each vector of the frame and, if `mixed`, along eᵢ ± eⱼ. A node
    on the boundary takes the D²u of a point inside.
    """

    def __init__(self, stencils: Stencils, mixed: bool) -> None:
        node_set, frames, d = stencils.node_set, stencils.frames, stencils.node_set.d
        pairs, e = [*combinations(range(d), 2)] if mixed else [], np.eye(d)
        vectors = [*e, *(e[i] + sign * e[j] for i, j in pairs for sign in (1, -1))]
        count = len(vectors)
        self._inner = inner = np.flatnonzero(frames.at_nodes(frames.count, 0) == 0)
        ways = (
            np.array([s * v for v in vectors for s in (1, -1)]) @ stencils.axes[inner]
        )
        # Off a grid, a node's neighbours may be too few to determine all of D²u.
        walk = node_set.follow if node_set.grid else node_set.reach
        self._probes = probes = stencils._centred(inner.repeat(count), ways, walk)
        # The entry (i, j) is read from the probe along eᵢ + eⱼ less that along eᵢ − eⱼ.
        mix = np.eye(d + len(pairs), count)
        basis = np.zeros((len(mix), d, d))
        basis[range(d), range(d), range(d)] = 1
        for n, (i, j) in enumerate(pairs, d):
            mix[n] = np.eye(count)[2 * n - d] - np.eye(count)[2 * n - d + 1]
            basis[n, i, j] = basis[n, j, i] = 1
        self._basis = basis.reshape(len(mix), d * d)
        moments = mix @ (probes.second @ self._basis.T).reshape(-1, count, len(mix))
        self._factors = _inverse_or_zero(moments) @ mix
        self._boundary, self._extension = frames.nodes, _extension(stencils)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Return the flattened matrix at each node."""
        probes = self._probes(u).reshape(len(self._inner), self._factors.shape[2])
        entries = np.zeros((len(u), len(self._basis)))
        entries[self._inner] = np.einsum("pij,pj->pi", self._factors, probes)
        entries[self._boundary] = self._extension @ entries
        return entries @ self._basis

    def transposed(self, loads: np.ndarray) -> np.ndarray:
        """Return the derivative of Σ loads:D²u by u."""
        entries = loads @ self._basis.T
        entries += self._extension.transposed(entries[self._boundary])
        sums = np.einsum("pij,pi->pj", self._factors, entries[self._inner])
        return self._probes.transposed(sums.ravel())


def _inverse_or_zero(matrices: np.ndarray) -> np.ndarray:
    """Return the inverses, or zero for a singular matrix."""
    scales = abs(np.einsum("pii->pi", matrices)).prod(axis=1)
    regular = abs(np.linalg.det(matrices)) > _ROUND_OFF * scales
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
