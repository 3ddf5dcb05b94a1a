"""Slopes and second differences in which no other node has a negative weight."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack

from ..geometry.cells import determinant, inverse
from .frames import Frames, Kind
from .node_set import SHORTEST, NodeSet, Rays
from .sums import Differences
from .targets import Cuts, Targets

# A ray that had to turn by more than this cosine points out of the domain.
_OUTWARD = 0.8
# A ray is straight if it ends this near its line, against its length.
_STRAIGHT = 1e-7
# The rays of a second difference are as long as suits a u with a wave or two across the
# domain. Longer ones blur less, and see less.
_WAVE = 10.0
# They go at least this part of a spacing, so that on a grid a diagonal meets its node.
SOONEST = 0.7
# A node on the boundary takes D²u from so many spacings inside: not from its neighbour,
# which a limiter compares it with.
_DEPTH = 2


class Stencils:
    """The differences at all the nodes of a web.

    Attributes
    ----------
    axes, duals
        Each node's frame, by (node, vector), with vectors as long as the spacing; and
        the matrix that gives a vector's parts along them.
    kinds
        The `Kind` of the side that each vector points out through.
    first_differences
        The slopes along each vector and against it, by (node, vector, sense).
    open
        Whether each of those is a difference; if not, it points out of the domain.
    """

    def __init__(
        self, node_set: NodeSet, frames: Frames, targets: Targets | None = None
    ) -> None:
        self.node_set, self.frames, d, count = (
            node_set,
            frames,
            node_set.d,
            len(node_set.x),
        )
        axes = frames.at_nodes(frames.axes, np.diag(node_set.units))
        ways = np.stack([axes, -axes], axis=2).reshape(-1, d)
        node = np.arange(count, dtype=np.int32).repeat(2 * d)
        rays = node_set.follow(node, ways)
        times = self._times(rays.first, ways).reshape(count, d, 2)
        self.kinds = frames.at_nodes(frames.kinds, Kind.NONE)
        ends = (2 * d * frames.nodes[:, None] + 2 * np.arange(d)).ravel()
        along = times.ravel()[ends] * node_set.length(ways[ends])
        leaves = ~(along > _OUTWARD * node_set.length(rays.first[ends]))
        # Beside a re-entrant corner a normal may point into the domain.
        self.kinds[frames.nodes] *= leaves.reshape(-1, d)
        times[..., 0][self.kinds > 0] = 0
        forth, back = times[..., 0], times[..., 1]
        stretch = (forth + back) / np.maximum((forth > 0).astype(int) + (back > 0), 1)
        stretch[stretch == 0] = node_set.spacing
        self.axes = axes * stretch[..., None]
        self.duals = np.ascontiguousarray(inverse(self.axes).swapaxes(1, 2))
        factors = (stretch[..., None] / np.where(times > 0, times, np.inf)).reshape(
            -1, 1
        )
        given = np.flatnonzero(self.kinds[frames.nodes] == Kind.REFLECTS)
        entries = stretch[frames.nodes].ravel()[given], (ends[given], given)
        first = factors * rays.first
        first[ends[given]] = self.axes[frames.nodes].reshape(-1, d)[given]
        self.targets, self.cuts = (
            targets,
            targets and Cuts(node_set, self.duals, targets),
        )
        self.first_differences = self._cut(
            Differences(
                rays._replace(weights=factors * rays.weights).matrix(count),
                node,
                csr_array(entries, shape=(len(node), len(ends))),
                first,
                factors / 2 * rays.second,
            )
        )
        self.open = times > 0

    def _cut(self, parts: Differences) -> Differences:
        if not self.cuts:
            return parts
        weights, ends = self.cuts(parts.weights, parts.node)
        return replace(parts, weights=weights, exits=hstack([parts.exits, ends], "csr"))

    @cached_property
    def beside_a_target(self) -> np.ndarray:
        """Whether a slope at each node ends at a target's edge or at a spot."""
        ends = self.first_differences.exits[:, self.frames.exits.shape[0] :].sum(axis=1)
        return ends.reshape(len(self.node_set.x), -1).any(axis=1)

    @cached_property
    def lengths(self) -> np.ndarray:
        """The length of each slope's vector, in the domain's own units."""
        return self.node_set.length(self.axes).repeat(2, axis=1)

    @cached_property
    def volumes(self) -> np.ndarray:
        """About the volume that each node stands for."""
        return abs(determinant(self.axes)) / 2 ** (self.kinds > 0).sum(axis=1)

    def _times(self, ends: np.ndarray, ways: np.ndarray) -> np.ndarray:
        """Return how far along its way each ray got, in lengths of that way."""
        metric = self.node_set.units**-2
        square = ways**2 @ metric
        return (ends * ways) @ metric / np.where(square > 0, square, 1)

    def _both_ways(
        self, node: np.ndarray, ways: np.ndarray, walk: Callable[..., Rays]
    ) -> Differences:
        """Return the second differences between pairs of rays."""
        ways = ways.reshape(-1, self.node_set.d)
        rays = walk(node.repeat(2), ways)
        times = self._times(rays.first, ways).reshape(-1, 2)
        product = times * (times[:, :1] + times[:, 1:])
        factors = (2 / np.where(product > 0, product, np.inf)).reshape(-1, 1)
        pairs = rays._replace(
            ends=rays.ends.reshape(len(node), 2 * self.node_set.d + 2),
            weights=(factors * rays.weights).reshape(
                len(node), 2 * self.node_set.d + 2
            ),
        )
        first, second = factors * rays.first, factors / 2 * rays.second
        return Differences(
            pairs.matrix(len(self.node_set.x)),
            node,
            csr_array((len(node), self.frames.exits.shape[0])),
            first[::2] + first[1::2],
            second[::2] + second[1::2],
        )

    def second_differences(
        self, node: np.ndarray, parts: np.ndarray
    ) -> tuple[Differences, np.ndarray]:
        """Return second differences along vectors v, given by their parts in frames.

        A reflecting side mirrors a ray. Across any other side there is no noise, so v
        loses that part. Also return the v vᵀ that each difference stands for.
        """
        d, kinds, axes = self.node_set.d, self.kinds[node], self.axes[node]
        parts = parts * ((kinds == Kind.NONE) | (kinds == Kind.REFLECTS))
        both = np.stack([parts, -parts], axis=1)
        both = np.where(kinds[:, None] == Kind.REFLECTS, -abs(both), both)
        # On a side the equation is mostly its condition, which a short ray reads best.
        waves = np.where(kinds.any(axis=1), SHORTEST, _WAVE).repeat(2)
        width = np.maximum(abs(parts).max(axis=1), 1)
        walk = partial(self.node_set.follow, waves=waves, soonest=SOONEST)
        second_differences = self._both_ways(
            node, both @ axes / width[:, None, None], walk
        )
        second_differences = self._cut(
            second_differences.combined(diags_array(width**2).tocsr(), node)
        )
        # What a mirror or a curve leaves of a drift is undone by slopes.
        rows = np.flatnonzero(self.frames.at_nodes(self.frames.count, 0)[node])
        drift = np.einsum(
            "pij,pj->pi", self.duals[node[rows]], second_differences.first[rows]
        )
        rates = np.stack([-drift, drift], axis=2).reshape(len(rows), 2 * d)
        row, slot = np.nonzero(rates > _STRAIGHT)
        entries = rates[row, slot], (rows[row], 2 * d * node[rows[row]] + slot)
        undo = csr_array(entries, shape=(len(node), len(self.first_differences.node)))
        v = np.einsum("pk,pki->pi", parts, axes)
        wanted = (v[:, :, None] * v[:, None]).reshape(-1, d * d)
        return second_differences + self.first_differences.combined(undo, node), wanted

    def curvature(self, mixed: bool) -> "Curvature":
        """Return the centred differences for D²u; off its diagonal only if `mixed`."""
        return self._full_curvature if mixed else self._axial_curvature

    @cached_property
    def _axial_curvature(self) -> "Curvature":
        d = self.node_set.d
        return (
            self._full_curvature
            if self.node_set.grid is None
            else self._probed(np.eye(d))
        )

    @cached_property
    def _full_curvature(self) -> "Curvature":
        axes = np.eye(d := self.node_set.d)
        pairs = [a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1)]
        return self._probed(np.reshape([*axes, *pairs], (-1, d)))

    def _probed(self, parts: np.ndarray) -> "Curvature":
        inner = np.flatnonzero(self.frames.at_nodes(self.frames.count, 0) == 0)
        ways = (
            np.stack([parts, -parts], axis=1).reshape(-1, self.node_set.d)
            @ self.axes[inner]
        )
        # Off a grid, a node's neighbours may be too few to tell all of D²u.
        walk = self.node_set.follow if self.node_set.grid else self.node_set.reach
        probes = self._both_ways(inner.repeat(len(parts)), ways, walk)
        return Curvature(self, inner, probes, len(parts))


class Curvature:
    """D²u at each node, by differences that are exact for quadratics but not monotone.

    A node on the boundary takes that of a point inside.
    """

    def __init__(
        self, stencils: Stencils, inner: np.ndarray, probes: Differences, count: int
    ) -> None:
        d = stencils.node_set.d
        pairs = [*combinations(range(d), 2)] if count > d else []
        # An entry off the diagonal is read from the difference of two probes.
        mix = np.eye(d + len(pairs), count)
        basis = np.zeros((len(mix), d, d))
        basis[range(d), range(d), range(d)] = 1
        for n, (i, j) in enumerate(pairs, d):
            mix[n] = np.eye(count)[2 * n - d] - np.eye(count)[2 * n - d + 1]
            basis[n, i, j] = basis[n, j, i] = 1
        self._basis = basis.reshape(len(mix), d * d)
        moments = mix @ (probes.second @ self._basis.T).reshape(-1, count, len(mix))
        self._factors = _safe_inverse(moments) @ mix
        self._probes, self._inner = probes, inner
        self._spread = _spreading(stencils, inner)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Return the flattened matrix at each node."""
        probes = self._probes(u).reshape(len(self._inner), self._factors.shape[2])
        entries = np.einsum("pij,pj->pi", self._factors, probes)
        return self._spread @ entries @ self._basis

    def transposed(self, loads: np.ndarray) -> np.ndarray:
        """Return the transpose of the call, applied to loads."""
        probes, entries = self._probes, self._spread.T @ loads @ self._basis.T
        sums = np.einsum("pij,pi->pj", self._factors, entries).ravel()
        own = np.bincount(probes.node, probes.totals * sums, len(loads))
        return probes.weights.T @ sums - own


def _safe_inverse(matrices: np.ndarray) -> np.ndarray:
    """Return the inverses, or zero for a singular matrix."""
    scales = abs(np.einsum("pii->pi", matrices)).prod(axis=1)
    regular = abs(np.linalg.det(matrices)) > _STRAIGHT * scales
    result = np.zeros_like(matrices)
    result[regular] = inverse(matrices[regular])
    return result


def _spreading(stencils: Stencils, inner: np.ndarray) -> csr_array:
    """Return the matrix that extends values from the inner nodes to all."""
    node_set, frames = stencils.node_set, stencils.frames
    boundary_nodes = np.arange(node_set.d) < frames.count[:, None]
    inward = -np.einsum("pk,pki->pi", boundary_nodes, stencils.axes[frames.nodes])
    rays = node_set.reach(frames.nodes, _DEPTH * inward)
    weights = rays.weights * ~np.isin(rays.ends, frames.nodes)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), _STRAIGHT)
    rows = np.append(inner, frames.nodes.repeat(node_set.d + 1))
    columns = np.append(inner, rays.ends)
    entries = np.append(np.ones(len(inner)), weights), (rows, columns)
    return csr_array(entries, shape=(len(node_set.x),) * 2)[:, inner]
