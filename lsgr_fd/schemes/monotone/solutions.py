"""A chain's iterate as a `Solution`, with its policy. Every function is collective."""

from dataclasses import replace

import numpy as np
from firedrake import Function

from ...elements.confinement import restrict
from ...geometry.cells import lagrange
from ...geometry.fields import by_cell, columns, function_of
from ...kernels.equation import Evaluator
from ...problems.jet import slices, unpack
from ...results.policy import Policy
from ...results.solution import Solution
from ...stencils.differences import Stencils
from ...stencils.frames import Kind
from ...support.parallel import anywhere, total
from ..coupling.links import as_function
from ..policy import as_solved, set_policy
from .differences import NodalDifferences
from .regime_levels import RegimeLevels
from .rows import RegimeIterate

# At a kink, more than this part of the jump of ∇u is not explained by the curvature on
# either side. That part is at least 1/4 wherever the kink lies between two nodes.
_UNEXPLAINED = 0.2
# At an inflection, a second difference is midway between those two nodes away, to
# within this part of their gap. A kink is further, even if another lies at one of them.
_ON_A_SLOPE = 0.375
# A component of the drift below this part of the whole is round-off, as cos(π/2) is.
_TANGENTIAL = 1e-12


class NodalRecord:
    """What one regime's `Solution` needs of an iterate, with a `mean` taken off u.

    It is a small part of the iterate, and no later solve changes it.

    Attributes
    ----------
    z
        The rows (u, g).
    """

    def __init__(
        self, levels: RegimeLevels, at: RegimeIterate, mean: float = 0.0
    ) -> None:
        chain, g = at.chain, at.gradient()
        self._elements, self._kernels = levels.elements, levels.model.kernels
        self.z, self._squares = np.column_stack([at.u - mean, g]), at.squares
        self._constant = at.constant if levels.equation.ergodic else None
        self._obstacles, self._linked = levels.obstacles, None
        if self._obstacles and chain.data.obstacles is not None:
            self._obstacles = self._obstacles.with_values(chain.data.obstacles)
        if chain.links and at.differences.linked is not None:
            short = np.einsum("pki,pi->pk", chain.links.drift, g)
            self._linked = at.differences.linked + short - mean
        self._actions = _actions(at)
        # This copy has none of the arrays that the iterate has cached.
        self._differences, self._given = replace(at.differences), chain.prescribed[0]
        # At each node, the site that the chain chose, and the rates there.
        (at_sites, shares), sites = at.at_sites, chain.hamiltonian.sites
        used = np.flatnonzero(shares)
        best = used[np.diff(sites.node[used], prepend=-1) > 0]
        self._points, self._rows = levels.site_points.points, sites.rows[best]
        self._forbidden = sites.forbidden[best]
        self._rates = at_sites.rates[best, : 3 * levels.elements.d]

    def solution(self) -> Solution:
        """Return the solution."""
        elements, kernels = self._elements, self._kernels
        u, g = elements.pair(self.z)
        squares = (
            by_cell(elements.V, self._squares).mean(axis=1) * elements.cells.volumes
        )
        solution = Solution(
            u=u,
            g=g,
            estimate=total(elements.comm, squares) ** 0.5,
            indicators=elements.by_cell(np.sqrt(squares), "indicators"),
            method="monotone",
            ergodic_constant=self._constant,
        )
        linked = None if self._linked is None else as_function(elements, self._linked)
        centred = as_solved(Policy(u=u, g=g, kernels=kernels, linked=linked))
        decisions = self.upwind_at_kinks(centred)
        for name, values in self._actions.items():
            V = lagrange(elements.mesh, elements.degree, values.shape[1:])
            decisions[name] = function_of(V, values, name)
        solution.impulse = decisions.pop("impulse", None)
        if self._actions:
            taken = by_cell(elements.V, self._actions["action"])
            median = np.quantile(taken, 0.5, axis=1, method="higher")
            solution.action = elements.by_cell(median, "action")
        set_policy(solution, kernels, elements, self._obstacles, linked, **decisions)
        return solution

    def upwind_at_kinks(self, centred: Policy) -> dict[str, Function]:
        """Return `Policy.kink`, `Policy.upwind` and `Policy.site`, if they are needed.

        The chain's control at a node is the best of those that lead into one orthant,
        for the data and the one-sided differences p there. By duality it is the best of
        all at p − μ, where the multiplier μₖ is 0 unless the drift along the kth axis
        vanishes.
        """
        if self._kernels.equation.control is None:
            return {}
        elements, differences = self._elements, replace(self._differences)
        stencils, comm, d = differences.level.stencils, elements.comm, elements.d
        drift, noise = np.split(self._rates, [2 * d], axis=1)
        forbidden, upwind = self._forbidden.reshape(-1, d, 2), columns(centred.g).copy()
        # Noise along an axis smooths u along it, unless the drift outweighs the noise.
        rough = (noise if noise.size else 0) <= drift.sum(axis=1, keepdims=True)
        if not anywhere(comm, rough):
            return {}
        jumps = _has_a_kink(differences, upwind) | forbidden.any(axis=2)
        kink = (rough & jumps).any(axis=1) & ~self._given
        if not anywhere(comm, kink):
            return {}
        inside = (stencils.open.all(axis=2) | (stencils.kinds == Kind.CONFINES))[kink]
        allowed = stencils.open[kink] & ~forbidden[kink]
        senses = np.where(allowed, drift[kink].reshape(allowed.shape), -1).argmax(
            axis=2
        )
        one_sided = np.eye(2)[senses] * [1, -1] * inside[..., None]
        weights = np.where(inside[..., None], one_sided, differences.shares()[kink])
        first = differences.first_differences[kink].reshape(weights.shape)
        duals = stencils.duals[kink]

        around, rows = elements.around(kink)
        states = centred.states(around)[rows]
        states[:, slices(d)[0]] = np.einsum("pks,pks,pki->pi", weights, first, duals)
        outward = -one_sided.sum(axis=2)[..., None] * duals
        tangent = centred.search(centred.hamiltonian.tangent, self._points)
        upwind[kink] = _within_orthants(tangent.at(self._rows[kink]), states, outward)
        found = {
            "kink": function_of(elements.V, kink),
            "upwind": function_of(elements.G, upwind),
        }
        if anywhere(comm, beside := kink & forbidden.any(axis=(1, 2))):
            offsets = self._points.x[self._rows] - stencils.node_set.x
            offsets = stencils.node_set.wrapped(offsets)
            found["site"] = function_of(elements.G, offsets * beside[:, None])
        return found


def _has_a_kink(at: NodalDifferences, g: np.ndarray) -> np.ndarray:
    """Return whether the one-sided differences of u jump, by (node, axis)."""
    stencils = at.level.stencils
    unexplained, (jump, smooth) = at.kinks(), _jump_and_variation(at)
    # At a vertex of a curved side, the two differences are not along opposite vectors.
    shape = *stencils.open.shape, stencils.node_set.d
    smooth += abs(
        np.einsum(
            "pksi,pi->pk", stencils.first_differences.first_moments.reshape(shape), g
        )
    )
    sharp = unexplained > np.maximum(_UNEXPLAINED * abs(jump), smooth)
    return sharp & _stands_out(stencils, jump)


def _jump_and_variation(at: NodalDifferences) -> tuple[np.ndarray, np.ndarray]:
    """Return the jump of e·∇u, and about what a smooth one changes over a spacing."""
    differences, lengths = at.plain(), at.level.stencils.lengths[:, ::2]
    return differences.sum(axis=2), lengths * abs(differences).sum(axis=(1, 2))[:, None]


def _stands_out(stencils: Stencils, second: np.ndarray) -> np.ndarray:
    """Return whether second differences are unlike those two nodes away on their axes.

    At an inflection they are not, though a limiter explains none of them there.
    """
    away = np.dstack([second, second])
    for _ in range(2):
        for k, sign in np.ndindex(away.shape[1:]):
            rises = stencils.first_differences(away[:, k, sign].copy())
            away[:, k, sign] += rises.reshape(away.shape)[:, k, sign]
    return abs(second - away.mean(axis=2)) > _ON_A_SLOPE * np.ptp(away, axis=2)


def _within_orthants(
    tangent: Evaluator, states: np.ndarray, outward: np.ndarray
) -> np.ndarray:
    """Return p − μ, at which the best drift has b·n ≤ 0 for each `outward` normal n."""
    d = outward.shape[1]
    p = slices(d)[0]
    speed = np.linalg.norm(unpack(tangent(states), d)[1], axis=1)
    for n in outward.swapaxes(0, 1):
        slack = _TANGENTIAL * speed * np.linalg.norm(n, axis=1)
        _, shift, stuck = restrict(tangent, states, n, slack)
        states[:, p] += shift * ~stuck[:, None]
    return states[:, p]


def _actions(at: RegimeIterate) -> dict[str, np.ndarray]:
    """Return the nodal values of any `Policy.action`, `impulse` and `size`."""
    if not ((actions := at.chain.actions) and at.interventions):
        return {}
    taken, kernels = at.interventions[0], actions.kernels
    numbers = np.array([*(action.number for action in kernels.actions), -1.0])
    found = {"action": numbers[np.where(at.rows.free, taken.which, -1)]}
    if kernels.width:
        sets = [action.sizes for action in kernels.actions if action.sizes]
        shape = (kernels.width,) * any(sizes.control.ufl_shape for sizes in sets)
        both = actions.impulses(at.all_regimes, at.differences, taken)
        found["impulse"], found["size"] = (a.reshape(len(a), *shape) for a in both)
    return found
