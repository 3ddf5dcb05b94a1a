"""The vectors of a wide stencil."""

from functools import cache, cached_property
from itertools import product

import numpy as np

from .differences import Stencils
from .rates import _BASE, _MOST_DIFFERENCES, Directions, _vectors
from .sums import Differences

# Directions are kept this part of 1/L apart, for each dimension of the sphere. No
# integer vector of the length L comes nearer to an axis than 1/L. The error at a ridge
# of u is about the angle to the nearest direction.
_APART = 0.35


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


class SpreadDirections(Directions):
    """The `spread_vectors` at every node, of a width or of the most that memory allows.

    For `whole`, see `Stencils.second_differences`.

    Attributes
    ----------
    squares
        Each |v|², by (node, direction); infinite if no diffusion may follow v.
    """

    def __init__(self, stencils: Stencils, width: int, whole: bool) -> None:
        self._whole = whole
        node_set, d = stencils.node_set, stencils.node_set.d
        room = 2 * _MOST_DIFFERENCES / node_set.numbering.size
        while len(parts := spread_vectors(width, d)) > room and width > 1:
            width -= 1
        codes = parts[(parts != 0).sum(axis=1) > 1] @ _BASE ** np.arange(d)
        table = np.tile(codes[codes > 0].astype(float), (len(node_set.x), 1))
        super().__init__(stencils, table, width)
        squares = self.outer[:, :: 1 + d].sum(axis=1)
        self.squares = np.where(squares > 0, squares, np.inf).reshape(-1, self.count)

    @cached_property
    def _second_differences(self) -> tuple[Differences, np.ndarray]:
        d = self.stencils.node_set.d
        node = np.arange(len(self.table), dtype=np.int32).repeat(self.count)
        vectors = _vectors(self._codes.ravel(), d)
        return self.stencils.second_differences(node, vectors, self._whole)
