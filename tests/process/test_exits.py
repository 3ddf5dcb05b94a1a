"""Where and when a process ends, against closed forms."""

import numpy as np
import pytest
from firedrake import *
from scipy import special
from taped import order_of_the_remainder, reduced_functional

import lsgr_fd as lsgr

pytestmark = pytest.mark.filterwarnings("error::lsgr_fd.AccuracyWarning")


def decision(drift, height, t):
    """X over its bound height exp(−0.8t), where dX = (drift − 10X) dt + dW."""
    bound = height * exp(-0.8 * t)
    return lsgr.Linear(A=0.5 / bound**2, b=lambda x: [drift / bound - 9.2 * x[0]])


def test_a_decision_between_bounds_that_close():
    """The chances are a reference from outside the library."""
    run = lsgr.evolve_density(
        decision(1.2, 0.8, t := Constant(7)),
        IntervalMesh(64, -1, 1),
        initial=[0],
        times=[0, 0.25, 0.5, 0.75, 1],
        time=t,
    )
    for (now, m), top in zip(run, [0.04821, 0.24332, 0.52658, 0.74404], strict=True):
        assert float(t) == now and m.exited[2] == pytest.approx(top, abs=5e-4)
        assert assemble(m * dx) + m.exited[1] + m.exited[2] == pytest.approx(1, 1e-12)


def chances(problem, given, start, tolerance=1e-3):
    """Return the chance of each exit, in the long run and as a steady rate."""
    start = lsgr.At(start)
    ((_, last),) = lsgr.evolve_density(
        problem, given, initial=start, times=[0, 50], time_error=1e-3, warn=False
    )
    steady = lsgr.stationary_density(problem, given, source=start, warn=False)
    assert sum(last.exited.values()) + assemble(last * dx) == pytest.approx(1, 1e-12)
    assert last.exited == pytest.approx(steady.exited, abs=tolerance)
    return steady.exited


def test_each_exit_has_the_name_that_it_was_given():
    """Without a drift, the chances are in inverse proportion to the distances."""
    mesh, left = UnitIntervalMesh(10), lsgr.Where(lambda x: x[0] < 0.5)
    spot, part = lsgr.At([0.83]), lsgr.Inside(lambda x: 0.77 - x[0])
    for options, near, far, distance in [
        ({"dirichlet": {left: 0, 2: 1}}, left, 2, 1),
        ({"dirichlet": {1: 0, spot: 0}, "neumann": 0}, 1, spot, 0.83),
        ({"dirichlet": {1: 0, part: 0}, "neumann": 0}, 1, part, 0.77),
        ({"dirichlet": {1: 0}, "robin": {2: lsgr.Robin(2)}}, 1, 2, 1.5),
    ]:
        found = chances(lsgr.Linear(1, **options), mesh, [0.3])
        wanted = {near: 1 - 0.3 / distance, far: 0.3 / distance}
        assert found == pytest.approx(wanted, abs=1e-6)


def test_the_state_stops_or_is_sent_out():
    mesh, peak = UnitIntervalMesh(10), lambda x: 1 - 9 * abs(x[0] - 0.6)
    problem = lsgr.Linear(1, lower_obstacle=peak)
    found = chances(problem, lsgr.solve(problem, mesh, method="monotone"), [0.3])
    assert found == pytest.approx({1: 0.5, 2: 0, "stopped": 0.5}, abs=1e-6)
    leap = lsgr.Impulse(lambda x, z: [x[0] + z], 0.1, lsgr.Finite([2]))
    problem = lsgr.Linear(1, dirichlet={1: 0, 2: 1}, actions=[leap])
    solution = lsgr.solve(problem, mesh, warn=False)
    assert chances(problem, solution, [0.3]) == pytest.approx({1: 0, 2: 1}, abs=1e-5)


def test_a_jump_leaves_by_the_side_that_it_passes():
    """The drift takes the time 1 to the left, and jumps go right at the rate 2."""
    # Without noise, the limiter treats a point and a steady stream differently.
    problem = lsgr.Linear(b=-0.5, jumps=lsgr.Jumps(2, lambda x: [x[0] + 3]))
    found = chances(problem, UnitIntervalMesh(64), [0.5], tolerance=4e-3)
    assert found == pytest.approx({1: np.exp(-2), 2: 1 - np.exp(-2)}, abs=1e-3)


def test_the_sides_of_a_square_and_the_regimes_share_the_exits():
    problem = lsgr.Regimes([lsgr.Linear(1), lsgr.Linear(3)], np.zeros((2, 2)))
    starts = [lsgr.At([0.5, 0.5]), 0]
    busy, idle = lsgr.stationary_density(problem, UnitSquareMesh(8, 8), source=starts)
    assert busy.exited == pytest.approx(dict.fromkeys([1, 2, 3, 4], 0.25))
    assert not any(idle.exited.values())


def test_the_exits_from_a_disk_and_their_gradient():
    """Without a drift, what is left from the centre is a series in Bessel's zeros."""
    m, mesh, zeros = Constant([1.0, 0.0]), lsgr.disk_mesh(0.2), special.jn_zeros(0, 9)
    problem = lsgr.Linear(m[0], lambda x: m[1] * as_vector([1 + x[1], 0.3]))

    def exited():
        ((_, last),) = lsgr.evolve_density(
            problem, mesh, initial=[0, 0], times=[0, 0.3], warn=False
        )
        return sum(last.exited.values())

    left = (2 / zeros / special.j1(zeros) * np.exp(-0.3 * zeros**2)).sum()
    assert exited() == pytest.approx(1 - left, abs=5e-3)
    m.assign([0.2, 1.0])
    assert order_of_the_remainder(exited, m, Constant([0.05, -0.1])) > 1.9


def test_the_gradient_of_a_chance():
    """From the middle, the top is reached with the chance 1 / (1 + exp(−b / A))."""
    m, mesh = Constant([0.7, 0.5]), IntervalMesh(16, -1, 1)

    def chance():
        problem = lsgr.Linear(m[1], m[0])
        return lsgr.stationary_density(problem, mesh, source=lsgr.At(0)).exited[2]

    slope = np.exp(-1.4) / (1 + np.exp(-1.4)) ** 2 * np.array([2, -2.8])
    (found,) = reduced_functional([m], chance).derivative()
    assert found.dat.data_ro == pytest.approx(slope, rel=1e-6)


def test_the_gradient_of_a_likelihood_with_a_clock():
    m, t, mesh = Constant([1.2, 0.8]), Constant(0), IntervalMesh(8, -1, 1)

    def likelihood():
        problem, times = decision(m[0], m[1], t), np.linspace(0, 0.6, 5)
        run = lsgr.evolve_density(
            problem,
            mesh,
            initial=[0],
            times=times,
            time=t,
            time_error=np.inf,
            warn=False,
        )
        return sum(m.exited[2] ** 2 - now * m.exited[1] for now, m in run)

    assert order_of_the_remainder(likelihood, m, Constant([0.1, -0.05])) > 1.9


@pytest.mark.parametrize(
    "options, words",
    [
        ({"controls": lsgr.Finite([0, 1])}, "its control"),
        ({"lower_obstacle": 0}, "where it stops"),
    ],
)
def test_a_mesh_cannot_stand_for_a_choice(options, words):
    problem = (lsgr.HJB if "controls" in options else lsgr.Linear)(A=1, **options)
    with pytest.raises(ValueError, match=f"`solution` is a mesh.*{words}"):
        lsgr.stationary_density(problem, UnitIntervalMesh(4), source=1)


def test_a_clock_that_cannot_be_followed_is_refused():
    t, mesh, start = Constant(0), UnitIntervalMesh(4), {"initial": 1, "times": [0, 1]}
    problem = lsgr.Linear(lambda x: 1 + float(t))
    with pytest.raises(ValueError, match="`A` reads `time` in Python"):
        lsgr.evolve_density(problem, mesh, time=t, **start)
    with pytest.raises(ValueError, match="`time` goes only with a mesh"):
        lsgr.evolve_density(problem, lsgr.solve(problem, mesh), time=t, **start)
    with pytest.raises(TypeError, match="`time` must be a scalar Constant"):
        lsgr.evolve_density(problem, mesh, time=0.0, **start)


def test_exits_count_on_under_another_problem():
    """The right end closes at t = 0.3, so all that is left goes out on the left."""
    mesh, closed = IntervalMesh(32, -1, 1), lsgr.Linear(1, dirichlet={1: 0}, neumann=0)
    ((_, m),) = lsgr.evolve_density(lsgr.Linear(1), mesh, initial=[0], times=[0, 0.3])
    ((_, last),) = lsgr.evolve_density(closed, mesh, initial=m, times=[0.3, 50])
    assert last.exited == pytest.approx({1: 1 - m.exited[2], 2: m.exited[2]}, abs=1e-6)
    # The survivors alone are a new population.
    m /= assemble(m * dx)
    ((_, last),) = lsgr.evolve_density(closed, mesh, initial=m, times=[0.3, 50])
    assert last.exited == pytest.approx({1: 1}, abs=1e-6)
