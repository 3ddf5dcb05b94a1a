"""A lens that throws a given picture.

An even beam passes a thin lens of height w and index n, and lights a screen at the
distance L. The ray through x lands at ∇u = x + (n − 1) L ∇w. The screen shows the
picture I if I(∇u) det D²u is constant, which is optimal transport to the density I.

For your own model, make `picture` any array of brightnesses over `pixels`.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import lsgr_fd as lsgr

pixels = np.linspace(0, 1, 201)
x, y = np.meshgrid(pixels - 0.5, pixels - 0.5, indexing="ij")
r = np.hypot(x, y)
eyes = np.hypot(abs(x) - 0.14, y - 0.12) < 0.07
mouth = (abs(r - 0.22) < 0.04) & (y < -0.08)
picture = (r < 0.42) & ~eyes & ~mouth

mesh = UnitSquareMesh(48, 48)
problem = lsgr.OptimalTransport(target=lsgr.from_grid((pixels, pixels), picture))
solution = lsgr.solve(problem, mesh)

# Trace rays, and count them in 10 × 10 squares of the screen.
rays = np.random.default_rng(0).random((200_000, 2))
ends = solution.evaluate(rays, "g")
counts = np.histogram2d(*ends.clip(0, 1).T, 10, [(0, 1)] * 2)[0]
due = np.histogram2d(x.ravel(), y.ravel(), 10, weights=1.0 * picture.ravel())[0]
assert abs(counts / counts.sum() - due / due.sum()).sum() / 2 < 0.05

start = rays[:5000]
u = solution.evaluate(start)
if mesh.comm.rank == 0:
    print(solution)
    figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
    axes[0].imshow(picture.T, origin="lower", extent=(0, 1, 0, 1), cmap="gray")
    axes[1].tricontourf(*start.T, u - (start**2).sum(axis=1) / 2, 20)
    axes[2].hist2d(*ends.T, bins=70, range=[(0, 1)] * 2, cmap="gray")
    for panel, title in zip(axes, ("picture", "lens", "screen"), strict=True):
        panel.set(aspect="equal", title=f"The {title}", xticks=[], yticks=[])
    figure.savefig("lens.png")
