"""Time stepping by the two-step backward differentiation formula."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, Function, MeshGeometry

from ..problems.base import Problem
from ..problems.coefficients import Coefficient
from ..problems.functional import Functional
from ..results.solution import Solution
from ..solvers import guesses
from ..support.numbers import check_count
from ..support.progress import Progress
from .arguments import check_mesh
from .run import Engine

# After a step this much longer than the last, extrapolation would amplify its error.
_LARGEST_RATIO = 100


def evolve(
    problem: Problem,
    mesh: MeshGeometry,
    *,
    initial: Coefficient | Solution,
    times: Iterable[float],
    time: Constant | None = None,
    degree: int = 2,
    functional: Functional = Functional(),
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
        The solution at t. Its estimate is that of the step's elliptic problem, and
        leaves out the error of the time stepping.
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
    V = fd.FunctionSpace(mesh, "CG", check_count("degree", degree))
    slope, history = Constant(1 / (steps[1] - steps[0])), Function(V)
    clock.assign(steps[1])
    engine = Engine(
        problem,
        mesh,
        degree=degree,
        functional=functional,
        solver_parameters=solver_parameters,
        options_prefix=options_prefix,
        rate=(slope, history),
    )
    clock.assign(steps[0])
    engine.start_from(initial, "initial")
    past = [(steps[0], engine.problem.forms.pair()[0])]
    if isinstance(initial, Solution) and initial._previous and initial.time is not None:
        before, u = initial._previous
        if abs(initial.time - steps[0]) <= 1e-6 * (initial.time - before):
            past.insert(0, (before, guesses.interpolant(u, engine.problem, "initial")))

    def run() -> Iterator[tuple[float, Solution]]:
        with Progress(mesh.comm) as progress:
            for number, t in enumerate(steps[1:], 1):
                progress(f"step {number} of {len(steps) - 1}: t = {t:.4g}")
                clock.assign(t)
                _set_rate(slope, history, past, t)
                solution = engine.solve()
                solution.time, solution._previous = t, past[-1]
                past[:] = past[-1], (t, solution.u.copy(deepcopy=True))
                progress.clear()
                if t == steps[-1]:
                    engine.warn()
                yield t, solution

    return run()


def _set_rate(
    slope: Constant, history: Function, past: list[tuple[float, Function]], t: float
) -> None:
    """Write BDF2, or Euler's method, as ∂u/∂t = slope (u − history)."""
    (before, older), (last, newer) = past[0], past[-1]
    step = t - last
    ratio = step / (last - before) if step < _LARGEST_RATIO * (last - before) else 0
    slope.assign((1 + 2 * ratio) / (1 + ratio) / step)
    change = newer.dat.data_ro - older.dat.data_ro
    history.dat.data[:] = newer.dat.data_ro + ratio**2 / (1 + 2 * ratio) * change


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
