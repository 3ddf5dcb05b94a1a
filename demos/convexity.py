"""The principal eigenvalue of the Monge–Ampère operator, and a convex envelope.

On the unit disk, det D²u = λu² with u = 0 on the circle has a convex solution for just
one λ. Inverse iteration finds it: each step solves det D²u = v², for the last iterate
v, scaled to the norm 1. The convex envelope of a function g is the largest convex u
below it, and solves min(λ_min(D²u), g − u) = 0.

For your own model, change the mesh, or the function `wells`.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from scipy.spatial import ConvexHull

import lsgr_fd as lsgr

disk = lsgr.disk_mesh(0.1)
x = SpatialCoordinate(disk)
v = Function(FunctionSpace(disk, "CG", 2)).interpolate(dot(x, x) - 1)
solver = lsgr.Solver(lsgr.MongeAmpere(f=v**2), disk)
for _ in range(8):
    v /= assemble(abs(v) ** 3 * dx) ** (1 / 3)
    v.assign(solver.solve().u)
# At the fixed point, u is v / √λ.
eigenvalue = assemble(abs(v) ** 3 * dx) ** (-2 / 3)
# Shooting on the radial equation gives 7.49004.
assert abs(eigenvalue - 7.49004) < 1e-3


def wells(x):
    return (x[0] ** 2 + x[1] ** 2 - 0.5) ** 2 + x[0] * x[1] ** 2 / 2


problem = lsgr.FullyNonlinear(
    lambda x, u, p, H: lsgr.eigenvalues(H)[0], dirichlet=wells, upper_obstacle=wells
)
envelope = lsgr.solve(problem, lsgr.grid_mesh(*2 * [np.linspace(-1, 1, 17)]))

# Compare with the lower convex hull of the graph.
points = np.mgrid[-1:1:101j, -1:1:101j].reshape(2, -1)
planes = ConvexHull(np.vstack([points, wells(points)]).T).equations
planes = planes[planes[:, 2] < -1e-7]
line = np.column_stack([np.linspace(-1, 1, 201), np.full(201, 0.3)])
hull = ((line @ planes[:, :2].T + planes[:, 3]) / -planes[:, 2]).max(axis=1)
u = envelope.evaluate(line)
assert abs(u - hull).max() < 0.01

radius = np.linspace(-0.999, 0.999, 201)
mode = PointEvaluator(disk, np.outer(radius, [1, 0])).evaluate(v)
if disk.comm.rank == 0:
    print(f"The principal eigenvalue is {eigenvalue:.5f}.")
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.3), layout="constrained")
    left.plot(radius, mode / abs(mode).max())
    left.set(xlabel="x", title=f"The eigenfunction, with λ = {eigenvalue:.4f}")
    right.plot(line[:, 0], wells(line.T), label="g")
    right.plot(line[:, 0], u, label="its convex envelope")
    right.set(xlabel="x", title="Along y = 0.3")
    right.legend()
    figure.savefig("convexity.png")
