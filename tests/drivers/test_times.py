"""Times that differ by round-off are one, and a step is a function of its state."""

import numpy as np
import pytest
from firedrake import *

import lsgr_fd as lsgr
from lsgr_fd.drivers.settings import Settings
from lsgr_fd.drivers.time.implicit_run import ImplicitRun
from lsgr_fd.drivers.time.implicit_solver import ImplicitSolver
from lsgr_fd.drivers.time.stepper import TimeLevel

MESH = IntervalMesh(8, -1, 1)
HEAT = lsgr.Linear(A=0.1, neumann=0)
TIMES = np.linspace(0, 1, 11)


def last(initial, times, events=None):
    run = lsgr.evolve(
        HEAT, MESH, initial=initial, times=times, events=events, warn=False
    )
    return [*run][-1][1]


def mean(solution):
    return assemble(solution.u * dx) / 2


@pytest.mark.parametrize(
    "times",
    [
        np.union1d(TIMES, [0.3, 0.7]),
        np.union1d(TIMES, np.float32([0.3])),
        np.r_[TIMES[:6], TIMES[5:]],
        np.union1d(np.arange(-0.3, 0.75, 0.1), [0]),
    ],
)
def test_nearly_equal_times_are_one(times):
    run = dict(lsgr.evolve(HEAT, MESH, initial=lambda x: x[0], times=times, warn=False))
    assert len(run) == 10
    wanted = last(lambda x: x[0], TIMES).evaluate(0.5)
    assert run[max(run)].evaluate(0.5) == pytest.approx(wanted, rel=1e-6)


def test_short_steps_are_kept():
    for times in ([0, 1e-12, 1e-6, 1], 1e6 + np.array([0, 0.01, 0.02, 0.03])):
        run = lsgr.evolve(HEAT, MESH, initial=1, times=times, warn=False)
        assert [t for t, _ in run] == [*times[1:]]


def double(u, x):
    return 2 * u(x)


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_a_resumed_run_has_each_event_once(kind, saved, tmp_path):
    # The mean is kept between events.
    start = last(lambda x: 1 + x[0], TIMES[:4], {0.3: double})
    if saved:
        start.save(tmp_path / "u.h5")
        start = lsgr.load(tmp_path / "u.h5")
    for events, wanted in (
        (None, 2),
        ({0.3: lambda u, x: u(x) + u(x)}, 2),
        ({0.3: lambda u, x: u(x) + 5}, 7),
    ):
        assert mean(last(start, kind(TIMES[3:]), events)) == pytest.approx(wanted, 1e-3)


@pytest.mark.parametrize("method", ["least_squares", "weak", "monotone"])
def test_a_step_can_be_rejected(method):
    solver, clock = ImplicitSolver(HEAT, MESH, Settings(method=method)), Constant(0)
    start = TimeLevel(0, solver.run.capture())
    run = ImplicitRun(solver, clock, clock.assign, None, (0, 5))
    bdf, state = run.bdf, run.start(lambda x: x[0] ** 3, start, ())
    state = state._replace(level=start._replace(time=5))
    for t in (0.1, 0.2):
        state = bdf.step(state, t).state
    first, _, again = (bdf.step(state, t) for t in (0.3, 5, 0.3))
    assert again.state.past[0].u == pytest.approx(first.state.past[0].u, abs=1e-10)
    assert again.total == pytest.approx(first.total)
