"""A problem's pointwise kernels, which serve every mesh of its dimension."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from firedrake import Constant, MeshGeometry, SpatialCoordinate
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..geometry.points import Points, continuous, nodal
from ..problems.base import Problem
from ..problems.coefficients import gradient
from ..problems.conditions import BoundaryCondition, ImageCondition
from ..problems.controls import Finite
from ..problems.functional import Functional
from ..problems.jet import Jet, diffusion, slices
from .pointwise import Pointwise
from .search import Search, no_controls


class Model:
    """A problem, written in the symbols of a `Jet` and compiled.

    In an implicit time step, `rate` is (a, v) with ∂u/∂t = a (u − v).
    """

    def __init__(
        self,
        problem: Problem,
        mesh: MeshGeometry,
        functional: Functional,
        rate: tuple[Expr, Expr] | None = None,
    ) -> None:
        problem._validate()
        self.problem, self.functional = problem, functional
        self.controls = problem._controls()
        shape = self.controls._shape if self.controls else ()
        self.jet = jet = Jet(SpatialCoordinate(mesh), shape, functional.normalise)
        if rate:
            jet.rate_slope, jet.history = rate
        self.theta = functional.theta if problem._theta is None else problem._theta
        self.residual = problem._residual(jet)
        self.control = problem._control(jet)
        self.requirements = problem._requirements(jet)
        self.linear_part = problem._linear_part(jet)
        self.warned_of_target = False
        conditions = problem._conditions(jet)
        self.image = conditions if isinstance(conditions, ImageCondition) else None
        self.conditions: list[BoundaryCondition] = (
            [] if isinstance(conditions, ImageCondition) else conditions
        )

    def maximum(self, objective: Expr, expressions: Sequence[Expr]) -> Pointwise:
        """Return the kernel of expressions at the control that maximises another."""
        jet = self.jet
        symbols = [jet.state, jet.h, jet.floor, *jet.lookups.values()]
        if not self.controls:
            return Pointwise(expressions, symbols)
        return Search(objective, self.controls, expressions, [*symbols, jet.alpha])

    @cached_property
    def tangent(self) -> Pointwise:
        """The kernel of N and its derivatives by (u, p, Dg), at the best control."""
        N = self.residual
        return self.maximum(
            self.problem._sense() * N, [N, ufl.diff(N, self.jet.variable)]
        )

    @cached_property
    def policy(self) -> Pointwise:
        """The kernel of the control that is best in the equation as it was written."""
        normalise, self.jet.normalise = self.jet.normalise, False
        try:
            N = self.problem._residual(self.jet)
            return self.maximum(self.problem._sense() * N, [self.control])
        finally:
            self.jet.normalise = normalise

    @cached_property
    def most_diffusion(self) -> Pointwise | None:
        """The kernel of the largest diffusion, if γ depends on the control."""
        if not (self.controls and self.linear_part and self.jet.normalise):
            return None
        size = diffusion(self.linear_part[0])
        if self.jet.alpha not in extract_type(size, Constant):
            return None
        grid = self.controls._grid()
        if not isinstance(self.controls, Finite):
            grid = grid[np.linspace(0, len(grid) - 1, 11).astype(int)]
        return Search(size, Finite(grid), [size], [self.jet.alpha])

    @cached_property
    def boundary_data(self) -> dict[BoundaryCondition, Pointwise]:
        """The kernel of each condition's value and, if E needs it, its gradient."""
        d, kernels = self.jet.d, {}
        for condition in self.conditions:
            parts = [condition.value]
            if condition.kind == "dirichlet" and self.functional.boundary_weight:
                parts += [gradient(condition.value, d)] if d > 1 else []
            kernels[condition] = Pointwise(parts, name=f"`{condition.kind}`")
        return kernels


class Evaluator:
    """One of a model's kernels at fixed points, as a function of the state there."""

    def __init__(
        self, model: Model, kernel: Pointwise, points: Points, h: np.ndarray
    ) -> None:
        self.model, self.kernel, self.points, self.h = model, kernel, points, h
        controls = model.controls
        self.controls = [no_controls(controls, len(h))] if controls else []
        self.fields = np.empty(0)
        self.floor = np.zeros(len(h))

    def refresh(self) -> None:
        """Read the Functions among the coefficients again; collective."""
        self.fields = self.kernel.fields(self.points)
        # The symbols come in pairs, for a Function and for its gradient.
        smooth = map(continuous, list(self.model.jet.lookups)[::2])
        self._lookups = [nodal(part) for f in smooth for part in (f, ufl.grad(f))]

    def __call__(self, state: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return the kernel's values; collective."""
        jet, x = self.model.jet, self.points.x
        p, hessian = slices(jet.d)
        image = Points(self.points.mesh, state[:, p], strict=False)
        inputs = [
            self.h,
            self.floor,
            *(image.sample(f, "`target`") for f in self._lookups),
        ]
        inputs += self.controls
        out = self.kernel.run(x, self.fields, state, *inputs, out=out)
        if np.isfinite(out.sum()):
            return out
        # On a kink, such as √ at 0, take the derivative from just beside it.
        bad = np.flatnonzero(~np.isfinite(out).all(axis=1))
        beside = state[bad]
        for part in (slice(0, 1), p, hessian):
            size = abs(beside[:, part]).max(axis=1, keepdims=True)
            pattern = np.cos(np.arange(state.shape[1]))[part]
            beside[:, part] += np.where(size > 0, 1e-6 * size, 1e-40) * pattern
        retry = self.kernel.run(
            x[bad], self.fields[bad], beside, *(values[bad] for values in inputs)
        )
        out[bad] = np.where(np.isfinite(out[bad]), out[bad], retry)
        return out
