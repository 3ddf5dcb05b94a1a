import io
import sys

import numpy as np
import pytest
from catalogue import exact_solutions
from firedrake import *
from helpers import UNRESOLVED, order, unit_square

import lsgr_fd as lsgr
from lsgr_fd.geometry.refinement import bulk_marking
from lsgr_fd.schemes.galerkin.companion import CompanionForm


def rate(table, column):
    """Return the order in N^(-1/2) over the last five meshes."""
    dofs, values = np.log(table["dofs"][-5:]), np.log(table[column][-5:])
    return -2 * np.polyfit(dofs, values, 1)[0]


def test_adaptivity_restores_order_two_on_radial():
    problem, exact = exact_solutions.radial()
    assert order(problem, exact, map(unit_square, (8, 16))) == pytest.approx(
        0.6, abs=0.05
    )
    solutions = lsgr.solve_adaptive(problem, unit_square(4), max_dofs=8000)
    table = lsgr.ConvergenceTable(solutions, exact)
    assert rate(table, "Y") > 1.9
    assert all(0.5 < value < 2 for value in table["effectivity"])
    assert table["dofs"] == sorted(table["dofs"]) and table["dofs"][-1] <= 8000


def test_the_drift_layer():
    problem, exact = exact_solutions.drift_layer()
    last = lsgr.solve_adaptive(problem, unit_square(8), max_dofs=30_000)[-1]
    assert last.errors(exact)["L2_u"] < 1e-3


def test_it_stops_at_the_tolerance_and_starts_from_the_last_solution():
    first, *_, before, last = lsgr.solve_adaptive(
        exact_solutions.steep()[0], unit_square(4), tolerance=0.05
    )
    assert last.estimate <= 0.05 < before.estimate
    assert last.iterations < first.iterations


def test_only_the_last_mesh_is_solved_to_the_end():
    problem, exact = exact_solutions.corner()
    _, *drafts, last = lsgr.solve_adaptive(problem, unit_square(4), max_dofs=1500)
    assert len(drafts[-1].linear_iterations) == 1 < len(last.linear_iterations)
    for solution, part in ((drafts[-1], 5e-3), (last, 5e-5)):
        alone = lsgr.solve(problem, solution.u.function_space().mesh())
        assert solution.estimate == pytest.approx(alone.estimate, rel=part)
        error = alone.errors(exact)["Y"]
        assert solution.errors(exact)["Y"] == pytest.approx(error, rel=10 * part)
    # The history runs from the guess, through the draft.
    assert last.history[0].estimate > 1.1 * last.estimate


@pytest.mark.filterwarnings("ignore::lsgr_fd.AccuracyWarning")
def test_the_forms_are_compared_on_the_first_and_the_last_mesh(monkeypatch):
    judge, meshes = CompanionForm.higher_degree, {}

    def watched(self, pair, constant):
        meshes[pair[0].function_space().mesh()] = None
        return judge(self, pair, constant)

    monkeypatch.setattr(CompanionForm, "higher_degree", watched)
    solutions = lsgr.solve_adaptive(
        exact_solutions.corner()[0], unit_square(4), max_dofs=500
    )
    assert len(solutions) > 2
    assert [*meshes] == [solutions[0].mesh, solutions[-1].mesh]


def test_it_warns_when_it_stops_short():
    with pytest.warns(lsgr.AccuracyWarning, match="short of the tolerance.*max_dofs"):
        lsgr.solve_adaptive(
            exact_solutions.radial()[0], unit_square(4), tolerance=1e-9, max_dofs=500
        )


def test_it_stops_at_round_off():
    problem = lsgr.Linear(1, f=4, dirichlet=lambda x: dot(x, x))
    assert len(lsgr.solve_adaptive(problem, unit_square(2))) == 1


@pytest.mark.parametrize("fraction", [0.1, 0.5, 1])
def test_marking_takes_the_fewest_cells(fraction):
    indicators = Function(FunctionSpace(unit_square(9), "DG", 0))
    indicators.dat.data[:] = np.random.default_rng(3).lognormal(size=162)
    squares = indicators.dat.data_ro**2 / (indicators.dat.data_ro**2).sum()
    marked = squares[bulk_marking(indicators, fraction).dat.data_ro > 0]
    assert marked.sum() - marked.min() < fraction <= marked.sum() + 1e-12
    assert sorted(marked) == sorted(squares)[-len(marked) :]


def test_coefficients_on_the_first_mesh():
    mesh = unit_square(4)
    x = SpatialCoordinate(mesh)
    a = Function(FunctionSpace(mesh, "DG", 0)).interpolate(1 + x[0])
    exact = exact_solutions.bump(x)
    problem = lsgr.Linear(a, f=a * div(grad(exact)), dirichlet=exact)
    last = lsgr.solve_adaptive(problem, mesh, tolerance=0.05)[-1]
    assert last.errors(exact)["Y"] < 0.07


def stretched_disk():
    mesh = lsgr.disk_mesh(0.3)
    mesh.coordinates.dat.data[:, 0] *= 2
    return mesh


def stretched_square():
    mesh = unit_square(4)
    mesh.coordinates.dat.data[:] *= 1.5
    return mesh


@pytest.mark.parametrize(
    ("mesh", "dofs"),
    [
        (stretched_square, 3000),
        (stretched_disk, 3000),
        (lambda: UnitIntervalMesh(4), 200),
        (lambda: UnitCubeMesh(2, 2, 2), 6000),
        (lambda: PeriodicUnitSquareMesh(4, 4, direction="x"), 3000),
    ],
)
def test_refinement_keeps_the_domain(mesh, dofs):
    def exact(x):
        return (
            sin(2 * pi * x[0]) * exp(x[len(x) - 1] if len(x) > 1 else 1) / 9
            + x[len(x) - 1]
        )

    problem, _ = exact_solutions.linear(lambda x: Identity(len(x)), exact)
    first, *_, last = lsgr.solve_adaptive(problem, mesh(), max_dofs=dofs)
    assert assemble(1 * dx(last.mesh)) == pytest.approx(
        assemble(1 * dx(first.mesh)), rel=1e-9
    )
    assert last.errors(exact)["Y"] < first.errors(exact)["Y"] / 3


@pytest.mark.parametrize(
    ("mesh", "dofs"),
    [(lambda: lsgr.disk_mesh(0.5), 2000), (lambda: lsgr.ball_mesh(0.6), 9000)],
)
@UNRESOLVED
def test_refined_meshes_follow_the_true_boundary(mesh, dofs):
    first, *_, last = lsgr.solve_adaptive(
        exact_solutions.smooth()[0], mesh(), max_dofs=dofs
    )
    radii = []
    for coordinates in (first.mesh.coordinates, last.mesh.coordinates):
        partition = DirichletBC(coordinates.function_space(), 0, "on_boundary").nodes
        radii.append(np.linalg.norm(coordinates.dat.data_ro[partition], axis=1))
    assert len(radii[1]) > len(radii[0])
    assert np.median(abs(radii[1] - 1)) < max(np.median(abs(radii[0] - 1)) / 2, 1e-9)


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_shows_only_on_a_terminal(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    lsgr.solve_adaptive(exact_solutions.radial()[0], unit_square(4), max_dofs=400)
    assert ("unknowns" in stream.getvalue()) == terminal


@pytest.mark.parametrize("name", ["tolerance", "max_dofs", "fraction"])
def test_bad_limits(name):
    with pytest.raises(ValueError, match=name):
        lsgr.solve_adaptive(lsgr.Linear(1), unit_square(2), **{name: -1})


def test_quadrilaterals_are_refused():
    with pytest.raises(ValueError, match="quadrilateral"):
        lsgr.solve_adaptive(lsgr.Linear(1), unit_square(2, quadrilateral=True))
