"""Where the time goes: a line of progress on a terminal, and PETSc's log events."""

import sys
import time
from collections.abc import Callable
from typing import Any, Self, TypeVar

from firedrake.petsc import PETSc
from mpi4py import MPI

F = TypeVar("F", bound=Callable[..., Any])
# The seconds for which a line stays, so that it can be read.
_PAUSE = 0.1


class ProgressLine:
    """A line on rank 0's standard error, if a terminal, that each call overwrites."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._active = comm.rank == 0 and sys.stderr.isatty()
        self._shown: float | None = None

    def __call__(self, text: str) -> None:
        """Show the text, unless the last one is very recent."""
        now = time.monotonic()
        if self._active and (self._shown is None or now - self._shown > _PAUSE):
            # The cursor ends at the left, so a user's own output overwrites the line.
            print(f"\r\033[K{text}\r", end="", file=sys.stderr, flush=True)
            self._shown = now

    def clear(self) -> None:
        """Remove the line."""
        if self._shown is not None:
            print("\r\033[K", end="", file=sys.stderr, flush=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.clear()


def phase(name: str) -> Callable[[F], F]:
    """Return a decorator that counts a function's time in ``-log_view``'s lsgr_name."""
    return PETSc.Log.EventDecorator(f"lsgr_{name}")
