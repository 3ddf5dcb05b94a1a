"""What the library assumes of Firedrake, PETSc and UFL."""

import re

import numpy as np
import pytest
from firedrake import *
from helpers import ROOT, unit_square

from lsgr_fd.support.compat import installation, names


@pytest.fixture
def problem():
    u = Function(FunctionSpace(UnitIntervalMesh(2), "CG", 1)).assign(2)
    return NonlinearVariationalProblem(
        (u**3 - 1) * TestFunction(u.function_space()) * dx, u
    )


def test_the_order_of_sness_callbacks(problem):
    events = []
    solver = NonlinearVariationalSolver(
        problem,
        solver_parameters={"snes_linesearch_type": "bt"},
        pre_function_callback=lambda X: events.append("residual"),
        pre_jacobian_callback=lambda X: events.append("jacobian"),
    )
    solver.snes.setObjective(lambda snes, X: events.append("objective") or 0)
    solver.snes.setUpdate(lambda snes, step: events.append("update"))
    solver.snes.setConvergenceTest(
        lambda snes, step, norms: events.append("test") or 2 * step
    )
    solver.solve()
    assert events == ["residual", "test", "update", "jacobian", "residual", "test"]


def test_the_matrix_is_kept_until_it_is_invalidated(problem):
    assemblies = []
    solver = names.KeptMatrixSolver(problem, pre_jacobian_callback=assemblies.append)
    solver.snes.setTolerances(rtol=0.1)
    solver.solve()
    assert solver.snes.getIterationNumber() > len(assemblies) == 1
    solver.invalidate_jacobian()
    solver.solve()
    assert len(assemblies) == 2


def test_the_spared_layout_vector_is_the_one_in_use():
    V = VectorFunctionSpace(unit_square(2), "DG", 0, dim=5)
    names.spare_layout_vector(V.dof_dset)
    spared = vars(V.dof_dset)["layout_vec"]
    with Function(V).assign(1).dat.vec_ro as vector:
        assert (vector.sum(), vector.block_size) == (40, 5)
    assert V.dof_dset.layout_vec is spared


def test_operator_names():
    assert names.operator_name(max_value(Constant(1), Constant(2))) == "max_value"


def test_firedrakes_refinement_forgets_moved_coordinates():
    mesh = unit_square(2)
    mesh.coordinates.dat.data[:] *= 2
    marks = Function(FunctionSpace(mesh, "DG", 0)).assign(1)
    assert mesh.refine_marked_elements(marks).coordinates.dat.data_ro.max() == 1


def test_unsupported_builds_are_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(installation.metadata, "version", lambda name: "2025.10.4")
        with pytest.raises(ImportError, match="2026.10 or later"):
            installation.check_installation()
    monkeypatch.setattr(installation.PETSc, "ScalarType", np.complex128)
    with pytest.raises(ImportError, match="real"):
        installation.check_installation()


def test_a_missing_private_name_is_named(monkeypatch):
    monkeypatch.delattr("pyop2.compilation.make_so")
    with pytest.raises(ImportError, match="lsgr_fd needs pyop2.compilation.make_so"):
        installation.check_installation()


def test_other_modules_use_only_their_own_private_names():
    sources = [p for p in (ROOT / "lsgr_fd").rglob("*.py") if "compat" not in p.parts]
    text = "".join(path.read_text(encoding="utf-8") for path in sources)
    defined = set(re.findall(r"(?:def |self\.|^ +)(_[a-z]\w*)", text, re.MULTILINE))
    # Python documents these.
    documented = {"_asdict", "_getframe", "_replace"}
    assert set(re.findall(r"\.(_[a-z]\w*)", text)) - defined <= documented
