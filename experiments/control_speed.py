"""Time control problems against what their users run.

Each figure is a ratio of the least times in one process, on the defaults, with a warm
kernel cache and with the mesh built anew.
"""

import itertools
import json
import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np
from catalogue import (
    beyond_theory,
    exact_solutions,
    finite_differences,
    random_control,
    regime_models,
    upwinding,
)
from common import arguments, say
from everyday import seconds
from firedrake import (
    FunctionSpace,
    SpatialCoordinate,
    UnitSquareMesh,
    assemble,
    dx,
    pi,
    sin,
)
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import brentq
from time_speed import HEATED, SWITCHED, first_within, heston_put, last_of

import lsgr_fd as lsgr


def current():
    """The least time to the sides of a square, at unit speed in a current."""

    def data(m, x, a):
        return [0, 0], [m.cos(a) + 0.5 * m.sin(pi * x[1]), m.sin(a)], 0, 1

    control = upwinding.Control([(0, 1)] * 2, data, (0, 2 * pi), [[0.0, 0.0]] * 2)
    problem = random_control.stated(control)

    def ours():
        mesh = UnitSquareMesh(128, 128)
        return lsgr.solve(problem, mesh, method="monotone").max_error

    def plain():
        options = {"solver_parameters": {"order": 1}, "warn": False}
        return lsgr.solve(
            problem, UnitSquareMesh(128, 128), method="monotone", **options
        )

    def space():
        return FunctionSpace(UnitSquareMesh(128, 128), "CG", 2).cell_node_map()

    *times, b = seconds(
        ours, plain, space, lambda: upwinding.solve(control, [256] * 2), repeats=2
    )
    for name, a in zip(
        ("ours", "first order", "the mesh and space"), times, strict=True
    ):
        yield f"least time in a current, 257² nodes: {name} / upwinding", a / b


def random_problems():
    ratios = []
    for control, _ in map(random_control.draw, range(2000, 2040)):
        n, d = random_control.CELLS[len(control.box)], len(control.box)

        def ours(control=control, n=n, d=d):
            return lsgr.solve(
                random_control.stated(control),
                lsgr.grid_mesh(*[np.linspace(-1, 1, n + 1)] * d),
            ).max_error

        a, b = seconds(
            ours, lambda c=control, n=n, d=d: upwinding.solve(c, [2 * n] * d), repeats=1
        )
        ratios.append(a / b)
    yield "random control problems, with max_error: ours / upwinding", np.median(ratios)


def savings():
    """The reference is upwinding, extrapolated from its two finest grids."""
    case = beyond_theory.savings(4, 2)

    def by_upwinding(n):
        grid, u, _ = finite_differences.savings_by_upwinding(3 * n, n)
        return RegularGridInterpolator(grid, u)(case.points)

    exact = 2 * by_upwinding(256) - by_upwinding(128)

    def ours(n):
        mesh = lsgr.grid_mesh(
            np.linspace(0, 8, 3 * n + 1), np.linspace(0.5, 1.5, n + 1)
        )
        return abs(lsgr.solve(case.problem, mesh).evaluate(case.points) - exact).max()

    def theirs(n):
        return abs(by_upwinding(n) - exact).max()

    sizes = [2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384]
    for goal in (1e-2, 1e-3):
        a, b = (first_within(f, sizes, goal * np.ptp(exact)) for f in (ours, theirs))
        yield f"savings to {goal:g}: ours / upwinding", a / b


def huggett():
    def by_upwinding(n):
        x, last = regime_models.wealth_grid(n), [None]

        def wealth(r):
            last[0], masses = regime_models.households_by_upwinding(r, n, last[0])
            return (masses @ x).sum()

        return brentq(wealth, 0.01, 0.045, xtol=1e-6)

    def ours(n):
        mesh = lsgr.grid_mesh(regime_models.wealth_grid(n))

        def wealth(r):
            densities = lsgr.stationary_density(
                problem := regime_models.households(r), lsgr.solve(problem, mesh)
            )
            return assemble(SpatialCoordinate(mesh)[0] * sum(densities) * dx)

        return brentq(wealth, 0.01, 0.045, xtol=1e-6)

    exact, sizes = (
        2 * by_upwinding(16384) - by_upwinding(8192),
        [64 << k for k in range(9)],
    )
    a, b = (
        first_within(lambda n, f=f: abs(f(n) - exact), sizes, 5e-5)
        for f in (ours, by_upwinding)
    )
    yield "Huggett's rate to 5e-5: ours / upwinding", a / b


def checks():
    runs = {
        "Monge–Ampère": lambda **k: lsgr.solve(
            exact_solutions.smooth()[0], UnitSquareMesh(64, 64), **k
        ),
        "an L-shape": lambda **k: lsgr.solve(HEATED, exact_solutions.l_shape(32), **k),
        "savings": lambda **k: lsgr.solve(
            (c := beyond_theory.savings()).problem, c.mesh, **k
        ),
        "100 steps of heat": lambda **k: last_of(HEATED, UnitSquareMesh(32, 32), **k),
        "10 steps of heat": lambda **k: last_of(
            HEATED, UnitSquareMesh(32, 32), 10, **k
        ),
        "the put under Heston": partial(heston_put, 24),
        "100 steps of an HJB": lambda **k: last_of(
            SWITCHED, UnitSquareMesh(32, 32), **k
        ),
    }
    for name, run in runs.items():
        a, b = seconds(
            lambda run=run: run().max_error, lambda run=run: run(warn=False), repeats=2
        )
        yield f"{name}: with max_error / warn=False", a / b


def peak_memory():
    """Return this process's own peak in kB; `getrusage` inherits its parent's."""
    with open("/proc/self/status") as file:
        return next(int(line.split()[1]) for line in file if line.startswith("VmHWM"))


def membrane(n):
    """Print the seconds and the added memory per unknown of an obstacle problem."""
    problem = lsgr.Linear(1, f=-1, upper_obstacle=lambda x: 0.04 + 0.01 * x[0])
    lsgr.solve(problem, UnitSquareMesh(8, 8))
    before, start = peak_memory(), time.perf_counter()
    dofs = lsgr.solve(problem, UnitSquareMesh(n, n)).dofs
    added = peak_memory() - before
    print(json.dumps([(time.perf_counter() - start) / dofs, added / dofs]))


def obstacle():
    def measured(n):
        command = [
            sys.executable,
            "-c",
            f"import control_speed; control_speed.membrane({n})",
        ]
        return np.array(
            json.loads(
                subprocess.check_output(
                    command, cwd=sys.path[0], text=True
                ).splitlines()[-1]
            )
        )

    _, small, large = map(measured, (64, 64, 202))
    for name, ratio in zip(("time", "memory"), large / small, strict=True):
        yield (
            f"an obstacle, from 50,000 unknowns to ten times that: {name} per unknown",
            ratio,
        )


def regimes():
    def ring(count):
        own = [
            lsgr.Linear(1 + j / count, c=1, f=lambda x, j=j: sin(j + x[0]))
            for j in range(count)
        ]
        rates = np.eye(count, k=1) + np.eye(count, k=-1)
        return lambda: lsgr.solve(
            lsgr.Regimes(own, rates), lsgr.grid_mesh(np.linspace(0, 1, 1001))
        )

    few, many = seconds(ring(2), ring(20), repeats=2)
    yield "20 regimes against 2: time per regime", many / few / 10


def main(parts):
    warnings.simplefilter("ignore", lsgr.AccuracyWarning)
    for name, value in itertools.chain.from_iterable(
        globals()[part]() for part in parts
    ):
        say(f"{value:6.2f}  {name}")


if __name__ == "__main__":
    parts = (
        current,
        random_problems,
        savings,
        huggett,
        checks,
        obstacle,
        regimes,
    )
    main(**arguments(__doc__, parts=[part.__name__ for part in parts]))
