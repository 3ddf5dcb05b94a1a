"""Measure how far u may be from the solution, where η alone does not tell.

η bounds the error only if the solution is in H² and the mesh resolves the drift.
"""

import math
from functools import cached_property

import firedrake as fd
import numpy as np
from ufl import as_matrix, as_vector, conditional, dot, grad, gt

from ..forms.form import Discretisation
from ..problems.jet import slices
from ..results.norms import samples
from ..support.parallel import largest, total, worst
from .coefficients import least_eigenvalue

POLLUTED = 0.016


class Audit:
    """Signs of trouble in a discretisation's current iterate. All are collective.

    Attributes
    ----------
    mismatch, place
        The largest h |∇u − g| on a cell, relative to the size of u, and that cell.
        It shows an error that is confined to a few cells.
    defect
        The same for h² |γN|. It shows data that the quadrature does not resolve.
    roughness, rough_place
        The largest |Dg| on a cell over its mean on the domain, and that cell.
    relative_estimate
        η / ‖Dg‖, with γ applied.
    peclet, damkohler
        The largest |b| h / a and c h² / a, where a is the mean eigenvalue of A.
    is_clear
        Whether E is too small to hide an error. The above are then not measured.
    """

    def __init__(self, problem: Discretisation) -> None:
        self._problem = problem
        cells, comm = problem.cells, problem.comm
        u, g = problem.forms.pair()
        self._size = _size_of(u)
        E = problem.energy()
        self._bound = self._error_bound(E)
        self.is_clear = E <= 1e6 * problem.round_off() or self._bound < 1e-3
        if self.is_clear:
            return
        X, weights = cells.rule(2)
        gap, bend = np.empty((2, cells.count))
        for part, _, Du, values, Dg in samples(cells, u, g, X):
            gap[part] = ((Du - values) ** 2).sum(axis=2) @ weights / weights.sum()
            bend[part] = (Dg**2).sum(axis=(2, 3)) @ weights / weights.sum()
        # The constants of interpolation, roughly.
        h = cells.sizes / (4 if problem.degree == 1 else problem.degree)
        self.mismatch, self.place = worst(
            comm, h * np.sqrt(gap) / self._size, cells.centres
        )
        peak, self.rough_place = worst(comm, bend, cells.centres)
        mean = total(comm, np.sqrt(bend) * cells.volumes) / cells.length**cells.d
        self.roughness = np.sqrt(peak) / mean if mean else 1.0

        A, b, c = problem.coefficients()
        a = np.maximum(np.einsum("pii->p", A) / cells.d, 1e-150)
        self.peclet = largest(
            comm, np.sqrt(np.einsum("pi,pi->p", b, b)) * problem.h / a
        )
        self.damkohler = largest(comm, c * problem.h**2 / a)
        N = problem.forms.tangent.dat.data_ro[:, 0]
        if not problem.model.self_scaled:
            N = N * problem.weights.normalising_factor()
        nodes = problem.forms.points.cell_node_map().values
        squares = (N**2 * problem.measure)[nodes].sum(axis=1)
        reach = h**2 / (1 + (abs(c) / a)[nodes].min(axis=1) * h**2)
        self.defect = (
            largest(comm, reach * np.sqrt(squares / cells.volumes)) / self._size
        )
        if not problem.model.functional.normalise:
            E = total(comm, squares)
        # A nearly linear u has no curvature to compare with.
        curvature = total(
            comm, bend * cells.volumes
        ) + self._size**2 * cells.length ** (cells.d - 4)
        self.relative_estimate = np.sqrt(E / curvature)

    def _error_bound(self, E: float) -> float:
        """Return η in the units of u, over its size, if that bounds the error."""
        problem, cells = self._problem, self._problem.cells
        weakened = problem.boundary.corners or problem.weights.relaxed
        if weakened or not problem.model.functional.normalise:
            return math.inf
        return math.sqrt(E) * cells.length ** (2 - cells.d / 2) / self._size

    @cached_property
    def least_eigenvalue(self) -> tuple[float, np.ndarray]:
        """The least λ_min(A) / |A|, and its place."""
        problem = self._problem
        least = least_eigenvalue(problem.coefficients()[0])
        deficit, point = worst(problem.comm, -least, problem.points.x)
        return -deficit, point

    @property
    def looks_singular(self) -> bool:
        """Whether Dg peaks more than a smooth solution's does."""
        return self.roughness > (6 if self._problem.degree == 1 else 4)

    @property
    def suggests_relaxing(self) -> bool:
        """Whether a rough solution is off, for no cause that is known otherwise."""
        if self.is_clear or self._problem.boundary.corners or self.peclet > 0.5:
            return False
        rough = self.looks_singular or (self.roughness > 2 and self._problem.degree > 1)
        return rough and self.pollution > POLLUTED

    @cached_property
    def pollution(self) -> float:
        """The error that the residuals cause in u, relative to the size of u."""
        problem = self._problem
        if problem.model.image or self.is_clear:
            return 0.0
        resolved = self.relative_estimate < 0.005 and self.mismatch < 0.001
        if resolved and not (problem.boundary.corners or problem.weights.relaxed):
            return 0.0
        # Between Dirichlet sides, diffusion spreads under a tenth of the bound into u.
        enclosed = problem.boundary.fixed == "on_boundary" and self.peclet <= 0.5
        if enclosed and self._bound < 0.1:
            return 0.0
        error = _lift(problem)
        if error is None:
            return 0.0
        return largest(problem.comm, abs(error.dat.data_ro)) / self._size


def _size_of(u: fd.Function) -> float:
    """Return the range of u, or a fraction of its value if it is nearly constant."""
    top, bottom = (largest(u.comm, sign * u.dat.data_ro) for sign in (1, -1))
    return max(top + bottom, 1e-6 * max(top, bottom)) or 1.0


def _lift(problem: Discretisation) -> fd.Function | None:
    """Solve the linearised equation for the error, by Galerkin's method in P1.

    Where A is constant this is exact up to the P1 error, in H¹ and without the H²
    regularity that η needs. Elsewhere it leaves out the derivatives of A.
    """
    mesh, d, forms = problem.mesh, problem.cells.d, problem.forms
    P1 = fd.FunctionSpace(mesh, "CG", 1)
    tangent = fd.Function(forms.tangent.function_space())
    tangent.dat.data[:] = (
        forms.tangent.dat.data_ro * problem.weights.normalising_factor()[:, None]
    )
    N, *slopes = tangent
    p, hessian = slices(d)
    A = as_matrix(np.reshape(np.array(slopes[hessian], dtype=object), (d, d)).tolist())
    # A may be singular, as in degenerate Monge–Ampère.
    A += 1e-3 * fd.Identity(d)
    b, c = as_vector(slopes[p]), -slopes[0]
    u, g = forms.u, forms.g
    e, v, n = fd.TrialFunction(P1), fd.TestFunction(P1), fd.FacetNormal(mesh)
    # On Neumann facets n·(m − Mg) / n·Mn is q − g·n; on the others v vanishes.
    scale = dot(n, dot(forms.boundary, as_vector([*n, 0])))
    flux = conditional(
        gt(scale, 0), dot(n, dot(forms.boundary, as_vector([*-g, 1]))) / scale, 0
    )
    left = (dot(A * grad(e), grad(v)) + (c * e - dot(b, grad(e))) * v) * forms.dx
    θ = fd.Constant(problem.model.theta)
    right = (
        dot(A * (g - grad(u)), grad(v)) + (N - θ * dot(b, g - grad(u))) * v
    ) * forms.dx
    right += flux * v * forms.ds
    fixed = problem.boundary.fixed
    error = fd.Function(P1)
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    if d == 3 and P1.dim() > 30_000:
        options = {"ksp_type": "gmres", "pc_type": "gamg", "ksp_rtol": "1e-3"}
    try:
        fd.solve(
            left == right,
            error,
            bcs=[fd.DirichletBC(P1, 0, fixed)] if fixed else [],
            solver_parameters=options,
        )
    except fd.ConvergenceError:
        return None
    return error
