"""A Feedback rule is reported if allowed controls beat it, and only then."""

import numpy as np
import pytest
from firedrake import *

import lsgr_fd as lsgr
from lsgr_fd.diagnostics.feedback import suboptimal_rule
from lsgr_fd.geometry.points import Points
from lsgr_fd.problems.equation import equation_of

DIFFUSING = {"A": lambda x, a: (0.1 + a**2) / 2, "b": lambda x, a: [0.3 * a]}
STEERING = {"A": 1, "b": lambda x, a: [a]}
SAVING = {"A": 1, "b": lambda x, a: [-a], "f": lambda x, a: 1 / a}


def vertex(x, u, p, H):
    return -0.3 * p[0] / H[0, 0]


def clipped(x, u, p, H):
    return max_value(min_value(vertex(x, u, p, H), x[0] / 3), 0.05 * x[0])


@pytest.mark.parametrize(
    "data, rule, sense, slopes, curvature, wrong",
    [
        (DIFFUSING, vertex, "sup", (0.5, 2), 1, True),
        (DIFFUSING, vertex, "sup", (0.5, 2), 1e3, True),
        (DIFFUSING, vertex, "inf", (0.5, 2), 1, False),
        (DIFFUSING, vertex, "sup", (0.5, 2), -1, False),
        (DIFFUSING, lambda *at: 3 * vertex(*at), "sup", (0.5, 2), -1, True),
        (DIFFUSING, clipped, "sup", (-1, 2), -1, False),
        (STEERING, lambda x, u, p, H: sign(p[0]), "sup", (-1, 1), 1, False),
        (STEERING, lambda x, u, p, H: sign(p[0]), "inf", (-1, 1), 1, True),
        (STEERING, lambda x, u, p, H: tanh(100 * p[0]), "sup", (-1, 1), 1, False),
        (SAVING, lambda x, u, p, H: p[0] ** -0.5, "sup", (0.5, 2), -1, False),
    ],
)
def test_rules(data, rule, sense, slopes, curvature, wrong):
    mesh, random = UnitIntervalMesh(1), np.random.default_rng(0)
    problem = lsgr.HJB(**data, c=0.1, controls=lsgr.Feedback(rule), sense=sense)
    equation = equation_of(problem, SpatialCoordinate(mesh))
    state = random.uniform([0, slopes[0], 0.5], [1, slopes[1], 2], (300, 3))
    state[:, 2] *= curvature
    message = suboptimal_rule(equation, Points(mesh, random.random((300, 1))), state)
    assert ("`rule`" in message) if wrong else message is None


def test_a_solve_warns_of_a_rule_that_minimises_in_a_supremum():
    data = {**DIFFUSING, "c": 0.1, "f": 0.2, "dirichlet": {1: 0, 2: 1}}
    rule, mesh = lsgr.Feedback(vertex), UnitIntervalMesh(32)
    with pytest.warns(lsgr.AccuracyWarning, match="`rule`"):
        lsgr.solve(lsgr.HJB(**data, controls=rule), mesh)
    lsgr.solve(lsgr.HJB(**data, controls=rule, sense="inf"), mesh)
