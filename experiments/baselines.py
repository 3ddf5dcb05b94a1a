"""What users would write without lsgr_fd.

The two methods for det D²u = f use Firedrake and MUMPS, start from Δu = 2√f and return
u. The differences use SciPy.
"""

import numpy as np
from firedrake import (
    Constant,
    DirichletBC,
    FacetNormal,
    Function,
    FunctionSpace,
    Identity,
    LinearVariationalProblem,
    LinearVariationalSolver,
    SpatialCoordinate,
    TestFunction,
    TestFunctions,
    TrialFunction,
    TrialFunctions,
    VectorFunctionSpace,
    avg,
    cofac,
    curl,
    det,
    dS,
    dx,
    grad,
    inner,
    norm,
    solve,
    split,
    sqrt,
)
from scipy import sparse
from scipy.sparse.linalg import spsolve

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def paper_algorithm(f, dirichlet, mesh, degree):
    """Lakkis and Mousavi's Newton iteration, each step a least-squares problem."""
    x, measure = SpatialCoordinate(mesh), dx(degree=2 * degree + 2)
    W = FunctionSpace(mesh, "CG", degree) * VectorFunctionSpace(mesh, "CG", degree)
    (u, g), (v, h) = TrialFunctions(W), TestFunctions(W)
    old, new = Function(W), Function(W)
    # A switch, not a second form, makes the first solve Poisson's equation.
    newton, Dg = Constant(0), grad(split(old)[1])
    A = newton * cofac(Dg) + (1 - newton) * Identity(2)
    load = newton * (f(x) + det(Dg)) + (1 - newton) * 2 * sqrt(f(x))
    a = inner(grad(u) - g, grad(v) - h) + curl(g) * curl(h)
    a += inner(A, grad(g)) * inner(A, grad(h))
    bc = DirichletBC(W.sub(0), dirichlet(x), "on_boundary")
    solver = LinearVariationalSolver(
        LinearVariationalProblem(
            a * measure, load * inner(A, grad(h)) * measure, new, bc
        ),
        solver_parameters=LU,
    )
    solver.solve()
    newton.assign(1)
    for _ in range(8):
        old.assign(new)
        solver.solve()
        if norm(new - old, "H1") < 1e-8:
            break
    return new.subfunctions[0]


def interior_penalty(f, dirichlet, mesh, degree):
    """The C⁰ interior penalty method of Brenner, Gudi, Neilan and Sung, by Newton.

    The boundary values are imposed strongly, which leaves no penalty to tune.
    """
    x, n = SpatialCoordinate(mesh), FacetNormal(mesh)
    V = FunctionSpace(mesh, "CG", degree)
    u, v = Function(V), TestFunction(V)
    bc = DirichletBC(V, dirichlet(x), "on_boundary")
    cell, edge = dx(degree=2 * degree + 2), dS(degree=2 * degree + 2)
    poisson = (inner(grad(u), grad(v)) + 2 * sqrt(f(x)) * v) * cell
    solve(poisson == 0, u, bc, solver_parameters=LU | {"snes_type": "ksponly"})
    H = grad(grad(u))
    F = (f(x) - det(H)) * v * cell
    F += inner(avg(cofac(H)) * (grad(u)("+") - grad(u)("-")), n("+")) * avg(v) * edge
    # The residual reaches round-off before any fixed tolerance; the step does not.
    stop = {"snes_rtol": 1e-12, "snes_stol": 1e-7}
    solve(F == 0, u, bc, solver_parameters=LU | stop)
    return u


def savings_by_upwinding(n, m):
    """`cases.savings` by the implicit scheme of Achdou, Han, Lasry, Lions and Moll.

    The grid has n × m cells. Return its axes (wealth, income), and the value and the
    stationary density at its nodes. The trapezoidal rule gives the density mass 1.
    """
    discount, step, noise = 0.05, 1000, 0.15**2 / 2
    wealth, income = np.linspace(0, 8, n + 1), np.linspace(0.5, 1.5, m + 1)
    h, k = 8 / n, 1 / m
    earned = income + 0.03 * wealth[:, None]

    def generator(down, up, stride):
        down, up = down.ravel(), up.ravel()
        return sparse.diags(
            [down[stride:], -down - up, up[:-stride]], [-stride, 0, stride]
        )

    drift = np.broadcast_to(0.3 * (1 - income), earned.shape)
    down = noise / k**2 + np.maximum(-drift, 0) / k
    up = noise / k**2 + np.maximum(drift, 0) / k
    # Income is reflected at its ends.
    down[:, 0], up[:, 0] = 0, up[:, 0] + noise / k**2
    up[:, -1], down[:, -1] = 0, down[:, -1] + noise / k**2
    shocks, identity = generator(down, up, 1), sparse.identity(earned.size)
    value = -1 / earned / discount
    for _ in range(100):
        # The utility −1/a has the slope a⁻². At the ends, wealth may not leave.
        best = np.clip(np.maximum(np.diff(value, axis=0) / h, 1e-9) ** -0.5, 0.01, 5)
        saves = np.maximum(earned - np.vstack([best, earned[-1]]), 0)
        spends = np.maximum(np.vstack([earned[0], best]) - earned, 0) * (saves == 0)
        L = generator(spends / h, saves / h, m + 1) + shocks
        load = value / step - 1 / (earned - saves + spends)
        matrix = ((discount + 1 / step) * identity - L).tocsc()
        old, value = value, spsolve(matrix, load.ravel()).reshape(earned.shape)
        if abs(value - old).max() < 1e-6:
            break
    # Fix the mass at the borrowing limit and the lowest income, and then rescale.
    transposed = L.T.tocsc()
    rest = spsolve(transposed[1:, 1:], -transposed[1:, [0]].toarray())
    mass = np.append(1, rest).reshape(earned.shape)
    areas = np.outer(np.r_[0.5, np.ones(n - 1), 0.5], np.r_[0.5, np.ones(m - 1), 0.5])
    return (wealth, income), value, mass / mass.sum() / (h * k * areas)


def flat_data_at_the_centre():
    """u(0) for det D²u = 1 on (−1, 1)² with u = 1 on the boundary.

    It is Newton's method on centred differences, extrapolated from three grids.
    """
    values = []
    for n in (20, 40, 80):
        h, shape = 2 / n, (n - 1, n - 1)
        second = sparse.diags([1.0, -2, 1], [-1, 0, 1], shape) / h**2
        first = sparse.diags([-1.0, 1], [-1, 1], shape) / (2 * h)
        trace, gap = (sparse.kronsum(second, sign * second) for sign in (1, -1))
        mixed, u = 2 * sparse.kron(first, first), np.zeros((n - 1) ** 2)
        for _ in range(15):
            root = np.sqrt((gap @ u) ** 2 + (mixed @ u) ** 2 + 4)
            slopes = (sparse.diags(D @ u / root) @ D for D in (gap, mixed))
            u -= spsolve((trace - sum(slopes)).tocsc(), trace @ u - root)
        values.append(1 + u[len(u) // 2])
    steps = np.diff(values)
    return values[-1] - steps[1] ** 2 / (steps[1] - steps[0])


def poisson(f, dirichlet, mesh, degree):
    """Solve Δu = f by CG and geometric multigrid, on the finest mesh of a hierarchy."""
    x, V = SpatialCoordinate(mesh), FunctionSpace(mesh, "CG", degree)
    u, v = Function(V), TestFunction(V)
    F = (inner(grad(u), grad(v)) + f(x) * v) * dx(degree=2 * degree + 2)
    options = {
        "snes_type": "ksponly",
        "ksp_type": "cg",
        "pc_type": "mg",
        "ksp_rtol": 1e-10,
    }
    solve(
        F == 0,
        u,
        DirichletBC(V, dirichlet(x), "on_boundary"),
        solver_parameters=options,
    )
    return u


def heat_loop(initial, mesh, times):
    """Step ∂u/∂t = Δu by the implicit Euler method in P2, on Firedrake's defaults."""
    V = FunctionSpace(mesh, "CG", 2)
    old, new = Function(V).interpolate(initial(SpatialCoordinate(mesh))), Function(V)
    u, v, step = TrialFunction(V), TestFunction(V), Constant(times[1] - times[0])
    a = (u * v + step * inner(grad(u), grad(v))) * dx
    bc = DirichletBC(V, 0, "on_boundary")
    problem = LinearVariationalProblem(a, old * v * dx, new, bc)
    solver = LinearVariationalSolver(problem)
    for _ in times[1:]:
        solver.solve()
        old.assign(new)
    return new
