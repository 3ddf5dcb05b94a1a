"""Monge–Ampère problems whose solutions are not smooth, and convex envelopes."""

import numpy as np
from firedrake import (
    Function,
    RectangleMesh,
    SpatialCoordinate,
    as_vector,
    dot,
    exp,
    max_value,
    pi,
    sqrt,
)
from scipy.spatial import ConvexHull

import lsgr_fd as lsgr

from . import exact_solutions

# The reference samples each side at so many points, which leaves an error under 1e-3.
_SAMPLES = 1025


def square(n, **options):
    """Return n × n squares on (−1, 1)²."""
    return RectangleMesh(n, n, 1, 1, originX=-1, originY=-1, **options)


def cube(n):
    """Return n³ cubes on (−1, 1)³."""
    return lsgr.grid_mesh(*3 * [np.linspace(-1, 1, n + 1)])


def cone():
    """On the unit square."""
    exact = exact_solutions.distance_to_centre
    return lsgr.MongeAmpere(0, exact, masses={(0.5, 0.5): pi}), exact


# Benamou, Froese and Oberman's four examples, on the unit square.
STANDARD = {
    "smooth": exact_solutions.smooth,
    "C¹": exact_solutions.degenerate,
    "blow-up": exact_solutions.blow_up,
    "cone": cone,
}


def random_data(seed):
    """Return data that are convex along each side of (−1, 1)², but not across it.

    They take UFL's x or NumPy's columns, and have up to three kinks.
    """
    random = np.random.default_rng(seed)
    kinks = random.normal(size=(random.integers(4), 3)).tolist()
    twist, a, b, c = random.normal(size=4).tolist()

    def data(x):
        smooth = twist * x[0] * x[1] + (a * x[0] + b * x[1]) ** 2 / 2
        smooth += c * c * x[0] ** 2 * (1 + x[1]) / 4
        return smooth + sum(abs(p * x[0] + q * x[1] + r / 2) for p, q, r in kinks)

    return data


def lower_hull(data, points):
    """Return the convex envelope of data on the sides of (−1, 1)², by Qhull."""
    t, one = np.linspace(-1, 1, _SAMPLES), np.ones(_SAMPLES)
    x = np.hstack([[t, one], [t, -one], [one, t], [-one, t]])
    planes = ConvexHull(np.vstack([x, data(x)]).T).equations
    planes = planes[planes[:, 2] < -1e-7]
    slopes, heights = -planes[:, :2] / planes[:, [2]], -planes[:, 3] / planes[:, 2]
    return np.array([(slopes @ point + heights).max() for point in points])


def _relative(solution, true):
    """Return the largest error at the nodes, over the range; collective."""
    gaps = abs(solution.u.dat.data_ro - true)
    gaps, true = (np.hstack(solution.u.comm.allgather(a)) for a in (gaps, true))
    return gaps.max() / np.ptp(true)


def envelope_error(solution, data):
    """Return that error against the `lower_hull` of the data."""
    x = Function(solution.g.function_space()).interpolate(solution.mesh.coordinates)
    return _relative(solution, lower_hull(data, x.dat.data_ro))


def nodal_error(solution, exact):
    """Return that error against a formula."""
    true = Function(solution.u.function_space())
    true.interpolate(exact(SpatialCoordinate(solution.mesh)))
    return _relative(solution, true.dat.data_ro)


def ridge(*normal):
    """Return |n·x|, which is its own convex envelope."""
    return lambda x: abs(dot(as_vector(normal), x))


def radius(x):
    """Its Monge–Ampère measure is the volume of the unit ball, at 0."""
    return sqrt(dot(x, x))


def to_the_segment(x):
    """Its Monge–Ampère measure is π/2 at each of (±¼, 0)."""
    return sqrt(max_value(abs(x[0]) - 0.25, 0) ** 2 + x[1] ** 2)


TWO_MASSES = {(0.25, 0): pi / 2, (-0.25, 0): pi / 2}


def bowl(x):
    return exp(dot(x, x) / 2)


def det_of_bowl(x):
    return (1 + dot(x, x)) * bowl(x) ** len(x)
