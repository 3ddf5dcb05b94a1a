"""One regime's equations at an iterate, and their matrix for the best policy there.

Each row is divided by the rate at which the chain leaves its node, so a residual has
the units of u. An obstacle is one more control, and so is the exit through a side that
gives u.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ...stencils.rates import Directions
from ...support.parallel import total
from .actions import PENALTY_RATE, Interventions
from .chain import Chain
from .differences import NodalDifferences
from .generator import Generator
from .hamiltonian.base import HamiltonianValue

# Without a discount, a policy that never leaves has a singular matrix. So the matrix
# has this discount, against the rate of crossing the domain.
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
        Whether the matrix takes growth for decay. Where f reads u, a step from afar
        could otherwise go the wrong way.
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
        """The regime's own values at all nodes."""
        return np.ascontiguousarray(self.all_regimes[:, self.regime])

    @cached_property
    def differences(self) -> NodalDifferences:
        """The differences of u."""
        chain, (q, k, node) = self.chain, self.chain.exits
        return NodalDifferences(
            chain.level,
            chain.truncation,
            self.u,
            self.deferred,
            q - k * self.u[node],
            self.speeds,
            chain.hamiltonian.kernels.cannot_circle,
            chain.links(self.all_regimes) if chain.links else None,
        )

    @cached_property
    def _found(self) -> tuple[HamiltonianValue, Directions]:
        with np.errstate(all="ignore"):
            return self.chain.hamiltonian.linked(
                self.differences
            ), self.chain.hamiltonian.directions

    @cached_property
    def at_sites(self) -> tuple[HamiltonianValue, np.ndarray]:
        """The equation at each site, and the site's share in its node's."""
        hamiltonian, moves = self.chain.hamiltonian, self._found[0]
        of = hamiltonian.sites.of
        if isinstance(hamiltonian.of, slice):
            return moves, np.ones(len(of))
        firsts = np.flatnonzero(np.diff(of, prepend=-1))
        merit, d = np.nan_to_num(moves.merit, nan=-np.inf), hamiltonian.d
        best = merit == np.maximum.reduceat(merit, firsts)[of]
        # Noise carries the state into every orthant, and longest into a quiet one.
        noise = moves.rates[:, 2 * d :].sum(axis=1)
        mixing = np.logical_and.reduceat(
            noise > moves.rates[:, : 2 * d].sum(axis=1), firsts
        )[of]
        mixing &= not hamiltonian.kernels.equation.controls
        shares = np.divide(1, noise, out=best.astype(float), where=mixing)
        return moves, shares / np.add.reduceat(shares, firsts)[of]

    @property
    def directions(self) -> Directions:
        """The vectors that the bends are along."""
        return self._found[1]

    @cached_property
    def continuation(self) -> HamiltonianValue:
        """The equation without actions. A random walk stands in where it is NaN."""
        (moves, shares), hamiltonian = self.at_sites, self.chain.hamiltonian
        if not isinstance(hamiltonian.of, slice):
            used = np.flatnonzero(shares)
            mean = csr_array(
                (shares[used], (hamiltonian.of[used], used)),
                shape=(len(self.differences.first_differences), len(shares)),
            )
            moves = HamiltonianValue(*(mean @ part for part in moves))
        if (lost := ~np.isfinite(moves.value)).any():
            first_differences = self.differences.first_differences[lost]
            moves = HamiltonianValue(*(part.copy() for part in moves))
            moves.value[lost], moves.merit[lost] = first_differences.sum(axis=1), np.nan
            moves.rates[lost] = (
                np.arange(moves.rates.shape[1]) < first_differences.shape[1]
            )
            moves.c[lost], moves.A[lost], moves.links[lost] = 0, 0, 0
        return moves

    @cached_property
    def time_shifts(self) -> np.ndarray:
        """The factors in ∂u/∂t of u − history, and of u − last."""
        given, own = self.chain.given, self.chain.level.own
        share = np.zeros(len(self.differences.first_differences))
        if self.deferred is not None and given.time_shifts.any():
            drift, noise = np.split(
                self.continuation.rates,
                [self.differences.first_differences.shape[1]],
                1,
            )
            smoothed = noise.sum(axis=1) > drift.sum(axis=1)
            share = np.maximum(given.share_of_bdf2(self.deferred)[own], smoothed)
        return np.column_stack([share, 1 - share]) * given.time_shifts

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
            self.chain.prescribed[0][self.chain.level.own],
        )

    @cached_property
    def interventions(self) -> tuple[Interventions, np.ndarray] | None:
        """The actions that are taken, and their rates."""
        if not (actions := self.chain.actions):
            return None
        plain, own = self._without_actions, self.chain.level.own
        continuation = -np.where(plain.prescribed, plain.residual, plain.unbounded)
        interventions = actions.best(self.all_regimes, self.differences, continuation)
        interventions = interventions.replaced(
            plain.prescribed & ~self.chain.exit_is_optional[own], actions.none()
        )
        # Where the state all but rests, an action must still outrun the running cost.
        typical = total(self.chain.level.comm, plain.scale) / len(self.u)
        costly = np.minimum(
            abs(self.continuation.value) / (abs(self.u).max() or 1), typical
        )
        rates = np.where(plain.prescribed, 1, np.fmax(plain.scale, costly))
        return interventions, PENALTY_RATE * rates * (interventions.which >= 0)

    @cached_property
    def rows(self) -> "RegimeRows":
        """The rows, with the actions among their moves."""
        plain = self._without_actions
        if not self.interventions:
            return plain
        (interventions, penalty_rate), moves = self.interventions, self.continuation
        # To wait on a side that gives u is to exit, say at the rate 1.
        exits = plain.prescribed & (interventions.which >= 0)
        continues = ~exits[:, None]
        rates = moves.rates * continues
        rates[:, : interventions.drift.shape[1]] += (
            penalty_rate[:, None] * interventions.drift
        )
        moves = moves._replace(
            value=np.where(exits, -plain.residual, moves.value)
            + penalty_rate * interventions.gain,
            rates=rates,
            c=np.where(exits, 1, moves.c),
            links=moves.links * continues,
        )
        return replace(
            plain,
            moves=moves,
            time_shifts=self.time_shifts * continues,
            prescribed=plain.prescribed & ~exits,
            nonlocal_rate=penalty_rate * interventions.is_nonlocal,
        )

    @property
    def continues(self) -> np.ndarray:
        """Whether the state neither stops nor acts at each node."""
        return self.rows.free & (
            self.interventions[0].which < 0 if self.interventions else True
        )

    def elsewhere(self, whole: bool = True) -> list[csr_array]:
        """Return the rates of the moves that the links and the actions make.

        They are matrices on the unknowns of all regimes. See `Links.weighted`.
        """
        found = (
            [self.chain.links.weighted(self.rows.moves.links, whole)]
            if self.chain.links
            else []
        )
        if self.interventions:
            found.append(
                self.interventions[0].matrix(
                    self.interventions[1], self.all_regimes.size
                )
            )
        return found

    def _vector(self, shares: np.ndarray) -> np.ndarray:
        duals = self.chain.level.stencils.duals[self.chain.level.own]
        parts = np.einsum(
            "pks,pks->pk",
            shares,
            self.differences.first_differences.reshape(shares.shape),
        )
        return np.einsum("pk,pki->pi", parts, duals)

    @cached_property
    def squares(self) -> np.ndarray:
        """The squared distance of the one-sided gradients from their mean."""
        shares = abs(self.differences.shares())
        gap = self._vector(shares * (shares < 1))
        return np.einsum("pi,pi->p", gap, gap)

    @cached_property
    def energy(self) -> float:
        """η²."""
        level = self.chain.level
        return total(level.comm, self.squares @ level.stencils.volumes[level.own])

    def gradient(self) -> np.ndarray:
        """Return the mean of the one-sided gradients."""
        return self._vector(self.differences.shares())


@dataclass(frozen=True, eq=False)
class RegimeRows:
    """The rows that some moves make; collective.

    u is given at the nodes that are `prescribed`. `nonlocal_rate` is the rate of the
    actions that    lead elsewhere.
    """

    chain: Chain
    differences: NodalDifferences
    moves: HamiltonianValue
    directions: Directions
    time_shifts: np.ndarray
    constant: float
    damped: bool
    prescribed: np.ndarray
    nonlocal_rate: np.ndarray | float = 0.0

    @cached_property
    def generator(self) -> Generator:
        """That of the drift, with its corrections, and of the noise."""
        drift, noise = np.split(
            self.moves.rates, [self.differences.first_differences.shape[1]], axis=1
        )
        return Generator(
            self.chain, self.directions, drift * self.differences.factors, noise
        )

    @cached_property
    def _outflow(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rates of leaving each node for others, and for good; and the `scale`."""
        chain, node_set = self.chain, self.chain.level.stencils.node_set
        generator, discount = self.generator, self.moves.discount
        ending = (
            abs(discount) if self.damped else discount
        ) + self.time_shifts @ np.ones(2)
        ending, crossing = ending + generator.exiting, generator.crossing
        typical = total(chain.level.comm, crossing) / len(node_set.x) or 1.0
        pull = _REGULARISING_DISCOUNT * np.where(crossing > 0, crossing, typical)
        ending = np.where(ending == 0, pull, ending)
        moving = generator.leaving + self.moves.links.sum(axis=1) + self.nonlocal_rate
        return moving, ending, moving + abs(ending)

    @property
    def ending(self) -> np.ndarray:
        """The rate at which the chain leaves each node for good."""
        return self._outflow[1]

    @property
    def scale(self) -> np.ndarray:
        """What each row is divided by."""
        return self._outflow[2]

    @cached_property
    def unbounded(self) -> np.ndarray:
        """The rows without the obstacles and the given values."""
        own = self.chain.level.own
        change = self.differences.u[own, None] - self.chain.given.past[own, :2]
        rate = np.einsum("pi,pi->p", self.time_shifts, change)
        return (rate + self.constant - self.moves.value) / self.scale

    @cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray]:
        given, own, residual = self.chain.given, self.chain.level.own, self.unbounded
        u, contact = self.differences.u[own], np.zeros(len(residual), int)
        if given.obstacles is not None:
            above, below = u - given.obstacles[own].T
            contact = np.where(above <= residual, -1, below >= residual)
            residual = np.clip(residual, below, above)
        prescribed, values = self.prescribed, self.chain.prescribed[1][own]
        return np.where(prescribed, u - values, residual), contact * ~prescribed

    @property
    def residual(self) -> np.ndarray:
        """The rows."""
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
        """Return the rows on this regime's nodes, without the moves elsewhere."""
        leaving, ending, scale = self._outflow
        diagonal = np.where(self.free, (leaving + ending) / scale, 1)
        return self.generator.matrix(diagonal, self.free / scale)

    def signature(self) -> np.ndarray:
        """Return numbers that change when the matrix does."""
        columns = np.column_stack([self.moves.rates, self.ending, self.moves.links])
        columns[:, : self.differences.first_differences.shape[1]] *= (
            self.differences.factors
        )
        return ((self.free / self.scale)[:, None] * columns).ravel()
