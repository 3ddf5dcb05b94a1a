"""Integrals as UFL forms, for the solvers that need Firedrake."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake import Function
from ufl.core.expr import Expr

from ..geometry.cells import Space, space_of_shape
from ..kernels.element import Fields
from ..support.compat.names import spare_layout_vector
from .integrals import Integral, Integrated, Term

PLAIN = {"mode": "vanilla"}
"""TSFC's factorisations would double the time to compile, and save little assembly."""


class SymbolicIntegral(NamedTuple):
    """An `Integral` whose data are UFL expressions."""

    term: Term
    data: Sequence[Expr]
    measure: ufl.Measure


def form_of(
    integrals: Iterable[SymbolicIntegral], z: Fields, v: Fields, load: int
) -> ufl.Form:
    """Return the residual's form with `load` 1, and the matrix's with 0."""
    return sum(term(z, v, load, *data) * measure for term, data, measure in integrals)


def fields_of(z: Expr) -> Fields:
    """Return u, g and their gradients from the components of z."""
    Dz, axes = ufl.grad(z), range(len(z) - 1)
    return Fields.of([[z[i], *(Dz[i, j] for j in axes)] for i in range(len(z))])


def space_of_iterates(V: Space, split: bool) -> Space:
    """Return the space of (u, g): mixed if `split`, and else of one vector."""
    Z = space_of_shape(
        V.mesh(), V.ufl_element(), (V.mesh().geometric_dimension + (not split),)
    )
    return V * Z if split else Z


class FrozenForms:
    """The residual and the matrix of the linearisation that was last `show`n.

    Their data are Functions at the quadrature points, so one compiled form serves every
    problem. Every method is collective.

    Parameters
    ----------
    like
        A linearisation with the terms of all that will be shown.
    V, dirichlet_mask
        The space of u, and whether u is given at each node, with the halos.
    split
        Whether z is in a mixed space. One vector space has fewer kernels to compile,
        and its matrix is several times faster to allocate.
    """

    def __init__(
        self, like: Integrated, V: Space, dirichlet_mask: np.ndarray, split: bool
    ) -> None:
        mesh, Z = V.mesh(), space_of_iterates(V, split)
        self.z = Function(Z)
        # The parts of the boundary that have one term share its Functions.
        kinds = {integral.term: integral for integral in like.integrals}
        self._data = {term: _data_of(integral) for term, integral in kinds.items()}
        integrals = [
            SymbolicIntegral(term, self._data[term], _measure(integral))
            for term, integral in kinds.items()
        ]
        v = fields_of(fd.TestFunction(Z))
        self.residual = form_of(integrals, fields_of(self.z), v, 1)
        self.jacobian = form_of(integrals, fields_of(fd.TrialFunction(Z)), v, 0)
        self._given, self.bcs = Function(Z.sub(0)), []
        if mesh.comm.allreduce(int(dirichlet_mask.sum())):
            # A part of the boundary need have no marker of its own, so name its nodes.
            self.bcs.append(fd.DirichletBC(Z.sub(0), self._given, "on_boundary"))
            self.bcs[0].nodes = np.flatnonzero(dirichlet_mask).astype(np.int32)

    def show(self, at: Integrated) -> None:
        """Give the forms a linearisation's data."""
        for integral in at.integrals:
            *fields, numbers = self._data[integral.term]
            numbers.dat.data[:] = integral.numbers
            for field, values in zip(fields, integral.fields, strict=True):
                data = field.dat.data
                data[integral.region.nodes] = values.reshape(-1, *data.shape[1:])

    def start_from(self, z: np.ndarray) -> None:
        """Set the iterate, which must have its boundary values."""
        assign_rows(self.z, z)
        self._given.dat.data[:] = z[:, 0]

    def function(self, z: np.ndarray) -> Function:
        """Return an iterate as a new Function like z."""
        return assign_rows(Function(self.z.function_space()), z)

    def release(self) -> None:
        """Let go of the forms and their data."""
        del self.residual, self.jacobian, self._data


def assign_rows(f: Function, z: np.ndarray) -> Function:
    """Write an iterate into a Function or a Cofunction of such a space."""
    parts = [z[:, 0], z[:, 1:]] if len(f.dat) == 2 else [z]
    for target, values in zip(f.dat, parts, strict=True):
        target.data[:] = values.reshape(target.data.shape)
    return f


def _data_of(integral: Integral) -> list[Expr]:
    Q, data = integral.region.Q, []
    for shape in integral.shapes[:-1]:
        V = space_of_shape(Q.mesh(), Q.ufl_element(), shape)
        spare_layout_vector(V.dof_dset)
        data.append(Function(V))
    return [*data, fd.Constant(integral.numbers)]


def _measure(integral: Integral) -> ufl.Measure:
    Q, measure = integral.region.Q, fd.ds if integral.region.on_boundary else fd.dx
    return measure(Q.mesh(), degree=Q.ufl_element().degree(), metadata=PLAIN)
