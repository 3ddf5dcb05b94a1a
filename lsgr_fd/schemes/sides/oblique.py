"""Conditions on a derivative that points out of the domain: β·∇u + ku = q."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from ufl import as_vector, dot, sqrt
from ufl.core.expr import Expr

from ...elements.integrals import Integral
from ...elements.state import boundary_residual, state_of_jets
from ...kernels.element import Fields
from ...problems.jet import unpack
from ...support.parallel import anywhere, refuse
from ..galerkin.weak.interior import Interior
from .side import Side, WeakTerm

# The least cosine of the angle between β and the normal.
_GRAZING = 1e-3
# The weight of an outward drift. With less u oscillates by the side; more is stiff.
_OUTFLOW = 10
# The equation that holds along a confined side ends at the sides beside it. It has a
# large weight, and without a condition this much heavier there it would be ill posed.
_BESIDE_CONFINED = 12


class ObliqueWeights(NamedTuple):
    """The weak form's factors of the condition on g, and of that on ∇u."""

    noise: np.ndarray
    drift: np.ndarray


def _imposed(z: Fields, v: Fields, load: int, *data: Expr) -> Expr:
    """Return [noise B(u, g) + drift B(u, ∇u)] v."""
    plane, noise, drift, _ = data
    of_g, of_Du = (boundary_residual(plane, z.u, p, load)[0] for p in (z.g, z.Du))
    return (noise * of_g + drift * of_Du) * v.u


class ObliqueSide(Side):
    """β·∇u + ku = q.

    For least squares B = β·g + ku − q. The weak form's term is

        γ [(n·An) (β·g + ku − q) + 10 (h b·n − 2 n·An)⁺ (β·∇u + ku − q)] v / (β·n),

    so the condition has no effect where the process never reaches the boundary. The
    second part costs u an order, so it acts only above a cell Péclet number of 1.
    """

    @cached_property
    def _extra_weight(self) -> np.ndarray | float:
        if not any(patch.given.kind == "confined" for patch in self.partition.patches):
            return 1.0
        beside = self.patch.touches(self.partition.of_kind("confined"))
        return np.where(beside, _BESIDE_CONFINED, 1)

    def tested_term(
        self, jets: np.ndarray, interior: Interior, previous: Any, refit: bool
    ) -> WeakTerm:
        """Return the weak form's term."""
        plane = self.plane(jets)
        coefficients = plane[:, 0, :-1]
        weights = (
            self.fitted(jets, interior, coefficients[:, 1:], previous)
            if refit
            else previous
        )
        factors = weights.noise, weights.drift
        integral = Integral(self.patch.region, _imposed, [plane, *factors])
        return WeakTerm(integral, [f[:, None] * coefficients for f in factors], weights)

    def fitted(
        self, jets: np.ndarray, interior: Interior, β: np.ndarray, before: Any
    ) -> Any:
        """Return the `ObliqueWeights` at the iterate."""
        state = state_of_jets(jets, self.equation.theta)
        tangent = finite_tangent(interior.adjusted(self.tangent(state), state))
        return self.weights(interior.upwinding(tangent, self.patch.cell).γ, tangent, β)

    def weights(
        self, γ: np.ndarray, tangent: np.ndarray, β: np.ndarray
    ) -> ObliqueWeights:
        """Return the weights for this γ and this tangent of N."""
        n, (A, b, _) = self.patch.normals, unpack(tangent, self.d)
        normal_diffusion = np.einsum("pi,pij,pj->p", n, A, n)
        outflow = self.patch.depth * np.maximum((b * n).sum(axis=1), 0)
        outward = np.maximum((β * n).sum(axis=1), _GRAZING * np.linalg.norm(β, axis=1))
        drift = _OUTFLOW * np.maximum(outflow - 2 * abs(normal_diffusion), 0)
        return ObliqueWeights(
            γ * normal_diffusion * self._extra_weight / outward, γ * drift / outward
        )


def finite_tangent(tangent: np.ndarray) -> np.ndarray:
    """Return N's tangent, with zero where a singular equation has none."""
    return np.where(np.isfinite(tangent).all(axis=1, keepdims=True), tangent, 0)


class NeumannSide(ObliqueSide):
    """∂u/∂n = q."""

    def condition(self, u: Expr, g: Expr, n: Expr, h: Expr, *data: Expr) -> Expr:
        """Return n·g − q."""
        return as_vector([dot(n, g) - data[0]])


class RobinSide(ObliqueSide):
    """β·∇u + ku = q, with β = n unless it is given."""

    def condition(self, u: Expr, g: Expr, n: Expr, h: Expr, *data: Expr) -> Expr:
        """Return β·g + ku − q, scaled so that it stays finite as k grows."""
        q, k, β = data if len(data) == 3 else (*data, n)
        return as_vector([(dot(β, g) + k * u - q) / (sqrt(dot(β, β)) + abs(k) * h)])

    def _read(self) -> None:
        patch = self.patch
        values = self.data(patch.given.values, patch.points)
        k = values[:, 1]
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
        self.anchors = anywhere(self.comm, k)
        self.has_growth = anywhere(self.comm, k < 0)
