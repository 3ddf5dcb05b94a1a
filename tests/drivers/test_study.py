import csv

import numpy as np
import pytest
from catalogue import exact_solutions
from firedrake import *
from helpers import unit_square

import lsgr_fd as lsgr


@pytest.mark.parametrize(
    ("name", "epsilon"), [("sign_matrix", 3 / 5), ("radial", 4 / 5)]
)
def test_cordes_without_lower_order_terms(name, epsilon):
    report = lsgr.cordes(getattr(exact_solutions, name)()[0], exact_solutions.square(4))
    assert (report.holds, report.weight) == (True, None)
    assert report.epsilon == pytest.approx(epsilon)


def test_cordes_finds_the_best_weight():
    report = lsgr.cordes(
        exact_solutions.sign_matrix(True)[0], exact_solutions.square(4)
    )
    t = np.linspace(0.01, 10, 100_000)
    epsilons = (4 + t) ** 2 / (10 + t / 4 + t**2) - 2
    assert report.epsilon == pytest.approx(epsilons.max())
    assert report.weight == pytest.approx(1 / t[epsilons.argmax()], rel=1e-3)


def test_the_papers_hjb_test_fails_near_the_rim():
    report = lsgr.cordes(exact_solutions.disk_hjb()[0], lsgr.disk_mesh(0.3))
    assert not report.holds and "fails" in str(report)
    assert report.epsilon == pytest.approx(-0.055, abs=1e-3)
    assert np.hypot(*report.point) > 0.97


def test_cordes_looks_between_the_sampled_controls():
    def A(x, alpha):
        return [
            [1, 0],
            [0, 3 - 40 * (alpha - 0.111) ** 2 / (1 + 40 * (alpha - 0.111) ** 2)],
        ]

    problem = lsgr.HJB(A, controls=lsgr.Interval(0, 1))
    assert lsgr.cordes(problem, unit_square(1)).epsilon == pytest.approx(0.6)


def test_cordes_of_a_nonlinear_problem_is_that_of_its_linearisation():
    problem = lsgr.MongeAmpere(12, lambda x: x[0] ** 2 + 3 * x[1] ** 2)
    assert lsgr.cordes(problem, unit_square(2)).epsilon == pytest.approx(0.6)


def test_a_study_prints_plots_and_saves(tmp_path):
    problem, exact = exact_solutions.smooth()
    table = lsgr.convergence_study(
        problem, MeshHierarchy(unit_square(4), 2), exact=exact
    )
    assert len(table) == 3 and table[2]["dofs"] == table["dofs"][2] == 3 * 33**2
    assert table["L2_u_order"][-1] == pytest.approx(3, abs=0.1)
    assert len({len(line) for line in str(table).splitlines()}) == 1
    assert "estimated_Linf_u" in str(table) and "max_error" not in str(table)
    assert table["estimated_Linf_u"] == table["max_error"]
    assert table["estimated_Linf_u"] == pytest.approx(table["Linf_u"], rel=0.5)
    table.save(tmp_path / "study.csv")
    with open(tmp_path / "study.csv") as file:
        assert [float(row["Y"]) for row in csv.DictReader(file)] == table["Y"]
    assert table["Y"] in [list(line.get_ydata()) for line in table.plot().axes[0].lines]


def test_a_study_without_an_exact_solution():
    table = lsgr.convergence_study(
        exact_solutions.smooth()[0], map(unit_square, (8, 16))
    )
    assert table["estimate_order"][-1] == pytest.approx(2, abs=0.1)
    assert "Y" not in table[0]


@pytest.mark.parametrize(
    "mesh",
    [
        lambda: UnitIntervalMesh(8),
        lambda: lsgr.disk_mesh(0.4),
        lambda: unit_square(4, quadrilateral=True),
        lambda: UnitCubeMesh(2, 2, 2),
    ],
)
def test_a_plot_shows_the_solution_and_the_control(mesh):
    problem = lsgr.HJB(
        1,
        f=lambda x, a: 2 + dot(a, a),
        dirichlet=lambda x: x[0] ** 2,
        controls=lsgr.Box(*2 * [lsgr.Interval(-1, 1)]),
    )
    figure = lsgr.solve(problem, mesh()).plot()
    figure.canvas.draw()
    panels = [axes for axes in figure.axes if axes.get_title()]
    assert len(panels) == 6
    if panels[0].lines:
        x, u = panels[0].lines[0].get_data()
        assert u == pytest.approx(x**2)
    else:
        assert panels[0].collections[0].get_clim() == pytest.approx((0, 1), abs=0.02)
