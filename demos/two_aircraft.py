"""The states from which one aircraft can force another into a collision.

The pursuer is at (x, y), with the heading z, as seen from the evader. Both fly at the
speed 5. The evader turns at the rate α and the pursuer at β, each up to 1, so that

    b = (5 cos z − 5 + αy, 5 sin z − αx, β − α).

u is the least √(x² + y²) − 5 within the time t, if both fly their best. It starts from
that gap, stays below it, and elsewhere solves ∂u/∂t = max over α of min over β of b·∇u.
A collision can be forced wherever u < 0.

For your own model, change the dynamics `flight`, and the set that `gap` marks.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from scipy.integrate import cumulative_trapezoid

import lsgr_fd as lsgr


def flight(x, alpha, beta):
    ahead, left = 5 * (cos(x[2]) - 1), 5 * sin(x[2])
    return [ahead + alpha * x[1], left - alpha * x[0], beta - alpha]


def gap(x):
    return sqrt(x[0] ** 2 + x[1] ** 2) - 5


turn = lsgr.Interval(-1, 1)
game = lsgr.Isaacs(A=0, b=flight, controls=(turn, turn), upper_obstacle=gap, neumann=0)
ahead, left = np.linspace(-6, 20, 15), np.linspace(-10, 10, 11)
mesh = lsgr.grid_mesh(ahead, left, np.linspace(0, 2 * pi, 11), periodic=[2])
((_, solution),) = lsgr.evolve(game, mesh, initial=gap, times=[0, 2.8], warn=False)

# hj_reachability finds 25.9% of these points unsafe; see experiments/reachability.py.
grid = np.meshgrid(
    np.linspace(-6, 20, 51), np.linspace(-10, 10, 41), np.arange(50) * pi / 25
)
u = solution.evaluate(np.reshape(grid, (3, -1)).T).reshape(grid[0].shape)
assert abs((u < 0).mean() - 0.259) < 0.01

# From inside that set the evader turns away in vain. Places are complex numbers.
times = np.linspace(0, 1.3, 66)
paths = lsgr.simulate(game, solution, start=[[14, 2, 3.0]], times=times)
seen, alpha = paths.x[0, :, :2] @ [1, 1j], paths.control[0, :, 0]
assert abs(seen[-1]) < 5
heading = np.exp(1j * cumulative_trapezoid(alpha, times, initial=0))
evader = cumulative_trapezoid(5 * heading, times, initial=0)

if mesh.comm.rank == 0:
    figure, (sets, sky) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for number, k in enumerate(range(5, 26, 5)):
        sets.contour(
            grid[0][..., k], grid[1][..., k], u[..., k], [0], colors=f"C{number}"
        )
        sets.plot([], [], f"C{number}", label=f"heading {7.2 * k:.0f}°")
    sets.set(title="The edge of the unsafe set", xlabel="ahead", ylabel="left")
    sets.legend(loc="upper center", ncols=3, fontsize="small")
    for name, track in {"evader": evader, "pursuer": evader + heading * seen}.items():
        sky.plot(track.real, track.imag, "o-", markevery=[-1], label=name)
    sky.add_patch(plt.Circle((evader[-1].real, evader[-1].imag), 5, alpha=0.15))
    sky.set(title="A forced collision", aspect="equal")
    sky.legend()
    figure.savefig("two_aircraft.png")
