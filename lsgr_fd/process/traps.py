"""The sets of cells that a process never leaves. Every function is collective.

They are the closed classes of a directed graph of the cells. Let L be the least number
of any cell that can be reached from a given one. Where L is largest, every cell that
can be reached leads back to the cell L, which is therefore in a closed class.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ..elements.linearised import Linearised
from ..geometry.cells import Cells, Facets, reference_nodes
from ..geometry.corners import equal_rows
from ..geometry.hierarchy import vertex_numbers
from ..support.halos import Halo, Numbering, Route
from ..support.parallel import anywhere, largest

# A rate below this part of the largest is the round-off of a zero.
_ROUND_OFF = 1e-12


def two_traps(linearised: Linearised) -> list[np.ndarray]:
    """Return a point in each of two such sets, or no points if there is only one.

    The discrete equations cannot tell: on a coarse mesh they leak.
    """
    cells, crosses = linearised.elements.cells, _crossed_sides(linearised)
    if not anywhere(cells.comm, ~crosses):
        return []
    numbering = Numbering(cells.comm, cells.count)
    own = numbering.numbers
    successors = np.where(crosses, _neighbours(cells, own), own[:, None])
    return [
        *numbering.read(cells.centres, in_two_closed_classes(numbering, successors))
    ]


def in_two_closed_classes(numbering: Numbering, successors: np.ndarray) -> np.ndarray:
    """Return a vertex in each of two of a graph's; none if it has only one."""
    comm, own = numbering.comm, numbering.numbers
    least = _least_reached(numbering, successors, own)
    first = largest(comm, least)
    # The vertices that cannot reach that one are a closed set too.
    apart = _least_reached(numbering, successors, own != first) > 0
    found = [first, largest(comm, least[apart])] if anywhere(comm, apart) else []
    return np.array(found, int)


def _crossed_sides(linearised: Linearised) -> np.ndarray:
    """Return by (cell, side) whether noise or drift leads that way anywhere in it."""
    cells, Q = linearised.elements.cells, linearised.elements.points.space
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
    return rates > _ROUND_OFF * largest(cells.comm, rates)


def _neighbours(cells: Cells, numbers: np.ndarray) -> np.ndarray:
    """Return the number of the cell across each side; on the boundary, its own."""
    corners = Facets(cells).corners
    sides = np.sort(vertex_numbers(cells.mesh)[:, corners]).reshape(
        -1, corners.shape[1]
    )
    # The two copies of a side meet on one rank, and exchange their cells' numbers.
    route = Route(cells.comm, sides[:, 0] % cells.comm.size)
    pairs = equal_rows(route.sent(sides))
    across = route.sent(numbers.repeat(len(corners)))
    across[pairs] = across[pairs[::-1]]
    return route.returned(across).reshape(-1, len(corners))


def _least_reached(
    numbering: Numbering, successors: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """Return the least of the labels ≥ 0 that can be reached from each of some cells.

    On one rank that is the distance from a source, whose edge to each cell has its
    label as the length, along reversed edges of no length. The ranks then exchange what
    they have found, until it stays the same.
    """
    halo = Halo(numbering, successors)
    source, own = halo.size, np.arange(numbering.count)
    starts = np.append(halo.local, np.full(source, source))
    ends = np.append(own.repeat(successors.shape[1]), np.arange(source))
    while True:
        lengths = np.append(np.zeros(successors.size), halo.ghosted(1.0 * labels))
        graph = csr_array((lengths, (starts, ends)), shape=(source + 1,) * 2)
        found = dijkstra(graph, indices=source)[own]
        if not anywhere(numbering.comm, found != labels):
            return found
        labels = found
