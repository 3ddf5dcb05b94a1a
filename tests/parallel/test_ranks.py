"""Several ranks give what one gives. Each rank also solves alone, on COMM_SELF."""

import os
from pathlib import Path

import pytest
from catalogue import exact_solutions
from firedrake import *
from helpers import (
    ROOT,
    bent,
    lonely_centre,
    max_error,
    unit_square,
)
from internals import check_assembly, random_equations

import lsgr_fd as lsgr
from lsgr_fd import configs
from lsgr_fd.geometry.cells import Cells
from lsgr_fd.geometry.coarsening import coarsened
from lsgr_fd.geometry.refinement import refine

FOLDER = Path(os.environ["LSGR_TEST_FOLDER"])


def same(compute, rel=1e-6):
    assert compute(COMM_WORLD) == pytest.approx(compute(COMM_SELF), rel=rel)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("smooth", None),
        ("smooth_hjb", None),
        ("smooth_hjb", configs.direct()),
        ("smooth", configs.hypre()),
        ("smooth_hjb", configs.multigrid()),
        ("smooth", configs.multigrid() | {"mat_type": "baij"}),
        ("smooth", configs.fieldsplit(configs.hypre())),
        ("smooth", configs.fieldsplit(configs.multigrid())),
        ("smooth", configs.paper()),
        ("smooth_hjb", configs.paper()),
    ],
)
def test_every_config(name, options):
    problem, exact = getattr(exact_solutions, name)()

    def errors(comm):
        mesh = MeshHierarchy(unit_square(4, comm=comm), 1)[-1]
        solution = lsgr.solve(problem, mesh, solver_parameters=options)
        return solution.errors(exact) | {"η": solution.estimate, "dofs": solution.dofs}

    same(errors, rel=1e-4)


@pytest.mark.parametrize("method", ["least_squares", "weak"])
def test_assembly_is_firedrakes(method):
    check_assembly(*random_equations(bent(unit_square(5), 2), method))


def test_a_coarser_mesh_keeps_the_sides():
    cells = Cells(coarsened(unit_square(32)))
    assert cells.length == pytest.approx(1)
    assert 100 < COMM_WORLD.allreduce(cells.count) < 200
    assert [assemble(1 * ds(i, domain=cells.mesh)) for i in (1, 4)] == pytest.approx(
        [1, 1]
    )


PROBLEMS = {
    "Monge–Ampère": exact_solutions.smooth()[0],
    "Neumann": lsgr.Linear(
        1, f=1, dirichlet={1: 0, 3: 0}, neumann=lambda x: x[0] * x[1]
    ),
    "HJB": exact_solutions.smooth_hjb()[0],
    "transport": lsgr.OptimalTransport(target=lambda y: 2 + y[0]),
    "to a disk": lsgr.OptimalTransport(level_set=lambda y: dot(y, y) - 1),
}


@pytest.mark.filterwarnings("ignore::lsgr_fd.AccuracyWarning")
@pytest.mark.parametrize(
    "mesh", [lonely_centre, lambda comm: unit_square(1, comm=comm)]
)
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_rank_without_boundary_or_cells(name, mesh):
    same(lambda comm: lsgr.solve(PROBLEMS[name], mesh(comm)).errors(0), rel=1e-4)


def test_adaptivity_marks_over_all_ranks():
    def run(comm):
        mesh = unit_square(4, comm=comm)
        f = Function(FunctionSpace(mesh, "CG", 1)).interpolate(
            SpatialCoordinate(mesh)[0]
        )
        solutions = lsgr.solve_adaptive(lsgr.Linear(1, f=f), mesh, max_dofs=1500)
        return [solution.estimate for solution in solutions]

    same(run)


def test_adaptivity_on_the_disk_and_the_cube():
    problem, exact = exact_solutions.smooth()
    for mesh, dofs in ((lsgr.disk_mesh(0.4), 3000), (UnitCubeMesh(2, 2, 2), 5000)):
        first, *_, last = lsgr.solve_adaptive(problem, mesh, max_dofs=dofs)
        assert last.errors(exact)["Y"] < first.errors(exact)["Y"] / 2.5


@pytest.mark.parametrize(
    ("shape", "degree"), [(lsgr.disk_mesh, 3), (lsgr.ball_mesh, 2)]
)
def test_refined_netgen_meshes_have_the_serial_geometry(shape, degree):
    def volume(comm):
        mesh = shape(0.5, degree, comm=comm)
        for _ in range(2):
            marks = Function(FunctionSpace(mesh, "DG", 0))
            marks.dat.data[:] = Cells(mesh).centres[:, 0] > 0.1
            mesh = refine(mesh, marks)
        return Cells(mesh).length

    same(volume, rel=1e-5)


def test_corners_and_warnings():
    def estimate(comm):
        with pytest.warns(lsgr.AccuracyWarning, match="re-entrant"):
            return lsgr.solve(
                lsgr.Linear(1, f=1), exact_solutions.l_shape(8, comm)
            ).estimate

    same(estimate)


def test_moving_a_mesh_to_a_function_on_another():
    def moment(comm):
        grid = unit_square(7, comm=comm)
        monitor = Function(FunctionSpace(grid, "CG", 1))
        monitor.interpolate(1 + 3 * SpatialCoordinate(grid)[0] ** 2)
        mesh = lsgr.move_mesh(unit_square(8, comm=comm), monitor=monitor)
        return comm.allreduce((mesh.coordinates.dat.data_ro**2).sum())

    same(moment)


def test_moving_a_periodic_mesh_with_a_fixed_side():
    def monitor(x):
        return 2 + x[1] * sin(2 * pi * x[0])

    def volumes(comm):
        mesh = PeriodicUnitSquareMesh(8, 8, direction="x", comm=comm)
        moved = lsgr.move_mesh(mesh, monitor=monitor, fixed="on_boundary")
        return comm.allreduce((Cells(moved).volumes ** 2).sum())

    same(volumes)


def test_time_stepping_and_the_cordes_report():
    problem = exact_solutions.smooth_hjb()[0]

    def run(comm):
        mesh = unit_square(8, comm=comm)
        steps = lsgr.evolve(problem, mesh, initial=0, times=[0, 0.1, 0.2], warn=False)
        *_, (_, last) = steps
        return last.errors(0) | {"ε": lsgr.cordes(problem, mesh).epsilon}

    same(run, rel=1e-4)


@pytest.mark.parametrize(
    "problem",
    [
        lsgr.Linear(lambda x: conditional(dot(x, x) < 0.01, -1, 1)),
        lsgr.MongeAmpere(lambda x: dot(x, x) - 0.01),
        lsgr.Linear(1, dirichlet=lambda x: 1 / dot(x, x)),
        lsgr.Linear(1, dirichlet={(1, 2, 3): 0}),
    ],
)
def test_a_fault_on_one_rank_is_raised_on_all(problem):
    with pytest.raises(ValueError) as caught:
        lsgr.solve(problem, unit_square(8))
    assert len(set(COMM_WORLD.allgather(str(caught.value)))) == 1


def test_a_collapsed_cell_is_refused_on_all_ranks():
    mesh, problem = UnitSquareMesh(4, 4), lsgr.Linear(1, f=-1)
    solver = lsgr.Solver(problem, mesh)
    x = mesh.coordinates.dat.data
    x[(x == 0).all(axis=1)] = 0.25, 0
    for call in (
        solver.solve,
        lambda: lsgr.solve(problem, mesh),
        lambda: lsgr.move_mesh(mesh, monitor=1),
    ):
        with pytest.raises(ValueError, match=r"`mesh` has .* no volume at .*0\.16"):
            call()


def test_a_failure_is_raised_on_all_ranks():
    with pytest.raises(lsgr.ConvergenceError):
        lsgr.solve(
            exact_solutions.steep()[0],
            unit_square(8),
            solver_parameters={"snes_max_it": 1},
        )


def test_files_and_plots():
    controls = lsgr.Interval(0, 1)
    problem = lsgr.HJB(
        1,
        f=lambda x, a: 2 + (a - 0.25) ** 2,
        controls=controls,
        dirichlet=lambda x: x[0] ** 2,
    )
    solution = lsgr.solve(problem, lsgr.disk_mesh(0.2))
    solution.save(FOLDER / "solution.h5")
    solution.write_vtk(FOLDER / "solution.pvd")
    lsgr.ConvergenceTable([solution]).save(FOLDER / "table.csv")
    assert len((FOLDER / "table.csv").read_text().splitlines()) == 2
    assert solution.plot().axes[0].dataLim.bounds == pytest.approx(
        (-1, -1, 2, 2), abs=0.01
    )
    assert lsgr.load(FOLDER / "solution.h5").errors(0) == pytest.approx(
        solution.errors(0)
    )
    serial = lsgr.load(ROOT / "tests/data/format1.h5")
    assert max_error(serial.u, lambda x: dot(x, x) + 0.2) < 0.01
    with pytest.raises(ValueError, match="not a solution"):
        lsgr.load(FOLDER / "table.csv")


def test_refinement_balances_the_ranks_and_serves_multigrid():
    mesh = unit_square(4)
    for _ in range(5):
        marks = Function(FunctionSpace(mesh, "DG", 0))
        marks.dat.data[:] = Cells(mesh).centres.max(axis=1) < 0.3
        mesh = refine(mesh, marks)
    counts = mesh.comm.allgather(mesh.cell_set.size)
    assert max(counts) < 1.2 * min(counts)
    options = configs.multigrid()
    solution = lsgr.solve(exact_solutions.smooth()[0], mesh, solver_parameters=options)
    assert max(step.linear_iterations for step in solution.history) < 20
