"""Meshes that have the cells and the domain of a given one, and other vertices."""

import firedrake as fd
import numpy as np
from firedrake import MeshGeometry

from ...geometry.cells import (
    Cells,
    Facets,
    Space,
    determinant,
    reference_nodes,
    tabulate,
)
from ...geometry.fields import by_cell, function_of
from ...geometry.markers import pass_on_names
from ...support.parallel import anywhere, largest
from ..surface import Surface
from .periods import Periods
from .sliding import NodeConstraints

# A mesh is of the same domain if its boundary is within so many times `Surface.noise`,
# and its size within this fraction.
_NOISES, _SAME_SIZE = 4, 0.01
# A shift that inverts a cell is shortened by this factor, at most so often. A factor
# nearer 1 keeps more of the move, and builds more meshes.
_SHORTER, _SHORTENINGS = 0.85, 40
# A cell that keeps less than this part of its volume somewhere counts as inverted.
_CRUSHED = 1e-8
# A curved cell is searched for a fold at the nodes of this degree.
_FOLD_DEGREE = 6


class Movement:
    """The admissible displacements of a mesh, whose facets in the mask `fixed` stay.

    Attributes
    ----------
    surface, periods
        The boundary and the periods of the domain.
    vertices, nodes
        The constraints on the vertices, and on all nodes of the coordinates' degree.
    old, table
        Those nodes by cell, and their weights of the cell's vertices.
    """

    def __init__(self, cells: Cells, fixed: np.ndarray) -> None:
        self.cells, facets = cells, Facets(cells)
        self.surface, self.periods = Surface(facets), Periods(cells)
        degree = int(np.max(cells.space.ufl_element().degree()))
        self.vertices, self.nodes = (
            NodeConstraints(facets, self.surface, self.periods, fixed, k)
            for k in (1, degree)
        )
        coarse, fine = (reference_nodes(s.space) for s in (self.vertices, self.nodes))
        self._corners, self.old = cells.points(coarse), cells.points(fine)
        self.table = tabulate(self.vertices.space, fine)
        self._has_fixed_facets = anywhere(cells.comm, fixed)
        middles = cells.vertices[facets.corners].mean(axis=1)
        self._facets = facets
        self._middles = tabulate(self.nodes.space, middles)[facets.side]
        self._gaps = abs(self._signed_distance(self.old)[0]) + self.surface.noise

    def _signed_distance(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        middles = np.einsum("fn,fni->fi", self._middles, x[self._facets.cell])
        return self.surface.signed_distance(
            self.periods.wrap(middles), self.surface.face_of
        )

    def cuts(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how much deeper than before each facet cuts off a curved boundary.

        x holds the nodes by cell. The depths are in cell sizes, by (cell, side), and
        come with their derivatives by x.
        """
        facets, (gap, normal) = self._facets, self._signed_distance(x)
        size = self.cells.sizes[facets.cell]
        depth = np.maximum(abs(gap) - self._gaps, 0) / size
        slope = (np.sign(gap) * (depth > 0) / size)[:, None] * normal
        depths = np.zeros((len(x), len(facets.corners)))
        slopes = np.zeros((*depths.shape, *x.shape[1:]))
        depths[facets.cell, facets.side] = depth
        slopes[facets.cell, facets.side] = self._middles[..., None] * slope[:, None]
        return depths, slopes

    @property
    def has_a_transport_map(self) -> bool:
        """Whether a smooth transport map takes each face to itself, as in a box."""
        surface = self.surface
        return surface.convex and not (
            surface.obtuse or self._has_fixed_facets or self.periods
        )

    def admits(self, other: Cells) -> bool:
        """Return whether a mesh with the same cells has the same domain; collective."""
        X, home = reference_nodes(self.vertices.space), self.vertices.home
        moves = other.points(X) - self.cells.points(X)
        x = home + self.cells.at_nodes(self.vertices.space, moves)
        gap = largest(self.cells.comm, abs(self.vertices.project(x) - x))
        stretch = largest(self.cells.comm, abs(other.length - self.cells.length))
        # A torus has no boundary to go by.
        return (
            gap <= _NOISES * self.surface.noise
            and stretch < _SAME_SIZE * self.cells.length
        )

    def places(self, shift: np.ndarray) -> np.ndarray:
        """Return this rank's nodes for a shift of its vertices, kept on the boundary.

        Cells stay straight, except where they meet a curved boundary. Collective.
        """
        corners = self._corners + by_cell(self.vertices.space, shift)
        moves = self.cells.at_nodes(self.nodes.space, self.table @ corners - self.old)
        return self.nodes.project(self.nodes.home + moves)

    def moved(self, shift: np.ndarray) -> MeshGeometry:
        """Return the mesh with the nodes at their `places`; collective."""
        cells, V, x = self.cells, self.nodes.space, self.places(shift)
        if not self.periods:
            W = fd.VectorFunctionSpace(cells.mesh, V.ufl_element())
            return _moved_to(cells.mesh, W, x)
        moves = by_cell(V, x - self.nodes.home)
        x = cells.nodes + tabulate(V, reference_nodes(cells.space)) @ moves
        return _moved_to(cells.mesh, cells.space, cells.at_nodes(cells.space, x))

    def backtracked(self, shift: np.ndarray) -> tuple[MeshGeometry, float]:
        """Backtrack until no cell is inverted; return the mesh and the factor."""
        for share in _SHORTER ** np.arange(_SHORTENINGS):
            mesh = self.moved(share * shift)
            ratio = determinant(deformation(self.cells, Cells(mesh)))
            if not anywhere(mesh.comm, ~(ratio > _CRUSHED)):
                return mesh, share
        return with_coordinates(self.cells.mesh, self.cells.mesh), 0


def deformation(old: Cells, new: Cells) -> np.ndarray:
    """Return ∂new/∂old at enough points of each cell to show a fold."""
    X = old.vertices
    if old.curved or new.curved:
        X = reference_nodes(fd.FunctionSpace(old.mesh, "CG", _FOLD_DEGREE))
    return new.jacobians(X) @ np.linalg.inv(old.jacobians(X))


def have_same_cells(mesh: MeshGeometry, other: MeshGeometry) -> bool:
    """Return whether two meshes number their cells and vertices alike; collective."""
    mine, theirs = (fd.FunctionSpace(m, "CG", 1).cell_node_map() for m in (mesh, other))
    same = np.array_equal(mine.values, theirs.values)
    return not anywhere(mesh.comm, not same or mesh.ufl_cell() != other.ufl_cell())


def with_coordinates(mesh: MeshGeometry, source: MeshGeometry) -> MeshGeometry:
    """Return a copy of a mesh in the shape of another with the same cells."""
    V = fd.FunctionSpace(mesh, source.coordinates.ufl_element())
    return _moved_to(mesh, V, Cells(mesh).at_nodes(V, Cells(source).nodes))


def _moved_to(mesh: MeshGeometry, V: Space, x: np.ndarray) -> MeshGeometry:
    moved = fd.Mesh(function_of(V, x), name=mesh.name)
    pass_on_names(mesh, moved)
    return moved
