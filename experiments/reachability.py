"""The two aircraft's unsafe set, by lsgr_fd and by hj_reachability.

That package is no dependency: `pip install hj-reachability` first. The reference is its
most accurate scheme on 51 × 41 × 50 points. Each row has the points at which the sign
differs from that, as a part of the unsafe ones.
"""

import time
import warnings

import hj_reachability as hj
import numpy as np
from common import arguments, say
from firedrake import cos, min_value, pi, sin, sqrt
from scipy.interpolate import RegularGridInterpolator

import lsgr_fd as lsgr

LOW, HIGH, END = np.array([-6.0, -10, 0]), np.array([20, 10, 2 * pi]), 2.8
DYNAMICS = hj.systems.Air3d()


def theirs(shape, accuracy="very_high"):
    """Return the points of a grid, and u there."""
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(
        hj.sets.Box(LOW, HIGH), shape, periodic_dims=2
    )
    settings = hj.SolverSettings.with_accuracy(
        accuracy, hamiltonian_postprocessor=hj.solver.backwards_reachable_tube
    )
    x = np.asarray(grid.states, float)
    start = np.hypot(x[..., 0], x[..., 1]) - 5
    return x, np.asarray(hj.step(settings, DYNAMICS, grid, 0.0, start, -END, False))


def on_our_nodes(cells, accuracy, points):
    shape = 2 * cells[0] + 1, 2 * cells[1] + 1, 2 * cells[2]
    u = np.pad(theirs(shape, accuracy)[1], [(0, 0), (0, 0), (0, 1)], "wrap")
    return RegularGridInterpolator([*map(np.linspace, LOW, HIGH, u.shape)], u)(points)


def game(x, u, p, H):
    flight = 5 * (cos(x[2]) - 1) * p[0] + 5 * sin(x[2]) * p[1]
    return min_value(0, flight + abs(x[1] * p[0] - x[0] * p[1] - p[2]) - abs(p[2]))


def ours(cells, steps, points, warn):
    axes = map(np.linspace, LOW, HIGH, np.add(cells, 1))
    *_, (_, last) = lsgr.evolve(
        lsgr.FullyNonlinear(game, neumann=0),
        lsgr.grid_mesh(*axes, periodic=[2]),
        initial=lambda x: sqrt(x[0] ** 2 + x[1] ** 2) - 5,
        times=np.linspace(0, END, steps + 1),
        warn=warn,
    )
    return last.evaluate(points)


def main(cells, steps):
    warnings.simplefilter("ignore", lsgr.AccuracyWarning)
    x, u = theirs((51, 41, 50))
    points, unsafe = x.reshape(-1, 3).clip(LOW, HIGH), u.ravel() < 0
    say(f"{unsafe.mean():.1%} of the reference's points are unsafe.")
    runs = {
        "lsgr_fd": lambda: ours(cells, steps, points, True),
        "lsgr_fd, warn=False": lambda: ours(cells, steps, points, False),
    }
    ours([4, 4, 4], 3, points, True)
    for accuracy in ("low", "medium", "very_high"):
        run = runs[accuracy] = lambda a=accuracy: on_our_nodes(cells, a, points)
        run()
    for name, run in runs.items():
        start, wrong = time.perf_counter(), (run() < 0) != unsafe
        seconds = time.perf_counter() - start
        say(f"| {name} | {wrong.sum() / unsafe.sum():.1%} | {seconds:.2g} |")


if __name__ == "__main__":
    main(**arguments(__doc__, cells=[20, 16, 16], steps=28))
