"""The solutions that control a process, by forward time."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
from firedrake import Function, SpatialCoordinate

from ..problems.base import Problem
from ..problems.data.parameters import PRESENT, Parameters
from ..problems.functional import Functional
from ..results.regimes import parts_of
from ..results.solution import Solution
from ..schemes.model import Model

# Times may pass the ends of a run by this part of it, through round-off.
_BEYOND = 1e-9


class Timeline:
    """One steady solution, or those that `evolve` gave.

    A run in the time that is left, from τ₀ to τ₁, controls the times t = τ₀ + τ₁ − τ.

    Attributes
    ----------
    model
        The problem as it was solved; or, for other solutions, as it is now.
    times
        The forward time of each of the `solutions`, if they are a run's.
    terminal
        The time and the u that such a run started from.
    """

    def __init__(self, problem: Problem, given: Any, name: str) -> None:
        self.solutions = solutions = _listed(given, name)
        self.mesh = solutions[0].mesh
        self.degree = solutions[0].degree
        origin = solutions[0]._origin
        self.times, self.terminal = np.zeros(0), None
        self._followed: Sequence[Any] = ()
        if not isinstance(given, Solution):
            self.times, self.terminal = _forward_times(solutions, name)
        self._own = all(
            s._origin
            and s._origin.problem is problem
            and s._origin.model.equation.jet is origin.model.equation.jet
            for s in solutions
        )
        self.model = (
            origin.model.bind(PRESENT)
            if self._own
            else Model.of(problem, SpatialCoordinate(self.mesh), Functional())
        )
        if not all(m.operator or m.feedback for m in self.model.equation.members):
            raise ValueError(
                f"`problem` is a {type(problem).__name__} that describes no random "
                "process. Give a Linear or an HJB problem, or Regimes of those."
            )
        count = len(self.model.equation.regimes)
        if any(
            s.u.ufl_shape != (count,) * bool(count) or s.mesh is not self.mesh
            for s in solutions
        ):
            raise ValueError(
                f"`{name}` must be on one mesh, with as many regimes as `problem`. "
                "Pass what `solve` or `evolve` gave for it, and not one regime of that."
            )
        if any(
            m.coupling.actions and p.action is None
            for m, p in zip(
                self.model.equation.members, parts_of(solutions[0]), strict=True
            )
        ):
            raise ValueError(
                f"`{name}` has no actions, but `problem` has. Pass its own solution."
            )

    def parameters_of(self, k: int) -> Parameters:
        """Return the values of the problem's data that a solution was for."""
        return self.solutions[k]._origin.model.parameters if self._own else PRESENT

    def data_of(self, k: int) -> AbstractContextManager:
        """Give the problem's data those values, for a while."""
        return self.parameters_of(k).restored(self._followed)

    @contextmanager
    def following(self, data: Sequence[Any]) -> Iterator[None]:
        """Let `data_of` leave these Constants and Functions alone, for a while."""
        self._followed = data
        try:
            yield
        finally:
            self._followed = ()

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
            f"`{name}` must be a Solution, or all that `evolve` yielded, not this "
            f"{type(given).__name__}. Pass solve(problem, mesh) or list(evolve(...)); "
            "an iterator can be used only once."
        )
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
