"""Nested iteration: solve on each coarser level from the solution on the one below."""

from typing import Protocol, Self

from .newton import Outcome


class Level(Protocol):
    """A scheme's equations at one resolution. Every method is collective."""

    def coarser(self) -> Self | None:
        """Return the next level down, if a solution there would repay its cost."""

    def solve(self, below: Outcome | None) -> Outcome | None:
        """Solve from the solution on a coarser level, or else without a guess.

        Return None if the problem is not well posed on this level.
        """


def nested_iteration(finest: Level, skips: bool = False) -> Outcome | None:
    """Return the solution on the finest coarse level that converged; collective.

    If a level converged in one Newton step, its solution is a good guess two levels up
    as well. With `skips`, the level between is then left out.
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
