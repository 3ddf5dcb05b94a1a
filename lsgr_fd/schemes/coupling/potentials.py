"""The curvature of the part φ(to) − φ(x) of an impulse's cost.

Round trips are free at such a price, and u − φ is then constant along them. But linear
interpolation at a landing misses φ by up to |D²φ| Σ wₖ |xₖ − to|² / 2. So in the chain
they would pay, unless each landing is charged for that.
"""

from itertools import combinations

import numpy as np

from ...stencils.differences import Stencils
from .formulas import NodalFormula

# The cost is differenced over the first part of a spacing, and the second part off each
# node, since a cost that jumps often does so at a node.
_STEP, _BESIDE = 0.01, 0.3
# The landing is differenced over this part of the sizes.
_SIZE_STEP = 1e-7
# The chord method's steps towards a landing. One would leave a term of second order.
_CHORD_STEPS = 2
# A difference is round-off below this part of the cost, plus its slope.
_ROUND_OFF = 1e-14


@np.errstate(all="ignore")
def potential_curvature(
    formula: NodalFormula, stencils: Stencils, sizes: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """Return |D²φ| at each node, in the node set's `units`.

    It is 0 for a cost that reads only the way to − x. `sizes` has a few samples, by
    (node, sample, component), and `free` marks the components that are continuous.
    """
    axes, d, length = stencils.axes, stencils.node_set.d, stencils.node_set.length
    x = formula.x + _BESIDE * axes.sum(axis=1)

    def cost_and_landing(shift: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
        values = np.nan_to_num(formula._replace(x=x + shift)(z), posinf=0, neginf=0)
        return values[..., 0], values[..., 1 : 1 + d]

    still = np.zeros_like(x)
    cost, y = cost_and_landing(still, sizes)
    δ = _SIZE_STEP * (abs(sizes) + np.ptp(sizes, axis=1, keepdims=True))
    columns = [cost_and_landing(still, sizes + δ * e)[1] - y for e in np.diag(free)]
    by_landing = δ[..., None] * np.linalg.pinv(np.stack(columns, axis=-1))

    def moved(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cost with the start and the landing shifted, and the miss."""
        z = sizes
        for _ in range(1 + _CHORD_STEPS * free.any()):
            found, landing = cost_and_landing(start, z)
            miss = landing - y - end[:, None]
            z = z - np.einsum("psij,psj->psi", by_landing, miss)
        return found, length(miss)

    found, way = [], length(y - x[:, None])
    diagonals = (a + b for a, b in combinations(axes.swapaxes(0, 1), 2))
    for e in (_STEP * v for v in (*axes.swapaxes(0, 1), *diagonals)):
        ahead, behind = moved(e, e)[0], moved(-e, -e)[0]
        (earlier, miss), further = moved(-e, still), moved(still, e)[0]
        # Where the landing can be held, this is the second difference of φ at x.
        second = abs(ahead - cost - further + earlier)
        # Where it moves with x, the change of ∇φ over the way stands in.
        second += abs(ahead - behind) / 2 * miss / np.where(way > 0, way, np.inf)
        noise = _ROUND_OFF * (abs(cost) + abs(earlier - cost) / length(e)[:, None])
        second = np.where((noise < second) & (second < np.inf), second, 0)
        found.append(np.median(second, axis=1) / length(e) ** 2)
    return np.max(found, axis=0)
