"""The generator Q of a process: (Q y)ᵢ is the rate at which the mean of y changes.

Its transpose moves mass. No entry off the diagonal is negative, so no mass is; and a
row sums to zero unless the state ends there, so none is lost.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.sparse import csr_array
from ufl.classes import Zero

from ..adjoint.chain_rows import through_differences
from ..adjoint.differences import differential, sizes
from ..adjoint.terms import Term, Terms, identity, pullback
from ..geometry.points import Points
from ..kernels.pointwise import shared
from ..problems.jet import slices
from ..schemes.coupling.links import net_of
from ..schemes.monotone.generator import Generator
from ..stencils.rates import Directions
from ..support.halos import Numbering
from ..support.parallel import anywhere, largest, require_finite, total
from ..support.sparse import interleaved
from .process import Regime, coefficients_of

# How far inside the boundary the coefficients are read, in spacings.
_INSIDE = 1e-8
# The penalty rate at which an action is taken, over the fastest other rate. The nodes
# where it is taken keep 1 part in this of the mass.
_PENALTY = 1e6
# A rate below this part of a node's whole drift is the error of a multiplier's search.
_AT_REST = 1e-3
# A correlation this small needs the same stencil as any that a difference quotient
# tries.
_CORRELATION = 1e-3


class Rates:
    """One regime's transition rates under a policy. Every method is collective.

    They are a pointwise function of the data and of `Policy.states`. A confined side
    needs no nonlocal_parts, since no difference leads out of it.

    Attributes
    ----------
    values
        By node: the rates along the first and the second differences, the discount, and
        the rates of the jumps and of the changes of regime.
    free, stops_anywhere
        Whether the state goes on from each of this rank's nodes, and whether it stops
        on an obstacle at any.
    """

    def __init__(self, regime: Regime, to_differentiate: bool = False) -> None:
        self._policy, self._at = regime.policy, regime.at
        self.chain = regime.at.chain
        elements, level = regime.levels.elements, self.chain.level
        stencils = level.stencils
        self._d = elements.d
        kernels = self._policy.hamiltonian
        equation = kernels.equation
        noise, b, c, _, *weights = coefficients_of(equation)
        objective = equation.sense * equation.written_residual
        kernel = kernels.maximum(objective, [noise, b, c, *weights])
        inward = np.einsum("pk,pki->pi", stencils.kinds > 0, stencils.axes)
        x = stencils.node_set.x - _INSIDE * inward
        self._nodes = Points(elements.mesh, x, elements.V, strict=False)
        self._evaluate = self._policy.search(kernel, self._policy.sites(self._nodes))
        self._states = self._policy.states(self._nodes)
        self._found = found = self._evaluate(self._states)
        require_finite(
            level.comm,
            "problem",
            found,
            x,
            "Give a process whose coefficients are finite.",
        )
        self._directions, A = Directions(stencils), found[:, : self._d**2]
        matrices = [A, *_correlated(A, self._d)] if to_differentiate else [A]
        if anywhere(level.comm, A) or (
            to_differentiate and not isinstance(noise, Zero)
        ):
            self._directions = self._directions.serving(matrices, slice(None))
        self.values, self.interventions = self._rates(found), regime.interventions
        prescribed, stops = self.chain.prescribed[0], regime.contact != 0
        if self.interventions:
            prescribed = prescribed & (self.interventions.which < 0)
        self.free = ~(prescribed | stops)
        self.stops_anywhere = anywhere(level.comm, stops & ~prescribed)

    def _rates(self, found: np.ndarray) -> np.ndarray:
        A, b, c, weights = np.split(found, np.cumsum([self._d**2, self._d, 1]), axis=1)
        discount = net_of(c[:, 0], weights.sum(axis=1))
        if self.chain.links:
            b = b + np.einsum("pk,pki->pi", weights, self.chain.links.drift)
        return np.column_stack(
            [self._directions.rates(A, b, slice(None)), discount, weights]
        )

    def terms(self, seeds: np.ndarray) -> Terms:
        """Yield a functional's terms, given its derivatives by the `values`."""
        evaluate, found, comm = self._evaluate, self._found, self.chain.level.comm
        equation, points, d = evaluate.equation, evaluate.points, self._d
        # A and b each have their own units; the values are linear in the rest.
        widths = d * d, d, found.shape[1] - d * d - d
        parts = np.split(found, np.cumsum(widths)[:-1], axis=1)
        scales = np.column_stack([sizes(comm, part) for part in parts])
        scales = np.where(scales > 0, scales, 1).repeat(widths, axis=1)
        along = differential(comm, lambda change: self._rates(found + change), scales)
        inputs = [self._states, evaluate.h, shared(0)]
        inputs += [evaluate.controls] * bool(equation.controls)
        yield (term := Term(evaluate.kernel, points, seeds, inputs, along))
        if equation.control is not None or equation.is_recursive:
            yield from self._through_states(pullback(term, [equation.jet.state])[0])

    def _through_states(self, loads: np.ndarray) -> Terms:
        """Yield the terms in u and g, given the derivatives by `Policy.states`."""
        policy, nodes, level = self._policy, self._nodes, self.chain.level
        parameters, p = self._evaluate.equation.parameters, slices(self._d)[0]
        if policy.kink is not None:
            # There p is the difference of u along the drift, on each axis that has one.
            kink, stencils = policy.at(nodes, "kink") > 0.5, level.stencils
            moves = self.drift > _AT_REST * self.drift.sum(axis=1, keepdims=True)
            on_axes = np.einsum("pi,pki->pk", loads[:, p] * kink, stencils.duals)
            signed = (on_axes[..., None] * [1, -1]).reshape(moves.shape) * moves
            u = parameters[policy.u]
            values = np.broadcast_to(u[:, None], self._at.all_regimes.shape).copy()
            at = replace(self._at, all_regimes=values, deferred=u)
            on_u = through_differences(at, signed, None, whole=True)
            yield identity(policy.u, nodes, on_u[:, None], parameters)
            loads[:, p] *= ~kink
        for f, on_nodes in policy.transposed(nodes, loads):
            yield identity(f, nodes, on_nodes, parameters)

    @property
    def drift(self) -> np.ndarray:
        """The rates along the first differences."""
        return self.values[:, : 2 * self._d]

    def generator(self, drift: np.ndarray) -> Generator:
        """Return the chain's generator, with these rates for the drift."""
        noise = self.values[:, 2 * self._d :][:, : self._directions.count]
        return Generator(self.chain, self._directions, drift, noise)

    def rows(
        self, factors: np.ndarray, dies: bool, columns: int
    ) -> tuple[csr_array, list[csr_array], np.ndarray]:
        """Return Q within the regime, its nonlocal parts, and the rate of ending.

        `factors` multiply the drift's rates. If the state `dies`, it does so at the
        discount's rate.
        """
        chain, drift = self.chain, self.drift * factors
        rest = self.values[:, 2 * self._d + self._directions.count :]
        discount, weights = rest[:, 0], rest[:, 1:]
        leaving = weights.sum(axis=1)
        nonlocal_parts = [chain.links.weighted(weights)] if chain.links else []
        if self.interventions:
            fastest = largest(chain.level.comm, abs(self.values).sum(axis=1))
            penalty_rate = _PENALTY * fastest * (self.interventions.which >= 0)
            drift += penalty_rate[:, None] * self.interventions.drift
            nonlocal_parts.append(self.interventions.matrix(penalty_rate, columns))
            leaving = leaving + penalty_rate * self.interventions.is_nonlocal
        # What lands beyond a side that gives u has ended.
        lost = net_of(leaving, sum(moves.sum(axis=1) for moves in nonlocal_parts))
        generator = self.generator(drift)
        ending = discount * dies + generator.exiting
        diagonal = generator.leaving + leaving + ending
        within = -generator.matrix(diagonal, np.ones(len(diagonal)))
        return within, nonlocal_parts, abs(ending) + lost

    def by_values(self, all_regimes: np.ndarray, j: int, dies: bool) -> np.ndarray:
        """Return the derivative of Q y by the `values`, for factors of 1."""
        chain = self.chain
        y = np.ascontiguousarray(all_regimes[:, j])
        _, k, node = chain.exits
        found = [
            differences(y, -k * y[node]).reshape(rates.shape)
            for rates, differences in self.generator(self.drift).parts
        ]
        found.append(-dies * y[:, None])
        if chain.links:
            found.append(chain.links(all_regimes) - chain.links.offsets.T - y[:, None])
        return np.hstack(found)


def _correlated(A: np.ndarray, d: int) -> Iterator[np.ndarray]:
    """Yield rows of A with a little correlation of each sign.

    A derivative by a correlation needs their directions, even where it is zero.
    """
    upper, deviations = np.triu_indices(d, 1), np.sqrt(abs(A[:, :: d + 1]))
    for signs in product((-_CORRELATION, _CORRELATION), repeat=len(upper[0])):
        change = np.zeros((d, d))
        change[upper] = signs
        change = deviations[:, :, None] * (change + change.T) * deviations[:, None]
        yield A + change.reshape(A.shape)


class ForwardOperator:
    """Q for all regimes, interpolated in time between solutions; collective.

    `shares` has each one's weight and its regimes' rates, and the first says where the
    state stops. Arrays are by (node, regime, ...), for this rank's nodes.
    """

    def __init__(
        self, shares: Sequence[tuple[float, list[Rates]]], dies: bool = False
    ) -> None:
        self.shares, self._dies = shares, dies
        first = shares[0][1]
        self.level = first[0].chain.level
        self.free = np.column_stack([rates.free for rates in first])
        drift = sum(
            share * np.stack([r.drift for r in regimes], axis=1)
            for share, regimes in shares
        )
        self.drift = np.asarray(drift)

    def matrix(self, factors: np.ndarray) -> tuple[csr_array, bool]:
        """Return this rank's rows of Q, and whether it keeps the mass."""
        unknowns, matrices = Numbering(self.level.comm, self.free.size), []
        loses_mass = anywhere(self.level.comm, ~self.free)
        for share, regimes in self.shares:
            blocks, nonlocal_parts, ending = zip(
                *(
                    r.rows(factors[:, j], self._dies, unknowns.size)
                    for j, r in enumerate(regimes)
                ),
                strict=True,
            )
            matrices.append(share * interleaved(blocks, nonlocal_parts))
            loses_mass |= bool(total(self.level.comm, ending))
        Q, free = sum(matrices[1:], matrices[0]), self.free.ravel()
        Q.data *= free.repeat(np.diff(Q.indptr)) & unknowns.read(free, Q.indices)
        Q.eliminate_zeros()
        return Q, not loses_mass

    def seeds(self, masses: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
        """Return the derivatives of masses · Q y by the `values`, for factors 1."""
        return [
            share * masses[:, j, None] * rates.by_values(y * self.free, j, self._dies)
            for share, regimes in self.shares
            for j, rates in enumerate(regimes)
        ]

    def terms(self, seeds: Sequence[np.ndarray]) -> Terms:
        """Yield a functional's terms, given its derivatives by the `rates`' values."""
        for rates, own in zip(self.rates, seeds, strict=True):
            yield from rates.terms(own)

    @property
    def rates(self) -> list[Rates]:
        """Those of every share and regime, in the order of `seeds`."""
        return [rates for _, regimes in self.shares for rates in regimes]
