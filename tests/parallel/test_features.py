"""The weak form, and what builds on it, on several ranks and on one."""

import os
from pathlib import Path
from xml.etree import ElementTree

import pytest
from firedrake import *
from helpers import ROOT, lonely_centre, unit_square

import lsgr_fd as lsgr

FOLDER = Path(os.environ["LSGR_TEST_FOLDER"])
PROBLEMS = {
    "drift": lsgr.Linear(0.01, [1, 0.5], f=-1),
    "obstacle": lsgr.Linear(1, f=-1, upper_obstacle=0.05),
    "confined": lsgr.Linear(
        0,
        lambda x: as_vector([0.5 - x[0], 0.4 - x[1]]),
        1,
        lambda x: -(x[0] ** 2),
        confined=True,
    ),
    "ergodic": lsgr.Linear(1, f=lambda x: -(x[0] ** 2), neumann=0, ergodic=True),
    "Robin": lsgr.Linear(1, f=-1, robin={1: lsgr.Robin(2, 1)}, dirichlet=0),
}
pytestmark = pytest.mark.filterwarnings("ignore::lsgr_fd.AccuracyWarning")


def figures(solution):
    norm, constant = solution.errors(0)["L2_u"], solution.ergodic_constant
    return int(solution.method == "weak"), norm, solution.max_error, constant or 0


def same(compute):
    expected = pytest.approx(compute(COMM_SELF), rel=1e-3, abs=1e-8)
    assert compute(COMM_WORLD) == expected


@pytest.mark.parametrize(
    "mesh", [lonely_centre, lambda comm: unit_square(1, comm=comm)]
)
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_rank_without_boundary_or_cells(name, mesh):
    same(lambda comm: figures(lsgr.solve(PROBLEMS[name], mesh(comm))))


@pytest.mark.parametrize("name", ["drift", "obstacle", "confined", "Robin"])
def test_time_stepping(name):
    def run(comm):
        mesh, times = unit_square(6, comm=comm), [0, 0.05, 0.1, 0.2]
        *_, (_, last) = lsgr.evolve(PROBLEMS[name], mesh, initial=0, times=times)
        return figures(last)

    same(run)


def test_adaptivity_with_an_obstacle():
    solutions = lsgr.solve_adaptive(
        PROBLEMS["obstacle"], unit_square(4), max_error=2e-4
    )
    assert solutions[-1].max_error <= 2e-4 < solutions[0].max_error


def test_transport_to_a_black_ground():
    problem = lsgr.OptimalTransport(
        target=lambda y: conditional(abs(y[0] - 0.3) + abs(y[1] - 0.6) < 0.1, 1, 0)
    )

    def run(comm):
        solution = lsgr.solve(problem, unit_square(8, comm=comm))
        assert solution.method == "entropic" and solution.mass_error < 0.02
        return solution.errors(0)["L2_g"]

    same(run)


def test_one_rank_may_print_alone():
    problem, mesh = lsgr.Linear(1, f=-1), unit_square(8)
    *_, (_, last) = lsgr.evolve(problem, mesh, initial=0, times=[0, 0.01, 0.02])
    for solution in (lsgr.solve(problem, mesh), last):
        if COMM_WORLD.rank == 0:
            assert "867 unknowns" in str(solution)
        COMM_WORLD.barrier()


@pytest.mark.parametrize("name", ["résultat", "R&D 结果"])
def test_files_of_any_name(name):
    solution = lsgr.solve(PROBLEMS["obstacle"], unit_square(6))
    path = FOLDER / name / f"{name}.pvd"
    solution.write_vtk(path)
    index = path.parent / ElementTree.parse(path).find(".//DataSet").get("file")
    pieces = ElementTree.parse(index).findall(".//Piece")
    assert len(pieces) == COMM_WORLD.size
    assert all((index.parent / piece.get("Source")).exists() for piece in pieces)
    solution.save(path.with_suffix(".h5"))
    loaded = lsgr.load(path.with_suffix(".h5"))
    assert figures(loaded) == pytest.approx(figures(solution))
    assert assemble(loaded.contact * dx) == pytest.approx(
        assemble(solution.contact * dx)
    )
    assert lsgr.load(ROOT / "tests/data/format2.h5").method == "weak"


STEERED = lsgr.HJB(
    A=lambda x, a: 0.02 * a**2 * x[0] * (1 - x[0]),
    b=lambda x, a: [a, conditional(x[0] > 0.5, 0.5, 0.2) - x[1]],
    c=1,
    f=lambda x, a: sin(4 * x[0] + x[1]),
    controls=lsgr.Interval(-1, 1),
    confined=(1, 2),
    neumann=0,
)


@pytest.mark.parametrize(
    "mesh", [lonely_centre, lambda comm: unit_square(1, comm=comm)]
)
@pytest.mark.parametrize(
    "problem", [STEERED, PROBLEMS["obstacle"], PROBLEMS["ergodic"]]
)
def test_the_chain(problem, mesh):
    same(lambda comm: figures(lsgr.solve(problem, mesh(comm), method="monotone")))


def test_the_chain_in_time_off_a_grid():
    def compute(comm):
        steps = lsgr.evolve(
            lsgr.FullyNonlinear(lambda x, u, p, H: abs(p[0]) - abs(p[1]), neumann=0),
            UnitDiskMesh(2, comm=comm),
            initial=lambda x: abs(x[0] - 0.1) + x[1] ** 2,
            times=[0, 0.05, 0.1],
        )
        return figures([*steps][-1][1])

    same(compute)


def test_the_chain_carries_its_error_into_a_resumed_run():
    def compute(comm):
        mesh, last = PeriodicUnitIntervalMesh(20, comm=comm), lambda x: abs(x[0] - 0.5)
        for times in ([0, 0.05, 0.1], [0.1, 0.15, 0.2]):
            *_, (_, last) = lsgr.evolve(
                lsgr.Linear(b=[1]), mesh, initial=last, times=times, method="monotone"
            )
        return figures(last)

    same(compute)


def test_what_one_rank_keeps_changes_no_collective_call():
    def compute(comm):
        problem, mesh, kept = lsgr.Linear(1, f=-1), unit_square(4, comm=comm), []
        for _, solution in lsgr.evolve(
            problem, mesh, initial=0, times=[0, 0.1, 0.2, 0.3]
        ):
            kept += [solution] * (comm.rank == 0)
        return figures(solution)

    same(compute)


def test_round_off_is_one_number_when_the_ranks_differ_in_size():
    solver = lsgr.Solver(lsgr.Linear(1, f=1), lonely_centre(COMM_WORLD), degree=4)
    solver.solve()
    assert len(set(COMM_WORLD.allgather(solver._run.result.round_off))) == 1
