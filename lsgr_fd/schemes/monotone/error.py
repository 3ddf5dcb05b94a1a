"""The monotone scheme's error: at the nodes from a coarser level, and between them.

Between the nodes it is that of the elements' interpolation, which is large at a kink.
"""

import numpy as np
from mpi4py import MPI

from ...elements.elements import Elements
from ...geometry.cells import inverse, reference_nodes, tabulate
from ...stencils.differences import Stencils
from ...stencils.frames import Kind
from ...stencils.node_set import numbers_of
from ...support.halos import Halo
from ...support.parallel import total
from .differences import NodalDifferences
from .regime_levels import RegimeLevels
from .rows import RegimeIterate
from .system import ChainIterate

# A parabola with a wrong slope at one end errs midway by this part of slope × length.
_PER_SLOPE = 0.25
# A polynomial of degree 2 or more bulges towards a kink, and misses this part of what a
# chord does.
_OF_A_PEAK = 0.75
# A node on a side shows no jump of ∇u across it. It is taken to have this many times
# the next node's; the truth lies between 1 for a kink midway and infinity for a thin
# layer.
_UNSEEN = 3
# So many cells are read at once, since each takes a kilobyte.
_CHUNK = 4000


def gap_to_coarser_level(at: ChainIterate, below: ChainIterate) -> np.ndarray:
    """Return the solution on the level below less this one, at this rank's nodes."""
    level = at.system.level
    assert level.coarsening
    gaps = below.u - at.u[level.coarsening.kept]
    if at.system.structure.has_null_space:
        volumes = below.system.level.stencils.volumes
        gaps -= total(level.comm, volumes @ gaps.mean(axis=1)) / total(
            level.comm, volumes
        )
    # Linear interpolation would leave a sawtooth in the errors of the derivatives.
    return np.column_stack([level.refined(gap.copy(), True) for gap in gaps.T])


def between_nodes(levels: RegimeLevels, at: RegimeIterate) -> np.ndarray:
    """Return the size of the interpolation's error, round each of this rank's nodes.

    A kink along the sides of cells has none. It is collective.
    """
    differences = levels.without_targets(at.differences)
    stencils = differences.level.stencils
    chords, truncation = differences.chords()
    ahead, behind = np.moveaxis(truncation, 2, 0)
    two_sided = stencils.open.all(axis=2)
    # A kink beside a node spoils D²u on that side, so the lesser stands for both.
    smooth = np.where(abs(ahead) < abs(behind), ahead, behind)
    jumps = abs(chords.sum(axis=2) - 2 * smooth) * two_sided
    peaks = _peaks(stencils, jumps) * (_OF_A_PEAK if levels.elements.degree > 1 else 1)
    slopes = _slope_errors(levels.elements, differences, chords - truncation)
    # Where D²u jumps, as at a free boundary, every level may take the same wrong node.
    slopes = np.maximum(slopes, abs(ahead - behind) * two_sided)
    return (np.maximum(peaks, _PER_SLOPE * slopes) + _layers(at)).max(axis=1)


def _peaks(stencils: Stencils, jumps: np.ndarray) -> np.ndarray:
    """Return how far a kink between two nodes stands off their chord.

    If the slope jumps by J at one and by K at the other, that is JK / (J + K).
    """
    rays, shape = stencils.first_differences, stencils.open.shape
    sides = (~stencils.open.all(axis=2)).sum(axis=1, keepdims=True)
    totals = np.where(totals := rays.totals, totals, 1).reshape(shape)

    def ahead(values: np.ndarray) -> np.ndarray:
        """Return the larger of the kth values at the two ends of the kth vector."""
        found = np.empty(jumps.shape)
        for k, column in enumerate(np.broadcast_to(values, jumps.shape).T):
            ends = (rays.matrix @ column).reshape(shape)[:, k] / totals[:, k]
            found[:, k] = np.maximum(*ends.T)
        return found

    # On a side the frame is turned, so any of its jumps may be the one.
    seen = ahead(np.where(sides, jumps.max(axis=1, keepdims=True), jumps))
    far = np.maximum(seen, _UNSEEN * np.clip(ahead(sides) - sides, 0, 1) * jumps)
    return np.divide(jumps * far, jumps + far, out=0 * far, where=jumps > 0)


def _slope_errors(
    elements: Elements, differences: NodalDifferences, first_differences: np.ndarray
) -> np.ndarray:
    """Return how far a cell's gradient is from the nearer one-sided difference."""
    stencils, cells, V = differences.level.stencils, elements.cells, elements.V
    X, halo = reference_nodes(V), Halo(differences.level.numbering, numbers_of(V))
    table, found = tabulate(V, X, derivative=True), np.zeros((halo.size, cells.d))
    known = np.where(stencils.open, first_differences * [1, -1], np.inf)
    u, axes, known = map(halo.ghosted, (differences.u, stencils.axes, known))
    for part in cells.chunks(_CHUNK):
        nodes = halo.local[part]
        by_reference = np.tensordot(u[nodes], table, (1, 2))
        by_x = inverse(cells.jacobians(X, part))
        gradients = np.einsum("...j,...ji->...i", by_reference, by_x)
        along = np.einsum("cnki,cni->cnk", axes[nodes], gradients)
        misses = np.minimum(*(abs(along - known[nodes, :, s]) for s in (0, 1)))
        for k in range(cells.d):
            np.maximum.at(found[:, k], nodes.ravel(), misses[..., k].ravel())
    return np.where(stencils.open.any(axis=2), halo.reduced(found, MPI.MAX), 0)


def _layers(at: RegimeIterate) -> np.ndarray:
    """Return the error from a boundary layer at a reflecting side, thinner than h."""
    stencils = at.chain.level.stencils
    heights, d = np.zeros(stencils.kinds.shape), stencils.node_set.d
    node, k = np.nonzero(stencils.kinds == Kind.REFLECTS)
    duals, value = stencils.duals[node, k], at.continuation
    noise = np.einsum("pi,pij,pj->p", duals, value.A[node].reshape(-1, d, d), duals)
    drift = value.rates[node, 2 * k + 1]
    jumps = abs(at.differences.first_differences.reshape(-1, d, 2)[node, k].sum(axis=1))
    width = np.divide(noise, drift, out=np.ones_like(noise), where=noise < drift)
    heights[node, k] = jumps * width * (1 - width)
    return heights
