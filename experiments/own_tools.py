"""Time what the library does for itself against the tools that it could use instead.

Each figure is the other tool's least time over ours, with a warm kernel cache.
"""

from unittest.mock import patch

import numpy as np
from catalogue import exact_solutions
from common import arguments, say
from everyday import seconds
from firedrake import Function, FunctionSpace, PointEvaluator, UnitSquareMesh

import lsgr_fd as lsgr
from lsgr_fd.geometry.refinement import refine
from lsgr_fd.schemes.galerkin.least_squares.discretisation import LeastSquaresIterate

PROBLEM = exact_solutions.smooth()[0]


def element_loops(n):
    def solve(**options):
        options |= lsgr.configs.direct()
        lsgr.solve(PROBLEM, UnitSquareMesh(n, n), solver_parameters=options)

    # Only Firedrake's own solver serves a `pmat_type`.
    return solve, lambda: solve(pmat_type="aij")


def point_location(n):
    solution, random = (
        lsgr.solve(PROBLEM, UnitSquareMesh(n, n)),
        np.random.default_rng(0),
    )

    def points():
        return random.random((100 * n**2, 2))

    return (
        lambda: solution.evaluate(points()),
        lambda: PointEvaluator(solution.mesh, points()).evaluate(solution.u),
    )


def bisection(n):
    mesh = UnitSquareMesh(2 * n, 2 * n)
    marks = Function(FunctionSpace(mesh, "DG", 0))
    marks.dat.data[::10] = 1
    return lambda: refine(mesh, marks), lambda: mesh.refine_marked_elements(marks)


def keeping_a_matrix(n):
    def run():
        problem, times = lsgr.Linear(1, f=-1), np.linspace(0, 0.1, 21)
        mesh = UnitSquareMesh(n, n)
        given = {"method": "least_squares", "time_error": np.inf, "warn": False}
        return [*lsgr.evolve(problem, mesh, initial=0, times=times, **given)]

    return run, patch.object(
        LeastSquaresIterate, "signature", lambda _: np.array([np.nan])
    )(run)


def main(n, repeats):
    for tool in (element_loops, point_location, bisection, keeping_a_matrix):
        ours, theirs = seconds(*tool(n), repeats=repeats)
        say(f"{theirs / ours:6.2f}  {tool.__name__.replace('_', ' ')}")


if __name__ == "__main__":
    main(**arguments(__doc__, n=32, repeats=3))
