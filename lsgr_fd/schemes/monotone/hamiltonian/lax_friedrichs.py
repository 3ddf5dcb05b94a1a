"""The chain's equation for a general F."""

import numpy as np

from ....problems.jet import unpack
from ....stencils.frames import Kind
from ...sides.confined import restrict
from ..differences import NodalDifferences
from .base import Hamiltonian, HamiltonianValue, dot


class LaxFriedrichs(Hamiltonian):
    """A general F at the mean of the one-sided slopes, with a local viscosity.

    That is half the largest speed |∂F/∂p| between them, along each vector of the frame.
    """

    def __call__(self, differences: NodalDifferences) -> HamiltonianValue:
        """Return the equation."""
        d, of, stencils = self.d, self.of, self.level.stencils
        ends = differences.first_differences[of].reshape(-1, d, 2) * [1, -1]
        states, duals = self._states(differences), stencils.duals[self.level.own][of]
        walled = stencils.kinds[self.level.own][of] == Kind.CONFINES
        forth, back = np.where(walled, ends[..., 1], ends[..., 0]), ends[..., 1]
        states[:, 1 : 1 + d] = np.einsum("pk,pki->pi", (forth + back) / 2, duals)
        planes, stuck = self.evaluate(states), np.zeros_like(walled)
        for k in np.flatnonzero(walled.any(axis=0)):
            rows = np.flatnonzero(walled[:, k])
            planes[rows], shift, stuck[rows, k] = restrict(
                self.evaluate.at(rows), states[rows], duals[rows, k], 0
            )
            states[rows, 1 : 1 + d] += shift
        drift = np.einsum("pki,pi->pk", duals, unpack(planes, d)[1])
        at, halves = self._kernels["speeds"], (forth - back) / 2
        fastest = at.kernel.run(at.x, at.fields, states, duals, halves, 0 * halves)
        inner = np.fmax(np.fmax(fastest[:, :d], abs(drift)), differences.speeds)
        speed = np.fmax(fastest[:, d:], inner)
        # The viscosity also grows with the jump of the slopes through its speed.
        growth = 2 * (speed - inner) * ~walled
        # Across a confined side there is one slope, and so no viscosity.
        drift = np.where(walled & ~stuck, np.minimum(drift, 0), drift)
        speed = np.where(walled, abs(drift), speed)
        A, b, c = unpack(planes, d)
        self._serve(A := A.reshape(-1, d * d))
        rates = self.directions.rates(A, b, of)
        rates[:, : 2 * d : 2], rates[:, 1 : 2 * d : 2] = (
            (speed + growth + drift) / 2,
            (speed + growth - drift) / 2,
        )
        noise = dot(
            rates[:, 2 * d :], differences.second_differences(self.directions)[of]
        )
        value = planes[:, 0] + dot(speed, forth - back) / 2
        value += noise - dot(A, states[:, 1 + d :])
        # Short jumps take their own upwind slopes.
        of_jumps = self.directions.rates(0 * A, self._drift_of_jumps(), of)
        value += dot(of_jumps[:, : 2 * d], differences.first_differences[of])
        rates += of_jumps
        return HamiltonianValue(value, np.zeros(len(value)), rates, c, A, speed)
