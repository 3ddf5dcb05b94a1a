"""Vanishing viscosity, a vanishing penalty in place of the obstacles, and drag.

Where a control can switch the noise off, policy iteration may end at a false kink; and
a contact set moves by one node a step. Both terms end at the scale of the mesh, so the
number of steps grows only as its logarithm. Every function is collective.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ....problems.jet import slices, unpack
from ....support.parallel import largest
from ...stage import Stage
from .upwinding import Metric, Upwinding

# The first penalty lets u through to this depth, in extents, and the first viscosity is
# this part of the largest noise. From there a few steps solve the equation.
_FIRST_REACH, _FIRST_VISCOSITY = 0.3, 0.2
# Each stage's layers are this many times thinner: fewer stages take more steps each.
_SHRINK = 3
# The viscosity ends once it is this part of the mesh's own.
_LAST_VISCOSITY = 0.1
# Where the state moves this many times slower than elsewhere, the drag fades, or it
# would stop the iteration.
_SLOW = 10


def _switched(fields: Sequence[Upwinding]) -> float:
    """Return the largest noise that a control can switch off, in any field."""
    comm = fields[0].metric.elements.comm
    return largest(comm, np.concatenate([field.switched for field in fields]))


def first_stage(fields: Sequence[Upwinding]) -> Stage:
    """Return the easiest equation."""
    reach = _FIRST_REACH * any(field.equation.obstacles for field in fields)
    return Stage(viscosity=_FIRST_VISCOSITY * _switched(fields), reach=reach)


def next_stage(stage: Stage, fields: Sequence[Upwinding]) -> Stage:
    """Return the stage after an eased one."""
    h = fields[0].metric.finest
    # Against the discount alone, the layers go as the root of the viscosity.
    viscosity = stage.viscosity / _SHRINK**2
    last = _LAST_VISCOSITY * h**2 * _switched(fields)
    return replace(
        stage,
        reach=stage.reach / _SHRINK if stage.reach > h else 0.0,
        viscosity=viscosity if viscosity >= last else 0.0,
    )


def add_artificial_viscosity(
    tangent: np.ndarray, artificial_viscosity: float, upwinding: Upwinding
) -> None:
    """Add it to the slopes of new planes in the cells, but not to their values."""
    metric, elements = upwinding.metric, upwinding.metric.elements
    A, b, _ = unpack(tangent, elements.d)
    speed = np.minimum(_SLOW * metric.speed(b), upwinding.speed)
    lack = artificial_viscosity * speed * metric.spacing[
        elements.cell_of
    ] - metric.least_noise(A)
    added = np.maximum(lack, 0)[:, None] * metric.extent.ravel()
    tangent[:, 1:][:, slices(elements.d)[1]] += added


def add_penalty(
    tangent: np.ndarray, excess: np.ndarray, reach: float, metric: Metric
) -> None:
    """Make new planes push u back from this far beyond the obstacles."""
    A, b, c = unpack(tangent, metric.elements.d)
    rate = (metric.trace(A) / reach + metric.speed(b)) / reach + abs(c)
    tangent[:, 0] -= rate * excess
    tangent[:, 1] -= rate * (excess != 0)
