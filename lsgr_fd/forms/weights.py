"""The factors μ, ρ and γ of the functional's terms, at the quadrature points."""

import numpy as np

from ..geometry.cells import determinant
from ..problems.jet import LARGEST_PECLET, unpack
from ..support.parallel import anywhere, total
from .boundaries.data import BoundaryTerm

_MU, _RHO, _GAMMA = range(3)


class Weights:
    """Fits the weights of a boundary term's forms to their tangent planes.

    `h` and `measure` are the cell size and the quadrature weight at each point `x`.
    Every method is collective.

    Attributes
    ----------
    relaxed
        Whether the terms that presume H² are weakened.
    """

    def __init__(
        self, boundary: BoundaryTerm, x: np.ndarray, h: np.ndarray, measure: np.ndarray
    ) -> None:
        self._boundary, self._h, self._measure = boundary, h, measure
        self._model, self._forms = boundary.model, boundary.forms
        self._cells = boundary.cells
        self.relaxed = False
        self._near_corners: np.ndarray | float = 1.0
        if self._model.functional.normalise and boundary.corners:
            self._near_corners = boundary.corners.weight(x)
        self._forms.weights.dat.data[:] = 1
        self._forms.weights.dat.data[:, _RHO] = self._near_corners

    def fit(self, slack: float) -> bool:
        """Fit μ and γ to the tangent, unless none changes by more than `slack`."""
        if not self._model.functional.normalise:
            return False
        L, (A, b, c) = self._cells.length, self._coefficients()
        γ: np.ndarray | float = 1.0
        if not self._model.self_scaled:
            γ = self.normalising_factor()
        # If ∇u − g weighs less than b·∇u and cu, then u wiggles to absorb the residual.
        # Under a strong drift, more than a multiple of γ|b|/L would smear layers.
        μ: np.ndarray | float = 1 / L
        if b.any() or c.any():
            drift = γ * np.sqrt(np.einsum("pi,pi->p", b, b))
            lower = np.fmax(γ**2 * _diffusion(A) * c, drift * np.minimum(drift, 4 / L))
            μ = np.sqrt(np.fmax(L**-2, lower))
        wanted, now = {_MU: μ, _GAMMA: γ * self._near_corners}, self._forms.weights.dat
        moved = (abs(w - now.data_ro[:, i]) > slack * w for i, w in wanted.items())
        if slack and not anywhere(self._cells.comm, [*map(np.any, moved)]):
            return False
        for i, values in wanted.items():
            now.data[:, i] = values
        return True

    def relax(self, relaxed: bool) -> None:
        """Weaken the curl and the tangential term, which presume H², or undo that.

        The factor √det A, for tr A = d, makes them what they would be in coordinates
        in which A is the identity. The tangential term's is at most 0.1, as it
        pins g in corners that A makes almost flat.
        """
        cells, boundary, points = self._cells, self._boundary, self._forms.points
        nodes, factor = points.cell_node_map().values, np.ones(cells.count)
        if relaxed:
            A = self._coefficients()[0]
            mean = np.maximum(np.einsum("pii->p", A), 1e-150) / cells.d
            logs = np.log(np.clip(determinant(A / mean[:, None, None]), 1e-6, 1))
            factor = np.exp(logs[nodes].mean(axis=1) / (2 * max(cells.d - 1, 1)))
        spread = cells.at_nodes(points, np.broadcast_to(factor[:, None], nodes.shape))
        self._forms.weights.dat.data[:, _RHO] = self._near_corners * spread
        weakened = np.minimum(factor[boundary.facets.cell], 0.1 if relaxed else 1)
        boundary.factor = np.where(boundary.tangential, weakened, 1)[:, None]
        self.relaxed = relaxed

    def normalising_factor(self) -> np.ndarray:
        """Return the γ that gives the tangent the units of H."""
        comm, h, (A, b, c) = self._cells.comm, self._h, self._coefficients()
        rest = np.linalg.norm(b, axis=1) * h + abs(c) * h**2
        scale = np.nan_to_num(
            np.maximum(_diffusion(A), rest / LARGEST_PECLET), posinf=0
        )
        # An iterate can make a nonlinear operator degenerate where it is not.
        logs = np.log(scale, out=np.zeros_like(scale), where=scale > 0)
        count = total(comm, self._measure * (scale > 0))
        typical = np.exp(total(comm, self._measure * logs) / count) if count else 1
        return 1 / np.maximum(scale, 1e-3 * typical)

    def _coefficients(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return unpack(self._forms.tangent.dat.data_ro, self._cells.d)


def _diffusion(A: np.ndarray) -> np.ndarray:
    """Return |A|² / tr A, or |A| where A is not semidefinite."""
    trace, square = np.einsum("pii->p", A), np.einsum("pij,pij->p", A, A)
    return np.divide(square, trace, out=np.sqrt(square), where=trace**2 > square)
