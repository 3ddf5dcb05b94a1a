"""Differences with no negative weight, and the matrices that rates make of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .node_set import call, library


def rows_of(factors: np.ndarray, first: int, columns: int) -> csr_array:
    """Return the matrix that sums runs of rows, from the `first`, with factors."""
    used = np.flatnonzero(factors)
    starts = np.append(0, np.cumsum(np.count_nonzero(factors, axis=1)))
    entries = factors.ravel()[used], first + used, starts
    return csr_array(entries, shape=(len(factors), columns))


@dataclass(frozen=True, eq=False)
class Differences:
    """Sums Σ w (u(y) − u(x)) with every w ≥ 0, and slopes that a side gives.

    Attributes
    ----------
    weights, node
        The w, and each sum's node x.
    exits
        The factors, all ≥ 0, of the slopes along the frames' vectors on the boundary;
        and then of each value at which `Cuts` ends a move, less u(x).
    first, second
        For a smooth u, a sum is first·∇u + second:D²u, to leading orders.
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
        """Return the sums, given u at all nodes and the slopes that the sides give."""
        sums = self.weights @ u - self.totals * u[self.node]
        return (
            sums if exits is None or not self.exits.nnz else sums + self.exits @ exits
        )

    @cached_property
    def table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The weights as sums.h reads them."""
        weights = self.weights
        starts, columns = (
            np.asarray(a, np.int32) for a in (weights.indptr, weights.indices)
        )
        return starts, columns, weights.data

    def readings(self, matrices: np.ndarray, H: np.ndarray) -> np.ndarray:
        """Return each sum's matrix times H at its x, and times H's mean at its y."""
        found, node = np.empty((2, len(matrices))), np.asarray(self.node, np.int32)
        arrays = map(np.ascontiguousarray, (matrices, H))
        function = library("sums.h", self.first.shape[1]).readings
        call(function, len(node), node, *self.table, *arrays, *found)
        return found

    def combined(self, factors: csr_array, node: np.ndarray) -> "Differences":
        """Return sums of these, with factors ≥ 0 of those that have the same node."""
        parts = self.exits, self.first, self.second
        return Differences(factors @ self.weights, node, *(factors @ a for a in parts))

    def __add__(self, other: "Differences") -> "Differences":
        names = "exits", "first", "second"
        parts = (getattr(self, name) + getattr(other, name) for name in names)
        return Differences(self.weights + other.weights, self.node, *parts)


class RatedDifferences(NamedTuple):
    """The rates of some nodes, side by side, along differences from the `first` on."""

    rates: np.ndarray
    differences: Differences
    first: int

    def times(self, values: np.ndarray) -> np.ndarray:
        """Return each node's sum of its rates times a value for each difference."""
        own = values[self.first : self.first + self.rates.size]
        return np.einsum("pk,pk->p", self.rates, own.reshape(self.rates.shape))


def balances(
    diagonal: np.ndarray, factors: np.ndarray, first: int, parts: list[RatedDifferences]
) -> csr_array:
    """Return a diagonal less factors × rates × weights, from the row `first` on."""
    count = size = len(diagonal)
    first_differences = parts[0].differences
    words: list[int] = []
    # C gets only the addresses of these.
    alive = []
    for rates, differences, row in parts:
        starts, *entries = differences.table
        size += starts[row + rates.size] - starts[row]
        alive += (arrays := [np.ascontiguousarray(rates), starts[row:], *entries])
        words += rates.shape[1], *(array.ctypes.data for array in arrays)
    starts, columns = np.zeros(count + 1, np.int32), np.empty(size, np.int32)
    values = np.empty(size)
    function = library("sums.h", first_differences.first.shape[1]).rows
    table = np.array(words, np.intp)
    call(
        function,
        count,
        int(first),
        diagonal,
        factors,
        len(parts),
        table,
        starts,
        columns,
        values,
    )
    entries = [values[: starts[-1]], columns[: starts[-1]], starts]
    return csr_array(tuple(entries), shape=(count, first_differences.weights.shape[1]))
