"""What the weak form adds to the equation, in the cells and on the sides alike."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ....problems.jet import slices
from ...stage import Stage
from .upwinding import Upwinding


@dataclass(frozen=True, eq=False)
class Interior:
    """The weak form's state in the cells, which the boundary terms read too.

    `mean` is that of u, if the equation leaves a constant free, and `memory` is
    `FittedWeights.memory`.
    """

    upwinding: Upwinding
    stage: Stage
    mean: float = 0.0
    memory: Any = None

    @property
    def constant(self) -> float:
        """The ergodic constant λ, plus the change ε × mean that the last step found."""
        return self.stage.constant + self.stage.discount * self.mean

    def adjusted(
        self, tangent: np.ndarray, state: np.ndarray, diffuse: bool = True
    ) -> np.ndarray:
        """Add the stage's viscosity and −λ to N's tangent at these states, in place."""
        stage, extent = self.stage, self.upwinding.metric.extent
        if diffuse and stage.viscosity:
            hessian, A = slices(len(extent))[1], stage.viscosity * extent.ravel()
            tangent[:, 0] += state[:, hessian] @ A
            tangent[:, 1:][:, hessian] += A
        if stage.constant or stage.discount:
            tangent[:, 0] -= self.constant
            tangent[:, 1] -= stage.discount
        return tangent
