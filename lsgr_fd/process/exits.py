"""The places at which a process ends, under the names that the user gave them.

Everything is collective.
"""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from ..elements.partition import named_facets
from ..problems.places import Part
from ..schemes.monotone.regime_levels import RegimeLevels
from ..support.halos import Numbering
from ..support.parallel import anywhere, gathered
from .process import Regime

STOPPED = "stopped"


def _parts(levels: RegimeLevels) -> Iterator[tuple[Hashable, np.ndarray]]:
    """Yield the name of each part of the boundary that absorbs, and its facets.

    Where the condition names none, they are the mesh's markers.
    """
    partition, parameters = levels.boundary.partition, levels.equation.parameters
    for patch in (
        p for p in partition.patches if p.given.kind in ("dirichlet", "robin")
    ):
        facets, left = partition.facets, patch.mask.copy()
        for marker in [*(patch.given.markers or sorted(facets.marked)), None]:
            mask = left.copy()
            if marker is not None:
                mask &= named_facets(facets, (marker,), patch.given.kind, parameters)
            left &= ~mask
            if anywhere(patch.comm, mask):
                name = marker.key if isinstance(marker, Part) else marker
                yield "on_boundary" if name is None else name, mask


class Exits:
    """The exits of all regimes. A table has a column for each of their `names`."""

    def __init__(self, regimes: Sequence[Regime]) -> None:
        members = [regime.levels for regime in regimes]
        parts = [[*_parts(levels)] for levels in members]
        names = [name for own in parts for name, _ in own]
        names += [t.key for levels in members for t in levels.equation.targets]
        names += [STOPPED for levels in members if levels.equation.obstacles]
        self.names = [*dict.fromkeys(names)]
        self._walls = [*map(self._of_walls, members, parts)]

    def _table(self, names: Sequence[Hashable]) -> np.ndarray:
        return np.eye(len(self.names))[[*map(self.names.index, names)]]

    def _of_walls(
        self, levels: RegimeLevels, parts: list[tuple[Hashable, np.ndarray]]
    ) -> np.ndarray:
        """Return the exit of each row of `BoundaryNodes`."""
        partition, rows = levels.boundary.partition, [self._table([])]
        table = np.zeros((partition.facets.count, len(self.names)))
        for name, mask in parts:
            table[mask] = self._table([name])
        for patch, points in zip(
            partition.patches, levels.boundary_nodes.points, strict=True
        ):
            each = len(points.x) // max(patch.mask.sum(), 1)
            rows.append(gathered(patch.comm, table[patch.mask].repeat(each, axis=0)))
        return np.vstack(rows)

    def _of_targets(self, levels: RegimeLevels, entries: np.ndarray) -> np.ndarray:
        """Return the exits of these entries of the table of the targets' values."""
        assert levels.target_data
        readers = levels.target_data.readers
        table = self._table([reader.target.key for reader in readers])
        table = table.repeat([len(reader.points.x) for reader in readers], axis=0)
        return Numbering(levels.elements.comm, len(table)).read(table, entries)

    def at_nodes(self, regime: Regime) -> np.ndarray:
        """Return the shares of the exits at each node, if the state ends there."""
        chain, sides = regime.at.chain, regime.levels.boundary_nodes
        nodes, embedded = chain.level.numbering, chain.level.stencils.embedded
        found = np.zeros((nodes.count, len(self.names)))
        rows = nodes.owns(sides.node) & np.isin(sides.side, sides.absorbing)
        np.add.at(
            found, sides.node[rows] - nodes.first, self._walls[regime.at.regime][rows]
        )
        found /= np.maximum(found.sum(axis=1, keepdims=True), 1)
        if embedded:
            inside = embedded.prescribed >= 0
            found[inside] = self._of_targets(regime.levels, embedded.prescribed[inside])
        if regime.levels.equation.obstacles:
            found[(regime.contact != 0) & ~chain.prescribed[0]] = self._table([STOPPED])
        return found

    def of_terms(self, regime: Regime) -> np.ndarray:
        """Return the k of `Chain.exits`, shared among the exits."""
        chain, stencils = regime.at.chain, regime.at.chain.level.stencils
        k = chain.data.conditions[:, 1:2] * self._walls[regime.at.regime]
        found = [stencils.frames.exits @ k]
        if stencils.embedded:
            found.append(self._of_targets(regime.levels, stencils.embedded.entries))
        return np.vstack(found)

    def of_jumps(self, regime: Regime) -> np.ndarray:
        """Return the chance of landing beyond each side, by (node, link, exit)."""
        links = regime.at.chain.links
        assert links
        found = np.zeros((*links.drift.shape[:2], len(self.names)))
        for k, (landed, node, shares) in links.beyond.items():
            walls = self._walls[regime.at.regime][landed.boundary_row]
            np.add.at(found[:, k], node, shares[:, None] * walls)
        return found

    def of_impulses(self, regime: Regime) -> np.ndarray:
        """Return the exit of each node whose impulse lands beyond a side."""
        actions, taken = regime.at.chain.actions, regime.interventions
        assert actions and taken
        sides, d = regime.levels.boundary_nodes, regime.levels.elements.d
        found = np.zeros((len(taken.which), len(self.names)))
        leaves = taken.is_nonlocal & ~taken.weights.any(axis=1)
        for k, action in enumerate(actions.kernels.actions):
            if action.sizes and action.size is not None and sides.absorbing:
                width = int(np.prod(action.size.ufl_shape))
                y = actions.formulas[k](taken.size[:, None, :width])[:, 0, 1 : 1 + d]
                rows = leaves & (taken.which == k)
                # A repeated impulse is followed out, away from its node.
                way = y[rows] - actions.formulas[k].x[rows]
                walls = np.flatnonzero(np.isin(sides.side, sides.absorbing))
                facing = walls[(way @ sides.normal[walls].T).argmax(axis=1)]
                landed = actions.landings(y[rows])
                boundary_row = np.where(landed.side >= 0, landed.boundary_row, facing)
                found[rows] = self._walls[regime.at.regime][boundary_row]
        return found
