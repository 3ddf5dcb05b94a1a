"""The density of the controlled process: in time, and in the long run."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from firedrake import Function
from pyadjoint import annotate_tape, stop_annotating
from ufl.algorithms.analysis import extract_type

from ...adjoint.block import as_numbers
from ...diagnostics.warnings import ACCEPTABLE
from ...problems.base import Problem
from ...problems.data.parameters import Parameters
from ...problems.elsewhere import NonlocalFormula
from ...problems.places import At
from ...process import long_run
from ...process.densities import Densities, Given
from ...process.timeline import Replay, Timeline
from ...results.solution import Solution
from ...support import exceptions
from ...support.parallel import total
from ..arguments import check_problem, check_warn
from .arguments import masses_by_regime, shared_argument, shared_times
from .taping import record_density

# A formula whose mass is this near 1 was meant to have that mass.
_A_UNIT = 1e-4
# The first step is taken in parts, of which the first is halved so often.
_HALVINGS = 6


def stationary_density(
    problem: Problem, solution: Solution, *, source: Any = None, warn: bool = True
) -> Function | list[Function]:
    """Return the long-run density m of the state, under the best control.

    The state follows dX = b dt + √(2A) dW, so m solves D²:(Am) − ∇·(bm) = 0, has no
    flux through the boundary and has mass 1. With a source s it solves
    D²:(Am) − ∇·(bm) − cm + s = 0. A and b may jump, and A may vanish. Regimes, jumps
    and actions move the state too.

    Parameters
    ----------
    problem
        A `Linear` or `HJB` problem, or `Regimes` of those. Without a source, its
        boundary must reflect (``neumann``, or `Robin` with k = 0), be ``confined``, or
        be periodic. If it is the one that gave `solution`, it is read as it was then.
    solution
        Its solution, which gives the control, the mesh and the degree.
    source
        The rate at which a population enters: a coefficient, or `At` some points, each
        at the rate 1. It leaves by exit, by stopping and at the rate c. With regimes,
        give a list with one for each; a single one is shared out evenly.
    warn
        If False, there is no warning about the size of the error.

    Returns
    -------
    Function, or a list with one for each regime
        m ≥ 0, discontinuous and of the solution's degree. Mass that sits on a side is
        spread over the cells there. Its attribute ``mass_error`` estimates the share of
        the mass that is in the wrong cell.

    Raises
    ------
    ValueError
        If the process is stopped, or if where it ends depends on where it starts; with
        a source, if some of the population never leaves.

    Warns
    -----
    AccuracyWarning
        If ``mass_error`` exceeds 2%.
    """
    check_problem(problem)
    check_warn(warn)
    if not isinstance(solution, Solution):
        raise TypeError(
            f"`solution` must be a Solution, not {type(solution).__name__}. Pass the "
            "result of solve(problem, mesh)."
        )
    taped = annotate_tape()
    with stop_annotating():
        timeline = Timeline(problem, solution, "solution")
        shared_argument(timeline.mesh.comm, "warn", warn)
        shared_argument(timeline.mesh.comm, "source", source is None)
        given = None if source is None else _given(timeline, source, "source")
        densities = Densities(timeline, solution.degree)
        found, error = long_run.density(densities, given, smooth=not taped)
    if taped:

        def calculate(parameters: Parameters, replay: Replay) -> Any:
            bound = given and _bound(given, parameters)
            return densities.stationary(bound, densities.long_run(bound, replay))

        numbers = as_numbers(source=_points_among(source, given))
        record_density(densities, calculate, found, 0, given or (), numbers=numbers)
    if warn:
        _warn(timeline, error, "a finer mesh")
    return _with_error(timeline, found, error)


def evolve_density(
    problem: Problem,
    solutions: Solution | Iterable[Any],
    *,
    initial: Any,
    times: Iterable[float],
    warn: bool = True,
) -> Iterator[tuple[float, Function | list[Function]]]:
    """Solve the Fokker–Planck equation ∂m/∂t = D²:(Am) − ∇·(bm).

    A and b are those of the best control. Mass is lost only by stopping, and by exit:
    at a Dirichlet side or a target, and in part at a `Robin` side with k > 0. c does
    not remove any.

    Parameters
    ----------
    problem
        As in `stationary_density`, with any sides.
    solutions
        One solution, whose policy holds at all times; or all that `evolve` yielded. A
        run in the time τ that is left, from 0 to T, gives the policy at t = T − τ.
    initial
        m at ``times[0]``: a coefficient, a point as a list, or `At` some points, each
        with the mass 1. With regimes, give a list with one for each; a single one is
        shared out evenly.
    times
        The increasing times of the steps.
    warn
        If False, nothing is spent on the error, and ``mass_error`` is None.

    Yields
    ------
    t : float
        Each of ``times[1:]``.
    density : Function, or a list with one for each regime
        As in `stationary_density`. Its ``mass_error`` is a share of the first mass.

    Warns
    -----
    AccuracyWarning
        If the last ``mass_error`` exceeds 2%.
    """
    check_problem(problem)
    check_warn(warn)
    taped = annotate_tape()
    # A run that has not been taken yet belongs on the tape, and so is taken here.
    solutions = [*solutions] if isinstance(solutions, Iterator) else solutions
    times = [*times] if isinstance(times, Iterator) else times
    with stop_annotating():
        timeline = Timeline(problem, solutions, "solutions")
        timeline.check(steps := shared_times(timeline.mesh.comm, times))
        shared_argument(timeline.mesh.comm, "warn", warn)
        given = _given(timeline, initial, "initial")
        densities = Densities(timeline, timeline.degree)
        if not (mass := total(timeline.mesh.comm, densities.masses_of(given))) > 0:
            raise ValueError(
                "`initial` has no mass on this mesh. Give a density that the mesh "
                "resolves, or a point."
            )
        formulas = all(
            isinstance(p, NonlocalFormula) and not extract_type(p.value, Function)
            for _, p in given
        )
        scale = 1 / mass if formulas and abs(mass - 1) < _A_UNIT and not taped else 1.0
        (first,), _ = densities.start(given, scale)
        other = second = None
        if warn:
            other = Densities(timeline, long_run.other_degree(timeline.degree))
            ratio = mass / (total(timeline.mesh.comm, other.masses_of(given)) or mass)
            (second,), _ = other.start(given, scale * ratio)
    if taped:
        record_density(
            densities,
            lambda parameters, _: densities.start(_bound(given, parameters), scale),
            [first],
            given=given,
            numbers=as_numbers(initial=_points_among(initial, given), times=times),
        )

    def stepped() -> Iterator[tuple[float, Function | list[Function]]]:
        state, companion, error = first, second, None
        # A point or a jump spreads fastest at first.
        early = steps[0] + (steps[1] - steps[0]) / 2.0 ** np.arange(_HALVINGS, 0, -1)
        for start, end in pairwise([steps[0], *early, *steps[1:]]):
            with stop_annotating():
                before = state
                state, *found = (outputs := densities.step(state, start, end)[0])
                if other:
                    for half in pairwise([start, (start + end) / 2, end]):
                        companion = other.step(companion, *half)[0][0]
                    error = (
                        long_run.error_between(
                            densities,
                            densities.unpacked(state).masses,
                            other,
                            other.unpacked(companion).masses,
                        )
                        / mass
                    )
            if annotate_tape():
                record_density(
                    densities,
                    partial(densities.step, before, start, end),
                    outputs,
                    (start + end) / 2,
                    state=[before],
                )
            if error is not None and end == steps[-1]:
                _warn(timeline, error, "a finer mesh and more `times`")
            if end >= steps[1]:
                yield end, _with_error(timeline, found, error)

    return stepped()


def _given(timeline: Timeline, given: Any, name: str) -> Given:
    count = len(timeline.equation.regimes)
    return masses_by_regime(timeline.mesh, count, given, name)


def _points_among(argument: Any, given: Given | None) -> list[Any]:
    """Return the parts of an argument that were read as points."""
    parts = [part for _, part in given or ()]
    shared = all(part is parts[0] for part in parts)
    entries = [argument] * len(parts) if shared else argument
    return [
        e.points if isinstance(e, At) else e
        for e, part in zip(entries, parts, strict=True)
        if not isinstance(part, NonlocalFormula)
    ]


def _bound(given: Given, parameters: Parameters) -> Given:
    return [
        (s, p.bind(parameters) if isinstance(p, NonlocalFormula) else p)
        for s, p in given
    ]


def _with_error(
    timeline: Timeline, found: list[Function], error: float | None
) -> Function | list[Function]:
    for density in found:
        density.mass_error = error
    return found if timeline.equation.regimes else found[0]


def _warn(timeline: Timeline, error: float, remedy: str) -> None:
    if not error <= ACCEPTABLE:
        exceptions.warn(
            f"About {100 * error:.3g}% of the density's mass is in the wrong cell. Use "
            f"{remedy}; where there is little noise, a `grid_mesh` is the most "
            "accurate.",
            timeline.mesh.comm,
        )
