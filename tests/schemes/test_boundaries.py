import numpy as np
import pytest
import ufl
from catalogue import exact_solutions
from firedrake import *
from helpers import max_error, order, unit_square

import lsgr_fd as lsgr

A = as_matrix([[2, 0.5], [0.5, 1]])


def exact(x):
    return sin(2 * x[0] + 1) * exp(x[len(x) - 1])


def flux(x):
    return dot(grad(exact(x)), FacetNormal(ufl.domain.extract_unique_domain(x)))


def with_data(A=A, c=1, **boundary):
    return lsgr.Linear(
        A, c=c, f=lambda x: inner(A, grad(grad(exact(x)))) - c * exact(x), **boundary
    )


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize(
    "boundary",
    [{"neumann": flux}, {"dirichlet": {1: exact, 3: exact}, "neumann": {(2, 4): flux}}],
)
def test_order_k_with_neumann_data(boundary, k):
    meshes = map(unit_square, (16, 32))
    assert order(with_data(**boundary), exact, meshes, degree=k) > k - 0.1


def test_neumann_data_on_a_curve():
    meshes = map(lsgr.disk_mesh, (0.2, 0.1))
    problem = with_data(neumann=lambda x: dot(grad(exact(x)), x))
    assert order(problem, exact, meshes) > 1.85


def test_neumann_data_in_one_dimension():
    problem = with_data(Identity(1), c=0, dirichlet=exact, neumann={2: flux})
    assert order(problem, exact, map(UnitIntervalMesh, (8, 16))) > 1.9


@pytest.mark.parametrize("nonlinear", ["HJB", "FullyNonlinear"])
def test_a_reflecting_boundary_in_a_nonlinear_problem(nonlinear):
    def u(x):
        return cos(pi * x[0]) * cos(pi * x[1])

    def F(x, v, p, H):
        return max_value(tr(H), 2 * tr(H)) - v

    def f(x, *alpha):
        return F(x, u(x), None, grad(grad(u(x))))

    problem = {
        "HJB": lsgr.HJB(
            lambda x, a: a, c=1, f=f, controls=lsgr.Finite([1, 2]), neumann=0
        ),
        "FullyNonlinear": lsgr.FullyNonlinear(lambda *s: F(*s) - f(s[0]), neumann=0),
    }[nonlinear]
    assert order(problem, u, map(unit_square, (8, 16))) > 1.9


def test_the_papers_functional_cannot_impose_neumann_data():
    with pytest.raises(ValueError, match="`boundary_weight`"):
        lsgr.solve(
            with_data(neumann=0), unit_square(2), functional=lsgr.Functional.paper()
        )


def wave(x):
    return sin(2 * pi * x[0]) * cos(2 * pi * x[len(x) - 1])


@pytest.mark.parametrize(
    "mesh",
    [
        lambda n: PeriodicUnitSquareMesh(n, n),
        lambda n: PeriodicUnitSquareMesh(n, n, direction="x"),
        lambda n: MeshHierarchy(PeriodicUnitSquareMesh(n // 2, n // 2), 1)[-1],
        PeriodicUnitIntervalMesh,
    ],
)
def test_periodic_meshes(mesh):
    problem, _ = exact_solutions.linear(
        lambda x: (2 + wave(x)) * Identity(len(x)), wave, c=1
    )
    assert order(problem, wave, map(mesh, (16, 32))) > 1.9


def test_a_torus_needs_a_reaction():
    with pytest.raises(ValueError, match="up to a constant"):
        lsgr.solve(lsgr.Linear(1, f=wave), PeriodicUnitSquareMesh(4, 4))


def hexagon(folder, marked=6):
    """A Gmsh mesh whose first sides have the markers 11 and 12 in turn."""
    angles = np.pi / 3 * np.arange(6)
    points = [f"{i + 1} {np.cos(a)} {np.sin(a)} 0" for i, a in enumerate(angles)]
    sides = [f"1 2 {11 + i % 2} {i + 1} {i + 1} {(i + 1) % 6 + 1}" for i in range(6)]
    cells = [f"2 2 20 1 {i + 1} {(i + 1) % 6 + 1} 7" for i in range(6)]
    elements = [f"{i + 1} {row}" for i, row in enumerate(sides[:marked] + cells)]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", "7", *points]
    lines += ["7 0 0 0", "$EndNodes", "$Elements", str(len(elements)), *elements]
    (path := folder / "hexagon.msh").write_text("\n".join([*lines, "$EndElements", ""]))
    return Mesh(str(path))


def test_a_gmsh_mesh_whose_other_sides_have_no_marker(tmp_path):
    problem = with_data(dirichlet=exact, neumann={11: flux})
    mesh = MeshHierarchy(hexagon(tmp_path, marked=1), 3)[-1]
    assert max_error(lsgr.solve(problem, mesh).u, exact) < 1e-3


def test_a_gmsh_mesh_with_physical_markers(tmp_path):
    problem = with_data(dirichlet={11: exact, 12: exact})
    last = lsgr.solve_adaptive(problem, hexagon(tmp_path), tolerance=0.02)[-1]
    assert max_error(last.u, exact) < 1e-3
    with pytest.raises(ValueError, match=r"Add the markers \[12\]"):
        lsgr.solve(with_data(dirichlet={11: exact}), last.mesh)
