"""The element loops, against Firedrake's interpolation and assembly."""

import numpy as np
import pytest
from firedrake import *
from helpers import bent
from internals import check_assembly, random_equations

MESHES = {
    "intervals": lambda: UnitIntervalMesh(3),
    "curved": lambda: bent(UnitSquareMesh(2, 3), 2),
    "quadrilaterals": lambda: bent(UnitSquareMesh(2, 3, quadrilateral=True), 1),
    "tetrahedra": lambda: UnitCubeMesh(1, 1, 2),
}


@pytest.mark.parametrize("mesh", MESHES)
def test_the_state_is_the_interpolant(mesh):
    form, at = random_equations(MESHES[mesh](), "least_squares")
    (u, g), θ, Q = (
        form.elements.pair(at.z),
        form.equation.theta,
        form.elements.points.space,
    )
    Dg = [grad(g)[at] for at in np.ndindex(len(g), len(g))]
    parts = [u, *(θ * g + (1 - θ) * grad(u)), *Dg, *(grad(u) - g)]
    wanted = Function(
        VectorFunctionSpace(Q.mesh(), Q.ufl_element(), dim=len(parts))
    ).interpolate(as_vector(parts))
    np.testing.assert_allclose(at.linearised.state, wanted.dat.data_ro, atol=1e-11)


@pytest.mark.parametrize("method", ["least_squares", "weak"])
@pytest.mark.parametrize("mesh", MESHES)
def test_the_vector_and_the_matrices_are_firedrakes(mesh, method):
    check_assembly(*random_equations(MESHES[mesh](), method))
