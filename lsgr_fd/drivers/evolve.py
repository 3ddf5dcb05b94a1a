"""Time stepping by the two-step backward differentiation formula."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from firedrake import Constant, Function, MeshGeometry
from pyadjoint import annotate_tape, stop_annotating

from ..problems.base import Problem
from ..problems.coefficients import Coefficient
from ..problems.functional import Functional
from ..results.solution import Solution
from ..support.progress import Progress
from .arguments import check_mesh
from .settings import DEFAULT_FUNCTIONAL, Method, Settings
from .stepping import Shadow, Stepper


def evolve(
    problem: Problem,
    mesh: MeshGeometry,
    *,
    initial: Coefficient | Solution,
    times: Iterable[float],
    time: Constant | None = None,
    degree: int = 2,
    method: Method = "auto",
    functional: Functional = DEFAULT_FUNCTIONAL,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = "lsgr_",
) -> Iterator[tuple[float, Solution]]:
    """Solve ∂u/∂t = the problem's left side minus its right side.

    For a `Linear` problem that is ∂u/∂t = A:D²u + b·∇u − cu − f. The scheme is BDF2,
    started by one Euler step, and is of second order on uneven steps too. The other
    parameters are those of `solve`.

    Parameters
    ----------
    problem
        The equation and its boundary data.
    mesh
        The mesh of all steps.
    initial
        u at ``times[0]``: a coefficient, or a `Solution`. One that `evolve` yielded at
        that time, saved or not, resumes its run.
    times
        The increasing times of the steps.
    time
        A ``Constant`` that the coefficients read. It is set to the time of each step.

    Yields
    ------
    t : float
        Each of ``times[1:]``.
    solution : Solution
        The solution at t. Its ``max_error`` counts the error in space and in time, and
        is found when it is first read. Its ``estimate`` is that of the step alone.

    Warns
    -----
    AccuracyWarning
        If the last solution's ``max_error`` exceeds 2% of its range.
    """
    steps = _check_times(times)
    if not (time is None or _is_scalar_constant(time)):
        raise TypeError(
            f"`time` must be a scalar Constant for coefficients to read, not {time!r}."
        )
    if initial is None:
        raise TypeError("`initial` is None. Give u at the first time.")
    check_mesh(mesh)
    clock = Constant(0.0) if time is None else time
    settings = Settings(degree, method, functional, solver_parameters, options_prefix)

    def set_clock(t: float) -> None:
        # The user's own clock is on the tape, for a functional may read it too.
        clock.assign(t, annotate=time is not None and annotate_tape())

    with stop_annotating():
        clock.assign(steps[1])
        stepper = Stepper(problem, mesh, settings, steps[1] - steps[0])
    set_clock(steps[0])
    stepper.start(steps[0], initial)
    with stop_annotating():
        shadow = Shadow(problem, stepper, initial, clock)

    def run() -> Iterator[tuple[float, Solution]]:
        with Progress(mesh.comm) as progress:
            for number, t in enumerate(steps[1:], 1):
                progress(f"step {number} of {len(steps) - 1}: t = {t:.4g}")
                set_clock(t)
                solution = stepper.step(t)
                shadow.follow(solution)
                progress.clear()
                if t == steps[-1]:
                    stepper.warn(solution)
                yield t, solution

    return run()


def _is_scalar_constant(time: Any) -> bool:
    real = isinstance(time, Function) and time.ufl_element().family() == "Real"
    return (real or isinstance(time, Constant)) and not time.ufl_shape


def _check_times(times: Any) -> list[float]:
    try:
        steps = [float(t) for t in times]
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`times` must be a list of numbers, such as linspace(0, 1, 11), not "
            f"{times!r}."
        ) from error
    if len(steps) < 2 or not (np.isfinite(steps).all() and (np.diff(steps) > 0).all()):
        raise ValueError(
            "`times` must be two or more finite, increasing numbers. For a terminal "
            "condition at T, step in the time that is left, T − t."
        )
    return steps
