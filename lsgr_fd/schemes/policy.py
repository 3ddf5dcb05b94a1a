"""What a scheme leaves with its solution, for `Policy` to read. All is collective."""

from dataclasses import replace

from firedrake import Function

from ..elements.elements import Elements
from ..geometry.fields import function_of, on_mesh
from ..kernels.equation import Kernels
from ..results.policy import Policy
from ..results.solution import Solution
from ..support.deferred import deferred
from ..support.parallel import place, worst
from .obstacles import Obstacles
from .stopping import stopping_set

# In a smaller part of the domain, an infinite control comes from the overshoot of g
# beside a kink.
_A_REGION = 0.1


def set_policy(
    solution: Solution,
    kernels: Kernels,
    elements: Elements,
    obstacles: Obstacles | None = None,
    linked: Function | None = None,
    **decisions: Function,
) -> None:
    """Give one regime's solution its policy, its `control` and its `contact`.

    `linked` is what the equation's links read of u, if it has any. The `decisions` are
    further Functions of `Policy`.
    """
    if linked is not None:
        decisions["linked"] = linked
    if obstacles:
        u = solution.u.dat.data_ro
        stops = stopping_set(kernels.reading(linked), elements, obstacles, u)
        decisions["contact"] = function_of(elements.V, stops)
        solution.contact = elements.by_cell(obstacles.by_cells(stops), "contact")
    solution._decisions = decisions
    if kernels.equation.control is None:
        return
    pair = {"u": solution.u.copy(deepcopy=True), "g": solution.g.copy(deepcopy=True)}
    policy, cells = replace(Policy.of(solution, kernels), **pair), elements.cells
    if elements.comm.size == 1:
        solution.control = deferred(lambda: as_solved(policy).control_finder(cells)())
    else:
        # One rank may read it alone, so the others do their part now.
        solution.control = deferred(as_solved(policy).control_finder(cells))


def as_solved(policy: Policy) -> Policy:
    """Return a policy on the mesh in the shape that it had at the solve."""
    assert policy.kernels
    then = policy.kernels.equation.parameters.mesh(policy.u.function_space().mesh())
    fields = {
        k: on_mesh(f, then) for k, f in vars(policy).items() if isinstance(f, Function)
    }
    return replace(policy, **fields)


def infinite_control(policy: Policy, elements: Elements) -> str | None:
    """Return a warning if the best control is infinite in a region."""
    kernels, points = policy.hamiltonian, elements.points
    equation = kernels.equation
    kernel = kernels.maximum(
        equation.sense * equation.written_residual, [equation.control_is_infinite]
    )
    far = policy.search(kernel, points)(policy.states(points))[:, 0]
    if elements.mean(far) < _A_REGION:
        return None
    return (
        "The best control is infinite near "
        f"{place(worst(elements.comm, far, points.x)[1])}, so the problem may have no "
        "finite value. Give `controls` finite ends, or a cost that grows faster."
    )
