"""The error of the best approximation in the space, which no scheme can beat.

On a cell of the size h it is 2 (h/4)ᵏ⁺¹ |Dᵏ⁺¹u| / (k + 1)!, by Chebyshev's theorem. The
recovered gradient g has the degree k too, so its highest part shows that derivative.
"""

import numpy as np

from ..elements.elements import Elements
from ..geometry.fields import with_halos
from ..support.parallel import largest
from .richardson import less_lower_degree


class BestApproximation:
    """Estimates that error from an iterate alone, in microseconds on a small mesh."""

    def __init__(self, elements: Elements) -> None:
        self._elements, cells = elements, elements.cells
        self._highest = less_lower_degree(elements.V)
        self._nodes = elements.V.cell_node_map().values.T.astype(np.intp, order="C")
        centre = cells.vertices.mean(axis=0, keepdims=True)
        # On the reference cell h is 1. The further 2 allows for equally spaced nodes.
        self._scales = cells.jacobians(centre)[:, 0] / (8 * (elements.degree + 1))

    def error(self, z: np.ndarray) -> float:
        """Return its largest size, given the rows (u, g); collective."""
        elements, d = self._elements, self._elements.d
        g = with_halos(elements.V, z[:, z.shape[1] // (1 + d) :])
        highest = self._highest @ g[self._nodes].reshape(len(self._nodes), -1)
        highest = highest.reshape(*self._nodes.shape, g.shape[1] // d, d)
        along_edges = np.einsum("ncri,cij->ncrj", highest, self._scales)
        return largest(elements.comm, abs(along_edges))
