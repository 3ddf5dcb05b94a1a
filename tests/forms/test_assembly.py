"""The element loops, against Firedrake's interpolation and assembly."""

import numpy as np
import pytest
from firedrake import *
from helpers import bent, check_assembly, random_form

MESHES = {
    "intervals": lambda: UnitIntervalMesh(3),
    "curved": lambda: bent(UnitSquareMesh(2, 3), 2),
    "quadrilaterals": lambda: bent(UnitSquareMesh(2, 3, quadrilateral=True), 1),
    "tetrahedra": lambda: UnitCubeMesh(1, 1, 2),
}


@pytest.mark.parametrize("mesh", MESHES)
def test_the_state_is_the_interpolant(mesh):
    form = random_form(MESHES[mesh](), "least_squares")
    u, g, θ = form.z[0], as_vector(list(form.z)[1:]), form.equation.theta
    Dg = [grad(g)[at] for at in np.ndindex(len(g), len(g))]
    parts = [u, *(θ * g + (1 - θ) * grad(u)), *Dg, *(grad(u) - g)]
    wanted = form.volume.field(len(parts)).interpolate(as_vector(parts))
    np.testing.assert_allclose(form.state.dat.data_ro, wanted.dat.data_ro, atol=1e-11)


@pytest.mark.parametrize("method", ["least_squares", "weak"])
@pytest.mark.parametrize("mesh", MESHES)
def test_the_vector_and_the_matrices_are_firedrakes(mesh, method):
    check_assembly(random_form(MESHES[mesh](), method))
