"""Bring points that have left a periodic mesh back into it."""

import itertools

import numpy as np
from firedrake import FunctionSpace

from ...geometry.cells import Cells, reference_nodes, tree
from ...geometry.hierarchy import vertex_numbers
from ...support.parallel import gathered

# A jump below this part of the domain is no period, and one that leaves the span of the
# others by less than this part of itself is no new one.
_SMALL = 1e-3


class Periods:
    """The translations under which a mesh repeats; false if there are none."""

    def __init__(self, cells: Cells) -> None:
        # The cells around a vertex on a seam disagree on its place by a period.
        x = cells.points(reference_nodes(FunctionSpace(cells.mesh, "CG", 1))).reshape(
            -1, cells.d
        )
        self._basis: list[np.ndarray] = []
        if cells.space.finat_element.is_dg():
            numbers = vertex_numbers(cells.mesh).ravel()
            x, numbers = gathered(cells.comm, x), gathered(cells.comm, numbers)
            _, first, inverse = np.unique(numbers, True, True)
            jumps = x - x[first][inverse]
            jumps = jumps[np.linalg.norm(jumps, axis=1) > _SMALL * cells.length]
            for jump in jumps[np.argsort(np.linalg.norm(jumps, axis=1))]:
                tolerance = _SMALL * np.linalg.norm(jump)
                rank = np.linalg.matrix_rank(np.array([*self._basis, jump]), tolerance)
                if rank > len(self._basis):
                    self._basis.append(jump)
        if self:
            steps = itertools.product((-1, 0, 1), repeat=len(self._basis))
            self._shifts = np.array(list(steps)) @ self._basis
            centres = gathered(cells.comm, cells.centres)
            self._count = len(centres)
            self._tree = tree((self._shifts[:, None] + centres).reshape(-1, cells.d))

    def __bool__(self) -> bool:
        return bool(self._basis)

    def wrap(self, y: np.ndarray) -> np.ndarray:
        """Return the copy of each point that is nearest to a cell's centre."""
        if not self:
            return y
        return y - self._shifts[self._tree.query(y)[1] // self._count]
