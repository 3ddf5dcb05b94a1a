"""A transport problem's two densities on a mesh, and the mass that a map misplaces."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Self

import numpy as np
from firedrake import Function
from scipy.linalg import fractional_matrix_power

from ..elements.elements import Elements
from ..geometry.cells import Facets, cell_values, tabulate
from ..geometry.points import Points
from ..kernels.equation import Evaluator, Kernels
from ..problems.data.parameters import Parameters
from ..support.parallel import anywhere, largest, place, total, worst
from .blur import EDGE, Blur
from .convex_set import ConvexSet
from .lattice import Cloud, Lattice
from .masses import PixelMasses, misplaced
from .problem import SecondBoundaryCondition, placeholders
from .surface import Surface

# The largest `mass_error` that passes without a warning.
ACCEPTABLE = 0.05
# A density counts as vanishing below this part of its largest value.
_FAINTEST = 1e-6
# A density may be finer than the mesh. So it is read by the first of these rules that
# has fewer than so many points, and else by the last.
_DEGREES, _MOST_POINTS = (14, 10, 6, 4), 5e5
NOT_CONVEX = (
    "The target set is not convex. The transport map may then jump, which a continuous "
    "g cannot follow. Use a convex `level_set` that holds the target, and a `target` "
    "that is zero on the rest."
)


def bounds(
    name: str, values: np.ndarray, points: Points, may_vanish: bool = False
) -> tuple[float, float]:
    """Return a valid density's positive lower bound and largest value; collective."""
    comm, finite = points.mesh.comm, np.isfinite(values)
    top = largest(comm, np.where(finite, values, 0))
    deficit, point = worst(comm, np.where(finite, -values, np.inf), points.x)
    faint = _FAINTEST * top
    if deficit > faint:
        fault = "is NaN or infinite" if deficit == np.inf else "is negative"
        raise ValueError(
            f"`{name}` {fault} at {place(point)}. It must be finite and "
            + ("≥ 0 on the whole target set." if may_vanish else "positive everywhere.")
        )
    if not may_vanish and deficit >= -faint:
        raise ValueError(
            f"`{name}` vanishes at {place(point)}. It must be positive everywhere: add "
            "a small constant."
        )
    if not top > 0:
        raise ValueError(
            f"`{name}` is zero wherever it was read. Give a density with some mass; if "
            "that lies in a speck, give a `level_set` that fits it."
        )
    return max(-deficit, faint), top


class Marginals:
    """The source and the target, for one set of `Parameters`; collective.

    Attributes
    ----------
    target_set
        The target set: a level set, or the mesh's own boundary.
    mass
        The integral of the source.
    """

    def __init__(self, kernels: Kernels, elements: Elements, facets: Facets) -> None:
        (given,) = kernels.equation.conditions
        assert isinstance(given, SecondBoundaryCondition)
        self.given, self._elements, self.comm = given, elements, elements.comm
        cells = elements.cells
        if cells.is_periodic():
            raise ValueError(
                "`mesh` is periodic, but a transport map needs a bounded domain. Use a "
                "mesh that is not periodic."
            )
        self._source = kernels.data([given.source], "source")
        self._target = kernels.data([given.target], given.target_name)
        self._values = np.full(1, np.nan)
        self.target_set: ConvexSet | Surface
        if given.level_set is None:
            self.target_set, self._rule = Surface(facets), self._fine_rule[1:]
        else:
            centre = elements.moments[0]
            self.target_set = ConvexSet(
                given.level_set, cells.mesh, centre, cells.length
            )
        self._read()

    def _read(self) -> None:
        elements, moved = self._elements, False
        if isinstance(self.target_set, ConvexSet):
            self.target_set = copy.copy(self.target_set)
            if moved := self.target_set.refresh(self._target.parameters):
                y, weights = self.target_set.quadrature()
                self._rule = Points(elements.mesh, y), weights
        target = self._target(points := self._rule[0])[:, 0]
        self._bounds = bounds(self.given.target_name, target, points, may_vanish=True)
        target = target.clip(0)
        if anywhere(self.comm, not np.array_equal(target, self._values) or moved):
            self._values = target
            self._blur: Blur | None = None
            self._pixel_masses: PixelMasses | None = None
        self.mass = total(
            self.comm, elements.measure * self._source(elements.points)[:, 0]
        )
        if not self.mass > 0:
            raise ValueError(
                "`source` is zero everywhere. Give a density with some mass."
            )
        self._balances: dict[tuple[float, bool], float] = {}

    def bind(self, parameters: Parameters) -> Self:
        """Return them for these values of the data."""
        other = copy.copy(self)
        other._source = self._source.bind(parameters)
        other._target = self._target.bind(parameters)
        other._read()
        return other

    @cached_property
    def _fine_rule(self) -> tuple[np.ndarray, Points, np.ndarray]:
        """The reference points, the points and the weights of a rule on the mesh."""
        cells = self._elements.cells
        count = total(self.comm, cells.count)
        cheap = (q for q in _DEGREES if count * (q / 2) ** cells.d < _MOST_POINTS)
        X, weights = cells.rule(next(cheap, _DEGREES[-1]))
        X = np.vstack([X, cells.vertices])
        weights = np.append(weights, 0 * cells.vertices[:, 0])
        points = Points(cells.mesh, cells.points(X).reshape(-1, cells.d))
        return X, points, cells.measure(X, weights).ravel()

    def scales(self, progress: float, blurs: bool) -> np.ndarray:
        """Return the values of `Placeholders.scales`; see `at_stage`."""
        cells, (points, weights) = self._elements.cells, self._rule
        least, top = self._bounds
        if (progress, blurs) not in self._balances:
            target = self.blur(points.x) if blurs else self._values
            wanted = total(self.comm, weights * (target / top) ** progress)
            self._balances[progress, blurs] = wanted / self.mass
        mean, κ = self.mass / cells.length**cells.d, self._balances[progress, blurs]
        return np.array([progress, mean, least, top, κ])

    def at_stage(self, evaluate: Evaluator, progress: float, blurs: bool) -> Evaluator:
        """Return the equation's evaluator at a stage of the continuation.

        The stage has the target raised to the power `progress`, and the κ that balances
        the masses. If it `blurs`, a target that the mesh does not resolve is blurred.
        """
        blurs = blurs and self.blur.sharp
        scales, frame, blurred = placeholders(self._elements.d)
        values = [(scales, self.scales(progress, blurs))]
        if blurs:
            values += zip((frame, blurred), self.blur.table, strict=True)
        return evaluate.with_values(values, looks_up=not blurs)

    @property
    def blur(self) -> Blur:
        """The target's local means."""
        if not self._blur:
            cells, (points, weights) = self._elements.cells, self._rule
            count = total(self.comm, cells.count) * cells.reference.volume()
            self._blur = Blur(self.comm, (points.x, weights), self._values, count)
        return self._blur

    @property
    def pixel_masses(self) -> PixelMasses:
        """The target's masses on a grid that is finer than the quadrature rule."""
        if not self._pixel_masses:
            contains = getattr(self.target_set, "contains", None)
            self._pixel_masses = PixelMasses(
                self._elements.mesh, self._wanted, self._target, contains
            )
        return self._pixel_masses

    @property
    def is_sharp(self) -> bool:
        """Whether the target has edges that the mesh does not resolve."""
        least, top = self._bounds
        return bool(top > EDGE * least) and self.blur.sharp

    @property
    def is_dark(self) -> bool:
        """Whether it is sharp and nearly vanishes, which defeats least squares."""
        return self.is_sharp and self.blur.dark

    def lattices(self) -> tuple[Lattice, Lattice]:
        """Return the masses of the source and of the target."""
        cloud = self._fine_rule[1].x, self._source_masses()
        source = PixelMasses(self._elements.mesh, cloud, self._source)
        return source.lattice, self.pixel_masses.lattice

    def source_by_cell(self, X: np.ndarray) -> np.ndarray:
        """Return the source at reference points, over its largest in each cell."""
        cells = self._elements.cells
        x, rule = cells.points(X), (np.arange(cells.count), X)
        points = Points(cells.mesh, x.reshape(-1, cells.d), strict=False, rule=rule)
        values = np.nan_to_num(
            self._source(points).reshape(x.shape[:2]), posinf=0
        ).clip(0)
        top = values.max(axis=1, keepdims=True)
        return values / np.where(top > 0, top, 1)

    def misplaced(self, g: Function) -> tuple[float, np.ndarray]:
        """Return a map's `mass_error`, and where it is largest."""
        y = tabulate(g.function_space(), self._fine_rule[0]) @ cell_values(g)
        arrived = y.reshape(-1, self._elements.d), self._source_masses()
        if not self.is_dark:
            return misplaced(self.comm, arrived, self._wanted)
        # Hat functions span the gaps in the target's support, and miss mass that lands
        # there.
        by_hats = misplaced(self.comm, arrived, self.pixel_masses.cloud)
        return max(
            by_hats, self.pixel_masses.leaked(arrived), key=lambda found: found[0]
        )

    def accuracy_warnings(self, g: Function, mass_error: float | None) -> Iterator[str]:
        """Yield the warnings about a map with this `mass_error`."""
        if not self.target_set.convex:
            yield NOT_CONVEX
        if mass_error and mass_error > ACCEPTABLE:
            yield (
                f"{mass_error:.1%} of the mass lands in the wrong place, most of all "
                f"near {place(self.misplaced(g)[1])}: the mesh does not resolve the "
                "map. Use a finer "
                'mesh, or solve_adaptive, with method="auto".'
            )

    @property
    def _wanted(self) -> Cloud:
        """The target's mass at each point of its rule."""
        return self._rule[0].x, self._rule[1] * self._values

    def _source_masses(self) -> np.ndarray:
        _, points, weights = self._fine_rule
        # A source may be singular at a vertex, which has no weight.
        return weights * np.where(weights > 0, self._source(points)[:, 0], 0)

    def affine_map(self) -> np.ndarray:
        """Return the (u, g) of the affine map that matches the sets' moments."""
        centre, spread = self._elements.moments
        goal, S = centre, np.eye(len(centre))
        if isinstance(target := self.target_set, ConvexSet):
            root, inverse = (
                fractional_matrix_power(spread, p).real for p in (0.5, -0.5)
            )
            middle = fractional_matrix_power(root @ target.covariance @ root, 0.5)
            goal, S = target.centre, inverse @ middle.real @ inverse
        x = self._elements.nodes.x - centre
        return np.column_stack(
            [x @ goal + np.einsum("pi,pi->p", x @ S, x) / 2, goal + x @ S]
        )
