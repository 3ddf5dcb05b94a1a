"""The nodes of u, and coarser sets of them, with the differences on each."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from mpi4py import MPI

from ...elements.elements import Elements
from ...geometry.cells import reference_nodes, scalar_element
from ...geometry.points import Points
from ...stencils.coarsening import Coarsening, coarser
from ...stencils.differences import Stencils
from ...stencils.frames import Kind, frames_of
from ...stencils.node_set import node_sets_of, numbers_of
from ...stencils.targets import Targets
from ...support.exceptions import Unsupported
from ...support.halos import Numbering
from ...support.parallel import gathered
from ..sides.boundary import Boundary

_KINDS = {"dirichlet": Kind.STOPS, "confined": Kind.CONFINES}


class BoundaryNodes:
    """The nodes of each boundary facet, on all ranks; collective.

    Attributes
    ----------
    points
        For each side, those of this rank's facets.
    node, normal, kind
        For each, its global number, the facet's outward normal and the side's `Kind`.
    side, absorbing
        The number of that side; and the numbers of the Dirichlet sides.
    """

    def __init__(self, elements: Elements, boundary: Boundary) -> None:
        self.elements = elements
        V, facets, self._d = elements.V, boundary.partition.facets, elements.d
        closure = scalar_element(V).entity_closure_dofs()[self._d - 1]
        local = np.array([closure[i] for i in sorted(closure)])
        x, n = facets.frames(reference_nodes(V)[local])
        numbers = numbers_of(V)[facets.cell[:, None], local[facets.side]]
        self.points, rows = [], [np.empty((0, 2 + self._d))]
        for patch in boundary.partition.patches:
            here, normals = (a[patch.mask].reshape(-1, self._d) for a in (x, n))
            self.points.append(Points(elements.mesh, here, normals=normals))
            kind = np.full(len(here), _KINDS.get(patch.given.kind, Kind.REFLECTS))
            own = np.column_stack([numbers[patch.mask].ravel(), kind, normals])
            rows.append(gathered(elements.comm, own))
        table = np.vstack(rows)
        self.side = np.repeat(np.arange(len(rows)) - 1, [*map(len, rows)])
        self.absorbing = [k for k, side in enumerate(boundary.sides) if side.prescribed]
        (self.node, self.kind), self.normal = table[:, :2].T.astype(int), table[:, 2:]

    def conditions(self, boundary: Boundary) -> np.ndarray:
        """Return the rows (q, k, β) of β·∇u + ku = q; (0, 0, n) on other sides."""
        rows = [np.empty((0, 2 + self._d))]
        for side, points in zip(boundary.sides, self.points, strict=True):
            assert points.normals is not None
            own = np.column_stack([np.zeros((len(points.x), 2)), points.normals])
            if side.patch.given.kind not in _KINDS:
                try:
                    data = side.data(side.patch.given.values, points)
                except ValueError as error:
                    # A flux may be singular at a corner, where no integral reads it.
                    raise Unsupported(str(error)) from error
                own[:, : data.shape[1]] = data
            rows.append(gathered(side.comm, own))
        return np.vstack(rows)


@dataclass(frozen=True, eq=False)
class GridLevel:
    """One level's nodes on this rank, and their differences. All is collective.

    Attributes
    ----------
    nodes
        The global numbers that they have in u's space.
    vertices
        The simplices of the next coarser level, if they are known.
    """

    stencils: Stencils
    nodes: np.ndarray
    vertices: np.ndarray | None = None

    @property
    def numbering(self) -> Numbering:
        """The global numbers that they have on this level."""
        return self.stencils.node_set.numbering

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that share the level."""
        return self.numbering.comm

    @classmethod
    def finest(
        cls,
        elements: Elements,
        boundary_nodes: BoundaryNodes,
        β: np.ndarray,
        widening: int,
    ) -> Self:
        """Return the level of all the nodes of u; collective."""
        node_set, vertices = node_sets_of(elements.cells, elements.V)
        frames = frames_of(
            node_set, boundary_nodes.node, boundary_nodes.normal, β, boundary_nodes.kind
        )
        stencils = Stencils(node_set, frames, None, widening)
        return cls(stencils, node_set.numbering.numbers, vertices)

    def with_targets(self, targets: Targets) -> Self:
        """Return the same nodes, with these targets among them."""
        old = self.stencils
        stencils = Stencils(old.node_set, old.frames, targets, old.widening)
        return replace(self, stencils=stencils)

    @cached_property
    def coarsening(self) -> Coarsening | None:
        """The next coarser node set, with the prolongation from it."""
        return coarser(self.stencils.node_set, self.stencils.frames, self.vertices)

    @cached_property
    def below(self) -> "GridLevel":
        """The next coarser level."""
        assert self.coarsening
        node_set, kept = self.coarsening.node_set, self.coarsening.kept
        if targets := self.stencils.targets:
            inside = (targets.level_sets[kept] <= 0).any(axis=1)
            covered = self.coarsening.interpolated(1.0 * inside)
            targets = targets.of_nodes(self.stencils.node_set, kept, covered)
        frames = self.stencils.frames.of_nodes(kept)
        stencils = Stencils(node_set, frames, targets, self.stencils.widening)
        return GridLevel(stencils, self.nodes[kept])

    def refined(self, u: np.ndarray, corrected: bool) -> np.ndarray:
        """Return the prolongation of u from `below`; of third order if `corrected`."""
        assert self.coarsening
        # On a grid the error of interpolation has no mixed derivative.
        H = self.below.stencils.curvature(mixed=False)(u) if corrected else None
        return self.coarsening.interpolated(u, H)

    def smoothed(self, values: np.ndarray) -> np.ndarray:
        """Return values by (node, regime), less any sawtooth that `below` misses."""
        if not self.coarsening:
            return values
        coarse = values[self.coarsening.kept].T
        return np.column_stack([self.refined(u.copy(), True) for u in coarse])
