"""The Gauss–Newton matrix with each cell's mean data, which any space can assemble."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from ....elements.elements import Elements
from ....elements.forms import SymbolicIntegral, fields_of, form_of
from ....geometry.cells import Space
from ....problems.functional import Functional
from ...sides.side import Side
from . import symbolic
from .functional import in_cells

_USER = "this preconditioner"


class MeanForm:
    """The form `matrix` on a space of iterates, with its `bcs`; collective."""

    def __init__(
        self,
        Z: Space,
        elements: Elements,
        sides: Sequence[Side],
        functional: Functional,
    ) -> None:
        mesh, d, self._elements = elements.mesh, elements.d, elements
        z, v = fields_of(fd.TrialFunction(Z)), fields_of(fd.TestFunction(Z))
        self._tangent, self._weights = data = [
            fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=size))
            for size in (2 + d + d * d, 2)
        ]
        θ, h = fd.Constant([functional.theta]), symbolic.cell_size(elements)
        dx = fd.dx(degree=2 * elements.degree)
        on_sides, dirichlet = symbolic.boundary_terms(
            sides, functional.boundary_weight, h, _USER
        )
        cells = SymbolicIntegral(in_cells, [None, *data, θ], dx)
        self.matrix = form_of([cells, *on_sides], z, v, 0)
        self.bcs = [fd.DirichletBC(Z.sub(0), 0, place) for _, place in dirichlet]
        for integral in self.matrix.integrals_by_type("exterior_facet"):
            symbolic.check_symbolic(integral.integrand(), mesh, _USER)

    def update(self, at: Any) -> None:
        """Give the form a linearisation's data."""
        region, (μ, γ) = self._elements.region, at.weights.T
        shares = region.by_entity(self._elements.measure)
        shares /= shares.sum(axis=1, keepdims=True)
        for field, values in (
            (self._tangent, γ[:, None] * at.linearised.tangent),
            (self._weights, np.column_stack([μ, np.ones(len(μ))])),
        ):
            field.dat.data[:] = np.einsum(
                "cq,cqi->ci", shares, region.by_entity(values)
            )
