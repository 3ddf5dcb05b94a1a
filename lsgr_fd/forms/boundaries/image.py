"""The boundary condition of optimal transport, with its masses and first guess."""

import numpy as np
from firedrake import DirichletBC, Function
from scipy.linalg import fractional_matrix_power

from ...geometry.cells import Cells, cell_values, tabulate
from ...geometry.points import Points, evaluate
from ...geometry.surface import Surface
from ...kernels.convex_set import ConvexSet
from ...kernels.model import Model
from ...kernels.pointwise import Pointwise
from ...support.exceptions import warn
from ...support.parallel import largest, place, total, worst
from ..least_squares import Forms
from .data import BoundaryTerm

# A target density counts as vanishing below this part of its largest value.
_FAINTEST = 1e-6


class BoundaryImage(BoundaryTerm):
    """B is the distance of g from the boundary of the target set.

    `points` and `measure` are the solve's quadrature rule.
    """

    def __init__(
        self,
        model: Model,
        forms: Forms,
        cells: Cells,
        points: Points,
        measure: np.ndarray,
    ) -> None:
        super().__init__(model, forms, cells)
        assert model.image
        self._image, self._points, self._measure = model.image, points, measure
        self._require_weight("the target set")
        if cells.is_periodic():
            raise ValueError(
                "`mesh` is periodic, but a transport map needs a bounded domain. Use a "
                "mesh that is not periodic."
            )
        self._source = Pointwise([self._image.source], name="`source`")
        self._target = Pointwise(
            [self._image.target], name=f"`{self._image.target_name}`"
        )
        self._moments = _moments(points.x, measure, cells)
        self._set: ConvexSet | None = None
        if self._image.level_set is None:
            self._use_own_domain()
        else:
            self._set = ConvexSet(
                self._image.level_set, cells.mesh, self._moments[0], cells.length
            )
        # E does not feel a constant in u, so pinning one node loses nothing.
        V = forms.V
        self.bcs = [DirichletBC(forms.z.function_space().sub(0), 0, "on_boundary")]
        self.bcs[0].nodes = np.flatnonzero(V.dof_dset.lgmap.indices == 0).astype(
            np.int32
        )

    def _use_own_domain(self) -> None:
        cells = self.cells
        self.surface = Surface(self.facets)
        self._faces = None
        if not self.surface.convex and self._image.slide:
            raise ValueError(
                "`mesh` covers a domain that is not convex, which the transport map "
                "cannot keep. Move a mesh of a convex domain."
            )
        if self._image.slide or not self.surface.convex:
            self._faces = np.repeat(self.surface.face_of, self.x.shape[1])
        # The target may be finer than the mesh, so use the best rule that is cheap.
        count = cells.comm.allreduce(cells.count)
        degree = next((q for q in (14, 10, 6) if count * (q / 2) ** cells.d < 5e5), 4)
        X, weights = cells.rule(degree)
        X, weights = (
            np.vstack([X, cells.vertices]),
            np.append(weights, 0 * cells.vertices[:, 0]),
        )
        self._rule = (
            Points(cells.mesh, cells.points(X).reshape(-1, cells.d)),
            cells.measure(X, weights).ravel(),
        )

    def refresh(self) -> None:
        """Survey the target, and balance its mass with the source's."""
        comm, name = self.cells.comm, self._image.target_name
        if self._set and self._set.refresh():
            y, weights = self._set.quadrature()
            self._rule = Points(self.cells.mesh, y), weights
        if not (self._set or self.surface).convex and not self.model.warned_of_target:
            self.model.warned_of_target = True
            warn(
                "The target set is not convex. The transport map may then jump, which "
                "a continuous g cannot follow. Use a convex `level_set` that holds the "
                "target, with a small `target` density on the rest.",
                comm,
            )
        points, weights = self._rule
        target = self._target(points)[:, 0]
        top = largest(comm, np.where(np.isfinite(target), target, 0))
        deficit, point = worst(
            comm, np.where(np.isfinite(target), -target, np.inf), points.x
        )
        if deficit >= -_FAINTEST * top:
            fault = "is negative" if deficit > _FAINTEST * top else "vanishes"
            fault = "is NaN or infinite" if deficit == np.inf else fault
            raise ValueError(
                f"`{name}` {fault} at {place(point)}. It must be positive and finite "
                "on the whole target set: add a small constant, or shrink the set."
            )
        mass = total(comm, self._measure * self._source(self._points)[:, 0])
        if not mass > 0:
            raise ValueError(
                "`source` is zero everywhere. Give a density with some mass."
            )
        progress = float(self.model.jet.progress)
        balance = total(comm, weights * (target / top) ** progress) / mass
        mean = mass / self.cells.length**self.cells.d
        self._image.scales.assign(np.array([mean, -deficit, top, balance]))

    def linearise(self) -> None:
        """Move the residual's tangent to the current iterate."""
        d, count = self.cells.d, self.x.shape[1]
        g = self.forms.pair()[1]
        y = evaluate(g, np.repeat(self.facets.cell, count), self.X.reshape(-1, d))
        if self._set:
            distance, slope = self._set.misfit(y)
        else:
            distance, slope = self.surface.misfit(y, self._faces)
        M, m = np.zeros((len(y), d, d)), np.zeros((len(y), d))
        M[:, 0], m[:, 0] = slope, np.einsum("pi,pi->p", slope, y) - distance
        self._store(slice(None), M, m)

    def guess(self) -> bool:
        """Start from the affine transport between sets with the two sets' moments."""
        centre, spread = self._moments
        goal, S = centre, np.eye(self.cells.d)
        if self._set:
            root, inverse = (
                fractional_matrix_power(spread, p).real for p in (0.5, -0.5)
            )
            middle = fractional_matrix_power(root @ self._set.covariance @ root, 0.5)
            goal, S = self._set.centre, inverse @ middle.real @ inverse
        x = self.cells.node_points(self.forms.V) - centre
        self.forms.assign(x @ goal + np.einsum("pi,pi->p", x @ S, x) / 2, goal + x @ S)
        return True

    def apply(self) -> None:
        """Shift u, so that its pinned node is zero."""
        u, g = (part.dat.data_ro for part in self.forms.pair())
        pinned = self.bcs[0].nodes
        self.forms.assign(u - total(self.cells.comm, u[pinned[pinned < len(u)]]), g)

    def finish(self, u: Function) -> None:
        """Give u the mean zero."""
        cells = self.cells
        X, weights = cells.rule(self.forms.points.ufl_element().degree() + 2)
        values = (tabulate(u.function_space(), X) @ cell_values(u))[..., 0]
        measure = cells.measure(X, weights)
        u.dat.data[:] -= total(cells.comm, measure * values) / total(
            cells.comm, measure
        )


def _moments(
    x: np.ndarray, measure: np.ndarray, cells: Cells
) -> tuple[np.ndarray, np.ndarray]:
    shares = measure / total(cells.comm, measure)
    centre = cells.comm.allreduce(shares @ x)
    return centre, cells.comm.allreduce((shares * (x - centre).T) @ (x - centre))
