"""Textbook problems of control and stopping, as `Case`s.

The references are closed forms, or `upwind` differences on a fine grid.
"""

import numpy as np
import scipy.sparse
from firedrake import (
    BoxMesh,
    IntervalMesh,
    UnitSquareMesh,
    as_matrix,
    as_vector,
    conditional,
    cos,
    diag,
    dot,
    ln,
    max_value,
    min_value,
    pi,
    sin,
    sqrt,
)
from scipy.linalg import solve_continuous_are
from scipy.optimize import brentq
from scipy.sparse.linalg import spsolve

import lsgr_fd as lsgr

from . import exact_solutions
from .beyond_theory import Case


def upwind(x, controls, drift, reward, discount, noise=0.0, absorbed=False):
    """Maximise a discounted reward in 1D by Howard's iteration; return u as a callable.

    No control may leave the grid, and noise is reflected; or u = 0 at the left end.
    """
    h, grid = x[1] - x[0], np.meshgrid(x, controls, indexing="ij")
    b, gain = drift(*grid), reward(*grid) + 0 * grid[0]
    up, down = (np.maximum(sign * b, 0) / h + noise / h**2 for sign in (1, -1))
    gain[0, b[0] < 0], gain[-1, b[-1] > 0] = -1e9, -1e9
    down[0] = up[-1] = 0
    if absorbed:
        up[0] = gain[0] = 0
    u, rows = np.zeros(len(x)), np.arange(len(x))
    for _ in range(len(x)):
        ahead, behind = np.diff(u, append=0)[:, None], np.diff(u, prepend=0)[:, None]
        best = rows, (gain + up * ahead - down * behind).argmax(axis=1)
        bands = [-down[best][1:], discount + up[best] + down[best], -up[best][:-1]]
        matrix = scipy.sparse.diags(bands, [-1, 0, 1], format="csc")
        u, before = spsolve(matrix, gain[best]), u
        if abs(u - before).max() < 1e-9 * abs(u).max():
            break
    return lambda y: np.interp(y, x, u)


def regulator_without_noise():
    P = (np.sqrt(4.01) - 0.1) / 2
    problem = lsgr.HJB(
        b=lambda x, a: a,
        c=0.1,
        f=lambda x, a: -(x[0] ** 2) - a**2,
        controls=lsgr.Interval(-10, 10),
        sense="inf",
        confined=True,
    )
    return Case(problem, IntervalMesh(40, -2, 2), lambda x: P * x**2, 1e-6)


def cake_eating():
    def value(x):
        return (np.log(0.05 * x) - 1) / 0.05

    problem = lsgr.HJB(
        b=lambda x, a: -a,
        c=0.05,
        f=lambda x, a: -ln(a),
        controls=lsgr.Interval(1e-3, 2),
        dirichlet={1: value(1)},
        confined=2,
    )
    return Case(problem, IntervalMesh(64, 1, 10), value, 1e-4)


def ramsey():
    def drift(x, a):
        return x**0.3 - 0.05 * x - a

    problem = lsgr.HJB(
        b=lambda x, a: drift(x[0], a),
        c=0.05,
        f=lambda x, a: 1 / a,
        controls=lsgr.Interval(0.05, 3),
        confined=True,
    )
    reference = upwind(
        np.linspace(0.1, 10, 3000),
        np.linspace(0.05, 3, 400),
        drift,
        lambda x, a: -1 / a,
        0.05,
    )
    return Case(problem, IntervalMesh(64, 0.1, 10), reference, 3e-3)


def growth_by_its_rule():
    def rule(x, u, p, H):
        return min_value(max_value(p[0], 1e-6) ** (-1 / 0.3), 5)

    problem = lsgr.HJB(
        b=lambda x, a: x[0] ** 0.3 - 0.05 * x[0] - a,
        c=0.05,
        f=lambda x, a: -(a**0.7) / 0.7,
        controls=lsgr.Feedback(rule),
        confined=True,
    )
    return Case(
        problem,
        IntervalMesh(64, 0.5, 10),
        lambda x: (0.085 / 0.3) ** -0.3 * (x**0.7 / 0.7 + 20),
        1e-4,
    )


def borrowing_limit():
    """An impatient household without risk runs its wealth down to the limit."""

    def drift(x, a):
        return 1 + 0.02 * x - a

    problem = lsgr.HJB(
        b=lambda x, a: drift(x[0], a),
        c=0.05,
        f=lambda x, a: -ln(a),
        controls=lsgr.Interval(0.1, 3),
        confined=True,
    )
    # With the time T left until then, Euler's equation gives consumption e^(0.03 T).
    T = np.linspace(0, 25, 100_001)
    wealth = np.exp(0.03 * T) * -np.expm1(-0.05 * T) / 0.05 + np.expm1(-0.02 * T) / 0.02
    value = 0.03 * (T / 0.05 + np.expm1(-0.05 * T) / 0.05**2)
    return Case(
        problem, IntervalMesh(64, 5), lambda x: np.interp(x, wealth, value), 2e-3
    )


def fishery(n=64):
    """Harvest all or nothing; at the best stock the two controls mix."""

    def drift(x, a):
        return x * (1 - x) - a * x

    problem = lsgr.HJB(
        b=lambda x, a: drift(x[0], a),
        c=0.1,
        f=lambda x, a: -a * x[0],
        controls=lsgr.Finite([0, 2]),
        confined=True,
    )
    reference = upwind(
        np.linspace(0.05, 1.2, 8000), np.array([0, 2.0]), drift, lambda x, a: a * x, 0.1
    )
    return Case(problem, IntervalMesh(n, 0.05, 1.2), reference, 2e-3)


def advertising():
    """Sethi's model of a market share."""
    slope = 2 * (np.sqrt(0.3**2 + 1) - 0.3)
    problem = lsgr.HJB(
        b=lambda x, a: a * sqrt(1 - x[0]) - 0.2 * x[0],
        c=0.1,
        f=lambda x, a: a**2 - x[0],
        controls=lsgr.Interval(0, 3),
        confined=True,
    )
    return Case(
        problem, IntervalMesh(32, 1), lambda x: slope * x + slope**2 / 0.4, 1e-5
    )


def dividends():
    """Pay out of a reserve at a bounded rate, until ruin."""
    problem = lsgr.HJB(
        0.125,
        lambda x, a: 0.5 - a,
        0.1,
        lambda x, a: -a,
        lsgr.Finite([0, 1]),
        {1: 0},
        neumann=0,
    )
    reference = upwind(
        np.linspace(0, 8, 40_000),
        np.array([0, 1.0]),
        lambda x, a: 0.5 - a,
        lambda x, a: a,
        0.1,
        0.125,
        True,
    )
    return Case(problem, IntervalMesh(64, 8), reference, 3e-3)


def staying_inside():
    """The reward lies beyond the wall, and no single control can wait at it."""
    problem = lsgr.HJB(
        b=lambda x, a: a,
        c=1,
        f=lambda x, a: -x[0],
        controls=lsgr.Finite([-1, 1]),
        confined=True,
    )
    return Case(problem, IntervalMesh(32, 1), lambda x: x + 1 - np.exp(x - 1), 1e-4)


def linear_quadratic(F, G, controls, mesh, noise=0.0, wanted=1e-5, **boundary):
    """Minimise ∫ e^(−t/2) (|x|² + |a|²) for dx = (Fx + Ga) dt; the last has noise."""
    F, G, d = np.array(F, dtype=float), np.array(G, dtype=float), len(F)
    P = solve_continuous_are(F - np.eye(d) / 4, G, np.eye(d), np.eye(G.shape[1]))
    offset = 4 * noise * P[-1, -1]
    if controls is None:
        controls = lsgr.Feedback(lambda x, u, p, H: -as_matrix(G.T) * p / 2)
    problem = lsgr.HJB(
        np.diag([0] * (d - 1) + [noise]),
        lambda x, a: (
            as_matrix(F) * x + as_matrix(G) * (a if a.ufl_shape else as_vector([a]))
        ),
        0.5,
        lambda x, a: -dot(x, x) - a**2,
        controls,
        sense="inf",
        **boundary or {"dirichlet": lambda x: dot(x, as_matrix(P) * x) + offset},
    )
    return Case(
        problem, mesh, lambda *x: np.einsum("ip,ij,jp->p", x, P, x) + offset, wanted
    )


def double_integrator():
    return linear_quadratic(
        [[0, 1], [0, 0]], [[0], [1]], lsgr.Interval(-9, 9), exact_solutions.square(12)
    )


def two_controls():
    controls = lsgr.Box(lsgr.Interval(-4, 4), lsgr.Interval(-4, 4))
    return linear_quadratic(
        [[0, 0.3], [-0.2, 0]],
        np.eye(2),
        controls,
        exact_solutions.square(8),
        confined=True,
    )


def three_states():
    mesh = BoxMesh(3, 3, 3, 2, 2, 2)
    mesh.coordinates.dat.data[:] -= 1
    return linear_quadratic(
        [[-1, 1, 0], [0, -1, 1], [0, 0, 0]], [[0], [0], [1]], None, mesh, 0.1
    )


def zermelo():
    """Leave a square in the least time, at unit speed in a wind."""
    controls = lsgr.Interval(0, 2 * pi, periodic=True)
    problem = lsgr.HJB(
        b=lambda x, a: [cos(a) + 0.4, sin(a) - 0.2],
        f=-1,
        controls=controls,
        sense="inf",
    )
    return Case(
        problem,
        exact_solutions.square(24),
        lambda x, y: np.min(
            [(1 - x) / 1.4, (1 + x) / 0.6, (1 - y) / 0.8, (1 + y) / 1.2], axis=0
        ),
        3e-2,
    )


def taxicab(n=24):
    """Leave a square along the axes, faster in x."""
    controls = lsgr.Finite([[2, 0], [-2, 0], [0, 1], [0, -1]])
    problem = lsgr.HJB(b=lambda x, a: a, f=-1, controls=controls, sense="inf")
    return Case(
        problem,
        exact_solutions.square(n),
        lambda x, y: np.minimum((1 - abs(x)) / 2, 1 - abs(y)),
        5e-2,
    )


def homing(n=24):
    """Head for the origin and stay there, at a bounded speed along each axis."""
    controls = lsgr.Box(lsgr.Interval(-1, 1), lsgr.Interval(-1, 1))
    problem = lsgr.HJB(
        b=lambda x, a: a,
        c=1,
        f=lambda x, a: -abs(x[0]) - abs(x[1]),
        controls=controls,
        sense="inf",
        confined=True,
    )
    return Case(
        problem,
        exact_solutions.square(n),
        lambda *x: sum(abs(s) - 1 + np.exp(-abs(s)) for s in x),
        2e-3,
    )


def eikonal():
    problem = lsgr.FullyNonlinear(lambda x, u, p, H: 1 - dot(p, p))
    return Case(
        problem,
        exact_solutions.square(24),
        lambda x, y: 1 - np.maximum(abs(x), abs(y)),
        3e-2,
    )


def two_speeds():
    problem = lsgr.HJB(
        b=lambda x, a: a * conditional(x[0] < 0, 1, 3),
        f=-1,
        controls=lsgr.Interval(-1, 1),
        sense="inf",
    )
    return Case(
        problem,
        IntervalMesh(100, -1, 1),
        lambda x: np.minimum(1 + x, np.where(x < 0, 1 / 3 - x, (1 - x) / 3)),
        1e-2,
    )


def option_to_invest():
    """McDonald and Siegel's: pay 1 for a project worth x, at the best time."""
    problem = lsgr.Linear(
        lambda x: 0.02 * x[0] ** 2,
        c=0.04,
        dirichlet={1: 0, 2: 3},
        lower_obstacle=lambda x: x[0] - 1,
    )
    return Case(
        problem, IntervalMesh(75, 4), lambda x: np.where(x < 2, x**2 / 4, x - 1), 1e-4
    )


def membrane(n=24):
    """A membrane pulled down over a dome."""
    edge = brentq(lambda r: 1 - r**2 - 2 * r**2 * np.log(2 / r), 0.1, 0.9)

    def reference(x, y):
        r = np.hypot(x, y)
        return np.where(
            r < edge, 1 - r**2, 2 * edge**2 * np.log(2 / np.maximum(r, edge))
        )

    problem = lsgr.Linear(
        1,
        dirichlet=lambda x: edge**2 * ln(4 / dot(x, x)),
        lower_obstacle=lambda x: 1 - dot(x, x),
    )
    return Case(problem, exact_solutions.square(n), reference, 1e-3)


def torsion():
    """An elastic-plastic bar, as a fully nonlinear problem with an upper obstacle."""
    problem = lsgr.FullyNonlinear(
        lambda x, u, p, H: max_value(H[0, 0], 2 * H[0, 0]) + 4,
        upper_obstacle=lambda x: 1 - abs(x[0]),
    )
    return Case(
        problem,
        IntervalMesh(50, -1, 1),
        lambda x: np.where(abs(x) < 0.25, 0.875 - 2 * x**2, 1 - abs(x)),
        1e-3,
    )


def walk_or_stop():
    """Walk to an end at unit cost, or pay 0.6 and stop."""
    problem = lsgr.HJB(
        b=lambda x, a: a,
        f=-1,
        controls=lsgr.Finite([-1, 1]),
        sense="inf",
        upper_obstacle=0.6,
    )
    return Case(
        problem, IntervalMesh(64, -1, 1), lambda x: np.minimum(1 - abs(x), 0.6), 1e-2
    )


def bandit(n=256, d=1):
    """Bolton and Harris's agent, who learns only while she plays the risky arm.

    x is her belief that it pays 1, and the safe arm pays 0.6. A second state, if there
    is one, moves with the first and pays nothing.
    """
    power = (np.sqrt(3) - 1) / 2
    edge = 0.6 * power / (0.4 + power)

    def value(x, *_):
        x = np.maximum(x, edge)
        odds = (1 - x) / (1 - edge)
        return x + (0.6 - edge) * odds ** (1 + power) * (edge / x) ** power

    problem = lsgr.HJB(
        A=lambda x, a: 2 * a * diag(as_vector([(p * (1 - p)) ** 2 for p in x])),
        c=1,
        f=lambda x, a: -0.6 * (1 - a) - a * x[0],
        controls=lsgr.Interval(0, 1),
        confined=True,
    )
    mesh = IntervalMesh(n, 1) if d == 1 else UnitSquareMesh(n, n)
    return Case(problem, mesh, value, 1e-4 if d == 1 else 2e-3)


def bandit_in_2d():
    return bandit(32, 2)


def taut_string():
    """A string over a parabola, with the obstacle written into the equation."""
    edge = 1 - np.sqrt(0.5)
    return Case(
        lsgr.FullyNonlinear(lambda x, u, p, H: max_value(H[0, 0], 0.5 - x[0] ** 2 - u)),
        IntervalMesh(256, -1, 1),
        lambda x: np.where(abs(x) < edge, 0.5 - x**2, 2 * edge * (1 - abs(x))),
        1e-4,
    )


MODELS = (
    regulator_without_noise,
    cake_eating,
    ramsey,
    growth_by_its_rule,
    borrowing_limit,
    fishery,
    advertising,
    dividends,
    staying_inside,
    double_integrator,
    two_controls,
    three_states,
    zermelo,
    taxicab,
    homing,
    eikonal,
    two_speeds,
    option_to_invest,
    membrane,
    torsion,
    walk_or_stop,
    bandit,
    bandit_in_2d,
    taut_string,
)
