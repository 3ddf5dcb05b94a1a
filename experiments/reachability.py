"""Reachable sets, by lsgr_fd and by hj_reachability on the same nodes.

That package is no dependency: `pip install hj-reachability` first. The reference is its
most accurate scheme on more points. An entry has the points at which the sign differs
from that, as a part of those with u < 0, and the least of some runs' processor times.
Ours includes the mesh and `max_error`. Neither includes compiling, or reading u.
"""

import time
import warnings
from functools import partial

import hj_reachability as hj
import jax.numpy as jnp
import numpy as np
from catalogue import reachable_sets
from common import arguments, say
from scipy.interpolate import RegularGridInterpolator

import lsgr_fd as lsgr


class Car(hj.ControlAndDisturbanceAffineDynamics):
    def __init__(self):
        turns, calm = (hj.sets.Box(-w * jnp.ones(1), w * jnp.ones(1)) for w in (1, 0))
        super().__init__("min", "max", turns, calm)

    def open_loop_dynamics(self, x, t):
        return jnp.array([jnp.cos(x[2]), jnp.sin(x[2]), 0])

    def control_jacobian(self, x, t):
        return jnp.array([[0.0], [0.0], [1.0]])

    def disturbance_jacobian(self, x, t):
        return jnp.zeros((3, 1))


class Peer:
    """A problem as hj_reachability takes it. It compiles once for each shape."""

    def __init__(self, dynamics, corners, end, goal, rock):
        self.dynamics, self.corners, self.end = dynamics, np.array(corners, float), end
        self.goal, self.rock, self.settings = goal, rock, {}

    def __call__(self, shape, accuracy):
        grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(
            hj.sets.Box(*self.corners), shape, periodic_dims=2
        )
        start, more = self.goal(x := np.asarray(grid.states)), {}
        if self.rock:
            start = np.maximum(start, self.rock(x))
            more = {"value_postprocessor": hj.solver.static_obstacle(self.rock(x))}
        tube = hj.solver.backwards_reachable_tube
        settings = self.settings.setdefault(
            (shape, accuracy),
            hj.SolverSettings.with_accuracy(
                accuracy, hamiltonian_postprocessor=tube, **more
            ),
        )
        u = hj.step(settings, self.dynamics, grid, 0.0, start, -self.end, False)
        return np.asarray(u)

    def interpolant(self, u):
        u = np.pad(u, [(0, 0), (0, 0), (0, 1)], "wrap")
        return RegularGridInterpolator([*map(np.linspace, *self.corners, u.shape)], u)


def distance(x, a=0, b=0):
    return np.hypot(x[..., 0] - a, x[..., 1] - b)


AIRCRAFT = Peer(
    hj.systems.Air3d(), reachable_sets.AIRSPACE, 2.8, lambda x: distance(x) - 5, None
)
CAR = Peer(
    Car(),
    np.outer([-1, 1], [5, 5, np.pi]),
    2.0,
    lambda x: distance(x) - 1,
    lambda x: 0.75 - distance(x, -1.5, 1.5),
)
# Our problem, the peer's, the shape of the reference, and our meshes' cells.
PROBLEMS = {
    "aircraft": (
        reachable_sets.aircraft,
        AIRCRAFT,
        (51, 41, 50),
        [(14, 11, 11), (20, 16, 16)],
    ),
    "car": (partial(reachable_sets.gusts, gust=0), CAR, (61, 61, 60), [(20, 20, 20)]),
}


def timed(run, repeats):
    """Return a run's result and its least time, after one that compiles."""
    times = []
    for _ in range(1 + repeats):
        start, result = time.process_time(), run()
        times.append(time.process_time() - start)
    return result, min(times[1:])


def ours(problem, cells, end):
    """Return u, and the time that the mesh took."""
    start, run = time.process_time(), problem(cells)
    for_the_mesh = time.process_time() - start
    ((_, last),) = lsgr.evolve(**run, times=[0, end])
    assert last.max_error > 0
    return last.evaluate, for_the_mesh


def compare(name, repeats):
    problem, peer, fine, meshes = PROBLEMS[name]
    inside = peer(fine, "very_high").ravel() < 0
    axes = [*map(np.linspace, *peer.corners, fine, [True, True, False])]
    points = np.reshape(np.meshgrid(*axes, indexing="ij"), (3, -1)).T

    def entry(u, seconds):
        wrong = (u(points) < 0) != inside
        return f"{wrong.sum() / inside.sum():.1%}, {seconds:.2f} s"

    for cells in meshes:
        shape = 2 * cells[0] + 1, 2 * cells[1] + 1, 2 * cells[2]
        (u, mesh), seconds = timed(partial(ours, problem, cells, peer.end), repeats)
        row = [name, " × ".join(map(str, shape)), entry(u, seconds), f"{mesh:.2f} s"]
        for accuracy in ("medium", "very_high"):
            u, seconds = timed(partial(peer, shape, accuracy), repeats)
            row.append(entry(peer.interpolant(u), seconds))
        say(f"| {' | '.join(row)} |")


def main(problems, repeats):
    warnings.simplefilter("ignore", lsgr.AccuracyWarning)
    say("| | nodes | lsgr_fd | of that, the mesh | the peer, medium | very high |")
    say("|---" * 6 + "|")
    for name in problems:
        compare(name, repeats)


if __name__ == "__main__":
    main(**arguments(__doc__, problems=[*PROBLEMS], repeats=2))
