"""Fit a drift and a bound to reaction times, by maximum likelihood.

In the drift–diffusion model of a decision, the evidence follows dX = v dt + dW from 0
until it reaches +a, for the right answer, or −a. So Y = X / a has A = 1 / 2a² and
b = v / a on (−1, 1). `exited` gives the chance of each answer by each time, and
pyadjoint differentiates the likelihood of the counts between those times.

For your own model, change `decision`, and read `answers` and `durations` from data.
A bound that falls is a formula in a Constant, which you pass as `time`.
"""

from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.adjoint import *

import lsgr_fd as lsgr

mesh, times = IntervalMesh(16, -1, 1), [0, 0.15, 0.3, 0.45, 0.6, 0.8, 1.1, 1.5, 2.5]


def decision(v, a):
    return lsgr.Linear(A=1 / (2 * a**2), b=v / a)


def chances(v, a):
    """Return that of each answer in each interval, and last that of no answer."""
    run = lsgr.evolve_density(decision(v, a), mesh, initial=[0], times=times)
    # The mesh's markers are 1 on the left and 2 on the right.
    so_far = [{1: 0, 2: 0}, *(density.exited for _, density in run)]
    found = [new[k] - old[k] for k in (1, 2) for old, new in pairwise(so_far)]
    return [*found, 1 - so_far[-1][1] - so_far[-1][2]]


trials = lsgr.simulate(
    decision(0.9, 0.8), mesh, start=0, times=[0, 2.5], paths=4000, seed=0
)
answers, durations = trials.x[:, -1, 0] > 0, trials.exit_time
counts = [
    np.histogram(durations[answers == right], times)[0] for right in (False, True)
]
shares = np.append(counts, np.isinf(durations).sum()) / len(durations)

continue_annotation()
v, a = Constant(0.5), Constant(1.0)
J = -sum(
    float(share) * np.log(p) for share, p in zip(shares, chances(v, a), strict=True)
)
pause_annotation()
misfit = ReducedFunctional(J, [Control(v), Control(a)])
best = minimize(misfit, bounds=[[-3, 0.5], [3, 2]], options={"ftol": 1e-6})
drift, bound = map(float, best)
assert abs(drift - 0.9) < 0.06 and abs(bound - 0.8) < 0.02

fitted = np.reshape(chances(drift, bound)[:-1], (2, -1))
if mesh.comm.rank == 0:
    print(f"The drift is {drift:.3f} (0.9), and the bound is {bound:.3f} (0.8).")
    figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
    middles, widths = np.convolve(times, [0.5, 0.5], "valid"), np.diff(times)
    for k, (sign, name) in enumerate([(-1, "wrong"), (1, "right")]):
        heights = sign * counts[k] / len(durations) / widths
        axes.stairs(heights, times, fill=True, alpha=0.4, label=f"{name} answers")
        axes.plot(middles, sign * fitted[k] / widths, "k.-", label="the fit" * k)
    axes.set(xlabel="reaction time", ylabel="density")
    axes.legend()
    figure.savefig("reaction_times.png")
