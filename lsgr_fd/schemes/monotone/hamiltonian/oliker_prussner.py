"""The numerical Hamiltonian of the Monge–Ampère equation."""

import numpy as np
from scipy.sparse import csr_array

from ....stencils.subgradients import SubgradientFaces, Subgradients
from ....support.parallel import largest
from ..differences import NodalDifferences
from .base import HamiltonianValue
from .lax_friedrichs import LaxFriedrichs

# It stands for 0 where the derivative by f is needed. Its square is still a number.
_LEAST_DENSITY = np.finfo(float).tiny ** 0.5
# In an ergodic problem f + λ counts as at least this part of a typical determinant.
# That changes D²u by its square root at most, and keeps the column of λ in scale.
_SLIGHT = 1e-8


class OlikerPrussner(LaxFriedrichs):
    """The largest t for which u − t |x|²/2 has a subgradient of the volume f dx.

    By the Brunn–Minkowski inequality t is concave in u. So it is a least of linear
    equations with rates ≥ 0, and Newton's method is policy iteration. An f that reads
    ∇u gets Lax and Friedrichs's viscosity, as the F of a first-order equation, −f = 0.

    If the value is to equal a left side r, which is λ or ∂u/∂t, it must be det D²u − f.
    So it is r + t / |∂t/∂f|, with the t for f + r. Where t > 0 it is the volume itself,
    less f, since Newton's step for t would overshoot to f + r < 0.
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

    @property
    def _has_left_side(self) -> bool:
        return self.kernels.equation.ergodic or not self.kernels.equation.steady

    def _f(self, right_side: HamiltonianValue) -> np.ndarray:
        """Return f at each node; where it jumps, its mean over the orthants."""
        node = self.sites.node
        return -np.bincount(node, right_side.value) / np.bincount(node)

    def _made_positive(
        self, density: np.ndarray, differences: NodalDifferences
    ) -> np.ndarray:
        """Return f + λ, raised if λ is still too small, so that no row vanishes."""
        comm, stencils = self.level.comm, self.level.stencils
        slope = largest(comm, abs(differences.first_differences) / stencils.lengths)
        typical = slope**self.d / stencils.node_set.units.prod()
        deficit = max(largest(comm, -density), 0)
        return np.fmax(density + deficit, np.clip(deficit, _SLIGHT * typical, typical))

    def __call__(self, differences: NodalDifferences) -> HamiltonianValue:
        """Return the value, and the rates of the policy that attains it."""
        d, node, subgradients = self.d, self.node, self.directions.subgradients
        right_side = super().__call__(differences)
        density = (f := self._f(right_side)) + differences.left_side
        if self.kernels.equation.ergodic:
            density = self._made_positive(density, differences)
        density = np.fmax(density, _LEAST_DENSITY * self._has_left_side)
        outward = differences.first_differences[:, ::2]
        shifts = subgradients(differences.u, outward, density, self._has_left_side)
        self.directions = SubgradientFaces(subgradients, shifts.by_neighbours)
        slope, weight = -shifts.by_density * (density > 0), np.ones(len(f))
        # A NaN in f must show.
        offset = 0 * f
        if self._has_left_side:
            weight, offset = 1 / np.where(slope > 0, slope, 1), density - f
        by_F = (weight * slope)[node]
        drift = by_F[:, None] * right_side.rates
        drift[:, ::2] += (weight[:, None] * shifts.by_outward)[node]
        units = self.level.stencils.node_set.units
        return right_side._replace(
            value=(offset + weight * shifts.t)[node],
            rates=np.column_stack([drift, weight[node]]),
            c=by_F * right_side.c,
            A=np.outer(weight[node], np.diag(units**2) / d),
        )

    def by_F(self, differences: NodalDifferences) -> np.ndarray | float:
        """Return the value's derivative by −f; where f = 0, that from above."""
        if self._has_left_side:
            return 1.0
        f = self._f(super().__call__(differences))
        outward = differences.first_differences[:, ::2]
        shifts = self.directions.subgradients(
            differences.u, outward, np.fmax(f, _LEAST_DENSITY)
        )
        return -shifts.by_density[self.node]
