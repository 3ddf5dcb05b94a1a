"""The solutions that control a process, by forward time, each with its own data."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
from firedrake import Constant, MeshGeometry

from ..elements.elements import Elements
from ..problems.base import Problem
from ..problems.data.parameters import Parameters
from ..results.evaluation import improved_derivatives
from ..results.policy import Policy
from ..results.regimes import parts_of
from ..results.solution import Solution
from ..schemes.variations import Variation
from ..support.parallel import anywhere
from .process import Process, Regime
from .solutions import (
    check_fit,
    clocks_among,
    dependences_on_u,
    forward_times,
    in_forward_order,
    models_as_solved,
    zero_solution,
)

# Times may pass the ends of a run by this part of it, through round-off.
_BEYOND = 1e-9
# A step reads the policies of at most so many solutions.
_KEPT_POLICIES = 4

SAMPLES = 100
"""Data that read the time are sampled at least so often over a run."""

Instant = tuple[int, float | None]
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
            given = zero_solution(problem, given)
        self.solutions = solutions = in_forward_order(given, name)
        self.mesh, self.degree = solutions[0].mesh, solutions[0].degree
        self.times, self.terminal = np.zeros(0), None
        if not isinstance(given, Solution):
            self.times, self.terminal = forward_times(solutions, name)
            time = solutions[0]._clock
        self.models = models_as_solved(problem, solutions, name)
        self.equation = self.models[0].equation
        if not all(m.operator or m.feedback for m in self.equation.members):
            raise ValueError(
                f"`problem` is a {type(problem).__name__} that describes no random "
                "process. Give a Linear or an HJB problem, or Regimes of those."
            )
        choices = dependences_on_u(self.equation)
        if choices and self.is_a_mesh:
            raise ValueError(
                f"`{name}` is a mesh, but the process depends on the solution, through "
                f"{choices[0]}. Pass solve(problem, mesh), or list(evolve(...))."
            )
        check_fit(self.equation, solutions, name)
        self._clocks = clocks_among(self.models, solutions, time)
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
        k = self.interpolation(t)[0][1]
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

    def trapezoidal_rule(self, start: float, end: float) -> list[tuple[float, Instant]]:
        """Return the trapezoidal rule between two times, largest weight first."""
        weights: dict[Instant, float] = {}
        for t in (end, start):
            shares = self.interpolation(t)
            if not self.chooses and (self.reads_time or not self.varies):
                shares = [(1.0, shares[0][1] * self.varies)]
            for share, k in shares:
                instant = k, t if self.reads_time else None
                weights[instant] = weights.get(instant, 0) + share / 2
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

    def interpolation(self, t: float) -> list[tuple[float, int]]:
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
