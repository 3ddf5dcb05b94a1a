"""What both forms share: the pair (u, g), and the tangent planes of N at it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache, cached_property
from typing import ClassVar

import firedrake as fd
import numpy as np
import ufl
from firedrake import Function, MeshGeometry
from ufl.core.expr import Expr

from ..geometry.cells import Cells, Space, cell_values, reference_nodes, tabulate
from ..geometry.points import Points
from ..kernels.element import Jet, values_loop
from ..kernels.equation import Evaluator, Kernels
from ..kernels.pointwise import Pointwise
from ..problems.jet import slices, symbol, unpack
from ..support.parallel import anywhere, total
from .assembly import Assembler
from .boundaries.boundary import Boundary
from .fields import Quadrature, Unknowns
from .integrals import Integral, Region, Term
from .state import linear_parts, parts_of, state_of


class Form(ABC):
    """The discrete equations of a problem on one mesh, as a function of `z`.

    A problem enters through its tangent planes at the quadrature points, so one
    compiled form serves every problem. `residual` reads the state and N from there
    too, so `linearise` or `slide` must come before it. Every method is collective, and
    arrays have a row for each quadrature point.

    Attributes
    ----------
    z
        The iterate; `unknowns` has its parts.
    state, tangent
        (u, p, Dg) at the point of tangency, followed by ∇u − g; and N there, with its
        derivatives by (u, p, Dg).
    weights, boundary_terms
        The factors in the volume and the data on the boundary, in a form's own layout.
    bounds
        The least and the largest `z`, if there are obstacles.
    """

    # The value of `method` that asks for this form.
    name: ClassVar[str]
    # Whether `residual` is the gradient of `energy`/2, with a definite `jacobian`.
    minimises: ClassVar[bool]
    weights: Function
    boundary_terms: Function
    bounds: tuple[Function, ...] | None = None
    # What the form has added to c.
    discount = 0.0

    def __init__(
        self,
        kernels: Kernels,
        mesh: MeshGeometry,
        degree: int,
        mixed: bool,
        boundary_degree: int,
    ) -> None:
        self.kernels, self.equation = kernels, kernels.equation
        self.mesh, self.degree, self.comm = mesh, degree, mesh.comm
        self.cells = cells = Cells(mesh)
        self.unknowns = Unknowns(mesh, degree, mixed)
        self.z = self.unknowns.z
        volume = 2 * degree + (2 if cells.d < 3 else 0)
        self.volume = Quadrature(mesh, volume)
        self.surface = Quadrature(mesh, boundary_degree, boundary=True)
        Q = self.volume.space
        self.points = Points(mesh, cells.node_points(Q), space=Q)
        self.h = self.at_points(cells.sizes)
        rule = cells.measure(reference_nodes(Q), cells.rule(volume)[1])
        self.measure = cells.at_nodes(Q, rule)

        self._numbers = np.array([self.equation.theta, 1 / cells.length])
        self.state = self.volume.field(1 + 2 * cells.d + cells.d**2)
        self.tangent = self.volume.field(2 + cells.d + cells.d**2)
        self.evaluate = Evaluator(self.equation, kernels.tangent, self.points, self.h)
        self.boundary = Boundary(self)
        self._linearised_at: list[np.ndarray] = []
        self._squares: np.ndarray | None = None

    @property
    def dofs(self) -> int:
        """The number of unknowns in u and g."""
        return self.z.function_space().dim()

    @property
    def iterable(self) -> bool:
        """Whether multigrid suits the matrix."""
        return True

    @cached_property
    def integrals(self) -> list[Integral]:
        """The equations: one integral over the cells, and any on the boundary."""
        fields = self.state, self.tangent, self.weights
        integrals = [Integral(self._region, self._inside, fields, self._numbers)]
        if outside := self._outside():
            integrals.append(Integral(self.boundary.region(), *outside, self._numbers))
        return integrals

    @cached_property
    def _region(self) -> Region:
        return Region(self.cells, self.volume, self.measure)

    def assembler(self, V: Space, fixed: np.ndarray | None = None) -> Assembler:
        """Return the equations' assembler in a Lagrange space on this mesh."""
        return Assembler(
            self.integrals, V, self.boundary.held() if fixed is None else fixed
        )

    @cached_property
    def residual(self) -> ufl.Form:
        """The form that vanishes at the discrete solution."""
        return self._in_ufl(self.z, 1)

    @cached_property
    def jacobian(self) -> ufl.Form:
        """The derivative of `residual` by `z`, with the planes and the weights held."""
        return self._in_ufl(fd.TrialFunction(self.z.function_space()), 0)

    def _in_ufl(self, z: Expr, load: int) -> ufl.Form:
        v = fd.TestFunction(self.z.function_space())
        return sum(integral.form(z, v, load) for integral in self.integrals)

    @classmethod
    def _inside(cls, z: Jet, v: Jet, load: int, *data: Expr) -> Expr:
        """Return the `Term` of the cells."""
        state, tangent, _, numbers = data
        if load:
            parts = *parts_of([*state], len(v) - 1), tangent[0]
        else:
            parts = linear_parts(z, tangent, numbers)
        return cls._tested(*parts, v, *data[1:])

    @staticmethod
    @abstractmethod
    def _tested(gap: Expr, Dg: Expr, N: Expr, v: Jet, *data: Expr) -> Expr:
        """Return the integrand in the cells, which is linear in ∇u − g, Dg and N.

        The data are `tangent`, `weights` and the numbers (θ, 1/L).
        """

    @abstractmethod
    def _outside(self) -> tuple[Term, Sequence[Function]] | None:
        """Return the boundary's term and its fields, if there is one."""

    @abstractmethod
    def reweigh(self, slack: float = 0) -> bool:
        """Fit the weights to the tangent, unless none changes by more than `slack`."""

    @staticmethod
    @abstractmethod
    def _density(gap: Expr, Dg: Expr, N: Expr, weights: Expr) -> Expr:
        """Return the integrand of η² in the cells, given ∇u − g."""

    def _boundary_squares(self) -> np.ndarray | float:
        """Return each cell's part of η² from the boundary."""
        return 0.0

    @abstractmethod
    def _move_planes(self) -> None:
        """Complete `tangent`, and fill `boundary_terms`, at a new iterate."""

    def start_afresh(self) -> None:
        """Make the equation easy enough to be solved without a guess."""
        self.z.zero()

    @property
    def eased(self) -> bool:
        """Whether the equation is an easier one, whose solution is only a guess."""
        return False

    def tighten(self) -> bool:
        """Move from a solved equation towards the one wanted, if it is not that yet."""
        return False

    def resist_wiggles(self, more: bool) -> None:
        """Make the next step smoother, or less so, without changing the solution."""
        return

    def untighten(self) -> bool:
        """Undo `tighten`, if the solution before it can stand as an answer."""
        return False

    def finish(self, u: Function) -> None:
        """Give a copy of u the mean zero, if the problem leaves a constant free."""
        if self.equation.ergodic or self.boundary.leaves_a_constant:
            cells = self.cells
            X, weights = cells.rule(2 * self.degree + 4)
            values = (tabulate(u.function_space(), X) @ cell_values(u))[..., 0]
            measure = cells.measure(X, weights)
            u.dat.data[:] -= total(self.comm, measure * values) / total(
                self.comm, measure
            )

    def contact(self) -> Function | None:
        """Return where the iterate touches the obstacles, if there are any."""
        return None

    @property
    def ergodic_constant(self) -> float | None:
        """λ at the iterate, if the problem asks for it."""
        return None

    @property
    def least_size(self) -> float:
        """A size of u that the equation implies, even if u is zero."""
        return 0.0

    def at_points(self, values: np.ndarray) -> np.ndarray:
        """Return each cell's value at its quadrature points."""
        return values[self.cell_of]

    @cached_property
    def cell_of(self) -> np.ndarray:
        """The cell of each quadrature point."""
        Q = self.volume.space
        nodes = Q.cell_node_map().values
        return self.cells.at_nodes(Q, np.indices(nodes.shape)[0]).astype(np.int32)

    def mean(self, values: np.ndarray) -> float:
        """Return the mean over the domain of values at the points."""
        volume = self.cells.length**self.cells.d
        return total(self.comm, self.measure @ values) / volume

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The domain's centre and covariance; that of a unit cube is I/12."""
        cells = self.cells
        X, weights = cells.rule(2 if cells.affine else 4)
        x, measure = cells.points(X).reshape(-1, cells.d), cells.measure(X, weights)
        shares = measure.ravel() / total(self.comm, measure)
        centre = self.comm.allreduce(shares @ x)
        return centre, self.comm.allreduce((shares * (x - centre).T) @ (x - centre))

    def refresh(self) -> None:
        """Read the coefficients and the boundary data again."""
        self.evaluate.refresh()
        self.boundary.refresh()
        self._linearised_at = []

    def _find_state(self) -> None:
        rows, region = self.unknowns.rows(halos=True), self._region
        arrays = rows, self.state.dat.data, self._numbers
        loop = region.bind(values_loop, state_of, self.unknowns.V, arrays, ((2,),))
        loop(0, len(region))

    def linearise(self) -> None:
        """Move the tangent planes, and with them the controls, to the iterate."""
        values = [part.data_ro for part in self.z.dat]
        same = self._linearised_at and all(
            map(np.array_equal, values, self._linearised_at)
        )
        if anywhere(self.comm, not same):
            self._find_state()
            self.evaluate(self.state.dat.data_ro, out=self.tangent.dat.data)
            self._move_planes()
            self._linearised_at = [part.copy() for part in values]
            self._squares = None

    def impose(self, tangent: np.ndarray) -> None:
        """Replace the equation by the linear one with this tangent at u = 0."""
        self.state.dat.zero()
        self.tangent.dat.data[:] = tangent
        self._move_planes()
        self._linearised_at, self._squares = [], None

    def slide(self) -> None:
        """Move the point of tangency to the iterate, along the planes as they are."""
        state, tangent = self.state.dat.data, self.tangent.dat.data
        jet, slopes = state[:, : -self.cells.d], tangent[:, 1:]
        tangent[:, 0] -= np.einsum("pi,pi->p", slopes, jet)
        self._find_state()
        tangent[:, 0] += np.einsum("pi,pi->p", slopes, jet)
        self._linearised_at, self._squares = [], None

    def coefficients(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the A, b and c of the tangent, before the weights."""
        return unpack(self.tangent.dat.data_ro, self.cells.d)

    def squares(self) -> np.ndarray:
        """Return each cell's part of η² at the iterate."""
        self.linearise()
        if self._squares is None:
            cells, fields = self.cells, (self.state, self.tangent, self.weights)
            kernel = _density_kernel(type(self), cells.d, len(self.weights))
            x, rows = self.points.x, (field.dat.data_ro for field in fields)
            parts = kernel.run(x, x[:, :0], *rows, self.measure)[:, 0]
            inside = np.bincount(self.cell_of, parts, cells.count)
            self._squares = inside + self._boundary_squares()
        return self._squares

    def energy(self) -> float:
        """Return η² at the iterate."""
        return total(self.comm, self.squares())

    @abstractmethod
    def round_off(self) -> float:
        """Return the η² that rounding u, g and x to double precision would cause."""

    def _noise(self, factors: Sequence[np.ndarray]) -> float:
        """Return `round_off`, given the factors of ∇u − g, of Dg and of N."""
        # An even sample is accurate enough for an order of magnitude.
        stride = 1 + len(self.h) // 1000 * 6
        rows = slice(None, None, stride)
        state, tangent = (abs(f.dat.data_ro[rows]) for f in (self.state, self.tangent))
        gradient, hessian = slices(self.cells.d)
        A, b, c = unpack(tangent, self.cells.d)
        A, b = A.sum(axis=(1, 2)), b.sum(axis=1)
        x, h = abs(self.points.x[rows]).sum(axis=1), self.h[rows] / self.degree**2
        p = state[:, gradient].sum(axis=1)
        u, g = state[:, 0] + x * p, p + x * state[:, hessian].sum(axis=1)
        μ, ρ, γ = (factor[rows] for factor in factors)
        noise = μ * u / h + ρ * g / h + γ * (A * g / h + b * u / h + abs(c) * u)
        eps = np.finfo(float).eps
        return stride * total(self.comm, self.measure[rows] * (eps * noise) ** 2)

    @abstractmethod
    def signature(self) -> np.ndarray:
        """Return numbers that change when the matrix does."""

    def _slopes_mixed(self) -> np.ndarray:
        """Return one number at each point that holds all of A, b and c."""
        d, L = self.cells.d, self.cells.length
        mix = 2 + np.cos(np.arange(1 + d + d * d))
        mix[0] *= -(L**2)
        mix[slices(d)[0]] *= L
        return self.tangent.dat.data_ro @ np.append(0, mix)


@cache
def _density_kernel(kind: type[Form], d: int, width: int) -> Pointwise:
    """Return the kernel of a point's part of η²; as a form it would compile slowly."""
    symbols = symbol(1 + 2 * d + d * d), symbol(1), symbol(width), symbol()
    (*state,), (N,), weights, measure = symbols
    density = kind._density(*parts_of(state, d), N, weights)
    return Pointwise([measure * density], symbols)
