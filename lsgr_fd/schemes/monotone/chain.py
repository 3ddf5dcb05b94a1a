"""One equation on one level, with its data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..coupling.links import Links
from .actions import Actions
from .given import Given
from .hamiltonian.base import Hamiltonian
from .jets import Excesses
from .levels import Level


@dataclass(frozen=True, eq=False)
class Chain:
    """The equations on one level, for the data as they were read; collective."""

    level: Level
    hamiltonian: Hamiltonian
    excesses: Excesses
    given: Given
    links: Links | None
    actions: Actions | None

    @cached_property
    def exits(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The q, k and node of each q − ku that a side or a target gives."""
        stencils, frames = self.level.stencils, self.level.stencils.frames
        q, k = (frames.exits @ self.given.conditions).T
        node = frames.nodes.repeat(stencils.web.d)
        if not stencils.cuts:
            return q, k, node
        ends = self.given.aims[stencils.cuts.entries]
        every = np.arange(len(ends)) % len(stencils.web.x)
        return (
            np.append(q, ends),
            np.append(k, np.ones(len(ends))),
            np.append(node, every),
        )

    @cached_property
    def held(self) -> tuple[np.ndarray, np.ndarray]:
        """Whether u is given at each node, and its values there; a target wins."""
        given, cuts = self.given, self.level.stencils.cuts
        if not cuts:
            return given.held, given.values
        inside = cuts.held >= 0
        return given.held | inside, np.where(
            inside, given.aims[cuts.held], given.values
        )

    @cached_property
    def exit_is_optional(self) -> np.ndarray:
        """Whether each node is on a side that gives u, where one may act instead."""
        cuts = self.level.stencils.cuts
        return self.given.held & bool(self.actions) & (cuts.held < 0 if cuts else True)

    def admissible(self, u: np.ndarray) -> np.ndarray:
        """Return values at all nodes, within the obstacles and with the given ones."""
        if self.given.obstacles is not None:
            u = np.clip(u, *self.given.obstacles.T)
        held, values = self.held
        return np.where(held & ~self.exit_is_optional, values, u)
