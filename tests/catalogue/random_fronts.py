"""Random runs in time without noise, judged by the Hopf–Lax formula.

On a periodic box, ∂u/∂t = min over |a| ≤ 1 of (w + a s)·∇u + ka². The best control is
constant, so u(x, t) is the least of u₀(x + (w + a s) t) + ka²t. Kinks form, or are
there from the start, and travel. Every fourth seed is in 2D. Errors are the largest
error of u over its range.
"""

import firedrake as fd
import numpy as np

import lsgr_fd as lsgr

from . import doubts
from .random_control import at_nodes, faults_of_the_warning, sum_of_sines

STARTS = "smooth", "ridges", "valleys"


def waves(random, d):
    """Return a smooth function with the period 1 along each axis."""
    numbers = random.integers(1, 3, (2, d)) * random.choice([-1, 1], (2, d))
    numbers[0] = np.sign(numbers[0])
    heights, phases = random.uniform(0.3, 1, 2) * [1, 0.3], random.uniform(0, 7, 2)
    return sum_of_sines(heights, phases, 2 * np.pi * numbers)


def draw(seed):
    """Return the arguments of `evolve`, the last u by the formula, and some words."""
    random, d = np.random.default_rng(seed), 1 + (seed % 4 == 3)
    start, first, second = (
        str(random.choice(STARTS)),
        waves(random, d),
        waves(random, d),
    )
    current, steering = random.uniform(-1, 1, d), random.uniform(0.1, 0.6, d)
    price, end = random.choice([0, random.uniform(0.2, 2)]), random.uniform(0.05, 0.4)
    n = int(random.choice([25, 50, 100, 200] if d == 1 else [12, 16, 24]))
    # Between a fifth of a cell and two cells in a step, at unit speed.
    steps = max(4, round(end * n / 10 ** random.uniform(-0.7, 0.3)))

    def initial(m, x):
        f, g = first(m, x), second(m, x)
        side = {"smooth": 0, "ridges": -1, "valleys": 1}[start]
        return (f + g + side * abs(f - g)) / 2

    def exact(x):
        least = np.inf
        for a in np.linspace(-1, 1, 4001):
            ahead = x + (current + a * steering) * end
            least = np.minimum(least, initial(np, ahead.T) + price * a**2 * end)
        return least

    pairs = np.column_stack([current, steering]).tolist()
    run = {
        "problem": lsgr.HJB(
            A=0,
            b=lambda x, a: [w + a * s for w, s in pairs],
            f=lambda x, a: -float(price) * a**2,
            controls=lsgr.Interval(-1, 1),
            sense="inf",
        ),
        "mesh": lsgr.grid_mesh(*[np.linspace(0, 1, n + 1)] * d, periodic=range(d)),
        "initial": lambda x: initial(fd, x),
        "times": np.linspace(0, end, steps + 1),
    }
    return run, exact, (f"{d}D", start, n, steps)


def judge(seed, method="auto"):
    """Return what was measured on one run, with the promises that it breaks."""
    run, exact, words = draw(seed)
    row = {"seed": seed, "words": words}
    with doubts() as said:
        try:
            *_, (_, last) = lsgr.evolve(**run, method=method)
        except (lsgr.ConvergenceError, ValueError) as error:
            return row | {"faults": ["fails"], "message": str(error)}
    warned = bool(said)
    x, u = at_nodes(last.u, 4)
    size = np.ptp(truth := exact(x))
    error = abs(u - truth).max() / size
    faults = faults_of_the_warning(error, warned)
    return row | {
        "faults": [name for name, broken in faults.items() if broken],
        "method": last.method,
        "error": error,
        "ratio": last.max_error / size / error,
        "warned": warned,
    }
