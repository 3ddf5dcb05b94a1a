"""Random Dirichlet problems with closed forms, on which to judge `error_bound`."""

import time

import numpy as np
from firedrake import *

import lsgr_fd as lsgr

KINDS = "linear", "hjb", "monge_ampere", "layers"
SHAPES = "smooth", "corner"


def true_error(solution, exact):
    """Return the largest error on a lattice of degree 9 in each cell."""
    mesh = solution.mesh
    V = FunctionSpace(mesh, "DG", 9, variant="equispaced")
    error = Function(V).interpolate(solution.u - exact(SpatialCoordinate(mesh)))
    return mesh.comm.allreduce(abs(error.dat.data_ro).max(initial=0), op=max)


def layers(random):
    """A u″ = 1 with u = 0 at the ends, where A jumps within a cell, or near its end."""
    near = random.choice([-1, 1]) * 10 ** random.uniform(-5, -1)
    at, left, right = map(Constant, (0.5 + near, *10 ** random.uniform(-1, 1, 2)))

    def exact(x):
        def twice_integrated(y):
            return (
                y**2 / left / 2 + max_value(y - at, 0) ** 2 * (1 / right - 1 / left) / 2
            )

        return twice_integrated(x[0]) - x[0] * twice_integrated(1)

    return lsgr.Linear(lambda x: conditional(x[0] < at, left, right), f=1), exact


def drawn(kind, shape, d, random):
    """Return a problem on the unit interval or square, and its solution."""
    if kind == "layers":
        return layers(random)

    def number(low, high, *size):
        return Constant(random.uniform(low, high, size))

    k, power, b = number(-3, 3, d), number(1.55, 1.9), number(-8, 8, d)
    normal, offset, c = number(0.2, 1, d), number(0.1, 0.5), number(0, 3)
    contrast, turn = number(0.2, 4), number(0, pi)

    def exact(x):
        if shape == "corner":
            return dot(x, x) ** (power / 2) + dot(k, x)
        if kind == "monge_ampere":
            return exp(dot(k, x) / 2) + dot(x, x)
        return sin(dot(k, x) + turn) * exp(x[0])

    def A(x, angle):
        v = as_vector([cos(angle), sin(angle)][:d])
        return Identity(d) + conditional(dot(normal, x) < offset, contrast, 1) * outer(
            v, v
        )

    def image(x, angle):
        u = exact(x)
        return inner(A(x, angle), grad(grad(u))) + dot(b, grad(u)) - c * u

    if kind == "monge_ampere":
        return lsgr.MongeAmpere(lambda x: det(grad(grad(exact(x)))), exact), exact
    if kind == "linear":
        coefficients = lambda x: A(x, turn), b, c, lambda x: image(x, turn)  # noqa: E731
        return lsgr.Linear(*coefficients, dirichlet=exact), exact
    problem = lsgr.HJB(
        A,
        b,
        c,
        lambda x, a: image(x, a) + 1 - cos(2 * a - dot(k, x)),
        controls=lsgr.Interval(0, pi, periodic=True),
        sense="sup",
        dirichlet=exact,
    )
    return problem, exact


def judge(seed, kinds=KINDS, degrees=(1, 2, 2, 2, 3)):
    """Return what was drawn, the true error, the bound and its time in seconds."""
    random = np.random.default_rng(seed)
    kind, shape = random.choice(kinds), random.choice(SHAPES)
    d = 1 if kind == "layers" else int(random.choice([1, 2, 2]))
    shape = "jump of u″" if kind == "layers" else shape
    problem, exact = drawn(kind, shape, d, random)
    n, degree = int(random.choice([2, 3, 4, 8, 16])), int(random.choice(degrees))
    mesh = UnitIntervalMesh(2 * n) if d == 1 else UnitSquareMesh(n, n)
    x = mesh.coordinates.dat.data
    x += random.uniform(-0.4, 0.4) * x * (1 - x) * (kind != "layers")
    method = str(random.choice(["auto", "least_squares", "weak", "monotone"]))
    solution = lsgr.solve(problem, mesh, degree=degree, method=method, warn=False)
    began = time.process_time()
    bound = solution.error_bound()
    return {
        "seconds": time.process_time() - began,
        "seed": seed,
        "drawn": (str(kind), str(shape), d, n, degree, method),
        "error": true_error(solution, exact),
        "bound": bound,
    }
