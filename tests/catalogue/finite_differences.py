"""References for two models, by finite differences in SciPy."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve


def savings_by_upwinding(n, m):
    """`beyond_theory.savings` by the scheme of Achdou, Han, Lasry, Lions and Moll.

    The grid has n × m cells. Return its axes (wealth, income), and the value and the
    stationary density at its nodes. The trapezoidal rule gives the density mass 1.
    """
    discount, step, noise = 0.05, 1000, 0.15**2 / 2
    wealth, income = np.linspace(0, 8, n + 1), np.linspace(0.5, 1.5, m + 1)
    h, k = 8 / n, 1 / m
    earned = income + 0.03 * wealth[:, None]

    def generator(down, up, stride):
        down, up = down.ravel(), up.ravel()
        return sparse.diags(
            [down[stride:], -down - up, up[:-stride]], [-stride, 0, stride]
        )

    drift = np.broadcast_to(0.3 * (1 - income), earned.shape)
    down = noise / k**2 + np.maximum(-drift, 0) / k
    up = noise / k**2 + np.maximum(drift, 0) / k
    # Income is reflected at its ends.
    down[:, 0], up[:, 0] = 0, up[:, 0] + noise / k**2
    up[:, -1], down[:, -1] = 0, down[:, -1] + noise / k**2
    shocks, identity = generator(down, up, 1), sparse.identity(earned.size)
    value = -1 / earned / discount
    for _ in range(100):
        # The utility −1/a has the slope a⁻². At the ends, wealth may not leave.
        best = np.clip(np.maximum(np.diff(value, axis=0) / h, 1e-9) ** -0.5, 0.01, 5)
        saves = np.maximum(earned - np.vstack([best, earned[-1]]), 0)
        spends = np.maximum(np.vstack([earned[0], best]) - earned, 0) * (saves == 0)
        L = generator(spends / h, saves / h, m + 1) + shocks
        load = value / step - 1 / (earned - saves + spends)
        matrix = ((discount + 1 / step) * identity - L).tocsc()
        old, value = value, spsolve(matrix, load.ravel()).reshape(earned.shape)
        if abs(value - old).max() < 1e-6:
            break
    # Fix the mass at the borrowing limit and the lowest income, and then rescale.
    transposed = L.T.tocsc()
    rest = spsolve(transposed[1:, 1:], -transposed[1:, [0]].toarray())
    mass = np.append(1, rest).reshape(earned.shape)
    areas = np.outer(np.r_[0.5, np.ones(n - 1), 0.5], np.r_[0.5, np.ones(m - 1), 0.5])
    return (wealth, income), value, mass / mass.sum() / (h * k * areas)


def flat_data_at_the_centre():
    """u(0) for det D²u = 1 on (−1, 1)² with u = 1 on the boundary.

    It is Newton's method on centred differences, extrapolated from three grids.
    """
    values = []
    for n in (20, 40, 80):
        h, shape = 2 / n, (n - 1, n - 1)
        second = sparse.diags([1.0, -2, 1], [-1, 0, 1], shape) / h**2
        first = sparse.diags([-1.0, 1], [-1, 1], shape) / (2 * h)
        trace, gap = (sparse.kronsum(second, sign * second) for sign in (1, -1))
        mixed, u = 2 * sparse.kron(first, first), np.zeros((n - 1) ** 2)
        for _ in range(15):
            root = np.sqrt((gap @ u) ** 2 + (mixed @ u) ** 2 + 4)
            slopes = (sparse.diags(D @ u / root) @ D for D in (gap, mixed))
            u -= spsolve((trace - sum(slopes)).tocsc(), trace @ u - root)
        values.append(1 + u[len(u) // 2])
    steps = np.diff(values)
    return values[-1] - steps[1] ** 2 / (steps[1] - steps[0])
