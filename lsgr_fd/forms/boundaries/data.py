"""Dirichlet and Neumann conditions on a mesh."""

import numpy as np
from firedrake import DirichletBC, Function

from ...geometry.cells import Cells, Facets, reference_nodes
from ...geometry.corners import Corners
from ...geometry.points import Points
from ...kernels.model import Model
from ...problems.conditions import BoundaryCondition
from ...support.parallel import anywhere, place, worst
from ..least_squares import Forms


class BoundaryTerm:
    """The residual B = M g − m at the boundary's quadrature points, and the bcs on u.

    Attributes
    ----------
    X, x, normals
        The reference points, the points and the normals: (facet, point, axis).
    fixed
        The markers on which u is prescribed, as DirichletBC takes them, or None.
    tangential
        Which facets have Dirichlet data.
    factor
        A further weight of each facet, which the next `refresh` applies.
    """

    def __init__(self, model: Model, forms: Forms, cells: Cells) -> None:
        self.model, self.forms, self.cells = model, forms, cells
        self.facets = facets = Facets(cells)
        sides = len(facets.corners)
        X = reference_nodes(forms.boundary_points).reshape(sides, -1, cells.d)
        self.X = X[facets.side]
        self.x, self.normals = facets.frames(X)
        nodes = forms.boundary_points.cell_node_map().values
        self._nodes = nodes.reshape(-1, *X.shape[:2])[facets.cell, facets.side]
        self.bcs: list[DirichletBC] = []
        self.fixed: str | tuple[int, ...] | None = None
        self.corners: Corners | None = None
        self.factor: np.ndarray | float = 1.0
        self.tangential = np.zeros(facets.count, dtype=bool)
        weight = np.sqrt(model.functional.boundary_weight / cells.sizes[facets.cell])
        self._weight = np.repeat(weight[:, None], X.shape[1], axis=1)

    def refresh(self) -> None:
        """Read the data again; collective."""

    def linearise(self) -> None:
        """Move the residual's tangent to the current iterate; collective."""

    def guess(self) -> bool:
        """Set the iterate, if the condition suggests one; return whether it did."""
        return False

    def apply(self) -> None:
        """Give the iterate its prescribed values."""
        for bc in self.bcs:
            bc.apply(self.forms.z)

    def finish(self, u: Function) -> None:
        """Fix what the condition leaves free in a copy of the solution."""

    def _store(self, facets: np.ndarray | slice, M: np.ndarray, m: np.ndarray) -> None:
        weight = (self.factor * self._weight)[facets]
        rows = np.concatenate([M, m[..., None]], axis=-1)
        rows = rows.reshape(*weight.shape, *rows.shape[-2:])
        data = self.forms.boundary.dat.data.reshape(-1, *rows.shape[-2:])
        data[self._nodes[facets]] = weight[..., None, None] * rows

    def _require_weight(self, reason: str) -> None:
        if self.model.functional.boundary_weight == 0:
            raise ValueError(
                f"`boundary_weight` is 0, which drops {reason} from the functional. "
                "Use Functional() or a positive weight."
            )


class BoundaryData(BoundaryTerm):
    """B is the tangential part of g − ∇r for Dirichlet data r, and g·n − q else."""

    def __init__(self, model: Model, forms: Forms, cells: Cells) -> None:
        super().__init__(model, forms, cells)
        mesh, V = cells.mesh, forms.V
        self._parts = []
        self._node_parts = []
        neumann = np.zeros(self.facets.count, dtype=bool)
        fixed: list[int] = []
        for condition, mask, markers in self._assign():
            x, n = (a[mask].reshape(-1, cells.d) for a in (self.x, self.normals))
            self._parts.append((condition, mask, Points(mesh, x, normals=n), n))
            if condition.kind == "neumann":
                self._require_weight("the `neumann` data")
                neumann |= mask
                continue
            fixed += markers or ()
            nodes = DirichletBC(V, 0, markers or "on_boundary").nodes
            nodes = nodes[nodes < V.node_set.size]
            points = Points(mesh, cells.node_points(V)[nodes])
            self._node_parts.append((condition, nodes, points))
        if self._node_parts:
            self._values = Function(forms.z.function_space().sub(0))
            self.fixed = (
                tuple(fixed) if anywhere(cells.comm, neumann) else "on_boundary"
            )
            self.bcs = [
                DirichletBC(self._values.function_space(), self._values, self.fixed)
            ]
        self.tangential = ~neumann
        self.corners = Corners(self.facets, neumann)
        if model.functional.normalise:
            ρ = self.corners.weight(self.x.reshape(-1, cells.d))
            self._weight *= ρ.reshape(self._weight.shape)

    def _assign(self) -> list[tuple[BoundaryCondition, np.ndarray, tuple[int, ...]]]:
        """Give each facet one condition; return them with their masks and markers."""
        facets, comm = self.facets, self.cells.comm
        known, centres = sorted(facets.marked), self.x.mean(axis=1)
        covered = np.zeros(facets.count, dtype=bool)
        parts, seen = [], set()
        for condition in self.model.conditions:
            if condition.markers is None:
                continue
            for marker in condition.markers:
                if marker not in known:
                    raise ValueError(
                        f"`{condition.kind}` has the unknown boundary marker {marker}. "
                        f"Use the mesh's boundary markers, which are {known}."
                    )
                if marker in seen:
                    raise ValueError(
                        f"`dirichlet` and `neumann` name the marker {marker} twice. "
                        "Give each part of the boundary one condition."
                    )
                seen.add(marker)
            mask = np.any([facets.marked[m] for m in condition.markers], axis=0)
            covered |= mask
            parts.append((condition, mask, condition.markers))
        unused = tuple(m for m in known if anywhere(comm, facets.marked[m] & ~covered))
        rest = [c for c in self.model.conditions if c.markers is None]
        if len(rest) > 1:
            raise ValueError(
                "`dirichlet` and `neumann` are both given for the whole boundary. Give "
                "one of them as {marker: coefficient}."
            )
        bare = ~covered
        if rest and anywhere(comm, bare):
            parts.insert(0, (rest[0], ~covered, unused if seen else ()))
            if not seen or rest[0].kind == "neumann":
                return parts
            for marker in unused:
                bare &= ~facets.marked[marker]
            unused = ()
        if anywhere(comm, bare):
            where = place(worst(comm, bare, centres)[1])
            raise ValueError(
                f"The boundary has no condition near {where}. "
                + (
                    f"Add the markers {list(unused)} to `dirichlet` or `neumann`."
                    if unused
                    else "It has no marker there: mark it in the mesh, or give one "
                    "`dirichlet` coefficient for the whole boundary."
                )
            )
        return parts

    def refresh(self) -> None:
        """Read the data again; collective."""
        for condition, nodes, points in self._node_parts:
            values = self._evaluate(condition, points, slope=False)
            self._values.dat.data[nodes] = values[:, 0]
        if self.model.functional.boundary_weight == 0:
            return
        for condition, mask, points, n in self._parts:
            M = n[:, :, None] * n[:, None, :]
            if condition.kind == "neumann":
                self._store(mask, M, n * self._evaluate(condition, points, slope=False))
            elif self.cells.d > 1:
                M = np.eye(self.cells.d) - M
                slope = self._evaluate(condition, points, slope=True)
                self._store(mask, M, np.einsum("pij,pj->pi", M, slope))

    def _evaluate(
        self, condition: BoundaryCondition, points: Points, slope: bool
    ) -> np.ndarray:
        kernel = self.model.boundary_data[condition]
        columns = slice(1, None) if slope else slice(1)
        fields, x = kernel.fields(points), points.x
        values = kernel.run(x, fields)[:, columns]
        # Round-off can put a point just outside the domain of a root. Near a side
        # where the normal derivative is infinite, the tangential one still exists.
        for axis in np.vstack([np.eye(self.cells.d), -np.eye(self.cells.d)]):
            bad = ~np.isfinite(values).all(axis=1)
            if bad.any():
                shift = 1e-14 * (abs(x[bad]).max() + self.cells.length) * axis
                retry = kernel.run(x[bad] + shift, fields[bad])[:, columns]
                values[bad] = np.where(
                    np.isinf(values[bad]) & (not slope), np.inf, retry
                )
        bad = ~np.isfinite(values).all(axis=1)
        if anywhere(self.cells.comm, bad):
            raise ValueError(
                f"{'The gradient of ' if slope else ''}`{condition.kind}` is NaN or "
                f"infinite at {place(worst(self.cells.comm, bad, x)[1])}. Give data "
                "that are finite on the whole boundary."
            )
        return values
