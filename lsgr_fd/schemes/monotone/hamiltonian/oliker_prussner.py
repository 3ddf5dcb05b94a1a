"""The numerical Hamiltonian of the Monge–Ampère equation."""

import numpy as np
from scipy.sparse import csr_array

from ....stencils.subgradients import SubgradientFaces, Subgradients
from ..differences import NodalDifferences
from .base import HamiltonianValue
from .lax_friedrichs import LaxFriedrichs


class OlikerPrussner(LaxFriedrichs):
    """The largest t for which u − t |x|²/2 has a subgradient of the volume f dx.

    By the Brunn–Minkowski inequality t is concave in u. So it is a least of linear
    equations with rates ≥ 0, and Newton's method is policy iteration. An f that reads
    ∇u gets Lax and Friedrichs's viscosity, as the F of a first-order equation, −f = 0.
    """

    directions: SubgradientFaces

    def _set_up(self) -> None:
        if not self.directions.count:
            equation, numbering = self.kernels.equation, self.level.numbering
            subgradients = Subgradients(
                self.level.stencils,
                self.directions.width,
                equation.masses,
                equation.jet.adds_identity,
            )
            no_faces = csr_array((numbering.count, numbering.size))
            self.directions = SubgradientFaces(subgradients, no_faces)

    def _density(self, right_side: HamiltonianValue) -> np.ndarray:
        """Return f ≥ 0 at each node; where it jumps, its mean over the orthants."""
        node = self.sites.node
        return np.fmax(-np.bincount(node, right_side.value) / np.bincount(node), 0)

    def __call__(self, differences: NodalDifferences) -> HamiltonianValue:
        """Return t, and the rates of the policy that attains it."""
        d, node, subgradients = self.d, self.node, self.directions.subgradients
        right_side = self._first_order(differences, self._states(differences))
        f, outward = self._density(right_side), differences.first_differences[:, ::2]
        shifts = subgradients(differences.u, outward, f)
        self.directions = SubgradientFaces(subgradients, shifts.by_neighbours)
        slope = -(shifts.by_density * (f > 0))[node]
        drift = slope[:, None] * right_side.rates
        drift[:, ::2] += shifts.by_outward[node]
        return right_side._replace(
            # A NaN in f must show.
            value=shifts.t[node] + 0 * right_side.value,
            rates=np.column_stack([drift, np.ones(len(drift))]),
            c=slope * right_side.c,
            A=np.tile(
                np.diag(self.level.stencils.node_set.units**2).ravel() / d,
                (len(drift), 1),
            ),
        )

    def by_F(self, differences: NodalDifferences) -> np.ndarray:
        """Return −∂t/∂f; where f = 0, that from above."""
        f = self._density(self._first_order(differences, self._states(differences)))
        shifts = self.directions.subgradients(
            differences.u,
            differences.first_differences[:, ::2],
            np.maximum(f, np.finfo(float).tiny ** 0.5),
        )
        return -shifts.by_density[self.node]
