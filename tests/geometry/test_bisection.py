"""Refinement gives PETSc's meshes, keeps shapes and markers, and knows its past."""

import numpy as np
import pytest
from firedrake import *
from netgen import occ

import lsgr_fd as lsgr
from lsgr_fd.geometry.cells import Cells, Facets
from lsgr_fd.geometry.hierarchy import ancestors, coarser_meshes, vertex_weights
from lsgr_fd.geometry.points import evaluate, locate_nodes
from lsgr_fd.geometry.refinement import check_refinable, refine


def random_marks(mesh, count):
    marks = Function(FunctionSpace(mesh, "DG", 0))
    cells = np.random.default_rng(0).choice(mesh.num_cells(), count, replace=False)
    marks.dat.data[cells] = 1
    return marks


def refined(mesh, times):
    for _ in range(times):
        mesh = refine(mesh, random_marks(mesh, mesh.num_cells() // 4 + 1))
    return mesh


def centres(mesh):
    return np.unique(Cells(mesh).centres.round(9), axis=0)


@pytest.mark.parametrize("sizes", [(9, 7), (4, 3, 3)])
def test_the_cells_are_those_that_petsc_makes(sizes):
    mesh = (UnitSquareMesh if len(sizes) == 2 else UnitCubeMesh)(*sizes)
    marks = random_marks(mesh, 12)
    expected = centres(mesh.refine_marked_elements(marks))
    assert centres(refine(mesh, marks)) == pytest.approx(expected)


@pytest.mark.parametrize("sizes", [(3,), (2, 2), (2, 2, 2)])
def test_refined_meshes_conform_and_keep_their_markers(sizes):
    d = len(sizes)
    mesh = (UnitIntervalMesh, UnitSquareMesh, UnitCubeMesh)[d - 1](*sizes)
    left = Function(FunctionSpace(mesh, "DG", 0))
    left.dat.data[:] = Cells(mesh).centres[:, 0] < 0.4
    fine = refined(RelabeledMesh(mesh, [left], [7]), 4)
    counts = [np.ptp(fine.topology_dm.getDepthStratum(k)) for k in range(d + 1)]
    assert np.dot(counts, (-1) ** np.arange(d + 1)) == 1  # Euler's formula
    cells = Cells(fine)
    facets = Facets(cells)
    x = facets.frames(cells.vertices[facets.corners])[0]
    for marker, mask in facets.marked.items():
        axis, side = divmod(marker - 1, 2)
        assert (mask == (abs(x[:, :, axis] - side) < 1e-12).all(axis=1)).all()
    assert sum(facets.marked.values()).tolist() == [1] * facets.count
    volume = Cells(mesh).volumes @ left.dat.data_ro
    assert cells.volumes[fine.cell_subset(7).indices].sum() == pytest.approx(volume)


def test_a_period_needs_three_cells():
    check_refinable(PeriodicUnitSquareMesh(3, 3))
    with pytest.raises(ValueError, match="two cells"):
        check_refinable(PeriodicUnitSquareMesh(3, 2))


def test_a_polygon_in_a_circle_keeps_its_sides():
    plane = occ.WorkPlane().MoveTo(1, 0)
    for angle in np.arange(1, 12) * pi / 6:
        plane.LineTo(np.cos(angle), np.sin(angle))
    geometry = occ.OCCGeometry(plane.Close().Face(), dim=2)
    mesh = Mesh(geometry.GenerateMesh(maxh=1), netgen_flags={"degree": 3})
    marks = Function(FunctionSpace(mesh, "DG", 0))
    assert Cells(refine(mesh, marks)).volumes.sum() == pytest.approx(3, abs=1e-12)
    assert Cells(refined(mesh, 2)).volumes.sum() == pytest.approx(3, abs=1e-12)


def test_refined_meshes_know_their_coarser_levels():
    hierarchy = MeshHierarchy(UnitSquareMesh(2, 2), 1)
    fine = refined(hierarchy[-1], 6)
    levels = coarser_meshes(fine)
    assert len(hierarchy) == 2 and levels[:2] == list(hierarchy) and 2 < len(levels) < 7
    for coarse in levels[1:]:
        x = vertex_weights(fine, coarse) @ coarse.coordinates.dat.data_ro
        assert x == pytest.approx(fine.coordinates.dat.data_ro)
    for coarse in levels:
        volumes = np.bincount(ancestors(fine, coarse), Cells(fine).volumes)
        assert volumes == pytest.approx(Cells(coarse).volumes)
    fine.coordinates.dat.data[:] *= 2
    assert coarser_meshes(fine) == []


@pytest.mark.parametrize("quadrilateral", [False, True])
def test_coarser_levels_follow_a_finest_one_that_was_moved(quadrilateral):
    hierarchy = MeshHierarchy(UnitSquareMesh(2, 2, quadrilateral=quadrilateral), 2)
    x = hierarchy[-1].coordinates.dat.data
    x[:] = 3 * x + x**2 - 1
    for given, level in zip(hierarchy[:2], coarser_meshes(hierarchy[-1]), strict=True):
        x = given.coordinates.dat.data_ro
        assert x.max() == 1
        assert level.coordinates.dat.data_ro == pytest.approx(3 * x + x**2 - 1)


def test_a_rescaled_hierarchy_solves_as_a_scaled_one_does():
    def f(x):
        return (1 + dot(x, x) / 9) * exp(dot(x, x) / 9) / 81

    problem = lsgr.MongeAmpere(f=f, dirichlet=lambda x: exp(dot(x, x) / 18))
    rescaled = MeshHierarchy(UnitSquareMesh(3, 3), 2)[-1]
    rescaled.coordinates.dat.data[:] *= 3
    found, expected = (
        lsgr.solve(problem, mesh, solver_parameters=lsgr.configs.multigrid())
        for mesh in (rescaled, MeshHierarchy(SquareMesh(3, 3, 3), 2)[-1])
    )
    assert found.u.dat.data_ro == pytest.approx(expected.u.dat.data_ro)
    assert [step.linear_iterations for step in found.history] == [
        step.linear_iterations for step in expected.history
    ]


@pytest.mark.parametrize("degree", [1, 2, 5])
def test_the_limit_on_nodes_is_exact(degree):
    mesh = UnitCubeMesh(2, 1, 1)
    marks = random_marks(mesh, 2)
    nodes = FunctionSpace(refine(mesh, marks), "CG", degree).dim()
    assert refine(mesh, marks, degree, nodes) is not None
    assert refine(mesh, marks, degree, nodes - 1) is None


def test_nodes_are_found_in_their_curved_parents():
    coarse = lsgr.disk_mesh(0.5)
    V = FunctionSpace(refined(coarse, 2), "CG", 2)
    x = evaluate(coarse.coordinates, *locate_nodes(V, coarse))
    assert x == pytest.approx(Cells(V.mesh()).node_points(V), abs=1e-12)
