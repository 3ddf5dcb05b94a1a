"""One problem on one mesh: keeps the forms' tangent planes at the iterate."""

import numpy as np
from firedrake import Cofunction, MeshGeometry, assemble

from ..geometry.cells import Cells, reference_nodes
from ..geometry.points import Points
from ..kernels.equation import Evaluator
from ..kernels.model import Model
from ..kernels.search import no_controls
from ..problems.jet import slices, unpack
from ..support.compat import interpolator
from ..support.parallel import anywhere, total
from .boundaries.data import BoundaryData, BoundaryTerm
from .boundaries.image import BoundaryImage
from .least_squares import Forms
from .weights import Weights

# Far from the solution, γ would favour controls with almost no diffusion by orders of
# magnitude. So it starts out dividing by at least this part of the largest diffusion.
FIRST_FLOOR = 0.1


class Discretisation:
    """The functional of a model on a mesh, as a function of the iterate `z`.

    Every method is collective. Arrays have a row for each quadrature point.
    """

    def __init__(
        self, model: Model, mesh: MeshGeometry, degree: int, mixed: bool
    ) -> None:
        self.model, self.mesh, self.degree, self.comm = model, mesh, degree, mesh.comm
        self.cells = cells = Cells(mesh)
        self.forms = forms = Forms(mesh, degree, model.theta, mixed)
        self.z = forms.z
        Q = forms.points
        self.points = Points(mesh, cells.node_points(Q), space=Q)
        X = reference_nodes(Q)
        self.h = cells.at_nodes(Q, np.repeat(cells.sizes[:, None], len(X), axis=1))
        weights = cells.rule(Q.ufl_element().degree())[1]
        self.measure = cells.at_nodes(Q, cells.measure(X, weights))
        self.boundary: BoundaryTerm = (
            BoundaryImage(model, forms, cells, self.points, self.measure)
            if model.image
            else BoundaryData(model, forms, cells)
        )
        self.evaluate = Evaluator(model, model.kernels.tangent, self.points, self.h)
        self._update_state = interpolator(forms.jet, forms.state)
        self._squares = Cofunction(
            forms.indicators.arguments()[0].function_space().dual()
        )
        self._linearised_at: list[np.ndarray] = []
        self._energy: float | None = None
        self.weights = Weights(self.boundary, self.points.x, self.h, self.measure)
        self.floor_share: np.ndarray | float = FIRST_FLOOR

    @property
    def dofs(self) -> int:
        """The number of unknowns in u and g."""
        return self.z.function_space().dim()

    def refresh(self) -> None:
        """Read the coefficients and the boundary data again."""
        self.evaluate.refresh()
        if kernel := self.model.kernels.most_diffusion:
            start = no_controls(self.model.controls, len(self.h))
            self.evaluate.floor = self.floor_share * kernel(self.points, start)[:, 0]
        self.boundary.refresh()
        self._linearised_at = []

    def linearise(self) -> None:
        """Move the tangent planes, and with them the controls, to the iterate."""
        values = [part.data_ro for part in self.z.dat]
        same = self._linearised_at and all(
            map(np.array_equal, values, self._linearised_at)
        )
        if anywhere(self.comm, not same):
            self._update_state()
            self.evaluate(self.forms.state.dat.data_ro, out=self.forms.tangent.dat.data)
            self.boundary.linearise()
            self._linearised_at = [part.copy() for part in values]
            self._energy = None

    def impose(self, tangent: np.ndarray) -> None:
        """Replace the equation by the linear one with this tangent at u = 0."""
        self.forms.state.dat.zero()
        self.forms.tangent.dat.data[:] = tangent
        self._linearised_at, self._energy = [], None

    def coefficients(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the A, b and c of the tangent, before the weights."""
        return unpack(self.forms.tangent.dat.data_ro, self.cells.d)

    def reweigh(self, slack: float = 0) -> bool:
        """Fit the weights to the tangent, unless none changes by more than `slack`."""
        if changed := self.weights.fit(slack):
            self._energy = None
        return changed

    def lower_floor(self) -> bool:
        """Lower γ's floor where it holds back the best control; return whether any."""
        if not self.model.kernels.most_diffusion:
            return False
        excess = self.weights.normalising_factor()
        if not anywhere(self.comm, excess > 1.5):
            return False
        self.floor_share = self.floor_share * np.where(
            excess > 1, np.maximum(0.5 / excess, 0.03), 1
        )
        self.refresh()
        return True

    def relax(self, relaxed: bool = True) -> None:
        """Weaken the terms that presume H², or undo that."""
        self.weights.relax(relaxed)
        self.refresh()

    def squares(self) -> np.ndarray:
        """Return each cell's part of E, with the tangent planes where they are."""
        return assemble(self.forms.indicators, tensor=self._squares).dat.data_ro

    def energy(self) -> float:
        """Return E at the iterate."""
        self.linearise()
        if self._energy is None:
            self._energy = total(self.comm, self.squares())
        return self._energy

    def round_off(self) -> float:
        """Return the E that rounding u, g and x to double precision would cause."""
        # An even sample is accurate enough for an order of magnitude.
        stride = 1 + len(self.h) // 20_000 * 2
        rows = slice(None, None, stride)
        state, tangent, weights = (
            abs(f.dat.data_ro[rows])
            for f in (self.forms.state, self.forms.tangent, self.forms.weights)
        )
        gradient, hessian = slices(self.cells.d)
        A, b, c = unpack(tangent, self.cells.d)
        A, b = A.sum(axis=(1, 2)), b.sum(axis=1)
        x, h = abs(self.points.x[rows]).sum(axis=1), self.h[rows] / self.degree**2
        p = state[:, gradient].sum(axis=1)
        u, g = state[:, 0] + x * p, p + x * state[:, hessian].sum(axis=1)
        μ, ρ, γ = weights.T
        noise = μ * u / h + ρ * g / h + γ * (A * g / h + b * u / h + abs(c) * u)
        eps = np.finfo(float).eps
        return stride * total(self.comm, self.measure[rows] * (eps * noise) ** 2)

    def signature(self) -> np.ndarray:
        """Return a number for each point that changes when the matrix does."""
        d, L = self.cells.d, self.cells.length
        gradient, hessian = slices(d)
        mix = 2 + np.cos(np.arange(1 + d + d * d))
        mix[0] *= -(L**2)
        mix[gradient] *= L
        weights = self.forms.weights.dat.data_ro
        slope = self.forms.tangent.dat.data_ro @ np.append(0, mix)
        return slope * weights[:, 2] + weights @ [L, 1, 0]
