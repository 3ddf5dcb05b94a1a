"""Find where a control can switch the diffusion off, and leave only the discount."""

from collections.abc import Iterator
from functools import cache

import numpy as np
import ufl

from ....elements.elements import Elements
from ....elements.linearised import Linearised
from ....elements.state import coefficients
from ....kernels.equation import Evaluator, Kernels
from ....kernels.pointwise import Pointwise, shared
from ....problems.jet import slices, symbol
from .upwinding import Metric

# At these values of D²u, the diffusion alone decides which control is best.
_CURVATURES = 1e30, -1e30
# There a supremum of linear operators equals A:H to within this part.
_LINEAR = 0.1


def _curved_states(elements: Elements) -> Iterator[np.ndarray]:
    """Yield the states that have each of the huge curvatures along every axis."""
    for H in _CURVATURES:
        state = elements.zero_state()
        state[:, slices(elements.d)[1]] = H * np.linalg.inv(elements.extent).ravel()
        yield state


def extreme_linearisations(
    kernels: Kernels, elements: Elements
) -> Iterator[Linearised]:
    """Yield N linearised at the controls of the most diffusion, and of the least."""
    evaluate = Evaluator(kernels.equation, kernels.tangent, elements.points, elements.h)
    for state in _curved_states(elements):
        tangent = np.nan_to_num(evaluate(state), posinf=0, neginf=0)
        yield Linearised(kernels.equation, elements, state, tangent)


class ExtremeDiffusions:
    """The controls of the most diffusion and of the least, at the cells' points.

    Attributes
    ----------
    evaluators, states
        For each of the two, the evaluator that holds those controls, and its states.
    kernel, inputs
        The kernel that takes their tangents of N, which come first, to the `noise`.
    noise
        The largest tr A, by the metric, if another control is idle at the point; see
        `_noise_kernel`.
    """

    def __init__(self, evaluate: Evaluator, metric: Metric) -> None:
        self._elements = elements = metric.elements
        self.states = [*_curved_states(elements)]
        self.evaluators = [evaluate.cold() for _ in self.states]
        self.inputs = [
            np.nan_to_num(evaluator(state), posinf=0, neginf=0)
            for evaluator, state in zip(self.evaluators, self.states, strict=True)
        ]
        self.inputs += metric.spacing[elements.cell_of], shared(metric.inverse.ravel())
        self.kernel = _noise_kernel(elements.d)
        self.noise = self.kernel.of(*self.inputs)[:, 0]

    @property
    def switched(self) -> np.ndarray:
        """Each cell's largest `noise`."""
        found = np.zeros(self._elements.cells.count)
        np.maximum.at(found, self._elements.cell_of, self.noise)
        return found


@cache
def _noise_kernel(d: int) -> Pointwise:
    """Return `ExtremeDiffusions.kernel`.

    A control is idle if its diffusion and drift over one cell are less than its
    discount: tr A + |b|h/2 < ch². Choosing it amounts to stopping.
    """
    tangents = [symbol(2 + d + d * d) for _ in _CURVATURES]
    h, inverse = symbol(), symbol(d, d)
    most = idle = ufl.as_ufl(0)
    for H, tangent in zip(_CURVATURES, tangents, strict=True):
        A, b, c = coefficients(tangent, d)
        noise, speed = ufl.inner(A, inverse), ufl.sqrt(ufl.dot(b, inverse * b))
        # An operator that is not a choice among linear ones has no largest noise.
        linear = abs(tangent[0] / H - noise) < _LINEAR * noise
        most = ufl.max_value(most, ufl.conditional(linear, noise, 0))
        transport, reaction = abs(noise) + speed * h / 2, abs(c) * h**2
        share = ufl.conditional(reaction > transport, transport / reaction, 1)
        idle = ufl.max_value(idle, 1 - share)
    return Pointwise([idle * most], [*tangents, h, inverse])
