"""Where a mesh's nodes may go without changing its domain."""

import numpy as np
from firedrake import FunctionSpace

from ...geometry.cells import Facets, reference_nodes, scalar_element, tabulate
from ...geometry.hierarchy import vertex_numbers
from ...support.parallel import gathered
from ..surface import Surface
from .periods import Periods

# A node is on a crease if the creased vertices' hats sum to 1 there, but for this.
_ON_A_CREASE = 1e-9
# Newton's method reaches the faces in at most so many steps, to this part of x.
_STEPS, _ROUND_OFF = 8, 1e-15
# Two faces at a node are one if the square of their angle is below this.
_PARALLEL = 1e-10


class NodeConstraints:
    """The constraints on the Lagrange nodes of one degree that this rank owns.

    A boundary node stays on each face that it is on. Corners stay where they are, as do
    the nodes of the facets in the mask `fixed`.

    Attributes
    ----------
    space
        The scalar space of the nodes.
    home
        Their places in the mesh; on a periodic mesh's seam, one of them.
    pinned
        The mask of those that stay.
    """

    def __init__(
        self,
        facets: Facets,
        surface: Surface,
        periods: Periods,
        fixed: np.ndarray,
        degree: int,
    ) -> None:
        cells = facets.cells
        self.space = V = FunctionSpace(cells.mesh, "CG", degree)
        self.home = cells.node_points(V)
        self._faces, self._periods = surface.faces, periods
        closure = scalar_element(V).entity_closure_dofs()[cells.d - 1]
        local = np.array([closure[side] for side in sorted(closure)])[facets.side]
        numbers, cell_nodes = V.dof_dset.lgmap.indices, V.cell_node_map().values
        # A rank may own a node without owning the facets that it lies on.
        nodes, faces, fixed = (
            gathered(cells.comm, rows)
            for rows in (
                numbers[cell_nodes[facets.cell[:, None], local]],
                surface.face_of,
                fixed,
            )
        )
        owned = numbers[: len(self.home)]
        self._members = [
            np.flatnonzero(np.isin(owned, nodes[faces == face]))
            for face in range(len(self._faces))
        ]
        counts = np.zeros(len(owned), int)
        for rows in self._members:
            counts[rows] += 1
        self._rows = np.flatnonzero(counts)
        creased = np.isin(vertex_numbers(cells.mesh), surface.creases)
        hats = tabulate(FunctionSpace(cells.mesh, "CG", 1), reference_nodes(V))
        on_crease = cells.at_nodes(V, creased @ hats.T)
        self.pinned = (counts >= cells.d) | np.isin(owned, nodes[fixed])
        self.pinned |= (on_crease > 1 - _ON_A_CREASE) & (counts > 0)

    def project(self, x: np.ndarray) -> np.ndarray:
        """Return the nearest places that the nodes may have."""
        x = np.where(self.pinned[:, None], self.home, x)
        rows = self._rows
        for _ in range(_STEPS):
            _, step = self._linearised(x)
            x[rows] -= np.where(self.pinned[rows, None], 0, step)
            round_off = _ROUND_OFF * abs(x).max(initial=0)
            if not (abs(step[~self.pinned[rows]]) > round_off).any():
                break
        return x

    def tangent_projectors(self, x: np.ndarray) -> np.ndarray:
        """Return for each node the projection onto the directions that it may take."""
        free = np.tile(np.eye(x.shape[1]), (len(x), 1, 1))
        free[self._rows] -= self._linearised(x)[0]
        free[self.pinned] = 0
        return free

    def _linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each boundary node's projection onto its normals, and its offset."""
        rows, d = self._rows, x.shape[1]
        matrix, gap = np.zeros((len(rows), d, d)), np.zeros((len(rows), d))
        for face, nodes in zip(self._faces, self._members, strict=True):
            if len(nodes):
                distance, n = face(self._periods.wrap(x[nodes]))
                matrix[rows.searchsorted(nodes)] += n[:, :, None] * n[:, None, :]
                gap[rows.searchsorted(nodes)] += n * distance[:, None]
        inverse = np.linalg.pinv(matrix, rcond=_PARALLEL, hermitian=True)
        return inverse @ matrix, np.einsum("pij,pj->pi", inverse, gap)
