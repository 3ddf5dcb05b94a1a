"""One regime's equations at an iterate, and their matrix for the best policy there.

Each row is divided by the rate at which the chain leaves its node, so a residual has
the units of u. Stopping on an obstacle is one more control, and so is the exit through
a Dirichlet side.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ...stencils.directions import Directions
from ...stencils.subgradients import SubgradientFaces
from ...support.parallel import largest, total
from .actions import PENALTY_RATE, Interventions
from .chain import Chain
from .differences import NodalDifferences
from .generator import Generator
from .hamiltonian.base import HamiltonianValue

# Without a discount, a policy that never exits has a singular matrix. So the matrix,
# but not the residual, has this one, relative to the rate of crossing the domain.
_REGULARISING_DISCOUNT = 1e-7


@dataclass(frozen=True, eq=False)
class RegimeIterate:
    """The controls and actions that are best for an iterate; collective.

    Attributes
    ----------
    all_regimes, regime, constant
        The values by (node, regime); this regime's number; and λ.
    deferred, speeds
        As in `NodalDifferences`.
    damped
        Whether the matrix has |c| in place of c. Where f depends on u, Newton's step
        from afar could otherwise go the wrong way.
    """

    chain: Chain
    all_regimes: np.ndarray
    regime: int
    constant: float
    deferred: np.ndarray | None
    speeds: np.ndarray | float
    damped: bool

    @cached_property
    def u(self) -> np.ndarray:
        """The regime's own values."""
        return np.ascontiguousarray(self.all_regimes[:, self.regime])

    @cached_property
    def differences(self) -> NodalDifferences:
        """The differences of u."""
        chain, (q, k, node) = self.chain, self.chain.exits
        formula, left_side = int(self.deferred is None), self.constant
        if shift := chain.data.time_shifts[formula]:
            left_side = shift * (self.u - chain.data.past[:, formula])
        return NodalDifferences(
            chain.level,
            self.u,
            self.deferred,
            q - k * self.u[node],
            self.speeds,
            chain.hamiltonian.kernels.has_no_cycles,
            chain.links(self.all_regimes) if chain.links else None,
            left_side,
        )

    @cached_property
    def _found(self) -> tuple[HamiltonianValue, Directions]:
        hamiltonian = self.chain.hamiltonian
        with np.errstate(all="ignore"):
            return hamiltonian(self.differences), hamiltonian.directions

    @cached_property
    def at_sites(self) -> tuple[HamiltonianValue, np.ndarray]:
        """The Hamiltonian at each site, and the site's share in its node's."""
        hamiltonian, found = self.chain.hamiltonian, self._found[0]
        node = hamiltonian.sites.node
        if isinstance(hamiltonian.node, slice):
            return found, np.ones(len(node))
        firsts = np.flatnonzero(np.diff(node, prepend=-1))
        merit = np.nan_to_num(found.merit, nan=-np.inf)
        best = merit == np.maximum.reduceat(merit, firsts)[node]
        # A diffusion visits every orthant, for a time in inverse proportion to A there.
        noise = found.noise.sum(axis=1)
        mixing = np.logical_and.reduceat(noise > found.drift.sum(axis=1), firsts)[node]
        mixing &= not hamiltonian.kernels.equation.controls
        shares = np.divide(1, noise, out=best.astype(float), where=mixing)
        return found, shares / np.add.reduceat(shares, firsts)[node]

    @property
    def directions(self) -> Directions:
        """The vectors of the second differences."""
        return self._found[1]

    @cached_property
    def continuation(self) -> HamiltonianValue:
        """The Hamiltonian without actions; a random walk's where it is not finite."""
        (found, shares), hamiltonian = self.at_sites, self.chain.hamiltonian
        if not isinstance(hamiltonian.node, slice):
            used = np.flatnonzero(shares)
            mean = csr_array(
                (shares[used], (hamiltonian.node[used], used)),
                shape=(len(self.differences.first_differences), len(shares)),
            )
            found = HamiltonianValue(*(mean @ part for part in found))
        if (bad := ~np.isfinite(found.value)).any():
            first = self.differences.first_differences[bad]
            found = HamiltonianValue(*(part.copy() for part in found))
            found.value[bad], found.merit[bad] = first.sum(axis=1), np.nan
            found.drift[bad], found.noise[bad] = 1, 0
            found.c[bad], found.A[bad], found.links[bad] = 0, 0, 0
        return found

    @cached_property
    def time_shifts(self) -> np.ndarray:
        """The factors in ∂u/∂t of u − history, for BDF2, and of u − last, for Euler.

        BDF2 counts in full where the diffusion dominates, since u has no kink there.
        """
        data = self.chain.data
        share = np.zeros(len(self.differences.first_differences))
        if self.deferred is not None and data.time_shifts.any():
            smoothed = self.continuation.noise.sum(1) > self.continuation.drift.sum(1)
            share = np.maximum(data.share_of_bdf2(self.deferred), smoothed)
        return np.column_stack([share, 1 - share]) * data.time_shifts

    @cached_property
    def _without_actions(self) -> "RegimeRows":
        return RegimeRows(
            self.chain,
            self.differences,
            self.continuation,
            self.directions,
            self.time_shifts,
            self.constant,
            self.damped,
            self.chain.prescribed[0],
        )

    @cached_property
    def interventions(self) -> tuple[Interventions, np.ndarray] | None:
        """The actions that are taken, and their penalty rates."""
        if not (actions := self.chain.actions):
            return None
        plain, level = self._without_actions, self.chain.level
        continuation = -np.where(plain.prescribed, plain.residual, plain.unconstrained)
        interventions = actions.best(self.all_regimes, self.differences, continuation)
        interventions = interventions.replaced(
            plain.prescribed & ~self.chain.exit_is_optional, actions.none()
        )
        # Where the state all but rests, an action must still outrun the running cost.
        typical = total(level.comm, plain.scale) / level.numbering.size
        costly = np.minimum(
            abs(self.continuation.value) / (largest(level.comm, abs(self.u)) or 1),
            typical,
        )
        rates = np.where(plain.prescribed, 1, np.fmax(plain.scale, costly))
        return interventions, PENALTY_RATE * rates * (interventions.which >= 0)

    @cached_property
    def rows(self) -> "RegimeRows":
        """The rows, with the penalty terms of the actions."""
        plain = self._without_actions
        if not self.interventions:
            return plain
        (taken, rate), found = self.interventions, self.continuation
        # On a Dirichlet side the alternative to acting is to exit, say at the rate 1.
        acts_on_side = plain.prescribed & (taken.which >= 0)
        inside = ~acts_on_side[:, None]
        value = np.where(acts_on_side, -plain.residual, found.value)
        found = found._replace(
            value=value + rate * taken.gain,
            rates=found.rates * inside,
            c=np.where(acts_on_side, 1, found.c),
            links=found.links * inside,
        )
        found.drift[:] += rate[:, None] * taken.drift
        return replace(
            plain,
            hamiltonian=found,
            time_shifts=self.time_shifts * inside,
            prescribed=plain.prescribed & ~acts_on_side,
            nonlocal_rate=rate * taken.is_nonlocal,
        )

    @property
    def continues(self) -> np.ndarray:
        """Whether the state neither stops nor acts at each node."""
        return self.rows.free & (
            self.interventions[0].which < 0 if self.interventions else True
        )

    def nonlocal_rates(self, whole: bool, scales: np.ndarray) -> list[csr_array]:
        """Return the rates of the links and of the nonlocal actions, with rows scaled.

        They are matrices on the unknowns of all regimes. See `Links.weighted`.
        """
        links, weights = self.chain.links, scales[:, None] * self.rows.hamiltonian.links
        found = [links.weighted(weights, whole)] if links else []
        if self.interventions:
            taken, rate = self.interventions
            columns = self.chain.level.numbering.size * self.all_regimes.shape[1]
            found.append(taken.matrix(scales * rate, columns))
        return found

    @property
    def squares(self) -> np.ndarray:
        """The squared distance of the one-sided gradients from their mean."""
        stencils = self.chain.level.stencils
        first = self.differences.straightened(self.differences.first_differences)
        halves = (first[:, ::2] + first[:, 1::2]) * stencils.two_sided / 2
        gap = np.einsum("pk,pki->pi", halves, stencils.duals)
        return np.einsum("pi,pi->p", gap, gap)

    @cached_property
    def energy(self) -> float:
        """η², the integral of the `squares`."""
        level = self.chain.level
        return total(level.comm, self.squares @ level.stencils.volumes)

    def gradient(self) -> np.ndarray:
        """Return the mean of the one-sided gradients."""
        return self.differences.gradient(self.differences.first_differences)


@dataclass(frozen=True, eq=False)
class RegimeRows:
    """The discrete equations for one policy; collective.

    Attributes
    ----------
    hamiltonian
        The Hamiltonian's value and rates, with any actions' penalty terms.
    prescribed
        Whether u is given at each node.
    nonlocal_rate
        The penalty rate of an action that is no drift.
    """

    chain: Chain
    differences: NodalDifferences
    hamiltonian: HamiltonianValue
    directions: Directions
    time_shifts: np.ndarray
    constant: float
    damped: bool
    prescribed: np.ndarray
    nonlocal_rate: np.ndarray | float = 0.0

    @cached_property
    def generator(self) -> Generator:
        """That of the drift, with the limiter's factors, and of the diffusion."""
        drift = self.hamiltonian.drift * self.differences.factors
        return Generator(self.chain, self.directions, drift, self.hamiltonian.noise)

    @cached_property
    def _leaving(self) -> np.ndarray:
        """The rate of moving to another node or regime."""
        return (
            self.generator.leaving
            + self.hamiltonian.links.sum(axis=1)
            + self.nonlocal_rate
        )

    @cached_property
    def killing(self) -> np.ndarray:
        """The killing rate: the discount, the shift of ∂u/∂t, and the rate of exits."""
        level, crossing = self.chain.level, self.generator.crossing
        c = abs(self.hamiltonian.discount) if self.damped else self.hamiltonian.discount
        c = c + self.time_shifts @ np.ones(2) + self.generator.exiting
        typical = total(level.comm, crossing) / level.numbering.size or 1.0
        least = _REGULARISING_DISCOUNT * np.where(crossing > 0, crossing, typical)
        return np.where(c == 0, least, c)

    @cached_property
    def scale(self) -> np.ndarray:
        """What each row is divided by."""
        return self._leaving + abs(self.killing)

    @cached_property
    def unconstrained(self) -> np.ndarray:
        """The residual without the obstacles and the given values."""
        change = self.differences.u[:, None] - self.chain.data.past[:, :2]
        rate = np.einsum("pi,pi->p", self.time_shifts, change)
        return (rate + self.constant - self.hamiltonian.value) / self.scale

    @cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray]:
        data, residual = self.chain.data, self.unconstrained
        u, contact = self.differences.u, np.zeros(len(residual), int)
        if data.obstacles is not None:
            above, below = u - data.obstacles.T
            contact = np.where(above <= residual, -1, below >= residual)
            residual = np.clip(residual, below, above)
        prescribed, values = self.prescribed, self.chain.prescribed[1]
        return np.where(prescribed, u - values, residual), contact * ~prescribed

    @property
    def residual(self) -> np.ndarray:
        """The residual of the complementarity problem."""
        return self._rows[0]

    @property
    def contact(self) -> np.ndarray:
        """−1 where the lower obstacle is the best control, and 1 where the upper is."""
        return self._rows[1]

    @cached_property
    def free(self) -> np.ndarray:
        """Whether the equation holds at each node."""
        return (self.contact == 0) & ~self.prescribed

    def matrix(self) -> csr_array:
        """Return the Jacobian on this regime's nodes, without the nonlocal rates."""
        diagonal = np.where(self.free, (self._leaving + self.killing) / self.scale, 1)
        return self.generator.matrix(diagonal, self.free / self.scale)

    def signature(self) -> np.ndarray:
        """Return numbers that change when the matrix does; NaN if none would tell."""
        if isinstance(self.directions, SubgradientFaces):
            return np.full(1, np.nan)
        rates = self.generator.drift, self.generator.noise
        columns = np.column_stack([*rates, self.killing, self.hamiltonian.links])
        columns *= (self.free / self.scale)[:, None]
        return columns.ravel()
