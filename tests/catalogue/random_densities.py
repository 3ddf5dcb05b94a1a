"""Stationary densities with several wells, judged by their closed forms.

Each has a random potential V, with three wells of nearly the same depth. An error is
the share of the mass that is in the wrong cell.
"""

import firedrake as fd
import numpy as np
from ufl.domain import extract_unique_domain

import lsgr_fd as lsgr

from . import doubts

KINDS = "drift", "quadratic", "bang-bang"
MESHES = "line", "square", "line", "disk"
# The points on which a density in 1D is integrated.
FINE = np.linspace(-2, 2, 200_001)


def potential(random, d, noise):
    """Return V as a function of a module and x."""
    centres = random.uniform(-0.15, 0.15, (3, d)) + (
        [[-1.1], [0], [1.1]] if d == 1 else [[-0.8, -0.5], [0.8, -0.5], [0, 0.9]]
    )
    widths = random.uniform(0.15 * d, 0.2 + 0.15 * d, 3)
    wanted = -0.25 + noise * random.uniform(-1, 1, 3)
    squares = ((centres[:, None] - centres) ** 2).sum(axis=2)
    bowl = (centres**2).sum(axis=1) / 8
    depths = np.linalg.solve(np.exp(-squares / widths**2), bowl - wanted)
    wells = [*zip(depths.tolist(), widths.tolist(), centres.tolist(), strict=True)]
    return lambda m, x: (
        sum(x[i] ** 2 for i in range(d)) / 8
        - sum(
            depth * m.exp(-sum((x[i] - c[i]) ** 2 for i in range(d)) / width**2)
            for depth, width, c in wells
        )
    )


def drift(random, d, ε):
    """With b = −A ∇V / ε the density is exp(−V/ε) / A, whatever the swirl along it."""
    V, wave = potential(random, d, ε), random.uniform(0, 3)
    swirl = random.uniform(-1, 1)

    def A(m, x):
        return ε * (1 + m.sin(wave * x[0]) / 2)

    def b(x):
        slope = fd.grad(V(fd, x))
        along = swirl * fd.perp(slope) if d == 2 else 0 * slope
        return A(fd, x) / ε * (along - slope)

    problem = lsgr.Linear(lambda x: A(fd, x), b, c=1, neumann=0)
    return problem, lambda x: np.exp(-V(np, x) / ε) / A(np, x)


def _with_the_value(V, ε, price, least, controls):
    """Return the problem whose value is V, if `least`(p) = min of α·p + price(α)."""

    def f(x, a):
        u = V(x)
        return ε * fd.div(fd.grad(u)) + least(fd.grad(u)) - u - price(a)

    return lsgr.HJB(
        A=ε,
        b=lambda x, a: a,
        c=1,
        f=f,
        controls=controls,
        sense="inf",
        neumann=lambda x: fd.dot(
            fd.grad(V(x)), fd.FacetNormal(extract_unique_domain(x))
        ),
    )


def quadratic(random, d, ε):
    """The best drift is −∇V, at the price |α|² / 2."""
    V = potential(random, d, ε)
    problem = _with_the_value(
        lambda x: V(fd, x),
        ε,
        lambda a: fd.dot(a, a) / 2,
        lambda p: -fd.dot(p, p) / 2,
        lsgr.Feedback(lambda x, u, p, H: -p)
        if d == 2
        else lsgr.Box(lsgr.Interval(-4, 4)),
    )
    return problem, lambda x: np.exp(-V(np, x) / ε)


def bang_bang(random, d, ε):
    """V is a sum over the axes, and the state goes down each part at one speed."""
    parts, speed = [potential(random, 1, ε) for _ in range(d)], random.uniform(0.1, 0.3)
    problem = _with_the_value(
        lambda x: sum(V(fd, [x[i]]) for i, V in enumerate(parts)),
        ε,
        lambda a: 0,
        lambda p: -speed * sum(abs(p[i]) for i in range(d)),
        lsgr.Box(*[lsgr.Interval(-speed, speed)] * d),
    )
    climbs = [
        np.cumsum(np.sign(np.gradient(V(np, [FINE])))) * (FINE[1] - FINE[0])
        for V in parts
    ]
    return problem, lambda x: np.exp(
        -speed / ε * sum(np.interp(x[i], FINE, c) for i, c in enumerate(climbs))
    )


def draw(seed):
    """Return a problem, its mesh, a multiple of its density, and words for them."""
    random = np.random.default_rng(seed)
    kind, shape = KINDS[seed // 4 % 3], MESHES[seed % 4]
    if (kind, shape) == ("bang-bang", "disk"):
        # The reflection at a curve would not leave the axes independent.
        shape = "square"
    d = 1 if shape == "line" else 2
    ε = 10 ** random.uniform(*((-2.2, -1) if d == 1 else (-1.7, -1.3)))
    if shape == "disk":
        mesh = lsgr.disk_mesh(random.uniform(0.1, 0.2), radius=2)
    else:
        n = int(random.integers(*((32, 129) if d == 1 else (16, 41))))
        mesh = lsgr.grid_mesh(*[np.linspace(-2, 2, n + 1)] * d)
    make = dict(zip(KINDS, (drift, quadratic, bang_bang), strict=True))[kind]
    problem, density = make(random, d, float(ε))
    return problem, mesh, density, (kind, shape)


def misplaced(density, shape):
    """Return the share of the mass that is in the wrong cell."""
    mesh = density.function_space().mesh()
    Q = fd.FiniteElement("Quadrature", mesh.ufl_cell(), 12, quad_scheme="default")
    x = fd.Function(fd.VectorFunctionSpace(mesh, Q)).interpolate(mesh.coordinates)
    exact = fd.Function(fd.FunctionSpace(mesh, Q))
    exact.dat.data[:] = shape(x.dat.data_ro.reshape(len(exact.dat.data_ro), -1).T)
    cell = fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))
    found, wanted = (
        fd.assemble(f * cell * fd.dx(degree=12)).dat.data_ro for f in (density, exact)
    )
    whole = mesh.comm.allreduce(wanted.sum())
    return mesh.comm.allreduce(abs(found - wanted / whole).sum()) / 2


def judge(seed):
    """Return one problem's errors, and the promises that it breaks."""
    problem, mesh, shape, words = draw(seed)
    row = {"seed": seed, "words": words, "faults": []}
    try:
        solution = lsgr.solve(problem, mesh, warn=False)
        with doubts() as messages:
            density = lsgr.stationary_density(problem, solution)
    except (ValueError, lsgr.ConvergenceError) as error:
        return row | {"faults": [f"{seed} fails: {error}"], "ratio": 1}
    error, warned = misplaced(density, shape), bool(messages)
    if not warned and not error <= 0.03:
        row["faults"].append(f"{seed} is silently wrong")
    if warned and error < 0.005:
        row["faults"].append(f"{seed} is a false alarm")
    return row | {"error": error, "warned": warned, "ratio": density.mass_error / error}
