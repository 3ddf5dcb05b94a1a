"""u = r."""

from typing import Any

import numpy as np

from ...problems.coefficients import gradient
from ..weak.interior import Interior
from .side import Side


class DirichletSide(Side):
    """u is r at the nodes. For least squares, B is the tangential part of g − ∇r."""

    anchors = True

    def _read(self) -> None:
        nodes, points = self.patch.nodes
        self.prescribed = nodes, self.data(self.patch.given.values, points)[:, 0]

    def check_weight(self, weight: float) -> None:
        """Accept any weight: the paper's experiments have none."""

    def squared_term(self, jets: np.ndarray) -> np.ndarray:
        """Return the matrices of B."""
        (r,), n, d = self.patch.given.values, self.patch.normals, self.d
        term = np.zeros((len(n), d, d + 2))
        if d > 1:
            tangential = np.eye(d) - n[:, :, None] * n[:, None, :]
            slope = self.data([r, gradient(r, d)], self.patch.points, slice(1, None))
            term[:, :, 1:-1] = tangential
            term[:, :, -1] = -np.einsum("pij,pj->pi", tangential, slope)
        return term

    def tested_term(
        self, jets: np.ndarray, interior: Interior, held: Any, refit: bool
    ) -> None:
        """Return no term, since the test function vanishes here."""
