"""Steps of BDF2, and their error."""

import math
import weakref
from collections import deque
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake import Constant, Function, MeshGeometry
from pyadjoint import annotate_tape, no_annotations, stop_annotating

from ..diagnostics.theory import Theory, range_of
from ..diagnostics.warnings import ACCEPTABLE
from ..forms.fields import Unknowns, interpolate
from ..geometry.cells import Cells
from ..problems.base import Problem
from ..problems.coefficients import Coefficient
from ..problems.snapshot import Snapshot
from ..results.solution import Solution, set_error
from ..solvers import guesses
from ..support.exceptions import ConvergenceError
from ..support.parallel import largest
from .run import Run
from .settings import Settings
from .taping import Past, record, record_start, sharpen

# After a step this much longer than the last, extrapolation would amplify its error.
_LARGEST_RATIO = 100
# The most values of changing coefficients that wait for a run at half the step.
_BACKLOG = 20_000_000


class Stepper:
    """One solver for all the steps of a run. Every method is collective.

    Attributes
    ----------
    past
        The last times, with u at each.
    """

    def __init__(
        self, problem: Problem, mesh: MeshGeometry, settings: Settings, step: float
    ) -> None:
        self._slope = Constant(1 / step)
        self._history = Function(fd.FunctionSpace(mesh, "CG", settings.degree))
        # The sum of the steps' errors, which bounds the last; unknown at first.
        self._lost = math.inf
        self.run = Run(problem, mesh, settings, (self._slope, self._history))

    def start(self, t: float, initial: Coefficient | Solution) -> None:
        """Set u at the first time; a solution of that time resumes its run."""
        with stop_annotating():
            sources = self._start(t, initial)
        if annotate_tape():
            for source, (_, u) in zip(sources, self.past, strict=True):
                record_start(self.run.attempt.form, source, u)

    def _start(self, t: float, initial: Coefficient | Solution) -> list[Coefficient]:
        """Fill `past`, and return what each of its entries was taken from."""
        self.run.start_from(initial, "initial")
        form = self.run.attempt.form
        self.past = [(t, form.unknowns.pair()[0])]
        if (
            isinstance(initial, Solution)
            and initial._previous
            and initial.time is not None
        ):
            before, u = initial._previous
            if abs(initial.time - t) <= 1e-6 * (initial.time - before):
                self.past.insert(0, (before, guesses.interpolant(u, form, "initial")))
                return [u, initial]
        return [initial]

    def step(self, t: float) -> Solution:
        """Return the solution at t, by BDF2 or, at first, Euler's method."""
        taped = annotate_tape()
        with stop_annotating():
            solution, past = self._step(t, taped)
        if taped:
            record(self.run, solution, past, self.past[-1][1])
        return solution

    def _step(self, t: float, taped: bool) -> tuple[Solution, Past]:
        (before, older), (last, newer) = self.past[-2:][0], self.past[-1]
        step = t - last
        ratio = step / (last - before) if step < _LARGEST_RATIO * (last - before) else 0
        self._slope.assign((1 + 2 * ratio) / (1 + ratio) / step)
        reach = ratio**2 / (1 + 2 * ratio)
        change = newer.dat.data_ro - older.dat.data_ro
        self._history.dat.data[:] = newer.dat.data_ro + reach * change
        if not (form := self.run.attempt.form).equation.affine_residual:
            # At the last u itself, ∂u/∂t is far off, and so is the best control.
            guess = newer.dat.data_ro + min(ratio, 2) * change
            form.unknowns.assign(guess, form.unknowns.rows()[:, 1:])
        solution = self.run.step()
        if taped:
            sharpen(self.run.attempt, solution)
        solution.time, solution._previous = t, self.past[-1]
        self.past = [*self.past[-3:], (t, solution.u.copy(deepcopy=True))]
        if len(self.past) > 2:
            self._lost = self._local_error() + (
                self._lost if self._lost < math.inf else 0
            )
        return solution, [(1 + reach, newer), (-reach, older)]

    @no_annotations
    def warn(self, solution: Solution) -> None:
        """Warn of whatever puts the last solution in doubt."""
        form = self.run.attempt.form
        size = range_of(solution.u.dat.data_ro, form)
        in_time = self._lost / size
        # u converges faster than η, by a factor of the cell size at least.
        spacing = largest(form.comm, form.cells.sizes) / form.degree / form.cells.length
        in_space = Theory(form).error_bound() * min(3 * spacing, 0.1)
        self.run.safe = 2 * in_time + in_space < ACCEPTABLE
        self.run.warn(solution, in_time > 3 * min(in_space, ACCEPTABLE))

    def _local_error(self) -> float:
        """Return the size of the last step's error, from divided differences."""
        times = [t for t, _ in self.past]
        rows = [u.dat.data_ro for _, u in self.past]
        order, step = len(rows) - 1, times[-1] - times[-2]
        for level in range(1, order + 1):
            rows = [
                (b - a) / (times[i + level] - times[i])
                for i, (a, b) in enumerate(zip(rows, rows[1:], strict=False))
            ]
        # Over a run, the error of a step is carried on about one and a half times.
        return 2 * step**order * largest(self.run.mesh.comm, abs(rows[0]))


def _raised(initial: Coefficient | Solution, stepper: Stepper, degree: int) -> Solution:
    """Return the initial value at a higher degree, with the error that it carries."""
    form = stepper.run.attempt.form
    unknowns = Unknowns(form.mesh, degree, mixed=False)
    values = guesses.nodal_values(initial, unknowns.V, form, "initial")
    if isinstance(initial, Solution) and initial.time is not None:
        if isinstance(initial._error, Function) and np.isfinite(initial.max_error or 0):
            values[0] += guesses.at_nodes(
                [initial._error], unknowns.V, form, "initial"
            )[0]
    unknowns.assign(*values)
    u, g = unknowns.pair()
    return Solution(u=u, g=g, estimate=0.0, indicators=None)


@dataclass
class _Waiting:
    time: float
    values: Snapshot
    solution: weakref.ref


class Shadow:
    """The same run by the weak form, at one degree more and half the steps.

    Its distance from the run estimates the error in space and time together. It goes
    only as far as an error is asked for, with the coefficients that each step had.
    """

    def __init__(
        self,
        problem: Problem,
        stepper: Stepper,
        initial: Coefficient | Solution,
        clock: Constant,
    ) -> None:
        self._problem, self._mesh = problem, stepper.run.mesh
        self._degree = stepper.run.settings.degree + 1
        self._inputs = [clock, *stepper.run.inputs]
        self._time, self._values = (
            stepper.past[-1][0],
            (start := Snapshot(self._inputs)),
        )
        # The user may change what `initial` reads, so take its values now.
        self._initial = _raised(initial, stepper, self._degree)
        self._latest, self._backlog = start, 0
        self._waiting: deque[_Waiting] = deque()
        self._stepper: Stepper | None = None
        self._failed = False

    @no_annotations
    def follow(self, solution: Solution) -> None:
        """Note a step of the run, and let its solution find its error when asked."""
        assert solution.time is not None
        time, self._latest = solution.time, Snapshot(self._inputs, self._latest)
        self._waiting.append(_Waiting(time, self._latest, weakref.ref(solution)))
        set_error(solution, lambda: self._advance(time))
        self._backlog += self._latest.size
        if largest(self._mesh.comm, float(self._backlog)) > _BACKLOG:
            self._advance(time)

    def _advance(self, time: float) -> Function:
        while self._time < time:
            goal = self._waiting.popleft()
            self._backlog -= goal.values.size
            better = self._two_steps(goal)
            self._time, self._values = goal.time, goal.values
            if (solution := goal.solution()) is not None:
                error = Function(better.function_space(), name="u_error")
                error.dat.data[:] = (
                    better.dat.data_ro
                    - interpolate(
                        solution.u, better.function_space(), Cells(self._mesh)
                    )[:, 0]
                )
                # Half the step leaves a quarter of the error.
                error.dat.data[:] *= np.nan if self._failed else 4 / 3
                set_error(solution, error)
        return error

    def _two_steps(self, goal: _Waiting) -> Function:
        middle = (self._time + goal.time) / 2
        if self._stepper is None:
            settings = Settings(self._degree, "weak", options_prefix=None)
            with goal.values.restored():
                self._stepper = Stepper(
                    self._problem, self._mesh, settings, middle - self._time
                )
            with self._values.restored():
                self._stepper.start(self._time, self._initial)
        for t, share in ((middle, 0.5), (goal.time, 0)) if not self._failed else ():
            with goal.values.restored(self._values, share):
                try:
                    self._stepper.step(t)
                except ConvergenceError:
                    self._failed = True
                    break
        return self._stepper.past[-1][1]
