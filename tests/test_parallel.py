"""Run the tests in parallel/ under mpiexec."""

import sys

import pytest
from helpers import CROWDED, ROOT, run

import lsgr_fd as lsgr

# Three ranks on two cores are slow. So only these get a third, to have a rank without
# cells or with two neighbours.
ON_THREE = (
    "(test_ranks and not every_config) or test_chain_ranks or test_action_ranks"
    " or test_explicit_ranks or test_jump_ranks"
)


def run_on(ranks, chosen, folder):
    command = [sys.executable, "-m", "pytest", "tests/parallel", "-q"]
    command += ["-p", "no:cacheprovider", "--numprocesses=0", "--tb=short"]
    command += ["-k", chosen]
    environment = CROWDED | {"LSGR_TEST_FOLDER": str(folder)}
    run("mpiexec", "-n", ranks, *command, cwd=ROOT, env=environment, timeout=1500)


def test_on_two_ranks(tmp_path):
    run_on(2, f"not ({ON_THREE})", tmp_path)


def test_on_three_ranks(tmp_path):
    run_on(3, ON_THREE, tmp_path)
    saved = lsgr.load(tmp_path / "solution.h5")
    assert saved.errors(lambda x: x[0] ** 2)["L2_u"] < 1e-3
    assert saved.control.dat.data_ro == pytest.approx(0.25)


def test_ranks_exit_together_though_one_keeps_an_object_of_petsc():
    script = """
import gc
import firedrake as fd
import lsgr_fd
from firedrake.petsc import PETSc
mesh = fd.UnitSquareMesh(4, 4)
if mesh.comm.rank == 0:
    kept = mesh.topology_dm.getPointSF()
del mesh
gc.collect()
PETSc.garbage_cleanup(fd.COMM_WORLD)
"""
    run("mpiexec", "-n", 2, sys.executable, "-c", script, env=CROWDED, timeout=120)
