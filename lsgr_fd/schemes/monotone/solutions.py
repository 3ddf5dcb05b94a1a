"""A chain's iterate as a `Solution`, with its policy. Every function is collective."""

import numpy as np
from firedrake import Function

from ...elements.confinement import restrict
from ...geometry.cells import lagrange
from ...geometry.fields import by_cell, columns, function_of
from ...geometry.points import Points
from ...problems.jet import slices, unpack
from ...results.policy import Policy
from ...results.solution import Solution
from ...stencils.frames import Kind
from ...support.parallel import anywhere
from ..coupling.links import as_function
from ..policy import set_policy
from .regime_levels import RegimeLevels
from .rows import RegimeIterate

# At a kink, more than this part of the jump of ∇u is not explained by the curvature on
# either side. That part is at least 1/4 wherever the kink lies between two nodes.
_UNEXPLAINED = 0.2
# A component of the drift below this part of the whole is round-off, as cos(π/2) is.
_TANGENTIAL = 1e-12


def solution_in(levels: RegimeLevels, at: RegimeIterate, shift: float) -> Solution:
    """Return one regime's solution, with the `shift` taken off u."""
    elements, obstacles = levels.elements, levels.obstacles
    u, g = elements.pair(np.column_stack([at.u - shift, at.gradient()]))
    squares = by_cell(elements.V, at.squares).mean(axis=1) * elements.cells.volumes
    solution = Solution(
        u=u,
        g=g,
        estimate=float(np.sqrt(elements.comm.allreduce(squares.sum()))),
        indicators=elements.by_cell(np.sqrt(squares), "indicators"),
        method="monotone",
        ergodic_constant=at.constant if levels.equation.ergodic else None,
    )
    linked = None
    if at.chain.links and at.differences.linked is not None:
        short = np.einsum("pki,pi->pk", at.chain.links.drift, columns(g))
        linked = as_function(elements, at.differences.linked + short - shift)
    if obstacles and (binding := at.chain.data.obstacles) is not None:
        obstacles = obstacles.with_values(binding)
    kernels = levels.model.kernels
    centred = Policy(u=u, g=g, kernels=kernels, linked=linked)
    decisions = upwind_at_kinks(levels, at, centred) | _actions(levels, at, solution)
    set_policy(solution, kernels, elements, obstacles, linked, **decisions)
    return solution


def upwind_at_kinks(
    levels: RegimeLevels, at: RegimeIterate, centred: Policy
) -> dict[str, Function]:
    """Return `Policy.kink`, `Policy.upwind` and `Policy.site`, if they are needed.

    The chain's control at a node is the best of those that lead into one orthant, for
    the data and the one-sided differences p there. By duality it is the best of all at
    p − μ, where the multiplier μₖ is 0 unless the drift along the kth axis vanishes.
    """
    if levels.equation.control is None:
        return {}
    elements, level, hamiltonian = levels.elements, at.chain.level, at.chain.hamiltonian
    stencils, d = level.stencils, elements.d
    at_sites, shares = at.at_sites
    used = np.flatnonzero(shares)
    best = used[np.unique(hamiltonian.sites.node[used], return_index=True)[1]]
    drift, noise = np.split(at_sites.rates[best, : 3 * d], [2 * d], axis=1)
    forbidden = hamiltonian.sites.forbidden[best].reshape(-1, d, 2)
    # Noise along an axis smooths u along it, unless the drift outweighs the noise.
    rough = (noise if noise.size else 0) <= drift.sum(axis=1, keepdims=True)
    if not anywhere(level.comm, rough):
        return {}
    kink = (rough & (_has_a_kink(at, columns(centred.g)) | forbidden.any(axis=2))).any(
        axis=1
    )
    kink &= ~at.chain.prescribed[0]
    if not anywhere(level.comm, kink):
        return {}
    inside = (stencils.open.all(axis=2) | (stencils.kinds == Kind.CONFINES))[kink]
    allowed = stencils.open[kink] & ~forbidden[kink]
    senses = np.where(allowed, drift[kink].reshape(allowed.shape), -1).argmax(axis=2)
    one_sided = np.eye(2)[senses] * [1, -1] * inside[..., None]
    weights = np.where(inside[..., None], one_sided, at.differences.shares()[kink])
    differences = at.differences.first_differences[kink].reshape(weights.shape)
    duals, upwind = stencils.duals[kink], columns(centred.g).copy()

    sites = Points(elements.mesh, hamiltonian.evaluate.x[best[kink]], strict=False)
    around, rows = elements.around(kink)
    states = centred.states(around)[rows]
    states[:, slices(d)[0]] = np.einsum("pks,pks,pki->pi", weights, differences, duals)
    outward = -one_sided.sum(axis=2)[..., None] * duals
    upwind[kink] = _within_orthants(centred, sites, states, outward)
    found = {
        "kink": function_of(elements.V, kink),
        "upwind": function_of(elements.G, upwind),
    }
    if anywhere(level.comm, jumps := kink & forbidden.any(axis=(1, 2))):
        offsets = hamiltonian.evaluate.x[best] - stencils.node_set.x
        offsets = stencils.node_set.wrapped(offsets) * jumps[:, None]
        found["site"] = function_of(elements.G, offsets)
    return found


def _has_a_kink(at: RegimeIterate, g: np.ndarray) -> np.ndarray:
    """Return whether the one-sided differences of u jump, by (node, axis)."""
    stencils = at.chain.level.stencils
    differences, of_curvature = at.differences.chords()
    unexplained = abs((differences - of_curvature).sum(axis=2))
    jump = abs(differences.sum(axis=2))
    # A smooth gradient changes by about this over a spacing.
    smooth = stencils.lengths[:, ::2] * abs(differences).sum(axis=(1, 2))[:, None]
    # At a vertex of a curved side, the two differences are not along opposite vectors.
    vectors = stencils.first_differences.first.reshape(
        *stencils.open.shape, stencils.node_set.d
    )
    smooth += abs(np.einsum("pksi,pi->pk", vectors, g))
    sharp = unexplained > np.maximum(_UNEXPLAINED * jump, smooth)
    return sharp & stencils.open.all(axis=2)


def _within_orthants(
    policy: Policy, sites: Points, states: np.ndarray, outward: np.ndarray
) -> np.ndarray:
    """Return p − μ, at which the best drift has b·n ≤ 0 for each `outward` normal n."""
    d = outward.shape[1]
    tangent, p = policy.search(policy.hamiltonian.tangent, sites), slices(d)[0]
    speed = np.linalg.norm(unpack(tangent(states), d)[1], axis=1)
    for n in outward.swapaxes(0, 1):
        slack = _TANGENTIAL * speed * np.linalg.norm(n, axis=1)
        _, shift, stuck = restrict(tangent, states, n, slack)
        states[:, p] += shift * ~stuck[:, None]
    return states[:, p]


def _actions(
    levels: RegimeLevels, at: RegimeIterate, solution: Solution
) -> dict[str, Function]:
    """Return `Policy.action` and `Policy.size`, and show them in the solution."""
    elements, actions = levels.elements, at.chain.actions
    if not (actions and at.interventions):
        return {}
    shown = np.array([*(action.number for action in actions.kernels.actions), -1.0])
    taken = shown[np.where(at.rows.free, at.interventions[0].which, -1)]
    median = np.quantile(by_cell(elements.V, taken), 0.5, axis=1, method="higher")
    solution.action = elements.by_cell(median, "action")
    found = {"action": function_of(elements.V, taken)}
    if width := actions.kernels.width:
        sets = [action.sizes for action in actions.kernels.actions if action.sizes]
        shape = (width,) * any(sizes.control.ufl_shape for sizes in sets)
        V = lagrange(elements.mesh, elements.degree, shape)
        impulse, size = actions.impulses(
            at.all_regimes, at.differences, at.interventions[0]
        )
        solution.impulse = function_of(V, impulse, "impulse")
        found["size"] = function_of(V, size)
    return found
