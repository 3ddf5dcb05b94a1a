"""Find where a control can switch the noise off, and leave only the discount."""

from collections.abc import Iterator

import numpy as np

from ....elements.elements import Elements
from ....elements.linearised import Linearised
from ....kernels.equation import Evaluator, Kernels
from ....problems.jet import slices, unpack
from .upwinding import Metric

# At this curvature, either way, the noise alone decides which control is best.
_STEEP = 1e30
# There a choice among linear operators is A:H to within this part.
_LINEAR = 0.1


def _steep_states(elements: Elements) -> Iterator[tuple[float, np.ndarray]]:
    """Yield each sign's curvature, with the states that have it along every axis."""
    for H in (_STEEP, -_STEEP):
        state = elements.at_rest()
        state[:, slices(elements.d)[1]] = H * np.linalg.inv(elements.extent).ravel()
        yield H, state


def extreme_planes(kernels: Kernels, elements: Elements) -> Iterator[Linearised]:
    """Yield the planes of the controls with the most noise, and with the least."""
    evaluate = Evaluator(kernels.equation, kernels.tangent, elements.points, elements.h)
    for _, state in _steep_states(elements):
        tangent = np.nan_to_num(evaluate(state), posinf=0, neginf=0)
        yield Linearised(kernels.equation, elements, state, tangent)


def switched_noise(evaluate: Evaluator, metric: Metric) -> np.ndarray:
    """Return each cell's largest noise, in extents, if another control is idle there.

    An idle control moves the state less than the mesh can see. It is a decision to
    stop in all but name.
    """
    elements, evaluate = metric.elements, evaluate.cold()
    h, found = metric.spacing[elements.cell_of], np.zeros(elements.cells.count)
    most, idle = np.zeros((2, len(h)))
    for H, state in _steep_states(elements):
        tangent = np.nan_to_num(evaluate(state), posinf=0, neginf=0)
        A, b, c = unpack(tangent, elements.d)
        noise = metric.trace(A)
        # An operator that is not a choice among linear ones has no largest noise.
        linear = abs(tangent[:, 0] / H - noise) < _LINEAR * noise
        most = np.maximum(most, noise * linear)
        motion, hold = abs(noise) + metric.speed(b) * h / 2, abs(c) * h**2
        share = np.divide(motion, hold, out=np.ones_like(h), where=hold > motion)
        idle = np.maximum(idle, 1 - share)
    np.maximum.at(found, elements.cell_of, idle * most)
    return found
