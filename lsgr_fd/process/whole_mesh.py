"""All nodes of a chain, on every rank.

Each rank's paths go anywhere, so its part of the nodes would not serve them.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from ufl.core.expr import Expr

from ..geometry.cells import tree
from ..kernels.pointwise import Pointwise
from ..problems.coefficients import gradient
from ..schemes.coupling.landings import Landings
from .process import Regime

# Seen from a node, a side counts as flat if the cosine between its normal and the way
# to its nearest node is at least this.
_FLAT = 0.7


class WholeMesh:
    """What one regime's `PolicyTables` share at all times; making it is collective."""

    def __init__(self, regime: Regime) -> None:
        self._boundary = regime.levels.boundary_nodes
        targets = regime.levels.equation.targets
        self.node_set = nodes = regime.at.chain.level.stencils.node_set.replicated()
        self.landings = Landings(nodes, nodes.numbering.numbers, self._boundary)
        self.level_sets = {
            k: [target.level_set, gradient(target.level_set, nodes.d)]
            for k, target in enumerate(targets)
            if target.level_set is not None
        }
        self._kernels: dict[tuple[int, ...], tuple[Pointwise, Sequence[Expr]]] = {}

    def kernel(self, expressions: Sequence[Expr], symbols: Sequence[Any]) -> Pointwise:
        """Return that of some expressions, which is made only once."""
        if (key := (*map(id, expressions), *map(id, symbols))) not in self._kernels:
            # The expressions are kept too, so that their ids are not used again.
            self._kernels[key] = Pointwise(expressions, symbols), expressions
        return self._kernels[key][0]

    @cached_property
    def to_the_sides(self) -> list[tuple[np.ndarray, ...]]:
        """`PolicyTables.exits` through the Dirichlet sides, if there are any."""
        boundary, x = self._boundary, self.node_set.x
        if not len(rows := np.flatnonzero(np.isin(boundary.side, boundary.absorbing))):
            return []
        distance, nearest = tree(x[boundary.node[rows]]).query(x)
        rows = rows[nearest]
        way, n = x[boundary.node[rows]] - x, boundary.normal[rows]
        depth = np.einsum("pi,pi->p", way, n)
        flat = depth >= _FLAT * distance
        way = np.where(flat[:, None], n, way / np.where(flat, 1, distance)[:, None])
        return [(np.where(flat, depth, distance), way, boundary.side[rows])]
