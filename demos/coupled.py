"""A Monge–Ampère equation coupled to Poisson's.

A convex u and a temperature w solve

    det D²u = (1 + w)²,    −Δw = |∇u|² + s,

on the unit square. The source s and the boundary data are those of a known solution.

For your own model, change `F`. Its entry j must grow with the Hessian of the unknown j.
"""

import matplotlib.pyplot as plt
from firedrake import *
from firedrake.pyplot import tripcolor

import lsgr_fd as lsgr


def exact(x):
    u = exp(dot(x, x) / 2)
    return [u, sqrt(1 + dot(x, x)) * u - 1]


def F(x, unknowns, p, H):
    true_u, true_w = exact(x)
    source = -div(grad(true_w)) - dot(grad(true_u), grad(true_u))
    return [det(H[0]) - (1 + unknowns[1]) ** 2, tr(H[1]) + dot(p[0], p[0]) + source]


solution = lsgr.solve(lsgr.Coupled(F, 2, dirichlet=exact), UnitSquareMesh(12, 12))
assert solution.errors(exact)["L2_u"] < 1e-3

# Each rank draws its own cells.
figure, panels = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for panel, name, part in zip(panels, "uw", solution, strict=True):
    figure.colorbar(tripcolor(part.u, axes=panel))
    panel.set(title=name, aspect="equal")
if COMM_WORLD.rank == 0:
    print(solution)
    figure.savefig("coupled.png")
