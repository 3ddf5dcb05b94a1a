"""The optimal control of a solution, as a Function."""

import firedrake as fd
import numpy as np

from ..forms.form import Form
from ..geometry.cells import broken_family, reference_nodes, space_of_shape
from ..geometry.points import Points
from ..kernels.equation import Evaluator
from ..problems.controls import Box, Finite, Interval
from .norms import samples


def optimal_control(form: Form) -> fd.Function | None:
    """Return the control that is best at the iterate, or None; collective.

    It is linear between a cell's vertices, so it stays in a convex control set even
    where it jumps. A control from a finite set is constant on each cell.
    """
    equation, cells, mesh = form.equation, form.cells, form.mesh
    if equation.control is None:
        return None
    degree = 0 if isinstance(equation.controls, Finite) else 1
    V = fd.FunctionSpace(mesh, broken_family(mesh), degree, variant="equispaced")
    X = reference_nodes(V)
    # Stay just inside each cell, since a coefficient may jump across its sides.
    X += 1e-9 * (X.mean(axis=0) - X)
    size, θ = 1 + cells.d + cells.d**2, equation.theta
    state = np.empty((cells.count, len(X), size))
    for part, u, Du, g, Dg in samples(cells, *form.unknowns.pair(), X):
        entries = [u[..., None], θ * g + (1 - θ) * Du, Dg.reshape(*u.shape, cells.d**2)]
        state[part] = np.concatenate(entries, axis=2)
    for condition in form.boundary.conditions if degree else ():
        condition.restrict_policy(X, state)
    points = Points(mesh, cells.points(X).reshape(-1, cells.d))
    search = Evaluator(
        equation, form.kernels.policy, points, np.repeat(cells.sizes, len(X))
    )
    search.refresh()
    values = search(state.reshape(-1, size))
    values = values.reshape(cells.count, len(X), form.kernels.policy.width)
    if isinstance(equation.controls, Interval | Box):
        # Of equally good controls, a cell's nodes must all take the same branch.
        search.controls[0][:] = np.repeat(values[:, 0], len(X), axis=0)
        values = search(state.reshape(-1, size)).reshape(values.shape)
        for i, side in enumerate(equation.controls.intervals):
            if side.periodic and (period := side.hi - side.lo):
                turns = np.round((values[:, :, i] - values[:, :1, i]) / period)
                values[:, :, i] -= period * turns
    V = space_of_shape(mesh, V.ufl_element(), equation.control.ufl_shape)
    control = fd.Function(V, name="control")
    control.dat.data[:] = cells.at_nodes(V, values).reshape(control.dat.data.shape)
    return control
