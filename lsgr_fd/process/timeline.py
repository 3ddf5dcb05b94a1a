"""The solutions that control a process, by forward time, each with its own data."""

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import fields, replace
from functools import lru_cache
from typing import Any, Self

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
from ..results.evaluation import improved_derivatives
from ..results.policy import Policy
from ..results.regimes import joined, parts_of
from ..results.solution import Solution
from ..results.storage import data_of
from ..schemes.model import Model
from ..schemes.variations import Variation
from ..support.parallel import anywhere
from .process import Process, Regime

# Times may pass the ends of a run by this part of it, through round-off.
_BEYOND = 1e-9
# That of the nodes, where a mesh stands for the solution; it is the default of `solve`.
_DEGREE = 2
# A step reads the policies of at most so many solutions.
_KEPT_POLICIES = 4

Moment = tuple[int, float | None]
"""The number of a solution, and the time if the data read it."""

Replay = Callable[[Parameters], Parameters]
"""Takes the data of a solution to those with which the tape calculates again."""


class Timeline:
    """One steady solution, those that `evolve` gave, or a mesh; all is collective.

    A run in the time that is left, from τ₀ to τ₁, controls the times t = τ₀ + τ₁ − τ. A
    mesh stands for the solution u = 0, and its `time` is t itself.

    Attributes
    ----------
    models
        For each of the `solutions`, the problem with the data that it was solved for.
    times
        The forward time of each, if they are a run's.
    terminal
        The time and the u that such a run started from.
    chooses, reads_time, varies
        Whether the process depends on u; whether its data read a clock; and whether
        they change at all.
    """

    def __init__(
        self, problem: Problem, given: Any, name: str, time: Constant | None = None
    ) -> None:
        self.is_a_mesh = isinstance(given, MeshGeometry)
        if self.is_a_mesh:
            given = _zero(problem, given)
        self.solutions = solutions = _listed(given, name)
        self.mesh, self.degree = solutions[0].mesh, solutions[0].degree
        self.times, self.terminal = np.zeros(0), None
        if not isinstance(given, Solution):
            self.times, self.terminal = _forward_times(solutions, name)
            time = solutions[0]._clock
        self.models = _models(problem, solutions, name)
        self.equation = self.models[0].equation
        if not all(m.operator or m.feedback for m in self.equation.members):
            raise ValueError(
                f"`problem` is a {type(problem).__name__} that describes no random "
                "process. Give a Linear or an HJB problem, or Regimes of those."
            )
        choices = _choices(self.equation)
        if choices and self.is_a_mesh:
            raise ValueError(
                f"`{name}` is a mesh, but the process depends on the solution, through "
                f"{choices[0]}. Pass solve(problem, mesh), or list(evolve(...))."
            )
        _check_fit(self.equation, solutions, name)
        self._clocks = _clocks(self.models, solutions, time)
        self.chooses, self.reads_time = bool(choices), bool(self._clocks)
        self.varies = self.reads_time or any(
            anywhere(
                self.mesh.comm, model.parameters[d] != self.models[0].parameters[e]
            )
            for model in self.models[1:]
            for d, e in zip(model.inputs, self.models[0].inputs, strict=False)
        )
        self._processes: dict[int, Process] = {}
        self._variation: Variation | None = None
        own, models = self.process(self.degree), self.models
        self._policies: Callable[[int], list[Policy]] = lru_cache(_KEPT_POLICIES)(
            lambda k: own.policies(models[k], solutions[k], anew=False)
        )

    def capture(self) -> bool:
        """On a mesh, take the data as they are now; return whether they changed.

        The clock does not count.
        """
        if not self.is_a_mesh:
            return False
        (model,), comm = self.models, self.mesh.comm
        now = Parameters.capture(comm, model.inputs, model.parameters)
        self.models[0] = model.bind(now)
        others = (d for i, d in enumerate(model.inputs) if i not in self._clocks)
        return not all(now.shares(model.parameters, datum) for datum in others)

    def clocks(self, k: int) -> list[Constant]:
        """Return the Constants that hold the time, for the kth solution."""
        return [self.models[k].inputs[i] for i in self._clocks]

    def _at_time(self, k: int, parameters: Parameters, t: float) -> Parameters:
        if self.terminal:
            t = self.times[0] + self.terminal[0] - t
        return parameters.with_values((clock, t) for clock in self.clocks(k))

    def parameters(self, t: float) -> Parameters:
        """Return the data at a time: the nearest solution's, with the clock exact."""
        k = self.shares(t)[0][1]
        return self._at_time(k, self.models[k].parameters, t)

    def process(self, degree: int) -> Process:
        """Return the chains on the nodes of this degree."""
        if degree not in self._processes:
            # Evenly spaced nodes keep a grid of triangles a grid.
            variant = "equispaced" if degree > max(self.degree, 2) else None
            self._processes[degree] = Process(Elements(self.mesh, degree, variant))
        return self._processes[degree]

    def regimes(
        self, k: int, degree: int, replay: Replay | None = None, t: float | None = None
    ) -> list[Regime]:
        """Return the regimes under the kth solution, on the nodes of this degree.

        The data are the solution's own, unless their clock is set to the time t.
        """
        model = self.models[k]
        if replay:
            model = model.bind(replay(model.parameters))
            own = self.process(self.degree)
            policies = own.policies(model, self.solutions[k], anew=True)
        else:
            policies = self._policies(k)
        if t is not None:
            model = model.bind(self._at_time(k, model.parameters, t))
        if self._variation:
            model = self._variation.of(model)
        pairs = zip(policies, model.members, strict=True)
        policies = [replace(policy, kernels=m.kernels) for policy, m in pairs]
        return self.process(degree).under(model, policies)

    def varied(self, variation: Variation) -> Self:
        """Return it with the same policies, and a variation of the chains."""
        other = copy(self)
        other._variation, other._processes = variation, {}
        return other

    def improved(self) -> Self | None:
        """Return it with the control of u plus its error, if it has those.

        A solution between two given times has the error of the one that follows.
        """
        has_a_control = any(m.control is not None for m in self.equation.members)
        if not (has_a_control and _is_judged(self.solutions[0])):
            return None

        def policies(k: int) -> list[Policy]:
            judged = next(filter(_is_judged, self.solutions[k::-1]))
            pairs = zip(self._policies(k), parts_of(judged), strict=True)
            return [
                replace(policy, improved=improved_derivatives(part, policy.u))
                for policy, part in pairs
            ]

        other = copy(self)
        other._policies = lru_cache(_KEPT_POLICIES)(policies)
        return other

    def moments(self, start: float, end: float) -> list[tuple[float, Moment]]:
        """Return the trapezoidal rule between two times, largest weight first."""
        weights: dict[Moment, float] = {}
        for t in (end, start):
            shares = self.shares(t)
            if not self.chooses and (self.reads_time or not self.varies):
                shares = [(1.0, shares[0][1] * self.varies)]
            for share, k in shares:
                moment = k, t if self.reads_time else None
                weights[moment] = weights.get(moment, 0) + share / 2
        return sorted(((w, at) for at, w in weights.items()), key=lambda p: -p[0])

    def check(self, times: list[float]) -> None:
        """Raise `ValueError` unless the solutions cover these times."""
        if not self.terminal:
            return
        first, last = self.times[0], self.terminal[0]
        slack = _BEYOND * (last - first)
        if times[0] < first - slack or times[-1] > last + slack:
            raise ValueError(
                f"`times` run from {times[0]:g} to {times[-1]:g}, but the solutions "
                f"give a policy only from {first:g} to {last:g}. Give times within "
                "those."
            )

    def shares(self, t: float) -> list[tuple[float, int]]:
        """Return the one or two solutions round a time, each with its share."""
        place = (
            float(np.interp(t, self.times, range(len(self.times))))
            if self.terminal
            else 0.0
        )
        k, share = int(place), place % 1
        return sorted(
            [(1 - share, k), *[(share, k + 1)] * (share > _BEYOND)], reverse=True
        )


def _is_judged(solution: Solution) -> bool:
    return solution.max_error is not None and solution.max_error < np.inf


def _zero(problem: Problem, mesh: MeshGeometry) -> Solution:
    """Return u = 0, in each of a problem's regimes."""
    elements, count = Elements(mesh, _DEGREE), regimes_of(problem)
    u, g = elements.pair(elements.zero())
    η = elements.by_cell(np.zeros(elements.cells.count), "indicators")
    parts = [
        Solution(u=u, g=g, estimate=0.0, indicators=η, method="monotone")
        for _ in range(count or 1)
    ]
    return joined(parts, [], bool(count))


def _choices(equation: Equation) -> list[str]:
    """Return the words for each way in which a process depends on u."""
    members = equation.members
    ways = {
        "its control": any(m.control is not None for m in members),
        "where it stops": equation.obstacles,
        "its actions": equation.coupling.actions,
        "an f that reads u": any(m.is_recursive for m in members),
    }
    return [words for words, given in ways.items() if given]


def _clocks(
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


def _models(problem: Problem, solutions: list[Solution], name: str) -> list[Model]:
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


def _check_fit(equation: Equation, solutions: list[Solution], name: str) -> None:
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


def _listed(given: Any, name: str) -> list[Solution]:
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


def _forward_times(
    solutions: list[Any], name: str
) -> tuple[np.ndarray, tuple[float, Function]]:
    if any(s._previous and s._previous[0] == s.time for s in solutions):
        raise ValueError(
            f"`{name}` comes from a run with `events`, which change u and do not say "
            "what becomes of the state. Follow the process from one event to the next."
        )
    start, u = solutions[-1]._previous or (solutions[-1].time, solutions[-1].u)
    end = solutions[0].time
    return start + end - np.array([s.time for s in solutions]), (end, u)
