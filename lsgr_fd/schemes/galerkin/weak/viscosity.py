"""Continuation by vanishing viscosity and by a penalty; and artificial viscosity.

Where a control can switch the noise off, policy iteration may end at a kink that is no
viscosity solution; and a contact set moves by only one node a step. So a viscosity is
added, a penalty replaces the obstacles, and both are taken away in stages. They end at
the scale of the mesh, so the number of steps grows only as log(1/h). Lengths are in the
units of `Metric`. Every function is collective.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ....problems.jet import slices, unpack
from ....support.parallel import largest
from ...stage import Stage
from .upwinding import Metric, Upwinding

# The first penalty makes a layer of this width beside the contact set, and the first
# viscosity is this part of the largest diffusion. A few steps solve that equation.
_FIRST_WIDTH, _FIRST_VISCOSITY = 0.3, 0.2
# Each stage's layers are this many times thinner: fewer stages take more steps each.
_SHRINK = 3
# The viscosity ends once it is this part of h² times the largest diffusion.
_LAST_VISCOSITY = 0.1
# Where |b| is this many times less than its maximum, the artificial viscosity falls
# with |b|, or it would stall the iteration.
_SLOW = 10


def _switched(fields: Sequence[Upwinding]) -> float:
    """Return the largest diffusion that a control can switch off, in any field."""
    comm = fields[0].metric.elements.comm
    return largest(comm, np.concatenate([field.switched for field in fields]))


def first_stage(fields: Sequence[Upwinding]) -> Stage:
    """Return the first stage of the continuation."""
    width = _FIRST_WIDTH * any(field.equation.obstacles for field in fields)
    return Stage(viscosity=_FIRST_VISCOSITY * _switched(fields), penalty_width=width)


def next_stage(stage: Stage, fields: Sequence[Upwinding]) -> Stage:
    """Return the stage after a regularised one."""
    h = fields[0].metric.finest
    # Against the discount alone, a layer's width is the root of the viscosity.
    viscosity = stage.viscosity / _SHRINK**2
    last = _LAST_VISCOSITY * h**2 * _switched(fields)
    return replace(
        stage,
        penalty_width=stage.penalty_width / _SHRINK if stage.penalty_width > h else 0.0,
        viscosity=viscosity if viscosity >= last else 0.0,
    )


def add_artificial_viscosity(
    tangent: np.ndarray, artificial_viscosity: float, upwinding: Upwinding
) -> None:
    """Add it to A in `tangent`, but not to N, so that only the matrix changes."""
    metric, elements = upwinding.metric, upwinding.metric.elements
    A, b, _ = unpack(tangent, elements.d)
    speed = np.minimum(_SLOW * metric.speed(b), upwinding.speed)
    wanted = artificial_viscosity * speed * metric.spacing[elements.cell_of]
    lack = wanted - metric.least_noise(A)
    added = np.maximum(lack, 0)[:, None] * metric.extent.ravel()
    tangent[:, 1:][:, slices(elements.d)[1]] += added


def add_penalty(
    tangent: np.ndarray, excess: np.ndarray, width: float, metric: Metric
) -> None:
    """Add −rate × `excess` to N in `tangent`, which makes a layer of this width."""
    A, b, c = unpack(tangent, metric.elements.d)
    rate = (metric.trace(A) / width + metric.speed(b)) / width + abs(c)
    tangent[:, 0] -= rate * excess
    tangent[:, 1] -= rate * (excess != 0)
