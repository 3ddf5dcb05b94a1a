"""The base class of boundary conditions on a mesh."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from firedrake import Function
from ufl.core.expr import Expr

from ...geometry.cells import Facets, reference_nodes, tabulate
from ...geometry.points import Points
from ...kernels.equation import Evaluator
from ...problems.conditions import BoundaryCondition
from ...support.parallel import refuse

if TYPE_CHECKING:
    from ..form import Form
    from ..weak import WeakForm


class Condition(ABC):
    """One condition on the facets in `mask`: its terms in both forms, and its checks.

    Arrays have a row for each quadrature point on those facets. Every method is
    collective.

    Attributes
    ----------
    x, measure, normals, cell, h
        The points, their weights, the outward normals, the cells and their sizes.
    rows
        The points' rows in a field on the whole boundary.
    """

    # Whether only the weak form can impose it.
    needs_weak_form: ClassVar[bool] = False
    # Whether it has a term in the weak form.
    is_tested: ClassVar[bool] = True
    # Whether it lets u be shifted by a constant, in an equation that does so too.
    leaves_a_constant: ClassVar[bool] = False
    # Whether it balances a mass. Then it sets the weak form's γ, and judges the answer.
    balances: ClassVar[bool] = False

    def __init__(
        self, form: "Form", given: BoundaryCondition, facets: Facets, mask: np.ndarray
    ) -> None:
        self.form, self.given, self.facets, self.mask = form, given, facets, mask
        self.comm, self.d = form.comm, form.cells.d
        space = form.surface.space
        self._X = reference_nodes(space).reshape(len(facets.corners), -1, self.d)
        cell, self._side = facets.cell[mask], facets.side[mask]
        self.x, areas = (a[mask].reshape(-1, self.d) for a in facets.areas(self._X))
        size = np.linalg.norm(areas, axis=1)
        self.normals = areas / size[:, None]
        self.measure = size * np.tile(facets.shares(form.surface.degree), len(cell))
        nodes = space.cell_node_map().values.reshape(-1, *self._X.shape[:2])
        self.rows = nodes[cell, self._side].ravel()
        self.cell = np.repeat(cell, self._X.shape[1])
        self.h = form.cells.sizes[self.cell]
        self.points = Points(form.mesh, self.x, normals=self.normals)
        self._evaluate: Evaluator | None = None
        # Added to the iterate's values and gradients, to differentiate by them.
        self.shift: np.ndarray | float = 0.0

    @abstractmethod
    def squared_term(self) -> np.ndarray:
        """Return the matrices, of d rows, that take (u, g, 1) to least squares' B."""

    @abstractmethod
    def tested_term(self, form: "WeakForm", reweigh: bool) -> np.ndarray | None:
        """Return the coefficients of (u, ∇u, Dg, g, 1) in the weak form's term.

        Its weights stay as they are, unless `reweigh`.
        """

    def check_weight(self, weight: float) -> None:
        """Raise `ValueError` if least squares needs a boundary weight, and has none."""
        if not weight:
            raise ValueError(
                f"`boundary_weight` is 0, which drops the `{self.given.kind}` "
                "condition from the functional. Use Functional() or a positive weight."
            )

    def refresh(self) -> None:
        """Read the data again."""
        if self._evaluate:
            self._evaluate.refresh()

    @property
    def samplers(self) -> list[Points]:
        """The sets of points at which the terms have read Functions."""
        return [self.points] + ([self._evaluate.points] if self._evaluate else [])

    def prescribed(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the nodes at which u is given, halos included, and its own values."""
        return None

    def anchors(self) -> bool:
        """Return whether the condition fixes the constant in u."""
        return False

    def guess(self) -> bool:
        """Set the iterate, if the condition suggests one; return whether it did."""
        return False

    def apply(self) -> None:
        """Prepare the iterate for the values that are prescribed."""
        return

    def restrict_policy(self, X: np.ndarray, state: np.ndarray) -> None:
        """Change the states, by (cell, vertex X), whose best control is reported."""
        return

    def check(self, solved: bool) -> None:
        """Raise `ValueError` if it makes no sense at a guess, or the solution."""
        return

    def is_sharp(self) -> bool:
        """Return whether the data have edges that the mesh does not resolve."""
        return False

    def defeats_least_squares(self) -> bool:
        """Return whether least squares is known beforehand to fail on these data."""
        return False

    def advice(self) -> str | None:
        """Return what to change in the data, if they are to blame for a failure."""
        return None

    @property
    def resolution(self) -> float:
        """The change of g that the data resolve, if it `balances`."""
        return 0.0

    def conserving_weight(self) -> np.ndarray | None:
        """Return the weak form's γ in the cells, if it `balances`."""
        return None

    def mass_error(self) -> float | None:
        """Return the share of the mass that the iterate misplaces, if it `balances`."""
        return None

    def may_do_better(self, mass_error: float) -> bool:
        """Return whether lattices may well misplace less than this."""
        return False

    def doubts(self, mass_error: float) -> Iterator[str]:
        """Yield a warning if the iterate's `mass_error` is too large."""
        yield from ()

    def store(self, field: Function, values: np.ndarray) -> None:
        """Write values at the points into a field on the whole boundary."""
        field.dat.data[self.rows] = values.reshape(-1, *field.dat.data_ro.shape[1:])

    def stored(self, field: Function) -> np.ndarray:
        """Return what `store` wrote, by point."""
        return field.dat.data_ro[self.rows].reshape(-1, *field.ufl_shape)

    @cached_property
    def depth(self) -> np.ndarray:
        """The distance between nodes along the normal."""
        cells = self.form.cells
        corners = cells.points(cells.vertices, self.cell)
        heights = np.einsum("pvi,pi->pv", corners, self.normals)
        return np.ptp(heights, axis=1) / self.form.degree

    @cached_property
    def tables(self) -> tuple[np.ndarray, np.ndarray]:
        """Each point's nodes, and the values and gradients of their basis functions."""
        V, cells, count = self.form.unknowns.V, self.form.cells, self._X.shape[1]
        nodes = V.cell_node_map().values[self.cell]
        table = np.empty((len(self._side), count, 1 + self.d, nodes.shape[1]))
        for side, X in enumerate(self._X):
            mine = self._side == side
            inverse = np.linalg.inv(cells.jacobians(X, self.cell[::count][mine]))
            table[mine, :, 0] = tabulate(V, X)
            table[mine, :, 1:] = inverse.swapaxes(2, 3) @ tabulate(V, X, True)
        return nodes, table.reshape(-1, *table.shape[2:])

    @cached_property
    def _value_tables(self) -> tuple[np.ndarray, np.ndarray]:
        V = self.form.unknowns.V
        tables = np.array([tabulate(V, X) for X in self._X])
        return V.cell_node_map().values[self.facets.cell[self.mask]], tables[self._side]

    def values(self, rows: np.ndarray) -> np.ndarray:
        """Return nodal values, which include the halo's, at the points."""
        nodes, table = self._value_tables
        return (table @ rows[nodes]).reshape(-1, rows.shape[1])

    def jet(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the iterate's (u, p, Dg), and its g."""
        (nodes, table), θ = self.tables, self.form.equation.theta
        found = table @ self.form.unknowns.rows(halos=True)[nodes] + self.shift
        g, Dg = found[:, 0, 1:], found[:, 1:, 1:].swapaxes(1, 2)
        p = θ * g + (1 - θ) * found[:, 1:, 0]
        return np.column_stack([found[:, 0, 0], p, Dg.reshape(-1, self.d**2)]), g

    def tangent(self, state: np.ndarray) -> np.ndarray:
        """Return the equation's tangent planes at these states."""
        if not self._evaluate:
            form = self.form
            # Just inside, since a coefficient may jump or be singular on the boundary.
            x = self.x + 1e-10 * (form.cells.centres[self.cell] - self.x)
            points = Points(form.mesh, x)
            self._evaluate = Evaluator(
                form.equation, form.kernels.tangent, points, self.h
            )
            self._evaluate.refresh()
        return self._evaluate(state)

    def read(
        self, expressions: Sequence[Expr], points: Points, columns: slice = slice(None)
    ) -> np.ndarray:
        """Return some components of the data at the points, if they are finite."""
        kind, slope = self.given.kind, bool(columns.start)
        kernel = self.form.kernels.data(expressions, kind)
        fields, x = kernel.fields(points), points.x
        values = kernel.run(x, fields)[:, columns]
        bad = ~np.isfinite(values).all(axis=1)
        # Round-off can put a point just outside the domain of a root. Near a side
        # where the normal derivative is infinite, the tangential one still exists.
        size = self.form.cells.length
        for axis in [*np.eye(self.d), *-np.eye(self.d)] if bad.any() else ():
            shift = 1e-14 * (abs(x[bad]).max(initial=0) + size) * axis
            retry = kernel.run(x[bad] + shift, fields[bad])[:, columns]
            values[bad] = np.where(np.isinf(values[bad]) & (not slope), np.inf, retry)
            bad = ~np.isfinite(values).all(axis=1)
        self.refuse(
            bad,
            f"{'The gradient of ' if slope else ''}`{kind}` is NaN or infinite at "
            "{}. Give data that are finite on the whole boundary.",
            x,
        )
        return values

    def refuse(
        self, bad: np.ndarray, message: str, x: np.ndarray | None = None
    ) -> None:
        """Raise `ValueError`, with a place in the message, if any point is bad."""
        refuse(self.comm, bad, self.x if x is None else x, message)
