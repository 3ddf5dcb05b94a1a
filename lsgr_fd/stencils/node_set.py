"""The nodes of u, on a tensor grid or joined into simplices, and their neighbours.

Arrays are by owned node. Any other node is named by its global number, and every method
that may meet one is collective.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist
from ufl import H1

from ..geometry.cells import Cells, Space, determinant, inverse, reference_nodes, tree
from ..geometry.grids import kuhn
from ..support.halos import Numbering, Route
from ..support.parallel import anywhere, gathered, largest, total
from .compiled import call, library

# Coordinates that agree to this part of the domain's extent are one line of a grid.
_SAME = 1e-11
# So many of each rank's nodes are known to all, to bound the distance to the nearest.
_LANDMARKS = 256

FIRST_FACE = 1e15
"""A wavenumber so high that a ray ends at the first face that it may."""


def interpolation_matrix(
    ends: np.ndarray, weights: np.ndarray, columns: int
) -> csr_array:
    """Return the matrix whose rows have these weights at these nodes."""
    used = np.flatnonzero(weights > 0)
    counts = np.bincount(used // ends.shape[1] + 1, None, len(ends) + 1)
    entries = weights.ravel()[used], ends.ravel()[used], counts.cumsum(dtype=np.int32)
    return csr_array(entries, shape=(len(ends), columns))


class Rays(NamedTuple):
    """The ends of rays, at which u is interpolated linearly as Σ w u(y).

    Attributes
    ----------
    ends, weights
        The vertices y of the simplex that holds each end, and its barycentric
        coordinates w.
    offsets
        The ends themselves, measured from the rays' starts.
    """

    ends: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray

    @classmethod
    def zeros(cls, count: int, d: int) -> "Rays":
        """Return room for so many."""
        floats = (np.zeros((count, size)) for size in (d + 1, d))
        return cls(np.zeros((count, d + 1), np.int32), *floats)

    def matrix(self, columns: int) -> csr_array:
        """Return the matrix that interpolates at the ends."""
        return interpolation_matrix(self.ends, self.weights, columns)


class Grid(NamedTuple):
    """A tensor grid, whose neighbours grid.h finds from the indices of its lines.

    Attributes
    ----------
    lines, nodes
        The coordinates along each axis, and the number of the node at each crossing.
        Every rank has both.
    places
        The flat index in `nodes` of each of this rank's nodes.
    """

    lines: list[np.ndarray]
    nodes: np.ndarray
    places: np.ndarray


class Triangulation(NamedTuple):
    """Simplices: their nodes, and their coordinates, unwrapped across a period."""

    simplices: np.ndarray
    corners: np.ndarray


@dataclass(frozen=True, eq=False)
class NodeSet:
    """The nodes of u that this rank owns.

    Attributes
    ----------
    x, numbering
        Their coordinates, and their global numbers.
    low, units, periods
        The domain's least coordinate along each axis; its extent; and its period, or 0.
    grid, stars
        The tensor grid that all nodes form; or else the simplices round this rank's.
    """

    x: np.ndarray
    numbering: Numbering
    low: np.ndarray
    units: np.ndarray
    periods: np.ndarray
    grid: Grid | None = None
    stars: Triangulation | None = None

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that share the nodes."""
        return self.numbering.comm

    @property
    def d(self) -> int:
        """The dimension."""
        return len(self.units)

    @property
    def spacing(self) -> float:
        """The typical distance between nodes, in `units`."""
        return self.numbering.size ** (-1 / self.d)

    def length(self, vectors: np.ndarray) -> np.ndarray:
        """Return the lengths of vectors, in `units`."""
        return np.sqrt(vectors**2 @ self.units**-2)

    def times(self, offsets: np.ndarray, ways: np.ndarray) -> np.ndarray:
        """Return the t for which t × way is nearest to each offset."""
        square = ways**2 @ self.units**-2
        return (offsets * ways) @ self.units**-2 / np.where(square > 0, square, 1)

    def wrapped(self, offsets: np.ndarray) -> np.ndarray:
        """Return the shortest periodic image of each offset."""
        return offsets - self.periods * np.round(offsets / self.units)

    @cached_property
    def lines(self) -> list[np.ndarray]:
        """A grid's lines along each axis; a periodic one ends with its first again."""
        assert self.grid
        pairs = zip(self.grid.lines, self.periods, strict=True)
        return [np.append(a, a[0] + period) if period else a for a, period in pairs]

    @cached_property
    def _structure(self) -> tuple[np.ndarray, ...]:
        """The members of grid.h's `struct grid`, or of walk.h's `struct mesh`."""
        if self.grid:
            shape = np.array(self.grid.nodes.shape)
            cells = shape - (self.periods == 0)
            return shape, cells, self.grid.nodes, self.units, *self.lines
        assert self.stars
        (simplices, corners), numbering = self.stars, self.numbering
        simplex, corner = np.nonzero(numbering.owns(simplices))
        places = simplices[simplex, corner] - numbering.first, simplex
        size = numbering.count, len(simplices)
        stars = csr_array((np.ones(len(simplex), bool), places), size)
        # Those of the barycentric coordinates, which sum to 1.
        gradients = inverse(corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
        gradients = np.hstack([-gradients.sum(axis=1, keepdims=True), gradients])
        owned = numbering.first, numbering.first + numbering.count
        integers = owned, simplices, stars.indptr, stars.indices
        return (
            *(np.ascontiguousarray(a, np.int32) for a in integers),
            *map(np.ascontiguousarray, (corners, gradients)),
        )

    def _walk(
        self, starts: np.ndarray, ways: np.ndarray, wavenumbers: Any, *times: float
    ) -> Rays:
        given = np.ascontiguousarray(ways), np.full(len(ways), wavenumbers, float)
        if not self.grid:
            starts = np.ascontiguousarray(starts, np.int32)
            return self._through_ranks(starts, None, *given, np.array(times))
        places = self.numbering.read(self.grid.places, starts)
        rays, neighbours = Rays.zeros(*ways.shape), library("grid.h", self.d).neighbours
        call(
            neighbours,
            len(ways),
            places,
            self._structure,
            *given,
            np.array(times),
            *rays,
        )
        return rays

    def _through_ranks(
        self,
        starts: np.ndarray | None,
        resumed: np.ndarray | None,
        ways: np.ndarray,
        wavenumbers: np.ndarray,
        times: np.ndarray,
    ) -> Rays:
        """Walk this rank's simplices, and hand on the rays that leave them."""
        (count, d), rays = ways.shape, Rays.zeros(*ways.shape)
        # The rows of walk.h's `struct progress`, whose nodes follow 4 + d numbers.
        rows, progress = np.empty(count, np.int32), np.empty((count, 6 + 3 * d))
        table = ways, wavenumbers, self.units, times, *rays
        walk = library("walk.h", d).walk
        pauses = call(
            walk, count, starts, resumed, self._structure, table, rows, progress
        )
        if not anywhere(self.comm, pauses):
            return rays
        rows, progress = rows[:pauses], progress[:pauses]
        route = Route(self.comm, self.numbering.owners(progress[:, 4 + d])[0])
        progress, *given = map(route.sent, (progress, ways[rows], wavenumbers[rows]))
        later = self._through_ranks(None, progress, given[0], given[1], times)
        later = Rays(*map(route.returned, later))
        better = later.weights.any(axis=1)
        for part, new in zip(rays, later, strict=True):
            part[rows[better]] = new[better]
        return rays

    def follow(
        self,
        starts: np.ndarray,
        ways: np.ndarray,
        wavenumbers: Any = FIRST_FACE,
        least_time: float = 0.0,
    ) -> Rays:
        """Follow rays x + t × way from nodes, to the best face for a difference.

        That has t ≥ `least_time`, and the least sum of the errors of interpolation and
        of truncation for a u with these `wavenumbers`. A ray that points out of the
        domain stays at its node; off a grid it may be turned along the boundary.
        """
        return self._walk(starts, ways, wavenumbers, least_time, math.inf)

    def reach(self, starts: np.ndarray, offsets: np.ndarray) -> Rays:
        """Return the rays to these offsets from nodes; the boundary stops them."""
        return self._walk(starts, offsets, 0.0, 0.0, 1.0)

    def in_grid(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the `Rays.ends` and weights of points, and them clipped to the box.

        It is not collective.
        """
        lines, shape = self.lines, (len(y), self.d + 1)
        stops = np.clip(y, *np.transpose([line[[0, -1]] for line in lines]), order="C")
        ends, weights = np.empty(shape, np.int32), np.empty(shape)
        locate = library("grid.h", self.d).locate
        call(locate, len(y), stops, self._structure, ends, weights)
        return ends, weights, stops

    @cached_property
    def _search(self) -> tuple[Any, Any, list[tuple[np.ndarray, np.ndarray]]]:
        """The trees of this rank's nodes and of all landmarks; and the ranks' boxes."""
        x = self.x / self.units
        landmarks = gathered(self.comm, x[:: 1 + len(x) // _LANDMARKS])
        box = x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)
        return tree(x), tree(landmarks), self.comm.allgather(box)

    def nearest(self, y: np.ndarray) -> np.ndarray:
        """Return the node that is nearest to each point, in `units`."""
        (own, landmarks, boxes), y = self._search, y / self.units
        if self.comm.size == 1:
            return own.query(y)[1]
        # A point goes to each rank whose box is no further than the nearest landmark.
        bound = landmarks.query(y)[0] + _SAME
        asked = [
            np.flatnonzero(np.linalg.norm(y - y.clip(*box), axis=1) <= bound)
            for box in boxes
        ]
        rows, counts = np.concatenate(asked), [*map(len, asked)]
        route = Route(self.comm, np.arange(len(boxes)).repeat(counts))
        distances, nodes = own.query(route.sent(y[rows]))
        order = np.lexsort((route.returned(distances), rows))
        best = order[np.diff(rows[order], prepend=-1) > 0]
        return route.returned(nodes + self.numbering.first)[best]

    def distinct_simplices(self) -> Triangulation:
        """Return this rank's share of the simplices; not collective."""
        assert self.stars
        mine = self.numbering.owns(self.stars.simplices[:, 0])
        return Triangulation(*(part[mine] for part in self.stars))

    def replicated(self) -> "NodeSet":
        """Return all nodes, with the same numbers, for each rank to use alone."""
        if (comm := self.comm).size == 1:
            return self
        numbering = Numbering(MPI.COMM_SELF, self.numbering.size)
        whole = replace(self, x=gathered(comm, self.x), numbering=numbering)
        if grid := self.grid:
            return replace(
                whole, grid=grid._replace(places=gathered(comm, grid.places))
            )
        parts = (gathered(comm, part) for part in self.distinct_simplices())
        return replace(whole, stars=Triangulation(*parts))

    def on_grid(self, lines: list[np.ndarray]) -> "NodeSet | None":
        """Return the nodes as a grid with these lines, if one is at each crossing."""
        shape = [*map(len, lines)]
        if math.prod(shape) != self.numbering.size:
            return None
        above = (self.x + _SAME / 2 * self.units).T
        indices = [a.searchsorted(b) - 1 for a, b in zip(lines, above, strict=True)]
        places = np.ravel_multi_index(indices, shape).astype(np.int32)
        nodes = np.full(shape, -1, np.int32)
        nodes.ravel()[gathered(self.comm, places)] = np.arange(
            nodes.size, dtype=np.int32
        )
        grid = Grid(lines, nodes, places)
        return replace(self, grid=grid, stars=None) if nodes.min() >= 0 else None

    def as_grid(self) -> "NodeSet | None":
        """Return the nodes as a tensor grid, if they form one."""
        own = [*map(_lines, self.x.T, self.units)]
        if anywhere(self.comm, math.prod(map(len, own)) > self.numbering.size):
            return None
        lines = (gathered(self.comm, line) for line in own)
        return self.on_grid([*map(_lines, lines, self.units)])

    def with_simplices(self, simplices: np.ndarray, corners: np.ndarray) -> "NodeSet":
        """Return the nodes joined into simplices, of which each rank gives a share."""
        if self.comm.size > 1:
            ranks = np.sort(self.numbering.owners(simplices)[0], axis=1)
            rows, corner = np.nonzero(np.diff(ranks, prepend=-1))
            route = Route(self.comm, ranks[rows, corner])
            simplices, corners = route.sent(simplices[rows]), route.sent(corners[rows])
        return replace(self, grid=None, stars=Triangulation(simplices, corners))

    def joined(self, simplices: np.ndarray) -> "NodeSet":
        """Return them as a grid, or else joined by these simplices, if solid."""
        corners = self.numbering.read(self.x, simplices)
        corners = corners[:, :1] + self.wrapped(corners - corners[:, :1])
        edges = (corners[:, 1:] - corners[:, :1]) / self.units
        volumes = abs(determinant(edges))
        fills = total(self.comm, volumes) > math.factorial(self.d) * (1 - _SAME)
        if fills and (grid := self.as_grid()):
            return grid
        solid = volumes > _SAME * np.linalg.norm(edges, axis=2).prod(axis=1)
        return self.with_simplices(simplices[solid], corners[solid])


def _lines(coordinates: np.ndarray, unit: float) -> np.ndarray:
    """Return the distinct coordinates, in ascending order."""
    values = np.sort(coordinates)
    return values[np.diff(values, prepend=-np.inf) > _SAME * unit]


def parts_of(cells: Cells, V: Space) -> np.ndarray:
    """Return simplices that fill a cell, by the local nodes of a Lagrange space."""
    X, d, degree = reference_nodes(V), cells.d, V.ufl_element().degree()
    lattice = np.array(list(product(range(degree + 1), repeat=d)))
    if simplex := len(cells.vertices) == d + 1:
        lattice = lattice[lattice.sum(axis=1) <= degree]
    # Match the element's nodes, which need not be equispaced, with the lattice's.
    lattice = lattice[
        linear_sum_assignment(cdist(degree * X, lattice, "sqeuclidean"))[1]
    ]
    if simplex:
        # In these coordinates the cell is itself one of Kuhn's simplices.
        lattice = lattice.cumsum(axis=1)
    number = np.full((degree + 1,) * d, -1)
    number[*lattice.T] = np.arange(len(lattice))
    cubes = np.array(list(product(range(degree), repeat=d)))
    parts = number[*(cubes[:, None, None] + kuhn(d)).reshape(-1, d + 1, d).T].T
    return parts[(parts >= 0).all(axis=1)]


def numbers_of(V: Space) -> np.ndarray:
    """Return the global numbers of the owned cells' nodes."""
    return V.dof_dset.lgmap.indices[V.cell_node_map().values]


def node_sets_of(cells: Cells, V: Space) -> tuple[NodeSet, np.ndarray | None]:
    """Return the node set of a Lagrange space, in its global numbering; collective.

    Unless it is a grid or of degree 1, also return this rank's simplices of the mesh's
    vertices alone, which are the next coarser level.
    """
    comm, d, degree = cells.comm, cells.d, V.ufl_element().degree()
    X, numbers = reference_nodes(V), numbers_of(V)
    x = cells.at_nodes(V, places := cells.points(X))
    numbering = Numbering(comm, len(x))
    low = np.array([-largest(comm, -places[..., k]) for k in range(d)])
    units = np.array([largest(comm, places[..., k]) for k in range(d)]) - low
    periods = np.zeros(d)
    if cells.space.ufl_element() not in H1:
        gaps = abs(places - numbering.read(x, numbers)) / units
        periods = units * [anywhere(comm, gap > 1 / 2) for gap in gaps.T]
    x = x - periods * (x > low + units * (1 - _SAME))
    nodes = NodeSet(x, numbering, low, units, periods)
    # A domain with a hole is no grid, even if its nodes are all on one.
    if cells.length**d > units.prod() * (1 - _SAME) and (grid := nodes.as_grid()):
        return grid, None
    parts = parts_of(cells, V)
    node_set = nodes.with_simplices(
        numbers[:, parts].reshape(-1, d + 1), places[:, parts].reshape(-1, d + 1, d)
    )
    if degree == 1:
        return node_set, None
    vertices = reference_nodes(linear := fd.FunctionSpace(cells.mesh, "CG", 1))
    local = abs(vertices[:, None] - X).sum(axis=2).argmin(axis=1)
    return node_set, numbers[:, local[parts_of(cells, linear)]].reshape(-1, d + 1)
