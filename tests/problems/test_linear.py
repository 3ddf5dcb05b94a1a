import numpy as np
import pytest
from catalogue import exact_solutions
from firedrake import *
from helpers import UNRESOLVED, difference, max_error, order, unit_square

import lsgr_fd as lsgr

A = [[2, 0.5], [0.5, 1]]


@pytest.mark.parametrize("lower_order", [False, True])
@pytest.mark.parametrize("k", [pytest.param(1, marks=UNRESOLVED), 2, 3])
def test_order_k_on_the_sign_matrix(k, lower_order):
    problem, exact = exact_solutions.sign_matrix(lower_order)
    meshes = [exact_solutions.square(n) for n in (16, 32)]
    table = lsgr.convergence_study(problem, meshes, exact=exact, degree=k)
    assert table["Y_order"][-1] == pytest.approx(k, abs=0.1)
    assert all(0.5 < value < 2 for value in table["effectivity"])
    assert table["iterations"] == [1, 1]


@pytest.mark.parametrize(
    ("mesh", "k"),
    [
        (lambda: unit_square(3), 1),
        (lambda: unit_square(3), 2),
        (lambda: unit_square(3), 3),
        (lambda: unit_square(3, quadrilateral=True), 2),
        (lambda: UnitCubeMesh(2, 2, 2), 2),
        (lambda: UnitIntervalMesh(3), 2),
    ],
)
def test_a_polynomial_of_degree_k_is_reproduced(mesh, k):
    def exact(x):
        return (1 + sum((i + 1) * x[i] for i in range(len(x)))) ** k / 4**k + x[0]

    problem, _ = exact_solutions.linear(
        lambda x: (1 + x[0]) * Identity(len(x)) + outer(x, x), exact, lambda x: x, c=1
    )
    solution = lsgr.solve(problem, mesh(), degree=k)
    assert solution.errors(exact)["Y"] < 1e-11
    assert solution.estimate < 1e-11


def test_order_two_on_quadrilaterals():
    meshes = [exact_solutions.square(n, quadrilateral=True) for n in (8, 16)]
    assert order(*exact_solutions.sign_matrix(), meshes) == pytest.approx(2, abs=0.1)


def test_every_kind_of_coefficient_gives_the_same_solution():
    mesh, other = unit_square(6), unit_square(5)
    x = SpatialCoordinate(mesh)
    tensor = Function(TensorFunctionSpace(mesh, "DG", 0)).interpolate(Constant(A))
    fields = [
        Function(FunctionSpace(m, "CG", 1)).interpolate(SpatialCoordinate(m)[0])
        for m in (mesh, other)
    ]

    class Members(lsgr.Linear):
        A = np.array(A)
        b = (1, 0)
        f = 99
        dirichlet = lambda x: x[0]  # noqa: E731

        def c(self, x):
            return 2

    problems = [
        lsgr.Linear(A, [1, 0], 2, lambda x: x[0], lambda x: x[0]),
        lsgr.Linear(Constant(A), Constant((1, 0)), Constant(2), x[0], x[0]),
        lsgr.Linear(tensor, as_vector([1, 0]), np.float32(2), fields[0], fields[0]),
        lsgr.Linear([[2, 1], [0, 1]], lambda x: [1, 0], 2, fields[1], fields[1]),
        Members(f=SpatialCoordinate(other)[0]),
    ]
    first, *others = (lsgr.solve(problem, mesh).u for problem in problems)
    assert max(difference(u, first) for u in others) < 1e-11


def test_a_scalar_A_is_a_multiple_of_the_identity():
    def exact(x):
        return dot(x, x)

    solution = lsgr.solve(lsgr.Linear(A=3, f=12, dirichlet=exact), unit_square(3))
    assert max_error(solution.u, exact) < 1e-12


def test_dirichlet_data_by_marker():
    data = {1: lambda x: -(x[1] ** 2), 2: lambda x: 1 - x[1] ** 2}
    data |= {(3, 4): lambda x: x[0] ** 2 - x[1]}
    solution = lsgr.solve(lsgr.Linear(A=1, dirichlet=data), unit_square(4))
    assert max_error(solution.u, lambda x: x[0] ** 2 - x[1] ** 2) < 1e-12


def test_a_coefficient_from_measured_data():
    """Noisy samples of A on a grid of their own, which the mesh does not follow."""
    grid = unit_square(13, quadrilateral=True)
    a = Function(FunctionSpace(grid, "DG", 0))
    a.dat.data[:] = np.random.default_rng(1).uniform(1, 5, a.dat.data.shape)

    def A(x):
        return as_matrix([[a, 0], [0, 1]])

    problem, exact = exact_solutions.linear(A, exact_solutions.bump)
    meshes = [unit_square(8), unit_square(16)]
    assert order(problem, exact, meshes) == pytest.approx(2, abs=0.1)


def test_zero_data_give_zero():
    solution = lsgr.solve(lsgr.Linear(A=1), unit_square(3))
    assert solution.estimate == 0
    assert not solution.u.dat.data_ro.any()
