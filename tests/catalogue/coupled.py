"""Models with several unknowns, and the checks of their answers."""

import numpy as np
from firedrake import IntervalMesh, UnitIntervalMesh, exp, max_value
from scipy.linalg import expm

import lsgr_fd as lsgr


def four_prices(x, U, p, H):
    """Gârleanu and Panageas's economy, in the first kind of investor's share x."""
    x, P, H = x[0], [slope[0] for slope in p], [hessian[0, 0] for hessian in H]
    γA, ψA, γB, ψB, ρ, δ, ν, μ, σ = 1.5, 0.7, 10, 0.05, 0.001, 0.02, 0.01, 0.02, 0.041
    scale = δ / (δ + 0.0525) * 30.72 - δ / (δ + 0.0611) * 30.29
    human = 0.92 * (30.72 * U[2] - 30.29 * U[3]) / scale
    e, Γ = [q / u for q, u in zip(P, U, strict=True)], 1 / (x / γA + (1 - x) / γB)
    a, b = (1 - γA * ψA) / (γA * (ψA - 1)), (1 - γB * ψB) / (γB * (ψB - 1))
    feedback = 1 + Γ * x * (1 - x) * (b * e[1] / γA - a * e[0] / γB)
    σx = σ * x * (Γ / γA - 1) / feedback
    v = [each * σx for each in e]
    κ = Γ * (σ - x * a * v[0] - (1 - x) * b * v[1])
    mA = κ**2 * (1 + ψA) / (2 * γA) + a * κ * v[0] - a / 2 * v[0] ** 2
    mB = κ**2 * (1 + ψB) / (2 * γB) + b * κ * v[1] - b / 2 * v[1] ** 2
    births = δ * ((ν / U[0] + (1 - ν) / U[1]) * human - 1)
    r = ρ + (μ - x * mA - (1 - x) * mB - births) / (ψA * x + ψB * (1 - x))
    growth = [ψA * (r - ρ) + mA, ψB * (r - ρ) + mB, μ - 0.0525, μ - 0.0611]
    noise = [κ / γA + a * v[0], κ / γB + b * v[1], σ, σ]
    μx = x * (growth[0] - μ) + δ * (ν * human / U[0] - x) - σ * σx
    return [
        1
        + U[j] * (growth[j] + noise[j] * v[j] - r - δ - κ * (v[j] + noise[j]))
        + P[j] * μx
        + H[j] * σx**2 / 2
        for j in range(4)
    ]


def check_four_prices(**sides):
    """Compare with upwind differences on 16,000 points, and return the error."""
    true = [[26.866, 32.264, 35.524, 37.658], [19.626, 25.887, 28.530, 30.922]]
    problem = lsgr.Coupled(four_prices, 4, **sides)
    mesh = lsgr.grid_mesh(np.linspace(0, 1, 51) ** 2)
    found = lsgr.solve(problem, mesh, initial_guess=1).evaluate([0.05, 0.2, 0.5, 0.9])
    error = abs(found[:, :2].T / true - 1).max()
    assert error < 2e-3, error
    return error


def check_market_maker(**options):
    """Compare with Guéant, Lehalle and Fernandez-Tapia's closed form."""
    stocks = np.arange(-10, 11)

    def rate(δ):
        return 140 * exp(-1.5 * δ)

    def holding(q):
        def f(x, δ):
            sales, purchases = (rate(spread) * spread for spread in δ)
            return 0.2 * q**2 - sales * int(q > -10) - purchases * int(q < 10)

        return lsgr.HJB(
            0, f=f, controls=lsgr.Box(*[lsgr.Interval(-1, 3)] * 2), neumann=0
        )

    def rates(x, δ):
        moves = {-1: rate(δ[0]), 1: rate(δ[1])}
        return [[moves.get(k - q, 0) for k in stocks] for q in stocks]

    problem = lsgr.Regimes([*map(holding, stocks)], rates)
    mesh = UnitIntervalMesh(2)
    *_, (_, last) = lsgr.evolve(problem, mesh, initial=0, times=[0, 1], **options)
    M = np.diag(-0.3 * stocks**2) + 140 / np.e * (np.eye(21, k=1) + np.eye(21, k=-1))
    true = np.log(expm(M).sum(axis=1)) / 1.5
    error = abs(last.evaluate(0.5)[0] / true - 1).max()
    assert error < 1e-3, error
    asks = last.evaluate(0.5, "control")[0, 1:, 0]
    assert np.allclose(asks, 1 / 1.5 + np.diff(true), atol=2e-3), asks
    return error


def check_swing():
    """Compare with QuantLib's price of four rights to sell at 30, on twelve dates."""
    market = lsgr.Linear(
        lambda x: 0.08 * x[0] ** 2, lambda x: 0.12 * x, 0.14, neumann=0
    )

    def exercise(rights):
        def change(u, x):
            return max_value(u(x), 30 - x[0] + u(x, regime=rights - 1))

        return change if rights else lambda u, x: u(x)

    *_, (_, today) = lsgr.evolve(
        lsgr.Regimes([market] * 5),
        IntervalMesh(60, 120),
        initial=0,
        times=[0, 1],
        events={month / 12: [*map(exercise, range(5))] for month in range(12)},
    )
    error = abs(today[4].evaluate(30)[0] / 12.4696 - 1)
    assert error < 2e-3, error
    return error
