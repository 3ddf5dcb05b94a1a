"""Control problems with random smooth coefficients, judged by upwinding on a fine grid.

Even seeds are in 1D and odd ones in 2D. Errors are the largest error of u over its
range.
"""

import time

import firedrake as fd
import numpy as np

import lsgr_fd as lsgr

from . import doubts, upwinding

NOISES = "none", "weak", "degenerate", "controlled"
CELLS, FINE = {1: 50, 2: 16}, {1: 3200, 2: 256}


def sum_of_sines(heights, phases, waves):
    """Return Σ height · sin(wave·x + phase), as a function of a module and x."""
    terms = np.column_stack([heights, phases, waves]).tolist()
    return lambda m, x: sum(
        height * m.sin(sum(k * x[i] for i, k in enumerate(wave)) + phase)
        for height, phase, *wave in terms
    )


def field(random, d):
    """Return a smooth function of about unit size on (−1, 1)ᵈ, with a few wells."""
    waves, phases = random.normal(0, 2, (3, d)), random.uniform(0, 2 * np.pi, 3)
    formula, kept = sum_of_sines(random.uniform(0.3, 0.8, 3), phases, waves), [None] * 2

    def values(m, x):
        # Upwinding asks for the same grid with each control.
        if kept[0] is not x:
            kept[:] = x, formula(m, x)
        return kept[1]

    return values


def draw(seed):
    """Return an `upwinding.Control`, and the words that describe it."""
    random, d = np.random.default_rng(seed), 1 + seed % 2
    noise = random.choice(NOISES)
    control = random.choice(["quadratic", "bang-bang", "finite", "heading"][: 2 + d])
    side = random.choice(["neumann", "confined", "dirichlet"])
    stops = random.random() < 0.25
    drifts, (cost, spread, prize) = (
        [field(random, d) for _ in range(n)] for n in (d, 3)
    )
    power, discount = random.uniform(0.3, 1.2), random.uniform(0.2, 1)
    price = random.uniform(0.2, 1) * (control != "bang-bang")
    level = 10 ** random.uniform(
        *((-1.3, -0.4) if noise == "controlled" else (-2.7, -1.3))
    )
    current = random.uniform(0.2, 0.8)

    def data(m, x, a):
        # The current and the noise die down at a side that the state may not cross.
        room = [1 - x[k] ** 2 if side == "confined" else 1 for k in range(d)]
        push = (
            [m.cos(np.pi * a), m.sin(np.pi * a)]
            if control == "heading"
            else [0, a][-d:]
        )
        b = [current * drifts[k](m, x) * room[k] + power * push[k] for k in range(d)]
        size = level * (1.2 + 0.5 * spread(m, x))
        A = {
            "none": [0] * d,
            "weak": [size] * d,
            "degenerate": [0, size] if d == 2 else [level * spread(m, x) ** 2],
            "controlled": [size * a**2] * d,
        }[noise]
        return (
            [A[k] * room[k] for k in range(d)],
            b,
            discount,
            2 + cost(m, x) + price * a**2 * (control != "heading"),
        )

    sides = [["confined" if side == "confined" else "neumann"] * 2 for _ in range(d)]
    if side == "dirichlet":
        sides[-1][1] = 0.0

    def obstacle(m, x):
        return (2.1 + 0.8 * prize(m, x)) / discount

    controls = [-1, 0, 0.4, 1] if control == "finite" else (-1, 1)
    problem = upwinding.Control(
        [(-1, 1)] * d, data, controls, sides, obstacle if stops else None
    )
    return problem, (f"{d}D", str(noise), str(control), str(side), "stopping" * stops)


def stated(control):
    """Return an `upwinding.Control` as an HJB problem."""
    d, conditions = len(control.box), {"neumann": [], "confined": []}

    def part(i):
        return lambda x, a: control.data(fd, x, a)[i]

    given = {}
    for marker, side in enumerate((s for pair in control.sides for s in pair), 1):
        if not isinstance(side, str):
            given[marker] = side
        elif side != "periodic":
            conditions[side].append(marker)
    finite = isinstance(control.controls, list)
    return lsgr.HJB(
        A=lambda x, a: [
            [part(0)(x, a)[i] * (i == j) for j in range(d)] for i in range(d)
        ],
        b=part(1),
        c=part(2),
        f=lambda x, a: -part(3)(x, a),
        controls=lsgr.Finite(control.controls)
        if finite
        else lsgr.Interval(*control.controls),
        sense="inf",
        dirichlet=given or None,
        neumann={tuple(conditions["neumann"]): 0} if conditions["neumann"] else None,
        confined=conditions["confined"] or None,
        upper_obstacle=control.obstacle and (lambda x: control.obstacle(fd, x)),
    )


def at_nodes(u, degree):
    """Return the nodes of a degree, and u there."""
    mesh = u.function_space().mesh()
    V = fd.VectorFunctionSpace(mesh, "CG", degree, variant="equispaced")
    x = fd.Function(V).interpolate(mesh.coordinates).dat.data_ro
    values = fd.Function(V.sub(0).collapse()).interpolate(u).dat.data_ro
    return x.reshape(len(values), -1), values


def faults_of_the_warning(error, warned):
    """Return whether a warning is missing, and whether it is needless."""
    return {
        "silently wrong": error > 0.04 and not warned,
        "false alarm": error < 0.005 and warned,
    }


def judge(seed, method="auto", reference=None):
    """Return what was measured on one problem, with the promises that it breaks."""
    control, words = draw(seed)
    d, row = len(control.box), {"seed": seed, "words": words, "faults": []}
    n = CELLS[d]
    mesh = fd.IntervalMesh(n, -1, 1) if d == 1 else fd.RectangleMesh(n, n, 1, 1, -1, -1)
    reference = reference or upwinding.extrapolated(control, [FINE[d]] * d)
    size, start = np.ptp(reference.values), time.perf_counter()
    plain = upwinding.solve(control, [2 * n] * d)
    middle = time.perf_counter()
    with doubts() as said:
        try:
            solution = lsgr.solve(stated(control), mesh, method=method)
        except (lsgr.ConvergenceError, ValueError) as error:
            return row | {"faults": ["fails"], "message": str(error)}
        estimate = solution.max_error / size
    times = {
        "seconds": time.perf_counter() - middle,
        "upwinding_seconds": middle - start,
    }
    warned = bool(said)
    (x, u), (y, v) = at_nodes(solution.u, 2), at_nodes(solution.u, 4)
    nodal, other = (abs(values - reference(x)).max() / size for values in (u, plain(x)))
    # Between the nodes too, where a kink shows.
    error = abs(v - reference(y)).max() / size
    faults = faults_of_the_warning(error, warned) | {
        "worse than upwinding": nodal > max(0.01, 1.5 * other),
    }
    return (
        row
        | times
        | {
            "faults": [name for name, broken in faults.items() if broken],
            "method": solution.method,
            "steps": solution.iterations,
            "error": error,
            "nodal": nodal,
            "upwinding": other,
            "ratio": estimate / error,
            "warned": warned,
        }
    )
