"""The whole boundary: a side for each patch, and the values that they prescribe."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from ...elements.elements import Elements
from ...elements.partition import BoundaryPartition
from ...kernels.equation import Kernels
from ...problems.data.parameters import Parameters
from .confined import ConfinedSide
from .dirichlet import DirichletSide
from .oblique import NeumannSide, RobinSide
from .side import Side

SIDES: Mapping[str, type[Side]] = {
    "dirichlet": DirichletSide,
    "neumann": NeumannSide,
    "robin": RobinSide,
    "confined": ConfinedSide,
}
"""The class of each keyword that gives a condition."""


class Boundary:
    """The boundary conditions, for one value of the `Parameters`; collective.

    Attributes
    ----------
    dirichlet_mask
        Whether u is given at each node, with the halos.
    counts
        The number of sides that give it, at each of this rank's own nodes.
    nodes, values
        Those own nodes at which it is given, and its values there.
    """

    def __init__(
        self, elements: Elements, partition: BoundaryPartition, sides: Sequence[Side]
    ) -> None:
        self._elements, self.partition, self.sides = elements, partition, sides
        numbers = elements.V.node_set
        self.dirichlet_mask = np.zeros(numbers.total_size, dtype=bool)
        sums, self.counts = np.zeros((2, numbers.size))
        for nodes, values in filter(None, (side.prescribed for side in sides)):
            self.dirichlet_mask[nodes] = True
            own = nodes[nodes < numbers.size]
            sums[own] += values
            self.counts[own] += 1
        # Where data jump from one side to the next, the mean pollutes u least.
        self.nodes = np.flatnonzero(self.counts)
        self.values = sums[self.nodes] / self.counts[self.nodes]

    @classmethod
    def of(
        cls,
        kernels: Kernels,
        elements: Elements,
        degree: int,
        kinds: Mapping[str, type[Side]] = SIDES,
    ) -> Self:
        """Return an equation's boundary, with a rule of this degree."""
        partition = BoundaryPartition(kernels.equation, elements, degree)
        sides = [
            kinds[patch.given.kind](patch, partition, kernels)
            for patch in partition.patches
        ]
        return cls(elements, partition, sides)

    def bind(self, parameters: Parameters) -> Self:
        """Return it for these values of the data."""
        return type(self)(
            self._elements,
            self.partition,
            [side.bind(parameters) for side in self.sides],
        )

    @property
    def anchors(self) -> bool:
        """Whether a condition fixes the constant in u."""
        return any(side.anchors for side in self.sides)

    @property
    def has_growth(self) -> bool:
        """Whether a Robin condition has k < 0, and so acts as a negative discount."""
        return any(side.has_growth for side in self.sides)

    def prescribe(self, z: np.ndarray) -> np.ndarray:
        """Return the iterate with the given values of u."""
        z = z.copy()
        z[self.nodes, 0] = self.values
        return z
