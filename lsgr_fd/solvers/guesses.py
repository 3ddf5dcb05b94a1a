"""First guesses: from the equation alone, from a user, or from a coarser mesh."""

import numpy as np
from firedrake import Function

from ..diagnostics.coefficients import require_finite
from ..forms.form import Discretisation
from ..geometry.points import Points, evaluate, locate_nodes
from ..kernels.pointwise import Pointwise
from ..problems.coefficients import Coefficient, as_expression, gradient
from ..problems.jet import slices
from ..results.solution import Solution
from ..support.parallel import anywhere


def isotropic_state(problem: Discretisation) -> np.ndarray:
    """Return the states (0, 0, tI) that solve the equation; t ≈ 0 where none does."""
    d = problem.cells.d
    identity = np.zeros(1 + d + d * d)
    identity[slices(d)[1]] = np.eye(d).ravel()

    def residual(t: np.ndarray) -> np.ndarray:
        # An operator such as log det is undefined below its range.
        N = problem.evaluate(t[:, None] * identity)[:, 0]
        return np.where(np.isnan(N), -1, N)

    # Bisect the exponent, because the units are unknown.
    low, high = np.full((2, len(problem.h)), [[-40.0], [40.0]])
    sign = np.where(residual(10**low) > 0, -1, 1)
    for _ in range(12):
        middle = (low + high) / 2
        beyond = sign * residual(sign * 10**middle) >= 0
        low, high = np.where(beyond, [low, middle], [middle, high])
    # Newton's method sharpens the 5% that is left.
    t = sign * 10**high
    for _ in range(3):
        tangent = problem.evaluate(t[:, None] * identity)
        with np.errstate(all="ignore"):
            better = t - tangent[:, 0] / (tangent[:, 1:] @ identity)
        t = np.where(abs(better - t) < 0.05 * abs(t), better, t)
    return np.where(high < 40, t, 1e-40)[:, None] * identity


def first_tangent(problem: Discretisation) -> np.ndarray:
    """Return the tangent at u = 0 of the linear equation that gives the first guess."""
    model, d = problem.model, problem.cells.d
    hessian = slices(d)[1]
    tangent = np.zeros_like(problem.forms.tangent.dat.data_ro)
    if model.start == "tangent":
        problem.evaluate(np.zeros_like(problem.forms.state.dat.data_ro), out=tangent)
        if not anywhere(problem.comm, ~np.isfinite(tangent)):
            return tangent
    state = isotropic_state(problem)
    if not problem.boundary.fixed:
        # Poisson's equation would leave a constant free.
        problem.evaluate(state, out=tangent)
        tangent[:, 0] -= np.einsum("pi,pi->p", tangent[:, 1:], state)
        return tangent
    tangent[:] = 0
    tangent[:, 0] = -d * state[:, hessian.start]
    tangent[:, 1:][:, hessian] = np.eye(d).ravel()
    return tangent


def assign_guess(
    problem: Discretisation, guess: Coefficient, name: str = "initial_guess"
) -> None:
    """Set the iterate to a coefficient and its gradient, or to a `Solution`."""
    if isinstance(guess, Solution):
        transfer((guess.u, guess.g), problem, name)
        return
    value = as_expression(name, guess, (), x=problem.model.jet.x)
    slope = gradient(value, problem.cells.d)
    points = _nodes(problem)
    values = Pointwise([value, slope], name=f"`{name}`")(points)
    require_finite(name, values[:, 0], points)
    # The gradient of a singular guess may be infinite at a node.
    slopes = np.nan_to_num(values[:, 1:], posinf=0, neginf=0)
    problem.forms.assign(values[:, 0], slopes)


def transfer(pair: tuple[Function, ...], problem: Discretisation, name: str) -> None:
    """Set the iterate to a pair (u, g) from any mesh of the domain."""
    if found := locate_nodes(problem.forms.V, pair[0].function_space().mesh()):
        u, g = (evaluate(part, *found) for part in pair)
    else:
        points = _nodes(problem)
        u, g = (points.sample(part, f"`{name}`") for part in pair)
        require_finite(name, np.hstack([u, g]), points)
    problem.forms.assign(u, g)


def interpolant(u: Function, problem: Discretisation, name: str) -> Function:
    """Return a scalar Function from any mesh of the domain in the space of u."""
    points = _nodes(problem)
    result = Function(points.space)
    result.dat.data[:] = points.sample(u, f"`{name}`")[:, 0]
    return result


def _nodes(problem: Discretisation) -> Points:
    V = problem.forms.V
    return Points(problem.mesh, problem.cells.node_points(V), V)
