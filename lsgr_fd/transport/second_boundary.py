"""The second boundary condition: g maps ∂Ω onto the target set's boundary."""

from typing import Any, NamedTuple

import numpy as np

from ..elements.partition import BoundaryPartition, Patch
from ..elements.state import state_of_jets
from ..kernels.equation import Kernels
from ..problems.data.parameters import Parameters
from ..problems.jet import slices
from ..schemes.galerkin.weak.interior import Interior
from ..schemes.sides.oblique import ObliqueSide, finite_tangent
from .blur import mass_factor
from .densities import Marginals
from .surface import Surface

# The least weight, over the mean. Less would make the matrix nearly singular.
_LEAST_WEIGHT = 1e-4
# The points at which the target is read between g and the target's boundary.
_SAMPLES = 16
# The target's boundary is found along the mesh's normal, from so many diameters
# outside, by so many Newton steps.
_FAR, _NEWTON_STEPS = 4, 6
# The target's boundary faces the same way as the mesh's if the cosine between their
# normals is above this. The second number bounds the Newton step where it does not.
_FACING, _LEAST_RATE = 0.05, 1e-12


class SecondBoundarySide(ObliqueSide):
    """The distance of g from the boundary of the target set is zero."""

    is_nonlinear = True

    def __init__(
        self, patch: Patch, partition: BoundaryPartition, kernels: Kernels
    ) -> None:
        self.densities = densities = Marginals(
            kernels, patch.elements, partition.facets
        )
        self._faces, own = None, densities.target_set
        if isinstance(own, Surface) and (densities.given.slide or not own.convex):
            self._faces = patch.at_points(own.face_of)
        super().__init__(patch, partition, kernels)

    def bind(self, parameters: Parameters) -> Any:
        """Return the side for these values of the data."""
        other = super().bind(parameters)
        other.densities = self.densities.bind(parameters)
        return other

    def check_weight(self, weight: float) -> None:
        """Raise `ValueError` if least squares has no boundary weight."""
        if not weight:
            raise ValueError(
                "`boundary_weight` is 0, so nothing makes g fill the target set. Use "
                "Functional() or a positive weight."
            )

    def _signed_distance(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        target = self.densities.target_set
        return (
            target.signed_distance(y, self._faces)
            if isinstance(target, Surface)
            else target.signed_distance(y)
        )

    def _boundary_point(
        self, y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the point at which to linearise the distance; that; and its slope."""
        return y, *self._signed_distance(y)

    def plane(self, jets: np.ndarray) -> np.ndarray:
        """Return the tangent plane of the distance at the iterate."""
        y, distance, slope = self._boundary_point(jets[:, 0, 1:])
        plane = np.zeros((len(y), self.d, self.d + 2))
        plane[:, 0, 1:-1] = slope
        plane[:, 0, -1] = distance - np.einsum("pi,pi->p", slope, y)
        return plane


class PinnedSecondBoundarySide(SecondBoundarySide):
    """Least squares' side. One node is pinned, since E is the same for u + const."""

    def _read(self) -> None:
        V = self.patch.elements.V
        nodes = np.flatnonzero(V.dof_dset.lgmap.indices == 0)
        self.prescribed = nodes, np.zeros((nodes < V.node_set.size).sum())


class PreviousWeights(NamedTuple):
    """The unit of the weak form's γ, and its last values in the cells."""

    unit: float
    γ: np.ndarray


class _ImageWeights(NamedTuple):
    noise: np.ndarray
    drift: np.ndarray
    γ: np.ndarray


class ObliqueSecondBoundarySide(SecondBoundarySide):
    """The weak form's side: its term is the mass between g and the target's edge."""

    def relaxed(self, γ: np.ndarray, unit: float, before: Any) -> np.ndarray:
        """Scale a weight. For a sharp target under-relax it, lest it oscillate."""
        γ = np.maximum(γ / unit, _LEAST_WEIGHT)
        return np.sqrt(γ * before.γ) if self.densities.is_sharp and before else γ

    def fitted(
        self, jets: np.ndarray, interior: Interior, β: np.ndarray, before: Any
    ) -> _ImageWeights:
        """Return the weights at the iterate."""
        densities, progress = self.densities, interior.stage.progress
        state = state_of_jets(jets, self.equation.theta)
        evaluate = densities.at_stage(self.evaluate, progress, blurs=True)
        tangent = finite_tangent(interior.adjusted(evaluate(state), state))
        y = state[:, slices(self.d)[0]]
        gap = self._boundary_point(y)[0] - y
        steps = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        density = np.mean(
            [densities.blur(y + t * gap) ** progress for t in steps], axis=0
        )
        γ = density * mass_factor(tangent[:, 0], state, self.d)
        γ = self.relaxed(γ, interior.memory.unit, before)
        return _ImageWeights(*self.weights(γ, tangent, β), γ)

    def _boundary_point(
        self, y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Take the point where the mesh's outward normal from y meets the boundary.

        The weak form needs an oblique condition, with normals that face the same way.
        The nearest point need not give one: at a corner, or where g stops far inside
        because the target nearly vanishes.
        """
        if self._faces is not None:
            return super()._boundary_point(y)
        n = self.patch.normals
        z = y + _FAR * self.densities.blur.diameter * n
        distance, slope = self._signed_distance(z)
        # The distance is convex, so Newton's method converges from outside.
        for _ in range(_NEWTON_STEPS):
            rate = np.maximum((slope * n).sum(axis=1), _LEAST_RATE)
            z, distance = z - (distance / rate)[:, None] * n, np.zeros(len(z))
            found, tangent = self._signed_distance(z)
            facing = (tangent * n).sum(axis=1) > _FACING * np.linalg.norm(
                tangent, axis=1
            )
            distance[facing], slope[facing] = found[facing], tangent[facing]
        return z, distance, slope
