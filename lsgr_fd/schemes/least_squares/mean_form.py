"""The Gauss–Newton matrix with each cell's mean data, which any space can assemble."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ...elements.elements import Elements
from ...elements.forms import fields_of
from ...elements.rim import Rim
from ...geometry.cells import Space
from ...problems.functional import Functional
from . import symbolic
from .functional import in_cells

_USER = "this preconditioner"


class MeanForm:
    """The form `matrix` on a space of iterates, with its `bcs`; collective."""

    def __init__(
        self, Z: Space, elements: Elements, rim: Rim, functional: Functional
    ) -> None:
        mesh, d, self._elements = elements.mesh, elements.d, elements
        z, v = fields_of(fd.TrialFunction(Z)), fields_of(fd.TestFunction(Z))
        self._tangent, self._weights = data = [
            fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=size))
            for size in (2 + d + d * d, 2)
        ]
        θ, h = fd.Constant([functional.theta]), symbolic.cell_size(elements)
        self.matrix = in_cells(z, v, 0, None, *data, θ) * fd.dx(
            degree=2 * elements.degree
        )
        self.bcs = []
        for patch, ds, place in symbolic.measured(rim.patches, _USER):
            if patch.given.kind == "dirichlet":
                self.bcs.append(fd.DirichletBC(Z.sub(0), 0, place))
            B, test = (symbolic.side_term(patch, f, h, data=False) for f in (z, v))
            symbolic.check_symbolic(B, mesh, _USER)
            self.matrix += (
                fd.Constant(functional.boundary_weight) / h * ufl.inner(B, test) * ds
            )

    def show(self, at: Any) -> None:
        """Give the form a linearisation's data."""
        region, (μ, γ) = self._elements.region, at.weights.T
        shares = region.by_entity(self._elements.measure)
        shares /= shares.sum(axis=1, keepdims=True)
        for field, values in (
            (self._tangent, γ[:, None] * at.planes.tangent),
            (self._weights, np.column_stack([μ, np.ones(len(μ))])),
        ):
            field.dat.data[:] = np.einsum(
                "cq,cqi->ci", shares, region.by_entity(values)
            )
