"""What several test files share. It uses only the public names of lsgr_fd."""

import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import ufl
from catalogue import doubts
from firedrake import (
    Function,
    Mesh,
    PointEvaluator,
    SpatialCoordinate,
    UnitSquareMesh,
    VectorFunctionSpace,
    as_vector,
)
from firedrake.petsc import PETSc

import lsgr_fd as lsgr

ROOT = Path(__file__).parents[1]
# More ranks than cores must neither be refused nor spin.
CROWDED = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
}
# For a mesh that is too coarse on purpose, or that u outruns between its nodes.
UNRESOLVED = pytest.mark.filterwarnings("ignore:The error in u is about")


def unit_square(n, **options):
    return UnitSquareMesh(n, n, **options)


def bent(mesh, degree):
    x, y = SpatialCoordinate(mesh)
    V = VectorFunctionSpace(mesh, "CG", degree)
    return Mesh(Function(V).interpolate(as_vector([x + x * y / 3, y + x * x / 4])))


def nodes(f):
    mesh = f.function_space().mesh()
    element = f.ufl_element()
    V = VectorFunctionSpace(mesh, (element.sub_elements or [element])[0])
    x = Function(V).interpolate(SpatialCoordinate(mesh)).dat.data_ro
    return x.reshape(-1, mesh.geometric_dimension)


def nodal_values(f, formula):
    """Return a formula at the nodes of f, as Firedrake interpolates it."""
    V = f.function_space()
    return Function(V).interpolate(formula(SpatialCoordinate(V.mesh()))).dat.data_ro


def in_place(f):
    """Return each node of each cell with f's value, in an order of geometry alone."""
    cells = f.cell_node_map().values
    x = nodes(f)[cells]
    centres = np.broadcast_to(x.mean(axis=1, keepdims=True), x.shape)
    places = np.concatenate([centres, x], axis=2).reshape(cells.size, -1).round(9)
    rows = np.column_stack([places, f.dat.data_ro[cells].reshape(cells.size, -1)])
    return rows[np.lexsort(places.T)]


def max_error(f, formula):
    error = abs(f.dat.data_ro - nodal_values(f, formula)).max(initial=0)
    return max(f.comm.allgather(error))


def order(problem, exact, meshes, norm="Y", **options):
    """Return the order between the last two meshes."""
    table = lsgr.convergence_study(problem, meshes, exact=exact, **options)
    return table[f"{norm}_order"][-1]


def difference(a, b):
    return abs(a.dat.data_ro - b.dat.data_ro).max() / np.ptp(b.dat.data_ro)


@contextmanager
def command_line(**options):
    """Put options where PETSc keeps those of the command line."""
    database = PETSc.Options()
    for key, value in options.items():
        database[key] = value
    try:
        yield
    finally:
        for key in options:
            del database[key]


def run(*command, timeout=600, env=None, **options):
    """Run a command, and fail with its output unless it succeeds."""
    result = subprocess.run(
        [str(word) for word in command],
        env=os.environ | (env or {}),
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )
    assert result.returncode == 0, result.stdout[-5000:] + result.stderr[-5000:]
    return result


def at(f, *point):
    return PointEvaluator(f.function_space().mesh(), [point]).evaluate(f)[0]


def check_case(case):
    """Solve a `Case` on the defaults, and hold the answer to every promise."""
    with doubts() as messages:
        solution = lsgr.solve(case.problem, case.mesh)
    error, size = case.error(solution, mean=case.mean)
    assert error <= case.wanted * size
    if case.points is None and case.is_true:
        V = VectorFunctionSpace(case.mesh, "CG", 6)
        x = Function(V).interpolate(SpatialCoordinate(case.mesh)).dat.data_ro
        if not np.isnan(case.reference(*x.reshape(len(x), -1).T)).any():
            error, size = case.error(solution, 6)
            assert error < 1e-7 * size or 0.4 < solution.max_error / error < 5
            assert error > 0.005 * size or messages == []
    return solution


def lonely_centre(comm):
    """Return a mesh whose last rank owns only two inner cells."""
    if comm.size == 1:
        return unit_square(4, comm=comm)
    order = np.argsort(np.isin(np.arange(32), [10, 11]), kind="stable")
    sizes = [30 // (comm.size - 1)] * (comm.size - 1) + [2]
    partition = (sizes, order.tolist()) if comm.rank == 0 else (None, None)
    mesh = unit_square(4, comm=comm, distribution_parameters={"partition": partition})
    assert comm.allgather(mesh.exterior_facets.set.size)[-1] == 0
    return mesh


def check_large_defaults(kind, method, pc_type):
    """Compare the default's answer with that of a factorisation."""
    problem = {
        "obstacle": lsgr.Linear(1, f=-1, upper_obstacle=lambda x: 0.04 + x[0] / 100),
        "ergodic": lsgr.Linear(
            0.2, lambda x: -x, f=lambda x: x[0] ** 2, neumann=0, ergodic=True
        ),
        "rough": lsgr.Linear(
            lambda x: [[2 + ufl.sign(x[0] - 0.5), 0.5], [0.5, 1]], [3, 1], f=-1
        ),
    }[kind]
    shared = {"mesh": unit_square(10), "method": method, "warn": False}
    solver = lsgr.Solver(problem, **shared)
    found = solver.solve()
    wanted = lsgr.solve(problem, **shared, solver_parameters={"pc_type": "lu"})
    assert solver.snes.getKSP().getPC().getType() == pc_type
    assert max(found.linear_iterations) <= 20
    gap = found.u.dat.data_ro - wanted.u.dat.data_ro
    assert abs(gap).max() < 1e-5 * abs(wanted.u.dat.data_ro).max()
