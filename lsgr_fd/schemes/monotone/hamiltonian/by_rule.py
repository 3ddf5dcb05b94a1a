"""The upwind Hamiltonian of a `Feedback` rule."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..differences import NodalDifferences
from .base import Hamiltonian
from .node import Node


class ByRule(Hamiltonian):
    """Godunov's Hamiltonian; see godunov.h."""

    def _inputs(self, differences: NodalDifferences) -> list[np.ndarray]:
        chosen = np.empty((len(self.sites.node), 2 * self.d + 1))
        return [*self._nodes(differences).given, chosen]

    def mixture(self, differences: NodalDifferences) -> Iterator[tuple[Node, Any]]:
        """Yield the two states whose controls are mixed, with their shares.

        At a sonic point the differences are ±P, the multiplier that stops the drift.
        """
        self._found(differences, inputs := self._inputs(differences))
        d, node = self.d, self._nodes(differences)
        *chosen, share = np.split(inputs[-1], [d, 2 * d], axis=1)
        ends = (node.first - self.sense * node.penalties).reshape(-1, d, 2) * [1, -1]
        sonic = (chosen[0][..., None] != ends).all(axis=2, keepdims=True)
        for P, part in zip(chosen, (1 - share[:, 0], share[:, 0]), strict=True):
            state, first = node.state.copy(), node.first.reshape(ends.shape)
            state[:, 1 : 1 + d] = np.einsum("pk,pki->pi", P, node.duals)
            first = np.where(sonic, P[..., None] * [1, -1], first)
            yield node._replace(first=first, state=state), part
