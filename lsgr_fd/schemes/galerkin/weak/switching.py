"""Find where a control can switch the diffusion off, and leave only the discount."""

from collections.abc import Iterator

import numpy as np

from ....elements.elements import Elements
from ....elements.linearised import Linearised
from ....kernels.equation import Evaluator, Kernels
from ....problems.jet import slices, unpack
from .upwinding import Metric

# At D²u = ± this, the diffusion alone decides which control is best.
_HUGE_CURVATURE = 1e30
# There a supremum of linear operators equals A:H to within this part.
_LINEAR = 0.1


def _curved_states(elements: Elements) -> Iterator[tuple[float, np.ndarray]]:
    """Yield ±H for a huge H, with the states of that curvature along every axis."""
    for H in (_HUGE_CURVATURE, -_HUGE_CURVATURE):
        state = elements.zero_state()
        state[:, slices(elements.d)[1]] = H * np.linalg.inv(elements.extent).ravel()
        yield H, state


def extreme_linearisations(
    kernels: Kernels, elements: Elements
) -> Iterator[Linearised]:
    """Yield N linearised at the controls of the most diffusion, and of the least."""
    evaluate = Evaluator(kernels.equation, kernels.tangent, elements.points, elements.h)
    for _, state in _curved_states(elements):
        tangent = np.nan_to_num(evaluate(state), posinf=0, neginf=0)
        yield Linearised(kernels.equation, elements, state, tangent)


def switched_noise(evaluate: Evaluator, metric: Metric) -> np.ndarray:
    """Return each cell's largest tr A, by `metric`, if another control is idle there.

    A control is idle if its diffusion and drift over one cell are less than its
    discount: tr A + |b|h/2 < ch². Choosing it amounts to stopping.
    """
    elements, evaluate = metric.elements, evaluate.cold()
    h, found = metric.spacing[elements.cell_of], np.zeros(elements.cells.count)
    most, idle = np.zeros((2, len(h)))
    for H, state in _curved_states(elements):
        tangent = np.nan_to_num(evaluate(state), posinf=0, neginf=0)
        A, b, c = unpack(tangent, elements.d)
        noise = metric.trace(A)
        # An operator that is not a choice among linear ones has no largest noise.
        linear = abs(tangent[:, 0] / H - noise) < _LINEAR * noise
        most = np.maximum(most, noise * linear)
        transport, reaction = abs(noise) + metric.speed(b) * h / 2, abs(c) * h**2
        share = np.divide(
            transport, reaction, out=np.ones_like(h), where=reaction > transport
        )
        idle = np.maximum(idle, 1 - share)
    np.maximum.at(found, elements.cell_of, idle * most)
    return found
