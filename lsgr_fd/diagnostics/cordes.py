"""The Cordes condition, under which the method's theory holds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, MeshGeometry
from scipy.optimize import minimize_scalar

from ..elements.linearised import Linearised
from ..geometry.cells import Cells
from ..geometry.points import Points
from ..kernels.equation import Evaluator, Kernels
from ..support.parallel import largest, place, worst

# Stands for the ratio where the condition fails for every ε; the search needs it
# finite.
_FAILS = 1e100
# The part of the way from a vertex to the centre at which a cell's data are its own.
_JUST_INSIDE = 1e-6
# The powers of ten that 1/λ is tried at, in the units of b and c; the accuracy to which
# the best is then found; and the ε that is zero but for round-off.
_EXPONENTS, _DIGITS, _ROUND_OFF = np.arange(-4.0, 9), 1e-5, 1e-12

Ratios = Callable[[float], np.ndarray]
"""Maps 1/λ, which is 0 for the principal part alone, to the ratio at each point."""


@dataclass(frozen=True)
class CordesReport:
    """How far a problem satisfies the Cordes condition.

    Attributes
    ----------
    holds
        Whether ε > 0.
    epsilon
        The largest ε, which is at most 1. It is negative if the condition fails.
    weight
        The best λ, or None if b and c vanish.
    point
        The place where ε is attained.
    """

    holds: bool
    epsilon: float
    weight: float | None
    point: tuple[float, ...]

    def __str__(self) -> str:
        weight = "" if self.weight is None else f" at λ = {self.weight:.3g}"
        return (
            f"The Cordes condition {'holds' if self.holds else 'fails'}: ε = "
            f"{self.epsilon:.3g}{weight}, worst at {place(np.array(self.point))}."
        )


def _ratio(trace: Any, square: Any, b2: Any, c: Any, t: Any) -> Any:
    """Return (|A|² + |b|²/2λ + (c/λ)²) / (tr A + c/λ)² with t = 1/λ."""
    return (square + b2 * t / 2 + (c * t) ** 2) / (trace + c * t) ** 2


def of_coefficients(kernels: Kernels, mesh: MeshGeometry) -> CordesReport:
    """Report on a problem's own A, b and c, over the domain and the control set."""
    cells, equation = Cells(mesh), kernels.equation
    # Extremes often lie on the boundary, so sample just inside the vertices too.
    centre = cells.vertices.mean(axis=0)
    X = np.vstack(
        [cells.rule(3)[0], cells.vertices + _JUST_INSIDE * (centre - cells.vertices)]
    )
    points = Points(mesh, cells.points(X).reshape(-1, cells.d))
    assert equation.operator
    A, b, c, _ = equation.operator
    t, wants_scale = Constant(0.0), Constant(1.0)
    # UFL refuses to divide by a literal zero, even in a branch that is not taken.
    trace = ufl.tr(A) + Constant(0.0)
    ratio = _ratio(trace, ufl.inner(A, A), ufl.dot(b, b), c, t)
    ratio = ufl.conditional(ufl.gt(trace + c * t, 0), ratio, _FAILS)
    lower = ufl.conditional(
        ufl.gt(trace, 0), ufl.max_value(abs(c) / trace, ufl.dot(b, b) / trace**2), 0
    )
    # One kernel gives the size of b and c against A, and then the ratios.
    objective = ufl.conditional(ufl.gt(wants_scale, 0), lower, ratio)
    kernel = kernels.maximum(objective, [objective], jointly=True)
    evaluate = Evaluator(equation, kernel, points, np.zeros(len(points.x)))
    state = np.zeros((len(points.x), len(equation.jet.state)))

    def ratios(value: float) -> np.ndarray:
        t.assign(value)
        return evaluate(state)[:, 0]

    scale = largest(mesh.comm, ratios(0))
    wants_scale.assign(0)
    return _best(ratios, scale, points)


def of_linearised(linearised: Linearised) -> CordesReport:
    """Report on a linearised equation, at the quadrature points."""
    A, b, c = linearised.coefficients
    trace, square = np.einsum("pii->p", A), np.einsum("pij,pij->p", A, A)
    b2 = np.einsum("pi,pi->p", b, b)

    def ratios(t: float) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.where(trace + c * t > 0, _ratio(trace, square, b2, c, t), _FAILS)

    with np.errstate(all="ignore"):
        lower = np.where(trace > 0, np.maximum(abs(c) / trace, b2 / trace**2), 0)
    elements = linearised.elements
    return _best(ratios, largest(elements.comm, np.nan_to_num(lower)), elements.points)


def _best(ratios: Ratios, scale: float, points: Points) -> CordesReport:
    """Find the best λ; `scale` is the size of b and c in its units."""
    comm, d = points.mesh.comm, points.x.shape[1]

    def at(exponent: float) -> float:
        return largest(comm, np.nan_to_num(ratios(10**exponent / scale), nan=_FAILS))

    t, offset = 0.0, d - 1
    if scale > 0:
        grid = _EXPONENTS
        start = grid[np.argmin([at(exponent) for exponent in grid])]
        found = minimize_scalar(
            at,
            bounds=(start - 1, start + 1),
            method="bounded",
            options={"xatol": _DIGITS},
        )
        t, offset = 10**found.x / scale, d
    ratio, point = worst(comm, np.nan_to_num(ratios(t), nan=_FAILS), points.x)
    epsilon = min(1 / ratio - offset, 1.0)
    weight = float(1 / t) if t else None
    return CordesReport(epsilon > _ROUND_OFF, epsilon, weight, tuple(point.tolist()))
