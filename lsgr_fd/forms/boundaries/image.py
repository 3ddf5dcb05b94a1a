"""The boundary condition of optimal transport, with its masses and first guess."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import fractional_matrix_power

from ...geometry.cells import Facets
from ...geometry.points import Points
from ...geometry.surface import Surface
from ...kernels.convex_set import ConvexSet
from ...problems.conditions import BoundaryCondition, ImageCondition
from ...support.exceptions import warn
from ...support.parallel import largest, place, total, worst
from .oblique import Oblique, Plane

if TYPE_CHECKING:
    from ..form import Form

# A target density counts as vanishing below this part of its largest value.
_FAINTEST = 1e-6


class Image(Oblique):
    """g lies on the boundary of the target set: its distance from it is zero."""

    leaves_a_constant = True

    def __init__(
        self, form: "Form", given: BoundaryCondition, facets: Facets, mask: np.ndarray
    ) -> None:
        super().__init__(form, given, facets, mask)
        assert isinstance(given, ImageCondition)
        self._image, self.cells = given, form.cells
        cells = form.cells
        if cells.is_periodic():
            raise ValueError(
                "`mesh` is periodic, but a transport map needs a bounded domain. Use a "
                "mesh that is not periodic."
            )
        self._source = form.kernels.data([given.source], "source")
        self._target = form.kernels.data([given.target], given.target_name)
        self._set: ConvexSet | None = None
        if self._image.level_set is None:
            self._use_own_domain()
        else:
            self._set = ConvexSet(
                self._image.level_set, cells.mesh, self.form.moments[0], cells.length
            )

    def prescribed(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Pin one node for least squares, since E does not feel a constant in u."""
        if not self.form.minimises:
            return None
        V = self.form.unknowns.V
        nodes = np.flatnonzero(V.dof_dset.lgmap.indices == 0)
        return nodes, np.zeros((nodes < V.node_set.size).sum())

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
            self._faces = np.repeat(self.surface.face_of, self._X.shape[1])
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
        super().refresh()
        comm, name = self.cells.comm, self._image.target_name
        if self._set and self._set.refresh():
            y, weights = self._set.quadrature()
            self._rule = Points(self.cells.mesh, y), weights
        if not (self._set or self.surface).convex and not self._image.warned:
            self._image.warned.append(True)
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
        mass = total(comm, self.form.measure * self._source(self.form.points)[:, 0])
        if not mass > 0:
            raise ValueError(
                "`source` is zero everywhere. Give a density with some mass."
            )
        progress = float(self.form.equation.jet.progress)
        balance = total(comm, weights * (target / top) ** progress) / mass
        mean = mass / self.cells.length**self.cells.d
        self._image.scales.assign(np.array([mean, -deficit, top, balance]))

    def plane(self) -> Plane:
        """Return the tangent of the distance at the iterate."""
        y = self.jet()[1]
        if self._set:
            distance, slope = self._set.misfit(y)
        else:
            distance, slope = self.surface.misfit(y, self._faces)
        return slope, np.zeros(len(y)), np.einsum("pi,pi->p", slope, y) - distance

    def guess(self) -> bool:
        """Start from the affine transport between sets with the two sets' moments."""
        centre, spread = self.form.moments
        goal, S = centre, np.eye(self.cells.d)
        if self._set:
            root, inverse = (
                fractional_matrix_power(spread, p).real for p in (0.5, -0.5)
            )
            middle = fractional_matrix_power(root @ self._set.covariance @ root, 0.5)
            goal, S = self._set.centre, inverse @ middle.real @ inverse
        x = self.cells.node_points(self.form.unknowns.V) - centre
        self.form.unknowns.assign(
            x @ goal + np.einsum("pi,pi->p", x @ S, x) / 2, goal + x @ S
        )
        return True

    def apply(self) -> None:
        """Shift u, so that its pinned node is zero."""
        if pinned := self.prescribed():
            u, nodes = self.form.unknowns.rows()[:, 0], pinned[0]
            self.form.unknowns.shift(-total(self.comm, u[nodes[nodes < len(u)]]))
