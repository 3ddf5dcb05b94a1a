"""Firedrake's preconditioners, and their iterations on a Monge–Ampère problem."""

import firedrake as fd

import lsgr_fd as lsgr

from . import exact_solutions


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
