"""Monotone differences as sparse matrices, and the assembly of a generator."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .node_set import call, library


def rows_of(factors: np.ndarray, first: int, columns: int) -> csr_array:
    """Return the matrix with the rows of `factors` in a block diagonal.

    Its first block starts at the column `first`.
    """
    used = np.flatnonzero(factors)
    starts = np.append(0, np.cumsum(np.count_nonzero(factors, axis=1)))
    entries = factors.ravel()[used], first + used, starts
    return csr_array(entries, shape=(len(factors), columns))


@dataclass(frozen=True, eq=False)
class Differences:
    """Differences Σ w (u(y) − u(x)) with every w ≥ 0, plus terms of boundary data.

    Attributes
    ----------
    weights, node
        The w, and each difference's node x.
    exits
        The factors, all ≥ 0, of those terms: the outward differences that reflecting
        sides give, and then each value at which `Cuts` ends a move, less u(x).
    first, second
        By Taylor's formula, a difference is about first·∇u + second:D²u.
    """

    weights: csr_array
    node: np.ndarray
    exits: csr_array
    first: np.ndarray
    second: np.ndarray

    @cached_property
    def totals(self) -> np.ndarray:
        """Σ w."""
        return self.weights @ np.ones(self.weights.shape[1])

    def __call__(self, u: np.ndarray, exits: np.ndarray | None = None) -> np.ndarray:
        """Return the differences, given u at all nodes and the terms of `exits`."""
        sums = self.weights @ u - self.totals * u[self.node]
        if exits is not None and self.exits.nnz:
            sums += self.exits @ exits
        return sums

    @cached_property
    def table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The weights as sums.h reads them."""
        weights = self.weights
        starts, columns = (
            np.asarray(a, np.int32) for a in (weights.indptr, weights.indices)
        )
        return starts, columns, weights.data

    def contractions(self, matrices: np.ndarray, H: np.ndarray) -> np.ndarray:
        """Return T:H for a matrix T for each: at its x, and as the mean over its y."""
        found, node = np.empty((2, len(matrices))), np.asarray(self.node, np.int32)
        arrays = map(np.ascontiguousarray, (matrices, H))
        function = library("sums.h", self.first.shape[1]).contractions
        call(function, len(node), node, *self.table, *arrays, *found)
        return found

    def combined(self, factors: csr_array, node: np.ndarray) -> "Differences":
        """Return combinations, with factors ≥ 0, of differences at the same `node`."""
        parts = self.exits, self.first, self.second
        return Differences(factors @ self.weights, node, *(factors @ a for a in parts))

    def __add__(self, other: "Differences") -> "Differences":
        names = "exits", "first", "second"
        parts = (getattr(self, name) + getattr(other, name) for name in names)
        return Differences(self.weights + other.weights, self.node, *parts)


class RatedDifferences(NamedTuple):
    """Rates by (node, k), which multiply the differences from the `first` on."""

    rates: np.ndarray
    differences: Differences
    first: int

    def times(self, values: np.ndarray) -> np.ndarray:
        """Return each node's sum of its rates times a value for each difference."""
        own = values[self.first : self.first + self.rates.size]
        return np.einsum("pk,pk->p", self.rates, own.reshape(self.rates.shape))


def assembled_rows(
    diagonal: np.ndarray, factors: np.ndarray, first: int, parts: list[RatedDifferences]
) -> csr_array:
    """Return diag(diagonal) − diag(factors) Σ rates × weights, from the row `first`."""
    count = size = len(diagonal)
    words: list[int] = []
    # C gets only addresses, in `struct part`, so the arrays must be kept alive.
    alive = []
    for rates, differences, row in parts:
        starts, *entries = differences.table
        size += starts[row + rates.size] - starts[row]
        alive += (arrays := [np.ascontiguousarray(rates), starts[row:], *entries])
        words += rates.shape[1], *(array.ctypes.data for array in arrays)
    starts, columns = np.zeros(count + 1, np.int32), np.empty(size, np.int32)
    values = np.empty(size)
    rows = library("sums.h", differences.first.shape[1]).rows
    table, out = np.array(words, np.intp), (starts, columns, values)
    call(rows, count, int(first), diagonal, factors, len(parts), table, *out)
    compressed = values[: starts[-1]], columns[: starts[-1]], starts
    return csr_array(compressed, shape=(count, differences.weights.shape[1]))
