"""Whether the theory of least squares covers a problem, and what it then promises."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Function

from ..elements.linearised import Linearised
from ..elements.partition import BoundaryPartition
from ..geometry.fields import columns
from ..problems.implicit import ImplicitStep
from ..support.parallel import anywhere, largest, worst
from .coefficients import ellipticity

# Where the theory's bound on the error is below this part of the range of u, the error
# itself is some ten times smaller, and is found only on demand.
SAFE_BOUND = 0.05
# The theory holds with a margin up to this `Theory.amplification`.
MARGIN = 30
# An A whose least eigenvalue is below this part of |A| is singular, but for round-off.
_SINGULAR = 1e-12
# An iterate's errors can make A this indefinite where the equation is not.
INDEFINITE = 1e-3
# An even sample of so many points misses only what is too small to matter.
_SAMPLE = 100_000
# The mean exit time of a diffusion is this many times longer if one end of an interval
# absorbs than if both do.
_ONE_SIDED = 4
# A discount c fixes the constant in u as well as Dirichlet data do once cL² is this
# many times the diffusion, and not at all below the second number.
_FULL_DISCOUNT, _NO_DISCOUNT = 10, 1e-9
# exp overflows soon after, and any such factor means that the theory says nothing.
_LARGEST_EXPONENT = 100
# A solve amplifies round-off by about the square of the nodes along an axis; this many
# times that is safe. A range above the second part of the size is real on any mesh.
_ROUND_OFF, _FLAT = 1e3 * np.finfo(float).eps, 1e-6
# A regime's range below this many times another's error may be nothing but that error,
# if it is also within as many times its own error, or the second part of its level.
_SPURIOUS, _FAINT = 4, 1e-4


def reference_range(u: Function, least_size: float = 0, widest: float = 0) -> float:
    """Return the range of u, or its size if it is constant; collective.

    u counts as constant if its range is round-off against its size, which is at least
    `least_size`, or has all but decayed from the `widest` that it once was.
    """
    V = u.function_space()
    top, bottom = (largest(u.comm, sign * u.dat.data_ro) for sign in (1, -1))
    size = max(top, bottom, least_size)
    noise = min(_ROUND_OFF * V.dim() ** (2 / V.mesh().geometric_dimension), _FLAT)
    flat = top + bottom <= max(noise * size, _FLAT * min(size, widest))
    return (size if flat else top + bottom) or 1.0


def worst_regime(u: Function, error: Function, size: float) -> tuple[int, float]:
    """Return the regime whose error is largest against its range, and that; collective.

    `size` is `reference_range` the whole. It stands in for that of a regime whose u is
    constant, but for round-off or for errors that the others may have passed on.
    """
    if not u.ufl_shape:
        return 0, size
    tops, bottoms, errors = (
        np.array([largest(u.comm, column) for column in values.T])
        for values in (columns(u), -columns(u), abs(columns(error)))
    )
    others = [np.delete(errors, j).max(initial=0) for j in range(len(errors))]
    levels = np.maximum(tops, bottoms)
    noise = _SPURIOUS * np.minimum(others, np.maximum(errors, _FAINT * levels))
    noise += _FLAT * levels + _ROUND_OFF * size
    ranges = np.where(tops + bottoms > noise, tops + bottoms, size)
    if size > tops.max() + bottoms.max():
        ranges[:] = size
    regime = int(np.argmax(errors / ranges))
    return regime, ranges[regime]


@dataclass(frozen=True, eq=False)
class Theory:
    """The hypotheses of the theory, for the linearised equation `linearised`.

    `has_growth` says that a Robin condition has k < 0. Every member is collective.
    """

    linearised: Linearised
    partition: BoundaryPartition
    has_growth: bool

    def peclet(self) -> np.ndarray:
        """Return |b| h / 2a at each point, with the h and the a along b."""
        elements, (A, b, _) = self.linearised.elements, self.linearised.coefficients
        if not b.any():
            return np.zeros(len(b))
        speed = np.linalg.norm(b, axis=1)
        direction = b / np.where(speed > 0, speed, 1)[:, None]
        noise = np.einsum("pi,pij,pj->p", direction, A, direction)
        drift = (
            speed
            * self._capped_by_horizon(elements.h / elements.degree, speed, noise)
            / 2
        )
        return np.divide(
            drift, noise, out=np.where(drift > 0, np.inf, 0), where=noise > 0
        )

    def _capped_by_horizon(
        self, length: Any, speed: np.ndarray, noise: np.ndarray
    ) -> Any:
        """Return a length, or the distance |b| T + √(aT) of a run in time if less."""
        if not isinstance(step := self.linearised.equation, ImplicitStep):
            return length
        T = step.horizon
        return np.minimum(length, speed * T + np.sqrt(abs(noise) * T))

    def lacks_noise(self) -> bool:
        """Return whether A is singular, or the mesh does not resolve the drift."""
        comm = self.linearised.elements.comm
        singular = ellipticity(self.linearised.coefficients[0]) < _SINGULAR
        if not self.linearised.equation.operator:
            # A nonlinear operator may be degenerate here and there, by chance.
            return not anywhere(comm, ~singular)
        return anywhere(comm, singular | (self.peclet() > 1))

    @cached_property
    def grows(self) -> bool:
        """Whether c or Robin's k is negative anywhere."""
        return self.has_growth or anywhere(
            self.linearised.elements.comm, self.linearised.coefficients[2] < 0
        )

    @property
    def is_proper(self) -> bool:
        """Whether A, c and Robin's k have the signs that make a solution unique."""
        finite = not anywhere(
            self.linearised.elements.comm, ~np.isfinite(self.linearised.tangent)
        )
        return finite and not self.grows and self.least_eigenvalue()[0] > -INDEFINITE

    @cached_property
    def amplification(self) -> float:
        """The factor by which the error can exceed that in Poisson's equation.

        That is 1/ε of the Cordes condition, times the mean exit time of the process in
        units of L²/a. It is infinite where the theory fails. What a step in time adds
        to c does not count, since errors add up over the steps.
        """
        elements, equation = self.linearised.elements, self.linearised.equation
        comm, stride = elements.comm, 1 + len(elements.h) // _SAMPLE * 2
        A, b, c = (part[::stride] for part in self.linearised.coefficients)
        trace, square = np.einsum("pii->p", A), np.einsum("pij,pij->p", A, A)
        if (
            self.has_growth
            or len(self.partition.singular_corners[0])
            or anywhere(comm, ~(trace > 0))
        ):
            return math.inf
        epsilon = -largest(comm, elements.d - 1 - trace**2 / square)
        scale = self.diameter * trace / square
        # The end of a run in time forgets the past as a discount does.
        discount = 1 / equation.horizon if isinstance(equation, ImplicitStep) else c
        reaction = -largest(comm, -discount * scale * self.diameter)
        fixed = self.partition.of_kind("dirichlet")
        anchored = anywhere(comm, fixed) or equation.up_to_a_constant
        reflects = anywhere(comm, ~fixed)
        if epsilon <= 0 or reaction < (0 if reflects else -1):
            return math.inf
        speed, noise = np.linalg.norm(b, axis=1), square / trace
        peclet = largest(
            comm, speed * self._capped_by_horizon(self.diameter, speed, noise) / noise
        )
        # The inverse operator's norm is a mean exit time. A potential well makes that
        # of the order exp(Pe), unless the discount bounds it.
        if not anchored and equation.steady:
            exit_time = math.inf
        elif reflects or not anchored:
            exit_time = _ONE_SIDED * math.exp(min(peclet, _LARGEST_EXPONENT))
        else:
            exit_time = math.exp(min(peclet / _ONE_SIDED, _LARGEST_EXPONENT))
        if reaction > _NO_DISCOUNT:
            exit_time = min(
                exit_time, max(1, _FULL_DISCOUNT / reaction) * (1 + peclet / _ONE_SIDED)
            )
        return exit_time / epsilon

    @property
    def diameter(self) -> float:
        """The domain's longest extent; 1 for a unit cube."""
        return math.sqrt(np.linalg.eigvalsh(self.linearised.elements.extent)[-1])

    def least_eigenvalue(self) -> tuple[float, np.ndarray]:
        """Return the least λ_min(A) / |A| in the domain's own units, and its place."""
        elements = self.linearised.elements
        root = np.linalg.cholesky(np.linalg.inv(elements.extent))
        least = ellipticity(root.T @ self.linearised.coefficients[0] @ root)
        deficit, point = worst(elements.comm, -least, elements.points.x)
        return -deficit, point
