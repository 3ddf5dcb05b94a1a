"""The ranks stay in step, and free what they have made together."""

import re

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional
from firedrake.petsc import PETSc
from taped import recording

import lsgr_fd as lsgr

CONTROLS = lsgr.Interval(1, 2)
PROBLEMS = {
    "size": lambda k: lsgr.HJB(lambda x, a: (1 + k) * a, f=-1, controls=CONTROLS),
    "direction": lambda k: lsgr.HJB(
        lambda x, a: [[1, k * a / 3], [k * a / 3, 1]], f=-1, controls=CONTROLS
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_noise_that_changes_on_one_rank_alone(name):
    mesh = UnitSquareMesh(8, 8)
    k = Function(FunctionSpace(mesh, "DG", 0))
    problem, options = PROBLEMS[name](k), {"method": "monotone", "warn": False}
    solver = lsgr.Solver(problem, mesh, **options)
    points = np.random.default_rng(0).random((20, 2))
    solver.solve(), solver.solve()
    for corner in ((0, 0), (1, 0), (0, 1), (1, 1)):
        offset = SpatialCoordinate(mesh) - Constant(corner)
        k.interpolate(conditional(dot(offset, offset) < 0.05, 1, k))
        found = solver.solve().evaluate(points)
    fresh = lsgr.solve(problem, mesh, **options).evaluate(points)
    assert found == pytest.approx(fresh, abs=1e-3 * fresh.max())


def live_objects(path):
    """Return how many more objects PETSc has made than destroyed, on rank 0."""
    viewer = PETSc.Viewer().createASCII(str(path), comm=COMM_WORLD)
    PETSc.Log.view(viewer)
    viewer.destroy()
    text = COMM_WORLD.bcast(path.read_text() if COMM_WORLD.rank == 0 else None)
    rows = re.findall(r"^ *(?:Vector|Matrix) +(\d+) +(\d+)\s*$", text, re.MULTILINE)
    assert len(rows) == 2
    return sum(int(made) - int(destroyed) for made, destroyed in rows)


def test_gradients_leave_no_objects_behind(tmp_path):
    PETSc.Log.begin()
    mesh, k = UnitSquareMesh(4, 4), Constant(1.0)
    with recording():
        u = lsgr.solve(lsgr.Linear(k, f=-1), mesh, method="weak", warn=False).u
        functional = ReducedFunctional(assemble(u**2 * dx), Control(k))
    counts = []
    for _ in range(2):
        for _ in range(4):
            functional.derivative()
        counts.append(live_objects(tmp_path / "log"))
    assert max(COMM_WORLD.allgather(counts[1] - counts[0])) < 4
