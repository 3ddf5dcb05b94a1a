"""Time small, repeated and time-stepped solves against plain Firedrake and SciPy.

The cases of each ratio take turns in one process, with a warm kernel cache, and the
fastest run counts. Times include building the mesh.
"""

import itertools
import time
import warnings
from functools import partial

import baselines
import cases
import catalogue
import numpy as np
from common import arguments, say
from firedrake import (
    SpatialCoordinate,
    UnitCubeMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
    assemble,
    dx,
    pi,
    sin,
)
from scipy.interpolate import RegularGridInterpolator

import lsgr_fd as lsgr
from lsgr_fd.geometry.refinement import bulk_marking, refine

PROBLEM, EXACT = catalogue.smooth()


def seconds(*actions, repeats=9):
    """Return the least time of each action, after one run that compiles."""
    times = np.empty((repeats + 1, len(actions)))
    for turn, i in np.ndindex(times.shape):
        start = time.perf_counter()
        actions[i]()
        times[turn, i] = time.perf_counter() - start
    return times[1:].min(axis=0)


def ours(n, degree=2):
    return lsgr.solve(PROBLEM, UnitSquareMesh(n, n), degree=degree).u


def penalty(n, degree=2):
    return baselines.interior_penalty(PROBLEM.f, EXACT, UnitSquareMesh(n, n), degree)


def small():
    for n in (16, 64):
        a, b = seconds(lambda n=n: ours(n), lambda n=n: penalty(n))
        yield f"smooth, n = {n}: interior penalty / ours", b / a


def accurate():
    def error(u):
        x = SpatialCoordinate(u.function_space().mesh())
        return assemble((u - EXACT(x)) ** 2 * dx(degree=14)) ** 0.5

    def coarsest(method, degree):
        n = next(n for n in itertools.count(6, 2) if error(method(n, degree)) < 1e-10)
        return partial(method, n, degree)

    runs = [coarsest(method, k) for method in (ours, penalty) for k in (4, 5)]
    a, b = seconds(*runs).reshape(2, 2).min(axis=1)
    yield "L2 error 1e-10: interior penalty / ours", b / a


def repeated():
    mesh, numbers = UnitSquareMesh(16, 16), itertools.count(2.5)

    def solve(k):
        lsgr.solve(
            lsgr.MongeAmpere(lambda x: k**2 * PROBLEM.f(x), lambda x: k * EXACT(x)),
            mesh,
        )

    def megabytes():
        with open("/proc/self/statm") as file:
            return int(file.read().split()[1]) * 4096 / 1e6

    new, same = seconds(lambda: solve(next(numbers)), lambda: solve(1.5))
    yield "new Python numbers / the same solve", new / same
    before = megabytes()
    for _ in range(40):
        solve(next(numbers))
    yield "MB of growth over 40 solves", megabytes() - before


def stepped():
    times = np.linspace(0, 0.1, 101)
    control = lsgr.HJB(lambda x, a: a, controls=lsgr.Finite([0.5, 1]))
    meshes = {
        "400 cells": lambda: UnitIntervalMesh(400),
        "n = 32": lambda: UnitSquareMesh(32, 32),
    }

    def initial(x):
        return np.prod([sin(pi * x[i]) for i in range(len(x))])

    for name, mesh in meshes.items():

        def evolve(problem, mesh=mesh):
            for _ in lsgr.evolve(problem, mesh(), initial=initial, times=times):
                pass

        plain, linear, hjb = seconds(
            lambda mesh=mesh: baselines.heat_loop(initial, mesh(), times),
            lambda: evolve(lsgr.Linear(1)),
            lambda: evolve(control),
            repeats=3,
        )
        yield f"100 steps, {name}: linear / a heat loop", linear / plain
        yield f"100 steps, {name}: HJB / a heat loop", hjb / plain


def adaptive():
    runs = {
        "L-shape": (lsgr.Linear(1, f=-1), lambda: catalogue.l_shape(8)),
        "Monge–Ampère": (catalogue.corner()[0], lambda: UnitSquareMesh(8, 8)),
        "3D": (catalogue.corner()[0], lambda: UnitCubeMesh(3, 3, 3)),
    }
    for name, (problem, mesh) in runs.items():

        def run(problem=problem, mesh=mesh):
            return lsgr.solve_adaptive(problem, mesh())

        before = run()[-2]
        marks, fine = bulk_marking(before.indicators, 0.5), []

        def split(marks=marks, fine=fine):
            fine.append(refine(marks.function_space().mesh(), marks))

        def solve(guess, problem=problem, fine=fine):
            # As in the run, the mesh is new: Firedrake has no spaces on it yet.
            lsgr.solve(problem, fine.pop(), initial_guess=guess)

        whole, refinement, last, _, unaided = seconds(
            run, split, partial(solve, before), split, partial(solve, None), repeats=3
        )
        yield f"adaptive, {name}: the whole run / its last solve", whole / last
        yield f"adaptive, {name}: the same, from no guess", whole / unaided
        yield f"adaptive, {name}: the last refinement / its solve", refinement / last


def savings():
    """The error is that at five points, over the range of u."""
    reference = cases.savings(4, 2)
    values = reference.reference(0, 0)

    def by_elements(n):
        case = cases.savings(n, max(n // 3, 2))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lsgr.AccuracyWarning)
            return case.error(lsgr.solve(case.problem, case.mesh))[0]

    def by_differences(n):
        grid, u, _ = baselines.savings_by_upwinding(4 * n, 4 * n // 3)
        return abs(RegularGridInterpolator(grid, u)(reference.points) - values).max()

    for name, method in (("ours", by_elements), ("upwinding", by_differences)):
        goals = [1e-2, 1e-3]
        for n in (6, 12, 24, 48, 96):
            error = method(n) / np.ptp(values)
            while goals and error < goals[0]:
                spent = seconds(lambda n=n, f=method: f(n), repeats=1)[0]
                yield f"savings, {name}: seconds to {goals.pop(0)}", spent
            if not goals:
                break
        else:
            yield f"savings, {name}: error on the finest grid, in 1e-3", error / 1e-3


def main(parts):
    for part in parts:
        for name, value in globals()[part]():
            say(f"{value:6.2f}  {name}")


if __name__ == "__main__":
    parts = (small, accurate, repeated, stepped, adaptive, savings)
    main(**arguments(__doc__, parts=[part.__name__ for part in parts]))
