"""The generator Q of a process: (Q y)ᵢ is the rate at which the mean of y changes.

Its transpose moves mass. No entry off the diagonal is negative, so no mass is; and a
row sums to zero unless the state ends there, so none is lost. Everything is collective.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse import csr_array

from ..support.parallel import anywhere
from ..support.sparse import interleaved
from .rates import Rates


class ForwardOperator:
    """Q for all regimes, as a mean over some times. Arrays are by (node, regime, ...).

    `shares` has each time's weight and its regimes' rates, and the first says where the
    state stops. A `load` adds to the derivatives that those rates keep.
    """

    def __init__(
        self, shares: Sequence[tuple[float, list[Rates]]], dies: bool = False
    ) -> None:
        self.shares, self._dies, regimes = shares, dies, shares[0][1]
        self.level, self._edges = regimes[0].chain.level, [r.edges for r in regimes]
        self.free = np.column_stack([rates.free for rates in regimes])
        self.at_nodes = np.stack([rates.at_nodes for rates in regimes], axis=1)
        self._first, self._κ = np.zeros(
            (2, *self.free.shape, 2 * self._edges[0].stencils.node_set.d)
        )
        for share, j, rates in self._parts():
            self._first[:, j] += share * rates.first * self.free[:, j, None]
            self._κ[:, j] += share * rates.κ
        self.is_limited = self._edges[0].on_a_grid and anywhere(
            self.level.comm, self._κ
        )
        self.has_far_jumps = any(
            r.chain.links.far.any() for r in regimes if r.chain.links
        )

    @property
    def rates(self) -> list[Rates]:
        """Those of every share and regime."""
        return [rates for _, _, rates in self._parts()]

    def _parts(self) -> Iterator[tuple[float, int, Rates]]:
        return ((w, j, r) for w, regimes in self.shares for j, r in enumerate(regimes))

    def leaving(self) -> np.ndarray:
        """Return the rate of leaving each node."""
        found = np.zeros(self.free.shape)
        for share, j, rates in self._parts():
            found[:, j] += share * rates.local(1.0, self._dies)[1]
        return found

    def shifted(
        self, shift: np.ndarray | float, factors: np.ndarray | None
    ) -> tuple[tuple[csr_array, csr_array | None], np.ndarray]:
        """Return this rank's rows of shift − Q, and the rates of the exits.

        With far jumps, the matrix without them follows. Where the state ends, the row
        is the identity's, and the rates are the exits' shares.
        """
        diagonal, exits = np.where(self.free, shift, 1.0), self.at_nodes.copy()
        blocks: list[list[csr_array]] = [[] for _ in self._edges]
        for share, j, rates in self._parts():
            scales = share * self.free[:, j]
            own = 1.0 if factors is None else factors[:, j]
            generator, leaving, ending = rates.local(own, self._dies)
            exits[:, j] += scales[:, None] * ending
            leaving = scales * leaving + (0 if blocks[j] else diagonal[:, j])
            blocks[j].append(generator.matrix(leaving, scales))
        local = [sum(own[1:], own[0]) for own in blocks]
        columns, matrices = self.level.numbering.size * len(local), []
        for whole in (True, False)[: 1 + self.has_far_jumps]:
            others: list[list[csr_array]] = [[] for _ in local]
            for share, j, rates in self._parts():
                others[j] += rates.nonlocal_rates(
                    whole, -share * self.free[:, j], columns
                )
            matrices.append(interleaved(local, others))
        return (matrices[0], matrices[1] if self.has_far_jumps else None), exits

    def load(
        self,
        masses: np.ndarray,
        y: np.ndarray,
        at_exits: np.ndarray,
        factors: np.ndarray | None,
    ) -> np.ndarray:
        """Add the derivatives of masses · Q y, and return those by the factors."""
        by_factors, masses = np.zeros(self._first.shape), masses * self.free
        for share, j, rates in self._parts():
            weights = share * masses[:, j, None]
            first, others = rates.differences(y, at_exits[j], self._dies)
            by_factors[:, j] += weights * first * rates.first
            first = first if factors is None else first * factors[:, j]
            rates.by_first = rates.by_first + weights * first
            rates.by_others = rates.by_others + weights * others
        return by_factors

    def _flows(self, masses: np.ndarray) -> np.ndarray:
        return self._first * np.maximum(masses, 0)[..., None]

    def factors(self, masses: np.ndarray) -> np.ndarray:
        """Return the limiter's factors for these masses."""
        flows = self._flows(masses)
        found = [
            e.factors(flows[:, j], self._κ[:, j]) for j, e in enumerate(self._edges)
        ]
        return np.stack(found, axis=1)

    def load_factors(
        self, masses: np.ndarray, loads: np.ndarray, by_flows: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Add the derivatives of loads · `factors`, and return those by the masses.

        Any other derivatives by the flows, which are rates times masses, go with them.
        """
        flows, found = self._flows(masses), []
        for j, edges in enumerate(self._edges):
            found.append(edges.by_flows(flows[:, j], self._κ[:, j], loads[:, j]))
        through, by_κ = np.moveaxis(np.array(found), 0, 2)
        by_flows = (by_flows + through) * (self.free & (masses > 0))[..., None]
        for share, j, rates in self._parts():
            rates.by_first = (
                rates.by_first + share * by_flows[:, j] * masses[:, j, None]
            )
            rates.by_κ = rates.by_κ + share * by_κ[:, j]
        return (by_flows * self._first).sum(axis=2)

    def antidiffusion(self, masses: np.ndarray) -> np.ndarray:
        """Return what the limiter's factors add to Qᵀ masses."""
        if not self.is_limited:
            return np.zeros(masses.shape)
        flows = (self.factors(masses) - 1) * self._flows(masses)
        differences = (edges.stencils.first_differences for edges in self._edges)
        return np.column_stack(
            [D.transposed(flows[:, j].ravel()) for j, D in enumerate(differences)]
        )

    def load_antidiffusion(self, masses: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Add the derivatives of y · `antidiffusion`; return those by the masses."""
        if not self.is_limited:
            return np.zeros(masses.shape)
        rises = np.zeros(self._first.shape)
        for j, edges in enumerate(self._edges):
            rises[:, j] = edges.stencils.first_differences(y[:, j].copy()).reshape(
                -1, rises.shape[2]
            )
        by_flows = rises * (self.factors(masses) - 1)
        return self.load_factors(masses, rises * self._flows(masses), by_flows)
