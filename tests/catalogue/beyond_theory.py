"""Problems outside the theory of least squares, each with an independent reference.

Each function returns a `Case`. Errors are the largest error of u over its range.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from firedrake import (
    Function,
    IntervalMesh,
    PointEvaluator,
    RectangleMesh,
    SpatialCoordinate,
    UnitBallMesh,
    UnitDiskMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    as_matrix,
    as_vector,
    cos,
    max_value,
    pi,
    sin,
    sqrt,
)
from scipy.special import erf

import lsgr_fd as lsgr

from . import exact_solutions, finite_differences


@dataclass
class Case:
    """`reference` maps arrays x, y, ... to u, with NaN where it is not to be compared.

    It is compared at the nodes of u or of another degree, or at `points` alone.
    """

    problem: lsgr.Problem
    mesh: object
    reference: Callable
    wanted: float
    points: list | None = None
    # False if it is another method's answer on this mesh, and not the true solution.
    is_true: bool = True
    # Whether `wanted` is for the mean error, as it is where u is very steep.
    mean: bool = False

    def error(self, solution, degree=None, mean=False):
        """Return the largest or the mean error, and the range of the reference."""
        mesh, comm = solution.mesh, solution.u.comm
        if self.points is None:
            V = VectorFunctionSpace(mesh, "CG", degree or solution.degree)
            x = Function(V).interpolate(SpatialCoordinate(mesh)).dat.data_ro
            u = Function(V.sub(0).collapse()).interpolate(solution.u).dat.data_ro
            x, u = np.concatenate(comm.allgather(x)), np.concatenate(comm.allgather(u))
        else:
            x = np.array(self.points, dtype=float)
            u = PointEvaluator(mesh, x).evaluate(solution.u)
        exact = self.reference(*x.reshape(len(u), -1).T)
        own = np.concatenate(comm.allgather(solution.u.dat.data_ro))
        size = np.ptp(own) if self.points else np.nanmax(exact) - np.nanmin(exact)
        return (np.nanmean if mean else np.nanmax)(abs(u - exact)), size


def at(f):
    """Return a Function as a reference."""
    mesh = f.function_space().mesh()
    return lambda *x: PointEvaluator(mesh, np.column_stack(x), tolerance=1e-6).evaluate(
        f
    )


def exit_from_a_well():
    s = np.linspace(0, 1, 200_001)
    slope = 20 * np.exp(10 * s**2) * np.sqrt(np.pi / 40) * erf(np.sqrt(10) * s)
    rise = np.append(0, np.cumsum(slope[1:] + slope[:-1]) * s[1] / 2)
    problem = lsgr.Linear(0.05, lambda x: -x, f=-1)
    return Case(
        problem,
        IntervalMesh(128, -1, 1),
        lambda x: rise[-1] - np.interp(abs(x), s, rise),
        1e-3,
    )


def thin_layer():
    problem = lsgr.Linear(1e-4, [-1, 0], f=-1, dirichlet={(1, 2): 0}, neumann=0)
    return Case(
        problem,
        UnitSquareMesh(32, 32),
        lambda x, y: np.where(x < 0.85, x, np.nan),
        3e-3,
    )


def reflected_drift():
    a, b, c = 5e-5, -0.1, 0.05
    square, linear = 1 / c, 2 * b / c**2
    rates, ends = np.roots([a, b, -c]), np.array([1, 0])
    slopes = [rates * np.exp(rates * (x - ends)) for x in (0, 1)]
    shares = np.linalg.solve(slopes, [-linear, -linear - 2 * square])

    def reference(x):
        layers = np.exp(rates * (x[:, None] - ends)) @ shares
        return square * x**2 + linear * x + (2 * a * square + b * linear) / c + layers

    problem = lsgr.Linear(a, [b], c, lambda x: -(x[0] ** 2), neumann=0)
    return Case(problem, IntervalMesh(100, 1), reference, 2e-3)


def axis_units():
    problem = lsgr.Linear(
        [[1e6, 0], [0, 1]],
        f=lambda x: -2 * pi**2 * sin(pi * x[0] / 1000) * sin(pi * x[1]),
    )
    return Case(
        problem,
        RectangleMesh(32, 32, 1000, 1),
        lambda x, y: np.sin(np.pi * x / 1000) * np.sin(np.pi * y),
        2e-4,
    )


def small_discount():
    problem = lsgr.Linear(1, c=1e-3, f=lambda x: -1e-3 - cos(pi * x[0]), neumann=0)
    return Case(
        problem,
        UnitSquareMesh(16, 16),
        lambda x, y: 1 + np.cos(np.pi * x) / (np.pi**2 + 1e-3),
        1e-4,
    )


def long_channel():
    def reference(x, y):
        k = np.pi * np.arange(1, 200, 2)[:, None]
        ends = np.exp(-k * x) + np.exp(k * (x - 50))
        return y * (1 - y) / 2 - (4 / k**3 * np.sin(k * y) * ends).sum(axis=0)

    return Case(lsgr.Linear(1, f=-1), RectangleMesh(200, 4, 50, 1), reference, 2e-2)


def l_shape():
    # The corner limits any one mesh, so the reference is Galerkin's on a finer one.
    reference = exact_solutions.galerkin(exact_solutions.l_shape(80), degree=None)
    return Case(
        lsgr.Linear(1, f=-1), exact_solutions.l_shape(40), at(reference), 3.5e-2
    )


def hot_lid():
    def reference(x, y):
        k = np.pi * np.arange(1, 200, 2)[:, None]
        rise = np.exp(k * (y - 1)) * np.expm1(-2 * k * y) / np.expm1(-2 * k)
        series = (4 / k * np.sin(k * x) * rise).sum(axis=0)
        # The lid's own value makes the range 1.
        return np.where(
            y < 0.9, series, np.where((y == 1) & (abs(x - 0.5) < 0.1), 1, np.nan)
        )

    problem = lsgr.Linear(1, dirichlet={4: 1, (1, 2, 3): 0})
    return Case(problem, UnitSquareMesh(32, 32), reference, 1e-3)


def flat_data():
    problem, centre = (
        lsgr.MongeAmpere(1, 1),
        finite_differences.flat_data_at_the_centre(),
    )
    return Case(
        problem, exact_solutions.square(32), lambda x, y: centre, 1e-2, [[0, 0]]
    )


def crease():
    problem = lsgr.MongeAmpere(0, lambda x: abs(x[0] - x[1] / 10))
    return Case(problem, exact_solutions.square(32), lambda x, y: abs(x - y / 10), 4e-2)


def kolmogorov():
    problem, _ = exact_solutions.linear(
        lambda x: as_matrix([[0, 0], [0, 0.5]]),
        lambda x: sin(2 * x[0] + 1) * cos(2 * x[1]),
        lambda x: as_vector([x[1], 0]),
        c=1,
    )
    return Case(
        problem,
        exact_solutions.square(32),
        lambda x, y: np.sin(2 * x + 1) * np.cos(2 * y),
        1e-4,
    )


def _faceted(mesh):
    reference = at(exact_solutions.galerkin(mesh, order=2))
    return Case(lsgr.Linear(1, f=-1), mesh, reference, 1e-2, is_true=False)


def faceted_disk():
    return _faceted(UnitDiskMesh(2))


def faceted_ball():
    return _faceted(UnitBallMesh(2))


def distance_1d():
    problem = lsgr.HJB(
        b=lambda x, a: a, f=-1, controls=lsgr.Finite([-1, 1]), sense="inf"
    )
    return Case(problem, IntervalMesh(101, -1, 1), lambda x: 1 - abs(x), 2e-3)


def distance_square():
    controls = lsgr.Interval(0, 2 * pi, periodic=True)
    problem = lsgr.HJB(
        b=lambda x, a: [cos(a), sin(a)], f=-1, controls=controls, sense="inf"
    )
    return Case(
        problem,
        exact_solutions.square(33),
        lambda x, y: 1 - np.maximum(abs(x), abs(y)),
        1.5e-2,
    )


def firm():
    problem = lsgr.HJB(
        b=lambda x, a: a - 0.1 * x[0],
        c=0.05,
        f=lambda x, a: a + a**2 / 2 - 0.2 * x[0],
        controls=lsgr.Interval(-2, 2),
        confined=True,
    )
    return Case(problem, IntervalMesh(32, 5), lambda x: 4 * x / 3 + 10 / 9, 1e-6)


def growth(A=0, n=64):
    problem = lsgr.HJB(
        A=A,
        b=lambda x, a: x[0] ** 0.3 - 0.05 * x[0] - a,
        c=0.05,
        f=lambda x, a: -(a**0.7) / 0.7,
        controls=lsgr.Interval(0.01, 5),
        confined=True,
    )
    return Case(
        problem,
        IntervalMesh(n, 0.5, 10),
        lambda x: (0.085 / 0.3) ** -0.3 * (x**0.7 / 0.7 + 20),
        1e-4,
    )


def savings(n=64, m=18):
    """The reference is from upwind differences on a fine grid."""
    problem = lsgr.HJB(
        A=[[0, 0], [0, 0.15**2 / 2]],
        b=lambda x, a: [x[1] + 0.03 * x[0] - a, 0.3 * (1 - x[1])],
        c=0.05,
        f=lambda x, a: 1 / a,
        controls=lsgr.Interval(0.01, 5),
        confined=(1, 2),
        neumann=0,
    )
    values = np.array([-22.2650, -20.5526, -19.6093, -17.5556, -15.0753])
    points = [[0, 0.5], [0, 1], [1, 1], [4, 1], [8, 1.5]]
    mesh = RectangleMesh(n, m, 8, 1.5, originY=0.5)
    return Case(problem, mesh, lambda x, y: values, 1e-2, points)


def merton(n=200):
    rate, drift, volatility, discount, power = 0.03, 0.07, 0.3, 0.1, 0.3
    share = (drift - rate) / (volatility**2 * (1 - power))
    spending = (discount - power * (rate + share * (drift - rate) / 2)) / (1 - power)

    def value(x):
        return spending ** (power - 1) * x**power / power

    problem = lsgr.HJB(
        A=lambda x, a: (volatility * a[0] * x[0]) ** 2 / 2,
        b=lambda x, a: (rate + a[0] * (drift - rate) - a[1]) * x[0],
        c=discount,
        f=lambda x, a: -((a[1] * x[0]) ** power) / power,
        controls=lsgr.Box(lsgr.Interval(0, 2), lsgr.Interval(0, 1)),
        dirichlet={1: 0, 2: value(100)},
    )
    return Case(
        problem, IntervalMesh(n, 100), lambda x: np.where(x > 5, value(x), np.nan), 2e-2
    )


def exit_option():
    """The reference is from upwind differences on a fine grid."""
    problem = lsgr.Linear(
        lambda x: (0.01 * x[0]) ** 2 / 2,
        -0.01,
        0.05,
        lambda x: -sqrt(x[0]),
        neumann=0,
        lower_obstacle=10,
    )
    values, points = (
        np.array([10, 10.1130, 11.8622, 17.7403]),
        [[0.24], [0.3], [0.5], [1]],
    )
    return Case(problem, IntervalMesh(200, 0.01, 1), lambda x: values, 5e-4, points)


def perpetual_put(n=256):
    p = 10 / 9
    s = p / (1 + p)

    def reference(x):
        return np.where(x < s, 1 - x, (1 - s) * (np.maximum(x, s) / s) ** -p)

    problem = lsgr.Linear(
        lambda x: 0.045 * x[0] ** 2,
        lambda x: 0.05 * x,
        0.05,
        dirichlet={1: 1, 2: float(reference(4))},
        lower_obstacle=lambda x: max_value(1 - x[0], 0),
    )
    return Case(problem, IntervalMesh(n, 4), reference, 2e-5)


LINEAR_AND_ROUGH = (
    exit_from_a_well,
    thin_layer,
    reflected_drift,
    axis_units,
    small_discount,
    long_channel,
    l_shape,
    hot_lid,
    flat_data,
    crease,
    kolmogorov,
    faceted_disk,
    faceted_ball,
)
CONTROL = (
    distance_1d,
    distance_square,
    firm,
    growth,
    savings,
    merton,
    exit_option,
    perpetual_put,
)
