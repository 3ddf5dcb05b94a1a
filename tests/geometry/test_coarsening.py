"""The coarser mesh that gives the first guess where there is no hierarchy."""

import numpy as np
import pytest
from catalogue import exact_solutions
from firedrake import (
    PeriodicUnitSquareMesh,
    RectangleMesh,
    UnitDiskMesh,
    UnitSquareMesh,
)

import lsgr_fd as lsgr
from lsgr_fd.geometry.cells import Cells, Facets
from lsgr_fd.geometry.coarsening import coarsened


def graded():
    mesh = UnitSquareMesh(48, 48)
    x = mesh.coordinates.dat.data
    x[:] = np.expm1(2 * x) / np.expm1(2)
    return mesh


def rounded():
    mesh = RectangleMesh(40, 30, 1 / 3, 1 / 7)
    x = mesh.coordinates.dat.data
    x[:] = np.round(x @ [[0.8, 0.6], [-0.6, 0.8]], 5)
    return mesh


MESHES = {
    "square": lambda: UnitSquareMesh(37, 37),
    "quadrilaterals": lambda: UnitSquareMesh(40, 40, quadrilateral=True),
    "odd units": lambda: RectangleMesh(40, 40, 1e3, 1e-2, originX=-7e3),
    "graded": graded,
    "rounded": rounded,
    "disk": lambda: UnitDiskMesh(4),
    "L": lambda: exact_solutions.l_shape(48),
    "hole": lambda: exact_solutions.grid_mesh(
        48, lambda x, y: np.fmax(abs(x), abs(y)) > 0.3
    ),
}


def extents(mesh):
    """Return the area, the perimeter and each marker's length."""
    cells = Cells(mesh)
    facets = Facets(cells)
    ends = facets.frames(cells.vertices[facets.corners])[0]
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    marked = [lengths[mask].sum() for _, mask in sorted(facets.marked.items())]
    return [cells.volumes.sum(), lengths.sum(), *marked]


@pytest.mark.parametrize("name", MESHES)
def test_it_keeps_the_domain_and_its_markers(name):
    mesh = MESHES[name]()
    coarse = coarsened(mesh)
    assert 8 < mesh.num_vertices() / coarse.num_vertices() < 24
    assert extents(coarse) == pytest.approx(
        extents(mesh), 2e-2 if name == "disk" else 1e-4
    )


def test_it_keeps_the_grading():
    cells = Cells(coarsened(graded()))
    near, far = (cells.sizes[abs(cells.centres - c).max(axis=1) < 0.2] for c in (0, 1))
    # The fine cells there differ by a factor of 4.4, and widths go in powers of 2.
    assert far.mean() > 2 * near.mean()


def test_there_is_none_where_it_would_change_the_domain():
    assert coarsened(PeriodicUnitSquareMesh(32, 32)) is None
    comb = exact_solutions.grid_mesh(
        48, lambda x, y: (y < 0) | (np.floor(24 * x) % 2 == 0)
    )
    assert coarsened(comb) is None


def test_a_plain_mesh_needs_few_steps_and_gives_the_same_answer():
    problem, exact = exact_solutions.smooth()
    mesh = UnitSquareMesh(56, 56)
    ours = lsgr.solve(problem, mesh)
    slow = lsgr.solve(problem, mesh, initial_guess=lambda x: x[0] ** 2 + x[1] ** 2)
    assert ours.iterations <= 2 < slow.iterations
    assert ours.errors(exact)["L2_u"] == pytest.approx(slow.errors(exact)["L2_u"], 0.02)
