"""Test problems with known solutions.

Each function returns a problem and its exact solution. `sign_matrix` and `radial` are
from Smears and Süli (2013), `disk_monge_ampere` and `disk_hjb` from Lakkis and Mousavi.
"""

import numpy as np
from firedrake import (
    COMM_WORLD,
    DirichletBC,
    Function,
    FunctionSpace,
    Identity,
    Mesh,
    RectangleMesh,
    TestFunction,
    as_matrix,
    as_vector,
    atan2,
    conditional,
    cos,
    cosh,
    det,
    dot,
    dx,
    exp,
    grad,
    gt,
    inner,
    lt,
    max_value,
    outer,
    pi,
    sign,
    sin,
    solve,
    sqrt,
    tr,
)
from firedrake.mesh import plex_from_cell_list

import lsgr_fd as lsgr


def hessian(u):
    return grad(grad(u))


def linear(A, exact, b=lambda x: 0 * x, c=0):
    """Return the linear problem that `exact` solves."""

    def f(x):
        u = exact(x)
        return inner(A(x), hessian(u)) + dot(b(x), grad(u)) - c * u

    return lsgr.Linear(A=A, b=b, c=c, f=f, dirichlet=exact), exact


def sign_matrix(lower_order=False):
    """On (−1, 1)², with an A that jumps across the axes."""

    def A(x):
        return as_matrix([[2, sign(x[0] * x[1])], [sign(x[0] * x[1]), 2]])

    def exact(x):
        return x[0] * (exp(1 - abs(x[0])) - 1) * x[1] * (exp(1 - abs(x[1])) - 1)

    if lower_order:
        return linear(A, exact, b=lambda x: as_vector([0.5, 0.5]), c=1)
    return linear(A, exact)


def radial():
    """On (0, 1)², with a singularity at the origin."""
    return linear(
        lambda x: Identity(2) + outer(x, x) / dot(x, x), lambda x: dot(x, x) ** 0.8
    )


def drift_layer(epsilon=0.01):
    """On (0, 1)², with a layer of width ε at x = 1."""

    def exact(x):
        tail = exp(-1 / epsilon)
        layer = (exp((x[0] - 1) / epsilon) - tail) / (1 - tail)
        return (x[0] - layer) * sin(pi * x[1])

    return linear(lambda x: epsilon * Identity(2), exact, lambda x: as_vector([-1, 0]))


def monge_ampere(f, exact):
    return lsgr.MongeAmpere(f=f, dirichlet=exact), exact


def smooth():
    """On the unit square or cube."""
    return monge_ampere(
        lambda x: (1 + dot(x, x)) * exp(len(x) * dot(x, x) / 2),
        lambda x: exp(dot(x, x) / 2),
    )


def steep():
    return monge_ampere(
        lambda x: 2000 * x[0] ** 4 * exp(x[0] ** 6 / 3 + 2 * x[1]),
        lambda x: 20 * exp(x[0] ** 6 / 6 + x[1]),
    )


def corner():
    return monge_ampere(
        lambda x: 1 / sqrt(dot(x, x)), lambda x: 2 * sqrt(2) / 3 * dot(x, x) ** 0.75
    )


def blow_up():
    return monge_ampere(
        lambda x: 2 / (2 - dot(x, x)) ** 2, lambda x: -sqrt(2 - dot(x, x))
    )


def distance_to_centre(x):
    return sqrt((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)


def degenerate():
    return monge_ampere(
        lambda x: max_value(1 - 0.2 / distance_to_centre(x), 0),
        lambda x: max_value(distance_to_centre(x) - 0.2, 0) ** 2 / 2,
    )


def disk_monge_ampere(R):
    """On the unit disk: a spherical cap of radius R."""
    problem = lsgr.MongeAmpere(f=lambda x: R**2 / (R**2 - dot(x, x)) ** 2)
    return problem, lambda x: sqrt(R**2 - 1) - sqrt(R**2 - dot(x, x))


def pucci():
    """3 λ_max + λ_min = 0 on (0, 1)²."""

    def F(x, u, p, H):
        return 2 * tr(H) + sqrt((H[0, 0] - H[1, 1]) ** 2 + 4 * H[0, 1] ** 2)

    def exact(x):
        return -1 / ((x[0] + 1) ** 2 + (x[1] + 1) ** 2)

    return lsgr.FullyNonlinear(F=F, dirichlet=exact), exact


def rotated(matrix, alpha):
    Q = as_matrix([[cos(alpha), sin(alpha)], [-sin(alpha), cos(alpha)]])
    return Q * as_matrix(matrix) * Q.T


def rotating_hjb(matrix, exact, dirichlet):
    """Return an HJB problem whose best control is π(x + y)/2 modulo π."""

    def A(x, alpha):
        return rotated(matrix(x), alpha)

    def c(x, alpha):
        return 2 - (cos(2 * alpha) + sin(2 * alpha)) / 2

    def f(x, alpha):
        u, penalty = exact(x), 1 - cos(2 * alpha - pi * (x[0] + x[1]))
        return inner(A(x, alpha), hessian(u)) - c(x, alpha) * u + penalty

    controls = lsgr.Interval(0, 2 * pi, periodic=True)
    return lsgr.HJB(A=A, c=c, f=f, controls=controls, dirichlet=dirichlet), exact


def bump(x):
    return exp(x[0] * x[1]) * sin(pi * x[0]) * sin(pi * x[1])


def smooth_hjb():
    """On (0, 1)²."""
    return rotating_hjb(lambda x: [[2, 0.5], [0.5, 1]], bump, bump)


def smooth_linear():
    """On (0, 1)²: `smooth_hjb` with the diffusion of its best control."""
    return linear(
        lambda x: rotated([[2, 0.5], [0.5, 1]], pi * (x[0] + x[1]) / 2), bump, c=2
    )


def disk_hjb():
    """On the unit disk, singular at the centre and nearly degenerate at the rim."""

    def exact(x):
        r, angle = sqrt(dot(x, x)), pi + atan2(-x[1], -x[0])
        u = r ** (5 / 3) * (1 - r) ** 2.5 * sin(2 * angle / 3) ** 2.5
        inside = conditional(gt(angle, 0), conditional(lt(r, 1), u, 0), 0)
        return conditional(lt(angle, 1.5 * pi), inside, 0)

    def matrix(x):
        return [[1 + dot(x, x), 0.005], [0.005, 1.01 - dot(x, x)]]

    return rotating_hjb(matrix, exact, 0)


def grid_mesh(n, keep, comm=COMM_WORLD):
    """Return the triangles of a grid on (−1, 1)² whose centres `keep` accepts."""
    ticks = np.linspace(-1, 1, n + 1)
    points = np.array([(x, y) for x in ticks for y in ticks])
    first = np.array([i * (n + 1) + j for i in range(n) for j in range(n)])
    cells = np.vstack(
        [first[:, None] + [0, 1, n + 1], first[:, None] + [1, n + 2, n + 1]]
    )
    cells = cells[keep(*points[cells].mean(axis=1).T)]
    used, cells = np.unique(cells, return_inverse=True)
    return Mesh(
        plex_from_cell_list(2, cells.reshape(-1, 3), points[used], comm), comm=comm
    )


def l_shape(n, comm=COMM_WORLD):
    return grid_mesh(n, lambda x, y: (x < 0) | (y < 0), comm)


def ring(x):
    """A monitor on (0, 1)²."""
    return 1 + 20 / cosh(200 * (distance_to_centre(x) ** 2 - 1 / 16)) ** 2


def square_to_square():
    """On (−½, ½)², from Benamou, Froese and Oberman (2014)."""

    def q(z):
        amplitude = -(z**2) / (8 * pi) + 1 / (256 * pi**3) + 1 / (32 * pi)
        return amplitude * cos(8 * pi * z) + z * sin(8 * pi * z) / (32 * pi**2)

    def exact(x):
        return dot(x, x) / 2 + 4 * q(x[0]) * q(x[1])

    return lsgr.OptimalTransport(source=lambda x: det(hessian(exact(x)))), exact


def square(n, half_width=1, **options):
    """Return a mesh of a square about the origin."""
    a = half_width
    return RectangleMesh(n, n, a, a, originX=-a, originY=-a, **options)


def galerkin(mesh, fixed="on_boundary", degree=2, order=4):
    """Solve Δu = −1 by Galerkin's method of an order, and interpolate to a degree."""
    V = FunctionSpace(mesh, "CG", order)
    u, v = Function(V), TestFunction(V)
    solve((dot(grad(u), grad(v)) - v) * dx == 0, u, DirichletBC(V, 0, fixed))
    return Function(FunctionSpace(mesh, "CG", degree)).interpolate(u) if degree else u
