"""The generator of the drift and diffusion: (Q y)ᵢ = Σ rates × differences of y.

Policy iteration solves with it, and its transpose moves a density.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ...stencils.directions import Directions
from ...stencils.sums import RatedDifferences, assembled_rows
from .chain import Chain


@dataclass(frozen=True, eq=False)
class Generator:
    """Q at this rank's nodes of one regime.

    Attributes
    ----------
    drift, noise
        The rates, all ≥ 0, of the first differences, and of the second along the
        `directions`.
    """

    chain: Chain
    directions: Directions
    drift: np.ndarray
    noise: np.ndarray

    @cached_property
    def parts(self) -> list[RatedDifferences]:
        """The rates with their differences: of the first order, and of any second."""
        parts = [
            RatedDifferences(self.drift, self.chain.level.stencils.first_differences)
        ]
        if self.noise.shape[1]:
            parts.append(
                RatedDifferences(self.noise, self.directions.second_differences)
            )
        return parts

    @cached_property
    def _leaving(self) -> list[np.ndarray]:
        return [part.leaving() for part in self.parts]

    @property
    def leaving(self) -> np.ndarray:
        """The rate of moving to another node."""
        return sum(self._leaving[1:], self._leaving[0])

    @property
    def crossing(self) -> np.ndarray:
        """About the rate at which each node's moves would cross the domain."""
        spacing = self.chain.level.stencils.node_set.spacing
        return spacing * (self._leaving[0] + spacing * sum(self._leaving[1:]))

    @property
    def exiting(self) -> np.ndarray | float:
        """The rate of ending at a target's edge, or at a Robin side."""
        if not (k := self.chain.exits[1]).any():
            return 0.0
        return sum(part.times(part.differences.exits @ k) for part in self.parts)

    def matrix(self, diagonal: np.ndarray, factors: np.ndarray) -> csr_array:
        """Return diag(diagonal) − diag(factors) × the rates to other nodes."""
        return assembled_rows(diagonal, factors, self.parts)
