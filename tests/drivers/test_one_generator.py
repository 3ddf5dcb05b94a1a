"""`System` and the element loops have one residual and one matrix, on every side."""

import numpy as np
import pytest
from firedrake import *
from helpers import bent

import lsgr_fd as lsgr
from lsgr_fd.schemes.stage import Stage

CASES = {
    "intervals": (lambda: UnitIntervalMesh(3), lsgr.Functional()),
    "curved": (lambda: bent(UnitSquareMesh(2, 3), 2), lsgr.Functional(theta=0.25)),
}


def with_every_condition(mesh):
    """Return a nonlinear problem; the ends of an interval have two conditions only."""
    x, n, d = SpatialCoordinate(mesh), FacetNormal(mesh), mesh.geometric_dimension
    sides = {"dirichlet": {1: exp(x[d - 1])}, "robin": {2: lsgr.Robin(2 + x[0], x[0])}}
    if d > 1:
        sides["neumann"] = {3: dot(x, n) + x[0] ** 2}
        sides["robin"][4] = lsgr.Robin(-0.5, 1 + x[0], 3 * n + perp(n))
    return lsgr.FullyNonlinear(
        lambda x, u, p, H: 3 * tr(H) + atan(H[0, 0]) + 9 * sin(p[0]) - u**3, **sides
    )


@pytest.mark.parametrize("case", CASES)
def test_the_energy_the_residual_and_the_jacobian_agree(case):
    make, functional = CASES[case]
    problem = with_every_condition(mesh := make())
    V, G = FunctionSpace(mesh, "CG", 2), VectorFunctionSpace(mesh, "CG", 2)
    z, direction = Function(V * G), Function(V * G)
    random = np.random.default_rng(0)
    for values in (*z.dat.data, *direction.dat.data):
        values[:] = random.normal(size=values.shape)
    system = lsgr.System(problem, z, functional=functional)
    for bc in system.bcs:
        bc.zero(direction)

    def rows(f):
        return np.column_stack(f.dat.data_ro)

    form = lsgr.Solver(problem, mesh, functional=functional)._run.scheme.form
    at, assembler = form.linearise(rows(z), Stage()), form.assembler()
    assert assemble(system.energy) == pytest.approx(at.energy, rel=1e-11)

    def check(linear_form, vector):
        wanted = rows(assemble(linear_form, bcs=system.bcs)).ravel()
        assert abs(vector.array - wanted).max() < 1e-11 * abs(wanted).max()

    assembler.matrix(at, A := assembler.allocate("aij"))
    x, y = A.createVecs()
    assembler.vector(at, y)
    check(system.residual, y)
    if case == "intervals":  # In the plane this form takes long to compile.
        check(derivative(0.5 * system.energy, z), y)
    x.array[:] = rows(direction).ravel()
    check(action(system.jacobian, direction), A * x)


def test_each_condition_is_the_one_in_the_manual():
    """With u = x and g = (1, 0), only the boundary contributes to E = (w/h) ‖B‖²."""
    mesh = UnitSquareMesh(2, 2)
    x, h = SpatialCoordinate(mesh), 0.5
    problem = lsgr.Linear(
        1,
        dirichlet={1: 2 * x[1] + 7 * x[0]},
        neumann={3: 3, 4: 0},
        robin={2: lsgr.Robin(4, 1, [3, 4])},
    )
    z = Function(FunctionSpace(mesh, "CG", 2) * VectorFunctionSpace(mesh, "CG", 2))
    z.sub(0).interpolate(x[0]), z.sub(1).assign(Constant([1, 0]))
    robin = (3 + 4 - 1) / (5 + 4 * h)
    wanted = 10 / h * (2**2 + 3**2 + robin**2)
    assert assemble(lsgr.System(problem, z).energy) == pytest.approx(wanted)


def test_a_robin_condition_may_read_another_part_of_z():
    """The residual is affine in that part, w, so its difference is the derivative."""
    mesh = UnitIntervalMesh(3)
    V = FunctionSpace(mesh, "CG", 2)
    Z = V * VectorFunctionSpace(mesh, "CG", 2) * V
    z, test, change = Function(Z), Function(Z).assign(1), Function(Z)
    change.sub(2).assign(1)
    system = lsgr.System(lsgr.Linear(1, robin=lsgr.Robin(2, split(z)[2])), z)
    slope = assemble(action(action(system.jacobian, change), test))
    z.assign(change)
    assert assemble(action(system.residual, test)) == pytest.approx(slope)
    assert abs(slope) > 1
