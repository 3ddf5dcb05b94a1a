"""Time stepping by the two-step backward differentiation formula."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from firedrake import Constant, MeshGeometry, SpatialCoordinate
from pyadjoint import annotate_tape, stop_annotating

from ...adjoint.block import as_numbers
from ...kernels.equation import are_the_same
from ...problems.base import Problem
from ...problems.coefficients import Coefficient, is_uniform
from ...problems.data.changes import Watch
from ...problems.data.parameters import Parameters
from ...problems.data.reads import data_in
from ...problems.equation import equation_of, regimes_of
from ...problems.functional import Functional
from ...results.solution import Solution
from ...schemes.galerkin.guesses import nodal_values
from ...support.parallel import anywhere, first_of, range_of
from ...support.progress import ProgressLine
from ..arguments import check_mesh
from ..run import Origin
from ..settings import Method, Settings
from .chain_runs import ChainRuns
from .companion_run import CompanionRun, HigherDegreeRun
from .schedule import check_times, coincide, schedule
from .stepping import BDF2, StepState, TimeLevel

_MOVING_PART = (
    "`Where` reads `time`, or other data that change, but the parts of the boundary "
    "are fixed during a run. Start a new run from the last solution, or use a `Robin` "
    "condition whose k changes."
)


def evolve(
    problem: Problem,
    mesh: MeshGeometry,
    *,
    initial: Coefficient | Solution,
    times: Iterable[float],
    time: Constant | None = None,
    events: Mapping[float, Callable[..., Any]] | None = None,
    degree: int = 2,
    method: Method = "auto",
    functional: Functional | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = "lsgr_",
    warn: bool = True,
    appctx: Mapping[str, Any] | None = None,
) -> Iterator[tuple[float, Solution]]:
    """Solve ∂u/∂t = the problem's left side minus its right side.

    For a `Linear` problem that is ∂u/∂t = A:D²u + b·∇u − cu − f. The scheme is BDF2,
    started by one Euler step, and is of second order on uneven steps too. It starts
    afresh where a Constant or a Function jumps between two steps. The other
    parameters are those of `solve`.

    Parameters
    ----------
    problem
        The equation and its boundary data.
    mesh
        The mesh of all steps.
    initial
        u at ``times[0]``: a coefficient, which may jump, or a `Solution`. One that
        `evolve` yielded at that time, saved or not, resumes its run. With regimes it
        may be a list with one for each.
    times
        The increasing times of the steps.
    time
        A ``Constant`` that the coefficients read. It is set to the time of each step.
    events
        ``{t: change}``: at the time t, u becomes ``change(u, x)``, in which u is called
        at any point, as in ``u(x)`` or ``u([x[0] - 1])``. Beyond the mesh u is that of
        the nearest point. A time that is not in `times` is added to them. With
        regimes, a change is made in each, or is a list with one for each.

    Yields
    ------
    t : float
        Each of the times but the first.
    solution : Solution
        The solution at t, after any event. Its ``max_error`` counts the error in space
        and in time, and is found when it is first read. Its ``estimate`` is that of the
        step alone.

    Warns
    -----
    AccuracyWarning
        If the last solution's ``max_error`` exceeds 2% of its range.
    """
    times = [*times] if isinstance(times, Iterator) else times
    steps = check_times(times)
    if not (time is None or (is_uniform(time) and not time.ufl_shape)):
        raise TypeError(
            f"`time` must be a scalar Constant for coefficients to read, not {time!r}."
        )
    if initial is None:
        raise TypeError("`initial` is None. Give u at the first time.")
    check_mesh(mesh)
    clock = Constant(0.0) if time is None else time
    settings = Settings(
        degree,
        method,
        functional,
        solver_parameters,
        options_prefix,
        warn=warn,
        appctx=appctx,
    )

    with stop_annotating():
        resumed_at = initial.time if isinstance(initial, Solution) else None
        if resumed_at is not None and coincide(
            resumed_at, steps[0], steps[1] - steps[0]
        ):
            steps[0] = resumed_at
        events_at = schedule(
            steps,
            events,
            SpatialCoordinate(mesh),
            regimes_of(problem),
            resumed_at is not None,
        )
        steps, changes = (
            [*events_at],
            [change for event in events_at.values() for change in event],
        )
        stepper = BDF2(problem, mesh, settings, steps[-1] - steps[0])
        run, frozen = (
            stepper.run,
            [pair for change in changes for pair in change.frozen],
        )
        _refuse_a_read_clock([*run.model.equation.frozen, *frozen], clock)
    read = data_in(e for change in changes for e in (change.value, *change.landings))

    def parameters_at(t: float) -> Parameters:
        # The user's own clock is on the tape, for a functional may read it too.
        clock.assign(t, annotate=time is not None and annotate_tape())
        return run.capture(clock, *read)

    start = TimeLevel(steps[0], parameters_at(steps[0]), event=events_at[steps[0]])
    with stop_annotating():
        first = stepper.first_method(
            steps[1] - steps[0], start.parameters.with_values([(clock, steps[1])])
        )
    dates = as_numbers(times=times, events=[*(events or ())])
    past = stepper.initial_values(initial, start, dates)
    with stop_annotating():
        kernels = run.model.kernels.bind(start.parameters)
        z = nodal_values(initial, kernels, run.scheme.elements, "initial")
        first_state = StepState(past, past[-1][1], first).guessing(z)
        kind = ChainRuns if first == "monotone" else HigherDegreeRun
        first_companion = kind(stepper, first_state, initial, start, clock)

    def stepped() -> Iterator[tuple[float, Solution]]:
        level, widest, unchanged = start, 0.0, _Unchanged(stepper)
        state, companion, last = first_state, first_companion, initial
        with ProgressLine(mesh.comm) as progress:
            for number, t in enumerate(steps[1:], 1):
                progress(f"step {number} of {len(steps) - 1}: t = {t:.4g}")
                unchanged.check()
                before = level
                level = before.followed_by(mesh.comm, t, parameters_at(t), events_at[t])
                u = state.past[-1][1]
                widest = max(widest, range_of(u.comm, u.dat.data_ro))
                state, result = stepper.step(state, level)
                solution = result.solution
                solution._origin = Origin(problem, run.model.bind(level.parameters))
                with stop_annotating():
                    if state.method == "monotone" and isinstance(
                        companion, HigherDegreeRun
                    ):
                        companion = ChainRuns(stepper, state, last, before, clock)
                    companion.record_step(level, state, result)
                    progress.clear()
                    if t == steps[-1]:
                        run.warn(partial(_explain, stepper, companion, state), widest)
                yield t, solution
                last = solution

    return stepped()


def _explain(
    stepper: BDF2, companion: CompanionRun, state: StepState, where: np.ndarray
) -> tuple[str, str]:
    """Return the cause and the remedy of the last solution's error."""
    result, advice = stepper.run.result, stepper.run.settings.advice
    cause = result.cause(where)
    in_space, in_time = companion.sources_of_error(
        stepper, state.u, result.solution.max_error or 0
    )
    if not in_space:
        return "the steps in time are too long", "Use more `times`"
    if in_time:
        return (
            f"{cause}, and the steps in time are long",
            f"Use a finer mesh and more `times`{advice}",
        )
    return cause, f"Use a finer mesh{advice}"


def _refuse_a_read_clock(frozen: list[tuple[Any, str]], clock: Constant) -> None:
    for constant, name in frozen:
        if constant is clock and name == "Where":
            raise ValueError(_MOVING_PART)
        if constant is clock:
            raise ValueError(
                f"`{name}` reads `time` in Python, as float(t), math.exp(t) or `if` "
                "does, so it would keep its first value. Use Firedrake's functions: "
                "exp(t), conditional(t < 1, a, b)."
            )


class _Unchanged:
    """Refuses the changes to a problem, between steps, that its run cannot follow."""

    def __init__(self, stepper: BDF2) -> None:
        self._implicit, run = stepper.implicit, stepper.run
        # What was set before the first step may be meant for another run.
        self._run, self._watch = run, Watch(run.problem, run.model.equation)

    def check(self) -> None:
        run, comm = self._run, self._run.mesh.comm
        if name := first_of(comm, run.watch.changed_constant()):
            raise ValueError(
                _MOVING_PART
                if name == "Where"
                else f"`{name}` reads a Constant in Python, as float(k) does, and that "
                "has changed during the run. Use the Constant itself, with Firedrake's "
                "functions."
            )
        if name := first_of(comm, self._watch.changed_attribute()):
            then = run.model.equation
            with stop_annotating():
                same = regimes_of(run.problem) == len(then.regimes)
                same = same and are_the_same(
                    self._implicit(equation_of(run.problem, then.jet.x)), then
                )
            if anywhere(comm, not same):
                raise ValueError(
                    f"The problem's `{name}` has changed during the run, which "
                    "`evolve` cannot follow. Make it a Constant or a Function and "
                    "assign to that, or start a new run from the last solution."
                )
            self._watch = Watch(run.problem, then)
