import numpy as np
import pytest
from firedrake import *

from lsgr_fd.geometry.bisection import edges_to_split
from lsgr_fd.geometry.refinement import refine


def random_marks(mesh, count):
    marks = Function(FunctionSpace(mesh, "DG", 0))
    cells = np.random.default_rng(0).choice(mesh.num_cells(), count, replace=False)
    marks.dat.data[cells] = 1
    return marks


@pytest.mark.parametrize("sizes", [(9, 7), (4, 3, 3)])
def test_the_edges_are_those_that_petsc_finds(sizes):
    mesh = (UnitSquareMesh if len(sizes) == 2 else UnitCubeMesh)(*sizes)
    marks = random_marks(mesh, 12)
    added = mesh.refine_marked_elements(marks).num_vertices() - mesh.num_vertices()
    assert len(edges_to_split(mesh, marks)) == added


def test_marks_that_nearly_fill_petscs_queue_give_a_conforming_mesh():
    mesh = UnitCubeMesh(8, 8, 8)
    marks = random_marks(mesh, 170)  # 1020 edges, in a queue of 1024
    fine = refine(mesh, marks)
    counts = [np.ptp(fine.topology_dm.getDepthStratum(k)) for k in range(4)]
    assert np.dot(counts, [1, -1, 1, -1]) == 1  # Euler's formula
    assert counts[0] == mesh.num_vertices() + len(edges_to_split(mesh, marks))
