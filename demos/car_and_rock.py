"""The least time in which a car can reach a goal, without hitting a rock.

The car is at (x, y) with the heading z. It drives at the speed 1 and turns at a rate α
up to 1. Let R be positive on the rock, and G negative in the goal. The u that starts
from max(G, R), stays between R and that, and elsewhere solves

    ∂u/∂t = min over α of (cos z u_x + sin z u_y + α u_z)

is negative where the car can arrive safely within the time t. So the least time is the
first at which u ≤ 0. It jumps where the car must loop back, but u does not, which makes
this far more accurate than the steady equation for that time.

For your own model, change the dynamics `b`, and the sets that `goal` and `rock` mark.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import lsgr_fd as lsgr


def rock(x):
    return 1 - sqrt(x[0] ** 2 + x[1] ** 2)


def goal(x):
    return max_value(sqrt((x[0] - 2.5) ** 2 + x[1] ** 2) - 0.7, rock(x))


car = lsgr.HJB(
    A=0,
    b=lambda x, alpha: [cos(x[2]), sin(x[2]), alpha],
    controls=lsgr.Interval(-1, 1),
    sense="inf",
    lower_obstacle=rock,
    upper_obstacle=goal,
    neumann=0,
)
side = np.linspace(-4, 4, 21)
mesh = lsgr.grid_mesh(side, side, np.linspace(-pi, pi, 17), periodic=[2])

# Arcs and lines give the least times from the first three starts. The rest head east.
known = {(-3, 0, 0): 5.178, (-2.5, -2, pi / 2): 5.074, (0, 2.5, 0): 2.929}
x, y = np.meshgrid(*[np.linspace(-3.5, 3.5, 57)] * 2)
starts = np.vstack([[*known], np.reshape([x, y, 0 * x], (3, -1)).T])
times = np.linspace(0, 7, 29)
run = lsgr.evolve(car, mesh, initial=goal, times=times, warn=False)
u = np.array([solution.evaluate(starts) for _, solution in run])
# At each start u falls with the time, so its zero is found by interpolation.
least = np.array([np.interp(0, -own, times[1:], right=np.nan) for own in u.T])
assert abs(least[:3] / [*known.values()] - 1).max() < 0.05

if mesh.comm.rank == 0:
    figure, axes = plt.subplots(figsize=(5, 4), layout="constrained")
    shades = axes.contourf(x, y, least[3:].reshape(x.shape), np.arange(0, 7.1, 0.5))
    axes.add_patch(plt.Circle((0, 0), 1, color="grey"))
    axes.add_patch(plt.Circle((2.5, 0), 0.7, color="red", fill=False))
    axes.set(title="The least time, heading east", aspect="equal")
    figure.colorbar(shades)
    figure.savefig("car_and_rock.png")
