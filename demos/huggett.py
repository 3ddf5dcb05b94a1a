"""Huggett's economy: the interest rate at which households' debts equal their savings.

A household has the income 0.1 or 0.2, which changes at the rate 1.2. It consumes c for
the utility −1/c, earns r on its wealth x, and may owe at most 0.15. Its values solve

    0.05 uⱼ = max over c of −1/c + (yⱼ + r x − c) uⱼ′ + 1.2 (uₖ − uⱼ).

For your own model, change the incomes, `rates`, the utility in `f` and the grid.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from scipy.optimize import brentq

import lsgr_fd as lsgr

r = Constant(0.03)
households = [
    lsgr.HJB(
        b=lambda x, c, income=income: [income + r * x[0] - c],
        c=0.05,
        f=lambda x, c: 1 / c,
        controls=lsgr.Interval(0, np.inf),
        confined=True,
    )
    for income in (0.1, 0.2)
]
problem = lsgr.Regimes(households, rates=[[0, 1.2], [1.2, 0]])
mesh = lsgr.grid_mesh(-0.15 + 5.15 * np.linspace(0, 1, 65) ** 2)
solver, found = lsgr.Solver(problem, mesh), {}


def mean_wealth(rate):
    r.assign(rate)
    found["solution"] = solution = solver.solve()
    found["densities"] = poor, rich = lsgr.stationary_density(problem, solution)
    return assemble(SpatialCoordinate(mesh)[0] * (poor + rich) * dx)


# `households_by_upwinding` in tests/catalogue/regime_models.py gives 0.0361.
rate = brentq(mean_wealth, 0.02, 0.045, xtol=1e-6)
assert abs(rate - 0.0361) < 5e-5

x = np.linspace(-0.14, 0.6, 200)
saved = np.add.outer(rate * x, [0.1, 0.2]) - found["solution"].evaluate(x, "control")
densities = np.transpose(
    [PointEvaluator(mesh, x).evaluate(m) for m in found["densities"]]
)
if mesh.comm.rank == 0:
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for panel, values, name in zip(
        panels, (saved, densities), ("savings", "density"), strict=True
    ):
        panel.plot(x, values, label=["low income", "high income"])
        panel.set(xlabel="wealth", title=f"{name} at r = {rate:.4f}")
    panel.legend()
    figure.savefig("huggett.png")
