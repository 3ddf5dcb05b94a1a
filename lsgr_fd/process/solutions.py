"""The solutions that a user gives for a process, and the problem as each was solved."""

from collections.abc import Iterable
from dataclasses import fields
from typing import Any

import numpy as np
from firedrake import Constant, Function, MeshGeometry, SpatialCoordinate

from ..elements.elements import Elements
from ..geometry.cells import Cells
from ..problems.base import Problem
from ..problems.coefficients import is_uniform
from ..problems.data.parameters import Parameters
from ..problems.equation import Equation, regimes_of
from ..problems.functional import Functional
from ..problems.implicit import ImplicitStep
from ..results.regimes import joined, parts_of
from ..results.solution import Solution
from ..results.storage import data_of
from ..schemes.model import Model

# That of the nodes, where a mesh stands for the solution; it is the default of `solve`.
_DEGREE = 2


def zero_solution(problem: Problem, mesh: MeshGeometry) -> Solution:
    """Return u = 0, in each of a problem's regimes."""
    elements, count = Elements(mesh, _DEGREE), regimes_of(problem)
    u, g = elements.pair(elements.zero())
    η = elements.by_cell(np.zeros(elements.cells.count), "indicators")
    parts = [
        Solution(u=u, g=g, estimate=0.0, indicators=η, method="monotone")
        for _ in range(count or 1)
    ]
    return joined(parts, [], bool(count))


def dependences_on_u(equation: Equation) -> list[str]:
    """Return the words for each way in which a process depends on u."""
    members = equation.members
    ways = {
        "its control": any(m.control is not None for m in members),
        "where it stops": equation.obstacles,
        "its actions": equation.coupling.actions,
        "an f that reads u": any(m.is_recursive for m in members),
    }
    return [words for words, given in ways.items() if given]


def clocks_among(
    models: list[Model], solutions: list[Solution], time: Constant | None
) -> list[int]:
    """Return the places among the inputs of the Constants that hold the time.

    A file does not say which was `time`, but it has had the time of every step.
    """
    return [
        i
        for i, datum in enumerate(models[0].inputs)
        if datum is time
        or (
            len(solutions) > 1
            and all(
                is_uniform(datum)
                and i < len(m.inputs)
                and [*m.parameters[m.inputs[i]]] == [s.time]
                for m, s in zip(models, solutions, strict=True)
            )
        )
    ]


def models_as_solved(
    problem: Problem, solutions: list[Solution], name: str
) -> list[Model]:
    """Return the problem as each solution was solved, without ∂u/∂t.

    For a solution from a file, or of another problem, that is the problem as it is now,
    with the values then of the Constants that changed in the run.
    """
    steady: dict[Any, Model] = {}
    found, now, changing = [], None, {}
    for k, solution in enumerate(solutions):
        if solution._origin and solution._origin.problem is problem:
            own = solution._origin.model
            if (key := own.equation.jet) not in steady:
                steady[key] = own
                if not own.equation.steady:
                    equation = _without_time(own.equation)
                    steady[key] = Model(equation, own.functional, data=own.inputs)
            found.append(steady[key].bind(own.parameters))
            continue
        if now is None:
            now = Model.of(problem, SpatialCoordinate(solution.mesh), Functional())
            now = now.bind(Parameters.capture(solution.mesh.comm, now.inputs))
            changing = _changing(now, solutions, name)
        then = ((now.inputs[i], values[k]) for i, values in changing.items())
        found.append(now.bind(now.parameters.with_values(then)))
    return found


def _without_time(equation: Equation) -> Equation:
    assert isinstance(equation, ImplicitStep)
    members = {field.name: getattr(equation, field.name) for field in fields(Equation)}
    members["residual"] = members["written_residual"] = equation.spatial_residual
    members["regimes"] = tuple(map(_without_time, equation.regimes))
    return Equation(**members)


def _changing(model: Model, solutions: list[Solution], name: str) -> dict[int, Any]:
    """Return the values in each step of the inputs that a run changed, by their place.

    The inputs are in the order of their creation, and the others' values confirm that.
    """
    records: list[Any] = [*map(data_of, solutions)]
    if not model.inputs or (len(solutions) == 1 and records[0] is None):
        return {}
    if None in records:
        raise ValueError(
            f"`{name}` holds a file of format 3 or earlier, which does not say what "
            "values the problem's Constants, such as `time`, had in each step. Run "
            "`evolve` and save its steps again."
        )
    histories, times = [*zip(*records, strict=False)], [[s.time] for s in solutions]
    changing = {
        i: values
        for i, values in enumerate(histories)
        if values.count(values[0]) < len(values) or [*values] == times
    }
    if any(isinstance(values[0], str) for values in changing.values()):
        raise ValueError(
            f"`{name}` comes from a run in which a Function of the problem changed, "
            "and a file does not keep that. Pass the problem and the solutions of the "
            "run itself, or write that coefficient as a formula in `time`."
        )
    same = all(len(record) == len(model.inputs) for record in records) and all(
        isinstance(values[0], str)
        if not is_uniform(datum)
        else len(values[0]) == model.parameters[datum].size
        and (i in changing or values[0] == model.parameters[datum].tolist())
        for i, (datum, values) in enumerate(zip(model.inputs, histories, strict=True))
    )
    if changing and not same:
        raise ValueError(
            f"`{name}` comes from a run in which a Constant, such as `time`, changed, "
            "and `problem` does not show which that is. Give it the same Constants as "
            "the run's problem, made in the same order, with the others at their "
            "values in the run."
        )
    return changing


def check_fit(equation: Equation, solutions: list[Solution], name: str) -> None:
    """Raise `ValueError` if the solutions cannot be the equation's."""
    count, first = len(equation.regimes), solutions[0]
    if any(s.u.ufl_shape != (count,) * bool(count) for s in solutions):
        raise ValueError(
            f"`{name}` must have as many regimes as `problem`. Pass what `solve` or "
            "`evolve` gave for it, and not one regime of that."
        )
    # Each file has its own copy of the mesh.
    sizes = [Cells(mesh).length for mesh in dict.fromkeys(s.mesh for s in solutions)]
    if len({s.dofs for s in solutions}) > 1 or not np.allclose(sizes, sizes[0], atol=0):
        raise ValueError(
            f"`{name}` must be on one mesh, and of one degree. Pass one run's steps."
        )
    for member, part in zip(equation.members, parts_of(first), strict=True):
        if member.coupling.actions and part.action is None:
            raise ValueError(
                f"`{name}` has no actions, but `problem` has. Pass its own solution."
            )
    steps = [parts_of(s)[0] for s in solutions if s.time is not None]
    decides = equation.obstacles or equation.coupling.actions
    if decides and any(step._decisions is None for step in steps):
        raise ValueError(
            f"`{name}` holds a step in time from a file of format 3 or earlier, which "
            "does not say at which nodes to stop or to act. Run `evolve` and save its "
            "steps again."
        )


def in_forward_order(given: Any, name: str) -> list[Solution]:
    """Return the solutions, from the latest in the time that is left."""
    if isinstance(given, Solution):
        return [given]
    items = (
        [*(given.values() if isinstance(given, dict) else given)]
        if isinstance(given, Iterable)
        else []
    )
    items = [item[-1] if isinstance(item, tuple) and item else item for item in items]
    if not (
        items and all(isinstance(s, Solution) and s.time is not None for s in items)
    ):
        raise TypeError(
            f"`{name}` must be a Solution, all that `evolve` yielded or a mesh, not "
            f"this {type(given).__name__}. Pass solve(problem, mesh) or "
            "list(evolve(...)); an iterator can be used only once."
        )
    items = [s for given in items for s in (*given._between, given)]
    return sorted(items, key=lambda solution: -solution.time)


def forward_times(
    solutions: list[Any], name: str
) -> tuple[np.ndarray, tuple[float, Function]]:
    """Return `Timeline.times` and `Timeline.terminal`, for the solutions of a run."""
    if any(s._previous and s._previous[0] == s.time for s in solutions):
        raise ValueError(
            f"`{name}` comes from a run with `events`, which change u and do not say "
            "what becomes of the state. Follow the process from one event to the next."
        )
    start, u = solutions[-1]._previous or (solutions[-1].time, solutions[-1].u)
    end = solutions[0].time
    return start + end - np.array([s.time for s in solutions]), (end, u)
