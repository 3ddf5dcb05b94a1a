import re
import sys
from itertools import pairwise

import petsctools
import pytest
from catalogue import exact_solutions
from catalogue.preconditioners import SOLVERS, by_lsgr, mesh_of, python
from firedrake import *
from firedrake.petsc import PETSc
from helpers import UNRESOLVED, command_line, max_error, run, unit_square

import lsgr_fd as lsgr
from lsgr_fd import configs
from lsgr_fd.solvers import refusals

PROBLEM, EXACT = exact_solutions.smooth()
CHOICES = {
    "direct": configs.direct(),
    "hypre": configs.hypre(),
    "multigrid": configs.multigrid(),
    "split hypre": configs.fieldsplit(configs.hypre()),
    "split direct": configs.fieldsplit(configs.direct()),
    "split multigrid": configs.fieldsplit(configs.multigrid()),
    "paper": configs.paper(),
    "paper, split": configs.paper() | configs.fieldsplit(),
    **{
        name: {"snes_type": name}
        for name in ("newtontr", "vinewtonrsls", "vinewtonssls")
    },
    "differences": {"snes_mf_operator": None},
    "gmres": {"ksp_type": "gmres"},
    "preonly": {"ksp_type": "preonly"},
    "baij": {"mat_type": "baij"},
    "multigrid by nodes": configs.multigrid() | {"mat_type": "baij"},
    "matrix-free multigrid": configs.multigrid() | {"mat_type": "matfree"},
    "nest": {"mat_type": "nest"} | configs.fieldsplit(),
    "matrix-free": {"mat_type": "matfree"},
    "tight": {"snes_rtol": 1e-12},
    "loose": {"snes_rtol": 0.5},
    "patches": {"pc_type": "python", "pc_python_type": "firedrake.ASMStarPC"},
    **{
        name: {"pc_type": name}
        for name in "lu jacobi sor none gamg hypre mg fieldsplit".split()
    },
}


@pytest.fixture(scope="module")
def reference():
    return lsgr.solve(PROBLEM, unit_square(12))


def hierarchy(n, levels):
    return MeshHierarchy(unit_square(n), levels)[-1]


def pc_type(solver):
    return solver.snes.getKSP().getPC().getType()


@pytest.mark.parametrize("name", CHOICES)
def test_every_solver_gives_the_same_answer(name, reference):
    solution = lsgr.solve(PROBLEM, reference.mesh, solver_parameters=CHOICES[name])
    error = abs(solution.u.dat.data_ro - reference.u.dat.data_ro).max()
    assert error < 0.05 * max_error(reference.u, EXACT)


@pytest.mark.parametrize("method", ["least_squares", "weak"])
@pytest.mark.parametrize(
    ("size", "options"),
    [
        (1e4, {"snes_type": "newtontr"}),
        (1, {"snes_type": "newtontr", "snes_tr_delta0": 0.2}),
        (1, {"snes_linesearch_damping": 0.9}),
    ],
)
def test_a_step_cut_short_does_not_end_a_linear_solve(method, size, options):
    def exact(x):
        return size * exp(x[0]) * sin(x[1])

    problem, mesh = lsgr.Linear(1, dirichlet=exact), unit_square(6)
    whole, short = (
        lsgr.solve(problem, mesh, method=method, solver_parameters=chosen)
        for chosen in ({}, options)
    )
    assert max_error(short.u, exact) < 1.1 * max_error(whole.u, exact) < 1e-3 * size


def test_configs_are_new_and_flat():
    for config in (getattr(configs, name) for name in configs.__all__):
        config().clear()
        assert config()
        assert not any(isinstance(value, dict) for value in config().values())


def test_a_dictionary_beats_the_defaults_and_the_command_line_beats_both():
    mesh = unit_square(4)
    chosen = {"pc": {"type": "jacobi"}, "ksp": {"rtol": 1e-9}}
    assert pc_type(lsgr.Solver(PROBLEM, mesh)) == "cholesky"
    assert pc_type(lsgr.Solver(PROBLEM, mesh, solver_parameters=chosen)) == "jacobi"
    with command_line(lsgr_pc_type="mg"):
        solver = lsgr.Solver(PROBLEM, mesh, solver_parameters=chosen)
        assert solver.solve().errors(EXACT)["L2_u"] < 1e-3
        assert pc_type(solver) == "mg"
        assert solver.snes.getKSP().getTolerances()[0] == 1e-9
        assert pc_type(lsgr.Solver(PROBLEM, mesh, options_prefix="my_")) == "cholesky"


@pytest.mark.parametrize("name", ["smooth", "smooth_hjb", "smooth_linear", "pucci"])
def test_multigrid_iterations_do_not_grow(name):
    problem, _ = getattr(exact_solutions, name)()
    coarse, fine = (
        lsgr.solve(problem, hierarchy(8, levels), solver_parameters=configs.multigrid())
        for levels in (1, 3)
    )
    assert max(fine.linear_iterations) <= max(coarse.linear_iterations) + 2 <= 14
    assert fine.iterations <= 3


def test_multigrid_at_degree_three():
    solution = lsgr.solve(
        PROBLEM, unit_square(16), degree=3, solver_parameters=configs.multigrid()
    )
    assert max(solution.linear_iterations) <= 10
    assert solution.errors(EXACT)["Y"] < 3e-5


@pytest.mark.parametrize(
    "name",
    [
        "smooth",
        "steep",
        "corner",
        pytest.param("blow_up", marks=UNRESOLVED),
        "degenerate",
    ],
)
def test_nested_iteration_is_as_accurate_in_fewer_steps(name):
    problem, exact = getattr(exact_solutions, name)()
    nested, plain = (lsgr.solve(problem, m) for m in (hierarchy(4, 3), unit_square(32)))
    assert nested.errors(exact)["L2_u"] < 1.1 * plain.errors(exact)["L2_u"]
    assert nested.iterations <= (2 if name == "smooth" else plain.iterations)


def test_the_default_follows_the_size():
    assert pc_type(lsgr.Solver(PROBLEM, unit_square(64))) == "mg"
    assert pc_type(lsgr.Solver(PROBLEM, UnitCubeMesh(8, 8, 8))) == "mg"
    assert pc_type(lsgr.Solver(PROBLEM, UnitCubeMesh(4, 4, 4))) == "cholesky"


def test_the_default_recovers_when_multigrid_stalls_but_a_choice_stands():
    A = as_matrix([[1, 0.9999], [0.9999, 1]])
    problem, exact = exact_solutions.linear(lambda x: A, exact_solutions.bump)
    mesh = hierarchy(8, 3)
    limit, database = {"ksp_max_it": 10}, PETSc.Options().getAll()
    solver = lsgr.Solver(problem, mesh, method="least_squares", solver_parameters=limit)
    assert solver.solve().errors(exact)["L2_u"] < 1e-4
    assert limit == {"ksp_max_it": 10} and PETSc.Options().getAll() == database
    assert pc_type(solver) == "cholesky"
    assert solver.solve().errors(exact)["L2_u"] < 1e-4
    chosen = configs.multigrid() | {"ksp_max_it": 10}
    solver = lsgr.Solver(
        problem, mesh, method="least_squares", solver_parameters=chosen
    )
    with pytest.raises(lsgr.ConvergenceError, match="linear solve failed"):
        solver.solve()
    assert pc_type(solver) == "mg"


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setattr(refusals, "has_package", lambda name: name != "hypre")
    with pytest.raises(RuntimeError, match="needs hypre"):
        lsgr.solve(PROBLEM, unit_square(2), solver_parameters=configs.hypre())


@pytest.mark.parametrize("name", ["mg, ASMStarPC", "mg, PatchPC", "PMGPC"])
def test_preconditioners_that_rebuild_the_form(name):
    options = SOLVERS[name]
    assert by_lsgr(options, mesh_of(1)) <= 12
    with pytest.raises(ValueError, match="`.*pc_python_type`.*least squares"):
        lsgr.solve(PROBLEM, hierarchy(2, 1), method="weak", solver_parameters=options)


@pytest.mark.parametrize(
    "options",
    [
        {"snes_mf": None},
        {"pc_type": "chloesky"},
        {"pc_type": "mg", "mg_levels": python("ASMStarPC")},
    ],
)
def test_an_option_that_cannot_work_is_refused_by_name(options):
    with pytest.raises(
        ValueError, match="`(snes_mf|pc_type|mg_levels_pc_python_type)`"
    ):
        lsgr.solve(PROBLEM, unit_square(3), solver_parameters=options)


class Scaled:
    seen = []

    def setUp(self, pc):
        self.seen.append(petsctools.Options(pc.getOptionsPrefix())["scale"])
        self.seen.append(PCBase.get_appctx(pc)["note"])
        self.diagonal = pc.getOperators()[1].getDiagonal()

    def apply(self, pc, x, y):
        y.pointwiseDivide(x, self.diagonal)


def test_python_objects_reach_a_python_preconditioner():
    scale = Constant(2)
    chosen = {"pc_type": "python", "pc_python_type": Scaled, "scale": scale}
    problem = lsgr.Linear(1, f=-1)
    lsgr.solve(
        problem, unit_square(6), solver_parameters=chosen, appctx={"note": "hello"}
    )
    assert Scaled.seen[0] is scale and Scaled.seen[1] == "hello"


def test_options_without_an_effect_are_told_the_key_that_has_one():
    problem = lsgr.Linear(b=1, c=1, f=lambda x: x[0], dirichlet={2: 0}, neumann=0)
    with pytest.warns(UserWarning, match="`pc_type` had no effect.*`weak_pc_type`"):
        lsgr.solve(problem, UnitIntervalMesh(8), solver_parameters={"pc_type": "sor"})


def test_the_command_line_reports_a_typo_and_our_phases():
    script = """
import firedrake, lsgr_fd as lsgr
problem = lsgr.HJB(1, f=lambda x, a: a**2 - 1, controls=lsgr.Interval(-1, 1))
lsgr.solve(problem, firedrake.UnitIntervalMesh(4)).max_error
"""
    words = "-lsgr_pc_typ lu -lsgr_snes_max_it 9 -options_left -log_view".split()
    output = run(sys.executable, "-", *words, input=script).stdout
    assert re.findall(r"Option left: name:(\S+)", output) == ["-lsgr_pc_typ"]
    for phase in ("set_up", "control_search", "assembly", "error"):
        assert f"\nlsgr_{phase} " in output


def test_each_block_of_a_monitor_has_a_heading(capfd):
    mesh = MeshHierarchy(unit_square(4), 1)[-1]
    lsgr.solve(PROBLEM, mesh, solver_parameters={"snes_monitor": None})
    lines = capfd.readouterr().out.splitlines()
    headings = [a for a, b in pairwise(lines) if b.split()[:2] == ["0", "SNES"]]
    assert headings == [
        "lsgr_fd: least_squares, the first guess on a coarser level, 243 unknowns",
        "lsgr_fd: least_squares, a coarser level, 243 unknowns",
        "lsgr_fd: least_squares, the finest level, 867 unknowns",
    ]
    lsgr.solve(PROBLEM, mesh)
    assert not capfd.readouterr().out
