"""The local Lax–Friedrichs Hamiltonian of a general F."""

import numpy as np

from ....elements.confinement import restrict
from ....problems.jet import unpack
from ....stencils.frames import Kind
from ..differences import NodalDifferences
from .base import Hamiltonian, HamiltonianValue, dot


class LaxFriedrichs(Hamiltonian):
    """F at the mean of the one-sided differences, with an artificial viscosity.

    That is half the largest speed |∂F/∂p| between them, along each vector of the frame.
    """

    def __call__(self, differences: NodalDifferences) -> HamiltonianValue:
        """Return the value, and the rates of Newton's method."""
        d, node, states = self.d, self.node, self._states(differences)
        found = self._first_order(differences, states)
        self._serve(found.A)
        noise = self.directions.rates(found.A, np.zeros((len(states), d)), node)[
            :, 2 * d :
        ]
        second = differences.second_differences(self.directions)[node]
        # Selling's differences take the place of A:D²u.
        change = dot(noise, second) - dot(found.A, states[:, 1 + d :])
        rates = np.hstack([found.rates, noise])
        return found._replace(value=found.value + change, rates=rates)

    def _first_order(
        self, differences: NodalDifferences, states: np.ndarray
    ) -> HamiltonianValue:
        """Return the value at the H of these states, with the rates of the drift."""
        d, node, stencils = self.d, self.node, self.level.stencils
        ends = differences.first_differences[node].reshape(-1, d, 2) * [1, -1]
        duals = stencils.duals[node]
        confined = stencils.kinds[node] == Kind.CONFINES
        forward, backward = np.where(confined, ends[..., 1], ends[..., 0]), ends[..., 1]
        states[:, 1 : 1 + d] = np.einsum("pk,pki->pi", (forward + backward) / 2, duals)
        tangent, stuck = self.evaluate(states), np.zeros_like(confined)
        for k in np.flatnonzero(confined.any(axis=0)):
            rows = np.flatnonzero(confined[:, k])
            tangent[rows], shift, stuck[rows, k] = restrict(
                self.evaluate.at(rows), states[rows], duals[rows, k], 0
            )
            states[rows, 1 : 1 + d] += shift
        drift = np.einsum("pki,pi->pk", duals, unpack(tangent, d)[1])
        at, halves = self._kernels["speeds"], (forward - backward) / 2
        fastest = at.kernel.run(at.x, at.fields, states, duals, halves)
        fastest[np.isinf(fastest)] = 0
        inner = np.fmax(np.fmax(fastest[:, :d], abs(drift)), differences.speeds)
        speed = np.fmax(fastest[:, d:], inner)
        # The speed grows with the jump of ∇u, which adds this to the derivative.
        growth = 2 * (speed - inner) * ~confined
        # Across a confined side there is one difference, and so no viscosity.
        drift = np.where(confined & ~stuck, np.minimum(drift, 0), drift)
        speed = np.where(confined, abs(drift), speed)
        A, _, c = unpack(tangent, d)
        A = A.reshape(-1, d * d)
        # The short jumps' drift is upwinded by itself.
        rates = self.directions.rates(0 * A, self._drift_of_jumps(), node)[:, : 2 * d]
        value = tangent[:, 0] + dot(speed, forward - backward) / 2
        value += dot(rates, differences.first_differences[node])
        rates[:, ::2] += (speed + growth + drift) / 2
        rates[:, 1::2] += (speed + growth - drift) / 2
        return HamiltonianValue(value, np.zeros(len(value)), rates, c, A, speed)
