"""The quickest way round an obstacle, at unit speed and without noise.

The time u to the right-hand side solves min over α of (cos α, sin α)·∇u + 1 = 0. The
other sides and the square block in the middle are walls, so the state is confined.

For your own model, change the `free` cells, and put your vehicle's speed in `b`.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.pyplot import tricontourf

import lsgr_fd as lsgr

square = RectangleMesh(32, 32, 1, 1, originX=-1, originY=-1)
x, y = SpatialCoordinate(square)
free = conditional(max_value(abs(x), abs(y)) > 0.25, 1, 0)
cells = Function(FunctionSpace(square, "DG", 0)).interpolate(free)
mesh = Submesh(RelabeledMesh(square, [cells], [1]), 2, 1)

problem = lsgr.HJB(
    b=lambda x, alpha: [cos(alpha), sin(alpha)],
    f=-1,
    controls=lsgr.Interval(0, 2 * pi, periodic=True),
    sense="inf",
    dirichlet={2: 0},
    confined=True,
)
solution = lsgr.solve(problem, mesh)

# The best path is straight to the block's corner, and then straight to the side.
starts = [(-0.9, height) for height in (0.05, -0.6, -0.1, 0.6)]
paths = lsgr.simulate(problem, solution, start=starts, times=np.linspace(0, 2.5, 251))
for time in solution.evaluate(starts)[0], paths.exit_time[0]:
    assert abs(time / (np.hypot(0.65, 0.2) + 1.25) - 1) < 0.01

figure, axes = plt.subplots(figsize=(4.6, 3.7), layout="constrained")
figure.colorbar(
    tricontourf(solution.u, levels=20, axes=axes), label="time to the right side"
)
axes.plot(*paths.x.T, "w")
axes.set(aspect="equal")
if mesh.comm.rank == 0:
    figure.savefig("least_time.png")
