"""The states from which one aircraft can force another into a collision.

The pursuer is at (x, y), with the heading z, as seen from the evader. Both fly at the
speed 5, and turn at rates up to 1. It can come within 5 of the evader by the time t
wherever u < 0, for the u that starts from √(x² + y²) − 5 and solves the game

    ∂u/∂t = min(0, 5 (cos z − 1) u_x + 5 sin z u_y + |y u_x − x u_y − u_z| − |u_z|).

For your own model, change the Hamiltonian `game`, and the set that `initial` marks.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import lsgr_fd as lsgr


def game(x, u, p, H):
    flight = 5 * (cos(x[2]) - 1) * p[0] + 5 * sin(x[2]) * p[1]
    return min_value(0, flight + abs(x[1] * p[0] - x[0] * p[1] - p[2]) - abs(p[2]))


ahead, left = np.linspace(-6, 20, 13), np.linspace(-10, 10, 9)
mesh = lsgr.grid_mesh(ahead, left, np.linspace(0, 2 * pi, 9), periodic=[2])
*_, (_, solution) = lsgr.evolve(
    lsgr.FullyNonlinear(game, neumann=0),
    mesh,
    initial=lambda x: sqrt(x[0] ** 2 + x[1] ** 2) - 5,
    times=np.linspace(0, 2.8, 15),
    warn=False,
)

# hj_reachability finds 25.9% of these points unsafe; see experiments/reachability.py.
grid = np.meshgrid(
    np.linspace(-6, 20, 51), np.linspace(-10, 10, 41), np.arange(50) * pi / 25
)
u = solution.evaluate(np.reshape(grid, (3, -1)).T).reshape(grid[0].shape)
assert abs((u < 0).mean() - 0.259) < 0.02

if mesh.comm.rank == 0:
    figure, axes = plt.subplots(figsize=(5.5, 4), layout="constrained")
    for number, k in enumerate(range(5, 26, 5)):
        axes.contour(
            grid[0][..., k], grid[1][..., k], u[..., k], [0], colors=f"C{number}"
        )
        axes.plot([], [], f"C{number}", label=f"heading {7.2 * k:.0f}°")
    axes.set(
        title="The edge of the unsafe set",
        xlabel="ahead",
        ylabel="left",
        aspect="equal",
    )
    axes.legend(loc="upper center", ncols=3, fontsize="small")
    figure.savefig("two_aircraft.png")
