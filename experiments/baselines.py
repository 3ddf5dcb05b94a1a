"""What users would write without lsgr_fd.

The two methods for det D²u = f use Firedrake and MUMPS, start from Δu = 2√f and return
u.
"""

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
