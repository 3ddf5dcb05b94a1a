"""The equations of all regimes on one level, as SNES sees them.

The unknowns are numbered node by node. In an ergodic problem, N = λ, u is 0 at the
first, whose place λ takes.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from ...solvers.discrete import Structure
from ...stencils.sums import rows_of
from ...support.parallel import largest, range_of, total
from ...support.sparse import Rows, interleaved
from .chain import Chain
from .levels import GridLevel
from .rows import RegimeIterate

# The deferred correction is under-relaxed by this factor; with 1, short waves would
# grow.
_RELAXATION = 0.6
# It is updated so many times and then frozen, so that the limiter cannot chatter for
# ever.
_CORRECTIONS = 8
# It is not updated after a step of more than this part of the range of u, whose policy
# is poor.
_LARGE_STEP = 0.5
# In an ergodic problem, multigrid needs this many times the regularising discount.
_NEAR_DISCOUNT = 1e4


@dataclass(frozen=True, eq=False)
class ChainSystem:
    """The equations on one level, for fixed parameters; collective."""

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
        return Rows(len(self.chains) * self.level.numbering.count, self.level.comm)

    @property
    def place_of_constant(self) -> tuple[slice, int]:
        """The place of λ in this rank's unknowns; empty if it is on another."""
        return slice(int(self.level.numbering.first == 0)), 0

    def linearise(self, z: np.ndarray, stage: np.ndarray | None) -> "ChainIterate":
        """Return the equations at z; the `stage` is their `deferred` values."""
        return ChainIterate(self, z, stage)

    def start(
        self, u: np.ndarray, constant: float = 0.0, corrected: bool = False
    ) -> "ChainIterate":
        """Return them at a guess, which is given by (node, regime)."""
        z = u = np.column_stack([*map(Chain.admissible, self.chains, u.T)])
        if self.structure.has_null_space:
            u = u - total(self.level.comm, u[self.place_of_constant])
            z = u.copy()
            z[self.place_of_constant] = constant
        return self.linearise(z, u if corrected else None)


@dataclass(frozen=True, eq=False)
class ChainIterate:
    """The equations at one iterate; collective. Arrays have a column for each regime.

    Attributes
    ----------
    z
        This rank's unknowns.
    deferred, steps
        The values that the correction is read from, and how often they were updated.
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
        if not self.system.structure.has_null_space:
            return z, 0.0
        u, place = z.copy(), self.system.place_of_constant
        u[place] = 0
        return u, total(self.system.level.comm, z[place])

    @cached_property
    def _values(self) -> tuple[np.ndarray, float]:
        return self._unknowns(self.z)

    @property
    def u(self) -> np.ndarray:
        """The values at this rank's nodes."""
        return self._values[0]

    @property
    def constant(self) -> float:
        """λ."""
        return self._values[1]

    @cached_property
    def parts(self) -> list[RegimeIterate]:
        """The policy in each regime."""
        deferred = self.deferred
        return [
            RegimeIterate(
                chain,
                self.u,
                j,
                self.constant,
                None if deferred is None else deferred[:, j].copy(),
                self.speeds[j] if self.speeds else 0.0,
                self.damped,
            )
            for j, chain in enumerate(self.system.chains)
        ]

    def moved(self, z: np.ndarray) -> Self:
        """Return the equations at the next iterate, with the correction updated.

        This one's policy is forgotten, so that a run holds only one at a time.
        """
        parts = vars(self).pop("parts", [])
        u, deferred, steps = self._unknowns(z)[0], self.deferred, self.steps
        comm = self.system.level.comm
        large = _LARGE_STEP * range_of(comm, self.u if deferred is None else deferred)
        if not largest(comm, abs(u - self.u)) <= large:
            if deferred is None:
                return replace(self, z=z, steps=0, speeds=())
            # A constant, such as the first guess, gives no correction to keep.
            return replace(self, z=z, deferred=deferred if large else u, speeds=())
        if deferred is not None and steps < _CORRECTIONS:
            share = _RELAXATION if largest(comm, abs(u - deferred)) <= large else 1
            deferred = deferred + share * (u - deferred)
        late = parts if steps >= _CORRECTIONS else []
        speeds = tuple(part.at_sites[0].speeds for part in late)
        return replace(self, z=z, deferred=deferred, steps=steps + 1, speeds=speeds)

    def forget(self) -> Self:
        """Free the policy, which is found again if it is read; return the iterate."""
        vars(self).pop("parts", None)
        return self

    def reweighted(self) -> Self:
        """Return the equations; they have no weights."""
        return self

    def column(self, name: str) -> np.ndarray:
        """Return a member of each regime's `RegimeRows`."""
        return np.column_stack([getattr(part.rows, name) for part in self.parts])

    @cached_property
    def residual(self) -> np.ndarray:
        """The residual, by (node, regime)."""
        return self.column("residual")

    def matrix(self, whole: bool = True) -> csr_array:
        """Return this rank's rows of the Jacobian, which is a Z-matrix but for λ.

        Unless it is to be `whole`, it is for a preconditioner: it leaves out the far
        links, and has a small discount in place of the column of λ.
        """
        factors = self.column("free") / self.column("scale")
        others = [
            part.nonlocal_rates(whole, -factor)
            for part, factor in zip(self.parts, factors.T, strict=True)
        ]
        matrix = interleaved([part.rows.matrix() for part in self.parts], others)
        if self.system.structure.has_null_space and not whole:
            discounts = _NEAR_DISCOUNT * self.column("killing") * factors
            first = len(self.parts) * self.system.level.numbering.first
            matrix = matrix + rows_of(discounts.reshape(-1, 1), first, matrix.shape[1])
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
        # These omit the actions' landings, so a NaN marks every such matrix as new.
        found += [np.full(1, np.nan) for part in self.parts if part.interventions]
        return np.concatenate(found) if found[1:] else found[0]

    @property
    def energy(self) -> float:
        """η²."""
        return sum(part.energy for part in self.parts)
