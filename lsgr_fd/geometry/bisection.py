"""Conforming longest-edge bisection, on arrays of vertex numbers.

These are the meshes of PETSc's refine_sbr, whose set-up is cubic in the number of
different ways in which cells are split: 30,000 tetrahedra take 37 times as long as
here. Firedrake's `refine_marked_elements`, which calls it, also fails on a periodic
mesh, and forgets coordinates that were moved or curved.
"""

from itertools import combinations

import numpy as np

# A triangle's corners and centre, in its vertices and the midpoints of 01, 02 and 12.
_QUARTERS = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2], [5, 4, 3]])


class Bisection:
    """The edges to split: the marked cells', and the longest beside every split one.

    Parameters
    ----------
    cells, x
        The numbers of each cell's vertices, which run from 0, and their places.
    marked
        A mask of the cells.

    Attributes
    ----------
    ends
        For each vertex of the fine mesh, the two old ones that it lies midway between.
        An old vertex keeps its number, and has itself twice.
    """

    def __init__(self, cells: np.ndarray, x: np.ndarray, marked: np.ndarray) -> None:
        self._old, self._d = int(cells.max()) + 1, cells.shape[1] - 1
        pairs = _pairs(self._d)
        keys, first, edges = np.unique(
            self._keys(cells).ravel(), return_index=True, return_inverse=True
        )
        cell, pair = np.divmod(first, len(pairs))
        a, b = (x[cell, pairs[pair, end]] for end in (0, 1))
        # Number the edges from short to long. Ties go by the midpoint, as in PETSc.
        order = np.lexsort([*(a + b).T[::-1], np.linalg.norm(a - b, axis=1)])
        edges = np.argsort(order)[edges].reshape(len(cells), -1)
        groups = [edges]
        if self._d == 3:
            faces = [[0, 1, 3], [0, 2, 4], [1, 2, 5], [3, 4, 5]]
            groups.append(edges[:, faces].reshape(-1, 3))
        longest = [group.max(axis=1) for group in groups]
        split, count = np.zeros(len(keys), dtype=bool), 0
        split[edges[marked]] = True
        while count < (count := split.sum()):
            for group, edge in zip(groups, longest, strict=True):
                split[edge[split[group].any(axis=1)]] = True
        # So a longer edge has a midpoint with a higher number.
        chosen = keys[order][split]
        self._sorted = np.append(np.sort(chosen), np.iinfo(np.int64).max)
        self._midpoints = np.append(self._old + np.argsort(chosen), -1)
        old = np.repeat(np.arange(self._old)[:, None], 2, axis=1)
        self.ends = np.vstack([old, np.transpose(np.divmod(chosen, self._old))])

    def split(self, simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the parts of cells, facets or edges, and the row that each came from.

        Each is cut at its longest split edge, again and again, so a facet is cut in the
        same way from both of its sides.
        """
        parts, parents = [simplices[:0]], [np.arange(0)]
        origin, pairs = np.arange(len(simplices)), _pairs(simplices.shape[1] - 1)
        if not len(pairs):
            return simplices, origin
        while len(simplices):
            middles = self._middles(simplices)
            if self._d == 2 and len(pairs) == 3:
                # With all its edges split, a triangle has four similar parts.
                full = (middles >= 0).all(axis=1)
                six = np.hstack([simplices[full], middles[full]])
                parts.append(six[:, _QUARTERS].reshape(-1, 3))
                parents.append(np.repeat(origin[full], 4))
                simplices, origin, middles = (
                    a[~full] for a in (simplices, origin, middles)
                )
            whole = (middles < 0).all(axis=1)
            parts.append(simplices[whole])
            parents.append(origin[whole])
            middles = middles[~whole]
            simplices = np.repeat(simplices[~whole], 2, axis=0)
            origin = np.repeat(origin[~whole], 2)
            replaced = pairs[middles.argmax(axis=1)].ravel()
            simplices[np.arange(len(origin)), replaced] = middles.max(axis=1).repeat(2)
        order = np.argsort(origin := np.concatenate(parents), kind="stable")
        return np.concatenate(parts)[order], origin[order]

    def _keys(self, simplices: np.ndarray) -> np.ndarray:
        """Return a number for each edge; −1 if it has a new vertex."""
        a, b = (simplices[:, end] for end in _pairs(simplices.shape[1] - 1).T)
        low, high = np.minimum(a, b).astype(np.int64), np.maximum(a, b)
        return np.where(high < self._old, low * self._old + high, -1)

    def _middles(self, simplices: np.ndarray) -> np.ndarray:
        keys = self._keys(simplices)
        at = np.searchsorted(self._sorted, keys)
        return np.where(self._sorted[at] == keys, self._midpoints[at], -1)


def _pairs(d: int) -> np.ndarray:
    return np.array(list(combinations(range(d + 1), 2)), dtype=int).reshape(-1, 2)
