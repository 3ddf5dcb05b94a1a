"""Control problems whose values have kinks, as `Case`s; and two games in time.

The references are closed forms, or upwinding on a fine grid.
"""

import numpy as np
from firedrake import (
    IntervalMesh,
    PeriodicRectangleMesh,
    UnitSquareMesh,
    conditional,
    cos,
    exp,
    max_value,
    pi,
    sin,
    sqrt,
)
from scipy.interpolate import RegularGridInterpolator

import lsgr_fd as lsgr

from . import upwinding
from .beyond_theory import Case
from .random_control import stated

HEADINGS = lsgr.Interval(0, 2 * pi, periodic=True)


def by_upwinding(control, counts):
    """Return a `Case`'s reference, which is found when it is first read."""
    found = []

    def reference(*x):
        if not found:
            found.append(upwinding.extrapolated(control, counts))
        return found[0](np.stack(x, -1))

    return reference


def shallow_lake(n=100):
    def data(m, x, a):
        log = np.log if m is np else m.ln
        b = a - 0.65 * x[0] + x[0] ** 2 / (1 + x[0] ** 2)
        return [0], [b], 0.03, x[0] ** 2 / 2 - log(a)

    control = upwinding.Control([(0, 4)], data, (0.001, 3), [["confined"] * 2])
    return Case(
        stated(control), IntervalMesh(n, 4), by_upwinding(control, [8192]), 5e-3
    )


def idle_noise():
    def data(m, x, a):
        return [0.4 * a**2], [0.2 * a - x[0] / 2], 0.5, 1 + m.sin(3 * x[0] + 2)

    control = upwinding.Control([(-1, 1)], data, (0, 1), [["neumann"] * 2])
    mesh = IntervalMesh(100, -1, 1)
    return Case(stated(control), mesh, by_upwinding(control, [4096]), 5e-3)


def pendulum(n=32):
    def data(m, x, a):
        cost = 1 + m.cos(x[0]) + 0.1 * (x[1] ** 2 + a**2)
        return [0, 0], [x[1], a - m.sin(x[0])], 0.3, cost

    sides = [["periodic"] * 2, ["neumann"] * 2]
    control = upwinding.Control([(0, 2 * pi), (-4, 4)], data, (-0.5, 0.5), sides)
    mesh = PeriodicRectangleMesh(n, n, 2 * pi, 8, direction="x")
    mesh.coordinates.dat.data[:, 1] -= 4
    problem = stated(control)
    problem.neumann = 0
    return Case(problem, mesh, by_upwinding(control, [384, 384]), 2.5e-2, mean=True)


def travel(speed, on_grid, wanted, **options):
    """The least time to the left side of the unit square."""

    def data(m, x, a):
        s = on_grid(*x)
        return [0, 0], [s * np.cos(a), s * np.sin(a)], 0, 1

    sides = [[0.0, "confined"], ["confined"] * 2]
    control = upwinding.Control([(0, 1)] * 2, data, (0, 2 * pi), sides)
    problem = lsgr.HJB(
        b=lambda x, a: [speed(x) * cos(a), speed(x) * sin(a)],
        f=-1,
        controls=HEADINGS,
        sense="inf",
        dirichlet={1: 0},
        confined=True,
    )
    reference = by_upwinding(control, [384, 384])
    return Case(problem, UnitSquareMesh(32, 32), reference, wanted, **options)


def _once(function):
    """Keep the values on each grid, since upwinding asks for them for each control."""
    kept = {}
    return lambda x, y: (
        kept[x.shape] if x.shape in kept else kept.setdefault(x.shape, function(x, y))
    )


def chequerboard():
    def on_grid(x, y):
        # A line between two squares is as fast as the faster; the outer edge is not
        # one.
        x, y = np.clip([x, y], 1e-6, 1 - 1e-6)
        return np.where(np.sin(4 * pi * x) * np.sin(4 * pi * y) > -1e-14, 1, 0.2)

    def speed(x):
        return conditional(sin(4 * pi * x[0]) * sin(4 * pi * x[1]) > 0, 1, 0.2)

    return travel(speed, _once(on_grid), 2e-2)


def rough_speed():
    axes = [np.linspace(0, 1, 9)] * 2
    values = np.random.default_rng(0).uniform(0.04, 1, (9, 9))
    on_grid = _once(lambda *x: RegularGridInterpolator(axes, values)(x))
    return travel(lsgr.from_grid(axes, values), on_grid, 5e-3, mean=True)


def disk_by_an_obstacle():
    problem = lsgr.HJB(
        b=lambda x, a: [cos(a), sin(a)],
        f=-1,
        controls=HEADINGS,
        sense="inf",
        confined=True,
        upper_obstacle=lambda x: conditional(
            sqrt((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) <= 0.1, 0, 10
        ),
    )

    def reference(x, y):
        return np.maximum(np.hypot(x - 0.5, y - 0.5) - 0.1, 0)

    return Case(problem, UnitSquareMesh(20, 20), reference, 4e-2)


KINKS = (
    shallow_lake,
    idle_noise,
    pendulum,
    chequerboard,
    rough_speed,
    disk_by_an_obstacle,
)

GAMES = {
    "false_kink": (lambda p: abs(p) / 2 - abs(abs(p) - 1), 0.4),
    "quartic": (lambda p: -(p**2 - 1) * (p**2 - 4) / 4, 0.1),
}
"""The F of ∂u/∂t = F(∂u/∂x), and the last time, for a start from −2|x|."""


def game(name, **options):
    """Return the last solution of one of the `GAMES`, and its u by Hopf's formula."""
    (F, end), slopes = GAMES[name], np.linspace(-2, 2, 4001)
    *_, (_, last) = lsgr.evolve(
        lsgr.FullyNonlinear(lambda x, u, p, H: F(p[0]), neumann=-2),
        IntervalMesh(160, -1, 1),
        initial=lambda x: -2 * abs(x[0]),
        times=np.linspace(0, end, 41),
        **options,
    )
    return last, lambda x: (np.outer(x, slopes) + end * F(slopes)).min(axis=1)


def narrow_well(noise=0):
    """Return a problem on (0, 1), and u. Only 256 cells or more see its well.

    The state makes for it at unit speed and rests there, or stops for the obstacle.
    """
    centre = 171 / 512

    def cost(x, a):
        return conditional(abs(x[0] - centre) < 1e-3, -1, -0.1)

    def u(x):
        return max_value(10 + 90 * exp(-0.01 * abs(x[0] - centre)), 99.5)

    ways, sides = lsgr.Finite([-1, 0, 1]), {"neumann": 0, "lower_obstacle": 99.5}
    return lsgr.HJB(noise, lambda x, a: [a], 0.01, cost, ways, **sides), u
