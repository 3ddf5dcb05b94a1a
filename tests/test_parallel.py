"""Run the tests in parallel/ under mpiexec."""

import sys

import pytest
from helpers import ROOT, run

import lsgr_fd as lsgr

# More ranks than cores must neither be refused nor spin.
CROWDED = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
}


@pytest.mark.parametrize("ranks", [2, 3])
def test_under_mpiexec(ranks, tmp_path):
    # mpi4py aborts all ranks if one fails, where they would otherwise wait for it.
    command = [sys.executable, "-m", "mpi4py", "-m", "pytest", "tests/parallel", "-xq"]
    command += ["-p", "no:cacheprovider", "--numprocesses=0", "--tb=short"]
    if ranks == 3:
        # Slow on two cores, and a third rank adds nothing to how options are handled.
        command += ["-k", "not every_config"]
    environment = CROWDED | {"LSGR_TEST_FOLDER": str(tmp_path)}
    run("mpiexec", "-n", ranks, *command, cwd=ROOT, env=environment, timeout=1500)
    saved = lsgr.load(tmp_path / "solution.h5")
    assert saved.errors(lambda x: x[0] ** 2)["L2_u"] < 1e-3
    assert saved.control.dat.data_ro == pytest.approx(0.25)
