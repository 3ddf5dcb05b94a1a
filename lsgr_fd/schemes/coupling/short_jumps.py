"""Jumps that are shorter than a cell, as a drift and a diffusion.

Linear interpolation at the landing x + z has the mean of the jump, but adds a variance
of about |z| h. For |z| < h that is more than the jump's own z², and a high rate makes a
large false diffusion of it. So a share of each short jump goes by Taylor's formula,

    u(x + z) − u(x) ≈ z·∇u + ½ z·D²u z,

and the variance that interpolation adds to the other share is taken off this diffusion.
The chain's moves then have the first two moments of the jumps, at rates ≥ 0.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array

from ...stencils.differences import Stencils
from ...stencils.directions import Directions
from ...stencils.sums import rows_of
from .landings import Landings, LocatedLandings

# Taylor's share has this many times the variance that it must make up for. With 1 none
# would be left for the directions across the jump; with 2, a jump of up to 2/3 of a
# spacing goes wholly by Taylor's formula, and one onto a node never does.
_MARGIN = 2
# The share fades out between so many spacings. Beyond them the added variance is under
# a part in 250 of the jump's own, and u may be far from its Taylor polynomial.
_FADING = 4, 8
# A jump's component along an axis counts as short up to the first of so many spacings,
# and as long from the second; beyond half a spacing, another line of the grid is
# nearer.
_SHORT_PART = 1 / 4, 1 / 2
# h u‴ / u″, where a wave has about 24 nodes.
_THIRD_ORDER = 1 / 4
# The steps of defect correction. On triangles each leaves about a third of the defect.
_CORRECTIONS = 4


def split(
    landings: Landings, nodes: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> tuple[LocatedLandings, np.ndarray, np.ndarray, np.ndarray]:
    """Return the landings, Taylor's share of each, and each node's drift and diffusion.

    The jumps from these rows of `nodes` lead to y, by (node, size), and the sizes have
    probabilities `weights`. It is collective.
    """
    stencils, node_set, d = landings.stencils, landings.node_set, landings.node_set.d
    x = node_set.x[nodes, None]
    duals, axes = stencils.duals[nodes], stencils.axes[nodes]
    # Lengths are in spacings, along each node's frame.
    z = node_set.wrapped(y - x) @ duals.swapaxes(1, 2)
    parts = _short_parts(z, weights) if node_set.grid and d > 1 else 0 * z
    rest, landed = z - parts, landings((y - parts @ axes).reshape(-1, d))
    drift, second = weights @ parts, _mean(z, z, weights) - _mean(rest, rest, weights)
    z = node_set.wrapped(landed.stops.reshape(y.shape) - x) @ duals.swapaxes(1, 2)
    # A side mirrors the diffusion, so it need not stop a jump within one spacing.
    z = np.where((rest**2).sum(axis=2, keepdims=True) < 1, rest, z).reshape(-1, d)
    lengths = np.linalg.norm(z, axis=1)
    short = np.flatnonzero((lengths < _FADING[1]) & (landed.side < 0))
    (row, size), z, lengths = np.divmod(short, len(weights)), z[short], lengths[short]
    # The covariance that interpolation adds.
    corners = node_set.numbering.read(node_set.x, landed.ends[short])
    corners = node_set.wrapped(corners - landed.stops[short, None]) @ duals[
        row
    ].swapaxes(1, 2)
    fading = np.interp(lengths, _FADING, [1, 0])[:, None] * landed.weights[short]
    added = corners.swapaxes(1, 2) @ (fading[..., None] * corners)
    # Where a side stops the jump, it counts as what a uniform grid would add.
    uniform = (abs(z) * (1 - abs(z))).sum(axis=1)
    variance = np.maximum(np.einsum("pii->p", added), uniform)
    shares = np.zeros(len(landed.y))
    partial = _MARGIN * variance < lengths**2
    share = np.divide(_MARGIN * variance, lengths**2, np.ones(len(z)), where=partial)
    shares[short] = share
    first = share[:, None] * z
    moments = first[:, :, None] * z[:, None] - (1 - share)[:, None, None] * added
    mean = csr_array((weights[size], (row, range(len(z)))), (len(nodes), len(z)))
    drift += mean @ first
    second += (mean @ moments.reshape(-1, d * d)).reshape(second.shape)
    # A side stops what the drift would carry through it, unless u is given there.
    stops = (stencils.kinds[nodes] > 0) & ~landings.on_a_dirichlet_side[nodes, None]
    drift = np.where(stops, np.minimum(drift, 0), drift)
    # A negative diffusion would need negative rates, so that part of the error stays.
    A = axes.swapaxes(1, 2) @ _semidefinite(second / 2) @ axes
    return landed, shares, np.einsum("pk,pki->pi", drift, axes), A.reshape(-1, d * d)


def _short_parts(z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the parts of jumps z, along a grid's axes, that go by Taylor's formula.

    A jump may be long along one axis and short along another. Its short part is taken
    at the node instead of the landing, where that errs by less than interpolation.
    """
    parts = z * np.interp(abs(z), _SHORT_PART, [1, 0])
    rest = z - parts
    mixed = abs(_mean(parts, rest, weights) * (1 - np.eye(z.shape[2]))).sum(axis=2)
    third = abs(weights @ (parts * (rest**2).sum(axis=2, keepdims=True)))
    added = weights @ abs(parts) + np.finfo(float).tiny
    share = np.clip(1 - 2 * (mixed + _THIRD_ORDER * third) / added, 0, 1)
    return parts * share[:, None]


def _mean(a: np.ndarray, b: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the mean over the sizes of a bᵀ, for vectors by (node, size)."""
    return a.swapaxes(1, 2) @ (weights[:, None] * b)


def _semidefinite(matrices: np.ndarray) -> np.ndarray:
    """Return the nearest positive semidefinite matrices to symmetric ones."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * values.clip(0)[:, None]) @ vectors.swapaxes(1, 2)


def diffusion_matrix(stencils: Stencils, A: np.ndarray) -> tuple[csr_array, np.ndarray]:
    """Return the rows of A:D²u with rates ≥ 0 off the diagonal; collective.

    Also return the drift that they have at a side, which mirrors them.
    """
    node_set = stencils.node_set
    duals = stencils.duals
    every = slice(None)
    given = A
    # Off a grid the second differences interpolate too. A defect correction finds the
    # matrix whose differences have the second moments of A.
    for _ in range(1 if node_set.grid else _CORRECTIONS):
        directions = Directions(stencils).serving([given], every)
        differences = directions.second_differences
        rates = directions.noise(given)
        rates = rows_of(rates, 0, len(differences.node))
        moments = rates @ differences.second_moments
        given = _semidefinite((given + A - moments).reshape(duals.shape)).reshape(
            A.shape
        )
    # If there is no such matrix, as for a nearly singular A, scaling mends the trace.
    metric = (duals.swapaxes(1, 2) @ duals).reshape(A.shape)
    wanted, found = ((metric * B).sum(axis=1) for B in (A, moments))
    rates = diags_array(wanted / np.where(found > 0, found, 1)) @ rates
    first, size = node_set.numbering.first, node_set.numbering.size
    leaving = rows_of((rates @ differences.totals)[:, None], first, size)
    return rates @ differences.weights - leaving, rates @ differences.first_moments
