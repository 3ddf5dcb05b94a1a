import sys

import pytest
from catalogue import exact_solutions
from firedrake import *
from helpers import order

import lsgr_fd as lsgr


@pytest.mark.parametrize("k", [1, 2, 3])
def test_order_k_on_the_disk(k):
    meshes = [lsgr.disk_mesh(h, k) for h in (0.2, 0.1, 0.05)]
    assert order(*exact_solutions.disk_monge_ampere(2), meshes, degree=k) > k - 0.15


def test_order_three_on_a_refined_disk():
    problem, exact = exact_solutions.disk_monge_ampere(2)
    solutions = lsgr.solve_adaptive(
        problem, lsgr.disk_mesh(0.4, 3), degree=3, fraction=1, max_dofs=12_000
    )
    assert lsgr.ConvergenceTable(solutions, exact)["Y_order"][-1] > 2.85


def test_the_radius():
    assert assemble(1 * ds(1, domain=lsgr.disk_mesh(0.5, radius=3))) == pytest.approx(
        6 * pi, rel=1e-5
    )
    assert assemble(1 * dx(lsgr.ball_mesh(1, radius=3))) == pytest.approx(
        36 * pi, rel=1e-3
    )


@pytest.mark.parametrize("name", ["h", "degree", "radius"])
def test_bad_sizes(name):
    with pytest.raises(ValueError, match=f"`{name}`"):
        lsgr.disk_mesh(**{"h": 0.5} | {name: 0})


@pytest.mark.parametrize("k", [2, 3])
def test_the_disk_needs_no_netgen(k, monkeypatch):
    monkeypatch.setitem(sys.modules, "ngsPETSc", None)
    meshes = [lsgr.disk_mesh(h, k) for h in (0.2, 0.1)]
    assert not hasattr(meshes[0], "netgen_mesh")
    assert assemble(1 * ds(1, domain=meshes[1])) == pytest.approx(2 * pi, rel=1e-5)
    assert order(*exact_solutions.disk_monge_ampere(2), meshes, degree=k) > k - 0.2
    with pytest.raises(ImportError, match="`ball_mesh` needs Netgen"):
        lsgr.ball_mesh(0.5)
