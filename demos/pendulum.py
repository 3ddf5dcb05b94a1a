"""Swinging a pendulum up with a motor that is too weak to lift it.

The angle x is measured from the bottom, and y is its rate. The least cost u solves

    0.3 u = min over |a| ≤ ½ of 1 + cos x + 0.1 y² + 0.1 a² + y u_x + (a − sin x) u_y.

There is no noise, and u has kinks along the curves where two plans cost the same. So
the monotone scheme answers.

For your own model, change the dynamics in `b`, the `cost` and the motor's bounds.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import lsgr_fd as lsgr


def cost(x, a):
    return 1 + cos(x[0]) + 0.1 * x[1] ** 2 + 0.1 * a**2


problem = lsgr.HJB(
    b=lambda x, a: [x[1], a - sin(x[0])],
    c=0.3,
    f=lambda x, a: -cost(x, a),
    controls=lsgr.Interval(-0.5, 0.5),
    sense="inf",
    neumann=0,
)
angles, rates = np.linspace(0, 2 * pi, 49), np.linspace(-4, 4, 49)
mesh = lsgr.grid_mesh(angles, rates, periodic=[0])
# u is very steep beside the last curve from which the top can be reached directly. So
# its largest error is a few percent on any mesh, though the mean error is small.
solution = lsgr.solve(problem, mesh, warn=False)

# Upwinding on a fine grid gives 5.13 at the bottom; see tests/catalogue/kinks.py.
bottom, top = solution.evaluate([[0, 0], [pi, 0]])
assert abs(bottom / 5.13 - 1) < 0.02 and abs(top) < 1e-6

times = np.linspace(0, 15, 751)
(path,) = lsgr.simulate(problem, solution, start=[0, 0], times=times).x
assert abs(path[-1] - [pi, 0]).max() < 0.2

grid = np.meshgrid(np.linspace(0, 2 * pi, 200), np.linspace(-4, 4, 200))
points = np.reshape(grid, (2, -1)).T
fields = {what: solution.evaluate(points, what) for what in ("u", "control")}
if mesh.comm.rank == 0:
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for panel, (what, values) in zip(panels, fields.items(), strict=True):
        figure.colorbar(panel.contourf(*grid, values.reshape(200, 200), 20))
        panel.plot(*np.transpose(path), "w.", markersize=2)
        panel.set(title=what, xlabel="angle", ylabel="rate")
    figure.savefig("pendulum.png")
