"""Models with regimes, jumps and actions, with closed forms or upwind references."""

import math
from typing import NamedTuple

import numpy as np
from firedrake import IntervalMesh, RectangleMesh, as_matrix, dot, exp, max_value
from scipy import integrate, linalg, optimize, sparse, stats
from scipy.sparse.linalg import spsolve

import lsgr_fd as lsgr


class Model(NamedTuple):
    """`exact` is u by (point, regime). Without `times` the problem is steady."""

    problem: lsgr.Problem
    mesh: object
    points: np.ndarray
    exact: np.ndarray
    wanted: float
    initial: object = None
    times: list | None = None

    def solve(self, **options):
        if self.times is None:
            return lsgr.solve(self.problem, self.mesh, **options)
        options = {"time_error": self.wanted * self.size} | options
        run = lsgr.evolve(
            self.problem, self.mesh, initial=self.initial, times=self.times, **options
        )
        return [*run][-1][1]

    @property
    def size(self):
        return np.ptp(self.exact) if len(self.points) > 1 else np.min(self.exact)

    def error(self, solution):
        found = solution.evaluate(self.points)
        return abs(found - np.reshape(self.exact, found.shape)).max()


def households(r):
    """Huggett's: two incomes, the utility −1/c and a borrowing limit."""

    def household(income):
        return lsgr.HJB(
            b=lambda x, c: [income + r * x[0] - c],
            c=0.05,
            f=lambda x, c: 1 / c,
            controls=lsgr.Interval(0.01, 2),
            confined=True,
        )

    return lsgr.Regimes([household(0.1), household(0.2)], rates=[[0, 1.2], [1.2, 0]])


def wealth_grid(n):
    return -0.15 + 5.15 * np.linspace(0, 1, n + 1) ** 2


def households_by_upwinding(r, n, u=None):
    """Return u and the stationary masses, by (regime, node) of `wealth_grid`."""
    x = wealth_grid(n)
    income, h = np.array([[0.1], [0.2]]) + r * x, np.diff(x)
    u = -1 / income / 0.05 if u is None else u
    switching = sparse.kron([[-1.2, 1.2], [1.2, -1.2]], sparse.identity(n + 1))
    for _ in range(100):
        spent = np.maximum(np.diff(u) / h, 0.25) ** -0.5
        up, down = np.zeros((2, *u.shape))
        up[:, :-1] = np.maximum(income[:, :-1] - spent, 0)
        down[:, 1:] = np.maximum(spent - income[:, 1:], 0) * (up[:, 1:] == 0)
        reward = -1 / (income - up + down)
        up, down = (up / np.append(h, 1)).ravel(), (down / np.append(1, h)).ravel()
        Q = sparse.diags([down[1:], -up - down, up[:-1]], [-1, 0, 1]) + switching
        last, u = (
            u,
            spsolve(
                (0.05 * sparse.identity(u.size) - Q).tocsc(), reward.ravel()
            ).reshape(u.shape),
        )
        if abs(u - last).max() < 1e-7:
            break
    masses = spsolve((1e-11 * sparse.identity(u.size) - Q.T).tocsc(), np.ones(u.size))
    return u, masses.reshape(u.shape) / masses.sum()


def huggett():
    coarse, fine = (
        households_by_upwinding(0.03, n)[0][:, :: n // 64] for n in (4096, 8192)
    )
    x = wealth_grid(64)
    return Model(households(0.03), lsgr.grid_mesh(x), x, (2 * fine - coarse).T, 1e-4)


def put(x):
    return max_value(100 - x[0], 0)


def asset(σ, drift=0.05, **more):
    return lsgr.Linear(
        lambda x: (σ * x[0]) ** 2 / 2, lambda x: drift * x[0], 0.05, **more
    )


def regime_put():
    """The price is Lewis's integral of the characteristic function."""
    σ, Q = np.array([0.15, 0.4]), np.array([[-3, 3], [6, -6]])
    step, prices = 0.05, np.full(2, 100 * math.exp(-0.05))
    for k in step * (np.arange(1500) + 0.5):
        s = 0.5 + 1j * k
        growth = Q + np.diag(0.05 * (s - 1) + σ**2 * s * (s - 1) / 2)
        prices -= (
            100 / np.pi * step * linalg.expm(growth).sum(axis=1).real / (k**2 + 0.25)
        )
    problem = lsgr.Regimes([asset(s, neumann={1: -1}, dirichlet=0) for s in σ], Q)
    return Model(
        problem,
        IntervalMesh(200, 400),
        [100],
        prices,
        2e-4,
        put,
        [0, 1],
    )


def merton_put(**more):
    """The price is Merton's series."""
    law, T, n = stats.norm(-0.9, 0.45), 0.25, np.arange(20)
    drift = 0.05 - 0.1 * (math.exp(-0.9 + 0.45**2 / 2) - 1)
    mean, spread = (
        (drift - 0.15**2 / 2) * T - 0.9 * n,
        np.sqrt(0.15**2 * T + 0.45**2 * n),
    )
    puts = stats.norm.cdf(-mean / spread) - np.exp(
        mean + spread**2 / 2
    ) * stats.norm.cdf(-mean / spread - spread)
    price = 100 * math.exp(-0.05 * T) * stats.poisson(0.1 * T).pmf(n) @ puts
    jumps = lsgr.Jumps(0.1, lambda x, z: x * exp(z), law)
    problem = asset(0.15, drift, jumps=jumps, neumann={1: -1, 2: 0}, **more)
    return Model(
        problem,
        IntervalMesh(300, 300),
        [100],
        price,
        5e-4,
        put,
        [0, T],
    )


def entry_and_exit():
    """Dixit's firm. The reference matches values and slopes at both thresholds."""
    up, down = 0.5 + np.array([1, -1]) * math.sqrt(5.25)

    def values(x, a, b):
        return np.array([a * x**up, b * x**down + 40 * (x - 1)])

    def mismatch(z):
        x, (a, b) = z[:2], z[2:]
        idle, active = values(x, a, b)
        slopes = down * b * x ** (down - 1) + 40 - up * idle / x
        return [*(active - idle - [4, 0]), *slopes]

    enter, leave, *factors = optimize.fsolve(mismatch, [1.5, 0.8, 6, 8], xtol=1e-12)
    idle, active = values(x := np.linspace(0.1, 10, 100), *factors)
    exact = np.column_stack(
        [np.where(x < enter, idle, active - 4), np.where(x > leave, active, idle)]
    )
    sides = {"dirichlet": {1: 0}, "neumann": 40 + down * factors[1] * 10 ** (down - 1)}
    firms = [
        lsgr.Linear(lambda x: 0.005 * x[0] ** 2, c=0.025, f=f, **sides)
        for f in (0, lambda x: 1 - x[0])
    ]
    return Model(
        lsgr.Regimes(firms, switching_costs=[[0, 4], [0, 0]]),
        IntervalMesh(200, 10),
        x,
        exact,
        1e-4,
    )


def inventory():
    """An (s, S) policy: order at s up to S, at both of which u has the slope −1."""
    root = 1 - math.sqrt(1.2)

    def u(x, a):
        return 10 * x**2 - 200 * x + 2100 + a * np.exp(root * x)

    def slope(x, a):
        return 20 * x - 200 + a * root * np.exp(root * x)

    def mismatch(z):
        s, S, a = z
        return [slope(s, a) + 1, slope(S, a) + 1, u(s, a) - u(S, a) - 5 - S + s]

    (s, _, a), x = (
        optimize.fsolve(mismatch, [-2, 1, -2064], xtol=1e-12),
        np.linspace(-5, 4, 91),
    )
    order = lsgr.Impulse(
        lambda x, z: [x[0] + z], lambda x, z: 5 + z, lsgr.Interval(0, 10), "inf"
    )
    problem = lsgr.Linear(
        0.5,
        -1,
        0.1,
        lambda x: -(x[0] ** 2),
        neumann={1: 1, 2: slope(9, a)},
        actions=[order],
    )
    return Model(
        problem,
        IntervalMesh(140, -5, 9),
        x,
        u(np.maximum(x, s), a) + np.maximum(s - x, 0),
        1e-3,
    )


def dividends():
    """De Finetti's: pay out all above the barrier, where u″ = 0."""
    roots = np.roots([0.5, 0.5, -0.1])
    barrier, x = (
        2 * math.log(-roots[0] / roots[1]) / (roots[1] - roots[0]),
        np.linspace(0, 10, 101),
    )
    held = np.diff(np.exp(np.outer(np.minimum(x, barrier), roots)))[:, 0] / np.diff(
        roots * np.exp(barrier * roots)
    )
    problem = lsgr.Linear(
        0.5, 0.5, 0.1, dirichlet={1: 0}, neumann=1, actions=[lsgr.Push(-1, -1)]
    )
    return Model(
        problem, IntervalMesh(100, 10), x, held + np.maximum(x - barrier, 0), 1e-4
    )


def transaction_costs(p=0.3, top=0.9):
    """Davis and Norman's investor, who pays 1% on trades; z is the share in the stock.

    Return the problem, and u by shooting across the shares at which there is no trade.
    """
    fee, signs = 0.01, np.array([1, -1])

    def holding(z, u, slope, spent):
        growth = p * (0.07 + 0.05 * z - (1 - p) * 0.08 * z**2) - 0.1
        drift = z * (1 - z) * (0.05 - (1 - p) * 0.16 * z)
        return growth * u + drift * slope + (1 - p) / p * spent ** (p / (p - 1))

    def F(x, u, slope, H):
        z, q = x[0], slope[0]
        hold = 0.08 * (z * (1 - z)) ** 2 * H[0, 0]
        hold += holding(z, u, q, max_value(p * u - z * q, 1e-6))
        buy, sell = ((s + fee * z) * q - fee * p * u for s in (1, -1))
        return max_value(hold, max_value(buy, sell))

    def bend(z, u, slope):
        return -holding(z, u, slope, p * u - z * slope) / (0.08 * (z * (1 - z)) ** 2)

    def across(ends):
        first = ends[2] * np.array([1, fee * p / (1 + fee * ends[0])])
        return integrate.solve_ivp(
            lambda z, y: [y[1], bend(z, *y)],
            ends[:2],
            first,
            dense_output=True,
            rtol=1e-11,
            atol=1e-12,
        ).sol

    def mismatch(ends):
        """Where there is trade u is a multiple of (1 ± fee z)ᵖ, and u″ has no jump."""
        z, rate = ends[:2], fee / (signs + fee * ends[:2])
        u, slope = across(ends)(z)
        return [
            *(bend(z, u, slope) / u - p * (p - 1) * rate**2),
            slope[1] / u[1] - p * rate[1],
        ]

    merton = 0.05 / 0.16 / (1 - p)
    spending = (0.1 - p * (0.07 + 0.025 * merton)) / (1 - p)
    ends = optimize.fsolve(
        mismatch, [0.7 * merton, 1.2 * merton, spending ** (p - 1) / p]
    )

    def u(z):
        near = np.clip(z, *ends[:2])
        rate = np.where(z < near, fee, -fee)
        return across(ends)(near)[0] * ((1 + rate * z) / (1 + rate * near)) ** p

    sides = {1: 1 + 0.01 * fee, 2: 1 - top * fee}
    robin = {side: lsgr.Robin(fee * p / k) for side, k in sides.items()}
    return lsgr.FullyNonlinear(F, robin=robin), u


def davis_norman(n=100):
    (problem, u), z = transaction_costs(), np.linspace(0.01, 0.9, 90)
    return Model(problem, IntervalMesh(n, 0.01, 0.9), z, u(z), 5e-4 / np.ptp(u(z)))


def davis_norman_in_the_plane():
    """The same, with money in the bank and in the stock, and a push for each trade."""
    u, z = transaction_costs()[1], np.linspace(0, 1, 201)
    table = lsgr.from_grid([z], u(z))
    problem = lsgr.HJB(
        lambda x, c: [[0, 0], [0, 0.08 * x[1] ** 2]],
        lambda x, c: [0.07 * x[0] - c, 0.12 * x[1]],
        0.1,
        lambda x, c: -(c**0.3) / 0.3,
        lsgr.Interval(0, math.inf),
        dirichlet=lambda x: sum(x) ** 0.3 * table([x[1] / sum(x)]),
        actions=[lsgr.Push([-1.01, 1], 0), lsgr.Push([0.99, -1], 0)],
    )
    x = np.random.default_rng(0).uniform(0.2, 2, (200, 2))
    exact = x.sum(axis=1) ** 0.3 * u(x[:, 1] / x.sum(axis=1))
    return Model(problem, RectangleMesh(16, 16, 2, 2, 0.2, 0.2), x, exact, 5e-4)


def switched_regulator():
    """A linear regulator in the plane whose dynamics switch; by Riccati's equations."""
    B, Q = (
        np.array([[[0, 1], [-1, 0]], [[0.3, 1], [0, -1]]]),
        np.array([[-1, 1], [2, -2]]),
    )
    P, push = np.zeros((2, 2, 2)), np.array([[0], [1]])
    for j in [0, 1] * 100:
        P[j] = linalg.solve_continuous_are(
            B[j] + (Q[j, j] - 1) / 2 * np.eye(2),
            push,
            np.eye(2) - Q[j, j] * P[1 - j],
            1,
        )
    levels = np.linalg.solve(np.eye(2) - Q, 0.2 * np.trace(P, axis1=1, axis2=2))

    def regime(j):
        return lsgr.HJB(
            0.1,
            lambda x, a: as_matrix(B[j]) * x + a * as_matrix(push)[:, 0],
            1,
            lambda x, a: -dot(x, x) - a**2,
            lsgr.Interval(-3, 3),
            sense="inf",
            dirichlet=lambda x: dot(x, as_matrix(P[j]) * x) + levels[j],
        )

    x = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    exact = np.einsum("pi,jik,pk->pj", x, P, x) + levels
    return Model(
        lsgr.Regimes([regime(0), regime(1)], Q),
        RectangleMesh(8, 8, 1, 1, -1, -1),
        x,
        exact,
        1e-6,
    )


def ruin():
    """An insurer with exponential claims and some noise; ruin is two exponentials."""
    rates = np.roots([0.1, -1.6, 0.5])
    shares = np.linalg.solve([[1, 1], 1 / (1 - rates)], [1, 1])
    x = np.linspace(0, 10, 101)
    claims = lsgr.Jumps(1, lambda x, z: [x[0] - z], stats.expon())
    problem = lsgr.Linear(
        0.1, 1.5, dirichlet={1: 1, 2: np.exp(-10 * rates) @ shares}, jumps=claims
    )
    return Model(
        problem,
        lsgr.grid_mesh(10 * np.linspace(0, 1, 61) ** 2),
        x,
        np.exp(-np.outer(x, rates)) @ shares,
        1e-3,
    )


def put_with_crashes():
    """A perpetual put in the price's logarithm, which falls by exponential jumps."""
    # 0.02 β² − 0.03 β + 0.2 (3 / (3 − β) − 1) = 0.05, for u = exp(−βx).
    β = np.sort(np.roots(np.polyadd(np.polymul([0.02, -0.03, -0.25], [-1, 3]), [0.6])))[
        1:
    ]

    def shares(y):
        return np.linalg.solve([[1, 1], β], [1 - y, y])

    # What a jump past the threshold y brings must be what the two exponentials imply.
    y = optimize.brentq(lambda y: shares(y) @ (1 / (3 - β)) - 1 / 3 + y / 4, 0.1, 1)

    def u(x):
        return np.where(
            x < np.log(y),
            1 - np.exp(x),
            np.exp(-np.outer(x - np.log(y), β)) @ shares(y),
        )

    def payoff(x):
        return 1 - exp(x[0])

    crashes, x = (
        lsgr.Jumps(0.2, lambda x, z: [x[0] - z], stats.expon(scale=1 / 3)),
        np.linspace(-2, 2, 201),
    )
    problem = lsgr.Linear(
        0.02,
        0.03,
        0.05,
        dirichlet={1: payoff, 2: u(x)[-1]},
        lower_obstacle=payoff,
        jumps=crashes,
    )
    return Model(problem, IntervalMesh(100, -2, 2), x, u(x), 1e-3)


def portfolio_with_crashes():
    """Merton's investor holds the share a in a stock that may lose 40% at once."""

    def growth(a):
        return (
            (0.02 + 0.08 * a) / 2
            - (0.2 * a) ** 2 / 8
            + 0.15 * (math.sqrt(1 - 0.4 * a) - 1)
        )

    factor = 1 / (
        0.1 + optimize.minimize_scalar(lambda a: -growth(a), bounds=(0, 1)).fun
    )
    problem = lsgr.HJB(
        lambda x, a: (0.2 * a * x[0]) ** 2 / 2,
        lambda x, a: (0.02 + 0.08 * a) * x[0],
        0.1,
        lambda x, a: -(x[0] ** 0.5),
        lsgr.Interval(0, 1),
        dirichlet=lambda x: factor * x[0] ** 0.5,
        jumps=lsgr.Jumps(0.15, lambda x, a: x * (1 - 0.4 * a)),
    )
    x = np.linspace(1, 5, 41)
    return Model(problem, IntervalMesh(32, 1, 5), x, factor * x**0.5, 1e-4)


def innovation():
    """Effort a, at the cost a²/2, is the rate of climbing a ladder of quality."""

    def u(x):
        return 2 * x[0] + 4

    problem = lsgr.HJB(
        0.05,
        c=0.5,
        f=lambda x, a: a**2 / 2 - x[0],
        controls=lsgr.Interval(0, 5),
        dirichlet=u,
        jumps=lsgr.Jumps(lambda x, a: a, lambda x: [x[0] + 1]),
    )
    return Model(problem, IntervalMesh(16, 5), x := np.linspace(0, 5, 21), u([x]), 1e-7)


def resetting():
    """The time to find 0, for a searcher who is sent back to 1 at the rate 2."""
    x, k = np.linspace(0, 4, 81), 2
    shape = np.cosh(4 * k) - np.cosh(k * (4 - x))
    problem = lsgr.Linear(
        0.5, f=-1, dirichlet={1: 0}, neumann=0, jumps=lsgr.Jumps(2, [1])
    )
    return Model(problem, IntervalMesh(40, 4), x, shape / np.cosh(3 * k) / 2, 1e-4)


def telegraph():
    """The time to leave (0, 1) at the speed ±1, whose sign flips at the rate 3."""
    x = np.linspace(0, 1, 41)
    ways = [
        lsgr.Linear(b=v, f=-1, dirichlet={end: 0}, confined=True)
        for v, end in ((1, 2), (-1, 1))
    ]
    exact = np.column_stack([(1 - x) * (1 + 3 * x), x * (4 - 3 * x)])
    return Model(
        lsgr.Regimes(ways, [[0, 3], [3, 0]]), IntervalMesh(20, 1), x, exact, 1e-4
    )


def follower():
    """Keep Brownian motion near 0, at the costs x² and 1 for each unit of pushing."""
    edge = optimize.brentq(lambda b: 4 * b - 4 * math.tanh(b) - 1, 0.1, 3)
    inside = np.minimum(abs(x := np.linspace(-3, 3, 121)), edge)
    exact = 2 * inside**2 + 4 - 4 * np.cosh(inside) / np.cosh(edge) + abs(x) - inside
    pushes = [lsgr.Push(way, 1, "inf") for way in (1, -1)]
    problem = lsgr.Linear(
        0.5, c=0.5, f=lambda x: -(x[0] ** 2), neumann=1, actions=pushes
    )
    return Model(problem, IntervalMesh(200, -3, 3), x, exact, 1e-4)


def forest():
    """Faustmann's rotation: timber grows to 1, and a harvest costs 0.1."""

    def ageing(y):
        return (1 - y) ** 0.25

    def bare(y):
        return (y - 0.1) * ageing(y) / (1 - ageing(y))

    ripe, x = (
        optimize.minimize_scalar(lambda y: -bare(y), bounds=(0.1, 0.9)).x,
        np.linspace(0, 0.9, 91),
    )
    exact = np.where(x < ripe, bare(ripe) / ageing(x), x - 0.1 + bare(ripe))
    harvest = lsgr.Impulse([0], lambda x, z: 0.1 - x[0], lsgr.Finite([0]))
    problem = lsgr.Linear(
        b=lambda x: 0.2 * (1 - x[0]), c=0.05, confined=True, actions=[harvest]
    )
    return Model(problem, IntervalMesh(200, 1), x, exact, 1e-4)


MODELS = (
    huggett,
    regime_put,
    merton_put,
    entry_and_exit,
    inventory,
    dividends,
    davis_norman,
    switched_regulator,
    ruin,
    put_with_crashes,
    portfolio_with_crashes,
    innovation,
    resetting,
    telegraph,
    follower,
    forest,
)
