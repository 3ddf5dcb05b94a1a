"""One regime's discrete equation on one level, with its data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...support.halos import Numbering
from ..coupling.links import Links
from .actions import Actions
from .hamiltonian.base import Hamiltonian
from .levels import GridLevel
from .nodal_data import NodalData


@dataclass(frozen=True, eq=False)
class Chain:
    """One regime's Markov chain on one level, for fixed parameters; collective."""

    level: GridLevel
    hamiltonian: Hamiltonian
    data: NodalData
    links: Links | None
    actions: Actions | None

    def _at_targets(self, entries: np.ndarray) -> np.ndarray:
        """Return these entries of the table of the targets' values."""
        table = self.data.target_data
        return Numbering(self.level.comm, len(table)).read(table, entries)

    @cached_property
    def exits(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The q, k and node of each term q − k u(node) of `Differences.exits`."""
        stencils, frames = self.level.stencils, self.level.stencils.frames
        q, k = (frames.exits @ self.data.conditions).T
        node = frames.nodes.repeat(stencils.node_set.d)
        if not stencils.embedded:
            return q, k, node
        ends = self._at_targets(stencils.embedded.entries)
        every = np.resize(np.arange(len(stencils.node_set.x)), len(ends))
        return (
            np.append(q, ends),
            np.append(k, np.ones(len(ends))),
            np.append(node, every),
        )

    @cached_property
    def prescribed(self) -> tuple[np.ndarray, np.ndarray]:
        """Whether u is given at each node, and its values there; a target wins."""
        data, embedded = self.data, self.level.stencils.embedded
        if not embedded:
            return data.prescribed, data.values
        inside, values = embedded.prescribed >= 0, data.values.copy()
        values[inside] = self._at_targets(embedded.prescribed[inside])
        return data.prescribed | inside, values

    @cached_property
    def exit_is_optional(self) -> np.ndarray:
        """Whether each node is on a Dirichlet side, and may act instead of exiting."""
        embedded = self.level.stencils.embedded
        return (
            self.data.prescribed
            & bool(self.actions)
            & (embedded.prescribed < 0 if embedded else True)
        )

    def admissible(self, u: np.ndarray) -> np.ndarray:
        """Return u within the obstacles, and with the values that are given."""
        if self.data.obstacles is not None:
            u = np.clip(u, *self.data.obstacles.T)
        prescribed, values = self.prescribed
        return np.where(prescribed & ~self.exit_is_optional, values, u)
