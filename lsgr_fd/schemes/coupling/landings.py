"""Point location for jumps: inside the domain, or beyond one of its sides."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...geometry.points import Points
from ...stencils.differences import Stencils
from ...stencils.frames import Kind, frames_of
from ...stencils.node_set import NodeSet
from ...support.parallel import gathered
from ..monotone.levels import BoundaryNodes
from ..sides.boundary import Boundary

# A landing is outside if it is further than this part of the domain from it.
_OUTSIDE = 1e-10


class LocatedLandings(NamedTuple):
    """Some landings y, located among the nodes.

    Attributes
    ----------
    ends, weights
        The nodes and the weights of linear interpolation at the `stops`.
    stops
        y if it is inside, and else the point of the boundary that stops the jump.
    boundary_row
        The row of `BoundaryNodes` for the facet that y is beyond, or −1.
    side
        That facet's side if it is a Dirichlet side, or −1. Then the weights are zero.
    """

    y: np.ndarray
    ends: np.ndarray
    weights: np.ndarray
    stops: np.ndarray
    boundary_row: np.ndarray
    side: np.ndarray

    def given(self, boundary: Boundary) -> np.ndarray:
        """Return the Dirichlet data at those beyond a side, and else 0; collective."""
        values = np.zeros(len(self.y))
        for number, side in enumerate(boundary.sides):
            if side.prescribed:
                beyond, mesh = self.side == number, side.patch.elements.mesh
                points = Points(mesh, self.y[beyond], strict=False)
                values[beyond] = side.data(side.patch.given.values, points)[:, 0]
        return values


class Landings:
    """Locates points in a node set, whose `nodes` have these numbers in u's space.

    Everything is collective, among the ranks of the node set.

    Attributes
    ----------
    on_a_dirichlet_side
        Whether each of this rank's nodes is.
    """

    def __init__(
        self, node_set: NodeSet, nodes: np.ndarray, boundary_nodes: BoundaryNodes
    ) -> None:
        self.node_set, self.boundary_nodes = node_set, boundary_nodes
        on_boundary = np.isin(nodes, boundary_nodes.node)
        absorbs = np.isin(boundary_nodes.side, boundary_nodes.absorbing)
        self.on_a_dirichlet_side = np.isin(nodes, boundary_nodes.node[absorbs])
        # The whole boundary's nodes: their numbers in u's space, and in the node set.
        self._nodes = gathered(node_set.comm, nodes[on_boundary])
        self._numbers = gathered(node_set.comm, node_set.numbering.numbers[on_boundary])

    @cached_property
    def stencils(self) -> Stencils:
        """The differences on these nodes, as if every side reflected."""
        kept = np.isin(self.boundary_nodes.node, self._nodes)
        node = self._numbers[self._nodes.searchsorted(self.boundary_nodes.node[kept])]
        n = self.boundary_nodes.normal[kept]
        kinds = np.full(len(node), Kind.REFLECTS)
        return Stencils(self.node_set, frames_of(self.node_set, node, n, n, kinds))

    @cached_property
    def _rows(self) -> np.ndarray:
        """For each node of the boundary, its rows of `BoundaryNodes`, padded."""
        order = np.argsort(self.boundary_nodes.node, kind="stable")
        first, end = (
            self.boundary_nodes.node[order].searchsorted(self._nodes, side)
            for side in ("left", "right")
        )
        places = first[:, None] + np.arange((end - first).max())
        return order[np.minimum(places, end[:, None] - 1)]

    def __call__(
        self, y: np.ndarray, near: np.ndarray | None = None
    ) -> LocatedLandings:
        """Locate finite points; any nodes `near` them save a search."""
        node_set, boundary_nodes = self.node_set, self.boundary_nodes
        if node_set.periods.any():
            y = y - node_set.periods * np.floor((y - node_set.low) / node_set.units)
        if node_set.grid:
            ends, weights, stops = node_set.in_grid(y)
        else:
            near = node_set.nearest(y) if near is None else near
            offsets = node_set.wrapped(y - node_set.numbering.read(node_set.x, near))
            ends, weights, way = node_set.reach(near, offsets)
            stops = y + (way - offsets)
        boundary_row, side = np.full((2, len(y)), -1)
        out = np.flatnonzero(node_set.length(y - stops) > _OUTSIDE)
        if len(out) and len(self._numbers):
            node = ends[out, weights[out].argmax(axis=1)]
            place = self._numbers[:-1].searchsorted(node)
            rows, found = self._rows[place], self._numbers[place, None] == node[:, None]
            normals, sides = boundary_nodes.normal[rows], boundary_nodes.side[rows]
            depth = np.einsum("pki,pi->pk", normals, (y - stops)[out]) * found
            beyond = depth > _OUTSIDE * node_set.units.min()
            # In a corner a Dirichlet side comes first, and then the deepest.
            absorbs = beyond & np.isin(sides, boundary_nodes.absorbing)
            best = range(len(out)), (depth + absorbs * depth.max()).argmax(axis=1)
            boundary_row[out] = np.where(beyond[best], rows[best], -1)
            side[out] = np.where(absorbs[best], sides[best], -1)
            weights[side >= 0] = 0
        return LocatedLandings(y, ends, weights, stops, boundary_row, side)
