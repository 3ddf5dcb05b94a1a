"""The derivatives of the chain's numerical Hamiltonian by the data.

By the envelope theorem they are those of one kernel, at the best control. For a rule
or a general F, the gradient p at which the Hamiltonian read it is held fixed too.
"""

import numpy as np
import ufl

from ..kernels.pointwise import Pointwise
from ..kernels.search import Search
from ..problems.equation import Equation
from ..problems.jet import symbol
from ..schemes.monotone.hamiltonian.kernels import ChainKernels
from ..schemes.monotone.hamiltonian.node import Node
from ..schemes.monotone.regime_levels import RegimeLevels
from ..schemes.monotone.rows import RegimeIterate
from ..support.matrices import lowest_eigenvalue
from .differences import SMALL, Differential, differential, sizes
from .terms import Term, Terms

# The least eigenvalue of a singular A is within this part of its size.
_ROUND_OFF = 1e-10
# The search finds a kink to within a weight of this part of their sum.
_NO_WEIGHT = 1e-6


def value_kernel(equation: Equation) -> Pointwise:
    """Return the kernel of a node's value without A's part, and of A.

    It takes a `Node`; and then, if there are controls, `_face` and those.
    """
    jet, d = equation.jet, equation.jet.d
    scheme = ChainKernels(equation).scheme(node := Node.of_symbols(jet))
    A, symbols = scheme.A, node.given
    if not equation.controls:
        return Pointwise([scheme.value, A], symbols)
    # Selling's weights have a kink where one vanishes, and the best control may rest on
    # it. A kink that is at least as sharp makes that control follow it.
    symbols += (normals := symbol(d * d, d * d)), (best := symbol(d * d))
    off = normals * (ufl.as_vector([A[at] for at in np.ndindex(d, d)]) - best)
    objective = scheme.merit + equation.sense * ufl.inner(A, jet.frozen.H)
    objective -= ufl.sqrt(ufl.inner(jet.frozen.H, jet.frozen.H)) * sum(map(abs, off))
    return Search(
        objective, equation.controls, [scheme.value, A], [*symbols, jet.alpha]
    )


def hamiltonian_terms(
    levels: RegimeLevels, at: RegimeIterate, by_node: np.ndarray
) -> Terms:
    """Yield its terms, given J's derivatives by its value at each node; collective."""
    hamiltonian, equation = at.chain.hamiltonian, levels.equation
    sites = hamiltonian.sites
    points = levels.site_points.points
    differences = at.differences
    node = sites.node
    by_A = _by_diffusion(at) if hamiltonian.kernels.reads == "entries" else None
    seeds = by_node[node] * at.at_sites[1] * hamiltonian.by_F(differences)

    def everywhere(rows: np.ndarray) -> np.ndarray:
        """Return rows by site as rows by point."""
        found = np.zeros((len(points.x), *rows.shape[1:]))
        found[sites.rows] = rows
        return found

    def along(change: np.ndarray) -> np.ndarray:
        """Return the change in the value, given that in the kernel's outputs."""
        change = change[sites.rows]
        return everywhere(change[:, :1] + (by_A(change[:, 1:]) if by_A else 0))

    kernel = levels.model.compiled(value_kernel).bind(equation.parameters)
    for nodes, share in hamiltonian.mixture(differences):
        inputs = nodes.given
        if equation.controls:
            inputs += *_face(at), hamiltonian.evaluate.controls
        loads = everywhere((seeds * share)[:, None])
        yield Term(kernel, points, loads, [*map(everywhere, inputs)], along)


def _face(at: RegimeIterate) -> tuple[np.ndarray, np.ndarray]:
    """Return the projector off the span of the v vᵀ that have weight in A; and A."""
    moves, node = at.at_sites[0], at.chain.hamiltonian.sites.node
    (count, size), directions = moves.A.shape, at.directions
    if not (at.chain.hamiltonian.kernels.noise_is_controlled and directions.count):
        return np.zeros((count, size, size)), moves.A
    used = moves.noise > _NO_WEIGHT * moves.noise.sum(axis=1, keepdims=True)
    span = directions.outer.reshape(-1, directions.count, size)[node]
    span = span * used[..., None]
    return np.eye(size) - np.linalg.pinv(span) @ span, moves.A


def _by_diffusion(at: RegimeIterate) -> Differential:
    """Return the differential of each site's discrete A:D²u by A.

    Selling's weights come from an iteration, and not from UFL. But they are piecewise
    linear in A, so a difference is exact; on a kink it is the mean of the two sides.
    """
    (moves, shares), hamiltonian = at.at_sites, at.chain.hamiltonian
    d, node, comm = hamiltonian.d, hamiltonian.sites.node, at.chain.level.comm
    # Where A jumps, a node's sites are mixed in inverse proportion to their noise.
    noise, gaps = moves.noise.sum(axis=1), at.continuation.value[node] - moves.value
    by_noise = np.divide(
        gaps, noise, out=np.zeros(len(node)), where=(noise > 0) & (shares > 0)
    )

    def diffusion(change: np.ndarray) -> np.ndarray:
        directions = at.directions.serving([A := moves.A + change], node)
        rates = directions.noise(A, node)
        second = at.differences.second_differences(directions)[node]
        found = np.einsum("pk,pk->p", rates, second + by_noise[:, None])
        # Where A is singular, only the difference to one side stays semidefinite.
        least = lowest_eigenvalue(A.reshape(-1, d, d)) / np.maximum(
            abs(change).max(axis=1), scales[:, 0] * _ROUND_OFF
        )
        return np.where(least < -SMALL, np.nan, found)[:, None]

    scales = np.tile(sizes(comm, moves.A)[:, None], d * d)
    scales[scales == 0] = 1
    return differential(comm, diffusion, scales)
