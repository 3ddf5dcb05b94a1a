"""The weak form on one mesh.

Where the equation leaves a constant in u free, it reads N = λ. The matrix then has a
tiny discount ε, and what a step adds to the mean of u is moved, times ε, to λ. That is
inverse iteration on the bordered system, and needs no dense row.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ....elements.elements import Elements
from ....elements.integrals import Integral
from ....elements.linearised import Linearised, generic_mixture
from ....geometry.fields import with_halos
from ....kernels.equation import Evaluator, Kernels
from ....support.exceptions import Unsupported
from ....support.parallel import refuse
from ...obstacles import Obstacles
from ...sides.side import Side, WeakTerm
from ...stage import Stage
from ..form import GalerkinForm, GalerkinIterate, mixed
from . import viscosity
from .integrands import density, in_cells, weight_columns
from .interior import Interior
from .switching import ExtremeDiffusions
from .upwinding import Metric, Upwinding, Weights

# ε over the rate of diffusion across the domain. Each step reduces the error of λ by
# this factor, and round-off grows by its inverse.
DISCOUNT = 1e-8
# The signature sees a change of τb in units of this many cells.
_UPWIND_SLACK = 10
# S − A acts on ∇u − g: in full on an oscillating u, and not at all on a smooth one. The
# preconditioner's block of u takes this part of it.
_SHARE_OF_UPWINDING = 0.25


class FittedWeights(NamedTuple):
    """The weights in the cells, their global scales, and a subclass's own state."""

    upwinding: Upwinding
    weights: Weights
    memory: Any = None


class WeakForm(GalerkinForm):
    """The weak form of an equation on one mesh."""

    def __init__(self, kernels: Kernels, elements: Elements) -> None:
        self.metric = Metric(elements)
        super().__init__(kernels, elements, 2 * elements.degree + 1)

    def _read(self) -> None:
        elements, switched = self.elements, np.zeros(self.elements.cells.count)
        if self.kernels.may_switch_noise:
            switched = ExtremeDiffusions(self._evaluate, self.metric).switched
        self.upwinding = Upwinding(self.equation, self.metric, switched)
        if self.equation.obstacles:
            self.obstacles = Obstacles(self.kernels, elements, self.boundary)

    def evaluator(self, stage: Stage) -> Evaluator:
        """Return the map from states to N's tangent there, at the stage's λ."""
        if not self.equation.ergodic:
            return self._evaluate
        constant = self.equation.jet.ergodic_constant, np.array(stage.constant)
        return self._evaluate.with_values([constant], looks_up=True)

    def regularise(
        self, linearised: Linearised, before: Interior, stage: Stage
    ) -> Interior:
        """Add a stage's viscosity, penalty and −λ to N in place; return the state."""
        tangent, u = linearised.tangent, linearised.state[:, 0]
        mean = self.elements.mean(u) if self.equation.has_mean_zero else 0.0
        interior = replace(before, stage=stage, mean=mean)
        interior.adjusted(tangent, linearised.state)
        if stage.artificial_viscosity:
            viscosity.add_artificial_viscosity(
                tangent, stage.artificial_viscosity, before.upwinding
            )
        if self.obstacles and stage.penalty_width:
            excess = self.obstacles.excess(u)
            viscosity.add_penalty(tangent, excess, stage.penalty_width, self.metric)
        return interior

    def fit(self, linearised: Linearised, stage: Stage, memory: Any) -> FittedWeights:
        """Return the weights for N linearised; `memory` is that of the last call."""
        return FittedWeights(*self.upwinding.with_global_scales(linearised.tangent))

    def cell_integral(self, linearised: Linearised, weights: np.ndarray) -> Integral:
        """Return the cells' part of the equations."""
        numbers = np.array([self.equation.theta, 1 / self.elements.cells.length])
        fields = linearised.state, linearised.tangent, weights
        return Integral(self.elements.region, in_cells, fields, numbers)

    def linearise(
        self, z: np.ndarray, stage: Stage, tangent: np.ndarray | None = None
    ) -> "WeakIterate":
        """Return the equations at z, with their weights computed there."""
        rows = with_halos(self.elements.V, z)
        linearised = self.linearised(rows, stage, tangent)
        interior = self.regularise(linearised, Interior(self.upwinding, stage), stage)
        linear = tangent is not None
        sides: list[WeakTerm | None] = [None] * len(self.boundary.sides)
        return WeakIterate(
            self, z, rows, stage, linearised, np.empty(0), linear, interior, sides
        ).reweighted()


@dataclass(frozen=True, eq=False)
class WeakIterate(GalerkinIterate):
    """The weak form at one iterate. The `weights` are `weight_columns`.

    Attributes
    ----------
    sides
        The term of each of the boundary's sides, if it has one.
    """

    discretisation: Any
    interior: Interior
    sides: list[WeakTerm | None]

    @cached_property
    def integrals(self) -> list[Integral]:
        """The parts of the equations."""
        cells = self.discretisation.cell_integral(self.linearised, self.weights)
        return [cells, *(side.integral for side in self.sides if side)]

    def _side_terms(
        self, rows: np.ndarray, interior: Interior, refit: bool
    ) -> list[WeakTerm | None]:
        V = self.elements.V
        pairs = zip(self.discretisation.boundary.sides, self.sides, strict=True)
        return [
            None
            if side.prescribed
            else side.tested_term(
                side.patch.region.jets(V, rows), interior, old and old.weights, refit
            )
            for side, old in pairs
        ]

    def moved(self, z: np.ndarray, stage: Stage | None = None) -> Self:
        """Return the equations, with the same weights, at another iterate or stage."""
        form, rows = self.discretisation, with_halos(self.elements.V, z)
        if self.linear:
            linearised = self.linearised.evaluated_at(
                self.elements.state(rows, form.equation.theta)
            )
            return replace(self, z=z, rows=rows, linearised=linearised)
        stage = stage or self.stage
        linearised = form.linearised(rows, stage)
        interior = form.regularise(linearised, self.interior, stage)
        sides = self._side_terms(rows, interior, refit=False)
        return replace(
            self,
            z=z,
            rows=rows,
            stage=stage,
            linearised=linearised,
            interior=interior,
            sides=sides,
        )

    def reweighted(self) -> Self:
        """Return the equations with γ, τ and S computed at this iterate."""
        form, elements = self.discretisation, self.elements
        upwinding, weights, memory = form.fit(
            self.linearised, self.stage, self.interior.memory
        )
        h = elements.h / elements.degree
        factor = h / np.fmax(weights.scale, abs(self.linearised.coefficients[2]) * h**2)
        at = self._centred(upwinding) if form.equation.has_mean_zero else self
        interior = replace(at.interior, upwinding=upwinding, memory=memory)
        return replace(
            at,
            weights=weight_columns(weights, factor),
            interior=interior,
            sides=at._side_terms(at.rows, interior, refit=True),
        )

    def _centred(self, upwinding: Upwinding) -> Self:
        """Move the mean of u to λ, and choose the discount."""
        discount = DISCOUNT * upwinding.diffusion / self.elements.cells.length**2
        stage = replace(self.stage, constant=self.interior.constant, discount=discount)
        z, rows, state = arrays = [
            a.copy() for a in (self.z, self.rows, self.linearised.state)
        ]
        for array in arrays:
            array[:, 0] -= self.interior.mean
        tangent = self.linearised.tangent.copy()
        tangent[:, 1] += self.stage.discount - discount
        linearised = replace(self.linearised, state=state, tangent=tangent)
        return replace(
            self,
            z=z,
            rows=rows,
            stage=stage,
            linearised=linearised,
            interior=Interior(upwinding, stage),
        )

    def schur_approximation(self) -> Self:
        """Return equations whose block of u is nearer to the Schur complement."""
        d, weights = self.elements.d, self.weights.copy()
        γA = weights[:, :1] * self.linearised.coefficients[0].reshape(-1, d * d)
        weights[:, 1 + d : -1] = γA + _SHARE_OF_UPWINDING * (
            weights[:, 1 + d : -1] - γA
        )
        return replace(self, weights=weights)

    def sources(self) -> list[Integral]:
        """Return ∂R/∂N as integrals: the residual that N = 1 would make at z = 0."""
        unit = np.zeros_like(self.linearised.tangent)
        unit[:, 0] = 1
        linearised = replace(
            self.linearised, state=self.elements.zero_state(), tangent=unit
        )
        on_sides = [side.source for side in self.sides if side and side.source]
        return [self.discretisation.cell_integral(linearised, self.weights), *on_sides]

    def source(self) -> np.ndarray:
        """Return the sum of those at this rank's nodes."""
        z = self.elements.zero()
        for part in self.sources():
            measure = part.region.measure[:, None, None]
            loads = part.loads(np.zeros((len(measure), z.shape[1], z.shape[1])))
            z += part.region.spread(self.elements.V, measure * loads)
        return z

    def refitted(
        self, tangent: np.ndarray, state: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return N's tangent, its weights and their `readings`; see the base class."""
        upwinding, cell = self.interior.upwinding, self.elements.cell_of
        tangent = self.interior.adjusted(tangent, state)
        weights = weight_columns(upwinding(tangent, cell), np.zeros(len(cell)))
        return tangent, weights, upwinding.readings(tangent)

    def refitted_side(self, side: Side, jets: np.ndarray) -> Integral | None:
        """Return a side's integral, linearised and weighted at these jets."""
        tested = side.tested_term(jets, self.interior, None, refit=True)
        return tested.integral if tested else None

    def rescaled(
        self, readings: np.ndarray, factor: float
    ) -> Iterator[tuple[int, np.ndarray, Self]]:
        """Yield the scales of `Upwinding`; see the base class."""
        scales = self.interior.upwinding.rescaled(readings, factor)
        for column, derivatives, upwinding in scales:
            interior = replace(self.interior, upwinding=upwinding)
            yield column, derivatives, replace(self, interior=interior)

    def check(self, solved: bool) -> None:
        """Raise `ValueError` if a condition makes no sense at the iterate."""
        for side, term in zip(
            self.discretisation.boundary.sides, self.sides, strict=True
        ):
            for bad, message, certain in term.violations if term else ():
                refuse(
                    side.comm,
                    bad & (solved or certain),
                    side.patch.x,
                    message,
                    Unsupported,
                )

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The least and the largest iterate, if there are obstacles."""
        obstacles = self.discretisation.obstacles
        return (
            obstacles.bounds(enforced=not self.stage.penalty_width)
            if obstacles
            else None
        )

    @property
    def least_size(self) -> float:
        """The u that diffusion would make of a source of the size of λ, or of N."""
        if self.discretisation.obstacles:
            elements, N = self.elements, self.linearised.tangent[:, 0]
            return elements.mean(abs(self.weights[:, 0] * N)) * elements.cells.length**2
        constant, discount = self.stage.constant, self.stage.discount
        return abs(constant) * DISCOUNT / discount if constant else 0.0

    @cached_property
    def squares(self) -> np.ndarray:
        """Each cell's part of η²."""
        linearised = self.linearised
        if obstacles := self.discretisation.obstacles:
            contact = obstacles.contact(self.z[:, 0])
            # On an obstacle N has one sign, and need not vanish.
            N = linearised.tangent[:, :1]
            N = np.where(contact[self.elements.cell_of, None] * N > 0, 0, N)
            linearised = replace(linearised, tangent=N)
        return replace(self, linearised=linearised)._integrated(density)

    @property
    def round_off(self) -> float:
        """The η² that rounding u, g and x to double precision would cause."""
        return self.linearised.round_off([1.0, 0.0, self.weights[:, -1]])

    def signature(self) -> np.ndarray:
        """Return a cheap fingerprint, by which to tell that the matrix changed."""
        d, γ = self.elements.d, self.weights[:, 0]
        upwind = self.weights[:, 1 : 1 + d] @ generic_mixture(d) / γ / _UPWIND_SLACK
        cells = (
            γ * self.linearised.fingerprint(),
            mixed([self.weights[:, 1 + d : -1]]),
            self.elements.h + upwind,
        )
        return np.concatenate(
            [*cells, *(mixed(side.coefficients) for side in self.sides if side)]
        )
