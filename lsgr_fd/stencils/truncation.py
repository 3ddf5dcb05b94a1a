"""The truncation terms of monotone differences, and their limited correction.

A monotone difference has a truncation term T:D²u, which costs it an order. The
correction subtracts that term, as a harmonic mean of its values at the node and ahead
of it, like van Leer's limiter: it is 0 if they differ in sign, and near the lesser at a
kink. It is also capped, so that it vanishes as the mesh is refined and the limit is
that of the monotone scheme, as in Froese and Oberman's filtered schemes. The formulas
are in sums.h.
"""

import numpy as np

from ..support.parallel import anywhere
from .sums import Differences


class TruncationTerm:
    """The terms T:D²u by which some differences err. Everything is collective.

    Each stands for a derivative of one of the `orders`, or has the order 0 and no
    correction. Second differences have the `wanted` second moments.

    Attributes
    ----------
    exists, mixed
        Whether any T is not zero, and whether any has an entry off the diagonal.
    """

    def __init__(
        self, differences: Differences, orders: np.ndarray, wanted: np.ndarray | None
    ) -> None:
        self._differences, self._table = differences, (orders, wanted)
        comm = differences.node_set.comm
        found = differences.call("entries_of_terms", self._table)
        self.exists, self.mixed = anywhere(comm, found), anywhere(comm, found > 1)

    def __bool__(self) -> bool:
        return self.exists

    def correction(
        self, H: np.ndarray, spread: float, *slopes: np.ndarray
    ) -> np.ndarray:
        """Return what to take off the differences, for a u of this range."""
        parts = self._differences
        H, found = parts.ghosted(H), np.empty(len(parts.node))
        parts.call("corrections", self._table, H, spread, found, *slopes or [None] * 2)
        return found

    def transposed(self, H: np.ndarray, spread: float, loads: np.ndarray) -> np.ndarray:
        """Return the derivative of loads · correction by H."""
        parts, slopes = self._differences, np.zeros((2, len(loads), H.shape[1]))
        self.correction(H, spread, *slopes)
        by_here, by_ahead = loads[:, None] * slopes
        result = parts.matrix.transposed(by_ahead)
        np.add.at(result, parts.node, by_here)
        return result

    def limited(
        self,
        values: np.ndarray,
        deferred: np.ndarray,
        H: np.ndarray | None,
        spread: float,
        adds_remainder: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Correct first differences in place, as those of `deferred` would be.

        Return their positive factors, and whether each has its whole correction.
        """
        parts = self._differences
        found = np.empty(values.shape), np.empty(values.shape, bool)
        term = (None, None) if H is None else (self._table, parts.ghosted(H))
        given = spread, parts.ghosted(deferred), adds_remainder
        parts.call("limit", *term, *given, values, *found)
        return found
