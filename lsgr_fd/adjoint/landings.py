"""The derivatives by the Dirichlet data that are read at landings beyond the mesh."""

import numpy as np

from ..geometry.points import Points
from ..schemes.coupling.landings import LocatedLandings
from ..schemes.sides.boundary import Boundary
from .terms import Term, Terms


def beyond_terms(
    boundary: Boundary, landed: LocatedLandings, seeds: np.ndarray
) -> Terms:
    """Yield their terms, given J's derivatives by the values there; collective."""
    for number, side in enumerate(boundary.sides):
        if side.prescribed:
            beyond, mesh = landed.side == number, side.patch.elements.mesh
            kernel = side.kernels.data(side.patch.given.values, "dirichlet")
            points = Points(mesh, landed.y[beyond], strict=False)
            yield Term(kernel, points, seeds[beyond])
