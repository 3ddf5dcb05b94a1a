"""Which cells the process can reach from which."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..elements.linearised import Linearised
from ..geometry.cells import Facets, reference_nodes
from ..geometry.corners import equal_rows
from ..geometry.hierarchy import vertex_numbers
from ..support.parallel import anywhere, gathered, largest

# A rate below this part of the largest is the round-off of a zero.
_ROUND_OFF = 1e-12


def traps(linearised: Linearised) -> np.ndarray:
    """Return a point in each set of cells that the process never leaves.

    It may cross a cell's side if, anywhere in the cell, noise or drift leads that way.
    The discrete equations cannot tell: on a coarse mesh they leak. Collective.
    """
    elements = linearised.elements
    cells, comm, Q = elements.cells, elements.comm, elements.points.space
    A, b, _ = (part[Q.cell_node_map().values] for part in linearised.coefficients)
    # In reference coordinates, the normals are the same for all cells.
    inverse = np.linalg.inv(cells.jacobians(reference_nodes(Q)))
    A, b = inverse @ A @ inverse.swapaxes(2, 3), (inverse @ b[..., None])[..., 0]
    corners = Facets(cells).corners
    n = np.array(
        [
            np.ravel(cells.reference.compute_reference_normal(cells.d - 1, side))
            for side in range(len(corners))
        ]
    )
    towards = cells.vertices[corners[:, 0]] - cells.vertices.mean(axis=0)
    n = n * np.sign((n * towards).sum(axis=1))[:, None]
    rates = np.maximum(np.einsum("si,cqij,sj->cqs", n, A, n), b @ n.T).max(axis=1)
    crosses = rates > _ROUND_OFF * largest(comm, rates)
    if not anywhere(comm, ~crosses):
        return gathered(comm, cells.centres[:1])[:1]
    vertices = vertex_numbers(elements.mesh)
    sides = gathered(comm, np.sort(vertices[:, corners]).reshape(-1, corners.shape[1]))
    crosses, centres = gathered(comm, crosses).ravel(), gathered(comm, cells.centres)
    pairs = equal_rows(sides)
    pairs = np.hstack([pairs, pairs[::-1]])
    start, end = pairs[:, crosses[pairs[0]]] // len(corners)
    graph = coo_array((np.ones(len(start)), (start, end)), shape=(len(centres),) * 2)
    labels = connected_components(graph, connection="strong")[1]
    closed = ~np.isin(labels, labels[start][labels[start] != labels[end]])
    return centres[closed][np.unique(labels[closed], return_index=True)[1]]
