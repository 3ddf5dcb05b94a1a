"""Solve, estimate, mark and refine."""

from collections.abc import Mapping
from typing import Any

from firedrake import MeshGeometry

from ..geometry.cells import count_unknowns
from ..geometry.refinement import bulk_marking, check_refinable, refine
from ..problems.base import Problem
from ..problems.coefficients import Coefficient
from ..problems.functional import Functional
from ..results.solution import Solution
from ..support.exceptions import warn
from ..support.numbers import check_positive
from ..support.progress import Progress
from .arguments import check_mesh
from .run import Engine

_DEFAULT_DOFS = 100_000
_DOFS_FOR_A_TOLERANCE = 1_000_000
# Each level halves the smallest cell, which must stay far above round-off.
_MOST_LEVELS = 200


def solve_adaptive(
    problem: Problem,
    mesh: MeshGeometry,
    *,
    tolerance: float | None = None,
    max_dofs: float | None = None,
    fraction: float = 0.5,
    degree: int = 2,
    functional: Functional = Functional(),
    solver_parameters: Mapping[str, Any] | None = None,
    initial_guess: Coefficient | Solution = None,
    options_prefix: str | None = "lsgr_",
) -> list[Solution]:
    """Solve on meshes that are refined where the indicators η_K are largest.

    Each solve starts from the one before. The other parameters are those of `solve`.

    Parameters
    ----------
    problem
        The problem. Its coefficients may be Functions or expressions on `mesh`.
    mesh
        The first mesh, of intervals, triangles or tetrahedra.
    tolerance
        Stop once the estimate η is at most this.
    max_dofs
        Stop before a mesh would have more unknowns than this. The default is 100,000,
        or a million if there is a tolerance.
    fraction
        Refine the fewest cells that hold this part of η².

    Returns
    -------
    list of Solution
        One for each mesh, coarse to fine.

    Warns
    -----
    AccuracyWarning
        If it stops short of the tolerance, or the last solution is in doubt.
    """
    check_mesh(mesh)
    check_refinable(mesh)
    goal = 0.0 if tolerance is None else check_positive("tolerance", tolerance)
    if max_dofs is None:
        max_dofs = _DOFS_FOR_A_TOLERANCE if goal else _DEFAULT_DOFS
    check_positive("max_dofs", max_dofs)
    if check_positive("fraction", fraction) > 1:
        raise ValueError(f"`fraction` must be in (0, 1], not {fraction}.")
    engine = Engine(
        problem,
        mesh,
        degree=degree,
        functional=functional,
        solver_parameters=solver_parameters,
        initial_guess=initial_guess,
        options_prefix=options_prefix,
    )
    solutions = []
    with Progress(mesh.comm) as progress:
        while True:
            solutions.append(last := engine.solve())
            progress(
                f"mesh {len(solutions)}: {last.dofs:,} unknowns, "
                f"estimate {last.estimate:.2e}"
            )
            if last.estimate <= goal:
                break
            if (
                len(solutions) >= _MOST_LEVELS
                or last.estimate**2 <= 100 * engine.problem.round_off()
            ):
                limit = "round-off. Raise `tolerance`"
                break
            mesh = refine(mesh, bulk_marking(last.indicators, fraction))
            if count_unknowns(mesh, degree) > max_dofs:
                limit = f"`max_dofs` = {max_dofs:,}. Raise that, or the degree"
                break
            engine.move_to(mesh)
            engine.start_from(last)
    if goal and last.estimate > goal:
        warn(
            f"The estimate is {last.estimate:.2e} at {last.dofs:,} unknowns, short of "
            f"the tolerance {goal:.2e}. Refinement stopped at {limit}.",
            mesh.comm,
        )
    engine.warn()
    return solutions
