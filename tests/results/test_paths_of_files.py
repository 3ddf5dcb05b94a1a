"""A checkpoint may have any path that the file system takes."""

import os
import sys

import numpy as np
import pytest
from firedrake import UnitIntervalMesh
from helpers import in_place, run

import lsgr_fd as lsgr


@pytest.mark.parametrize(
    "name",
    ["x" * 240 + "/u.h5", "x" * 250 + ".h5", "é" * 120 + "/${HOME}:1.h5"],
    ids=len,
)
def test_a_long_path(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    solution = lsgr.solve(lsgr.Linear(1, f=-1), UnitIntervalMesh(8))
    solution.save(name)
    assert np.array_equal(in_place(lsgr.load(name).u), in_place(solution.u))
    assert os.path.samefile(".", tmp_path)
    assert [*(tmp_path / name).parent.iterdir()] == [tmp_path / name]


def test_a_colon_is_no_prefix_for_the_mpi_io_of_mpich(tmp_path):
    script = """
import firedrake as fd
import lsgr_fd as lsgr
lsgr.solve(lsgr.Linear(1, f=-1), fd.UnitIntervalMesh(8)).save("at 11:25/u:1.h5")
print(lsgr.load("at 11:25/u:1.h5").evaluate([0.5]).item())
"""
    romio = {"OMPI_MCA_io": "^ompio"}
    result = run(sys.executable, "-c", script, cwd=tmp_path, env=romio)
    assert float(result.stdout) == pytest.approx(1 / 8)
