"""A chain's iterate as a `Solution`. Every function is collective."""

import numpy as np
from firedrake import Function

from ...geometry.cells import lagrange
from ...geometry.fields import by_cell, function_of
from ...results.solution import Solution
from ..coupling.links import as_function
from ..policy import optimal_control
from .policy import Policy
from .rungs import Rungs


def solution_in(rungs: Rungs, at: Policy, shift: float) -> Solution:
    """Return one regime's solution, with this taken off u."""
    elements, obstacles, own = rungs.elements, rungs.obstacles, at.u[at.chain.level.own]
    pair = u, g = elements.pair(np.column_stack([own, at.gradient()]))
    linked = None
    if at.jets.linked is not None and rungs.equation.has_controlled_links:
        linked = as_function(elements, at.jets.linked)
    control = optimal_control(
        rungs.model.kernels.reading(linked), elements, rungs.boundary.sides, pair, θ=1
    )
    u.dat.data[:] -= shift
    squares = by_cell(elements.V, at.squares).mean(axis=1) * elements.cells.volumes
    solution = Solution(
        u=u,
        g=g,
        estimate=float(np.sqrt(elements.comm.allreduce(squares.sum()))),
        indicators=elements.by_cell(np.sqrt(squares), "indicators"),
        control=control,
        method="monotone",
        ergodic_constant=at.constant if rungs.equation.ergodic else None,
    )
    if obstacles:
        touching = np.where(at.rows.contact < 0, obstacles.values[:, 0], own)
        touching = np.where(at.rows.contact > 0, obstacles.values[:, 1], touching)
        solution.contact = elements.by_cell(obstacles.contact(touching), "contact")
    if linked is not None:
        linked.dat.data[:] -= shift
    solution._linked = linked
    solution.action, solution.impulse = _actions(rungs, at)
    return solution


def _actions(rungs: Rungs, at: Policy) -> tuple[Function | None, Function | None]:
    """Return the median action of each cell's nodes, and the best size."""
    elements, actions = rungs.elements, at.chain.actions
    if not (actions and at.acts):
        return None, None
    shown = np.array([*(action.number for action in actions.kernels.actions), -1.0])
    taken = shown[np.where(at.rows.free, at.acts[0].which, -1)]
    central = np.quantile(by_cell(elements.V, taken), 0.5, axis=1, method="higher")
    impulse = None
    if width := actions.kernels.width:
        shape = (
            (width,)
            if any(
                a.sizes.control.ufl_shape for a in actions.kernels.actions if a.sizes
            )
            else ()
        )
        impulse = function_of(
            lagrange(elements.mesh, elements.degree, shape),
            actions.sizes(at.everyone, at.jets),
            "impulse",
        )
    return elements.by_cell(central, "action"), impulse
