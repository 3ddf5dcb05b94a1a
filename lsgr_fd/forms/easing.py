"""Easier equations that lead Newton's method to a hard one, from no guess."""

from typing import TYPE_CHECKING

import numpy as np

from ..problems.jet import slices, unpack
from ..support.parallel import anywhere, largest

if TYPE_CHECKING:
    from .weak import WeakForm
from .upwinding import X


class Easing:
    """Added diffusion, and a penalty in place of the obstacles.

    Without noise, policy iteration has nothing to go on at first, and a contact set
    moves by one node a step. Both terms end at the scale of the mesh, so the number of
    steps grows only as its logarithm. Every method is collective.

    Attributes
    ----------
    viscosity
        The added diffusion, in squared extents.
    reach
        The depth, in extents, to which the penalty lets u through; 0 for no penalty.
    """

    def __init__(self, form: "WeakForm") -> None:
        self._form, self._upwinding = form, form.upwinding
        self._finest = -largest(form.comm, -form.upwinding.spacing)
        self.viscosity = self.reach = 0.0

    def __bool__(self) -> bool:
        return bool(self.viscosity or self.reach)

    def start(self) -> None:
        """Choose the easiest equation."""
        form = self._form
        self.reach = 0.3 if form.equation.obstacles else 0.0
        self.viscosity = 0.0
        if form.equation.affine_residual or form.equation.self_scaled:
            return
        A, speed = self._probe()
        if anywhere(form.comm, self._upwinding.noise(A) < 0.02 * speed):
            self.viscosity = X.get("nu", 0.2) * speed

    def _probe(self) -> tuple[np.ndarray, float]:
        """Return A and the largest speed, at gradients that can balance the equation."""
        form, d = self._form, self._form.cells.d
        state = np.zeros_like(form.state.dat.data_ro)
        rest = form.evaluate(state)
        A, b, _ = unpack(rest, d)
        speeds = [self._upwinding.speed_of(b)]
        if not (size := form.mean(np.nan_to_num(abs(rest[:, 0]), posinf=0))):
            size = np.finfo(float).tiny
        axes = np.linalg.cholesky(np.linalg.inv(self._upwinding.extent)).T
        way = np.vstack([axes, -axes])[np.argmax(self._octant(), axis=1)]
        # Bisect the exponent, because the units are unknown.
        low, high = -30.0, 30.0
        for _ in range(9):
            state[:, slices(d)[0]] = 10 ** (middle := (low + high) / 2) * way
            tangent = form.evaluate(state)
            change = np.nan_to_num(abs(tangent[:, 0] - rest[:, 0]), posinf=0)
            low, high = (low, middle) if form.mean(change) > size else (middle, high)
        speeds.append(self._upwinding.speed_of(unpack(tangent, d)[1]))
        return A, max(largest(form.comm, np.nan_to_num(speeds, posinf=0)), 0)

    def _octant(self) -> np.ndarray:
        """Return how far each point lies along each axis, forwards and backwards."""
        form = self._form
        root = np.linalg.cholesky(np.linalg.inv(self._upwinding.extent))
        offset = (form.points.x - form.moments[0]) @ root
        return np.hstack([offset, -offset])

    def tighten(self) -> None:
        """Take one stage towards the equation as it was given."""
        self.viscosity /= X.get("div", 3)
        if self.viscosity < 0.02 * self._finest * self._upwinding.speed or (
            self.viscosity
            < 1e-12 * self._upwinding.diffusion / self._upwinding.extent.max()
        ):
            self.viscosity = 0.0
        self.reach = self.reach / 3 if self.reach > self._finest else 0.0

    def diffuse(self, tangent: np.ndarray, state: np.ndarray) -> None:
        """Add the diffusion to tangent planes at these states."""
        if self.viscosity:
            hessian = slices(self._form.cells.d)[1]
            A = self.viscosity * self._upwinding.extent.ravel()
            tangent[:, 0] += state[:, hessian] @ A
            tangent[:, 1:][:, hessian] += A

    def penalty(self, tangent: np.ndarray) -> np.ndarray:
        """Return the rate at which u is pushed back from beyond an obstacle."""
        A, b, c = unpack(tangent, self._form.cells.d)
        noise = np.einsum("pij,ij->p", A, np.linalg.inv(self._upwinding.extent))
        return (noise / self.reach + self._upwinding.speed_of(b)) / self.reach + abs(c)
