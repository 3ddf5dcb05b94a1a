"""Monotone differences as sparse matrices, and the assembly of a generator."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..support.halos import DistributedMatrix, Numbering
from .compiled import call, library

_LINEAR = "weights", "exits", "first", "second"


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
    weights, numbering, node
        The w, by the global numbers of the y; and the row of each difference's x.
    exits
        The factors, all ≥ 0, of those terms: the outward differences that reflecting
        sides give, and then each value at an `EmbeddedBoundary`, less u(x).
    first, second
        By Taylor's formula, a difference is about first·∇u + second:D²u.
    """

    weights: csr_array
    numbering: Numbering
    node: np.ndarray
    exits: csr_array
    first: np.ndarray
    second: np.ndarray

    @cached_property
    def totals(self) -> np.ndarray:
        """Σ w."""
        return self.weights.sum(axis=1)

    @cached_property
    def matrix(self) -> DistributedMatrix:
        """The weights, whose products are collective."""
        return DistributedMatrix(self.weights, self.numbering)

    def __call__(self, u: np.ndarray, exits: np.ndarray | None = None) -> np.ndarray:
        """Return the differences, given u and the terms of `exits`; collective."""
        sums = self.matrix @ u - self.totals * u[self.node]
        if exits is not None and self.exits.nnz:
            sums += self.exits @ exits
        return sums

    def transposed(self, loads: np.ndarray) -> np.ndarray:
        """Return the derivative of Σ loads × differences by u; collective."""
        own = np.bincount(self.node, self.totals * loads, self.numbering.count)
        return self.matrix.transposed(loads) - own

    def contractions(self, matrices: np.ndarray, H: np.ndarray) -> np.ndarray:
        """Return T:H for a matrix T for each: at its x, and as the mean over its y."""
        found, node = np.empty((2, len(matrices))), np.asarray(self.node, np.int32)
        arrays = np.ascontiguousarray(matrices), self.matrix.halo.ghosted(H)
        function = library("sums.h", self.first.shape[1]).contractions
        call(function, len(node), node, *_table(self.matrix.local), *arrays, *found)
        return found

    def combined(self, factors: csr_array, node: np.ndarray) -> "Differences":
        """Return combinations, with factors ≥ 0, of differences at the same `node`."""
        parts = {name: factors @ getattr(self, name) for name in _LINEAR}
        return replace(self, node=node, **parts)

    def __add__(self, other: "Differences") -> "Differences":
        parts = {name: getattr(self, name) + getattr(other, name) for name in _LINEAR}
        return replace(self, **parts)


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


def assembled_rows(
    diagonal: np.ndarray, factors: np.ndarray, parts: list[RatedDifferences]
) -> csr_array:
    """Return this rank's rows of diag(diagonal) − diag(factors) Σ rates × weights."""
    count = size = len(diagonal)
    table: tuple = ()
    for rates, differences in parts:
        size += differences.weights.nnz
        table += (
            rates.shape[1],
            np.ascontiguousarray(rates),
            *_table(differences.weights),
        )
    starts, columns = np.zeros(count + 1, np.int32), np.empty(size, np.int32)
    values, numbering = np.empty(size), differences.numbering
    rows, out = (
        library("sums.h", differences.first.shape[1]).rows,
        (starts, columns, values),
    )
    call(rows, count, numbering.first, diagonal, factors, len(parts), table, *out)
    compressed = values[: starts[-1]], columns[: starts[-1]], starts
    return csr_array(compressed, shape=(count, numbering.size))
