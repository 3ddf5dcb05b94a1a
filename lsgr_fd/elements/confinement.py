"""State constraints: the best control with b·n ≤ 0 on a side. All is collective."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..geometry.cells import Cells, Facets, tree
from ..geometry.points import Points
from ..kernels.equation import Evaluator, Kernels
from ..problems.equation import Equation
from ..problems.jet import slices, unpack
from ..support.parallel import anywhere, gathered
from .partition import assign

# A point is on a side within this part of the domain; so many facets may meet there.
_ON_A_SIDE, _NEAR_FACETS = 1e-9, 6
# The multiplier μ is sought between 10 to ± this power, to five digits.
_DECADES, _BISECTIONS = 30.0, 24
# For up to so few points a call's overhead dominates, so each makes several bisections.
_FEW_POINTS, _AT_ONCE = 20, 3


def confinement(kernels: Kernels, points: Points) -> Callable[[np.ndarray], np.ndarray]:
    """Return what shifts p as in `restrict`, in rows (u, p, H) on confined sides.

    That is not collective.
    """
    equation, mesh, sides = kernels.equation, points.mesh, []
    if any(condition.kind == "confined" for condition in equation.conditions):
        for rows, n in _on_confined_sides(equation, points):
            if anywhere(mesh.comm, len(rows)):
                there, h = Points(mesh, points.x[rows]), np.zeros(len(rows))
                sides.append((rows, n, Evaluator(equation, kernels.tangent, there, h)))

    def confine(states: np.ndarray) -> np.ndarray:
        for rows, n, tangent in sides:
            _, shift, stuck = restrict(tangent.cold(), states[rows], n, 0)
            states[rows, slices(equation.jet.d)[0]] += shift * ~stuck[:, None]
        return states

    return confine


def _on_confined_sides(
    equation: Equation, points: Points
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the points on each confined side in turn, with its normals."""
    facets = Facets(cells := Cells(points.mesh))
    masks = [
        mask for given, mask in assign(equation, facets) if given.kind == "confined"
    ]
    confined = np.any([np.zeros(facets.count, bool), *masks], axis=0)
    corners, n = (
        gathered(cells.comm, a[confined])
        for a in facets.frames(cells.vertices[facets.corners])
    )
    if not len(n):
        return
    centres, n = corners.mean(axis=1), n.mean(axis=1)
    radii = (
        np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        + _ON_A_SIDE * cells.length
    )
    count = min(_NEAR_FACETS, len(n))
    distance, facet = tree(centres).query(
        points.x, [*range(1, count + 1)], distance_upper_bound=radii.max()
    )
    facet %= len(n)
    depth = np.einsum("pki,pki->pk", centres[facet] - points.x[:, None], n[facet])
    on = (distance <= radii[facet]) & (depth < _ON_A_SIDE * cells.length)
    for k in range(count):
        rows = np.flatnonzero(on[:, k])
        yield rows, n[facet[rows, k]]


class Bracket(NamedTuple):
    """The best controls at the two ends of the bracket of μ, a row to a point.

    Attributes
    ----------
    outward, shifts, tangents, controls
        By (end, point): b·n, the change of p along n, N's tangent at the true state,
        and the control. The first end meets the constraint, and the second is the last
        that did not; where the constraint is inactive they are the same.
    stuck
        Where no control meets it.
    """

    outward: np.ndarray
    shifts: np.ndarray
    tangents: np.ndarray
    controls: np.ndarray
    stuck: np.ndarray

    @property
    def share(self) -> np.ndarray:
        """The second end's share in the mixture of the two that has b·n = 0."""
        b_in, b_out = self.outward
        mixed = (b_out > b_in) & (b_in < 0)
        return np.divide(b_in, b_in - b_out, out=np.zeros(len(b_in)), where=mixed)

    @property
    def tangent(self) -> np.ndarray:
        """N's tangent for that mixture."""
        inside, outside = self.tangents
        return inside + self.share[:, None] * (outside - inside)


def restrict(
    evaluate: Evaluator, state: np.ndarray, n: np.ndarray, slack: np.ndarray | float
) -> tuple[np.ndarray, ...]:
    """Return a `bracket`'s tangent, its change of p, and where the state is stuck."""
    found = bracket(evaluate, state, n, slack)
    return found.tangent, found.shifts[0][:, None] * n, found.stuck


def bracket(
    evaluate: Evaluator, state: np.ndarray, n: np.ndarray, slack: np.ndarray | float
) -> Bracket:
    """Find the best controls with b·n ≤ `slack`.

    By Lagrange duality that control is the best one of all at the gradient p − μn, for
    the least multiplier μ ≥ 0 at which it meets the constraint. This serves every kind
    of control set, and mixes two controls of a finite one.
    """
    ends, stuck = _bisect(evaluate, state, n, evaluate.equation.sense, slack)
    if (evaluate.equation.operator_name or "").startswith("F") and stuck.any():
        # A general F does not say whether it is a supremum or an infimum.
        others, still = _bisect(evaluate, state, n, -1, slack)
        ends[:, stuck], stuck = others[:, stuck], stuck & still
    tangents, controls = np.split(ends[..., 2:], [evaluate.kernel.width], axis=2)
    return Bracket(ends[..., 0], ends[..., 1], tangents, controls, stuck)


def _bisect(
    evaluate: Evaluator,
    state: np.ndarray,
    n: np.ndarray,
    sense: float,
    slack: np.ndarray | float,
) -> tuple[np.ndarray, np.ndarray]:
    def at(rows: np.ndarray, some: Evaluator, μ: np.ndarray) -> np.ndarray:
        """Return rows of a `Bracket`'s values at one end."""
        shifted, d = state[rows], n.shape[1]
        shifted[:, slices(d)[0]] -= sense * μ[:, None] * n[rows]
        tangent = some(shifted)
        outward = np.einsum("pi,pi->p", unpack(tangent, d)[1], n[rows])
        tangent[:, 0] += sense * μ * outward
        return np.column_stack([outward, -sense * μ, tangent, some.controls])

    outside, slack = at(np.arange(len(n)), evaluate, 0 * n[:, 0]), slack + 0 * n[:, 0]
    inside, stuck = outside.copy(), outside[:, 0] > slack
    if len(leaves := np.flatnonzero(stuck)):
        # Bisect the exponent, because the units are unknown.
        halvings = _AT_ONCE if len(leaves) <= _FEW_POINTS else 1
        tries, low, width = 2**halvings - 1, -_DECADES + 0 * leaves, 2 * _DECADES
        rows = leaves.repeat(tries)
        some = evaluate.at(rows)
        for _ in range(_BISECTIONS // halvings):
            width /= 1 + tries
            μ = 10 ** (low[:, None] + width * np.arange(1, 1 + tries))
            found = at(rows, some, μ.ravel()).reshape(len(leaves), tries, -1)
            points_out = found[..., 0] > slack[leaves, None]
            too_small = points_out.cumprod(axis=1).sum(axis=1)
            low = low + width * too_small
            raises_low, lowers_high = too_small > 0, too_small < tries
            outside[leaves[raises_low]] = found[raises_low, too_small[raises_low] - 1]
            inside[leaves[lowers_high]] = found[lowers_high, too_small[lowers_high]]
            stuck[leaves[lowers_high]] = False
    return np.stack([inside, outside]), stuck
