"""Solve a problem on a mesh."""

from collections.abc import Mapping
from typing import Any

from firedrake import MeshGeometry
from firedrake.petsc import PETSc

from ..problems.base import Problem
from ..problems.coefficients import Coefficient
from ..problems.functional import Functional
from ..results.solution import Solution
from .run import Engine


class Solver:
    """Solves one problem again and again without a new set-up.

    Each solve reads the problem's Constants and Functions anew, and starts from the
    last solution. The parameters are those of `solve`.
    """

    def __init__(
        self,
        problem: Problem,
        mesh: MeshGeometry,
        *,
        degree: int = 2,
        functional: Functional = Functional(),
        solver_parameters: Mapping[str, Any] | None = None,
        initial_guess: Coefficient | Solution = None,
        options_prefix: str | None = "lsgr_",
    ) -> None:
        self._engine = Engine(
            problem,
            mesh,
            degree=degree,
            functional=functional,
            solver_parameters=solver_parameters,
            initial_guess=initial_guess,
            options_prefix=options_prefix,
        )

    @property
    def snes(self) -> PETSc.SNES:
        """PETSc's nonlinear solver on the finest mesh."""
        return self._engine.newton.snes

    def solve(self) -> Solution:
        """Return the solution for the coefficients' current values.

        Raises
        ------
        ConvergenceError
            If the iteration fails. It holds the last iterate and the history.
        """
        solution = self._engine.solve()
        self._engine.warn()
        return solution


def solve(
    problem: Problem,
    mesh: MeshGeometry,
    *,
    degree: int = 2,
    functional: Functional = Functional(),
    solver_parameters: Mapping[str, Any] | None = None,
    initial_guess: Coefficient | Solution = None,
    options_prefix: str | None = "lsgr_",
) -> Solution:
    """Minimise the least-squares functional E(u, g) of a problem.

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
    functional
        The choices in E.
    solver_parameters
        PETSc options, flat or nested; see `configs`. They override the defaults.
    initial_guess
        A coefficient, or an earlier `Solution` on any mesh of the domain.
    options_prefix
        The prefix of the command line's options, which override all others.

    Raises
    ------
    ValueError, TypeError
        For bad input, before the solve.
    ConvergenceError
        If the iteration fails. It holds the last iterate and the history.

    Warns
    -----
    AccuracyWarning
        If the theory or the estimate does not back the answer.
    """
    return Solver(
        problem,
        mesh,
        degree=degree,
        functional=functional,
        solver_parameters=solver_parameters,
        initial_guess=initial_guess,
        options_prefix=options_prefix,
    ).solve()
