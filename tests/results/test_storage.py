import resource

import h5py
import numpy as np
import pytest
import vtk
from catalogue import exact_solutions
from firedrake import *
from helpers import ROOT, unit_square
from vtk.util.numpy_support import vtk_to_numpy

import lsgr_fd as lsgr
from lsgr_fd.results import storage


@pytest.fixture(scope="module")
def solution():
    return lsgr.solve(exact_solutions.smooth_hjb()[0], lsgr.disk_mesh(0.2))


@pytest.fixture
def path(solution, tmp_path):
    solution.save(tmp_path / "solution.h5")
    return tmp_path / "solution.h5"


def test_a_round_trip_keeps_everything(solution, path):
    loaded = lsgr.load(path)
    for name in ("u", "g", "indicators", "control"):
        old, new = getattr(solution, name), getattr(loaded, name)
        assert np.sort(new.dat.data_ro, axis=0) == pytest.approx(
            np.sort(old.dat.data_ro, axis=0)
        )
    assert loaded.errors(exact_solutions.bump) == pytest.approx(
        solution.errors(exact_solutions.bump)
    )
    assert (loaded.history, loaded.estimate) == (solution.history, solution.estimate)
    assert loaded.mesh.coordinates.ufl_element().degree() == 2
    again = lsgr.solve(
        exact_solutions.smooth_hjb()[0], solution.mesh, initial_guess=loaded
    )
    assert again.iterations == 1
    loaded.save(path)
    assert lsgr.load(path).dofs == solution.dofs


def test_a_file_of_format_1_opens():
    """The file holds u = |x|² + t at t = 0.2, from `evolve` on a curved disk."""
    loaded = lsgr.load(ROOT / "tests/data/format1.h5")
    assert (loaded.time, loaded.degree, loaded.dofs) == (0.2, 2, 204)
    assert loaded.errors(lambda x: dot(x, x) + 0.2)["L2_u"] < 0.01
    assert loaded.errors(lambda x: dot(x, x))["L2_g"] < 0.01
    assert assemble(1 * dx(loaded.mesh)) == pytest.approx(pi, rel=1e-3)
    assert loaded.control.dat.data_ro == pytest.approx(0.25)
    assert np.linalg.norm(loaded.indicators.dat.data_ro) == pytest.approx(
        loaded.estimate
    )
    assert loaded.iterations > 0 and loaded._previous[0] == 0.1


def test_a_file_of_format_2_opens():
    """The file holds the solution of u″ = −2 on (0, 1), held below 1/16."""
    loaded = lsgr.load(ROOT / "tests/data/format2.h5")
    assert (loaded.method, loaded.degree, loaded.dofs) == ("weak", 2, 66)
    errors = loaded.errors(lambda x: 1 / 16 - max_value(abs(x[0] - 0.5) - 0.25, 0) ** 2)
    assert errors["L2_u"] < 1e-12 and loaded.max_error < 1e-12
    assert assemble(loaded.contact * dx) == pytest.approx(0.5)


def test_the_error_and_the_contact_show_everywhere(tmp_path):
    problem = lsgr.Linear(1, f=-2, upper_obstacle=0.1)
    solution = lsgr.solve(problem, UnitIntervalMesh(16))
    assert f"max_error {solution.max_error:.2e}" in str(solution)
    assert lsgr.ConvergenceTable([solution])["max_error"][0] == solution.max_error > 0
    titles = " ".join(axes.get_title() for axes in solution.plot().axes)
    assert "contact" in titles and "error of" in titles
    solution.write_vtk(tmp_path / "résultat.pvd")
    data = next(tmp_path.rglob("*.vtu")).read_bytes()
    assert b'Name="contact"' in data and b'Name="u_error"' in data
    assert list(tmp_path.glob("*.pvd")) == [tmp_path / "résultat.pvd"]
    solution.save(tmp_path / "résultat.h5")
    loaded = lsgr.load(tmp_path / "résultat.h5")
    assert loaded.max_error == solution.max_error
    assert assemble(loaded.contact * dx) == pytest.approx(
        assemble(solution.contact * dx)
    )


def test_an_interrupted_save_leaves_the_earlier_file(solution, path, monkeypatch):
    before = path.read_bytes()

    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(CheckpointFile, "save_function", interrupt)
    with pytest.raises(KeyboardInterrupt):
        solution.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.99])
def test_a_truncated_file(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match="truncated"):
        lsgr.load(path)


def test_other_programs_files(tmp_path):
    (tmp_path / "text.h5").write_text("x, u\n0, 1\n")
    with CheckpointFile(str(tmp_path / "mesh.h5"), "w") as file:
        file.save_mesh(unit_square(2))
    for name in ("text.h5", "mesh.h5"):
        with pytest.raises(ValueError, match="not a solution saved by lsgr_fd"):
            lsgr.load(tmp_path / name)
    with pytest.raises(FileNotFoundError):
        lsgr.load(tmp_path / "absent.h5")


def test_a_newer_format(path):
    with h5py.File(path, "r+") as file:
        file["lsgr_fd"].attrs["format"] = 99
    with pytest.raises(ValueError, match="version 99.*upgrade"):
        lsgr.load(path)


def test_vtk_keeps_the_high_order(tmp_path):
    problem = lsgr.HJB(
        1,
        f=lambda x, a: 6 * x[0] + a[0, 0],
        dirichlet=lambda x: x[0] ** 3,
        controls=lsgr.Finite([[[0, 5]], [[1, 6]]]),
    )
    lsgr.solve(problem, unit_square(2), degree=3).write_vtk(tmp_path / "out.pvd")
    reader = vtk.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(next(tmp_path.rglob("*.vtu"))))
    reader.Update()
    grid = reader.GetOutput()
    assert grid.GetCell(0).GetNumberOfPoints() == 10
    x = vtk_to_numpy(grid.GetPoints().GetData())[:, 0]
    assert vtk_to_numpy(grid.GetPointData().GetArray("u")) == pytest.approx(
        x**3, abs=1e-10
    )
    assert vtk_to_numpy(grid.GetPointData().GetArray("control_0_1")) == pytest.approx(5)


def test_a_path_that_petsc_would_expand_is_taken_as_it_is(solution, tmp_path):
    solution.save(path := tmp_path / "run_${HOME}.h5")
    assert [*tmp_path.iterdir()] == [path]
    assert lsgr.load(path).estimate == solution.estimate


def test_a_full_disk_says_so_and_keeps_the_earlier_file(solution, path):
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        with pytest.raises(OSError, match="disk is full"):
            solution.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before and [*path.parent.iterdir()] == [path]


@pytest.mark.parametrize(
    "mesh", [lambda: unit_square(40), lambda: UnitCubeMesh(6, 6, 6)]
)
def test_the_room_that_is_asked_for_is_enough(mesh, tmp_path):
    solution = lsgr.solve(lsgr.Linear(1, f=-1), mesh(), warn=False)
    solution.save(path := tmp_path / "solution.h5")
    fields = solution.u, solution.g, solution.indicators, solution.u_error
    assert 1.2 < storage._room_for(fields, solution.mesh) / path.stat().st_size < 4
