"""Reachable sets with three states, of which the last is a heading.

Each function returns the arguments of `evolve`, but for `times`.
"""

import numpy as np
from firedrake import COMM_WORLD, cos, max_value, pi, sin, sqrt

import lsgr_fd as lsgr

TURN = lsgr.Interval(-1, 1)
AIRSPACE = np.array([[-6, -10, 0], [20, 10, 2 * pi]])
# u at t = 2 in `gusts`, by hj_reachability on 81 × 81 × 80 points.
IN_GUSTS = {
    (2, 2, -pi): 0.628,
    (2, 0, pi): -0.444,
    (-2.5, 0, 0): 0.046,
    (-2, -2, 0.8): 0.537,
}
# The least times in `rock`, along arcs and lines.
PAST_THE_ROCK = {(-3, 0, 0): 5.178, (-2.5, -2, pi / 2): 5.074, (0, 2.5, 0): 2.929}


def distance(x, a=0, b=0):
    return sqrt((x[0] - a) ** 2 + (x[1] - b) ** 2)


def box(low, high, cells, comm):
    axes = map(np.linspace, low, high, np.broadcast_to(cells, 3) + 1)
    return lsgr.grid_mesh(*axes, periodic=[2], comm=comm)


def aircraft(cells=(20, 16, 16), comm=COMM_WORLD):
    """An evader and a pursuer, who wins within the distance 5."""

    def flight(x, α, β):
        return [5 * (cos(x[2]) - 1) + α * x[1], 5 * sin(x[2]) - α * x[0], β - α]

    def gap(x):
        return distance(x) - 5

    game = lsgr.Isaacs(0, flight, controls=(TURN, TURN), upper_obstacle=gap, neumann=0)
    return {"problem": game, "mesh": box(*AIRSPACE, cells, comm), "initial": gap}


def _car(goal, rock, width, cells, gust, comm):
    def ending(x):
        return max_value(goal(x), rock(x))

    def drive(x, α, β=(0, 0)):
        return [cos(x[2]) + β[0], sin(x[2]) + β[1], α]

    shared = dict(sense="inf", lower_obstacle=rock, upper_obstacle=ending, neumann=0)
    problem = lsgr.HJB(0, lambda x, α: drive(x, α), controls=TURN, **shared)
    if gust:
        wind = lsgr.Box(*[lsgr.Interval(-gust, gust)] * 2)
        problem = lsgr.Isaacs(0, drive, controls=(TURN, wind), **shared)
    corner = np.array([width, width, pi])
    mesh = box(-corner, corner, cells, comm)
    return {"problem": problem, "mesh": mesh, "initial": ending}


def gusts(cells=20, gust=0.25, comm=COMM_WORLD):
    """A car makes for the unit disk, and the wind drives it at a rock."""
    goal, rock = lambda x: distance(x) - 1, lambda x: 0.75 - distance(x, -1.5, 1.5)
    return _car(goal, rock, 5, cells, gust, comm)


def rock(cells=24, comm=COMM_WORLD):
    """The same car without wind; the rock is the unit disk."""
    goal, rock = lambda x: distance(x, 2.5) - 0.7, lambda x: 1 - distance(x)
    return _car(goal, rock, 4, cells, 0, comm)


def least_times(run, points):
    """Return when u first falls to 0 at each point, between the times of a run."""
    times, values = zip(*((t, s.evaluate(points)) for t, s in run), strict=True)
    return np.array([np.interp(0, -u, times) for u in np.transpose(values)])
