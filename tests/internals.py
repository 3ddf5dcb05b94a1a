"""What tests on one rank and on several share, where they need private names."""

import numpy as np
from firedrake import as_vector, assemble

import lsgr_fd as lsgr
from lsgr_fd.elements.forms import FrozenForms
from lsgr_fd.schemes.stage import Stage
from lsgr_fd.solvers import bare_matrix, defaults, options


def random_equations(mesh, method):
    """Return a discretisation with each kind of side, and random data for it."""
    sides = {"confined": [2]} if method == "weak" else {}
    drift = as_vector([-1] * mesh.geometric_dimension)
    problem = lsgr.Linear(1, drift, 1, dirichlet={1: 0}, neumann=0, **sides)
    choice = {"method": method}
    if method == "least_squares":
        choice = {"functional": lsgr.Functional(theta=0.25)}
    form = lsgr.Solver(problem, mesh, **choice)._run.scheme.form
    random = np.random.default_rng(mesh.comm.rank)
    at = form.linearise(random.normal(size=form.elements.zero().shape), Stage())
    cells, *others = at.integrals
    for field in (*cells.fields[1:], *(f for side in others for f in side.fields)):
        field[:] = random.normal(size=field.shape)
    return form, at


def check_assembly(form, at):
    """Compare the element loops' vector and matrices with those of the UFL forms."""
    assembler, structure = form.assembler(), form.structure
    forms = FrozenForms(at, structure.V, structure.dirichlet_mask, split=False)
    forms.start_from(at.z)
    forms.show(at)
    wanted = assemble(forms.jacobian, bcs=forms.bcs, mat_type="aij").petscmat
    x, y = wanted.createVecs()
    x.setRandom()
    for kind in ["aij", "baij"] + ["sbaij"] * structure.definite:
        A = assembler.allocate(kind)
        for _ in range(2):
            assembler.matrix(at, A)
            assert (A * x - wanted * x).norm() < 1e-12 * (wanted * x).norm()
    assembler.product(at, x.array_r.reshape(at.z.shape).copy(), y)
    assert (y - wanted * x).norm() < 1e-12 * y.norm()
    assembler.vector(at, y)
    with assemble(forms.residual, bcs=forms.bcs).dat.vec_ro as residual:
        assert (y - residual).norm() < 1e-12 * residual.norm()


def as_if_large(monkeypatch, blocks):
    """Let small plane meshes take the solvers of large ones."""
    monkeypatch.setitem(defaults.DIRECT_IS_FASTER, 2, 100)
    monkeypatch.setattr(bare_matrix, "_SMALL_CHAIN", 100)
    monkeypatch.setattr(bare_matrix, "_KLU_IS_FASTER", 100)
    if blocks == "multigrid":
        monkeypatch.setitem(options._BLOCK_IS_FACTORISED, 2, 100)
