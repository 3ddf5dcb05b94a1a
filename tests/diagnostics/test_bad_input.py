"""Bad input gets an error that names the argument."""

import math

import numpy as np
import pytest
from firedrake import *
from helpers import doubts, unit_square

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
    (lambda: Linear(f=1), TypeError, "needs `A`"),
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
    (lambda: type("P", (MongeAmpere,), {"neumann": 1})(), TypeError, "no `neumann`"),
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
    (lambda: Interval(0, np.inf), ValueError, "finite"),
    (lambda: Box(), ValueError, "empty"),
    (lambda: Box((0, 1)), TypeError, "Interval"),
    (lambda: lsgr.Feedback(lambda x: x), TypeError, "`rule`"),
    (lambda: lsgr.Functional(theta=2), ValueError, "`theta`"),
    (lambda: lsgr.Functional(boundary_weight=-1), ValueError, "`boundary_weight`"),
    (lambda: Linear, TypeError, "instance"),
]
BAD_ARGUMENTS = [
    ({"degree": 0}, ValueError, "`degree`"),
    ({"degree": 1.5}, TypeError, "`degree`"),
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


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (Linear(1, c=-1, f=1), "`c` is negative"),
        (Linear([[1, 0], [0, 0]], c=1, f=1), "semidefinite"),
        (HJB(lambda x, a: [[1, 0], [0, a]], c=1, f=-1, controls=UNIT), "semidefinite"),
    ],
)
def test_doubtful_coefficients_are_warned_of(problem, words):
    with doubts() as messages:
        lsgr.solve(problem, unit_square(8))
    assert sum(words in message for message in messages) == 1
