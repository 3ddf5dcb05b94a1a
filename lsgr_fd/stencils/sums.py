"""Monotone differences, as sparse matrices."""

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

    def contractions(self, matrices: np.ndarray, H: np.ndarray) -> np.ndarray:
        """Return T:H for a matrix T for each: at its x, and as the mean over its y."""
        found, w = np.empty((2, len(matrices))), self.weights
        indices = (np.asarray(a, np.int32) for a in (self.node, w.indptr, w.indices))
        values = map(np.ascontiguousarray, (w.data, matrices, H))
        function = library("sums.h", self.first.shape[1]).contractions
        call(function, len(matrices), *indices, *values, *found)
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
