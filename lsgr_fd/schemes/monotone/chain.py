"""One regime's discrete equation on one level, with its data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..coupling.links import Links
from .actions import Actions
from .differences import TruncationTerms
from .given import Given
from .hamiltonian.base import Hamiltonian
from .levels import GridLevel


@dataclass(frozen=True, eq=False)
class Chain:
    """One regime's Markov chain on one level, for fixed parameters; collective."""

    level: GridLevel
    hamiltonian: Hamiltonian
    truncation: TruncationTerms
    given: Given
    links: Links | None
    actions: Actions | None

    @cached_property
    def exits(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The q, k and node of each term q − k u(node) of `Differences.exits`."""
        stencils, frames = self.level.stencils, self.level.stencils.frames
        q, k = (frames.exits @ self.given.conditions).T
        node = frames.nodes.repeat(stencils.node_set.d)
        if not stencils.cuts:
            return q, k, node
        ends = self.given.target_data[stencils.cuts.entries]
        every = np.arange(len(ends)) % len(stencils.node_set.x)
        return (
            np.append(q, ends),
            np.append(k, np.ones(len(ends))),
            np.append(node, every),
        )

    @cached_property
    def prescribed(self) -> tuple[np.ndarray, np.ndarray]:
        """Whether u is given at each node, and its values there; a target wins."""
        given, cuts = self.given, self.level.stencils.cuts
        if not cuts:
            return given.prescribed, given.values
        inside = cuts.prescribed >= 0
        return given.prescribed | inside, np.where(
            inside, given.target_data[cuts.prescribed], given.values
        )

    @cached_property
    def exit_is_optional(self) -> np.ndarray:
        """Whether each node is on a Dirichlet side, and may act instead of exiting."""
        cuts = self.level.stencils.cuts
        return (
            self.given.prescribed
            & bool(self.actions)
            & (cuts.prescribed < 0 if cuts else True)
        )

    def admissible(self, u: np.ndarray) -> np.ndarray:
        """Return values at all nodes, within the obstacles and with the given ones."""
        if self.given.obstacles is not None:
            u = np.clip(u, *self.given.obstacles.T)
        prescribed, values = self.prescribed
        return np.where(prescribed & ~self.exit_is_optional, values, u)
