"""What the maximum principle needs of a problem. Every function is collective."""

from typing import NoReturn

import numpy as np
import ufl
from firedrake import Constant
from scipy.spatial import ConvexHull
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..geometry.cells import Cells, Facets
from ..geometry.points import Points
from ..kernels.equation import Evaluator, Kernels
from ..problems.base import Problem
from ..problems.equation import Equation
from ..problems.hjb import HJB, Isaacs
from ..problems.linear import Linear
from ..problems.monge_ampere import MongeAmpere
from ..support.parallel import largest, place, worst

# A is degenerate where its least eigenvalue is below this part of the largest anywhere.
# The search finds a control to 1e-6, and so a double zero of A to 1e-12.
_DEGENERATE = 1e-10
# A polygon is convex if it fills its hull to this part.
_ROUND_OFF = 1e-10
_CLASSES = "a Linear, HJB or MongeAmpere problem"


def refuse_bound(hypothesis: str, but: str) -> NoReturn:
    """Raise `ValueError` for a hypothesis that fails."""
    raise ValueError(
        f"`error_bound` needs {hypothesis}, but {but}. `max_error` estimates the error "
        "without that hypothesis."
    )


def check_problem_class(problem: Problem) -> None:
    """Refuse a class whose equation the principle is not stated for."""
    if not isinstance(problem, Linear | HJB | MongeAmpere) or isinstance(
        problem, Isaacs
    ):
        refuse_bound(_CLASSES, f"this is of the class {type(problem).__name__}")


def check_form(equation: Equation) -> None:
    """Refuse an equation that is not a Dirichlet problem of a kind that is served."""
    if not equation.steady:
        refuse_bound("a steady problem", "this solution is a step in time")
    others = [c.kind for c in equation.conditions if c.kind != "dirichlet"]
    others += [*equation.obstacles, *(target.name for target in equation.targets)]
    others += ["ergodic"] * equation.ergodic + ["masses"] * bool(equation.masses)
    if other := equation.coupled_by or next(iter(others), None):
        refuse_bound("one equation with Dirichlet data alone", f"this has `{other}`")
    if equation.feedback or equation.control_is_infinite is not None:
        refuse_bound(
            "a bounded set of `controls`",
            "this is a `Feedback` rule" if equation.feedback else "this is unbounded",
        )
    if not equation.operator and equation.determinant is None:
        refuse_bound(_CLASSES, "this has a `residual` of its own")
    f = equation.operator.f if equation.operator else equation.determinant
    if equation.jet.state in extract_type(f, Constant):
        refuse_bound("an `f` that does not read the solution", "this one does")


def check_mesh(cells: Cells, convex: bool) -> None:
    """Refuse a mesh without C¹ elements, or one that is not `convex` as required."""
    needed = "a mesh of intervals or of straight triangles"
    if cells.d > 2:
        refuse_bound(needed, "this one is in 3D")
    if not cells.affine:
        kind = "curved cells" if cells.curved else "quadrilaterals"
        refuse_bound(needed, f"this one has {kind}")
    if cells.is_periodic():
        refuse_bound("Dirichlet data on all sides", "the mesh is periodic")
    if convex and cells.d == 2:
        hull = ConvexHull(Facets(cells).of_all_ranks()[0].reshape(-1, 2))
        if cells.length**2 < hull.volume * (1 - _ROUND_OFF):
            refuse_bound("a convex domain for MongeAmpere", "this one is not convex")


def over_controls(kernels: Kernels, value: Expr, points: Points) -> np.ndarray:
    """Return the largest over the controls of an expression in x and α."""
    equation, count = kernels.equation, len(points.x)
    kernel = kernels.maximum(value, [value])
    state = np.zeros((count, len(equation.jet.state)))
    return Evaluator(equation, kernel, points, np.zeros(count))(state)[:, 0]


def check_coefficients(kernels: Kernels, points: Points, units: np.ndarray) -> None:
    """Refuse a degenerate A or a negative c, on a domain of this extent."""
    assert kernels.equation.operator
    A, _, c, _ = kernels.equation.operator
    comm, scale = points.mesh.comm, ufl.diag(ufl.as_vector([*1 / units]))
    A = scale * ufl.sym(A) * scale
    mean = ufl.tr(A) / len(units)
    traceless = A - mean * ufl.Identity(len(units))
    least = mean - ufl.sqrt(ufl.inner(traceless, traceless) / 2)
    # A coefficient may be undefined at a vertex.
    size, degeneracy, growth = (
        np.nan_to_num(over_controls(kernels, value, points), nan=-np.inf, posinf=0)
        for value in (mean, -least, -c)
    )
    found, x = worst(comm, degeneracy, points.x)
    if -found <= _DEGENERATE * largest(comm, size):
        refuse_bound("a uniformly elliptic `A`", f"it is degenerate at {place(x)}")
    found, x = worst(comm, growth, points.x)
    if found > 0:
        refuse_bound("`c` ≥ 0", f"it is {-found:.3g} at {place(x)}")
