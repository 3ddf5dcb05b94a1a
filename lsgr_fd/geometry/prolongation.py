"""Interpolation from a coarser Lagrange space, as the rows of a matrix."""

import numpy as np

from .cells import Cells, Space, reference_nodes, tabulate
from .hierarchy import vertex_weights
from .points import locate, locate_nodes


def interpolation(fine: Space, coarse: Space) -> tuple[np.ndarray, np.ndarray]:
    """Return the global coarse nodes that each owned fine node reads, and the weights.

    Spaces on two meshes must both be P1. It is collective.
    """
    nodes = coarse.dof_dset.lgmap.indices[coarse.cell_node_map().values_with_halo]
    if fine.mesh() is coarse.mesh():
        table = tabulate(coarse, reference_nodes(fine))
        origin = np.zeros(fine.node_set.total_size, dtype=int)
        owned = fine.cell_node_map().values
        origin[owned.ravel()] = np.arange(owned.size)
        cell, node = np.divmod(origin[: fine.node_set.size], len(table))
        return nodes[cell], table[node]
    if (matrix := vertex_weights(fine.mesh(), coarse.mesh())) is not None:
        used = np.arange(nodes.shape[1]) < np.diff(matrix.indptr)[:, None]
        columns, weights = np.zeros(used.shape, dtype=int), np.zeros(used.shape)
        columns[used], weights[used] = matrix.indices, matrix.data
        return columns, weights
    found = locate_nodes(fine, coarse.mesh())
    cell, X = found or locate(coarse.mesh(), Cells(fine.mesh()).node_points(fine))[:2]
    weights = tabulate(coarse, X) * (cell >= 0)[:, None]
    return nodes[cell], np.where(abs(weights) > 1e-10, weights, 0)
