"""The local Lax–Friedrichs Hamiltonian of a general F."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ....elements.confinement import restrict
from ....problems.jet import slices, unpack
from ....stencils.frames import Kind
from ..differences import NodalDifferences
from .base import Hamiltonian
from .node import Node


class LaxFriedrichs(Hamiltonian):
    """F at the mean of the one-sided differences, with an artificial viscosity."""

    def _linearised(
        self, differences: NodalDifferences
    ) -> tuple[Node, np.ndarray, np.ndarray]:
        """Return the nodes with their p, F's tangent there, and the confined vectors.

        Across a confined side there is one difference, and p keeps the drift inside.
        """
        d, node, p = self.d, self._nodes(differences), slices(self.d)[0]
        confined = self.level.stencils.kinds[self.node] == Kind.CONFINES
        first = node.first.reshape(-1, d, 2).copy()
        evaluate = self._evaluators["tangent"]
        first[confined, 0] = -first[confined, 1]
        node.state[:, p] = np.einsum("pk,pki->pi", first @ [0.5, -0.5], node.duals)
        tangent, stuck = evaluate(node.state), np.zeros_like(confined)
        for k in np.flatnonzero(confined.any(axis=0)):
            rows = np.flatnonzero(confined[:, k])
            tangent[rows], shift, stuck[rows, k] = restrict(
                evaluate.at(rows), node.state[rows], node.duals[rows, k], 0
            )
            node.state[rows, p] += shift
        # In a corner, the second side may have turned the drift out through the first.
        rows, side = np.nonzero(confined & ~stuck)
        b, axes = unpack(tangent, d)[1], self.level.stencils.axes[self.node][rows, side]
        outward = np.einsum("pi,pi->p", node.duals[rows, side], b[rows]).clip(0)
        np.subtract.at(b, rows, outward[:, None] * axes)
        return node._replace(first=first), tangent, confined

    def _inputs(self, differences: NodalDifferences) -> list[np.ndarray]:
        node, tangent, confined = self._linearised(differences)
        least = np.broadcast_to(differences.speeds, confined.shape)
        return [*node.given, tangent, least, confined]

    def mixture(self, differences: NodalDifferences) -> Iterator[tuple[Node, Any]]:
        """Yield the nodes, with the p at which F was read."""
        yield self._linearised(differences)[0], 1.0
