"""Oliker and Prussner's discrete Monge–Ampère measure, on a wide stencil of nodes.

The measure of a node is the volume of its subgradient: the slopes of the planes through
it that lie below u at all its neighbours. See subgradients.h. Nothing is interpolated,
so no mass is lost on any mesh.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

from ..elements.linearised import generic_mixture
from ..problems.places import PointMasses
from ..support.halos import Halo
from ..support.parallel import anywhere, gathered, largest
from .compiled import call, library
from .differences import Stencils
from .directions import Directions, spread_vectors
from .frames import Kind
from .node_set import NodeSet
from .sums import Differences

# A ray is turned by this much, so that round-off does not choose between two nodes.
_TIE_BREAK = 1e-6
# Off a grid, by dimension, all nodes within so many edges are neighbours. A missing one
# counts some slopes twice: with one ring, that spoils u on a graded mesh.
_RINGS = {1: 1, 2: 3, 3: 2}
# Grading still costs accuracy with three. More would reach round a hollow, to nodes
# that it hides, and in 3D they cost too much.
_RINGS_IF_CONVEX = _RINGS | {2: 6}
# A node this far beyond a tangent plane, over the domain's extent, shows a hollow.
_HOLLOW = 1e-6
# Each node at which f = 0 is compared with at most so many nodes of the boundary.
_MOST_FAR = 4096


def is_convex(stencils: Stencils) -> bool:
    """Return whether the domain is convex, and has no period; collective."""
    node_set, frames = stencils.node_set, stencils.frames
    own = node_set.x[frames.nodes] / node_set.units
    every = gathered(node_set.comm, own)
    beyond = [
        (every @ normals.T - normals @ x).max() > _HOLLOW
        for x, normals in zip(own, frames.normals, strict=True)
    ]
    return not anywhere(node_set.comm, [*beyond, *node_set.periods])


def _on_grid(node_set: NodeSet, vectors: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the node at each offset, or that nearest to where the boundary cuts it."""
    assert node_set.grid
    shape = node_set.grid.nodes.shape
    places = np.array(np.unravel_index(node_set.grid.places, shape))
    for v in vectors:
        room = [
            (shape[k] - 1 - places[k] if v[k] > 0 else places[k]) / abs(v[k])
            for k in np.flatnonzero(v * (node_set.periods == 0))
        ]
        part = np.min([np.ones(places.shape[1]), *room], axis=0)
        ends = places + np.rint(np.outer(v, part)).astype(int)
        yield node_set.grid.nodes[*(ends % np.c_[[*shape]])]


def _distinct(table: np.ndarray, own: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """Return each row's distinct nodes, padded with the row's `own`; collective."""
    table = np.sort(table, axis=1)
    new = np.diff(table, axis=1, prepend=-1) > 0
    found = own[:, None].repeat(int(largest(comm, new.sum(axis=1))), axis=1)
    found[np.arange(found.shape[1]) < new.sum(axis=1, keepdims=True)] = table[new]
    return found


def _on_mesh(
    stencils: Stencils, vectors: np.ndarray, rings: int
) -> Iterator[np.ndarray]:
    """Yield all the nodes within so many edges, and then the nearest to each offset."""
    node_set, d = stencils.node_set, stencils.node_set.d
    own = node_set.numbering.numbers.astype(np.int32)
    turn = _TIE_BREAK * generic_mixture(d)
    faces = [
        node_set.follow(own, (v + turn) @ stencils.axes)
        for v in filter(any, product((-1, 0, 1), repeat=d))
    ]
    ends = [np.where(rays.weights > 0, rays.ends, own[:, None]) for rays in faces]
    near = ring = _distinct(np.column_stack([own, *ends]), own, node_set.comm)
    yield ring
    for _ in range(rings - 1):
        further = node_set.numbering.read(ring, near)
        near = _distinct(
            further.reshape(len(own), near.shape[1] * ring.shape[1]), own, node_set.comm
        )
    yield near
    for v in vectors[(vectors**2).sum(axis=1) > rings**2 / 2]:
        rays = node_set.reach(own, (v + turn) @ stencils.axes)
        yield rays.ends[range(len(own)), rays.weights.argmax(axis=1)]


def _at_nodes(node_set: NodeSet, masses: PointMasses) -> np.ndarray:
    """Return each node's share of point masses, by barycentric weights; collective."""
    mine = slice(None if node_set.comm.rank == 0 else 0)
    points, numbering = masses.points[mine], node_set.numbering
    nearest = node_set.nearest(points)
    rays = node_set.reach(nearest, points - numbering.read(node_set.x, nearest))
    return numbering.summed(rays.ends, masses.sizes[mine, None] * rays.weights)


class Shifts(NamedTuple):
    """The largest t at each node for which u − t |x|²/2 has a given measure there.

    The domain is scaled to the unit cube in |x|².

    Attributes
    ----------
    by_density, by_outward, by_neighbours
        Its derivatives by f; by the outward difference at each reflecting side; and by
        u(y) − u(x), with the global numbers of the y.
    """

    t: np.ndarray
    by_density: np.ndarray
    by_outward: np.ndarray
    by_neighbours: csr_array


class Subgradients:
    """The neighbours of this rank's nodes, and their measures. All is collective.

    Where f = 0, u is flat along segments that end at a mass or on the boundary. So in a
    convex domain such a node also has all of those as `far` neighbours, and the convex
    envelope of boundary data is exact.

    With `adds_identity`, the measure is that of |x|²/2 + u.
    """

    def __init__(
        self,
        stencils: Stencils,
        width: int,
        masses: PointMasses | None,
        adds_identity: bool,
    ) -> None:
        self.stencils, node_set = stencils, stencils.node_set
        numbering, d, units = node_set.numbering, node_set.d, node_set.units
        stops = (stencils.kinds == Kind.STOPS).any(axis=1)
        self._free = np.flatnonzero(~stops).astype(np.int32)
        self._masses = np.zeros(numbering.count)
        if masses:
            self._masses = _at_nodes(node_set, masses)
        far, rings = np.zeros(0, int), _RINGS[d]
        if is_convex(stencils):
            rings = _RINGS_IF_CONVEX[d]
            sides = gathered(node_set.comm, numbering.numbers[stops])
            apexes = gathered(node_set.comm, numbering.numbers[self._masses > 0])
            far = np.append(apexes, sides[:: 1 + len(sides) // _MOST_FAR])
        vectors = spread_vectors(width, d)
        columns = (
            _on_grid(node_set, vectors)
            if node_set.grid
            else _on_mesh(stencils, vectors, rings)
        )
        table = np.column_stack([*columns])
        self._halo = halo = Halo(numbering, np.append(table, far).astype(np.int32))
        self._numbers = halo.ghosted(numbering.numbers)
        local = halo.local.astype(np.int32, copy=False)
        self._width, self._far_count = table.shape[1], len(far)
        # The members of subgradients.h's `struct stencil`.
        self._structure = (
            self._width,
            self._far_count,
            *np.split(local, [table.size]),
            halo.ghosted(node_set.x / units),
            node_set.periods,
            units**2 * adds_identity,
            stencils.axes / units * (stencils.kinds == Kind.REFLECTS)[..., None],
        )
        self._library, self._cells = library("subgradients.h", d), 0 * self._masses
        zeros = np.zeros(halo.size * d)
        free = len(self._free), self._free
        call(self._library.cells, *free, self._structure, zeros, self._cells)

    def __call__(
        self, u: np.ndarray, outward: np.ndarray, f: np.ndarray, from_zero: bool = False
    ) -> Shifts:
        """Return the shifts for the density f ≥ 0, and the outward differences.

        With `from_zero`, a positive shift is taken as one Newton step from t = 0.
        """
        node_set, flat = self.stencils.node_set, f == 0
        count, volume = len(u), node_set.units.prod()
        t, by_mass, by_outward = np.zeros(count), np.zeros(count), 0 * outward
        # Only the entries that are written take up memory.
        room = count * self._width + flat.sum() * self._far_count
        lengths, columns = np.zeros(count, np.int32), np.empty(room, np.int32)
        rates = np.empty(room)
        # In the unit cube, a cell is smaller by `volume` and a subgradient larger.
        masses = (f * self._cells * volume + self._masses) * volume
        call(
            self._library.shifts,
            *(len(self._free), self._free, self._structure),
            *(self._halo.ghosted(u), np.ascontiguousarray(outward), masses, flat),
            from_zero,
            *(t, by_mass, by_outward, lengths, columns, rates),
        )
        starts = np.append(0, lengths.cumsum())
        entries = (
            rates[: starts[-1]].copy(),
            self._numbers[columns[: starts[-1]]],
            starts,
        )
        by_neighbours = csr_array(entries, shape=(count, node_set.numbering.size))
        return Shifts(t, by_mass * self._cells * volume**2, by_outward, by_neighbours)


class SubgradientFaces(Directions):
    """One second difference at each node, over the faces of its subgradient.

    It interpolates nothing, and so takes no correction.
    """

    def __init__(self, subgradients: Subgradients, weights: csr_array) -> None:
        super().__init__(stencils := subgradients.stencils)
        self.subgradients, self.count = subgradients, 1
        (count, d), exits = stencils.node_set.x.shape, stencils.first_differences.exits
        no_exits = csr_array((count, exits.shape[1]))
        differences = Differences(
            weights, stencils.node_set, np.arange(count), no_exits
        )
        self._second_differences = differences, np.zeros((count, d * d))
        self.truncation = None
