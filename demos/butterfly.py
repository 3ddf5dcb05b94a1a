"""The price of a butterfly spread when the volatility is known only within bounds.

With the time τ left, ∂u/∂τ = sup or inf over σ of ½σ²S² u_SS + rS u_S − ru.

For your own model, change the strikes in `calls`, and the two bounds on σ.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from scipy.special import ndtr

import lsgr_fd as lsgr

r, T, calls = 0.1, 0.25, {90: 1, 100: -2, 110: 1}
mesh, S = IntervalMesh(160, 200), np.linspace(70, 130, 121)
payoff = sum(n * max_value(SpatialCoordinate(mesh)[0] - K, 0) for K, n in calls.items())


def price(low, high, sense):
    problem = lsgr.HJB(
        A=lambda x, sigma: (sigma * x[0]) ** 2 / 2,
        b=lambda x, sigma: r * x,
        c=r,
        controls=lsgr.Finite([low, high]),
        sense=sense,
    )
    *_, (_, today) = lsgr.evolve(problem, mesh, initial=payoff, times=[0, T])
    return today.evaluate(S)


known, spread = 0, 0.2 * T**0.5
for K, n in calls.items():
    d = (np.log(S / K) + r * T) / spread + spread / 2
    known += n * (S * ndtr(d) - K * np.exp(-r * T) * ndtr(d - spread))
assert abs(price(0.2, 0.2, "sup") - known).max() < 1e-3 * known.max()
lowest, highest = price(0.15, 0.25, "inf"), price(0.15, 0.25, "sup")
assert (lowest < known).all() and (known < highest).all()

figure, axes = plt.subplots(figsize=(5.5, 3.3), layout="constrained")
axes.fill_between(S, lowest, highest, alpha=0.5, label="0.15 ≤ σ ≤ 0.25")
axes.plot(S, known, "k", label="Black–Scholes, σ = 0.2")
axes.set(xlabel="stock price", ylabel="price of the spread")
axes.legend(loc="upper right", fontsize="small")
if mesh.comm.rank == 0:
    figure.savefig("butterfly.png")
