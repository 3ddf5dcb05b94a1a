"""Recover a diffusivity from observations of the mean exit time.

A particle with the diffusivity a leaves the square after the mean time u, where
a Δu = −1 and u = 0 on the boundary. Given u, minimise the misfit over log a, with a
small penalty on its gradient. pyadjoint differentiates through the solve.

For your own model, change `observed`, and the coefficient that reads `log_a`.
"""

import matplotlib.pyplot as plt
from firedrake import *
from firedrake.adjoint import *

import lsgr_fd as lsgr

mesh = UnitSquareMesh(12, 12)
x, y = SpatialCoordinate(mesh)
truth = 1 + exp(-15 * ((x - 0.4) ** 2 + (y - 0.6) ** 2))

# The observations come from Firedrake's own Galerkin method, of a higher degree.
W = FunctionSpace(mesh, "CG", 4)
observed, v = Function(W), TestFunction(W)
poisson = (dot(grad(observed), grad(v)) - v / truth) * dx
solve(poisson == 0, observed, DirichletBC(W, 0, "on_boundary"))

continue_annotation()
log_a = Function(FunctionSpace(mesh, "CG", 1))
solution = lsgr.solve(lsgr.Linear(A=exp(log_a), f=-1), mesh, method="weak")
misfit = solution.g - grad(observed)
J = assemble((1e4 * dot(misfit, misfit) + 1e-3 * grad(log_a) ** 2) * dx)
pause_annotation()
best = minimize(ReducedFunctional(J, Control(log_a)), options={"ftol": 1e-4})

error = sqrt(assemble((exp(best) / truth - 1) ** 2 * dx(degree=6)))
assert error < 0.02

found = Function(W).interpolate(exp(best))
points = [(i / 40, j / 40) for j in range(41) for i in range(41)]
sample = PointEvaluator(mesh, points).evaluate
pictures = sample(observed), sample(Function(W).interpolate(truth)), sample(found)
if mesh.comm.rank == 0:
    print(f"The diffusivity is recovered to {error:.1%}.")
    figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
    titles = "The observed u", "The true a", "The recovered a"
    for panel, values, title in zip(axes, pictures, titles, strict=True):
        figure.colorbar(panel.contourf(values.reshape(41, 41), 20, extent=(0, 1, 0, 1)))
        panel.set(aspect="equal", title=title)
    figure.savefig("calibration.png")
