"""A problem in time, from one given time to the next."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import chain
from typing import Any

from firedrake import Constant, MeshGeometry, SpatialCoordinate
from pyadjoint import annotate_tape, stop_annotating

from ...adjoint.block import as_numbers
from ...kernels.equation import are_the_same
from ...problems.base import Problem
from ...problems.coefficients import Coefficient, is_uniform
from ...problems.data.changes import ChangeDetector
from ...problems.data.parameters import Parameters
from ...problems.data.reads import data_in
from ...problems.equation import equation_of, regimes_of
from ...problems.functional import Functional
from ...results.failure import ConvergenceError
from ...results.solution import Solution
from ...support.deferred import deferred
from ...support.parallel import anywhere, first_of
from ...support.progress import ProgressLine
from ..arguments import check_mesh
from ..run import Origin
from ..settings import Method, Settings
from .error_monitor import ErrorMonitor
from .explicit_first import ExplicitFirst
from .explicit_run import ExplicitRun
from .implicit_run import ImplicitRun
from .implicit_solver import ImplicitSolver
from .schedule import check_times, coincide, schedule
from .step_control import StepsFailed, check_time_error
from .stepper import Reached, Stepper, TimeLevel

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
    time_error: float | None = None,
    degree: int = 2,
    method: Method = "auto",
    functional: Functional | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = "lsgr_",
    warn: bool = True,
    appctx: Mapping[str, Any] | None = None,
) -> Iterator[tuple[float, Solution]]:
    """Solve ∂u/∂t = the problem's left side minus its right side.

    For a `Linear` problem that is ∂u/∂t = A:D²u + b·∇u − cu − f. Each of the `times`
    ends a step, and the library divides the steps further as it must. They are those
    of the backward differentiation formulas. The other parameters are those of `solve`.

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
        The first time, and the increasing ones at which u is wanted.
    time
        A ``Constant`` that the coefficients read. It is set to the time of each step.
    events
        ``{t: change}``: at the time t, u becomes ``change(u, x)``, in which u is called
        at any point, as in ``u(x)`` or ``u([x[0] - 1])``. Beyond the mesh u is that of
        the nearest point. A time that is not in `times` is added to them. With
        regimes, a change is made in each, or is a list with one for each.
    time_error
        The error that the steps may cause at each of the `times`, in the units of u.
        By default it is 1e-4 of the range of u, or a third of the mesh's error if that
        is more. With ``np.inf`` the steps are exactly the `times`, by BDF2.

    Yields
    ------
    t : float
        Each of the times but the first.
    solution : Solution
        The solution at t, after any event. Its ``max_error`` counts the error in space
        and in time, and is found when it is first read. Its ``estimate`` is that of the
        step alone.

    Raises
    ------
    ConvergenceError
        If no step can go on, or meet `time_error`. It says at what time, and its
        ``solution`` is the last one, from which a run can resume.

    Warns
    -----
    AccuracyWarning
        Once, if a solution's ``max_error`` exceeds 2% of its range. The layer that a
        rough initial value or event leaves is excused, except at the last time.
    """
    times = [*times] if isinstance(times, Iterator) else times
    steps, time_error = check_times(times), check_time_error(time_error)
    check_clock(time)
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
        steps, changes = [*events_at], [*chain(*events_at.values())]
        solver = ImplicitSolver(problem, mesh, settings, steps[-1] - steps[0])
        run, frozen = solver.run, [pair for c in changes for pair in c.frozen]
        refuse_a_read_clock([*run.model.equation.frozen, *frozen], clock)
    read = data_in(e for change in changes for e in (change.value, *change.landings))

    def set_clock(t: float) -> None:
        # The user's own clock is on the tape, for a functional may read it too.
        if time is not None:
            time.assign(t, annotate=annotate_tape())

    def parameters_at(t: float) -> Parameters:
        set_clock(t)
        return run.capture(*read).with_values([(clock, t)])

    start = TimeLevel(steps[0], parameters_at(steps[0]), event=events_at[steps[0]])
    stepper: Stepper = ExplicitFirst(
        partial(ExplicitRun, solver, clock, time_error, steps),
        partial(ImplicitRun, solver, clock, set_clock, time_error, steps),
    )
    first = stepper.start(
        initial, start, as_numbers(times=times, events=[*(events or ())])
    )

    def described(solution: Solution, t: float, parameters: Parameters) -> Solution:
        solution.time, solution._clock = t, time
        solution._origin = deferred(lambda: Origin(problem, run.model.bind(parameters)))
        return solution

    def yielded(reached: Reached) -> Solution:
        solution = reached.solution
        controller = reached.state.controller
        between = reached.between
        described(
            solution, controller.time, reached.parameters
        ).steps = controller.steps
        solution._between = deferred(lambda: [described(*one) for one in between()])
        solution._checkpoint = partial(stepper.checkpoint, reached.state)
        return solution

    def stepped() -> Iterator[tuple[float, Solution]]:
        state, solution, guard = first, None, _ChangeGuard(solver)
        monitor = ErrorMonitor(run, time_error, first.bounds)
        with ProgressLine(mesh.comm) as progress:
            for t in steps[1:]:
                progress(f"t = {state.controller.time:.4g} of {steps[-1]:.4g}")
                guard.check()
                level = TimeLevel(t, parameters_at(t), events_at[t])
                try:
                    after = stepper.advance(state, level)
                except StepsFailed as failure:
                    if failure.state.taken:
                        after = failure.state._replace(controller=failure.controller)
                        solution = yielded(stepper.reached(after))
                    raise _stopped(failure, solution) from None
                progress.clear()
                reached = stepper.reached(after)
                state, solution = reached.state, yielded(reached)
                with stop_annotating():
                    monitor.check(reached, is_last=t == steps[-1])
                yield t, solution

    return stepped()


def _stopped(failure: StepsFailed, solution: Solution | None) -> ConvergenceError:
    """Return the error of a run that cannot go on from its last solution."""
    kept = " This error's `solution` is that of the last step." * (solution is not None)
    return ConvergenceError(
        f"`evolve` stopped at t = {failure.controller.time:.6g}. {failure}{kept}",
        solution,
        solution.history if solution else (),
    )


def check_clock(time: Any) -> None:
    """Raise `TypeError` unless `time` is a scalar Constant, or None."""
    if not (time is None or (is_uniform(time) and not time.ufl_shape)):
        raise TypeError(
            f"`time` must be a scalar Constant for coefficients to read, not {time!r}."
        )


def refuse_a_read_clock(frozen: list[tuple[Any, str]], clock: Constant) -> None:
    """Raise `ValueError` if the clock is among the data that a problem has `frozen`."""
    for constant, name in frozen:
        if constant is clock and name == "Where":
            raise ValueError(_MOVING_PART)
        if constant is clock:
            raise ValueError(
                f"`{name}` reads `time` in Python, as float(t), math.exp(t) or `if` "
                "does, so it would keep its first value. Use Firedrake's functions: "
                "exp(t), conditional(t < 1, a, b)."
            )


class _ChangeGuard:
    """Refuses the changes to a problem, between steps, that its run cannot follow."""

    def __init__(self, solver: ImplicitSolver) -> None:
        self._implicit, run = solver.implicit, solver.run
        # What was set before the first step may be meant for another run.
        self._run, self._watch = run, ChangeDetector(run.problem, run.model.equation)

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
            self._watch = ChangeDetector(run.problem, then)
