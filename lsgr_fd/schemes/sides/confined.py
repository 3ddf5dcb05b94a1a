"""A state constraint: the equation holds on the boundary, with controls that stay."""

from typing import Any, NamedTuple

import numpy as np
from ufl import dot
from ufl.core.expr import Expr

from ...elements.confinement import Bracket, bracket
from ...elements.integrals import Integral
from ...elements.state import linear_parts, state_of_jets
from ...kernels.element import Fields
from ...kernels.equation import Evaluator
from ...problems.jet import slices, unpack
from ..galerkin.weak.interior import Interior
from .side import Side, Violation, WeakTerm

# The side's equation weighs as much as this many layers of nodes inside. With less, the
# state leaks out; more adds nothing but stiffness.
_LAYERS = 3
# An outward drift, or noise, below this part of the typical one is round-off.
_NO_DRIFT, _NO_NOISE = 1e-8, 1e-9
# The constraint cannot hold if the layer n·An / |b| is this part of the domain wide.
DEEPEST_LAYER = 0.1

STUCK = (
    "`confined` cannot hold at {}: the drift points out of the domain there, for every "
    "control. Widen the control set, or reflect the state with `neumann=0`."
)
NOISY = (
    "`confined` cannot hold at {}: noise carries the state across the boundary there, "
    "and the drift is too weak to stop it. Reflect the state with `neumann=0`, or give "
    "`dirichlet` data."
)


class _Weights(NamedTuple):
    """The factor of N, and the parts of the flux along the side.

    The flux is `of_Du` ∇u + `of_g` g + `upwind` N.
    """

    of_N: np.ndarray
    of_Du: np.ndarray
    of_g: np.ndarray
    upwind: np.ndarray


def _equation_on_side(z: Fields, v: Fields, load: int, *data: Expr) -> Expr:
    """Return flux·∇v − wNv, given the tangent of wN at z = 0, and the flux's parts."""
    linearised, of_Du, of_g, upwind, θ = data
    wN = linear_parts(z, linearised, θ).N + linearised[0] * load
    flux = dot(of_Du, z.Du) + dot(of_g, z.g) + upwind * wN
    return dot(flux, v.Du) - wN * v.u


class ConfinedSide(Side):
    """The term −3 (h + n·An / max |b|) γ N v, with only the controls of b·n ≤ 0."""

    is_squared = False

    def _read(self) -> None:
        # The last state and its bracket: new weights are fitted at that same state.
        self._last: tuple[np.ndarray, Bracket] | None = None

    def _width(self, interior: Interior) -> np.ndarray:
        """Return the domain's extent along the normal."""
        n, extent = self.patch.normals, interior.upwinding.metric.extent
        return np.sqrt(np.einsum("pi,ij,pj->p", n, extent, n))

    def bracket(self, state: np.ndarray, interior: Interior) -> Bracket:
        """Return the best controls that stay, at these states."""
        if self._last is None or not np.array_equal(self._last[0], state):
            slack = _NO_DRIFT * interior.upwinding.speed * self._width(interior)
            self._last = state, bracket(self.evaluate, state, self.patch.normals, slack)
        return self._last[1]

    def at_end(
        self, found: Bracket, end: int, state: np.ndarray
    ) -> tuple[Evaluator, np.ndarray]:
        """Return an evaluator with the controls at a bracket's end, and its states."""
        best, state = self.evaluate.cold(), state.copy()
        best.controls = found.controls[end]
        state[:, slices(self.d)[0]] += found.shifts[end][:, None] * self.patch.normals
        return best, state

    def tested_term(
        self, jets: np.ndarray, interior: Interior, previous: Any, refit: bool
    ) -> WeakTerm:
        """Return the weak form's term."""
        upwinding, equation = interior.upwinding, self.equation
        state, width = state_of_jets(jets, equation.theta), self._width(interior)
        speed, found = upwinding.speed * width, self.bracket(state, interior)
        tangent = found.tangent if self._tangent is None else self._tangent
        most = DEEPEST_LAYER * speed * width + _NO_NOISE * upwinding.diffusion
        noisy = Violation(
            self._normal_diffusion(tangent) > most, NOISY, equation.affine_residual
        )
        weights = self._fitted(tangent, state, interior, width) if refit else previous
        # Added diffusion would carry the state across, and leave no condition here.
        linearised = interior.adjusted(tangent, state, diffuse=False)
        linearised[:, 0] -= np.einsum("pi,pi->p", linearised[:, 1:], state)
        of_N, *flux = weights
        region, θ = self.patch.region, np.array([equation.theta], float)
        integral = Integral(
            region, _equation_on_side, [of_N[:, None] * linearised, *flux], θ
        )
        unit = of_N[:, None] * np.eye(linearised.shape[1])[0]
        source = Integral(region, _equation_on_side, [unit, *flux], θ)
        return WeakTerm(
            integral,
            [integral.fields[0][:, 1:]],
            weights,
            [Violation(found.stuck, STUCK), noisy],
            source,
            self.at_end(found, 0, state),
        )

    def _normal_diffusion(self, tangent: np.ndarray) -> np.ndarray:
        n = self.patch.normals
        return np.einsum("pi,pij,pj->p", n, unpack(tangent, self.d)[0], n)

    def _fitted(
        self,
        tangent: np.ndarray,
        state: np.ndarray,
        interior: Interior,
        width: np.ndarray,
    ) -> _Weights:
        """Return N's weight, and the cells' upwinding and viscosity along the side.

        A's own part of S is left out, since at the ends of a side it would need data.
        """
        patch, upwinding, stage = self.patch, interior.upwinding, interior.stage
        inside = interior.adjusted(tangent.copy(), state)
        noise, speed = self._normal_diffusion(inside), upwinding.speed * width
        layer = np.divide(noise, speed, out=0 * noise, where=speed > 0)
        # With no control to restrict and no normal diffusion, nothing need be imposed.
        depth = patch.depth * (not self.equation.affine_residual)
        γ = upwinding(inside, patch.cell).γ
        of_N = _LAYERS * (depth + np.minimum(layer, width)) * γ

        n, E, weight = patch.normals, upwinding.metric.extent, of_N[:, None, None]
        _, upwind, S, _ = upwinding(tangent, patch.cell)
        across = n @ E / np.einsum("pi,ij,pj->p", n, E, n)[:, None]
        along = np.eye(self.d) - across[:, :, None] * n[:, None]
        S = weight * along @ (S - unpack(tangent, self.d)[0]) @ along.swapaxes(1, 2)
        E = weight * along @ E @ along.swapaxes(1, 2)
        upwind = (along @ upwind[..., None])[..., 0]
        return _Weights(of_N, S + stage.viscosity * E, -S, upwind)
