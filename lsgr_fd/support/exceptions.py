"""What the library raises and warns."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from firedrake.petsc import PETSc
from mpi4py import MPI


class Step(NamedTuple):
    """The record of one iterate: an entry of ``history``.

    Attributes
    ----------
    estimate : float
        η at the iterate.
    gradient_norm : float
        The norm of the residual, which ``snes_monitor`` prints. For least squares that
        is the gradient of E/2.
    linear_iterations : int
        The Krylov iterations of the step that led here; 0 for the first iterate.
    """

    estimate: float
    gradient_norm: float
    linear_iterations: int


class AccuracyWarning(UserWarning):
    """An answer was returned that the theory or the error estimate does not back."""


class Unsupported(ValueError):
    """One scheme cannot serve a problem, though the problem may be sound."""


def warn(message: str, comm: MPI.Comm, kind: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning at the line that called the library.

    Call this on every rank: a filter that turns warnings into errors must raise on
    all of them.
    """
    frame, level = sys._getframe(), 1
    library = __name__.partition(".")[0] + "."
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(library):
        frame, level = frame.f_back, level + 1
    if comm.rank == 0:
        warnings.warn(message, kind, stacklevel=level)
        return
    # Other ranks raise and record like the first, but do not print.
    printer, warnings.formatwarning = warnings.formatwarning, lambda *_, **__: ""
    try:
        warnings.warn(message, kind, stacklevel=level)
    finally:
        warnings.formatwarning = printer


@contextmanager
def unwrapped() -> Iterator[None]:
    """Raise a callback's own exception, such as Ctrl-C, in place of PETSc's error."""
    try:
        yield
    except PETSc.Error as error:
        cause: BaseException | None = error
        while isinstance(cause, PETSc.Error):
            cause = cause.__cause__
        if cause is None:
            raise
        raise cause from None
