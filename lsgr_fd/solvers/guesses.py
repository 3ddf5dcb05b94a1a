"""First guesses: from the equation alone, from a user, or from a coarser mesh."""

from collections.abc import Sequence

import numpy as np
from firedrake import Function

from ..diagnostics.coefficients import require_finite
from ..forms.fields import interpolate
from ..forms.form import Form
from ..geometry.cells import Space
from ..geometry.points import Points, evaluate, locate_nodes
from ..problems.coefficients import Coefficient, as_expression, gradient
from ..problems.jet import slices
from ..results.solution import Solution
from ..support.parallel import anywhere


def isotropic_state(form: Form) -> np.ndarray:
    """Return the states (0, 0, tI) that solve the equation; t ≈ 0 where none does."""
    d = form.cells.d
    identity = np.zeros(1 + d + d * d)
    identity[slices(d)[1]] = np.eye(d).ravel()

    def residual(t: np.ndarray) -> np.ndarray:
        # An operator such as log det is undefined below its range.
        N = form.evaluate(t[:, None] * identity)[:, 0]
        return np.where(np.isnan(N), -1, N)

    # Bisect the exponent, because the units are unknown.
    low, high = np.full((2, len(form.h)), [[-40.0], [40.0]])
    sign = np.where(residual(10**low) > 0, -1, 1)
    for _ in range(12):
        middle = (low + high) / 2
        beyond = sign * residual(sign * 10**middle) >= 0
        low, high = np.where(beyond, [low, middle], [middle, high])
    # Newton's method sharpens the 5% that is left.
    t = sign * 10**high
    for _ in range(3):
        tangent = form.evaluate(t[:, None] * identity)
        with np.errstate(all="ignore"):
            better = t - tangent[:, 0] / (tangent[:, 1:] @ identity)
        t = np.where(abs(better - t) < 0.05 * abs(t), better, t)
    return np.where(high < 40, t, 1e-40)[:, None] * identity


def first_tangent(form: Form) -> np.ndarray:
    """Return the tangent at u = 0 of the linear equation that gives the first guess."""
    equation, d = form.equation, form.cells.d
    hessian = slices(d)[1]
    tangent = np.zeros_like(form.tangent.dat.data_ro)
    if equation.start == "tangent":
        form.evaluate(np.zeros_like(form.state.dat.data_ro), out=tangent)
        if not anywhere(form.comm, ~np.isfinite(tangent)):
            return tangent
    state = isotropic_state(form)
    if not form.boundary.anchors():
        # Poisson's equation would leave a constant free.
        form.evaluate(state, out=tangent)
        tangent[:, 0] -= np.einsum("pi,pi->p", tangent[:, 1:], state)
        return tangent
    tangent[:] = 0
    tangent[:, 0] = -d * state[:, hessian.start]
    tangent[:, 1:][:, hessian] = np.eye(d).ravel()
    return tangent


def linearise_at_rest(form: Form) -> None:
    """Give a form the equation's tangent where a solve from nothing starts."""
    state = np.zeros_like(form.state.dat.data_ro)
    if form.equation.start == "isotropic":
        state = isotropic_state(form)
    tangent = np.nan_to_num(form.evaluate(state), posinf=0, neginf=0)
    form.impose(tangent)


def assign_guess(form: Form, guess: Coefficient, name: str = "initial_guess") -> None:
    """Set the iterate to a coefficient and its gradient, or to a `Solution`."""
    form.unknowns.assign(*nodal_values(guess, form.unknowns.V, form, name))


def nodal_values(
    guess: Coefficient, V: Space, form: Form, name: str
) -> list[np.ndarray]:
    """Return u and g at V's nodes, from a coefficient or a `Solution`."""
    if isinstance(guess, Solution):
        return at_nodes((guess.u, guess.g), V, form, name)
    value = as_expression(name, guess, (), x=form.equation.jet.x)
    points = Points(form.mesh, form.cells.node_points(V), V)
    values = form.kernels.data([value, gradient(value, form.cells.d)], name)(points)
    require_finite(name, values[:, 0], points)
    # The gradient of a singular guess may be infinite at a node.
    return [values[:, :1], np.nan_to_num(values[:, 1:], posinf=0, neginf=0)]


def transfer(pair: Sequence[Function], form: Form, name: str) -> None:
    """Set the iterate to a pair (u, g) from any mesh of the domain."""
    form.unknowns.assign(*at_nodes(pair, form.unknowns.V, form, name))


def interpolant(u: Function, form: Form, name: str) -> Function:
    """Return a scalar Function from any mesh of the domain in the space of u."""
    result = Function(form.unknowns.V)
    result.dat.data[:] = at_nodes([u], form.unknowns.V, form, name)[0][:, 0]
    return result


def at_nodes(
    fields: Sequence[Function], V: Space, form: Form, name: str
) -> list[np.ndarray]:
    """Return Functions from one mesh of the domain at the nodes of a form's space."""
    mesh = fields[0].function_space().mesh()
    if mesh is form.mesh:
        return [interpolate(field, V, form.cells) for field in fields]
    if found := locate_nodes(V, mesh):
        return [evaluate(field, *found) for field in fields]
    points = Points(form.mesh, form.cells.node_points(V), V)
    values = [points.sample(field, f"`{name}`") for field in fields]
    require_finite(name, np.hstack(values), points)
    return values
