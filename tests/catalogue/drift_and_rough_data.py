"""Problems that mix drift, corners, odd units and rough data, as `Case`s.

The references are closed forms, or Galerkin's method at degree 4 on the same mesh.
"""

import numpy as np
from firedrake import (
    BoxMesh,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    Identity,
    IntervalMesh,
    PeriodicUnitSquareMesh,
    RectangleMesh,
    SpatialCoordinate,
    TestFunction,
    UnitCubeMesh,
    UnitDiskMesh,
    UnitSquareMesh,
    as_matrix,
    as_vector,
    atan2,
    conditional,
    cos,
    dot,
    dx,
    exp,
    grad,
    inner,
    max_value,
    pi,
    sign,
    sin,
    solve,
    tr,
)
from scipy.special import erfi

import lsgr_fd as lsgr

from . import exact_solutions
from .beyond_theory import Case, at, exit_from_a_well, hot_lid


def manufactured(problem_and_exact, mesh, wanted):
    problem, exact = problem_and_exact
    u = Function(FunctionSpace(mesh, "CG", 5)).interpolate(
        exact(SpatialCoordinate(mesh))
    )
    return Case(problem, mesh, at(u), wanted)


def by_galerkin(A, b, c, mesh, wanted, fixed="on_boundary"):
    """A:D²u + b·∇u − cu = −1 for a constant A, with u = 0 on the `fixed` sides."""
    V = FunctionSpace(mesh, "CG", 4)
    u, v, drift = Function(V), TestFunction(V), b(SpatialCoordinate(mesh))
    lower = (Constant(c) * u - dot(drift, grad(u)) - 1) * v
    solve(
        (dot(Constant(A) * grad(u), grad(v)) + lower) * dx == 0,
        u,
        DirichletBC(V, 0, fixed),
    )
    return Case(
        lsgr.Linear(A, b, c, -1, {fixed: 0}, 0 if fixed != "on_boundary" else None),
        mesh,
        at(u),
        wanted,
    )


def wave(x):
    return sin(2 * x[0] + 1) * exp(x[len(x) - 1] / 2)


def checks(x, n=3):
    return sign(np.prod([sin(n * pi * x[i] + 0.4) for i in range(len(x))]))


def committor():
    """The chance to cross a well, which is flat but for two layers."""
    problem = lsgr.Linear(0.03, lambda x: -x, dirichlet={1: -1, 2: 1})
    return Case(
        problem,
        IntervalMesh(200, -1, 1),
        lambda x: erfi(x / 0.06**0.5) / erfi(0.06**-0.5),
        1e-2,
    )


def well_in_2d():
    return by_galerkin(
        0.12 * np.eye(2), lambda x: -x, 0, exact_solutions.square(24), 1e-2
    )


def drift_round_a_corner():
    return by_galerkin(
        0.1 * np.eye(2),
        lambda x: as_vector([-x[1], x[0]]),
        0,
        exact_solutions.l_shape(32),
        4e-2,
    )


def drift_past_a_hole():
    mesh = exact_solutions.grid_mesh(32, lambda x, y: np.maximum(abs(x), abs(y)) > 0.25)
    return by_galerkin(0.2 * np.eye(2), lambda x: Constant([1, 0.3]), 1, mesh, 4e-2)


def slanted_noise():
    """A square is almost a needle, as this A sees it."""
    return by_galerkin(
        [[1, 0.95], [0.95, 1]], lambda x: 0 * x, 0, UnitSquareMesh(24, 24), 2e-2
    )


def one_open_end():
    return by_galerkin(
        np.eye(2), lambda x: Constant([0.2, 0]), 0, RectangleMesh(80, 4, 20, 1), 1e-3, 1
    )


def reaction_layer():
    return by_galerkin(
        1e-3 * np.eye(2), lambda x: 0 * x, 1, UnitSquareMesh(32, 32), 1e-2
    )


def drift_on_quadrilaterals():
    problem = exact_solutions.linear(
        lambda x: 1e-5 * Identity(2), wave, lambda x: as_vector([1 + x[1], -0.5])
    )
    return manufactured(problem, UnitSquareMesh(16, 16, quadrilateral=True), 2e-4)


def swirl_on_a_disk():
    problem = exact_solutions.linear(
        lambda x: 1e-4 * Identity(2), wave, lambda x: as_vector([-x[1], x[0]]), 0.1
    )
    return manufactured(problem, lsgr.disk_mesh(0.1), 2e-3)


def drift_on_a_torus():
    def exact(x):
        return sin(2 * pi * x[0]) * cos(2 * pi * x[1])

    problem = exact_solutions.linear(
        lambda x: 1e-3 * Identity(2), exact, lambda x: as_vector([1, 0.3]), 0.01
    )
    return Case(
        problem[0],
        PeriodicUnitSquareMesh(24, 24),
        lambda x, y: np.sin(2 * np.pi * x) * np.cos(2 * np.pi * y),
        2e-3,
    )


def rough_channel():
    def A(x):
        return as_matrix([[3 + 2 * checks(x), checks(x, 2) / 2], [checks(x, 2) / 2, 1]])

    return manufactured(
        exact_solutions.linear(A, wave), RectangleMesh(120, 6, 20, 1), 2e-3
    )


def rough_in_odd_units():
    def A(x):
        jump = checks(as_vector([x[0] / 1e4, x[1] * 100]))
        return as_matrix([[(3 + 2 * jump) * 1e8, 50 * jump], [50 * jump, 1e-4]])

    def exact(x):
        return 1e7 * wave(as_vector([x[0] / 1e4, x[1] * 100]))

    return manufactured(
        exact_solutions.linear(A, exact), RectangleMesh(16, 16, 1e4, 0.01), 2e-4
    )


def high_contrast():
    def A(x):
        return as_matrix(
            [
                [conditional(checks(x) > 0, 1e3, 1), 0],
                [0, conditional(checks(x) > 0, 1, 1e3)],
            ]
        )

    return manufactured(exact_solutions.linear(A, wave), UnitSquareMesh(16, 16), 1e-3)


def rough_corner():
    def A(x):
        return (2 + checks(x)) * Identity(2)

    def exact(x):
        return dot(x, x) ** (1 / 3) * sin(
            2 / 3 * (atan2(x[0] - x[1], -x[0] - x[1]) + 0.75 * pi)
        )

    problem = lsgr.Linear(A, dirichlet=exact)
    return manufactured((problem, exact), exact_solutions.l_shape(32), 2e-2)


def rough_in_3d():
    def A(x):
        return as_matrix(
            [[1, 0, 0], [0, 1, 0], [0, 0, conditional(checks(x) > 0, 20, 1)]]
        )

    return manufactured(
        exact_solutions.linear(A, wave, lambda x: 30 * x), UnitCubeMesh(4, 4, 4), 1e-2
    )


def slab_in_odd_units():
    def exact(x):
        return wave(as_vector([x[0] / 100, x[1], x[2] * 100]))

    A = as_matrix(np.diag([1e4, 1, 1e-4]))
    return manufactured(
        exact_solutions.linear(lambda x: A, exact), BoxMesh(4, 4, 4, 100, 1, 0.01), 3e-3
    )


def control_in_odd_units():
    def exact(x):
        return wave(as_vector([x[0] / 1000, x[1]]))

    def A(x, a):
        return as_matrix([[1e6 * a, 0], [0, 3 - a]])

    def f(x, a):
        return max_value(
            *(inner(A(x, v), exact_solutions.hessian(exact(x))) for v in (1, 2))
        )

    problem = lsgr.HJB(A, f=f, controls=lsgr.Finite([1, 2]), dirichlet=exact)
    return manufactured((problem, exact), RectangleMesh(16, 16, 1000, 1), 2e-4)


def steering_in_weak_noise():
    """The Hopf–Cole transform makes this linear."""
    problem = lsgr.HJB(
        0.02,
        lambda x, a: a,
        f=lambda x, a: -(1 + a**2) / 2,
        controls=lsgr.Interval(-3, 3),
        sense="inf",
    )
    return Case(
        problem,
        IntervalMesh(64, -1, 1),
        lambda x: 0.04 * np.log(np.cosh(25) / np.cosh(25 * x)),
        1e-3,
    )


def switching_at_a_corner():
    mesh = exact_solutions.l_shape(32)
    problem = lsgr.FullyNonlinear(lambda x, u, p, H: max_value(tr(H), 3 * tr(H)) + 1)
    return Case(problem, mesh, at(exact_solutions.galerkin(mesh, degree=None)), 4e-2)


def monge_ampere_on_facets():
    return manufactured(exact_solutions.smooth(), UnitDiskMesh(3), 1e-3)


def monge_ampere_in_odd_units():
    def exact(x):
        return exp(((x[0] / 1000) ** 2 + x[1] ** 2) / 2)

    def f(x):
        return (1 + (x[0] / 1000) ** 2 + x[1] ** 2) * exact(x) ** 2 / 1e6

    return manufactured(
        exact_solutions.monge_ampere(f, exact), RectangleMesh(16, 16, 1000, 1), 2e-4
    )


def lid_as_one_formula():
    case = hot_lid()
    case.problem = lsgr.Linear(
        1, dirichlet=lambda x: conditional(x[1] > 1 - 1e-9, 1, 0)
    )
    return case


def far_from_the_origin():
    well = exit_from_a_well().reference
    problem = lsgr.Linear(1e-9, lambda x: (1e3 - x[0]) * 2e-4, f=-2e-4)
    return Case(
        problem,
        IntervalMesh(128, 1e3 - 0.01, 1e3 + 0.01),
        lambda x: well(100 * (x - 1e3)),
        1e-3,
    )


def square_root_process():
    """Noise vanishes at 0, where the drift points inward and no condition applies."""
    problem = lsgr.Linear(
        lambda x: 0.02 * x[0],
        lambda x: 0.5 * (0.06 - x[0]),
        0.1,
        lambda x: -x[0],
        neumann={1: 0, 2: 1 / 0.6},
    )
    return Case(problem, IntervalMesh(32, 1), lambda x: x / 0.6 + 0.5, 1e-6)


MIXTURES = (
    committor,
    well_in_2d,
    drift_round_a_corner,
    drift_past_a_hole,
    slanted_noise,
    one_open_end,
    reaction_layer,
    drift_on_quadrilaterals,
    swirl_on_a_disk,
    drift_on_a_torus,
    rough_channel,
    rough_in_odd_units,
    high_contrast,
    rough_corner,
    rough_in_3d,
    slab_in_odd_units,
    control_in_odd_units,
    steering_in_weak_noise,
    switching_at_a_corner,
    monge_ampere_on_facets,
    monge_ampere_in_odd_units,
    lid_as_one_formula,
    far_from_the_origin,
    square_root_process,
)
