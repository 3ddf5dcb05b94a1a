"""The numerical Hamiltonian of an F in the Hessian's extreme eigenvalues."""

import numpy as np

from ....stencils.directions import spread_vectors
from ....support.exceptions import Unsupported
from ....support.parallel import refuse
from ..differences import NodalDifferences
from .base import HamiltonianValue
from .form import entries_read
from .lax_friedrichs import LaxFriedrichs

# A derivative of F below this part of the largest is round-off.
_ROUND_OFF = 1e-9


class Oberman(LaxFriedrichs):
    """F with the least and the largest second difference as λ_min and λ_max.

    That is Oberman's wide stencil. In 3D the differences along the frame sum to the
    trace. F must grow with each of the three.
    """

    def _set_up(self) -> None:
        if not self.directions.count:
            assert self.kernels.form
            # One eigenvalue alone is a noise of rank 1, so u may have ridges, which an
            # interpolated ray would smear. Otherwise the shorter rays are better.
            alone = (
                entries_read(self.kernels.form.F, self.kernels.equation.jet).sum() == 1
            )
            self.directions = self.directions.up_to(
                self.directions.width, spread_vectors, alone
            )
        # Each |v|², by (site, direction); infinite if no diffusion may follow v.
        squares = self.directions.outer[:, :: 1 + self.d].sum(axis=1)
        squares = np.where(squares > 0, squares, np.inf)
        self._squares = squares.reshape(-1, self.directions.count)[self.node]

    def _curvatures(self, differences: NodalDifferences) -> np.ndarray:
        """Return v·D²u v / |v|² for each direction v; 0 if no diffusion follows it."""
        second = differences.second_differences(self.directions)
        return second[self.node] / self._squares

    def _states(self, differences: NodalDifferences) -> np.ndarray:
        """Return the rows (u, 0, H), with λ_min, tr H and λ_max on H's diagonal."""
        d, curvatures = self.d, self._curvatures(differences)
        states = np.zeros((len(curvatures), 1 + d + d * d))
        diagonal = states[:, 1 + d :: 1 + d]
        states[:, 0] = differences.u[self.node]
        diagonal[:, 1] = curvatures[:, :d].sum(1)
        diagonal[:, 0], diagonal[:, -1] = curvatures.min(axis=1), curvatures.max(axis=1)
        return states

    def __call__(self, differences: NodalDifferences) -> HamiltonianValue:
        """Return the value, and the rates of Newton's method."""
        d, curvatures = self.d, self._curvatures(differences)
        found = super().__call__(differences)
        slopes, sites = found.A[:, :: 1 + d], np.arange(len(curvatures))
        refuse(
            self.level.comm,
            slopes.min(axis=1) < -_ROUND_OFF * abs(slopes).max(axis=1),
            self.evaluate.x,
            f"`{self.kernels.equation.operator_name}` decreases at {{}} in the least "
            "or the largest eigenvalue of H, or in its trace. The monotone scheme "
            'needs it to grow with each. Check its signs, or use method="auto".',
            Unsupported,
        )
        noise = np.zeros(curvatures.shape)
        noise[:, :d] = slopes[:, 1:-1].sum(axis=1, keepdims=True)
        noise[sites, curvatures.argmin(axis=1)] += slopes[:, 0]
        noise[sites, curvatures.argmax(axis=1)] += slopes[:, -1]
        noise /= self._squares
        # The slopes belong to no axis, so A keeps only their mean.
        A = np.outer(slopes.mean(axis=1), np.eye(d))
        return found._replace(rates=np.hstack([found.rates, noise]), A=A)
