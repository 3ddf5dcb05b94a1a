"""Krylov iterations in each step, for a smooth Monge–Ampère problem at two sizes.

Prints a Markdown table, for `lsgr.solve` and for Firedrake's own solver on a `System`.
"""

import firedrake as fd
from catalogue import exact_solutions
from catalogue.preconditioners import KRYLOV, SOLVERS, by_lsgr, mesh_of
from common import arguments, say

import lsgr_fd as lsgr


def by_firedrake(options, mesh):
    z = fd.Function(
        fd.FunctionSpace(mesh, "CG", 2) * fd.VectorFunctionSpace(mesh, "CG", 2)
    )
    system = lsgr.System(exact_solutions.smooth()[0], z)
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(system.residual, z, system.bcs, system.jacobian),
        solver_parameters=KRYLOV | options | {"snes_linesearch_type": "none"},
    )
    solver.solve()
    return round(
        solver.snes.getLinearSolveIterations() / solver.snes.getIterationNumber()
    )


def main(refinements):
    sizes = [
        f"{name}, n = {4 << r}" for name in ("`solve`", "`System`") for r in refinements
    ]
    say("| preconditioner |", " | ".join(sizes), "|")
    say("|---" * (1 + len(sizes)) + "|")
    for name, options in SOLVERS.items():
        counts = [
            run(options, mesh_of(r))
            for run in (by_lsgr, by_firedrake)
            for r in refinements
        ]
        say(f"| {name} |", " | ".join(map(str, counts)), "|")


if __name__ == "__main__":
    main(**arguments(__doc__, refinements=[1, 3]))
