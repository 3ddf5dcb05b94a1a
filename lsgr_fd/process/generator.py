"""The generator Q of a process: (Q y)ᵢ is the rate at which the mean of y changes.

Its transpose moves mass. No entry off the diagonal is negative, so no mass is; and a
row sums to zero unless the state ends there, so none is lost.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array

from ..adjoint.data import Term
from ..chains.rates import Directions
from ..chains.sums import Differences, rows_of
from ..geometry.points import Points
from ..kernels.equation import Evaluator
from ..schemes.coupling.links import net_of
from ..schemes.policy import states_at
from ..support.parallel import anywhere, gathered, largest, require_finite, total
from ..support.sparse import interleaved
from .process import Regime, at_the_best

# How far inside the boundary the coefficients are read, in spacings.
_INSIDE = 1e-8
# An action's rate, against the fastest other move. Its nodes keep 1 part in this of the
# mass.
_HASTE = 1e6


class Rates:
    """One regime's rates, for the data as they were. Every method is collective.

    The control is the best one for u and g at each node, so they are a pointwise
    function of the solution. `data` gives the data, for a while, the values that it was
    for.

    Attributes
    ----------
    values
        By node: the factors of the slopes and of the bends, the discount, and the
        links' weights.
    free, stops_anywhere
        Whether the state goes on from each of this rank's nodes, and whether it stops
        on an obstacle at any.
    """

    def __init__(
        self, regime: Regime, data: Callable[[], AbstractContextManager] = nullcontext
    ) -> None:
        self._data = data
        self._solution, self.chain = regime.solution, regime.policy.chain
        elements, level = regime.rungs.elements, self.chain.level
        stencils, own, self._d = level.stencils, level.own, elements.d
        self._kernels = regime.rungs.model.kernels.reading(regime.solution._linked)
        self._kernel = at_the_best(self._kernels)
        inward = np.einsum("pk,pki->pi", stencils.kinds[own] > 0, stencils.axes[own])
        self.points = Points(
            elements.mesh,
            stencils.web.x[own] - _INSIDE * inward,
            elements.V,
            strict=False,
        )
        found = self._coefficients()
        require_finite(
            level.comm,
            "problem",
            found,
            self.points.x,
            "Give a process whose coefficients are finite.",
        )
        self._directions, A = Directions(stencils, own), found[:, : self._d**2]
        if anywhere(level.comm, A):
            self._directions = self._directions.serving([A], slice(None))
        self.values, self.acts = self._rates(found), regime.acts
        held, stops = self.chain.held[0][own], regime.contact != 0
        self.free = ~(held | stops)
        self.stops_anywhere = anywhere(level.comm, stops & ~held)

    def _coefficients(self) -> np.ndarray:
        points, solution = self.points, self._solution
        search = Evaluator(
            self._kernels.equation, self._kernel, points, np.zeros(len(points.x))
        )
        return search(states_at((solution.u, solution.g), points))

    def _rates(self, found: np.ndarray) -> np.ndarray:
        A, b, c, weights = np.split(found, np.cumsum([self._d**2, self._d, 1]), axis=1)
        discount = net_of(c[:, 0], weights.sum(axis=1))
        return np.column_stack(
            [self._directions.rates(A, b, slice(None)), discount, weights]
        )

    def term(self, seeds: np.ndarray) -> Term:
        """Return `values` as they read the data, with a functional's slopes by them."""

        def values() -> np.ndarray:
            with self._data():
                return self._rates(self._coefficients())

        return Term([self.points], values, seeds)

    @cached_property
    def _differences(self) -> list[tuple[Differences, int, slice]]:
        """Each kind of difference, its first row on this rank, and its `values`."""
        level, slopes, bends = self.chain.level, 2 * self._d, self._directions.count
        found = [(level.stencils.slopes, slopes * level.own.start, slice(slopes))]
        return found + (
            [(self._directions.bends, 0, slice(slopes, slopes + bends))]
            if bends
            else []
        )

    @property
    def drift(self) -> np.ndarray:
        """The factors of the slopes."""
        return self.values[:, : 2 * self._d]

    @property
    def crossing(self) -> float:
        """About the largest rate at which the state crosses the domain."""
        spacing = self.chain.level.stencils.web.spacing
        rates = (
            self.values[:, part].sum(axis=1) * spacing**order
            for order, (*_, part) in enumerate(self._differences, 1)
        )
        return largest(self.chain.level.comm, sum(rates))

    def rows(
        self, factors: np.ndarray, dies: bool, columns: int
    ) -> tuple[csr_array, list[csr_array], np.ndarray]:
        """Return Q within the regime, its moves elsewhere, and the rate of ending.

        `factors` multiply the drift's rates. If the state `dies`, it does so at the
        discount's rate.
        """
        chain = self.chain
        values = self.values.copy()
        after = self._differences[-1][2].stop
        values[:, : 2 * self._d] *= factors
        weights, (_, k, _), more = values[:, after + 1 :], chain.exits, []
        leaving, ending = weights.sum(axis=1), values[:, after] * dies
        if chain.links:
            more.append(chain.links.weighted(weights))
        if self.acts:
            haste = (
                _HASTE
                * largest(chain.level.comm, abs(values).sum(axis=1))
                * (self.acts.which >= 0)
            )
            values[:, : 2 * self._d] += haste[:, None] * self.acts.drift
            more.append(self.acts.matrix(haste, columns))
            leaving = leaving + haste * self.acts.leaps
        # What lands beyond a side that gives u has ended.
        lost = net_of(leaving, sum(moves.sum(axis=1) for moves in more))
        within = rows_of(0 * leaving[:, None], 0, len(chain.level.nodes))
        for part, first, columns_of in self._differences:
            rates = rows_of(values[:, columns_of], first, len(part.node))
            within += rates @ part.weights
            leaving = leaving + rates @ part.totals
            ending = ending + rates @ (part.exits @ k)
        within -= rows_of(
            (leaving + ending)[:, None], chain.level.own.start, within.shape[1]
        )
        return within, more, abs(ending) + lost

    def slopes_of(self, everyone: np.ndarray, j: int, dies: bool) -> np.ndarray:
        """Return the derivative of Q y by the `values`, for factors of 1."""
        chain = self.chain
        y = np.ascontiguousarray(everyone[:, j])
        own = self.chain.level.own
        _, k, node = chain.exits
        found = [
            part(y, -k * y[node])[first:][
                : (own.stop - own.start) * self.values[:, columns].shape[1]
            ].reshape(self.values[:, columns].shape)
            for part, first, columns in self._differences
        ]
        found.append(-dies * y[own, None])
        if chain.links:
            found.append(chain.links(everyone) - chain.links.offsets.T - y[own, None])
        return np.hstack(found)


class Generator:
    """A mean of the generators of some solutions; collective.

    `shares` has each one's share and its regimes' rates, and the first says where the
    state stops. Arrays are by (node, regime, ...), for the nodes of all ranks.
    """

    def __init__(
        self, shares: Sequence[tuple[float, list[Rates]]], dies: bool = False
    ) -> None:
        self.shares, self._dies, first = shares, dies, shares[0][1]
        self.level = level = first[0].chain.level
        self.free = gathered(
            level.comm, np.column_stack([rates.free for rates in first])
        )
        own = sum(
            share * np.stack([r.drift for r in regimes], axis=1)
            for share, regimes in shares
        )
        self.drift = gathered(level.comm, np.asarray(own))

    def matrix(self, factors: np.ndarray) -> tuple[csr_array, bool]:
        """Return this rank's rows of Q, and whether it keeps the mass."""
        own, matrices, ends = self.level.own, [], not self.free.all()
        for share, regimes in self.shares:
            blocks, more, ending = zip(
                *(
                    r.rows(factors[own, j], self._dies, self.free.size)
                    for j, r in enumerate(regimes)
                ),
                strict=True,
            )
            matrices.append(share * interleaved(blocks, more))
            ends |= bool(total(self.level.comm, ending))
        going = (
            diags_array(1.0 * self.free[own].ravel()),
            diags_array(1.0 * self.free.ravel()),
        )
        return (going[0] @ sum(matrices) @ going[1]).tocsr(), not ends

    def seeds(self, masses: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
        """Return the derivatives of masses · Q y by the `values`, for factors 1."""
        own = masses[self.level.own]
        return [
            share * own[:, j, None] * rates.slopes_of(y * self.free, j, self._dies)
            for share, regimes in self.shares
            for j, rates in enumerate(regimes)
        ]

    @property
    def rates(self) -> list[Rates]:
        """Those of every share and regime, in the order of `seeds`."""
        return [rates for _, regimes in self.shares for rates in regimes]
