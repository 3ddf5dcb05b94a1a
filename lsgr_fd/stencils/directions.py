"""The second differences, and their rates, that give a chain the diffusion A.

Selling's decomposition writes A = Σ λ v vᵀ, with every λ ≥ 0 and vectors v that have
integer components in a node's frame. The width of v is its largest component.
"""

from collections.abc import Callable, Iterable
from functools import cache, cached_property
from itertools import product
from typing import Any

import numpy as np

from ..support.parallel import anywhere
from .compiled import call, library
from .differences import Stencils
from .sums import Differences
from .truncation import TruncationTerm

# The code of ±v is |Σ vₖ BASEᵏ|, as in selling.h. A larger number pads a node's list.
_BASE = 1024
_PADDING = float(_BASE**3)
# The most second differences, at all nodes together. It limits the width where the
# control rotates A, since each node then needs every direction.
_MOST_DIFFERENCES = 3e6
# In a derivative, a v without weight takes up the square of this part of a change.
_IDLE = 1e-4
# Spread directions are this part of 1/L apart, for each dimension of the sphere. No
# integer vector of the length L comes nearer to an axis than 1/L. The error at a ridge
# of u is about the angle to the nearest direction.
_APART = 0.35


def _vectors(codes: np.ndarray, d: int) -> np.ndarray:
    """Return the vectors that have these codes; zero for padding."""
    digits = np.where(codes < _PADDING, codes, 0)[..., None] / _BASE ** np.arange(d + 1)
    return np.round(digits[..., :-1]) - _BASE * np.round(digits[..., 1:])


@cache
def _primitive_vectors(width: int, d: int) -> np.ndarray:
    """Return the shortest integer vector in each direction, up to a width."""
    vectors = np.array([*product(range(-width, width + 1), repeat=d)])
    return vectors[np.gcd.reduce(vectors, axis=1) == 1]


@cache
def spread_vectors(width: int, d: int) -> np.ndarray:
    """Return short integer vectors with evenly spread directions, the shortest first.

    Each is kept unless a shorter one points nearly its way. Their length L is up to
    twice the `width` in 2D. In 3D, where their number grows like L², it is the `width`.
    """
    length = width * (2 if d == 2 else 1)
    vectors = np.array([*product(range(-length, length + 1), repeat=d)])
    squares, kept = (vectors**2).sum(axis=1), vectors[:0]
    nearest = np.cos(_APART * max(d - 1, 1) / length)
    for square in np.unique(squares[(squares > 0) & (squares <= length**2)]):
        shell = vectors[squares == square]
        cosines = shell @ kept.T / np.sqrt(square * (kept**2).sum(axis=1))
        kept = np.vstack([kept, shell[cosines.max(axis=1, initial=-1) < nearest]])
    return kept


class Directions:
    """The vectors v along which each of this rank's nodes has second differences.

    `node` selects the node of each row of A. For `whole`, see
    `Stencils.second_differences`.

    Attributes
    ----------
    count
        How many each has; 0 if there is no diffusion.
    table
        The rows `directions` of selling.h: the largest width, `count`, and the codes.
    """

    def __init__(
        self,
        stencils: Stencils,
        codes: np.ndarray | None = None,
        width: int | None = None,
        whole: bool = False,
    ) -> None:
        self.stencils, d = stencils, stencils.node_set.d
        self.width, self._whole = width or stencils.width, whole
        self.count = 0 if codes is None else d + codes.shape[1]
        head = [self.width, self.count, *_BASE ** np.arange(d)][: 2 + self.count]
        heads = np.broadcast_to(np.array(head, float), (len(stencils.duals), len(head)))
        self.table = heads if codes is None else np.hstack([heads, codes])
        self._codes = self.table[:, 2:]

    def _call(self, function: str, A: np.ndarray, node: Any, width: int) -> np.ndarray:
        """Return so many numbers for each matrix, from a function of selling.h."""
        given = self.table[node], self.stencils.duals[node], A
        compiled = getattr(library("selling.h", self.stencils.node_set.d), function)
        found = np.empty((len(A), width))
        call(compiled, *given[0].shape, *map(np.ascontiguousarray, given), found)
        return found

    def _needed(self, A: np.ndarray, node: Any) -> np.ndarray:
        """Return the codes in each matrix's decomposition, with 0 for an axis."""
        d = self.stencils.node_set.d
        codes = self._call("find_codes", A, node, d * (d + 1) // 2)
        return codes * ~np.isin(codes, _BASE ** np.arange(d))

    def serving(self, matrices: Iterable[np.ndarray], node: Any) -> "Directions":
        """Return directions that suffice for these matrices, or itself; collective."""
        rows, keys = np.arange(len(self.table))[node, None], [np.zeros(0, np.int64)]
        for A in matrices:
            codes = self._needed(A, node).astype(np.int64)
            keys.append(np.unique((rows * _BASE**3 + codes)[codes > 0]))
        row, code = np.divmod(np.unique(np.concatenate(keys)), _BASE**3)
        missing = ~(self._codes[row] == code[:, None]).any(axis=1)
        if self.count and not anywhere(self.stencils.node_set.comm, missing):
            return self
        place = np.arange(len(row)) - np.searchsorted(row, row)
        table = np.full((len(self.table), place.max(initial=-1) + 1), _PADDING)
        table[row, place] = code
        return Directions(self.stencils, table, self.width)

    def varying_width(self, matrices: Iterable[np.ndarray], node: Any) -> int:
        """Return the largest width if a node's matrices need different v, else 0."""
        d, widest, turns, first = self.stencils.node_set.d, 0, False, None
        for A in matrices:
            codes = np.sort(self._needed(A, node), axis=1)
            widest = max(widest, int(abs(_vectors(codes, d)).max(initial=0)))
            if first is None:
                first = codes
            # A node that has needed only the axes so far takes these as its first.
            first = np.where(np.any(first, axis=1, keepdims=True), first, codes)
            turns |= bool(((codes != first) & codes.any(axis=1, keepdims=True)).any())
        return widest * turns

    def up_to(
        self,
        width: int,
        vectors: Callable[[int, int], np.ndarray] = _primitive_vectors,
        whole: bool = False,
    ) -> "Directions":
        """Return the same vectors at every node: of a width, or as memory allows."""
        node_set, d = self.stencils.node_set, self.stencils.node_set.d
        room = 2 * _MOST_DIFFERENCES / node_set.numbering.size
        while len(parts := vectors(width, d)) > room and width > 1:
            width -= 1
        codes = parts[(parts != 0).sum(axis=1) > 1] @ _BASE ** np.arange(d)
        table = np.tile(np.sort(codes[codes > 0]).astype(float), (len(self.table), 1))
        return Directions(self.stencils, table, width, whole)

    @cached_property
    def _second_differences(self) -> tuple[Differences, np.ndarray]:
        d = self.stencils.node_set.d
        node = np.arange(len(self.table), dtype=np.int32).repeat(self.count)
        vectors = _vectors(self._codes.ravel(), d)
        return self.stencils.second_differences(node, vectors, self._whole)

    @property
    def second_differences(self) -> Differences:
        """The second differences, by (node, direction); collective."""
        return self._second_differences[0]

    @property
    def outer(self) -> np.ndarray:
        """The flattened v vᵀ of each of those; collective."""
        return self._second_differences[1]

    @cached_property
    def truncation(self) -> TruncationTerm | None:
        """That of the second differences; collective."""
        # On a side, D²u from inside says nothing of a wide ray that is mirrored.
        wide = abs(_vectors(self._codes, self.stencils.node_set.d)) > 1
        on_a_side = self.stencils.kinds.any(axis=1, keepdims=True)
        orders = self.stencils.orders(2)[:, None] * ~(wide.any(axis=2) & on_a_side)
        return TruncationTerm(self.second_differences, orders.ravel(), self.outer)

    def noise(self, A: np.ndarray, node: Any = slice(None)) -> np.ndarray:
        """Return the rates, all ≥ 0, of the second differences."""
        if not self.count:
            return A[:, :0]
        return self._call("find_rates", A, node, self.count)

    def transposed(self, A: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """Return the derivative by each node's A of loads times its `noise`.

        The v that have weight take up all of a change that they can. The others share
        the rest, which on a kink gives the mean of the two sides.
        """
        d, duals = self.stencils.node_set.d, self.stencils.duals
        v = _vectors(self._codes, d)
        squares = (v[..., None] * v[:, :, None]).reshape(*loads.shape, d * d)
        weights = self.noise(A)
        scales = np.where(weights > 0, 1, _IDLE)
        inverse = np.linalg.pinv(scales[..., None] * squares)
        by_B = np.einsum("pik,pk->pi", inverse, scales * loads).reshape(-1, d, d)
        # Any artificial diffusion is a fixed part of the trace of B, A in the frame.
        trace = np.einsum("pki,pij,pkj->p", duals, A.reshape(-1, d, d), duals)
        added = np.einsum("pk,pki->p", weights, v**2) - trace
        added = (
            added / np.where(trace > 0, d * trace, np.inf) * np.einsum("pii->p", by_B)
        )
        by_B += added[:, None, None] * np.eye(d)
        return (duals.swapaxes(1, 2) @ by_B @ duals).reshape(-1, d * d)
