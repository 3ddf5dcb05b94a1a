"""The nodes of u, joined into simplices, and rays through them.

Every rank holds all the nodes, since a ray may end far from where it starts.
"""

import ctypes
import math
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files
from itertools import product
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from ..geometry.cells import Cells, Space, determinant, inverse, reference_nodes
from ..geometry.grids import kuhn
from ..kernels.pointwise import FLAGS
from ..support.compat.names import compiled
from ..support.parallel import gathered

# Coordinates that agree to this part of the domain's extent are one line of a grid.
_SAME = 1e-11

FIRST_FACE = 1e15
"""A wavenumber so high that a ray ends at the first face that it may."""


@cache
def library(header: str, d: int) -> Any:
    """Return one of this folder's C files, compiled for a dimension."""
    text = files(__package__).joinpath(header).read_text(encoding="utf-8")
    return compiled(f"#include <math.h>\n#define D {d}\n{text}", FLAGS)


def call(function: Any, *arguments: Any) -> None:
    """Call a C function with integers, floats and contiguous arrays."""

    def converted(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            assert value.flags.c_contiguous
            return ctypes.c_void_p(value.ctypes.data)
        return (ctypes.c_double if isinstance(value, float) else ctypes.c_long)(value)

    function(*map(converted, arguments))


class Rays(NamedTuple):
    """The ends of rays, at which u is interpolated linearly as Σ w u(y).

    Attributes
    ----------
    ends, weights
        The vertices y of the simplex that holds each end, and its barycentric
        coordinates w.
    first, second
        The moments Σ w y and Σ w y yᵀ, with y measured from the ray's start.
    """

    ends: np.ndarray
    weights: np.ndarray
    first: np.ndarray
    second: np.ndarray

    def matrix(self, columns: int) -> csr_array:
        """Return the matrix that interpolates at the ends."""
        used = self.weights > 0
        starts = np.append(0, np.cumsum(used.sum(axis=1), dtype=np.int32))
        entries = self.weights[used], self.ends[used], starts
        return csr_array(entries, shape=(len(self.ends), columns))


class Grid(NamedTuple):
    """A tensor grid: the coordinates of its lines, and the node at each crossing."""

    lines: list[np.ndarray]
    nodes: np.ndarray


@dataclass(frozen=True, eq=False)
class NodeSet:
    """A mesh of straight simplices, whose vertices are the nodes of u.

    Attributes
    ----------
    x
        The coordinates of the nodes.
    simplices, corners
        Each simplex's nodes, and their coordinates, unwrapped across a period.
    units, periods
        The extent of the domain along each axis; and its period, or 0.
    grid
        The tensor grid that the nodes form, if they do.
    """

    x: np.ndarray
    simplices: np.ndarray
    corners: np.ndarray
    units: np.ndarray
    periods: np.ndarray
    grid: Grid | None = None

    @property
    def d(self) -> int:
        """The dimension."""
        return len(self.units)

    @property
    def spacing(self) -> float:
        """The typical distance between nodes, in `units`."""
        return len(self.x) ** (-1 / self.d)

    def length(self, vectors: np.ndarray) -> np.ndarray:
        """Return the lengths of vectors, in `units`."""
        return np.sqrt(vectors**2 @ self.units**-2)

    def wrapped(self, offsets: np.ndarray) -> np.ndarray:
        """Return the shortest periodic image of each offset."""
        return offsets - self.periods * np.round(offsets / self.units)

    @cached_property
    def _tables(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The addresses in C's `struct mesh`, and the arrays that they point to."""
        simplices = np.ascontiguousarray(self.simplices, np.int32)
        starts = np.arange(0, simplices.size + 1, self.d + 1, dtype=np.int32)
        entries = np.ones(simplices.size, bool), simplices.ravel(), starts
        stars = csr_array(entries, shape=(len(simplices), len(self.x))).tocsc()
        # Those of the barycentric coordinates, which sum to 1.
        gradients = inverse(self.corners[:, 1:] - self.corners[:, :1]).swapaxes(1, 2)
        gradients = np.hstack([-gradients.sum(axis=1, keepdims=True), gradients])
        arrays = [a.astype(np.int32) for a in (simplices, stars.indptr, stars.indices)]
        arrays += map(np.ascontiguousarray, (self.corners, gradients, self.units))
        return np.array([a.ctypes.data for a in arrays], np.intp), arrays

    def _walk(
        self,
        starts: np.ndarray,
        ways: np.ndarray,
        times: tuple[float, float],
        wavenumbers: Any,
    ) -> Rays:
        count, d = ways.shape
        rays = Rays(
            np.empty((count, d + 1), np.int32),
            *(np.zeros((count, size)) for size in (d + 1, d, d * d)),
        )
        starts = np.ascontiguousarray(starts, np.int32)
        walk, ways = library("walk.h", d).walk, np.ascontiguousarray(ways)
        wavenumbers = np.full(count, wavenumbers, float)
        call(walk, count, starts, ways, *times, wavenumbers, self._tables[0], *rays)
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
        domain is turned along the boundary, or stays at its node.
        """
        return self._walk(starts, ways, (least_time, math.inf), wavenumbers)

    def in_grid(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the `Rays.ends` and weights of points, and them clipped to the box."""
        assert self.grid
        lines = _closed(self.grid, self.periods)
        stops = np.clip(y, *np.transpose([line[[0, -1]] for line in lines]))
        places = np.array(
            [
                np.interp(x, line, range(len(line)))
                for x, line in zip(stops.T, lines, strict=True)
            ]
        )
        low = np.minimum(places.astype(int), [[len(line) - 2] for line in lines])
        # From the cell's lowest corner, the vertices of Kuhn's simplex step along the
        # axes in descending order of these local coordinates.
        parts = places - low
        ranks = [
            sum(
                (parts[j] > parts[k]) if j > k else (parts[j] >= parts[k])
                for j in range(self.d)
                if j != k
            )
            for k in range(self.d)
        ]
        ends = [
            self.grid.nodes[
                *(
                    (low[k] + (ranks[k] < step)) % size
                    for k, size in enumerate(self.grid.nodes.shape)
                )
            ]
            for step in range(self.d + 1)
        ]
        ordered = [
            sum(parts[k] * (ranks[k] == step) for k in range(self.d))
            for step in range(self.d)
        ]
        weights = -np.diff(ordered, axis=0, prepend=1, append=0)
        return np.transpose(ends), weights.T, stops

    def reach(self, starts: np.ndarray, offsets: np.ndarray) -> Rays:
        """Return the rays to these offsets from nodes; the boundary stops them."""
        return self._walk(starts, offsets, (0.0, 1.0), 0.0)


def parts_of(cells: Cells, degree: int) -> np.ndarray:
    """Return simplices that fill a cell, by the local nodes of a Lagrange space."""
    X, d = reference_nodes(fd.FunctionSpace(cells.mesh, "CG", degree)), cells.d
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


def _closed(grid: Grid, periods: np.ndarray) -> list[np.ndarray]:
    """Return a grid's lines, with the first again at the end of a period."""
    return [
        np.append(line, line[0] + period) if period else line
        for line, period in zip(grid.lines, periods, strict=True)
    ]


def on_grid(
    x: np.ndarray, grid: Grid, units: np.ndarray, periods: np.ndarray
) -> NodeSet:
    """Return the node set of a tensor grid, with Kuhn's triangulation."""
    d = len(units)
    lines = _closed(grid, periods)
    nodes = np.pad(grid.nodes, [(0, int(period > 0)) for period in periods], "wrap")
    places = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, d)
    numbers = np.arange(nodes.size).reshape(nodes.shape)
    offsets = kuhn(d) @ (np.array(numbers.strides) // numbers.itemsize)
    corners = (numbers[(slice(-1),) * d].reshape(-1, 1, 1) + offsets).reshape(-1, d + 1)
    return NodeSet(x, nodes.ravel()[corners], places[corners], units, periods, grid)


def _grid_of(x: np.ndarray, units: np.ndarray) -> Grid | None:
    lines, places = [], []
    for column, unit in zip(x.T, units, strict=True):
        values = np.sort(column)
        lines.append(values[np.append(True, np.diff(values) > _SAME * unit)])
        places.append(np.searchsorted(lines[-1], column, "right") - 1)
    if math.prod(map(len, lines)) != len(x):
        return None
    nodes = np.full([*map(len, lines)], -1)
    nodes[*places] = np.arange(len(x))
    return Grid(lines, nodes) if nodes.min() >= 0 else None


def numbers_of(V: Space) -> np.ndarray:
    """Return the global numbers of the owned cells' nodes."""
    return V.dof_dset.lgmap.indices[V.cell_node_map().values]


def node_sets_of(cells: Cells, V: Space) -> tuple[NodeSet, np.ndarray | None]:
    """Return the node set of a Lagrange space, in its global numbering; collective.

    Unless it is a grid or of degree 1, also return the simplices of the mesh's vertices
    alone, which are the next coarser level.
    """
    comm, d, degree = cells.comm, cells.d, V.ufl_element().degree()
    X = reference_nodes(V)
    numbers, places = gathered(comm, numbers_of(V)), gathered(comm, cells.points(X))
    x = np.empty((V.dim(), d))
    x[numbers] = places
    low = np.array([places[..., k].min() for k in range(d)])
    units = np.array([places[..., k].max() for k in range(d)]) - low
    gaps = abs(places - x[numbers])
    periods = units * [gaps[..., k].max() > units[k] / 2 for k in range(d)]
    x -= periods * (x > low + units * (1 - _SAME))
    # A domain with a hole is no grid, even if its nodes are all on one.
    fills = cells.length**d > units.prod() * (1 - _SAME)
    if fills and (grid := _grid_of(x, units)):
        return on_grid(x, grid, units, periods), None
    parts = parts_of(cells, degree)
    simplices, corners = numbers[:, parts], places[:, parts]
    node_set = NodeSet(
        x, simplices.reshape(-1, d + 1), corners.reshape(-1, d + 1, d), units, periods
    )
    if degree == 1:
        return node_set, None
    vertices = reference_nodes(fd.FunctionSpace(cells.mesh, "CG", 1))
    local = abs(vertices[:, None] - X).sum(axis=2).argmin(axis=1)
    return node_set, numbers[:, local[parts_of(cells, 1)]].reshape(-1, d + 1)


def joined(node_set: NodeSet, kept: np.ndarray, simplices: np.ndarray) -> NodeSet:
    """Return the node set of the `kept` nodes, given simplices in the new numbers."""
    x = node_set.x[kept]
    grid = _grid_of(x, node_set.units)
    corners = x[simplices]
    corners = corners[:, :1] + node_set.wrapped(corners - corners[:, :1])
    edges = (corners[:, 1:] - corners[:, :1]) / node_set.units
    volumes = abs(determinant(edges))
    if grid and volumes.sum() > math.factorial(node_set.d) * (1 - _SAME):
        return on_grid(x, grid, node_set.units, node_set.periods)
    solid = volumes > _SAME * np.linalg.norm(edges, axis=2).prod(axis=1)
    return NodeSet(
        x, simplices[solid], corners[solid], node_set.units, node_set.periods
    )
