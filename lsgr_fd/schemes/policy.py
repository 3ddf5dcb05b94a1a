"""The optimal control of a solution, as a Function and at any points."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from firedrake import Function
from ufl.classes import Grad

from ..elements.confinement import confine
from ..elements.elements import Elements, Pair
from ..geometry.cells import (
    broken_family,
    reference_nodes,
    space_of_shape,
)
from ..geometry.fields import function_of
from ..geometry.points import Points
from ..kernels.equation import Evaluator, Kernels
from ..problems.controls import Box, Finite, Interval
from ..problems.jet import blend
from ..results.norms import samples
from ..results.solution import Solution
from ..support.parallel import place, worst
from .obstacles import Obstacles
from .sides.boundary import Boundary
from .sides.side import Side

# The part of the way to a cell's centre at which its coefficients count as its own.
_JUST_INSIDE = 1e-9
# In less of the domain, an infinite control comes from the slopes beside a kink.
_A_REGION = 0.1


def set_policy(
    solution: Solution,
    kernels: Kernels,
    elements: Elements,
    obstacles: Obstacles | None = None,
    linked: Function | None = None,
) -> None:
    """Give one regime's solution its control and its contact set; collective.

    `linked` is what the equation's links read of u, if it has any.
    """
    solution._linked = linked if kernels.equation.has_controlled_links else None
    kernels, pair = kernels.reading(solution._linked), (solution.u, solution.g)
    sides = Boundary.of(kernels, elements, 1).sides
    solution.control = optimal_control(kernels, elements, sides, pair, 1)
    if obstacles:
        contact = obstacles.contact(solution.u.dat.data_ro)
        solution.contact = elements.by_cell(contact, "contact")


def optimal_control(
    kernels: Kernels, elements: Elements, sides: Sequence[Side], pair: Pair, θ: float
) -> fd.Function | None:
    """Return the control that is best at (u, g), with this θ in p, or None; collective.

    It is linear between a cell's vertices, so it stays in a convex control set even
    where it jumps. A control from a finite set is constant on each cell.
    """
    equation, cells, mesh = kernels.equation, elements.cells, elements.mesh
    if equation.control is None:
        return None
    degree = 0 if isinstance(equation.controls, Finite) else 1
    V = fd.FunctionSpace(mesh, broken_family(mesh), degree, variant="equispaced")
    X = reference_nodes(V)
    X += _JUST_INSIDE * (X.mean(axis=0) - X)
    size = 1 + cells.d + cells.d**2
    state = np.empty((cells.count, len(X), size))
    for part, u, Du, g, Dg in samples(cells, *pair, X):
        entries = [u[..., None], blend(θ, g, Du), Dg.reshape(*u.shape, cells.d**2)]
        state[part] = np.concatenate(entries, axis=2)
    for side in sides if degree else ():
        state = side.restrict_policy(X, state)
    points = Points(mesh, cells.points(X).reshape(-1, cells.d))
    search = Evaluator(equation, kernels.policy, points, np.repeat(cells.sizes, len(X)))
    values = search(state.reshape(-1, size))
    values = values.reshape(cells.count, len(X), kernels.policy.width)
    if isinstance(equation.controls, Interval | Box):
        # Of equally good controls, a cell's nodes must all take the same branch.
        first = np.repeat(search.controls[:: len(X)], len(X), axis=0)
        steps = equation.control_set().bounds()[2]
        rows = np.flatnonzero(~(abs(search.controls - first) <= steps).all(axis=1))
        again = search.at(rows)
        again.controls[:] = first[rows]
        values.reshape(-1, values.shape[2])[rows] = again(state.reshape(-1, size)[rows])
        for i, interval in enumerate(equation.controls.intervals):
            if not (isinstance(interval, Interval) and interval.periodic):
                continue
            if period := interval.hi - interval.lo:
                turns = np.round((values[:, :, i] - values[:, :1, i]) / period)
                values[:, :, i] -= period * turns
    V = space_of_shape(mesh, V.ufl_element(), equation.control.ufl_shape)
    return function_of(V, cells.at_nodes(V, values), "control")


def states_at(pair: Pair, points: Points) -> np.ndarray:
    """Return the rows (u, g, Dg) at any points; collective."""
    return np.hstack([points.sample(f, "`solution`") for f in (*pair, Grad(pair[1]))])


def control_at(kernels: Kernels, pair: Pair, points: Points) -> np.ndarray:
    """Return the best control at any points; on a confined side, one that stays."""
    search = Evaluator(
        kernels.equation, kernels.policy, points, np.zeros(len(points.x))
    )
    return search(confine(kernels, points, states_at(pair, points)))


def endless_control(kernels: Kernels, elements: Elements, pair: Pair) -> str | None:
    """Return a warning if the best control is infinite in a region; collective."""
    equation, points = kernels.equation, elements.points
    kernel = kernels.maximum(
        equation.sense * equation.written_residual, [equation.endless]
    )
    far = Evaluator(equation, kernel, points, elements.h)(states_at(pair, points))[:, 0]
    if elements.mean(far) < _A_REGION:
        return None
    return (
        "The best control is infinite near "
        f"{place(worst(elements.comm, far, points.x)[1])}, so the problem may have no "
        "finite value. Give `controls` finite ends, or a cost that grows faster."
    )
