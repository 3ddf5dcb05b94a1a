"""The edges that longest-edge bisection must split to keep a mesh conforming.

PETSc 3.26 finds them with a ring buffer that loses entries if it grows after it has
wrapped round, which leaves a broken mesh. Given all the edges at the start, it has no
cause to grow.
"""

import numpy as np
from FIAT import ufc_simplex
from firedrake import Function, MeshGeometry
from mpi4py import MPI

from ..support.parallel import anywhere


def edges_to_split(mesh: MeshGeometry, marks: Function) -> np.ndarray:
    """Return the DMPlex numbers of this rank's edges to split; collective.

    They are the marked cells' edges, and the longest edge of every face and cell that
    has a split edge.
    """
    plex, closure, d = mesh.topology_dm, mesh.cell_closure, mesh.topological_dimension
    connectivity = ufc_simplex(d).get_connectivity()
    edges = closure[:, d + 1 :][:, : len(connectivity[1, 0])]
    groups = [edges]
    if d == 3:
        groups.append(edges[:, connectivity[2, 1]].reshape(-1, 3))

    x = plex.getCoordinatesLocal().array_r.reshape(-1, mesh.geometric_dimension)
    ends = np.zeros((plex.getChart()[1], 2, x.shape[1]))
    ends[edges] = x[closure[:, connectivity[1, 0]] - plex.getDepthStratum(0)[0]]
    # Ties go by the midpoint, as in PETSc.
    lengths = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
    order = np.lexsort([*ends.sum(axis=1).T[::-1], lengths])
    longest = [order[np.argsort(order)[group].max(axis=1)] for group in groups]

    split = np.zeros(len(ends), np.intc)
    nodes = marks.cell_node_map().values[:, 0]
    split[edges[: len(nodes)][marks.dat.data_ro[nodes] > 0]] = 1
    count = -1
    while anywhere(mesh.comm, split.sum() > count):
        count = split.sum()
        for group, edge in zip(groups, longest, strict=True):
            split[edge[split[group].any(axis=1)]] = 1
        if mesh.comm.size > 1:
            sharing, owned = plex.getPointSF(), split.copy()
            sharing.reduceBegin(MPI.INT, split, owned, MPI.MAX)
            sharing.reduceEnd(MPI.INT, split, owned, MPI.MAX)
            split = owned.copy()
            sharing.bcastBegin(MPI.INT, owned, split, MPI.REPLACE)
            sharing.bcastEnd(MPI.INT, owned, split, MPI.REPLACE)
    return np.flatnonzero(split)
