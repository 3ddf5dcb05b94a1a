"""Monotone first and second differences: no other node has a negative weight.

On a grid each ends at a neighbour along its lines. Elsewhere, and in a direction that
meets no node, u is interpolated linearly at its end, as in a semi-Lagrangian scheme.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, hstack

from ..geometry.cells import determinant, inverse
from .curvature import Curvature
from .frames import Frames, Kind
from .node_set import FIRST_FACE, NodeSet
from .sums import Differences, three_point
from .targets import EmbeddedBoundary, Targets
from .truncation import TruncationTerm

# A ray points out of the domain if it had to turn so far that the cosine is below this.
_OUTWARD = 0.8
# A drift or an angle below this part of its scale is round-off.
_ROUND_OFF = 1e-7
# A longer ray has less error of interpolation, and more of truncation. Its length is
# the best for this wavenumber, which is a wave or two across the domain.
_WAVENUMBER = 10.0
# A ray goes at least this part of a spacing, so that it passes a cell's diagonal.
LEAST_TIME = 0.7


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
    turns
        At the `frames`' nodes, the step that each really takes, less ±e. It is not 0
        where a curved side turns the ray.
    targets, embedded
        Any targets, and what shortens the differences that reach them.
    width, widening
        The most spacings that a second difference spans along an axis; and the factor
        by which that, and its length, exceed the usual.
    """

    def __init__(
        self,
        node_set: NodeSet,
        frames: Frames,
        targets: Targets | None = None,
        widening: int = 1,
    ) -> None:
        self.node_set, self.frames, self.targets = node_set, frames, targets
        # At the width h^(−1/2), angles and long differences both err by O(h).
        self.widening = widening
        self.width = widening * math.ceil(node_set.spacing**-0.5)
        (count, d), numbering = node_set.x.shape, node_set.numbering
        axes = frames.at_nodes(frames.axes, np.diag(node_set.units))
        ways = np.stack([axes, -axes], axis=2).reshape(-1, d)
        node = np.arange(count, dtype=np.int32).repeat(2 * d)
        rays = node_set.follow(numbering.first + node, ways)
        times = node_set.times(rays.offsets, ways).reshape(count, d, 2)
        self.kinds = frames.at_nodes(frames.kinds.astype(np.int8), Kind.NONE)
        ends = (2 * d * frames.nodes[:, None] + 2 * np.arange(d)).ravel()
        along = times.ravel()[ends] * node_set.length(ways[ends])
        # Within one side a vector may be oblique, and then leaves if it turns at all.
        cosines = np.where(frames.count == 1, 1 - _ROUND_OFF, _OUTWARD).repeat(d)
        leaves = ~(along > cosines * node_set.length(rays.offsets[ends]))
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
        self.first_differences = self._cut(Differences(weights, node_set, node, exits))
        self.open, rows = times > 0, frames.nodes
        factors = factors.reshape(count, d, 2, 1)[rows]
        steps = factors * rays.offsets.reshape(count, d, 2, d)[rows]
        straight = np.stack([self.axes[rows], -self.axes[rows]], axis=2)
        self.turns = (steps - straight) * self.open[rows, ..., None]
        self._curvatures: dict[bool, Curvature] = {}

    def _cut(self, parts: Differences) -> Differences:
        if not self.embedded:
            return parts
        weights, ends = self.embedded(parts.weights, parts.node)
        return replace(parts, weights=weights, exits=hstack([parts.exits, ends], "csr"))

    def orders(self, order: int) -> np.ndarray:
        """Return, by node, the order of the derivative that a difference stands for.

        On the boundary a second difference stands for a condition on ∇u. Beside a
        target the order is 0: D²u sees the kink at its edge, which the cuts allow for.
        """
        orders = np.where(self.kinds.any(axis=1), 1, order).astype(np.int8)
        if self.embedded:
            ends = self.first_differences.exits[:, self.frames.exits.shape[0] :]
            orders[ends.sum(axis=1).reshape(self.open.shape).any(axis=(1, 2))] = 0
        return orders

    @cached_property
    def truncation(self) -> TruncationTerm:
        """That of the first differences."""
        first = self.first_differences
        return TruncationTerm(first, self.orders(1)[first.node], None)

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
        # On a side the condition dominates the row, so the shortest ray is best.
        best = _WAVENUMBER / self.widening
        wavenumbers = np.where(kinds.any(axis=1), FIRST_FACE, best).repeat(2)
        width = np.maximum(abs(parts).max(axis=1), 1)
        if whole:
            width = np.where(kinds.any(axis=1), width, LEAST_TIME / (1 - _ROUND_OFF))
        ways = (both @ axes / width[:, None, None]).reshape(-1, d)
        starts = self.node_set.numbering.first + node.repeat(2)
        rays = self.node_set.follow(starts, ways, wavenumbers, LEAST_TIME)
        weights, drift = three_point(self.node_set, rays, ways, width[:, None] ** 2)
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
        first = self.first_differences
        undo = csr_array(entries, shape=(len(node), len(first.node)))
        v = np.einsum("pk,pki->pi", parts, axes)
        wanted = (v[:, :, None] * v[:, None]).reshape(-1, d * d)
        weights = along.weights + undo @ first.weights
        exits = along.exits + undo @ first.exits
        return Differences(weights, self.node_set, node, exits), wanted

    def curvature(self, mixed: bool) -> Curvature:
        """Return the centred differences for D²u; off its diagonal only if `mixed`."""
        mixed = (mixed and self.node_set.d > 1) or not self.node_set.grid
        if mixed not in self._curvatures:
            found = Curvature(self.node_set, self.frames, self.axes, mixed)
            self._curvatures[mixed] = found
        return self._curvatures[mixed]
