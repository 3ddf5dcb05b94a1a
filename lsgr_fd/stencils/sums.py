"""Monotone differences as sparse matrices, and the assembly of a generator."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..support.halos import DistributedMatrix
from .compiled import call, library, structure
from .node_set import NodeSet, Rays


def rows_of(factors: np.ndarray, first: int, columns: int) -> csr_array:
    """Return the matrix with the rows of `factors` in a block diagonal.

    Its first block starts at the column `first`.
    """
    used = np.flatnonzero(factors)
    starts = np.append(0, np.cumsum(np.count_nonzero(factors, axis=1)))
    entries = (
        factors.ravel()[used],
        (first + used).astype(np.int32),
        starts.astype(np.int32),
    )
    return csr_array(entries, shape=(len(factors), columns))


def three_point(
    node_set: NodeSet, rays: Rays, ways: np.ndarray, scale: Any = 1
) -> tuple[csr_array, np.ndarray]:
    """Return the weights and the drift of second differences, times a `scale`.

    They are along successive pairs of rays, which are scaled in place.
    """
    d, times = node_set.d, node_set.times(rays.offsets, ways).reshape(-1, 2)
    product = times * (times[:, :1] + times[:, 1:])
    factors = 2 * scale / np.where(product > 0, product, np.inf)
    np.multiply(rays.weights, factors.reshape(-1, 1), out=rays.weights)
    pairs = Rays(*(part.reshape(len(times), 2 * part.shape[1]) for part in rays))
    drift = (
        factors[:, :1] * pairs.offsets[:, :d] + factors[:, 1:] * pairs.offsets[:, d:]
    )
    return pairs.matrix(node_set.numbering.size), drift


@dataclass(frozen=True, eq=False)
class Differences:
    """Differences Σ w (u(y) − u(x)) with every w ≥ 0, plus terms of boundary data.

    Attributes
    ----------
    weights, node_set, node
        The w, by the global numbers of the y; and the row of each difference's x.
    exits
        Any factors, all ≥ 0, of those terms: the outward differences that reflecting
        sides give, and then each value at an `EmbeddedBoundary`, less u(x).
    """

    weights: csr_array
    node_set: NodeSet
    node: np.ndarray
    exits: Any = None

    @cached_property
    def totals(self) -> np.ndarray:
        """Σ w."""
        return self.weights.sum(axis=1)

    @cached_property
    def matrix(self) -> DistributedMatrix:
        """The weights, whose products are collective."""
        return DistributedMatrix(self.weights, self.node_set.numbering)

    @property
    def table(self) -> tuple[np.ndarray, ...]:
        """The weights as C reads them: the rows' starts, the columns and the values."""
        return _table(self.weights)

    def ghosted(self, values: np.ndarray) -> np.ndarray:
        """Return nodal values with those at the other ranks' y; collective."""
        return self.matrix.halo.ghosted(np.asarray(values, float))

    @cached_property
    def _structure(self) -> Any:
        nodes, node = self.node_set, np.ascontiguousarray(self.node, np.int32)
        geometry = self.ghosted(nodes.x), 1 / nodes.units, nodes.periods
        return structure(len(node), node, *_table(self.matrix.local), *geometry)

    def call(self, function: str, *arguments: Any) -> int:
        """Call a function of sums.h for these differences; collective."""
        compiled = getattr(library("sums.h", self.node_set.d), function)
        return call(compiled, self._structure, *arguments)

    def __call__(self, u: np.ndarray, exits: np.ndarray | None = None) -> np.ndarray:
        """Return the differences, given u and the terms of `exits`; collective."""
        self.call("differences", self.ghosted(u), sums := np.empty(len(self.node)))
        if exits is not None and exits.any():
            sums += self.exits @ exits
        return sums

    def transposed(self, loads: np.ndarray) -> np.ndarray:
        """Return the derivative of Σ loads × differences by u; collective."""
        own = np.bincount(self.node, self.totals * loads, len(self.node_set.x))
        return self.matrix.transposed(loads) - own

    @property
    def first_moments(self) -> np.ndarray:
        """The moments Σ w y, with y measured from x; collective."""
        found = np.empty((len(self.node), self.node_set.d))
        self.call("moments", found, None)
        return found

    @property
    def second_moments(self) -> np.ndarray:
        """Σ w y yᵀ/2. By Taylor's formula a difference is first·∇u + second:D²u."""
        found = np.empty((len(self.node), self.node_set.d**2))
        self.call("moments", None, found)
        return found


def _table(weights: csr_array) -> tuple[np.ndarray, ...]:
    """Return a matrix as sums.h reads it."""
    integers = (np.asarray(a, np.int32) for a in (weights.indptr, weights.indices))
    return *integers, weights.data


class RatedDifferences(NamedTuple):
    """Rates by (node, k), which multiply some differences."""

    rates: np.ndarray
    differences: Differences

    def times(self, values: np.ndarray) -> np.ndarray:
        """Return each node's sum of its rates times a value for each difference."""
        return np.einsum("pk,pk->p", self.rates, values.reshape(self.rates.shape))

    def leaving(self) -> np.ndarray:
        """Return the rate of moving from each node to another."""
        return self.times(self.differences.totals)


def assembled_rows(
    diagonal: np.ndarray, factors: np.ndarray, parts: list[RatedDifferences]
) -> csr_array:
    """Return this rank's rows of diag(diagonal) − diag(factors) Σ rates × weights."""
    count, node_set = len(diagonal), parts[0].differences.node_set
    size = count + sum(len(part.differences.weights.data) for part in parts)
    rows = np.zeros(count + 1, np.int32), np.empty(size, np.int32), np.empty(size)
    members = ((r.shape[1], np.ascontiguousarray(r), *of.table) for r, of in parts)
    table = len(parts), sum(members, ())
    function, numbering = library("sums.h", node_set.d).rows, node_set.numbering
    call(function, count, numbering.first, diagonal, factors, *table, *rows)
    starts, columns, values = rows
    compressed = values[: starts[-1]], columns[: starts[-1]], starts
    return csr_array(compressed, shape=(count, numbering.size))
