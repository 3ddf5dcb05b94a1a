"""A solution's fields at any points."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from firedrake import Function, MeshGeometry

from ..geometry.cells import Cells
from ..geometry.fields import function_of, interpolate
from ..geometry.points import Points
from ..support.numbers import check_points
from ..support.parallel import anywhere, on_every_rank, place
from .policy import Policy, kernels_of
from .recovery import Derivatives, recovery_of

# A run is read at the same points again and again, so its mesh keeps the last few.
_LAST_POINTS, _FEW_POINTS = "lsgr_last_points", 10_000
# The derivatives of u, by order.
_DERIVATIVES = "u", "g", "hessian"
# An estimate may be a third of the error, so only a miss of ∇u that is this many times
# as large shows a layer. A smaller one varies over at least a quarter of a cell.
_SURE, _RESOLVED = 3, 4
_ROUND_OFF = 1e-9
# The fields, and for those that a solution may lack, the problems that have them.
_WHAT = {
    **dict.fromkeys(_DERIVATIVES),
    "control": "an HJB problem",
    "contact": "a problem with an obstacle",
    "action": "a problem with actions or switches",
    "impulse": "a problem with an Impulse",
}


def located(mesh: MeshGeometry, given: Any, name: str) -> Points:
    """Return a user's points, or raise an error on every rank; collective."""
    d = mesh.geometric_dimension
    x = on_every_rank(mesh.comm, lambda: check_points(name, given, d))
    last, points = getattr(mesh, _LAST_POINTS, (x, None))
    if points and not (
        anywhere(mesh.comm, not np.array_equal(x, last)) or points.is_stale()
    ):
        return points
    points = Points(mesh, Cells(mesh).wrapped(x := x.copy()))
    if (outside := points.outside) is not None:
        raise ValueError(
            f"{name} holds the point {place(outside)}, which is outside the mesh. Give "
            "points of the domain."
        )
    if not anywhere(mesh.comm, len(x) > _FEW_POINTS):
        setattr(mesh, _LAST_POINTS, (x, points))
    return points


def _choice(solution: Any, what: str) -> Any:
    """Return any Function of a choice; for the control, a symbol of its shape."""
    if what == "control" and (kernels := kernels_of(solution)):
        return kernels.equation.control
    return getattr(solution, what)


def lacks(solution: Any, what: str) -> bool:
    """Return whether `what` names a choice that one regime's problem does not have."""
    choices = [name for name, problems in _WHAT.items() if problems]
    return what in choices and _choice(solution, what) is None


def _points_for(
    solution: Any, given: Any, what: str, names: list[str]
) -> tuple[Points, tuple[int, ...]]:
    """Check the arguments, and return the points with the shape of the answer."""
    if not (isinstance(what, str) and what in names):
        raise ValueError(f"`what` must be one of {names}, not {what!r}.")
    if lacks(solution, what):
        raise ValueError(
            f'`what` is "{what}", but only {_WHAT[what]} has one. Ask for "u" or "g".'
        )
    points = located(solution.mesh, given, "`points`")
    count, d = points.x.shape
    shape = (
        _choice(solution, what).ufl_shape
        if _WHAT[what]
        else (d,) * _DERIVATIVES.index(what)
    )
    return points, (count, *shape)


def evaluate(solution: Any, given: Any, what: str) -> np.ndarray:
    """Return what `Solution.evaluate` does; collective."""
    points, shape = _points_for(solution, given, what, [*_WHAT])
    if _WHAT[what]:
        return Policy.of(solution).at(points, what).reshape(shape)
    order = _DERIVATIVES.index(what)
    derivatives = Derivatives.of(solution) if order else Derivatives(solution.u)
    return derivatives.at(points, order).reshape(shape)


def evaluate_error(solution: Any, given: Any, what: str) -> np.ndarray:
    """Return what `Solution.evaluate_error` does; collective.

    It is the distance from the same field of u plus its estimated error.
    """
    points, shape = _points_for(solution, given, what, [*_DERIVATIVES, "control"])
    policy = Policy.of(solution) if what == "control" else None
    if solution.u_error is None or (policy and not policy.kernels):
        raise ValueError(
            f'The file that this solution was loaded from holds no error of "{what}". '
            "Solve again, with it as `initial_guess`, and save that."
        )
    if not np.isfinite(solution.max_error):
        return np.full(shape, np.inf)
    improved = cache(partial(improved_derivatives, solution))
    sizes = partial(_error_of_derivative, solution, improved, points)
    if policy:
        return policy.error_at(points, improved(), sizes).reshape(shape)
    return sizes(_DERIVATIVES.index(what)).reshape(shape)


def _error_of_derivative(
    solution: Any, improved: Callable[[], Derivatives], points: Points, order: int
) -> np.ndarray:
    """Return the size of the error of u's nth gradient, a row to a point."""
    what = _DERIVATIVES[order]
    if not order:
        return abs(points.sample(solution.u_error, what))
    found = Derivatives.of(solution)

    def resolved(n: int, spreads: bool) -> np.ndarray:
        """Return the error of the nth gradient, but for any layer."""
        errors = abs(improved().at(points, n) - found.at(points, n))
        if not spreads:
            return errors
        spread = points.sample(recovery_of(solution.u).spread(n), what)
        return np.maximum(errors, spread / 2)

    # The chain has no companion of a higher degree, to show the recovery's own error.
    # That is about the distance of its fits from their middle.
    errors = resolved(order, solution.method == "monotone")
    if (layers := layers_of(solution)) is not None:
        rows, H = points.sample(layers, what), found.at(points, 2)
        at_sides = _in_layers(rows, resolved(1, True), H)
        errors = np.maximum(errors, at_sides[order - 1])
    return errors


def layers_of(solution: Any) -> Function | None:
    """Return one regime's `missed_layers`, found now if need be; collective."""
    if solution._layers is None and solution._origin:
        solution._layers = solution._origin.missed_layers(solution)
    return solution._layers


def _in_layers(
    rows: np.ndarray, doubt: np.ndarray, H: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the errors of ∇u and D²u, given the rows of `layers_of` at some points.

    Both decay as exp(−distance/width), and the second is the first over the width.
    `doubt` is the error of ∇u outside the layer, and H is D²u there.
    """
    nearness = rows[:, :1].clip(_ROUND_OFF, 1)
    rate, depth, slope = np.split(abs(rows[:, 1:]) / nearness, [1, 2], axis=1)
    miss, doubt, H = (
        np.linalg.norm(v, axis=1, keepdims=True) for v in (slope, doubt, H)
    )
    # If the data need no layer, the miss is only the error of ∇u. At a side that
    # may be as large as a chord's.
    is_sure = miss > _SURE * doubt + H * depth / _RESOLVED
    rate = np.where(is_sure, rate, np.minimum(rate, _RESOLVED))
    of_g = slope * nearness * np.exp(-rate * (1 - nearness))
    over_width = slope / np.where(miss > 0, miss * depth, 1) * rate
    return of_g, (of_g[:, :, None] * over_width[:, None]).reshape(
        -1, slope.shape[1] ** 2
    )


def improved_derivatives(solution: Any, other: Function | None = None) -> Derivatives:
    """Return those of u, or of an `other`, plus the signed error of u; collective."""
    found, cells = solution._estimate(), Cells(solution.mesh)
    parts = (
        solution.u if other is None else other,
        found.u_error if found.signed_error is None else found.signed_error,
    )
    V = max(parts, key=lambda f: f.ufl_element().degree()).function_space()
    u, error = (interpolate(f, V, cells) for f in parts)
    return Derivatives(function_of(V, u + error))
