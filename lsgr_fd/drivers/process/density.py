"""The density of the controlled process: in time, and in the long run."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from firedrake import Constant, Function, MeshGeometry
from pyadjoint import annotate_tape, stop_annotating
from ufl.algorithms.analysis import extract_type

from ...adjoint.block import as_numbers
from ...diagnostics.warnings import ACCEPTABLE
from ...problems.base import Problem
from ...problems.coefficients import may_jump
from ...problems.data.parameters import Parameters
from ...problems.elsewhere import NonlocalFormula
from ...problems.places import At
from ...process import long_run
from ...process.densities import Densities, MassData
from ...process.timeline import Replay, Timeline
from ...results.solution import Solution
from ...support import exceptions
from ...support.parallel import anywhere, total
from ..arguments import check_warn
from ..time.schedule import coincide
from ..time.step_control import ControllerState, check_time_error
from .arguments import masses_by_regime, shared_argument, shared_times, timeline_of
from .stepping import DensityRun, DensityStepper
from .taping import record_density

# A formula whose mass is this near 1 was meant to have that mass.
_A_UNIT = 1e-4
# A start that the mesh misplaces by this share is as rough as a point or a jump.
_ROUGH = ACCEPTABLE / 4

Exited = dict[Hashable, float]
"""The mass that has left one regime, by the name of the exit."""


def stationary_density(
    problem: Problem,
    solution: Solution | MeshGeometry,
    *,
    source: Any = None,
    warn: bool = True,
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
        Its solution, which gives the control, the mesh and the degree. Where there is
        nothing to choose, the mesh alone will do.
    source
        The rate at which a population enters: a coefficient, or `At` some points, each
        at the rate 1. It leaves by exit, by stopping and at the rate c. With regimes,
        give a list with one for each; a single one is shared out evenly.
    warn
        If False, there is no warning, and ``mass_error`` counts only the spacing's.

    Returns
    -------
    Function, or a list with one for each regime
        m ≥ 0, discontinuous and of the solution's degree. Mass that sits on a side is
        spread over the cells there. Its attribute ``mass_error`` estimates the share of
        the mass that is in the wrong cell. With a source, its attribute ``exited`` has
        the rate of leaving by each exit, as named in `evolve_density`.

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
    check_warn(warn)
    if not isinstance(solution, Solution | MeshGeometry):
        raise TypeError(
            f"`solution` must be a Solution or a mesh, not {type(solution).__name__}. "
            "Pass the result of solve(problem, mesh)."
        )
    timeline, taped = timeline_of(problem, solution, "solution"), annotate_tape()
    with stop_annotating():
        shared_argument(timeline.mesh.comm, "warn", warn)
        shared_argument(timeline.mesh.comm, "source", source is None)
        given = None if source is None else _given(timeline, source, "source")
        densities = Densities(timeline, timeline.degree)
        outputs, error = long_run.density(
            densities, given, smooth=not taped, in_full=warn
        )
    if taped:

        def calculate(parameters: Parameters, replay: Replay) -> Any:
            return densities.stationary(given and _bound(given, parameters), replay)

        numbers = as_numbers(source=_points_among(source, given))
        record_density(densities, calculate, outputs, [0], given or (), numbers=numbers)
    if warn and not error <= ACCEPTABLE:
        _warn(timeline, error, "", "a finer mesh")
    exited = _exited(densities, outputs, [{}] * len(densities.regimes))
    return _labelled(densities, outputs, exited, mass_error=error)


def evolve_density(
    problem: Problem,
    solutions: Solution | Iterable[Any] | MeshGeometry,
    *,
    initial: Any,
    times: Iterable[float],
    time: Constant | None = None,
    time_error: float | None = None,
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
        Where there is no control, obstacle or action, a mesh stands for them.
    initial
        m at ``times[0]``: a coefficient, a point as a list, or `At` some points, each
        with the mass 1. With regimes, give a list with one for each; a single one is
        shared out evenly. A density that was yielded at that time resumes its run, and
        its ``exited`` counts on, even under another problem.
    times
        The increasing times at which the density is wanted. The library chooses the
        steps between them.
    time
        With a mesh, a ``Constant`` that the coefficients read as t. It is set to each
        time that is yielded.
    time_error
        The share of the mass that the steps may misplace at each time. By default it is
        1e-4, or a third of the mesh's error if that is more. With ``np.inf`` the
        `times` are the steps.
    warn
        If False, there is no warning, and ``mass_error`` is None.

    Yields
    ------
    t : float
        Each of ``times[1:]``.
    density : Function, or a list with one for each regime
        As in `stationary_density`. Its ``mass_error`` is a share of the first mass, and
        ``steps`` counts the steps so far. ``exited`` maps each absorbing marker, each
        target and "stopped" to the mass that has left there so far, from this regime.

    Raises
    ------
    ConvergenceError
        If the steps cannot go on. The densities that were yielded stay valid.

    Warns
    -----
    AccuracyWarning
        Once, if a ``mass_error`` exceeds 2%; but not for the error that a point or a
        jump in `initial` leaves, while it falls.
    """
    check_warn(warn)
    timeline = timeline_of(problem, solutions, "solutions", time)
    comm, times = timeline.mesh.comm, [*times] if isinstance(times, Iterator) else times
    timeline.check(ends := shared_times(comm, times))
    shared_argument(comm, "warn", warn)
    tolerance = check_time_error(shared_argument(comm, "time_error", time_error))

    def set_the_clock(t: float) -> None:
        # The user's own clock is on the tape, for a functional may read it too.
        if time is not None:
            time.assign(t, annotate=annotate_tape())

    set_the_clock(ends[0])
    with stop_annotating():
        timeline.capture()
        stepper = DensityStepper(timeline, tolerance, warn, (ends[0], ends[-1]))
    densities, numbers = stepper.densities, as_numbers(times=times)
    first = _first(problem, stepper, initial, ends[0])

    def stepped() -> Iterator[tuple[float, Function | list[Function]]]:
        reached, alarm = first, _MassWarning(first.is_rough, warn)
        count = len(densities.regimes)
        for end in ends[1:]:
            with stop_annotating():
                run, controller = stepper.advance(
                    reached.run, reached.controller, end, ends[-1]
                )
                left = run.state.exited - reached.run.state.exited
                outputs = densities.outputs(run.state._replace(exited=left))
                masses, before = densities.packed(run.state.masses), reached.masses
                if end == ends[-1]:
                    stepper.release()
            if annotate_tape():
                calculate = partial(densities.evolved, before, run.times)
                record_density(
                    densities,
                    calculate,
                    [masses, *outputs],
                    run.times,
                    (),
                    [before],
                    numbers,
                )
            set_the_clock(end)
            reached = reached._replace(
                run=run,
                controller=controller,
                masses=masses,
                exited=_exited(densities, outputs, reached.exited),
                values=[m.dat.data_ro.copy() for m in outputs[:count]],
            )
            alarm.check(timeline, run, is_last=end == ends[-1])
            labels = {
                "mass_error": run.mass_error if warn else None,
                "steps": run.steps,
                "_reached": reached,
            }
            yield end, _labelled(densities, outputs, reached.exited, **labels)

    return stepped()


class _Reached(NamedTuple):
    """A run at a given time. Its `masses` and what has `exited` are on the tape.

    `values` are those of each regime's density, as it was yielded.
    """

    problem: Problem
    run: DensityRun
    controller: ControllerState
    masses: Function
    exited: list[Exited]
    is_rough: bool
    values: Sequence[np.ndarray] = ()


def _first(
    problem: Problem, stepper: DensityStepper, initial: Any, t: float
) -> _Reached:
    """Return the run to go on from: that which yielded `initial`, if it will serve."""
    parts = initial if isinstance(initial, list | tuple) and initial else [initial]
    reached, densities = getattr(parts[0], "_reached", None), stepper.densities
    if not (
        reached
        and coincide(reached.run.time, t, reached.run.time - reached.run.times[-2])
        and len(parts) == len(reached.values) == len(densities.regimes)
        and all(getattr(part, "_reached", None) is reached for part in parts)
    ):
        return _started(problem, stepper, initial, t)
    pairs = zip(parts, reached.values, strict=True)
    if anywhere(parts[0].comm, [(m.dat.data_ro != was).any() for m, was in pairs]):
        return _started(problem, stepper, initial, t)
    if (
        reached.problem is problem
        and parts[0].function_space() == densities.hats.W
        and len(reached.run.companions) == len(stepper.companions)
    ):
        return reached
    return _started(problem, stepper, initial, t)._replace(exited=reached.exited)


def _started(
    problem: Problem, stepper: DensityStepper, initial: Any, t: float
) -> _Reached:
    """Return a new run."""
    densities, timeline, taped = stepper.densities, stepper.timeline, annotate_tape()
    with stop_annotating():
        given = _given(timeline, initial, "initial")
        masses = densities.masses_of(given)
        if not (mass := total(timeline.mesh.comm, masses)) > 0:
            raise ValueError(
                "`initial` has no mass on this mesh. Give a density that the mesh "
                "resolves, or a point."
            )
        formulas = [p.value for _, p in given if isinstance(p, NonlocalFormula)]
        has_points = len(formulas) < len(given)
        has_fields = any(extract_type(f, Function) for f in formulas)
        if abs(mass - 1) < _A_UNIT and not (has_points or has_fields or taped):
            masses = masses / mass
        run, packed = stepper.start(given, masses, t), densities.packed(masses)
    if taped:
        record_density(
            densities,
            lambda parameters, _: densities.start(_bound(given, parameters)),
            [packed],
            given=given,
            numbers=as_numbers(initial=_points_among(initial, given)),
        )
    is_rough = has_points or any(map(may_jump, formulas)) or run.mass_error > _ROUGH
    return _Reached(
        problem,
        run,
        ControllerState.at(t)._replace(rough=is_rough),
        packed,
        [{}] * len(densities.regimes),
        is_rough,
    )


class _MassWarning:
    """Warns once of a large error, but not of the layer that a rough start leaves.

    The error of such a layer falls from the start, and is excused but at the last time.
    """

    def __init__(self, is_rough: bool, warn: bool) -> None:
        self._layer, self._silent = np.inf if is_rough else 0.0, not warn

    def check(self, timeline: Timeline, run: DensityRun, is_last: bool) -> None:
        error = run.mass_error
        self._layer = error if error < self._layer and not is_last else 0.0
        if not (self._silent or self._layer or error <= ACCEPTABLE):
            self._silent, by_steps = True, run.time_error > run.mesh_error
            remedy = "a smaller `time_error`" if by_steps else "a finer mesh"
            _warn(timeline, error, f" at t = {run.time:g}", remedy)


def _given(timeline: Timeline, given: Any, name: str) -> MassData:
    count = len(timeline.equation.regimes)
    return masses_by_regime(timeline.mesh, count, given, name)


def _points_among(argument: Any, given: MassData | None) -> list[Any]:
    """Return the parts of an argument that were read as points."""
    parts = [part for _, part in given or ()]
    shared = all(part is parts[0] for part in parts)
    entries = [argument] * len(parts) if shared else argument
    return [
        e.points if isinstance(e, At) else e
        for e, part in zip(entries, parts, strict=True)
        if not isinstance(part, NonlocalFormula)
    ]


def _bound(given: MassData, parameters: Parameters) -> MassData:
    return [
        (s, p.bind(parameters) if isinstance(p, NonlocalFormula) else p)
        for s, p in given
    ]


def _exited(
    densities: Densities, outputs: list[Any], before: list[Exited]
) -> list[Exited]:
    """Return what has left each regime: `before`, and by the numbers among outputs."""
    names, count = densities.exits.names, len(before)
    numbers = iter(outputs[count:] if annotate_tape() else map(float, outputs[count:]))
    return [
        own | {name: next(numbers) + own.get(name, 0.0) for name in names}
        for own in before
    ]


def _labelled(
    densities: Densities, outputs: list[Any], exited: list[Exited], **labels: Any
) -> Function | list[Function]:
    """Return the densities among some outputs, each with its exits and these labels."""
    found = outputs[: len(exited)]
    for density, own in zip(found, exited, strict=True):
        vars(density).update(labels, exited=dict(own))
    return found if densities.timeline.equation.regimes else found[0]


def _warn(timeline: Timeline, error: float, when: str, remedy: str) -> None:
    exceptions.warn(
        f"About {100 * error:.3g}% of the density's mass is in the wrong cell{when}. "
        f"Use {remedy}. A `grid_mesh` is the most accurate kind.",
        timeline.mesh.comm,
    )
