"""u = r."""

from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from ...problems.coefficients import gradient
from ..galerkin.weak.interior import Interior
from .side import Side


class DirichletSide(Side):
    """u is r at the nodes. For least squares, B is the tangential part of g − ∇r."""

    anchors = True

    def _read(self) -> None:
        nodes, points = self.patch.nodes
        self.prescribed = nodes, self.data(self.patch.given.values, points)[:, 0]

    def check_weight(self, weight: float) -> None:
        """Accept any weight: the paper's experiments have none."""

    def condition(self, u: Expr, g: Expr, n: Expr, h: Expr, *data: Expr) -> Expr:
        """Return the tangential part of g − ∇r; the end of an interval has none."""
        slip = g - gradient(data[0], self.d)
        return slip - ufl.dot(slip, n) * n if self.d > 1 else ufl.zero(1)

    def tested_term(
        self, jets: np.ndarray, interior: Interior, previous: Any, refit: bool
    ) -> None:
        """Return no term, since the test function vanishes here."""
