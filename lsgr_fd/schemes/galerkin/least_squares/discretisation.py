"""The functional on a mesh: its value, its gradient and its Gauss–Newton matrix."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np

from ....elements.elements import Elements
from ....elements.integrals import Integral
from ....elements.linearised import Linearised
from ....elements.state import coefficients
from ....geometry.cells import Space
from ....geometry.fields import with_halos
from ....kernels.equation import Kernels
from ....kernels.pointwise import Pointwise, shared
from ....kernels.search import no_controls
from ....problems.functional import Functional
from ....problems.jet import equation_scale, symbol
from ....support.parallel import anywhere
from ...sides.side import Side
from ...stage import Stage
from ..form import GalerkinForm, GalerkinIterate, mixed
from . import functional as mathematics
from .mean_form import MeanForm

# An iterate can make a nonlinear operator degenerate where it is not. So 1/γ is at
# least this part of its typical value.
_LEAST_SCALE = 1e-3
# The floor under the diffusion is lowered once it makes γ this many times too small at
# a best control. Each lowering costs a solve, so there are only so many.
_ACTIVE_FLOOR, _LOWERINGS = 1.5, 10
# It falls to this part of that control's diffusion, but by a factor no smaller than the
# second, which the iteration can still follow.
_BELOW, _LARGEST_FALL = 0.5, 0.03


class LeastSquares(GalerkinForm):
    """The functional E of an equation that `functional.scaled` returned."""

    definite = True

    def __init__(
        self, kernels: Kernels, elements: Elements, functional: Functional
    ) -> None:
        self.functional = functional
        # An exact boundary rule would lock P1 where a polygon stands for a curve.
        super().__init__(kernels, elements, 2 * elements.degree - 1)
        for side in self.boundary.sides:
            side.check_weight(functional.boundary_weight)

    def _read(self) -> None:
        elements, self.most_diffusion = self.elements, None
        if kernel := self.kernels.most_diffusion:
            start = no_controls(self.equation.controls, len(elements.h))
            self.most_diffusion = kernel(elements.points, start)[:, 0]
        self._affine_sides = {
            side: self.side_integral(side, np.zeros(0))
            for side in self.sides
            if not side.is_nonlinear
        }

    @property
    def sides(self) -> list[Side]:
        """The sides that have a term in E."""
        return [*self.boundary.sides] if self.functional.boundary_weight else []

    def tangent(self, state: np.ndarray, stage: Stage) -> np.ndarray:
        """Return N's tangent at these states, with the stage's floor under 1/γ."""
        return self.evaluator(stage)(state, self.floor(stage))

    def floor(self, stage: Stage) -> np.ndarray | None:
        """Return the least diffusion that γ divides by, if γ depends on the control."""
        return (
            None if self.most_diffusion is None else stage.floor * self.most_diffusion
        )

    def scale(self, tangent: np.ndarray) -> np.ndarray:
        """Return 1/γ before its floor: the `equation_scale` of N's tangent."""
        scale = _scale_kernel(self.elements.d).of(tangent, self.elements.h)[:, 0]
        return np.nan_to_num(scale, posinf=0)

    def least_scale(self, scale: np.ndarray) -> float:
        """Return the floor under 1/γ, given its values at the points."""
        return _LEAST_SCALE * self.elements.typical(scale)

    def mean_form(self, Z: Space) -> MeanForm:
        """Return the form for the preconditioners that rebuild one."""
        return MeanForm(Z, self.elements, self.boundary.sides, self.functional)

    def weights(self, tangent: np.ndarray, least: float | None = None) -> np.ndarray:
        """Return μ and γ for N's tangent; `least` replaces `least_scale`."""
        if not self.functional.normalise:
            return np.ones((len(tangent), 2))
        elements, self_scaled = self.elements, self.equation.self_scaled
        if least is None:
            least = 0 if self_scaled else self.least_scale(self.scale(tangent))
        return _weights_kernel(elements.d, self_scaled).of(
            tangent, elements.h, shared(elements.cells.length), shared(least)
        )

    def cell_integral(self, linearised: Linearised, weights: np.ndarray) -> Integral:
        """Return the cells' part of E′/2."""
        fields, θ = (linearised.state, linearised.tangent, weights), self.equation.theta
        return Integral(
            self.elements.region, mathematics.in_cells, fields, np.array([θ], float)
        )

    def side_integral(self, side: Side, jets: np.ndarray) -> Integral:
        """Return a side's part of E′/2, with B linearised at these jets."""
        patch = side.patch
        weight = mathematics.side_weight(self.functional.boundary_weight, patch.h)
        return Integral(patch.region, mathematics.on_sides, [side.plane(jets), weight])

    def side_integrals(self, rows: np.ndarray) -> list[Integral]:
        """Return those of all `sides`, at an iterate with its halos."""
        return [
            self._affine_sides.get(side)
            or self.side_integral(side, side.patch.region.jets(self.elements.V, rows))
            for side in self.sides
        ]

    def linearise(
        self, z: np.ndarray, stage: Stage, tangent: np.ndarray | None = None
    ) -> "LeastSquaresIterate":
        """Return E at z, with its weights fitted there."""
        rows = with_halos(self.elements.V, z)
        linearised = self.linearised(rows, stage, tangent)
        weights, linear = self.weights(linearised.tangent), tangent is not None
        return LeastSquaresIterate(
            self, z, rows, stage, linearised, weights, linear, self.side_integrals(rows)
        )


@dataclass(frozen=True, eq=False)
class LeastSquaresIterate(GalerkinIterate):
    """E at one iterate. The `weights` are μ and γ.

    `floor_factor` perturbs the floor under 1/γ, for the derivative by that.
    """

    discretisation: LeastSquares
    on_sides: list[Integral]
    floor_factor: float = 1.0

    @cached_property
    def integrals(self) -> list[Integral]:
        """The parts of E′/2."""
        return [
            self.discretisation.cell_integral(self.linearised, self.weights),
            *self.on_sides,
        ]

    def moved(self, z: np.ndarray) -> Self:
        """Return E, with the same weights, at another iterate."""
        E, rows = self.discretisation, with_halos(self.elements.V, z)
        if self.linear:
            linearised = self.linearised.evaluated_at(
                self.elements.state(rows, E.equation.theta)
            )
            return replace(self, z=z, rows=rows, linearised=linearised)
        linearised = E.linearised(rows, self.stage)
        return replace(
            self, z=z, rows=rows, linearised=linearised, on_sides=E.side_integrals(rows)
        )

    def reweighted(self, slack: float = 0) -> Self:
        """Update μ and γ, unless none would change by more than the part `slack`."""
        wanted = self.discretisation.weights(self.linearised.tangent)
        if anywhere(
            self.elements.comm, ~(abs(wanted - self.weights) <= slack * wanted)
        ):
            return replace(self, weights=wanted)
        return self

    def with_lower_floor(self) -> "LeastSquaresIterate | None":
        """Return E with a lower floor under 1/γ, if it is active at a best control."""
        E, stage = self.discretisation, self.stage
        if not E.kernels.most_diffusion or stage.lowerings >= _LOWERINGS:
            return None
        scale = E.scale(self.linearised.tangent)
        excess = 1 / np.maximum(scale, E.least_scale(scale))
        if not anywhere(self.elements.comm, excess > _ACTIVE_FLOOR):
            return None
        fall = np.where(excess > 1, np.maximum(_BELOW / excess, _LARGEST_FALL), 1)
        lower = replace(stage, floor=stage.floor * fall, lowerings=stage.lowerings + 1)
        return E.linearise(self.z, lower)

    @cached_property
    def _least(self) -> float:
        E = self.discretisation
        return self.floor_factor * E.least_scale(E.scale(self.linearised.tangent))

    def refitted(
        self, tangent: np.ndarray, state: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return N's tangent, its weights and 1/γ; see the base class."""
        E = self.discretisation
        return tangent, E.weights(tangent, self._least), E.scale(tangent)[:, None]

    def rescaled(
        self, readings: np.ndarray, factor: float
    ) -> Iterator[tuple[int, np.ndarray, Self]]:
        """Yield the floor under 1/γ, if it binds; see the base class."""
        elements, scales = self.elements, readings[:, 0]
        if anywhere(elements.comm, scales < self._least):
            derivatives = elements.typical_derivatives(scales)
            yield 0, derivatives, replace(self, floor_factor=factor)

    def refitted_side(self, side: Side, jets: np.ndarray) -> Integral | None:
        """Return a side's integral, with B linearised at these jets."""
        E = self.discretisation
        return E.side_integral(side, jets) if E.functional.boundary_weight else None

    @cached_property
    def squares(self) -> np.ndarray:
        """Each cell's part of E."""
        squares = self._integrated(mathematics.density)
        for side, integral in zip(
            self.discretisation.sides, self.on_sides, strict=True
        ):
            patch = side.patch
            values = patch.region.values(self.elements.V, self.rows)
            density = _side_density_kernel(patch.d).of(values, *integral.fields)
            np.add.at(squares, patch.cell, patch.measure * density[:, 0])
        return squares

    @cached_property
    def round_off(self) -> float:
        """The E that rounding u, g and x to double precision would cause."""
        μ, γ = self.weights.T
        return self.linearised.round_off([μ, 1.0, γ])

    def signature(self) -> np.ndarray:
        """Return a cheap fingerprint, by which to tell that the matrix changed."""
        μ, γ = self.weights.T
        cells = γ * self.linearised.fingerprint() + self.elements.cells.length * μ + 1
        sides = [mixed([integral.fields[0][..., :-1]]) for integral in self.on_sides]
        return np.concatenate([cells, *sides])


@cache
def _side_density_kernel(d: int) -> Pointwise:
    (u, *g), plane, weight = symbols = symbol(1 + d), symbol(d, d + 2), symbol()
    return Pointwise([mathematics.side_density(u, g, plane, weight)], symbols)


@cache
def _scale_kernel(d: int) -> Pointwise:
    tangent, h = symbol(2 + d + d * d), symbol()
    return Pointwise([equation_scale(*coefficients(tangent, d), h)], [tangent, h])


@cache
def _weights_kernel(d: int, self_scaled: bool) -> Pointwise:
    tangent, h, L, least = symbols = symbol(2 + d + d * d), symbol(), symbol(), symbol()
    floor = None if self_scaled else least
    weights = mathematics.cell_weights(coefficients(tangent, d), h, L, floor)
    return Pointwise(weights, symbols)
