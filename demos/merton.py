"""Merton's problem: what share π of one's wealth x to risk, and what rate κ to consume.

ρu = max over π, κ of ½(σπx)² u″ + (r + π(μ − r) − κ) x u′ + (κx)ᵖ/p.

For your own model, change the market in `A` and `b`, and the bounds in `controls`.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import lsgr_fd as lsgr

r, mu, sigma, rho, p = 0.03, 0.07, 0.3, 0.1, 0.3
share = (mu - r) / (sigma**2 * (1 - p))
rate = (rho - p * (r + share * (mu - r) / 2)) / (1 - p)


def value(wealth):
    return rate ** (p - 1) * wealth**p / p


problem = lsgr.HJB(
    A=lambda x, a: (sigma * a[0] * x[0]) ** 2 / 2,
    b=lambda x, a: (r + a[0] * (mu - r) - a[1]) * x,
    c=rho,
    f=lambda x, a: -((a[1] * x[0]) ** p) / p,
    controls=lsgr.Box(lsgr.Interval(0, 2), lsgr.Interval(0, 1)),
    dirichlet=lambda x: value(x[0]),
)
solution = lsgr.solve(problem, IntervalMesh(64, 0.5, 5))

x = np.linspace(0.5, 5, 19)
found = [solution.evaluate(x), *solution.evaluate(x, "control").T]
exact = {"value": value(x), "risky share": share + 0 * x, "consumption": rate + 0 * x}
figure, panels = plt.subplots(1, 3, figsize=(9, 2.8), layout="constrained")
for axes, ours, (name, theirs) in zip(panels, found, exact.items(), strict=True):
    assert abs(ours / theirs - 1).max() < 0.01
    axes.plot(x, theirs, "k", x, ours, "o")
    axes.set(xlabel="wealth", title=name, ylim=(0, 1.3 * theirs.max()))
panels[0].legend(["closed form", "computed"])
if COMM_WORLD.rank == 0:
    figure.savefig("merton.png")
