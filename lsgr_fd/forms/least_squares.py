"""The least-squares functional, its gradient and its Gauss–Newton matrix."""

import math

import firedrake as fd
import numpy as np
import ufl
from firedrake import Constant, Function, MeshGeometry, VectorFunctionSpace
from ufl import as_vector, dot, grad, inner, skew
from ufl.core.expr import Expr

from ..geometry.cells import Space, quadrature_space, space_of_shape
from ..support.compat import spare_layout_vector


class Forms:
    """The functional E(u, g) on a mesh, for every problem alike.

    A problem enters through its tangent planes at the quadrature points. They touch
    at the current iterate, so E and its gradient are exact there, and the second
    derivative of this quadratic E is the Gauss–Newton matrix.

    The iterate is in a `mixed` space only for solvers that split it. One vector space
    has fewer kernels to compile, and its matrix is several times faster to allocate.

    Attributes
    ----------
    z, u, g
        The iterate, and its parts as expressions.
    V, G
        The spaces of u and of g.
    jet, state
        The expression (u, p, Dg), and its values at the point of tangency.
    tangent
        N there, followed by its derivatives by the jet.
    weights
        The factors of ∇u − g, of curl g and of N.
    boundary
        The matrix (M | m) of the weighted boundary residual M g − m.
    gradient, gauss_newton, indicators
        The forms of E′/2, of E″/2 and of E on each cell.
    """

    def __init__(
        self, mesh: MeshGeometry, degree: int, theta: float, mixed: bool
    ) -> None:
        d = mesh.geometric_dimension
        # An exact boundary rule would lock P1 where a polygon stands for a curve.
        volume, surface = 2 * degree + (2 if d < 3 else 0), 2 * degree - 1
        # TSFC's factorisations double the time to compile, and save little assembly.
        dx = fd.dx(mesh, degree=volume, metadata={"mode": "vanilla"})
        ds = fd.ds(mesh, degree=surface, metadata={"mode": "vanilla"})
        self.dx, self.ds = dx, ds
        self.points = quadrature_space(mesh, volume)
        self.boundary_points = quadrature_space(mesh, surface, boundary=True)

        self.V = fd.FunctionSpace(mesh, "CG", degree)
        self.G = VectorFunctionSpace(mesh, "CG", degree)
        interleaved = VectorFunctionSpace(mesh, "CG", degree, dim=1 + d)
        self.z = Function(self.V * self.G if mixed else interleaved)
        u, g = self.z[0], as_vector(list(self.z)[1:])
        self.u, self.g = u, g
        θ = Constant(theta)
        p = θ * g + (1 - θ) * grad(u)
        self.jet = as_vector([u, *_entries(p), *_entries(grad(g))])
        self.state = _field(self.points, len(self.jet))
        self.tangent = _field(self.points, 1 + len(self.jet))
        self.weights = _field(self.points, 3)
        self.boundary = _field(self.boundary_points, d, d + 1)

        value, *slopes = self.tangent
        N = value + dot(as_vector(slopes), self.jet - self.state)
        curl_g = math.sqrt(2) * skew(grad(g))
        B = dot(self.boundary, as_vector([*g, -1]))
        μ, ρ, γ = self.weights

        def E(v: Expr | float) -> ufl.Form:
            inside = _square(μ * (grad(u) - g)) + _square(ρ * curl_g) + _square(γ * N)
            return inside * v * dx + _square(B) * v * ds

        self.gradient = fd.derivative(E(0.5), self.z)
        self.gauss_newton = fd.derivative(self.gradient, self.z)
        self.indicators = E(fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)))

    def pair(self) -> tuple[Function, Function]:
        """Return copies of the iterate's u and g."""
        rows = np.column_stack([part.data_ro for part in self.z.dat])
        u, g = Function(self.V, name="u"), Function(self.G, name="g")
        u.dat.data[:], g.dat.data[:] = rows[:, 0], rows[:, 1:].reshape(g.dat.data.shape)
        return u, g

    def assign(self, u: np.ndarray, g: np.ndarray) -> None:
        """Set the iterate from the nodal values of u and g."""
        parts = [u, g] if len(self.z.dat) == 2 else [np.column_stack([u, g])]
        for target, values in zip(self.z.dat, parts, strict=True):
            target.data[:] = values.reshape(target.data.shape)


def _field(points: Space, *shape: int) -> Function:
    V = space_of_shape(points.mesh(), points.ufl_element(), shape)
    spare_layout_vector(V.dof_dset)
    return Function(V)


def _square(R: Expr) -> Expr:
    return inner(R, R)


def _entries(tensor: Expr) -> list[Expr]:
    if len(tensor.ufl_shape) == 1:
        return list(tensor)
    return [entry for i in range(tensor.ufl_shape[0]) for entry in tensor[i, :]]
