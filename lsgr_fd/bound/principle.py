"""The maximum principle of Alexandrov, Bakelman and Pucci, as a bound on the error.

Let R(w) be the equation's residual, with each control's operator divided by its own
(det A)^(1/d). For any w with second derivatives in Lᵈ, and the true solution u*,

    max (u* − w) ≤ max on the boundary (u* − w)⁺ + C ‖R(w)⁺‖,

with the norm of Lᵈ and a known C; and likewise from below. Here w minimises the right
side in a C¹ space of higher degree, on a mesh of its own. So w is far nearer to u* than
u is, and max |w − u| is most of the bound.
"""

import math
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake import Function
from ufl.classes import Grad
from ufl.core.expr import Expr

from ..geometry.cells import Cells, count_unknowns
from ..geometry.fields import function_of
from ..geometry.refinement import bulk_marking, refine
from ..kernels.equation import Evaluator, Kernels
from ..problems.equation import Equation
from ..support.parallel import largest, range_of, total
from .hypotheses import check_coefficients, check_form, check_mesh, over_controls
from .smooth import NormalEquations, SmoothSpace

# w has this many degrees more than u, so that its residual falls faster than u's error;
# and at least Argyris's five.
_MORE_DEGREES, _LEAST_DEGREE = 3, 5
# w's mesh is refined until the bound on its error is this part of max |w − u|, or is
# round-off against w.
_SHARP, _ROUND_OFF = 0.25, 1e-10
# Each refinement takes the cells that hold this part of the squared residual.
_FRACTION = 0.8
# It ends after so many meshes, or when they have this many nodes more than the first,
# which limits the time to minutes; or when so many in a row have gained nothing,
# as once tiny cells have made the normal equations singular to round-off.
_MOST_MESHES, _MORE_NODES, _PATIENCE = 30, 100_000, 10
# Gauss–Newton ends when a full step leaves this part of the functional, or after so
# many. A step has so many tries to lower it, each half as long as the last.
_STALLED, _MOST_STEPS, _HALVINGS = 0.9, 30, 8
# The barrier is tried at so many heights, each half of the last.
_HEIGHTS = 6
# This stands for infinity, and still has a square.
_HUGE = 1e100


def error_bound(kernels: Kernels, u: Function, g: Function) -> float:
    """Return a bound on max |u* − u|, given u's gradient g as a guess; collective."""
    equation, mesh = kernels.equation, u.function_space().mesh()
    check_form(equation)
    check_mesh(cells := Cells(mesh), convex=not equation.operator)
    degree = max(u.ufl_element().degree() + _MORE_DEGREES, _LEAST_DEGREE)
    most = count_unknowns(mesh, degree) / (1 + cells.d) + _MORE_NODES
    bounds, guess = [], (u, g)
    for _ in range(_MOST_MESHES):
        space = SmoothSpace(kernels, mesh, degree)
        principle = MaximumPrinciple(kernels, space)
        fit = principle.fit(*guess)
        own = space.nodes.sample(u, "`solution`").reshape(fit.w.shape)
        distance, remainder = space.maximum(fit.w - own), principle.bound(fit)
        bounds.append(np.nan_to_num(distance + remainder, nan=np.inf, posinf=np.inf))
        if np.argmin(bounds) + _PATIENCE < len(bounds):
            break
        if remainder <= max(_SHARP * distance, _ROUND_OFF * space.maximum(fit.w)):
            break
        indicators = function_of(fd.FunctionSpace(mesh, "DG", 0), np.sqrt(fit.squares))
        if not (
            mesh := refine(mesh, bulk_marking(indicators, _FRACTION), degree, most)
        ):
            break
        guess = (w := space.function(fit.w)), Grad(w)
    return float(min(bounds))


class Fit(NamedTuple):
    """A member w of the `SmoothSpace` that nearly solves the problem.

    Attributes
    ----------
    squares
        Each cell's part of the functional that it minimises.
    barrier
        A member ψ that the linearised operator takes to about −1.
    """

    w: np.ndarray
    squares: np.ndarray
    barrier: np.ndarray


class _Iterate(NamedTuple):
    """A w, its states, the kernel's values, and the functional by cell and in all."""

    w: np.ndarray
    states: np.ndarray
    found: np.ndarray
    squares: np.ndarray
    functional: float


class MaximumPrinciple:
    """The principle on one space, for an equation that has its form; collective."""

    def __init__(self, kernels: Kernels, space: SmoothSpace) -> None:
        self._equation, self._space = (equation := kernels.equation), space
        cells, points = space.cells, space.points
        self._comm, self._d = cells.comm, (d := cells.d)
        # The principle is applied where the domain's box is the unit cube.
        units = np.array([range_of(self._comm, axis) for axis in cells.nodes.T])
        self._ball = d**d * (2 if d == 1 else math.pi)
        self._diameter, self._drift = math.sqrt(d) * units.prod() ** (1 / d), 0.0
        self._centre = [largest(self._comm, axis) for axis in cells.nodes.T] - units / 2
        # The functional's weights. In 1D a cell's part is then the square of its norm
        # in L¹, which is the principle's.
        factors = self._diameter**2 / self._ball ** (2 / d) * cells.sizes ** (2 - d)
        self._weights = factors[:, None] * space.measure
        if equation.operator:
            for places in (space.points_at(cells.vertices), points):
                check_coefficients(kernels, places, units)
            A, b, _, _ = equation.operator
            b = ufl.elem_mult(b, ufl.as_vector([*units.prod() ** (1 / d) / units]))
            drift = ufl.sqrt(ufl.dot(b, b)) / _mean_eigenvalue(A)
            self._drift = self._integral(over_controls(kernels, drift, points))
        R, N = _residuals(equation)
        outputs = [R, N, ufl.diff(N, equation.jet.variable)]
        kernel = kernels.maximum(equation.sense * R, outputs)
        self._evaluate = Evaluator(equation, kernel, points, np.zeros(len(points.x)))

    def _integral(self, values: np.ndarray) -> float:
        """Return ∫ (values⁺)ᵈ / (dᵈ ω), where ω is the volume of the unit ball."""
        powers = np.maximum(np.nan_to_num(values, nan=np.inf), 0) ** self._d
        return total(self._comm, self._space.measure.ravel() * powers) / self._ball

    def _interior(self, residual: np.ndarray) -> float:
        """Return C ‖residual⁺‖, by Gilbarg and Trudinger's Lemma 9.4.

        With β and φ the `_integral`s of the drift and of the residual, and any s > 0,
        the maximum over the diameter is at most (φ (exp(β + s) − 1) / s)^(1/d).
        """
        with np.errstate(over="ignore"):
            if not (φ := self._integral(residual)):
                return 0.0
            # The best s is 1 for a large β, and √(2β) for a small one.
            s = math.tanh(math.sqrt(2 * self._drift))
            growth = np.expm1(self._drift + s) / s if s else 1.0
            return float(self._diameter * (φ * growth) ** (1 / self._d))

    def _iterate(self, w: np.ndarray) -> "_Iterate":
        space = self._space
        found = self._evaluate(states := space.states(w))
        squares = self._weights * found[:, 1].reshape(space.measure.shape) ** 2
        squares, misfit = squares.sum(axis=1), space.data - space.trace(w)
        np.add.at(squares, space.facets.cell, (misfit**2).mean(axis=1))
        return _Iterate(w, states, found, squares, total(self._comm, squares))

    def fit(self, u: Function, g: Expr) -> Fit:
        """Return the minimiser of the residuals, by Gauss–Newton from (u, g, Dg)."""
        space, normal = self._space, None
        fields = [space.points.sample(f, "`solution`") for f in (u, g, Grad(g))]
        # The guess is no member of the space, so the first step is from 0.
        w, states = space.zero(), np.hstack(fields)
        at = _Iterate(w, states, self._evaluate(states), w[:, 0], math.inf)
        for _ in range(_MOST_STEPS):
            N, dN = at.found[:, 1], at.found[:, 2:]
            if not (normal and self._equation.affine):
                if normal:
                    normal.destroy()
                normal = NormalEquations(space, dN, self._weights)
            N = N + np.einsum("pi,pi->p", dN, space.states(at.w) - at.states)
            step, before = normal.solve(-N, space.data - space.trace(at.w)), at
            for length in 0.5 ** np.arange(_HALVINGS):
                tried = self._iterate(before.w + length * step)
                if tried.functional < before.functional:
                    at = tried
                    break
            # A short step gains little, however far the minimum is.
            if not at.functional < _STALLED ** (length**2) * before.functional:
                break
        assert normal
        if self._equation.operator:
            barrier = normal.solve(-np.ones(len(states)), 0 * space.data)
        else:
            # Only a paraboloid is sure to make w convex.
            x = space.nodes.x - self._centre
            barrier = -(x**2).sum(axis=1).reshape(w.shape) / (2 * self._d)
        normal.destroy()
        return Fit(at.w, at.squares, barrier)

    def bound(self, fit: Fit) -> float:
        """Return a bound on max |u* − w|.

        C grows exponentially with the drift. But the principle holds for w ± tψ too,
        whose residual has the harmless sign wherever t exceeds w's.
        """
        space, comm = self._space, self._comm
        misfit = space.data - space.trace(fit.w)
        # Between two samples it is taken to rise by no more than from one to the next.
        between = abs(np.diff(misfit, axis=1)).max(axis=1, initial=0)
        on_boundary = largest(comm, abs(misfit).max(axis=1) + between)
        states, ψ = space.states(fit.w), space.states(fit.barrier)
        R, N = self._evaluate(states)[:, :2].T
        # tψ counts in max |w − u|, and again on the boundary.
        cost, tallest = 2 * space.maximum(fit.barrier), 2 * largest(comm, abs(N))
        sides = []
        for sign in (1, -1):
            best = self._interior(sign * R)
            for t in tallest / 2 ** np.arange(_HEIGHTS):
                if cost * t < best:
                    residual = self._evaluate(states + sign * t * ψ)[:, 0]
                    best = min(best, cost * t + self._interior(sign * residual))
            sides.append(best)
        return on_boundary + max(sides)


def _mean_eigenvalue(A: Expr) -> Expr:
    """Return (det A)^(1/d)."""
    return A[0, 0] if A.ufl_shape[0] == 1 else ufl.sqrt(ufl.det(ufl.sym(A)))


def _residuals(equation: Equation) -> tuple[Expr, Expr]:
    """Return R, and a residual that serves Gauss–Newton from afar.

    For Monge–Ampère, R is d ((det H)^(1/d) − f^(1/d)), by Minkowski's inequality. A w
    that is not convex is a supersolution there, and no subsolution: R is −∞.
    """
    N, H = equation.written_residual, equation.jet.H
    if equation.operator:
        return (R := N / _mean_eigenvalue(equation.operator.A)), R
    if equation.jet.d == 1:
        return N, N
    convex = ufl.And(ufl.ge(ufl.det(H), 0), ufl.ge(ufl.tr(H), 0))
    R = 2 * (_mean_eigenvalue(H) - ufl.sqrt(ufl.max_value(equation.determinant, 0)))
    return ufl.conditional(convex, R, -_HUGE), N
