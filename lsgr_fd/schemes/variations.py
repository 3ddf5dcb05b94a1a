"""The sources of error that other nodes share, and the companions that change them.

Those are the directions of the chain's stencil, and any table of controlled jumps.
Steady solves, runs in time and densities all take their companions from here.
"""

from typing import NamedTuple

import numpy as np

from ..stencils.directions import Directions
from ..support.parallel import anywhere, total
from .model import Model

# The `Jet.table_smoothing` that errs as the table does midway between two controls.
_MIDWAY = 1 / 8


class Variation(NamedTuple):
    """A change to a discretisation, and the ρ of a companion that has it.

    Attributes
    ----------
    widening, smoothing
        `Model.widening`, and the `Jet.table_smoothing`.
    """

    contraction: float
    widening: int = 1
    smoothing: float = 0.0

    def of(self, model: Model) -> Model:
        """Return the companion's model."""
        smoothed = (
            model.with_table_smoothing(self.smoothing) if self.smoothing else None
        )
        return (smoothed or model).widened(self.widening)


WIDER_STENCIL = Variation(1 / 4, widening=2)
"""The stencil adds a diffusion of the order of 1/width² to a noise that is singular."""
SMOOTHER_TABLE = Variation(2, smoothing=_MIDWAY)
"""This doubles a table's error. It keeps every rate positive, as the chain needs."""
SHARPER_TABLE = Variation(0, smoothing=-_MIDWAY)
"""This takes a table's error off, so it can go with the weak form's higher degree."""


def variations(model: Model, lacks_directions: bool) -> list[Variation]:
    """Return those that a chain needs."""
    has_table = model.with_table_smoothing(0) is not None
    return [WIDER_STENCIL] * lacks_directions + [SMOOTHER_TABLE] * has_table


def nodes_that_lack_directions(
    directions: Directions, A: np.ndarray, drift: np.ndarray, among: np.ndarray
) -> float:
    """Count the nodes at which a dominant noise is too near to singular; collective.

    Selling's vectors may be as wide as the root of A's condition number, in the frame.
    `drift` has the rates of the first differences, and `among` selects some nodes.
    """
    comm, d = directions.stencils.node_set.comm, directions.stencils.node_set.d
    if not anywhere(comm, directions.count > d):
        return 0.0
    duals = directions.stencils.duals[among]
    values = np.linalg.eigvalsh(duals @ A[among].reshape(-1, d, d) @ duals.mT)
    lacks = directions.width**2 * values[:, 0] < values[:, -1]
    return total(comm, lacks & (values[:, -1] > drift[among].sum(axis=1)))
