"""Krylov iterations in each step, for a smooth Monge–Ampère problem at two sizes.

Prints a Markdown table, for `lsgr.solve` and for Firedrake's own solver on a `System`.
"""

import exact_solutions
import firedrake as fd
from common import arguments, say

import lsgr_fd as lsgr


def python(name, **options):
    return {"pc_type": "python", "pc_python_type": f"firedrake.{name}", **options}


def levels(smoother):
    return {"ksp_type": "chebyshev", **smoother}


JACOBI, LU = {"pc_type": "jacobi"}, {"ksp_type": "preonly", "pc_type": "lu"}
PATCHES = {
    "pc_patch": {"construct_type": "star", "construct_dim": 0},
    "sub": LU,
}
SOLVERS = {
    "mg, Jacobi": {"pc_type": "mg", "mg_levels": levels(JACOBI)},
    "mg, ASMStarPC": {"pc_type": "mg", "mg_levels": levels(python("ASMStarPC"))},
    "mg, PatchPC": {
        "pc_type": "mg",
        "mg_levels": levels(python("PatchPC", patch=PATCHES)),
    },
    "PMGPC": python("PMGPC", pmg_mg_levels=levels(JACOBI), pmg_mg_coarse=LU),
    "P1PC": python("P1PC", pmg_mg_levels=levels(JACOBI), pmg_mg_coarse=LU),
    "fieldsplit, hypre": lsgr.configs.fieldsplit(),
}
KRYLOV = {"ksp_type": "cg", "ksp_rtol": 1e-6, "mat_type": "aij"}


def mesh_of(refinements):
    overlap = {"overlap_type": (fd.DistributedMeshOverlapType.VERTEX, 1)}
    coarse = fd.UnitSquareMesh(4, 4, distribution_parameters=overlap)
    return fd.MeshHierarchy(coarse, refinements)[-1]


def by_lsgr(options, mesh):
    solution = lsgr.solve(
        exact_solutions.smooth()[0], mesh, solver_parameters=KRYLOV | options
    )
    return max(solution.linear_iterations)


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
