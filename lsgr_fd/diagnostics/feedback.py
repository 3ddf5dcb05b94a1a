"""Whether a `Feedback` rule attains the supremum, or the infimum, that it claims to.

The library does not know the rule's bounds, so a better control proves nothing unless
it is allowed. Two kinds are: what the rule itself picks at the same point for another
gradient and Hessian, and one of two better controls on opposite sides.
"""

import numpy as np
import ufl

from ..geometry.points import Points
from ..kernels.pointwise import Pointwise
from ..problems.equation import Equation
from ..problems.jet import slices
from ..support.parallel import gathered, place, total, worst

# A sample of so many points finds a wrong rule, at a cost that no solve notices.
_MOST_POINTS = 2000
# A smoothed or guarded rule is beaten by a little, or at a few points.
_LEAST_GAIN, _LEAST_SHARE = 1e-2, 0.05
# A control is perturbed by this fraction of itself: far above round-off, and likely to
# stay within its bounds.
_PERTURBATION, _ROUND_OFF = 0.05, 1e-12
# The factors of p and of H at which the rule is asked for other controls.
_NEAR = ((0.5, 1), (2, 1), (1, 0.5), (1, 2), (0.8, 1), (1.25, 1))
_OPPOSITE = ((-1, 1), (1, -1), (-1, -1))


def suboptimal_rule(
    equation: Equation, points: Points, state: np.ndarray
) -> str | None:
    """Return a warning if other controls beat the rule at these states; collective."""
    jet, N, comm = equation.jet, equation.written_residual, points.mesh.comm
    if jet.perturbation is None:
        return None
    width = int(np.prod(jet.perturbation.ufl_shape))
    kernel = Pointwise(
        [equation.control, N, ufl.diff(N, jet.variable)], [jet.state, jet.perturbation]
    ).bind(equation.parameters)
    stride = 1 + len(state) // _MOST_POINTS * 2
    x, fields, state = (a[::stride] for a in (points.x, kernel.fields(points), state))
    unperturbed = np.zeros((len(x), width))
    alpha, value, derivatives = np.split(
        kernel.run(x, fields, state, unperturbed), [width, width + 1], axis=1
    )

    def gain(perturbation: np.ndarray) -> np.ndarray:
        other = kernel.run(x, fields, state, perturbation)[:, width]
        return equation.sense * (other - value[:, 0])

    def choice(factors: tuple[float, float]) -> np.ndarray:
        other = state.copy()
        for part, factor in zip(slices(jet.d), factors, strict=True):
            other[:, part] *= factor
        return kernel.run(x, fields, other, unperturbed)[:, :width]

    with np.errstate(all="ignore"):
        terms = derivatives * state
        size = abs(terms).sum(axis=1) + abs(value[:, 0] - terms.sum(axis=1))
        taken = gathered(comm, alpha[np.isfinite(alpha).all(axis=1)])
        if not len(taken):
            return None
        beaten = np.zeros(len(x), dtype=bool)
        for factors in (*_NEAR, *_OPPOSITE):
            other = choice(factors)
            # With the other sign, the state may be outside the rule's domain.
            known = ((other >= taken.min(0)) & (other <= taken.max(0))).all(axis=1)
            better = gain(other - alpha) > _LEAST_GAIN * size
            beaten |= better & (known | (factors in _NEAR))
        typical = np.median(abs(taken), axis=0)
        for axis in np.eye(width):
            step = _PERTURBATION * axis * np.where(alpha != 0, abs(alpha), typical)
            beaten |= np.minimum(gain(step), gain(-step)) > _ROUND_OFF * size
    share = total(comm, beaten) / total(comm, len(x))
    if share <= _LEAST_SHARE:
        return None
    sense, other_sense = ("sup", "inf") if equation.sense > 0 else ("inf", "sup")
    return (
        f'Feedback\'s `rule` does not attain the "{sense}": others do better at '
        f"{share:.0%} of the points, such as {place(worst(comm, beaten, x)[1])}. The "
        "solution is the value of this rule, not of the best control. Check the rule's "
        f'signs and factors, or give sense="{other_sense}".'
    )
