"""The chains of all regimes on one level, as SNES sees them.

The unknowns are numbered node by node. Where the equation reads N = λ, u is 0 at the
first, which stands for λ.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array, diags_array

from ...solvers.discrete import Structure
from ...stencils.sums import rows_of
from ...support.parallel import gathered
from ...support.sparse import Rows, interleaved
from .chain import Chain
from .levels import GridLevel
from .rows import RegimeIterate

# The corrections follow this part of each step. With all of it, short waves would grow.
_RELAXATION = 0.6
# They follow so many steps and then stay, so that a limiter cannot chatter for ever.
_CORRECTIONS = 8
# They do not follow a step of more than this part of the range of u: its policy is
# poor.
_WILD = 0.5
# Multigrid needs this many times the tiny discount that makes a factorisation regular.
_NEAR_DISCOUNT = 1e4


@dataclass(frozen=True, eq=False)
class ChainSystem:
    """The equations on one level, for the data as they were read; collective."""

    chains: list[Chain]
    structure: Structure

    @property
    def level(self) -> GridLevel:
        """The first regime's level. The others have the same nodes, but other sides."""
        return self.chains[0].level

    def zero(self) -> np.ndarray:
        """Return u = 0, by (node, regime)."""
        return np.zeros((len(self.level.nodes), len(self.chains)))

    def assembler(self) -> Rows:
        """Return a new assembler of its linearisations."""
        own = self.level.own
        return Rows(len(self.chains) * (own.stop - own.start), self.level.comm)

    def linearise(self, z: np.ndarray, stage: np.ndarray | None) -> "ChainIterate":
        """Return the equations at z, corrected as for these values at all nodes."""
        return ChainIterate(self, z, stage)

    def start(self, u: np.ndarray, constant: float, corrected: bool) -> "ChainIterate":
        """Return them at a guess, which is given by (node, regime)."""
        z = u = np.column_stack([*map(Chain.admissible, self.chains, u.T)])
        if self.structure.has_null_space:
            u = u - u[0, 0]
            z = np.append(constant, u.ravel()[1:]).reshape(u.shape)
        return self.linearise(z[self.level.own], u if corrected else None)


@dataclass(frozen=True, eq=False)
class ChainIterate:
    """The equations at one iterate; collective. Arrays have a column for each regime.

    Attributes
    ----------
    deferred, steps
        The values that the corrections are read from, and the steps they followed.
    speeds, damped
        Those of each `RegimeIterate`.
    """

    system: ChainSystem
    z: np.ndarray
    deferred: np.ndarray | None
    steps: int = 0
    speeds: tuple[np.ndarray, ...] = ()
    damped: bool = False
    bounds = None

    def _unknowns(self, z: np.ndarray) -> tuple[np.ndarray, float]:
        u, constant = gathered(self.system.level.comm, z), 0.0
        if self.system.structure.has_null_space:
            constant, u[0, 0] = u[0, 0], 0
        return u, constant

    @cached_property
    def _values(self) -> tuple[np.ndarray, float]:
        return self._unknowns(self.z)

    @property
    def u(self) -> np.ndarray:
        """The values at all nodes."""
        return self._values[0]

    @property
    def constant(self) -> float:
        """λ."""
        return self._values[1]

    @cached_property
    def parts(self) -> list[RegimeIterate]:
        """The policy in each regime."""
        return [
            RegimeIterate(
                chain,
                self.u,
                j,
                self.constant,
                None
                if self.deferred is None
                else np.ascontiguousarray(self.deferred[:, j]),
                self.speeds[j] if self.speeds else 0.0,
                self.damped,
            )
            for j, chain in enumerate(self.system.chains)
        ]

    def moved(self, z: np.ndarray) -> Self:
        """Return the equations at the next iterate, which the corrections follow."""
        u, deferred, steps = self._unknowns(z)[0], self.deferred, self.steps
        wild = _WILD * np.ptp(self.u if deferred is None else deferred)
        if not abs(u - self.u).max() <= wild:
            deferred, steps = (
                (None, 0) if deferred is None else (deferred if wild else u, steps)
            )
            return replace(self, z=z, deferred=deferred, steps=steps, speeds=())
        if deferred is not None and steps < _CORRECTIONS:
            share = _RELAXATION if abs(u - deferred).max() <= wild else 1
            deferred = deferred + share * (u - deferred)
        late = self.parts if steps >= _CORRECTIONS else []
        speeds = tuple(part.at_sites[0].speeds for part in late)
        return replace(self, z=z, deferred=deferred, steps=steps + 1, speeds=speeds)

    def reweighted(self) -> Self:
        """Return the equations; they have no weights."""
        return self

    def column(self, name: str) -> np.ndarray:
        """Return a member of each regime's `RegimeRows`."""
        return np.column_stack([getattr(part.rows, name) for part in self.parts])

    @cached_property
    def residual(self) -> np.ndarray:
        """The rows."""
        return self.column("residual")

    def matrix(self, whole: bool = True) -> csr_array:
        """Return this rank's rows, in which no entry off the diagonal is positive.

        Unless it is to be `whole`, it leaves out the far links, and has a small
        discount in place of the column of λ.
        """
        factors = self.column("free") / self.column("scale")
        is_nonlocal = [
            [diags_array(-factor) @ moves for moves in part.elsewhere(whole)]
            for part, factor in zip(self.parts, factors.T, strict=True)
        ]
        matrix = interleaved([part.rows.matrix() for part in self.parts], is_nonlocal)
        if self.system.structure.has_null_space and not whole:
            pulls = _NEAR_DISCOUNT * self.column("ending") * factors
            first = len(self.parts) * self.system.level.own.start
            matrix = matrix + rows_of(pulls.reshape(-1, 1), first, matrix.shape[1])
        elif self.system.structure.has_null_space:
            matrix.data[matrix.indices == 0] = 0
            entries = (
                factors.ravel(),
                np.zeros(factors.size, int),
                np.arange(factors.size + 1),
            )
            matrix = matrix + csr_array(entries, shape=matrix.shape)
        return matrix

    def signature(self) -> np.ndarray:
        """Return numbers that change when the matrix does."""
        found = [part.rows.signature() for part in self.parts]
        # Where an action leads is no number that could be near another.
        found += [np.full(1, np.nan) for part in self.parts if part.interventions]
        return np.concatenate(found)

    @property
    def energy(self) -> float:
        """η²."""
        return sum(part.energy for part in self.parts)
