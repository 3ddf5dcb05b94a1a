"""Whether a point just outside a mesh may belong to the domain that the mesh is of.

A polygon misses the slivers between its sides and a curved boundary. Their depth is
about h θ / 8, where the boundary turns by θ from one side of length h to the next.
"""

import numpy as np
from firedrake import MeshGeometry

from .cells import Cells, Facets, tree

# A sharper turn is a corner of the domain, and hides no arc.
_CORNER = np.radians(73)
# Mesh files round their coordinates by up to this part of the domain's size.
_ROUNDING = 3e-5
# Two facets' corners are one vertex if they are within this part of that rounding.
_SAME_VERTEX = 1e-5


def in_slivers(mesh: MeshGeometry, x: np.ndarray) -> np.ndarray:
    """Return which of these points a smooth boundary could enclose; collective."""
    near = np.zeros(len(x), dtype=bool)
    if mesh.extruded:
        return near
    cells = Cells(mesh)
    corners, centres, normals = Facets(cells).of_all_ranks()
    if not (len(x) and len(centres)):
        return near
    rounding = _ROUNDING * np.linalg.norm(np.ptp(corners, axis=(0, 1)))
    h = 2 * np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    pairs = tree(corners.reshape(-1, cells.d)).query_pairs(
        _SAME_VERTEX * rounding, output_type="ndarray"
    )
    a, b = pairs.T // corners.shape[1]
    angles = np.arccos(np.clip((normals[a] * normals[b]).sum(axis=1), -1, 1))
    turn = np.zeros(len(h))
    for side in (a, b):
        np.maximum.at(turn, side, np.where(angles < _CORNER, angles, 0))
    depth = h * turn / 4 + rounding
    found = tree(x).query_ball_point(centres, h / 2 + depth)
    facet = np.repeat(np.arange(len(h)), list(map(len, found)))
    rows = np.concatenate(list(found)).astype(int)
    height = ((x[rows] - centres[facet]) * normals[facet]).sum(axis=1)
    near[rows[abs(height) <= depth[facet]]] = True
    return near
