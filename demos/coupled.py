"""A Monge–Ampère equation coupled to Poisson's, in one Newton solve.

A convex u and a temperature w solve

    det D²u = (1 + w)²,    −Δw = |∇u|² + s,

on the unit square. `System` writes the first as UFL, and the second is Galerkin's form.
The source s and the boundary data are those of a known solution.

For your own model, change the problem in `System`, and write your form as `heat`.
"""

import matplotlib.pyplot as plt
from firedrake import *
from firedrake.pyplot import tripcolor

import lsgr_fd as lsgr

mesh = UnitSquareMesh(12, 12)
x = SpatialCoordinate(mesh)
true_u = exp(dot(x, x) / 2)
true_w = sqrt(1 + dot(x, x)) * true_u - 1
source = -div(grad(true_w)) - dot(grad(true_u), grad(true_u))

V = FunctionSpace(mesh, "CG", 2)
Z = V * VectorFunctionSpace(mesh, "CG", 2) * V
z = Function(Z)
u, g, w = split(z)
v = TestFunctions(Z)[2]

system = lsgr.System(lsgr.MongeAmpere(f=(1 + w) ** 2, dirichlet=true_u), z)
heat = (dot(grad(w), grad(v)) - (dot(g, g) + source) * v) * dx(degree=6)
solve(
    system.residual + heat == 0,
    z,
    bcs=[*system.bcs, DirichletBC(Z.sub(2), true_w, "on_boundary")],
    J=system.jacobian + derivative(heat, z),
    solver_parameters={"snes_linesearch_type": "none"},
)
solution, temperature = system.solution(), z.sub(2)
assert solution.errors(true_u)["L2_u"] < 1e-4
assert sqrt(assemble((temperature - true_w) ** 2 * dx(degree=6))) < 1e-3

# Each rank draws its own cells.
figure, panels = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for panel, name, field in zip(panels, "uw", (solution.u, temperature), strict=True):
    figure.colorbar(tripcolor(field, axes=panel))
    panel.set(title=name, aspect="equal")
if mesh.comm.rank == 0:
    print(solution)
    figure.savefig("coupled.png")
