"""Nested iteration: solve on each coarser level from the solution on the one below."""

from typing import Protocol, Self

from .newton import Outcome


class Level(Protocol):
    """A scheme's equations at one resolution. Every method is collective."""

    def coarser(self) -> Self | None:
        """Return the next level down, if a solution there would repay its cost."""

    def solve(self, below: Outcome | None) -> Outcome | None:
        """Solve from the solution on a coarser level, or else from nothing.

        Return None if the level cannot hold the problem.
        """


def nested_iteration(finest: Level, skips: bool = False) -> Outcome | None:
    """Return the best solution on the levels below the finest, if any; collective.

    While one step is enough for a level, it is enough for two levels at once. With
    `skips`, every other level is then left out.
    """
    levels = [finest]
    while level := levels[-1].coarser():
        levels.append(level)
    best, easy = None, False
    for depth in range(len(levels) - 1, 0, -1):
        if skips and easy and depth % 2:
            continue
        outcome, easy = levels[depth].solve(best), False
        if outcome and outcome.converged:
            best, easy = outcome, len(outcome.history) <= 2
    return best
