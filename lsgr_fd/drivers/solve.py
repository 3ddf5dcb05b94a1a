"""Solve a problem on a mesh."""

from collections.abc import Mapping
from typing import Any

from firedrake import MeshGeometry
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, no_annotations, stop_annotating

from ..adjoint.roots import converge_fully
from ..problems.base import Problem
from ..problems.coefficients import Coefficient
from ..problems.functional import Functional
from ..results.solution import Solution
from .run import Run
from .settings import Method, Settings
from .taping import record_solve


class Solver:
    """Solves one problem again and again without a new set-up.

    Each solve reads the problem's Constants and Functions anew, and starts from the
    last solution. If an attribute of the problem has changed, or a Constant that its
    Python reads, it is set up again. The parameters are those of `solve`.
    """

    _exposes_snes = True

    @no_annotations
    def __init__(
        self,
        problem: Problem,
        mesh: MeshGeometry,
        *,
        degree: int = 2,
        method: Method = "auto",
        functional: Functional | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        initial_guess: Coefficient | Solution = None,
        options_prefix: str | None = "lsgr_",
        warn: bool = True,
        appctx: Mapping[str, Any] | None = None,
    ) -> None:
        settings = Settings(
            degree,
            method,
            functional,
            solver_parameters,
            options_prefix,
            warn=warn,
            appctx=appctx,
            exposes_snes=self._exposes_snes,
        )
        self._run = Run(problem, mesh, settings)
        self._run.start_from(initial_guess)

    @property
    @no_annotations
    def snes(self) -> PETSc.SNES:
        """PETSc's nonlinear solver on the finest mesh, for the scheme last in use."""
        return self._run.scheme.snes

    def solve(self) -> Solution:
        """Return the solution for the coefficients' current values.

        Raises
        ------
        ConvergenceError
            If the iteration fails. It holds the last iterate and the history.
        """
        taped, run = annotate_tape(), self._run
        with stop_annotating():
            result = run.solve()
            if taped:
                result = run.accept(converge_fully(result))
            run.warn()
        if taped:
            record_solve(run)
        return result.solution


class _InternalSolver(Solver):
    """A solver that the user never holds."""

    _exposes_snes = False


def solve(
    problem: Problem,
    mesh: MeshGeometry,
    *,
    degree: int = 2,
    method: Method = "auto",
    functional: Functional | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    initial_guess: Coefficient | Solution = None,
    options_prefix: str | None = "lsgr_",
    warn: bool = True,
    appctx: Mapping[str, Any] | None = None,
) -> Solution:
    """Solve N(x, u, ∇u, D²u) = 0 for u and its gradient g together.

    Parameters
    ----------
    problem
        The equation and its boundary data.
    mesh
        A mesh of intervals, triangles, quadrilaterals or tetrahedra. If it belongs to
        a ``MeshHierarchy``, the coarser levels give the first guess and serve
        multigrid.
    degree
        The polynomial degree k of u and g. The error in Y falls like hᵏ.
    method
        "least_squares", which has a proof for convex domains and the Cordes condition;
        "weak", which also serves drift, corners and constraints; "monotone", a Markov
        chain that finds the viscosity solution where u has kinks; or "auto", which
        keeps least squares inside its theory, and else takes the best of them.
    functional
        The choices in least squares' E. Passing one asks for least squares.
    solver_parameters
        PETSc options, flat or nested; see `configs`. They override the defaults. Under
        "auto" the other two schemes read those that start with ``weak_`` and
        ``monotone_``.
    initial_guess
        A coefficient, or an earlier `Solution` on any mesh of the domain.
    options_prefix
        The prefix of the command line's options, which override all others.
    warn
        If False, ``max_error`` is found only when it is read, or where "auto" needs it
        to choose, and there is no warning about its size.
    appctx
        A dictionary for Python preconditioners, as in Firedrake's ``solve``.

    Raises
    ------
    ValueError, TypeError
        For bad input, before the solve.
    ConvergenceError
        If the iteration fails. It holds the last iterate and the history.

    Warns
    -----
    AccuracyWarning
        If ``max_error`` exceeds 2% of the range of u, or the equation is in doubt.
    """
    solver = _InternalSolver(
        problem,
        mesh,
        degree=degree,
        method=method,
        functional=functional,
        solver_parameters=solver_parameters,
        initial_guess=initial_guess,
        options_prefix=options_prefix,
        warn=warn,
        appctx=appctx,
    )
    try:
        return solver.solve()
    finally:
        # A tape solves again with the same solver.
        if not annotate_tape():
            solver._run.release()
