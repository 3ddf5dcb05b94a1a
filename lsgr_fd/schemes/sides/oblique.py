"""Conditions on a derivative that points out of the domain: β·∇u + ku = q."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from ufl import dot
from ufl.core.expr import Expr

from ...elements.integrals import Integral
from ...elements.state import state_of_jets
from ...kernels.element import Fields
from ...problems.jet import unpack
from ...support.parallel import anywhere, refuse
from ..weak.interior import Interior
from .side import Side, Tested

# The least cosine of the angle between β and the normal.
_GRAZING = 1e-3
# The weight of an outward drift. Less lets u wiggle beside the side, and more is stiff.
_OUTFLOW = 10
# The equation that holds along a confined side ends at the sides beside it. It has a
# large weight, and without a condition this much heavier there it would be ill posed.
_BESIDE_CONFINED = 12


class Plane(NamedTuple):
    """β, k and q at each point."""

    β: np.ndarray
    k: np.ndarray
    q: np.ndarray


class ObliqueWeights(NamedTuple):
    """The weak form's factors of the condition on g, and of that on ∇u."""

    noise: np.ndarray
    drift: np.ndarray


def _imposed(z: Fields, v: Fields, load: int, *data: Expr) -> Expr:
    """Return [noise (β·g + ku − q) + drift (β·∇u + ku − q)] v."""
    on_g, on_Du, k, q, _ = data
    return (dot(on_g, z.g) + dot(on_Du, z.Du) + k * z.u - q * load) * v.u


class ObliqueSide(Side):
    """β·∇u + ku = q.

    For least squares B = β·g + ku − q. The weak form's term is

        γ [(n·An) (β·g + ku − q) + 10 (h b·n − 2 n·An)⁺ (β·∇u + ku − q)] v / (β·n),

    so the condition has no effect where the process never reaches the boundary. The
    second part costs u an order, so it acts only above a cell Péclet number of 1.
    """

    @abstractmethod
    def plane(self, jets: np.ndarray) -> Plane:
        """Return the condition, or its tangent at the iterate."""

    @cached_property
    def _emphasis(self) -> np.ndarray | float:
        if not any(patch.given.kind == "confined" for patch in self.rim.patches):
            return 1.0
        beside = self.patch.touches(self.rim.of_kind("confined"))
        return np.where(beside, _BESIDE_CONFINED, 1)

    def squared_term(self, jets: np.ndarray) -> np.ndarray:
        """Return the matrices of B."""
        β, k, q = self.plane(jets)
        term = np.zeros((len(k), self.d, self.d + 2))
        term[:, 0] = np.column_stack([k, β, -q])
        return term

    def tested_term(
        self, jets: np.ndarray, interior: Interior, held: Any, refit: bool
    ) -> Tested:
        """Return the weak form's term."""
        β, k, q = self.plane(jets)
        weights = self.fitted(jets, interior, β, held) if refit else held
        noise, drift, both = weights.noise, weights.drift, weights.noise + weights.drift
        fields = noise[:, None] * β, drift[:, None] * β, both * k, both * q
        return Tested(
            Integral(self.patch.region, _imposed, fields), fields[:-1], weights
        )

    def fitted(
        self, jets: np.ndarray, interior: Interior, β: np.ndarray, before: Any
    ) -> Any:
        """Return the `ObliqueWeights` at the iterate."""
        state = state_of_jets(jets, self.equation.theta)
        tangent = finite_planes(interior.adjusted(self.evaluate(state), state))
        return self.weights(interior.upwinding(tangent, self.patch.cell).γ, tangent, β)

    def weights(
        self, γ: np.ndarray, tangent: np.ndarray, β: np.ndarray
    ) -> ObliqueWeights:
        """Return the weights for this γ and these planes."""
        n, (A, b, _) = self.patch.normals, unpack(tangent, self.d)
        across = np.einsum("pi,pij,pj->p", n, A, n)
        outflow = self.patch.depth * np.maximum((b * n).sum(axis=1), 0)
        outward = np.maximum((β * n).sum(axis=1), _GRAZING * np.linalg.norm(β, axis=1))
        drift = _OUTFLOW * np.maximum(outflow - 2 * abs(across), 0)
        return ObliqueWeights(
            γ * across * self._emphasis / outward, γ * drift / outward
        )


def finite_planes(tangent: np.ndarray) -> np.ndarray:
    """Return the planes, with zero where a singular equation has none."""
    return np.where(np.isfinite(tangent).all(axis=1, keepdims=True), tangent, 0)


class NeumannSide(ObliqueSide):
    """∂u/∂n = q."""

    def _read(self) -> None:
        q = self.data(self.patch.given.values, self.patch.points)[:, 0]
        self._plane = Plane(self.patch.normals, np.zeros_like(q), q)

    def plane(self, jets: np.ndarray) -> Plane:
        """Return the condition."""
        return self._plane


class RobinSide(NeumannSide):
    """β·∇u + ku = q, with β = n unless it is given."""

    def _read(self) -> None:
        patch = self.patch
        values = self.data(patch.given.values, patch.points)
        q, k = values.T[:2]
        β = values[:, 2:] if values.shape[1] > 2 else patch.normals
        length = np.linalg.norm(β, axis=1)
        outward = (β * patch.normals).sum(axis=1)
        for fault, bad in (
            ("points into the domain", outward < -_GRAZING * length),
            ("is tangential, or zero,", outward <= _GRAZING * length),
        ):
            refuse(
                self.comm,
                bad,
                patch.x,
                f"Robin's `direction` {fault} at {{}}, so the problem is not well "
                "posed. Give a direction that points out of the domain.",
            )
        # Scaled so, a large k tends to a Dirichlet condition and not to infinity.
        scale = length + abs(k) * patch.h
        self._plane = Plane(β / scale[:, None], k / scale, q / scale)
        self.anchors, self.feeds = anywhere(self.comm, k), anywhere(self.comm, k < 0)
