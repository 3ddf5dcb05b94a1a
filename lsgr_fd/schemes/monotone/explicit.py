"""Steps of Euler's explicit method, for the chain of an equation without noise.

On a tensor grid, each one-sided difference gets WENO's correction, which is of fifth
order where u is smooth. WENO is not monotone, and alone can keep a kink that the
viscosity solution does not have. So a filter caps the correction at O(√h), and the
limit is that of the monotone scheme.
"""

from collections.abc import Callable, Iterable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from firedrake import Constant
from ufl.algorithms import replace
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ...elements.elements import Elements
from ...geometry.points import Points
from ...kernels.pointwise import Pointwise
from ...kernels.search import Search, no_controls
from ...problems.coefficients import may_jump
from ...problems.data.grid import is_range_check
from ...problems.data.parameters import Parameters
from ...problems.data.reads import data_in
from ...problems.jet import symbol
from ...stencils.compiled import call, library, node_kernel
from ...stencils.frames import Kind
from ...stencils.node_set import node_sets_of
from ...stencils.slab import FEWEST_LINES, Slab
from ...support.exceptions import Unsupported
from ..model import Model
from ..obstacles import Obstacles
from ..sides.boundary import Boundary
from .hamiltonian.kernels import ChainKernels
from .levels import BoundaryNodes

T = TypeVar("T")

# As in weno.h.
_BLOCK = 256
# In units of the domain, the cap is √h times the lesser of these multiples of the range
# of u and of its steepest slope. With more, a false kink outlasts the meshes in use;
# with less, smooth waves lose their correction.
_CAP, _CAP_BY_SLOPE = 30, 3
# The scale of a constant u: this part of it, or else a number that can be divided by.
_ROUND_OFF, _TINY = 1e-13, 1e-250

PENALTY = 1e4
"""The slope out through a confined side is this many times a typical one."""


def can_be_explicit(model: Model) -> bool:
    """Return whether an equation is of first order and local, with continuous data."""
    equation = model.equation
    if equation.coupled_by or equation.targets:
        return False
    if any(map(_jumps, [equation.written_residual, *equation.obstacles.values()])):
        return False
    for condition in equation.conditions:
        oblique = condition.kind == "robin" and len(condition.values) > 2
        if oblique or (condition.kind == "confined" and not equation.operator):
            return False
    return model.compiled(ChainKernels).is_of_first_order


def _jumps(e: Expr) -> bool:
    """Return `may_jump`, but for the branch that continues `from_grid`'s data."""
    checks = filter(is_range_check, unique_pre_traversal(e))
    return may_jump(replace(e, {check.ufl_operands[0]: symbol() for check in checks}))


class Summary(NamedTuple):
    """What a step saw, on all ranks.

    Attributes
    ----------
    rate
        The inverse of the longest monotone step; NaN if the new u is not finite.
    top, bottom
        The largest and the least new value.
    rise, jump
        The largest slope times the domain's extent; and the largest distance of a
        one-sided derivative from their mean, times the spacing.
    """

    rate: float
    top: float
    bottom: float
    rise: float = np.inf
    jump: float = 0.0

    def joined(self, later: "Summary") -> "Summary":
        """Return the extremes of both, with the later slope."""
        return Summary(
            max(self.rate, later.rate),
            max(self.top, later.top),
            min(self.bottom, later.bottom),
            later.rise,
            max(self.jump, later.jump),
        )

    @property
    def scale(self) -> float:
        """The size of u that the filter's cap is in proportion to."""
        scale = min(self.top - self.bottom, _CAP_BY_SLOPE / _CAP * self.rise)
        return max(scale, _ROUND_OFF * max(self.top, -self.bottom), _TINY)


class SlabData(NamedTuple):
    """The data at one time.

    Attributes
    ----------
    kernel
        The node's, bound to its arrays.
    conditions
        The (q, k) of each row of the sides.
    bounds
        Any least and largest u at each node: the obstacles, or a side's value.
    """

    kernel: Any
    conditions: np.ndarray
    bounds: np.ndarray | None


class _Reader(Generic[T]):
    """A function of the parameters, which is found again only when its data change."""

    def __init__(self, read: Callable[[Parameters], T], data: Iterable[Expr]) -> None:
        self._read, self._data = read, data_in(data)
        self._last: tuple[Parameters, T] | None = None

    def __call__(self, parameters: Parameters) -> T:
        last = self._last
        if not (last and all(parameters.shares(last[0], d) for d in self._data)):
            last = self._last = parameters, self._read(parameters)
        return last[1]


class EulerStep:
    """u + dt H(u) on one slab, within the obstacles. Every method is collective.

    Attributes
    ----------
    prescribed
        The nodes at which a side gives u.
    """

    def __init__(
        self,
        model: Model,
        kernels: tuple[Pointwise, Pointwise],
        sides: tuple[Boundary, BoundaryNodes],
        slab: Slab,
        corrected: bool,
    ) -> None:
        self.slab, self._model, self._kernels = slab, model, kernels
        self._boundary, self._facets = sides
        self._elements: Elements = self._facets.elements
        elements, equation, (kernel, tables) = self._elements, model.equation, kernels
        self._nodes = Points(elements.mesh, slab.node_set.x, elements.V, strict=False)
        self._x, self._euler = slab.x, library("weno.h", elements.d).euler
        self._block = np.zeros((1 + 3 * elements.d, _BLOCK))
        self._found = np.zeros((_BLOCK, 2))
        self._controls = []
        data = [*kernel.expressions, *tables.expressions]
        if isinstance(kernel, Search):
            self._controls = [no_controls(equation.controls, len(self._x))]
            data += equation.control_set().inputs
        spacings = 1 / np.array([*map(len, slab.lines)])
        self._caps = corrected * _CAP * np.sqrt(spacings)
        given = [e for condition in equation.conditions for e in condition.values]
        self._tables = _Reader(self._read_tables, tables.expressions)
        self._kernel = _Reader(self._read_kernel, data)
        self._conditions = _Reader(self._read_conditions, given)
        self._bounds = _Reader(
            self._read_bounds, [*given, *equation.obstacles.values()]
        )
        self._sides, self._facet_rows = _side_rows(slab, self._facets)
        self._confined = self._facets.kind[self._facet_rows] == Kind.CONFINES
        self.is_confined = bool((self._facets.kind == Kind.CONFINES).any())
        self.prescribed = np.flatnonzero(slab.taken(self._boundary.counts))

    def _read_tables(self, parameters: Parameters) -> np.ndarray:
        tables = self._kernels[1].bind(parameters)
        return self.slab.taken(tables(self._nodes)).T.copy()

    def _read_kernel(self, parameters: Parameters) -> Any:
        kernel = self._kernels[0].bind(parameters)
        fields, columns = kernel.fields(self._nodes), self._tables(parameters)
        by_node = [self._x, self.slab.taken(fields), *columns, *self._controls]
        inputs = [self._found, *by_node[:2], *self._block, *by_node[2:]]
        return node_kernel(kernel, inputs, by_node)

    def _read_conditions(self, parameters: Parameters) -> np.ndarray:
        rows = self._facets.conditions(self._boundary.bind(parameters))
        return rows[self._facet_rows, :2].copy()

    def _read_bounds(self, parameters: Parameters) -> np.ndarray | None:
        if not (self._model.equation.obstacles or self._facets.absorbing):
            return None
        kernels = self._model.kernels.bind(parameters)
        boundary = self._boundary.bind(parameters)
        bounds = Obstacles(kernels, self._elements, boundary).values
        bounds[boundary.nodes] = boundary.values[:, None]
        return self.slab.taken(bounds)

    def data(self, parameters: Parameters) -> SlabData:
        """Return the data that these parameters give."""
        conditions, bounds = self._conditions(parameters), self._bounds(parameters)
        return SlabData(self._kernel(parameters), conditions, bounds)

    def __call__(
        self,
        u: np.ndarray,
        data: SlabData,
        dt: float,
        before: Summary,
        changes: np.ndarray,
        weight: float = 1.0,
        penalty: float = PENALTY,
    ) -> tuple[np.ndarray, Summary]:
        """Return the next padded u, and add its change times a weight to `changes`."""
        slab, conditions, extents = self.slab, data.conditions, self.slab.node_set.units
        if self.is_confined:
            size = (before.top - before.bottom or 1.0) / extents.min()
            conditions = conditions.copy()
            conditions[self._confined, 0] = -self._model.equation.sense * penalty * size
        slab.exchange(u)
        out, found = np.zeros_like(u), np.zeros(6)
        sides = self._sides, conditions
        equation = data.kernel, self._block, self._found, *sides, extents, self._caps
        arrays = data.bounds, u, out, changes, found
        numbers = map(float, (dt, before.scale, weight))
        call(self._euler, slab.axes, equation, *arrays, *numbers)
        if slab.comm.size > 1:
            found = np.max(slab.comm.allgather(found), axis=0)
        rate, top, depth, rise, jump, failed = found.tolist()
        return out, Summary(np.nan if failed else rate, top, -depth, rise, jump)


def euler_steps(
    model: Model, elements: Elements, clock: Constant, corrected: bool
) -> tuple[EulerStep, EulerStep]:
    """Return the step on the nodes of u, and on every other line; collective."""
    node_set = (
        node_sets_of(elements.cells, elements.V)[0] if elements.degree < 3 else None
    )
    if not (
        node_set and node_set.grid and min(node_set.grid.nodes.shape) >= FEWEST_LINES
    ):
        raise Unsupported("The nodes form no tensor grid that is wide enough.")
    kernels = model.compiled(ChainKernels).explicit(clock)
    boundary = Boundary.of(model.kernels, elements, 1)
    sides, slab = (boundary, BoundaryNodes(elements, boundary)), Slab(node_set)
    return (
        EulerStep(model, kernels, sides, slab, corrected),
        EulerStep(model, kernels, sides, slab.coarser(), corrected),
    )


def _side_rows(slab: Slab, facets: BoundaryNodes) -> tuple[np.ndarray, np.ndarray]:
    """Return weno.h's rows of the sides, and the row of the `facets` that each is."""
    numbers = slab.taken(slab.node_set.numbering.numbers)
    rows = np.flatnonzero((facets.kind != Kind.STOPS) & np.isin(facets.node, numbers))
    order = np.argsort(numbers)
    node = order[numbers.searchsorted(facets.node[rows], sorter=order)]
    axis = abs(facets.normal[rows]).argmax(axis=1)
    end = 2 * axis + (facets.normal[rows, axis] > 0)
    # Where two conditions meet on one side, the higher kind holds.
    ascending = np.lexsort((facets.side[rows], -facets.kind[rows], end, node))
    sides = np.column_stack([node, end])[ascending]
    first = np.diff(sides, axis=0, prepend=-1).any(axis=1)
    return np.vstack([sides[first], [len(numbers), 0]]), rows[ascending][first]
