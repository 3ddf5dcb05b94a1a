"""An American put, and the price below which to exercise it.

With the time τ left, the put's value u is at least the payoff (K − S)⁺. Where it is
more, ∂u/∂τ = ½σ²S² u_SS + rS u_S − ru.

For your own model, change `payoff`, and write your local volatility in `A`.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import lsgr_fd as lsgr

K, r, sigma = 100, 0.05, 0.3


def payoff(x):
    return max_value(K - x[0], 0)


problem = lsgr.Linear(
    A=lambda x: (sigma * x[0]) ** 2 / 2,
    b=lambda x: r * x,
    c=r,
    dirichlet=payoff,
    lower_obstacle=payoff,
)
mesh = IntervalMesh(300, 3 * K)
S = np.arange(50.25, 150, 0.5)
times, boundary = np.linspace(0, 1, 26), [K]
for _, solution in lsgr.evolve(problem, mesh, initial=payoff, times=times):
    boundary.append(S[(solution.evaluate(S, "contact") < 0) & (S < K)].max())

# A binomial tree of 2,000 steps gives the price at S = K.
up, growth = np.exp(sigma / 2000**0.5), np.exp(r / 2000)
p, tree = (growth - 1 / up) / (up - 1 / up), np.zeros(2002)
for n in range(2000, -1, -1):
    held = (p * tree[1:] + (1 - p) * tree[:-1]) / growth
    tree = np.maximum(held, K - K * up ** np.arange(-n, n + 1, 2))
assert abs(solution.evaluate(K)[0] / tree[0] - 1) < 1e-3

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.3), layout="constrained")
left.plot(S, solution.evaluate(S), S, np.maximum(K - S, 0), "k--")
left.set(xlabel="stock price", title="The value with a year left, and the payoff")
right.fill_between(times, 50, boundary, alpha=0.5)
right.set(xlabel="years left", ylabel="stock price", title="Where to exercise")
if mesh.comm.rank == 0:
    figure.savefig("american_put.png")
