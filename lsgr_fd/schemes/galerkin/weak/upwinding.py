"""The weights of the weak form: the scaling γ, and τ and S of streamline upwinding.

Lengths and speeds are measured against the domain's own shape, so that no linear change
of coordinates changes the discrete solution.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ....elements.elements import Elements
from ....problems.equation import Equation
from ....problems.implicit import shift_of
from ....problems.jet import unpack
from ....support.matrices import lowest_eigenvalue
from ....support.parallel import anywhere, largest, total

# Upwinding fades below this cell Péclet number, where it would cost an order.
_FULL_UPWINDING = 3
# A, b and c may all vanish at a point, so 1/γ is at least this part of its typical
# value.
_LEAST_SCALE = 1e-8
# The least diffusion of ∇u − g in a nonlinear equation, in units of max |b| × h. With
# less a policy cycles on spurious oscillations, and more smears kinks.
_WIGGLE_DAMPING = 0.1
# The same where a control switches the diffusion off, in units of the geometric mean of
# 1/γ with and without it.
_SWITCH_DAMPING = 3
# Speeds that agree to this part are equal but for round-off.
_TIE = 1e-9


class Metric:
    """The metric in which the domain has the covariance of a unit cube; collective.

    Attributes
    ----------
    extent, inverse, root
        The matrix of the domain's squared lengths, which is I for a unit cube; its
        inverse; and the Cholesky factor of that.
    area
        The geometric mean of those squared lengths.
    spacing, finest
        The distance between nodes in each cell, in this metric; and the least of all.
    """

    def __init__(self, elements: Elements) -> None:
        self.elements, cells = elements, elements.cells
        self.extent = elements.extent
        self.inverse = np.linalg.inv(self.extent)
        self.root = np.linalg.cholesky(self.inverse)
        self.area = np.linalg.det(self.extent) ** (1 / cells.d)
        centre = cells.vertices.mean(axis=0, keepdims=True)
        self._to_cell = np.linalg.inv(cells.jacobians(centre)[:, 0])
        self.spacing = cells.sizes / elements.degree / np.sqrt(self.area)
        self.finest = -largest(elements.comm, -self.spacing)

    def speed(self, b: np.ndarray) -> np.ndarray:
        """Return |b| in this metric."""
        return np.sqrt(np.einsum("pi,pi->p", b @ self.inverse, b))

    def trace(self, A: np.ndarray) -> np.ndarray:
        """Return tr A in this metric."""
        return np.einsum("pij,ij->p", A, self.inverse)

    def least_noise(self, A: np.ndarray) -> np.ndarray:
        """Return the least eigenvalue of A, in this metric."""
        root = self.root
        A = np.nan_to_num(A).reshape(len(A), root.size) @ np.kron(root, root)
        return lowest_eigenvalue(A.reshape(-1, *root.shape))

    def crossing_rate(self, b: np.ndarray, cell: np.ndarray) -> np.ndarray:
        """Return 2|b| over the distance between nodes along b."""
        along = np.einsum("pij,pj->pi", self._to_cell[cell], b)
        cells, degree = self.elements.cells, self.elements.degree
        if len(cells.vertices) == cells.d + 1:
            return degree * (abs(along).sum(axis=1) + abs(along.sum(axis=1)))
        return 2 * degree * abs(along).max(axis=1)


class Weights(NamedTuple):
    """γ, the vector τb and the matrix S at some points, and the scale of N over H."""

    γ: np.ndarray
    upwind: np.ndarray
    S: np.ndarray
    scale: np.ndarray


@dataclass(frozen=True, eq=False)
class Upwinding:
    """Computes the weights from the linearised coefficients A, b and c.

    Attributes
    ----------
    switched
        In each cell, the diffusion that a control can switch off; see `switching`.
    speed, diffusion
        The global scales: the largest |b| by `metric`, and the geometric mean of 1/γ.
    margin
        The part by which `switched` must exceed 1/γ to replace it; 0 in a solve.
    """

    equation: Equation
    metric: Metric
    switched: np.ndarray
    speed: float = 0.0
    diffusion: float = 0.0
    margin: float = 0.0

    @property
    def _is_a_linear_step(self) -> bool:
        """Whether no weight may read the shift, so that the matrix is affine in it."""
        equation = self.equation
        return equation.affine_residual and not (equation.steady or equation.coupled_by)

    def with_global_scales(self, tangent: np.ndarray) -> tuple[Self, Weights]:
        """Return it with the global scales of these coefficients, and their weights."""
        elements = self.metric.elements
        speeds = self.metric.speed(unpack(tangent, elements.d)[1])
        speed = max(largest(elements.comm, speeds[np.isfinite(speeds)]), 0)
        scale, *rest = replace(self, speed=speed)._unfloored(tangent, elements.cell_of)
        diffusion = elements.typical(np.nan_to_num(scale, posinf=0))
        fitted = replace(self, speed=speed, diffusion=diffusion)
        return fitted, fitted._floored(elements.cell_of, scale, *rest)

    def __call__(self, tangent: np.ndarray, cell: np.ndarray) -> Weights:
        """Return the weights for N's tangent, at points in these cells."""
        return self._floored(cell, *self._unfloored(tangent, cell))

    def readings(self, tangent: np.ndarray) -> np.ndarray:
        """Return the values at the points that `speed` and `diffusion` are made of."""
        elements, readings = self.metric.elements, np.zeros((len(tangent), 2))
        readings[:, 0] = self.metric.speed(unpack(tangent, elements.d)[1])
        if self.equation.obstacles or self._is_a_linear_step:
            # Otherwise, the floor under 1/γ is too low to matter.
            readings[:, 1] = self._unfloored(tangent, elements.cell_of)[0]
        return readings

    def rescaled(
        self, readings: np.ndarray, factor: float
    ) -> Iterator[tuple[int, np.ndarray, Self]]:
        """Yield what the chain rule needs for each global scale s.

        That is its column of `readings`, the derivatives of ln s by that column, and
        this object with s times `factor`.
        """
        elements, (speeds, scales) = self.metric.elements, readings.T
        if self.speed:
            fastest = speeds >= self.speed * (1 - _TIE)
            derivatives = fastest / max(total(elements.comm, fastest), 1) / self.speed
            yield 0, derivatives, replace(self, speed=factor * self.speed)
        if anywhere(elements.comm, scales > 0):
            derivatives = elements.typical_derivatives(scales)
            yield 1, derivatives, replace(self, diffusion=factor * self.diffusion)

    def _unfloored(
        self, tangent: np.ndarray, cell: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return 1/γ before its floors, τb and S."""
        metric, equation, h = self.metric, self.equation, self.metric.spacing[cell]
        A, b, c = unpack(tangent, len(metric.extent))
        # Without the shift of a step in time, the error in space is the same for steps
        # of any length. Else each change of length would disturb u.
        own = c - shift_of(equation)
        c = own if self._is_a_linear_step else c
        scale, S, upwind = abs(metric.trace(A)), A, np.zeros_like(b)
        if b.any():
            rate = metric.crossing_rate(b, cell)
            rate = np.where(rate > 0, rate, np.inf)
            dual = b @ metric.inverse
            square = np.einsum("pi,pi->p", dual, b)
            noise = np.einsum("pi,pij,pj->p", dual, A, dual)
            drift = square**2 / rate / _FULL_UPWINDING
            share = np.divide(
                drift, noise, out=np.ones_like(noise), where=noise > drift
            )
            upwind = (share / (rate + abs(own)))[:, None] * b
            scale = scale + square / rate
            S = A + upwind[:, :, None] * b[:, None, :]
        if self.speed and not (equation.affine_residual or equation.up_to_a_constant):
            lack = np.maximum(
                _WIGGLE_DAMPING * self.speed * h - metric.least_noise(A), 0
            )
            S = S + lack[:, None, None] * metric.extent
        # Links give most of a large c back. Were γ to jump with h in some regimes and
        # not in others, that would no longer cancel, and u would lose an order.
        h = metric.finest if equation.coupling.links else h
        return metric.area * np.maximum(scale, abs(c) * h**2), upwind, S

    def _floored(
        self, cell: np.ndarray, scale: np.ndarray, upwind: np.ndarray, S: np.ndarray
    ) -> Weights:
        metric = self.metric
        # On an obstacle N does not vanish, and a steep γ would lift off it the nodes
        # whose basis functions change sign.
        least = metric.spacing[cell] if self.equation.obstacles else _LEAST_SCALE
        if self._is_a_linear_step:
            # This stands for the shift, as if a step crossed the domain.
            least = np.maximum(least, metric.spacing[cell] ** 2)
        scale = np.fmax(scale, least * self.diffusion)
        # If γ jumped with the policy, a false kink could stand where diffusion is off.
        most = metric.area * self.switched[cell]
        unswitched = np.where(most > (1 + self.margin) * scale, most, scale)
        if self.switched.any():
            # Without diffusion nothing damps oscillations, which would switch it on.
            damping = (
                _SWITCH_DAMPING
                * np.sqrt(scale / unswitched)
                * (unswitched - scale)
                / metric.area
            )
            S = S + damping[:, None, None] * metric.extent / len(metric.extent)
        return Weights(1 / unswitched, upwind, S, scale)
