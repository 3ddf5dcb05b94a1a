"""Time small, repeated and adaptive solves against plain Firedrake.

The cases of each ratio take turns in one process, with a warm kernel cache, and the
fastest run counts. Times include building the mesh.
"""

import itertools
import time
from functools import partial

import baselines
import numpy as np
from catalogue import exact_solutions
from common import arguments, say
from firedrake import (
    SpatialCoordinate,
    UnitCubeMesh,
    UnitSquareMesh,
    assemble,
    dx,
)

import lsgr_fd as lsgr
from lsgr_fd.geometry.refinement import bulk_marking, refine

PROBLEM, EXACT = exact_solutions.smooth()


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


def adaptive():
    runs = {
        "L-shape": (lsgr.Linear(1, f=-1), lambda: exact_solutions.l_shape(8)),
        "Monge–Ampère": (exact_solutions.corner()[0], lambda: UnitSquareMesh(8, 8)),
        "3D": (exact_solutions.corner()[0], lambda: UnitCubeMesh(3, 3, 3)),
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


def main(parts):
    for part in parts:
        for name, value in globals()[part]():
            say(f"{value:6.2f}  {name}")


if __name__ == "__main__":
    parts = (small, accurate, repeated, adaptive)
    main(**arguments(__doc__, parts=[part.__name__ for part in parts]))
