"""Monge–Ampère without smoothness, its boundary conditions, and the eigenvalues."""

import numpy as np
import pytest
from catalogue import convex, doubts
from catalogue.convex import (
    TWO_MASSES,
    bowl,
    cube,
    det_of_bowl,
    radius,
    ridge,
    square,
    to_the_segment,
)
from catalogue.convex import nodal_error as relative
from firedrake import *
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    set_working_tape,
)
from helpers import UNRESOLVED, max_error, nodal_values

import lsgr_fd as lsgr
from lsgr_fd import FullyNonlinear, MongeAmpere, eigenvalues


def monotone(problem, mesh, **options):
    return lsgr.solve(problem, mesh, method="monotone", **options)


def curvature(K):
    return MongeAmpere(lambda x, u, p: K * (1 + dot(p, p)) ** 2)


@pytest.mark.parametrize(
    "meshes",
    [
        lambda: [square(8), square(16)],
        lambda: [lsgr.disk_mesh(0.2), lsgr.disk_mesh(0.1)],
        lambda: [cube(2), cube(4)],
    ],
    ids=["grid", "disk", "cube"],
)
@pytest.mark.parametrize("side", ["dirichlet", "robin"])
def test_the_monotone_scheme_has_the_order_two(meshes, side):
    data = {"dirichlet": bowl, "robin": lsgr.Robin(1, lambda x: 2 * bowl(x))}[side]
    problem = MongeAmpere(det_of_bowl, **{side: data})
    coarse, fine = (
        relative(monotone(problem, mesh, warn=False), bowl) for mesh in meshes()
    )
    assert fine < coarse / 3 and fine < 0.015


@pytest.mark.parametrize("mesh", [lambda: square(4), lambda: cube(2)])
def test_a_quadratic_is_exact_on_a_grid(mesh):
    d = (mesh := mesh()).geometric_dimension
    M = as_matrix(np.array([[3, 1, 0.5], [1, 2, -0.5], [0.5, -0.5, 2]])[:d, :d])

    def exact(x):
        return dot(x, M * x) / 2 + 3 * x[0]

    assert relative(monotone(MongeAmpere(det(M), exact), mesh), exact) < 1e-7


@UNRESOLVED
@pytest.mark.parametrize("seed", range(2))
def test_random_envelopes_agree_with_the_convex_hull(seed):
    data = convex.random_data(seed)
    coarse, fine = (
        convex.envelope_error(lsgr.solve(MongeAmpere(0, data), square(n)), data)
        for n in (6, 24)
    )
    assert fine < min(coarse / 2, 0.02)


@UNRESOLVED
def test_the_envelopes_of_a_saddle_and_of_a_ridge_in_3d_are_exact():
    saddle = lsgr.solve(MongeAmpere(0, lambda x: -x[0] * x[1]), square(8))
    assert max_error(saddle.u, lambda x: abs(x[0] - x[1]) - 1) < 1e-12
    exact = ridge(1, 1, -1)
    assert max_error(monotone(MongeAmpere(0, exact), cube(3)).u, exact) < 1e-12


def test_a_smooth_envelope_stays_with_least_squares():
    def cone(x):
        return radius(x + as_vector([2, 2]))

    solution = lsgr.solve(MongeAmpere(0, cone), square(16))
    assert solution.method == "least_squares" and relative(solution, cone) < 2e-5


def test_a_hollow_in_the_domain_hides_the_data_beyond_it():
    # This u is convex in each leg of an arch, but not across the gap between them.
    def exact(x):
        return max_value(-x[1], 0) * (2 + sign(x[0]))

    mesh = square(8)
    x = SpatialCoordinate(mesh)
    kept = Function(FunctionSpace(mesh, "DG", 0))
    kept.interpolate(conditional(And(abs(x[0]) < 0.25, x[1] < 0.25), 0, 1))
    arch = Submesh(RelabeledMesh(mesh, [kept], [7]), 2, 7)
    assert max_error(monotone(MongeAmpere(0, exact), arch).u, exact) < 1e-9


@UNRESOLVED
def test_adapting_to_constant_data_gains():
    # Benamou, Collino and Mirebeau's scheme on finer and finer grids tends to 0.2575.
    levels = lsgr.solve_adaptive(MongeAmpere(1, 1), square(8), max_dofs=4500)
    first, *later = (abs(s.evaluate([0, 0])[0] - 0.2575) for s in levels)
    assert max(later) < first < 2e-3


@UNRESOLVED
def test_a_steep_cap():
    def exact(x):
        return sqrt(1 / 0.95 - 1) - sqrt(1 / 0.95 - dot(x, x))

    solution = lsgr.solve(curvature(0.95), lsgr.disk_mesh(0.1))
    error = solution.errors(exact)["Linf_u"]
    assert error < 0.03 and 0.5 < solution.max_error / error < 3


def test_data_that_are_not_attained_give_way_to_their_envelope():
    with doubts() as said:
        solution = lsgr.solve(
            MongeAmpere(0, lambda x: x[0] ** 2 - x[1] ** 2), square(8)
        )
    assert max_error(solution.u, lambda x: x[0] ** 2 - 1) < 1e-12
    (message,) = said
    assert "No convex function attains" in message and "1, 0)" in message


def test_problems_without_a_solution_say_so():
    disk = lsgr.disk_mesh(0.3)
    with pytest.raises(ValueError, match="no solution.*1.2 times"):
        lsgr.solve(curvature(1.2), disk)
    with pytest.raises(lsgr.ConvergenceError, match="no solution"):
        lsgr.solve(MongeAmpere(lambda x, u, p: 10 * exp(-u)), disk)
    with doubts() as said:
        monotone(MongeAmpere(1, neumann=-1, ergodic=True), square(4))
    (message,) = said
    assert "ergodic constant is -" in message and "no solution" in message


@UNRESOLVED
@pytest.mark.parametrize(
    ("mesh", "exact", "masses", "error"),
    [
        (lambda: square(8), radius, {(0, 0): pi}, 2e-3),
        (lambda: square(8), to_the_segment, TWO_MASSES, 2e-3),
        (lambda: lsgr.disk_mesh(0.1), radius, {(0, 0): pi}, 2e-2),
        (lambda: cube(3), radius, {(0, 0, 0): 4 * pi / 3}, 2e-2),
        (lambda: IntervalMesh(4, -1, 1), radius, {0: 2}, 1e-9),
    ],
)
def test_point_masses(mesh, exact, masses, error):
    assert (
        relative(lsgr.solve(MongeAmpere(0, exact, masses=masses), mesh()), exact)
        < error
    )


def test_a_mass_beside_a_density_follows_its_constant():
    mass = Constant(1)
    solver = lsgr.Solver(
        MongeAmpere(
            lambda x: 1 + 1 / max_value(radius(x), 0.04),
            lambda x: radius(x) + dot(x, x) / 2,
            masses={(0, 0): mass},
        ),
        square(16),
    )
    assert solver.solve().evaluate([0, 0])[0] > 0.1
    mass.assign(pi)
    assert abs(solver.solve().evaluate([0, 0])[0]) < 0.02


@pytest.mark.parametrize(
    ("masses", "method", "words"),
    [
        ([(0, 0), 1], "auto", "`masses`.*dictionary"),
        ({(0, 0): -1}, "auto", "`masses`.*≥ 0"),
        ({(0, 0, 0): 1}, "auto", "`masses`.*2D"),
        ({(2, 0): 1}, "auto", "`masses`.*outside"),
        ({(0, 0): 1}, "weak", "`masses` needs the monotone"),
    ],
)
def test_bad_masses_are_refused(masses, method, words):
    with pytest.raises((TypeError, ValueError), match=words):
        lsgr.solve(MongeAmpere(masses=masses), square(2), method=method)


def test_a_robin_condition_on_the_defaults():
    problem = MongeAmpere(det_of_bowl, robin=lsgr.Robin(1, lambda x: 2 * bowl(x)))
    assert relative(lsgr.solve(problem, square(16)), bowl) < 1e-3


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_the_ergodic_constant_is_added_to_f(unit):
    problem = MongeAmpere(
        lambda x: unit**2 * (det_of_bowl(x) - 3),
        neumann=lambda x: unit * bowl(x),
        ergodic=True,
    )
    solution = lsgr.solve(problem, square(16))
    assert solution.ergodic_constant == pytest.approx(3 * unit**2, rel=1e-2)
    gaps = solution.u.dat.data_ro / unit - nodal_values(solution.u, bowl)
    assert np.ptp(gaps) < 1e-2


def test_a_periodic_mesh_adds_the_identity():
    def exact(x):
        return sin(2 * pi * x[0]) * cos(2 * pi * x[1]) / 50

    def f(x):
        return det(Identity(2) + grad(grad(exact(x))))

    torus = PeriodicUnitSquareMesh(16, 16)
    assert relative(lsgr.solve(MongeAmpere(f, ergodic=True), torus), exact) < 5e-3
    discounted = MongeAmpere(lambda x, u, p: f(x) * exp(u - exact(x)))
    for method in ("auto", "monotone"):
        assert relative(lsgr.solve(discounted, torus, method=method), exact) < 5e-3


@pytest.mark.parametrize("shift", [-3e3, 0, 30])
def test_the_monotone_scheme_finds_the_ergodic_constant_from_afar(shift):
    problem = MongeAmpere(lambda x: det_of_bowl(x) + shift, neumann=bowl, ergodic=True)
    assert abs(monotone(problem, square(16)).ergodic_constant + shift) < 0.02
    problem = MongeAmpere(shift, neumann=2, ergodic=True)
    assert monotone(problem, square(4)).ergodic_constant == pytest.approx(4 - shift)


@UNRESOLVED
def test_a_flow_with_a_flat_side_and_a_ridge_at_rest():
    t = Constant(0)

    def dish(x):
        return max_value(radius(x) - 0.4, 0) ** 2 / 2

    def f(x):
        return (1 - 0.4 / max_value(radius(x), 0.4)) * (1 + t) ** 2 - dish(x)

    def error(f, exact, method):
        *_, (_, last) = lsgr.evolve(
            MongeAmpere(f, exact),
            square(8),
            initial=exact,
            times=np.linspace(0, 0.2, 5),
            time=t,
            method=method,
        )
        return relative(last, exact)

    assert error(f, lambda x: (1 + t) * dish(x), "monotone") < 5e-3
    assert error(0, ridge(1, 0.5), "auto") < 1e-12


@pytest.mark.parametrize("d", [1, 2, 3])
def test_eigenvalues_and_their_derivatives_where_they_meet(d):
    random, mesh = np.random.default_rng(d), UnitIntervalMesh(300)
    gaps = random.normal(size=(300, d)) * 10.0 ** random.integers(-20, 1, (300, 1))
    wanted = np.sort(random.integers(-1, 2, (300, d)) * 1.1 + gaps)
    Q = np.linalg.qr(random.normal(size=(300, d, d)))[0]
    Q[:50] = np.eye(d)
    field = Function(TensorFunctionSpace(mesh, "DG", 0, shape=(d, d)))
    matrices = np.einsum("pij,pj,pkj->pik", Q, wanted, Q)
    field.dat.data.flat = matrices
    values = eigenvalues(H := variable(field))
    found, slopes = (
        Function(TensorFunctionSpace(mesh, "DG", 0, shape=e.ufl_shape))
        .interpolate(e)
        .dat.data_ro.reshape(300, *e.ufl_shape)
        for e in (values, diff(values, H))
    )
    assert found == pytest.approx(wanted, abs=1e-12)
    # Each derivative has the trace 1, obeys Euler's identity, and is semidefinite but
    # for the round-off in the direction of a gap of 1e-13.
    assert np.linalg.eigvalsh(slopes).min() > -1e-2
    assert np.einsum("pkii->pk", slopes) == pytest.approx(1)
    euler = np.einsum("pkij,pij->pk", slopes, matrices)
    assert euler == pytest.approx(wanted, abs=1e-12)
    with pytest.raises(ValueError, match="`H`.*square matrix"):
        eigenvalues(values)


def manufactured(operator, exact):
    return FullyNonlinear(
        lambda x, u, p, H: (
            operator(u, p, H) - operator(exact(x), grad(exact(x)), grad(grad(exact(x))))
        ),
        exact,
    )


def wave(x):
    return sin(2 * x[0]) * cos(x[1]) + x[0] * x[len(x) - 1]


def pucci(u, p, H):
    return sum(max_value(value, 3 * value) for value in eigenvalues(H)) + p[0] - u


@pytest.mark.parametrize("method", ["auto", "monotone"])
def test_puccis_operator(method):
    solution = lsgr.solve(manufactured(pucci, wave), square(12), method=method)
    assert relative(solution, wave) < 3e-3


def test_eigenvalues_in_3d():
    def sigma_2(u, p, H):
        a, b, c = eigenvalues(H)
        return a * b + b * c + c * a

    def extremes(u, p, H):
        return eigenvalues(H)[0] + tr(H) + 2 * eigenvalues(H)[2]

    def exact(x):
        return bowl(x / 2)

    assert relative(lsgr.solve(manufactured(sigma_2, exact), cube(3)), exact) < 2e-3
    assert (
        relative(monotone(manufactured(extremes, wave), cube(4), warn=False), wave)
        < 2e-2
    )
    with pytest.raises(ValueError, match="monotone.*first and last of `eigenvalues"):
        monotone(manufactured(sigma_2, exact), cube(1))
    with pytest.raises(ValueError, match="`F` decreases.*largest eigenvalue"):
        monotone(FullyNonlinear(lambda x, u, p, H: tr(H) - eigenvalues(H)[2]), cube(1))


@UNRESOLVED
@pytest.mark.parametrize(("which", "sign"), [(0, 1), (-1, -1)])
def test_one_eigenvalue_at_an_oblique_ridge(which, sign):
    def exact(x):
        return sign * ridge(np.cos(0.5), np.sin(0.5))(x)

    problem = FullyNonlinear(lambda x, u, p, H: eigenvalues(H)[which], exact)
    solution = monotone(problem, square(16))
    assert relative(solution, exact) < 0.02
    assert 0.5 < solution.max_error / solution.errors(exact)["Linf_u"] < 3


@pytest.mark.parametrize(
    "F", [min_value, lambda least, room: -max_value(-room, -2 * least)]
)
def test_the_envelope_of_a_function_leaves_its_data_too(F):
    def wells(x):
        return (x[0] ** 2 - 0.25) ** 2 + x[1] ** 2

    problem = FullyNonlinear(
        lambda x, u, p, H: F(eigenvalues(H)[0], wells(x) - u), wells
    )
    with pytest.warns(lsgr.AccuracyWarning, match="No convex function attains"):
        u = monotone(problem, square(8)).u
    assert (
        max_error(u, lambda x: max_value(x[0] ** 2 - 0.25, 0) ** 2 + x[1] ** 2) < 1e-9
    )


def test_a_flow_by_the_least_eigenvalue():
    t = Constant(0)

    def exact(x):
        return (x[0] + x[1]) ** 2 + (x[0] - x[1]) ** 2 / 2 + 2 * t

    problem = FullyNonlinear(lambda x, u, p, H: eigenvalues(H)[0], exact)
    run = lsgr.evolve(
        problem, square(4), initial=exact, times=[0, 0.5], time=t, method="monotone"
    )
    assert relative([*run][-1][1], exact) < 1e-6


@pytest.mark.parametrize(
    "stated",
    [
        lambda k: MongeAmpere(
            lambda x, u, p: k * exp(u / 4 + x[0]) + dot(p, p) / (4 * k),
            {1: lambda x: k * bowl(x)},
            robin=lsgr.Robin(k, 6),
        ),
        lambda k: MongeAmpere(lambda x: max_value(k * x[0], 0), lambda x: k * bowl(x)),
        lambda k: FullyNonlinear(
            lambda x, u, p, H: eigenvalues(H)[0] + k * eigenvalues(H)[1] + k * p[0],
            wave,
        ),
        lambda k: MongeAmpere(
            lambda x: k - x[0], neumann=lambda x: k + x[0] / 9, ergodic=True
        ),
    ],
)
def test_gradients_agree_with_differences_of_solves(stated):
    mesh, options = square(5), {"snes_rtol": 1e-11}

    def moment(k):
        problem = stated(k)
        u = monotone(problem, mesh, solver_parameters=options, warn=False).u
        return assemble(exp(SpatialCoordinate(mesh)[0]) * u * dx)

    with set_working_tape():
        continue_annotation()
        try:
            functional = ReducedFunctional(moment(k := Constant(1.3)), Control(k))
        finally:
            pause_annotation()
        found = float(functional.derivative(apply_riesz=True))
    wanted = (moment(Constant(1.301)) - moment(Constant(1.299))) / 0.002
    assert found == pytest.approx(wanted, rel=2e-3)


@pytest.mark.parametrize(
    ("stated", "words"),
    [
        (lambda k: MongeAmpere(1, masses={(0, 0): k}), "masses"),
        (lambda k: MongeAmpere(k, lambda x: -dot(x, x)), "leaves `dirichlet`"),
    ],
)
@pytest.mark.filterwarnings("ignore::lsgr_fd.AccuracyWarning")
def test_gradients_that_do_not_exist_are_refused(stated, words):
    with set_working_tape(), pytest.raises(NotImplementedError, match=words):
        continue_annotation()
        try:
            u = monotone(stated(k := Constant(1)), square(2)).u
            functional = ReducedFunctional(assemble(u * dx), Control(k))
        finally:
            pause_annotation()
        functional.derivative()


def test_the_largest_error_is_found_between_the_nodes():
    # Quadratics interpolate x³ on (0, h) with the largest error h³ / (12 √3).
    problem = MongeAmpere(lambda x: 6 * x[0], lambda x: x[0] ** 3)
    table = lsgr.convergence_study(
        problem,
        map(UnitIntervalMesh, (4, 8)),
        exact=lambda x: x[0] ** 3,
        method="monotone",
    )
    assert table["Linf_u"][0] == pytest.approx(4**-3 / (12 * 3**0.5), rel=0.05)
    assert table["Linf_u_order"][-1] == pytest.approx(3, abs=0.01)
