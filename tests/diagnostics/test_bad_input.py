"""Bad input gets an error that names the argument."""

import math

import numpy as np
import pytest
from catalogue import doubts
from firedrake import *
from helpers import unit_square

import lsgr_fd as lsgr
from lsgr_fd import HJB, Box, Finite, FullyNonlinear, Interval, Linear, MongeAmpere

UNIT = Interval(0, 1)
BAD_PROBLEMS = [
    (lambda: Linear([[1, 2], [2, 1]]), ValueError, "`A` is indefinite at"),
    (
        lambda: Linear(lambda x: [[1, 0], [0, x[0] - 0.1]]),
        ValueError,
        r"indefinite at \(0.0",
    ),
    (lambda: Linear(-1), ValueError, "`A` is negative.*−Δu"),
    (lambda: Linear(np.eye(3)), ValueError, r"`A` has shape \(3, 3\)"),
    (lambda: Linear([[1, 0], [1]]), ValueError, "`A` has entries of different"),
    (lambda: Linear(1, b=1), ValueError, "`b` has shape"),
    (lambda: Linear(1, f=[1, 2]), ValueError, "`f` has shape"),
    (lambda: Linear(f=1), (TypeError, ValueError), "`A`"),
    (lambda: Linear(1, f="x"), TypeError, "`f` is 'x'"),
    (lambda: Linear(1, f=1j), TypeError, "`f` is 1j"),
    (lambda: Linear(1, f=lambda x: None), TypeError, "`f` is None"),
    (lambda: Linear(1, f=np.nan), ValueError, "`f` is nan"),
    (lambda: Linear(1, c=Constant(np.inf)), ValueError, "`c` is NaN or infinite"),
    (lambda: Linear(1, f=lambda x: sqrt(x[0] - 0.5)), ValueError, "`f` is NaN"),
    (lambda: Linear(1, dirichlet=lambda x: 1 / x[0]), ValueError, "`dirichlet` is NaN"),
    (lambda: Linear(1, f=lambda x: np.sin(x[0])), TypeError, "`f`.*NumPy"),
    (lambda: Linear(1, f=lambda x: np.linalg.norm(x)), TypeError, "`f`.*NumPy"),
    (lambda: Linear(1, f=lambda x: math.sin(x[0])), TypeError, "`f`.*math"),
    (
        lambda: Linear(1, f=lambda x: 1 if x[0] > 0.5 else 0),
        ValueError,
        "`f`.*conditional",
    ),
    (
        lambda: Linear(1, f=lambda x: 1 if x[0] == 0.5 else 0),
        ValueError,
        "`f`.*conditional",
    ),
    (lambda: Linear(1, f=lambda x: 1 if x[0] else 0), ValueError, "`f`.*conditional"),
    (
        lambda: lsgr.HJB(1, f=lambda x, a: math.cos(a), controls=lsgr.Interval(0, 1)),
        TypeError,
        "`f`.*math",
    ),
    (
        lambda: lsgr.FullyNonlinear(lambda x, u, p, H: tr(H) - math.exp(u)),
        TypeError,
        "`F`.*math",
    ),
    (
        lambda: lsgr.HJB(1, f=lambda x, a: {0: 1}[a], controls=lsgr.Finite([0])),
        ValueError,
        "`f`.*conditional",
    ),
    (
        lambda: lsgr.HJB(1, f=lambda x, j=2: j, controls=lsgr.Interval(0, 1)),
        TypeError,
        "`f`.*alpha would replace the default of `j`",
    ),
    (lambda: Linear(1, f=lambda x: 1 + (x[0] == x[1])), ValueError, "`f`.*with eq"),
    (lambda: Linear(1, f=lambda x: 1 + (x != [0, 1])), ValueError, "`f`.*with eq"),
    (lambda: Linear(1, f=lambda x: max(x[0], 0.5)), ValueError, "`f`.*max_value"),
    (lambda: Linear(1, f=lambda x: x[2]), ValueError, "`f` failed"),
    (
        lambda: Linear(1, f=lambda x, y: x),
        TypeError,
        r"`f` must take the arguments \(x\)",
    ),
    (lambda: Linear(1, dirichelt=0), TypeError, "`dirichelt`.*`dirichlet`"),
    (
        lambda: type("P", (Linear,), {"A": 1, "dirichelt": 1})(),
        TypeError,
        "`dirichlet`",
    ),
    (lambda: type("P", (Linear,), {"A": 1, "F": 1})(), TypeError, "mean `f`"),
    (lambda: type("P", (MongeAmpere,), {"confined": 1})(), TypeError, "no `confined`"),
    (lambda: Linear(1, dirichlet={7: 0}), ValueError, r"marker 7.*\[1, 2, 3, 4\]"),
    (lambda: Linear(1, dirichlet={"left": 0}), ValueError, "marker 'left'"),
    (lambda: Linear(1, dirichlet={1: 0, 2: 0}), ValueError, r"no condition.*\[3, 4\]"),
    (lambda: Linear(1, dirichlet={}), ValueError, "no condition"),
    (lambda: Linear(1, dirichlet={1: 0}, neumann={1: 0}), ValueError, "twice"),
    (lambda: Linear(1, dirichlet=0, neumann=0), ValueError, "whole boundary"),
    (lambda: Linear(1, neumann=0), ValueError, "up to a constant"),
    (lambda: MongeAmpere(lambda x: x[0] - 0.5), ValueError, "`f` is negative"),
    (
        lambda: FullyNonlinear(lambda x, u, p, H: -tr(H) - 1),
        ValueError,
        "`F` decreases",
    ),
    (
        lambda: FullyNonlinear(lambda x, u, p, H: H[0, 0] - H[1, 1]),
        ValueError,
        "`F` decreases",
    ),
    (
        lambda: FullyNonlinear(lambda x, u, p, H: tr(H) + ln(x[0] - 0.5)),
        ValueError,
        "`F` is NaN",
    ),
    (lambda: FullyNonlinear(lambda x, H: tr(H)), TypeError, r"\(x, u, p, H\)"),
    (lambda: HJB(1, f=lambda x: 1, controls=UNIT), TypeError, r"\(x, alpha\)"),
    (
        lambda: HJB(lambda x, a: 0.9 - a, controls=UNIT),
        ValueError,
        "`A` is negative.*control",
    ),
    (
        lambda: HJB(-1, controls=lsgr.Feedback(lambda x, u, p, H: p)),
        ValueError,
        "`A` is negative",
    ),
    (
        lambda: HJB(lambda x, a: 2 if a == 0 else 1, controls=UNIT),
        ValueError,
        "`A`.*eq",
    ),
    (lambda: HJB(1), TypeError, "needs `controls`"),
    (lambda: HJB(1, controls=[0, 1]), TypeError, "`controls`.*Finite"),
    (lambda: HJB(1, controls=UNIT, sense="max"), ValueError, "`sense`"),
    (lambda: Finite([]), ValueError, "empty"),
    (lambda: Finite([1, [1, 2]]), ValueError, "one shape"),
    (lambda: Interval(1, 0), ValueError, "reversed"),
    (lambda: Interval(0, np.nan), ValueError, "finite"),
    (lambda: Box(), ValueError, "empty"),
    (lambda: Box((0, 1)), TypeError, "Interval"),
    (lambda: lsgr.Feedback(lambda x: x), TypeError, "`rule`"),
    (lambda: lsgr.Functional(theta=2), ValueError, "`theta`"),
    (lambda: lsgr.Functional(boundary_weight=-1), ValueError, "`boundary_weight`"),
    (lambda: Linear(1, lower_obstacle=1), ValueError, "`lower_obstacle` is above the"),
    (lambda: Linear(1, upper_obstacle=-1), ValueError, "`upper_obstacle` is below the"),
    (
        lambda: Linear(1, c=1, neumann=0, lower_obstacle=1, upper_obstacle=0),
        ValueError,
        "do not cross",
    ),
    (
        lambda: Linear(1, lower_obstacle=[0, 0]),
        ValueError,
        "`lower_obstacle` has shape",
    ),
    (lambda: MongeAmpere(1, lower_obstacle=0), TypeError, "`lower_obstacle`"),
    (lambda: Linear(1, confined=7), ValueError, "marker 7"),
    (lambda: Linear(1, confined=1, dirichlet={1: 0}), ValueError, "twice"),
    (lambda: Linear(1, robin=1), TypeError, "`robin` is 1"),
    (
        lambda: Linear(1, robin={2: lsgr.Robin(1, 0, [0, 1])}, dirichlet=0),
        ValueError,
        "direction",
    ),
    (
        lambda: Linear(1, robin={2: lsgr.Robin(1, 0, [-1, 0])}, dirichlet=0),
        ValueError,
        "direction",
    ),
    (lambda: Linear(1, robin=lsgr.Robin(0)), ValueError, "`ergodic=True`"),
    (lambda: Linear(1, ergodic=True), ValueError, "`ergodic`.*ends or is discounted"),
    (
        lambda: Linear(1, c=1, neumann=0, ergodic=True),
        ValueError,
        "`ergodic`.*discounted",
    ),
    (lambda: Linear(1, neumann=0, ergodic="yes"), TypeError, "`ergodic`"),
    (lambda: Linear, TypeError, "instance"),
]
BAD_ARGUMENTS = [
    ({"degree": 0}, ValueError, "`degree`"),
    ({"degree": 1.5}, TypeError, "`degree`"),
    ({"method": "galerkin"}, ValueError, "`method`"),
    ({"method": "weak", "functional": lsgr.Functional()}, ValueError, "`functional`"),
    *(
        ({"solver_parameters": {"snes_type": name}}, ValueError, f"`snes_type` {name}")
        for name in ("qn", "ngmres", "ncg", "fas", "newtontrdc")
    ),
    ({"degre": 2}, TypeError, "degre"),
    ({"functional": "paper"}, TypeError, "`functional`"),
    ({"solver_parameters": lsgr.configs.direct}, TypeError, "`solver_parameters`"),
    ({"initial_guess": [1, 2]}, ValueError, "`initial_guess`"),
    ({"initial_guess": lambda x: ln(x[0] - 2)}, ValueError, "`initial_guess` is NaN"),
]


@pytest.mark.parametrize(("problem", "kind", "match"), BAD_PROBLEMS)
def test_bad_problems(problem, kind, match):
    with pytest.raises(kind, match=match):
        lsgr.solve(problem(), unit_square(4))


@pytest.mark.parametrize(("arguments", "kind", "match"), BAD_ARGUMENTS)
def test_bad_arguments(arguments, kind, match):
    with pytest.raises(kind, match=match):
        lsgr.solve(Linear(1), unit_square(4), **arguments)


@pytest.mark.parametrize(
    "mesh",
    [
        lambda: ExtrudedMesh(UnitIntervalMesh(2), 2),
        lambda: UnitCubeMesh(1, 1, 1, hexahedral=True),
        lambda: UnitIcosahedralSphereMesh(0),
        lambda: MeshHierarchy(unit_square(2), 1),
    ],
)
def test_unsupported_meshes(mesh):
    with pytest.raises((ValueError, TypeError), match="`mesh`"):
        lsgr.solve(Linear(1), mesh())


def test_an_indefinite_matrix_with_a_positive_determinant():
    with pytest.raises(ValueError, match="indefinite"):
        lsgr.solve(Linear(np.diag([5, -1, -1])), UnitCubeMesh(1, 1, 1))


def test_a_function_must_cover_the_domain():
    f = Function(FunctionSpace(unit_square(8), "CG", 1))
    with pytest.raises(ValueError, match="does not reach"):
        lsgr.solve(Linear(1, f=f), RectangleMesh(4, 4, 2, 2))


def test_an_attribute_misspelt_later():
    problem = Linear(1)
    problem.dirichelt = 1
    with pytest.raises(TypeError, match="`dirichlet`"):
        lsgr.solve(problem, unit_square(2))


def test_helper_attributes_are_not_misspellings():
    class Helped(Linear):
        A, C, sigma = 1, 4, 0.3

        def f(self, x):
            return self.C

    solution = lsgr.solve(Helped(dirichlet=lambda x: dot(x, x)), unit_square(2))
    assert solution.estimate < 1e-12


def test_a_negative_discount_is_warned_of_once():
    with doubts() as messages:
        lsgr.solve(Linear(1, c=-25, f=1), unit_square(8))
    assert sum("`c` is negative" in message for message in messages) == 1


def test_a_semidefinite_matrix_is_ordinary_input():
    def exact(x):
        return dot(x, x)

    problem = Linear([[1, 0], [0, 0]], c=1, f=lambda x: 2 - exact(x), dirichlet=exact)
    assert lsgr.solve(problem, unit_square(8)).errors(exact)["L2_u"] < 1e-9


def test_attributes_with_likely_names_stay_a_subclasss_own():
    class Mine(Linear):
        A, f, lower, upper, obstacle, method = 1, 4, 5, -5, 7, "mine"

    solution = lsgr.solve(Mine(dirichlet=lambda x: dot(x, x)), unit_square(2))
    assert solution.estimate < 1e-12 and solution.contact is None


@pytest.mark.parametrize(
    "problem",
    [
        lsgr.FullyNonlinear(lambda x, u, p, H: tr(H) + div(p / sqrt(1 + dot(p, p)))),
        lsgr.FullyNonlinear(lambda x, u, p, H: tr(H) + (x[0] * u).dx(0)),
        lsgr.FullyNonlinear(lambda x, u, p, H: tr(H) + grad(u)[0]),
        lsgr.Coupled(lambda x, u, p, H: [tr(H[0]) + div(p[1]), tr(H[1]) + 1], 2),
    ],
)
def test_a_derivative_of_the_solution_is_not_taken_for_zero(problem):
    with pytest.raises(ValueError, match=r"p for grad\(u\) and tr\(H\) for div"):
        lsgr.solve(problem, UnitIntervalMesh(4))
