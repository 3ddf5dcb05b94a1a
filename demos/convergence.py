"""Orders of convergence against known solutions: Monge–Ampère, and a two-player game.

The first is the paper's problem, by its own algorithm: det D²u = 2 / (2 − |x|²)² on the
unit disk, with u = 0 on the circle. The second is the Isaacs equation, max over α of
min over β of (Aᵅᵝ:D²u − fᵅᵝ) = 0: α turns the diffusion, and β stretches it.
Elements of degree 2 converge with order 2 in Y = H¹ × H¹.

For your own model, change `A` and the `controls`, and `wave` to any smooth function.
"""

import matplotlib.pyplot as plt
from firedrake import *

import lsgr_fd as lsgr

paper = lsgr.convergence_study(
    lsgr.MongeAmpere(f=lambda x: 2 / (2 - dot(x, x)) ** 2),
    [lsgr.disk_mesh(h) for h in (0.2, 0.1, 0.07)],
    exact=lambda x: 1 - sqrt(2 - dot(x, x)),
    functional=lsgr.Functional.paper(),
    solver_parameters=lsgr.configs.paper(),
)


def A(x, alpha, beta):
    e = as_vector([cos(alpha), sin(alpha)])
    return Identity(2) + beta * outer(e, e)


def wave(x):
    return exp(x[0]) * sin(pi * x[0]) * sin(2 * pi * x[1])


def f(x, alpha, beta):
    # `wave`, which is 0 on the boundary, is the solution, with α = πx₀ and β = x₁.
    regret = sin(alpha - pi * x[0]) ** 2 - (beta - x[1]) ** 2
    return inner(A(x, alpha, beta), grad(grad(wave(x)))) + 10 * regret


controls = lsgr.Interval(0, pi, periodic=True), lsgr.Interval(0, 1)
problem = lsgr.Isaacs(A, f=f, controls=controls)
meshes = [UnitSquareMesh(n, n) for n in (8, 16, 32)]
tables = {
    "Monge–Ampère": paper,
    "Isaacs": lsgr.convergence_study(problem, meshes, exact=wave),
}

figure, panels = plt.subplots(1, 2, figsize=(8, 3.3), layout="constrained")
for axes, (title, table) in zip(panels, tables.items(), strict=True):
    assert table["Y_order"][-1] > 1.8
    for name in ("estimate", "Y", "H1_u", "L2_u"):
        axes.loglog(table["dofs"], table[name], "o-", label=name)
    axes.set(xlabel="unknowns", ylabel="error", title=title)
    axes.tick_params(which="minor", labelbottom=False)
axes.legend()
if COMM_WORLD.rank == 0:
    print(*tables.values(), sep="\n\n")
    figure.savefig("convergence.png")
