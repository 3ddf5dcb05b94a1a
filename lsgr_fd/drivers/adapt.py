"""Solve, estimate, mark and refine."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake import Function, MeshGeometry

from ..adjoint.block import refuse_annotation
from ..geometry.cells import cell_values, count_unknowns
from ..geometry.refinement import bulk_marking, check_refinable, refine
from ..problems.base import Problem
from ..problems.coefficients import Coefficient
from ..problems.functional import Functional
from ..results.solution import Solution
from ..schemes.scheme import Result
from ..support import exceptions
from ..support.numbers import check_positive
from ..support.parallel import largest
from ..support.progress import ProgressLine
from .arguments import check_mesh
from .run import Run
from .settings import Method, Settings

# The unknowns that take seconds, and those that a small machine can hold.
_DEFAULT_DOFS = 100_000
_DOFS_FOR_A_GOAL = 1_000_000
# Each level halves the smallest cell, which must stay far above round-off.
_MOST_LEVELS = 200
# Refinement follows noise once η² is within this factor of its round-off.
_ABOVE_ROUND_OFF = 100
# A cell is marked if the error varies in it by this part of the most that it does in
# any, and by this part of the goal. Lower marks more cells on fewer meshes.
_OF_THE_WORST, _OF_THE_GOAL = 1 / 4, 1 / 2


def solve_adaptive(
    problem: Problem,
    mesh: MeshGeometry,
    *,
    tolerance: float | None = None,
    max_error: float | None = None,
    max_dofs: float | None = None,
    fraction: float = 0.5,
    degree: int = 2,
    method: Method = "auto",
    functional: Functional | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    initial_guess: Coefficient | Solution = None,
    options_prefix: str | None = "lsgr_",
    warn: bool = True,
    appctx: Mapping[str, Any] | None = None,
) -> list[Solution]:
    """Solve on meshes that are refined where the indicators η_K are largest.

    Each solve starts from the one before. On all but the last mesh, Newton's method may
    stop once η is within half a percent of its least value there. The other parameters
    are those of `solve`.

    Parameters
    ----------
    problem
        The problem. Its coefficients may be Functions or expressions on `mesh`.
    mesh
        The first mesh, of intervals, triangles or tetrahedra.
    tolerance
        Stop once the estimate η is at most this.
    max_error
        A goal for the estimate `Solution.max_error`: stop once that is at most this.
        The true error may be larger. With a `tolerance` too, both are met.
    max_dofs
        Stop before a mesh would have more unknowns than this. The default is 100,000,
        or a million if there is a tolerance or a `max_error`.
    fraction
        Refine the fewest cells that hold this part of η².

    Returns
    -------
    list of Solution
        One for each mesh, coarse to fine.

    Warns
    -----
    AccuracyWarning
        If it stops short of its goal, or the last solution is in doubt.
    """
    refuse_annotation("solve_adaptive")
    check_mesh(mesh)
    check_refinable(mesh)
    goals = {
        name: check_positive(name, value)
        for name, value in (("tolerance", tolerance), ("max_error", max_error))
        if value is not None
    }
    if max_dofs is None:
        max_dofs = _DOFS_FOR_A_GOAL if goals else _DEFAULT_DOFS
    check_positive("max_dofs", max_dofs)
    if check_positive("fraction", fraction) > 1:
        raise ValueError(f"`fraction` must be in (0, 1], not {fraction}.")
    run = Run(
        problem,
        mesh,
        Settings(
            degree,
            method,
            functional,
            solver_parameters,
            options_prefix,
            warn=warn,
            appctx=appctx,
        ),
    )
    run.start_from(initial_guess)
    solutions: list[Solution] = []
    most_nodes = max_dofs / (1 + mesh.geometric_dimension) / len(run.model.members)
    with ProgressLine(mesh.comm) as progress:
        result = run.solve()
        while True:
            last = result.solution
            progress(
                f"mesh {len(solutions) + 1}: {last.dofs:,} unknowns, "
                f"estimate {last.estimate:.2e}"
            )
            missed, fine = _missed(last, goals), None
            goes_on = (missed or not goals) and _above_round_off(result, solutions)
            if goes_on:
                marks = _marks(last, fraction, goals.get("max_error"))
                fine = refine(run.mesh, marks, degree, most_nodes)
            if fine is None:
                # The goals are checked again, on the finished solution.
                if (result := run.finish()).solution is last:
                    break
                continue
            solutions.append(last)
            # Finishing a draft would have to find its error a second time.
            draft = "max_error" not in goals and result.allows_drafts
            # If the next mesh grows as this one did, this one is the last.
            draft &= count_unknowns(fine, degree) ** 2 / last.dofs <= max_dofs
            run.move_to(fine)
            del result
            run.start_from(last, "mesh")
            result = run.solve(draft)
    if missed:
        limit = "round-off. Ask for less"
        if goes_on:
            limit = f"`max_dofs` = {max_dofs:,}. Raise that, or the degree"
        exceptions.warn(f"{missed}. Refinement stopped at {limit}.", run.mesh.comm)
    run.warn()
    run.release()
    return [*solutions, last]


def _above_round_off(result: Result, earlier: list[Solution]) -> bool:
    """Return whether both η and the smallest cells leave room to refine."""
    noise = _ABOVE_ROUND_OFF * result.round_off
    return len(earlier) + 1 < _MOST_LEVELS and result.solution.estimate**2 > noise


def _missed(solution: Solution, goals: dict[str, float]) -> str:
    """Say which goal the solution is short of, if any."""
    at = f"at {solution.dofs:,} unknowns, short of"
    if solution.estimate > (goal := goals.get("tolerance", math.inf)):
        return f"The estimate is {solution.estimate:.2e} {at} the tolerance {goal:.2e}"
    if (goal := goals.get("max_error", 0)) and (
        error := solution.max_error or 0
    ) > goal:
        return f"The error of u is {error:.2e} {at} `max_error` = {goal:.2e}"
    return ""


def _marks(solution: Solution, fraction: float, max_error: float | None) -> Function:
    """Mark by the indicators, and where the error of u varies most within a cell."""
    marks = bulk_marking(solution.indicators, fraction)
    if max_error and math.isfinite(solution.max_error or 0):
        # An error in H¹ weighs small cells too lightly for one in the maximum norm.
        local = np.ptp(cell_values(solution.u_error), axis=1).max(axis=1)
        high = local > max(
            _OF_THE_WORST * largest(marks.comm, local), _OF_THE_GOAL * max_error
        )
        marks.dat.data[marks.cell_node_map().values[high, 0]] = 1
    return marks
