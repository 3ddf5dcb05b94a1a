"""The error of a solve that failed."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import firedrake

from ..support.exceptions import Step
from .loading import load
from .solution import Solution


class ConvergenceError(firedrake.ConvergenceError):
    """The iteration did not find a solution of the discrete equations.

    Attributes
    ----------
    solution : Solution or None
        The last iterate. From one rank, it also crosses to another process. A failed
        factorisation for a density or a gradient has none.
    history : list of Step
        Every iterate's record, from the first guess on.
    """

    def __init__(
        self,
        message: str,
        solution: Solution | None = None,
        history: Sequence[Step] = (),
    ) -> None:
        super().__init__(message)
        self._solution: Any = solution
        self.history = list(history)
        self._on_options = False

    @property
    def solution(self) -> Solution:
        """The last iterate."""
        # A pool unpickles in a thread of its own, where PETSc must not be called.
        if isinstance(self._solution, bytes):
            with tempfile.TemporaryDirectory() as folder:
                (path := Path(folder, "iterate.h5")).write_bytes(self._solution)
                self._solution = load(path, comm=firedrake.COMM_SELF)
        return self._solution

    @solution.setter
    def solution(self, solution: Solution) -> None:
        self._solution = solution

    def __reduce__(self) -> tuple[type[Self], tuple[Any, ...]]:
        saved = self._solution
        if isinstance(saved, Solution):
            # One rank may pickle alone, and cannot gather the others' parts.
            saved = _as_bytes(saved) if saved.u.comm.size == 1 else None
        return type(self), (str(self), saved, self.history)


def _as_bytes(solution: Solution) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        solution.save(path := Path(folder, "iterate.h5"))
        return path.read_bytes()


def blame_options(error: ConvergenceError) -> ConvergenceError:
    """Mark a failure as due to the user's choice of solver or limit, and return it."""
    error._on_options = True
    return error


def failed_on_options(error: Exception) -> bool:
    """Return whether a failure was so marked."""
    return isinstance(error, ConvergenceError) and error._on_options
