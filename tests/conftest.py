import gc
import os
import sys
import tempfile

os.environ.setdefault("MPLBACKEND", "agg")
if "OMPI_COMM_WORLD_SIZE" not in os.environ:
    # Open MPI's start-up races when two processes create its folder at once.
    _folder = tempfile.TemporaryDirectory(prefix="ompi", ignore_cleanup_errors=True)
    os.environ["OMPI_MCA_orte_tmpdir_base"] = _folder.name
    # test_parallel.py runs these under mpiexec.
    collect_ignore = ["parallel"]
    # Firedrake's compilers make so many objects that the collector would run too often.
    gc.set_threshold(100_000)


def pytest_collection_modifyitems(config):
    config.addinivalue_line("filterwarnings", "error::lsgr_fd.AccuracyWarning")


def pytest_runtest_logreport(report):
    if report.failed and "OMPI_COMM_WORLD_SIZE" in os.environ:
        # The other ranks would wait for this one, and it for them as PETSc ends.
        print(report.nodeid, report.longreprtext, file=sys.stderr, flush=True)
        sys.modules["mpi4py.MPI"].COMM_WORLD.Abort(1)


def pytest_sessionfinish():
    if petsc := sys.modules.get("firedrake.petsc"):
        # PETSc would list pytest's arguments as unused options.
        petsc.PETSc.Options()["options_left"] = False
