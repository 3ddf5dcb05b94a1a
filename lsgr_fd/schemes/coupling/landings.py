"""Where a jump ends: among the nodes, at a side that stops it, or beyond one."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...chains.differences import Stencils
from ...chains.frames import Kind, frames_of
from ...chains.web import Web
from ...geometry.cells import tree
from ...geometry.points import Points
from ..monotone.levels import Walls
from ..sides.boundary import Boundary

# A landing is outside if a ray to it falls short by this part of the domain.
_OUTSIDE = 1e-10


class Landed(NamedTuple):
    """Some landings y.

    Attributes
    ----------
    ends, weights, stops
        The nodes round each, with weights ≥ 0; and the point of the domain that is.
    wall, side
        The row of `Walls` that it is beyond, or −1; and the side of that, if it gives
        u. Then the weights are zero.
    """

    y: np.ndarray
    ends: np.ndarray
    weights: np.ndarray
    stops: np.ndarray
    wall: np.ndarray
    side: np.ndarray

    def given(self, boundary: Boundary) -> np.ndarray:
        """Return the data at those that are beyond a side, and else 0; collective."""
        values = np.zeros(len(self.y))
        for number, side in enumerate(boundary.sides):
            if side.prescribed:
                beyond, mesh = self.side == number, side.patch.elements.mesh
                points = Points(mesh, self.y[beyond], strict=False)
                values[beyond] = side.data(side.patch.given.values, points)[:, 0]
        return values


class Landings:
    """Finds landings in a web, whose `nodes` have these numbers in u's space."""

    def __init__(self, web: Web, nodes: np.ndarray, walls: Walls) -> None:
        self.web, self._nodes, self.walls = web, nodes, walls

    @cached_property
    def stencils(self) -> Stencils:
        """The web's differences for a state that every side reflects."""
        walls = np.isin(self.walls.node, self._nodes)
        node, n = (
            self._nodes.searchsorted(self.walls.node[walls]),
            self.walls.normal[walls],
        )
        kinds = np.full(len(node), Kind.REFLECTS)
        return Stencils(self.web, frames_of(self.web, node, n, n, kinds))

    @cached_property
    def _tree(self) -> KDTree:
        return tree(self.web.x / self.web.units)

    @cached_property
    def _low(self) -> np.ndarray:
        return self.web.x.min(axis=0)

    @cached_property
    def _rows(self) -> np.ndarray:
        """For each node, the rows of `Walls` that are at it; the last is repeated."""
        order = np.argsort(self.walls.node, kind="stable")
        first, end = (
            self.walls.node[order].searchsorted(self._nodes, side)
            for side in ("left", "right")
        )
        places = np.minimum(
            first[:, None] + np.arange(max((end - first).max(), 1)), end[:, None] - 1
        )
        return np.where((end > first)[:, None], np.append(order, -1)[places], -1)

    def __call__(self, y: np.ndarray, near: np.ndarray | None = None) -> Landed:
        """Return where finite points are; any nodes `near` them save a search."""
        web, walls = self.web, self.walls
        if web.periods.any():
            y = y - web.periods * np.floor((y - self._low) / web.units)
        if web.grid:
            ends, weights, stops = web.in_grid(y)
        else:
            near = self._tree.query(y / web.units)[1] if near is None else near
            ends, weights, way, _ = web.reach(
                near, offsets := web.wrapped(y - web.x[near])
            )
            stops = y + (way - offsets)
        wall, side = np.full((2, len(y)), -1)
        out = np.flatnonzero(web.length(y - stops) > _OUTSIDE)
        if len(out) and len(walls.node):
            rows = self._rows[ends[out, weights[out].argmax(axis=1)]]
            depth = np.einsum("pki,pi->pk", walls.normal[rows], (y - stops)[out]) * (
                rows >= 0
            )
            beyond = depth > _OUTSIDE * web.units.min()
            # In a corner, a side that gives u comes first.
            absorbs = beyond & np.isin(walls.side[rows], walls.absorbing)
            best = range(len(out)), (depth + absorbs * depth.max()).argmax(axis=1)
            wall[out] = np.where(beyond[best], rows[best], -1)
            side[out] = np.where(absorbs[best], walls.side[rows[best]], -1)
            weights[side >= 0] = 0
        return Landed(y, ends, weights, stops, wall, side)
