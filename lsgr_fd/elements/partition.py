"""The boundary, cut into patches that have one condition each."""

from functools import cached_property

import numpy as np

from ..geometry.cells import (
    Facets,
    Space,
    quadrature_space,
    reference_nodes,
    scalar_element,
)
from ..geometry.corners import facet_vertices, find_ridges
from ..geometry.markers import marked_facets
from ..geometry.points import Points
from ..kernels.pointwise import Pointwise
from ..problems.conditions import BoundaryCondition
from ..problems.data.parameters import PRESENT, Parameters
from ..problems.equation import Equation
from ..problems.places import Part
from ..support.parallel import anywhere, gathered, place, worst
from .elements import Elements
from .integrals import Region

# A boundary point is moved this part of the way to its cell's centre, so that it takes
# that cell's coefficients.
_JUST_INSIDE = 1e-10
# A re-entrant corner with β above this is only a vertex of a polygon for a curve. On a
# straight side, round-off moves β from 1 by less than the second number.
_SEAM, _STRAIGHT = 0.97, 1e-6
# Below this β in u ~ distanceᵝ, least squares converges too slowly to be trusted.
_BLUNT = 1.6


class Patch:
    """The facets in `mask`, with the points of a rule. Every member is collective.

    Attributes
    ----------
    given
        The condition that holds here.
    x, normals, cell, h
        The points, the outward normals, the cells and their sizes.
    """

    def __init__(
        self,
        elements: Elements,
        given: BoundaryCondition,
        facets: Facets,
        mask: np.ndarray,
        Q: Space,
    ) -> None:
        self.elements, self.given = elements, given
        self.facets, self.mask = facets, mask
        self.comm, self.d, cells = elements.comm, elements.d, elements.cells
        X = reference_nodes(Q).reshape(len(facets.corners), -1, self.d)
        self._Q, self._facets = Q, (facets.cell[mask], facets.side[mask])
        self.x, areas = (a[mask].reshape(-1, self.d) for a in facets.areas(X))
        size = np.linalg.norm(areas, axis=1)
        self.normals = areas / size[:, None]
        shares = facets.shares(Q.ufl_element().degree())
        self.measure = size * np.tile(shares, mask.sum())
        self._count = len(shares)
        self.cell = self.at_points(facets.cell[mask])
        self.h = cells.sizes[self.cell]
        self.points = Points(elements.mesh, self.x, normals=self.normals)

    def at_points(self, values: np.ndarray) -> np.ndarray:
        """Return each facet's value at its points."""
        return np.repeat(values, self._count)

    @cached_property
    def region(self) -> Region:
        """The facets, for integrals over them."""
        return Region(self.elements.cells, self._Q, self.measure, self._facets)

    @cached_property
    def inside(self) -> Points:
        """The points from just inside, since a coefficient may be singular on them."""
        centres = self.elements.cells.centres[self.cell]
        return Points(self.elements.mesh, self.x + _JUST_INSIDE * (centres - self.x))

    @cached_property
    def depth(self) -> np.ndarray:
        """The distance between nodes along the normal."""
        cells = self.elements.cells
        corners = cells.points(cells.vertices, self.cell)
        heights = np.einsum("pvi,pi->pv", corners, self.normals)
        return np.ptp(heights, axis=1) / self.elements.degree

    @cached_property
    def nodes(self) -> tuple[np.ndarray, Points]:
        """The nodes on these facets, halos included, and this rank's own as points."""
        elements, V, (cell, side) = self.elements, self.elements.V, self._facets
        closure = scalar_element(V).entity_closure_dofs()[self.d - 1]
        local = np.array([closure[i] for i in sorted(closure)])[side]
        mine = V.cell_node_map().values[cell[:, None], local]
        # A rank may hold a node without owning the facets that it lies on.
        numbers = V.dof_dset.lgmap.indices
        on_any_rank = gathered(self.comm, np.unique(numbers[mine]))
        given = np.isin(numbers, on_any_rank)
        nodes = np.flatnonzero(given)
        local = V.cell_node_map().values
        near = np.unique(np.flatnonzero(given[local]) // local.shape[1])
        x = np.empty((len(numbers), self.d))
        x[local[near]] = elements.cells.points(reference_nodes(V), near)
        return nodes, Points(elements.mesh, x[nodes[nodes < V.node_set.size]])

    def touches(self, others: np.ndarray) -> np.ndarray:
        """Return at each point whether its facet shares a vertex with these facets."""
        vertices = facet_vertices(self.facets)
        ends = gathered(self.comm, vertices[others])
        return self.at_points(np.isin(vertices[self.mask], ends).sum(axis=1) > 0)


class BoundaryPartition:
    """The patches of an equation's boundary, with a rule of this degree; collective."""

    def __init__(self, equation: Equation, elements: Elements, degree: int) -> None:
        self.facets = facets = Facets(elements.cells)
        self._is_a_map = equation.up_to_a_constant
        Q = quadrature_space(elements.mesh, degree, boundary=True)
        self.patches = [
            Patch(elements, given, facets, mask, Q)
            for given, mask in assign(equation, facets)
        ]

    def of_kind(self, kind: str) -> np.ndarray:
        """Return which facets have a condition of this kind."""
        masks = [patch.mask for patch in self.patches if patch.given.kind == kind]
        return np.any([np.zeros(self.facets.count, dtype=bool), *masks], axis=0)

    @cached_property
    def _corners(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each corner: the β in u ~ distanceᵝ, whether it is mixed, its place."""
        cells = self.facets.cells
        if cells.d == 1 or self._is_a_map:
            return np.zeros(0), np.zeros(0, dtype=bool), np.zeros((0, cells.d))
        ridges = find_ridges(self.facets)
        fixed = gathered(cells.comm, self.of_kind("dirichlet"))
        mixed = np.not_equal(*fixed[ridges.facets].T)
        return np.pi / ridges.angle / (1 + mixed), mixed, ridges.ends.mean(axis=1)

    @property
    def singular_corners(self) -> tuple[np.ndarray, np.ndarray]:
        """The places where u is not in H², and whether two kinds of data meet there."""
        exponent, mixed, places = self._corners
        return places[exponent < _SEAM], mixed[exponent < _SEAM]

    @property
    def has_blunt_corners(self) -> bool:
        """Whether u is barely in H² at some corner, as on a polygon for a curve."""
        exponent = self._corners[0]
        flat = 1 / _SEAM if self.facets.cells.curved else 1 + _STRAIGHT
        return bool(((flat < exponent) & (exponent < _BLUNT)).any())


def named_facets(
    facets: Facets,
    markers: tuple[int | str | Part, ...],
    name: str,
    parameters: Parameters = PRESENT,
) -> np.ndarray:
    """Return the mask of this rank's facets that any marker names; collective."""
    cells = facets.cells
    mask = marked_facets(
        facets, tuple(m for m in markers if not isinstance(m, Part)), name
    )
    for part in (m for m in markers if isinstance(m, Part)):
        centres = cells.vertices[facets.corners].mean(axis=1, keepdims=True)
        x, n = (a[:, 0] for a in facets.frames(centres))
        kernel = Pointwise([part.test], name="`Where`").bind(parameters)
        holds = kernel(Points(cells.mesh, x, normals=n))[:, 0] > 0
        if not anywhere(cells.comm, holds):
            raise ValueError(
                f"`{name}` has a `Where` that holds at the centre of no boundary "
                "facet. Widen its condition, or refine the mesh there."
            )
        mask |= holds
    return mask


def assign(
    equation: Equation, facets: Facets
) -> list[tuple[BoundaryCondition, np.ndarray]]:
    """Give each facet one condition; return those in use, with their masks."""
    comm, centres = facets.cells.comm, facets.cells.centres[facets.cell]
    parts: list[tuple[BoundaryCondition, np.ndarray]] = []
    free = np.ones(facets.count, dtype=bool)
    for condition in (c for c in equation.conditions if c.markers is not None):
        assert condition.markers
        mask = named_facets(
            facets, condition.markers, condition.kind, equation.parameters
        )
        for other, taken in parts:
            if anywhere(comm, taken & mask):
                raise ValueError(
                    f"The boundary near {place(worst(comm, taken & mask, centres)[1])} "
                    f"is named twice: by `{other.kind}` on {list(other.markers or ())} "
                    f"and by `{condition.kind}` on {list(condition.markers)}. Give "
                    "each facet one condition; one without markers takes the rest."
                )
        parts.append((condition, mask))
        free &= ~mask
    rest = [c for c in equation.conditions if c.markers is None]
    if len(rest) > 1:
        raise ValueError(
            f"`{rest[0].kind}` and `{rest[1].kind}` are both given for the whole "
            "boundary. Give one of them by marker."
        )
    if not anywhere(comm, free):
        # A transport problem needs its condition even on a torus.
        return parts + [(c, free) for c in rest if equation.up_to_a_constant]
    if rest:
        return [(rest[0], free), *parts]
    unused = [
        m for m in sorted(facets.marked) if anywhere(comm, facets.marked[m] & free)
    ]
    raise ValueError(
        f"The boundary has no condition near {place(worst(comm, free, centres)[1])}. "
        + (f"Add the markers {unused} to a condition, or g" if unused else "G")
        + "ive one condition without markers, such as `neumann=0`, for the rest."
    )
