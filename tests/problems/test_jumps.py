"""The rule for a law's sizes, and jumps that are shorter than a cell.

On a periodic box the references come from the equation's Fourier symbol.
"""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional
from helpers import at
from scipy import stats
from taped import recording

import lsgr_fd as lsgr

CORRELATED = np.array([[1, -0.7], [-0.7, 1]])


def box(*cells):
    axes = [np.linspace(-2, 2, n + 1) for n in cells]
    return lsgr.grid_mesh(*axes, periodic=range(len(cells)))


def shifts(rate, law):
    return lsgr.Jumps(rate, lambda x, z: x + z if z.ufl_shape else x[0] + z, law)


def errors(solution, symbol, widths):
    """Return the error and its estimate for symbol(k) û = a normal bump's transform."""
    counts = [int(32 + 16 / width) for width in widths]
    x = np.stack(np.meshgrid(*(np.linspace(-2, 2, n + 1)[:-1] for n in counts)), -1)
    k = np.stack(np.meshgrid(*(2 * pi * np.fft.fftfreq(n, 4 / n) for n in counts)), -1)
    source = np.fft.fftn(np.exp(-((x / widths) ** 2).sum(axis=-1) / 2))
    exact = np.fft.ifftn(source / symbol(k)).real.ravel()
    error = abs(solution.evaluate(x.reshape(len(exact), -1)) - exact).max()
    return error / np.ptp(exact), solution.max_error / np.ptp(exact)


def bump(widths):
    return lambda x: -exp(-sum((x[i] / w) ** 2 for i, w in enumerate(widths)) / 2)


def normal(mean, cov):
    """Return a normal law and its characteristic function."""
    mean, cov = np.atleast_1d(mean), np.atleast_2d(cov)
    law = stats.multivariate_normal(mean, cov)
    return law, lambda k: np.exp(1j * k @ mean - (k @ cov * k).sum(axis=-1) / 2)


def table(sizes):
    rows = np.reshape(sizes, (len(sizes), -1))
    return sizes, lambda k: np.exp(1j * k @ rows.T).mean(axis=-1)


CAUCHY = stats.cauchy(0, 1e-3), lambda k: np.exp(-1e-3 * abs(k[..., 0]))


@pytest.mark.parametrize(
    "law, rate, b, widths, cells, tolerance",
    [
        (table([-1e-3, 1e-3]), 2e5, [0], [0.3], [32], 2e-3),
        (table([1e-3]), 1e3, [0], [0.3], [32], 3e-3),
        (table([1e-3]), 2e5, [-200], [0.3], [32], 2e-3),
        (table([-0.094, 0.094]), 20, [0], [0.3], [32], 2e-3),
        (normal(-0.002, 1e-5), 2e4, [40], [0.3], [32], 3e-3),
        (normal(0, 0.002), 100, [0], [0.3], [32], 2e-3),
        (CAUCHY, 300, [0], [0.1], [64], 3e-3),
        (
            normal([1e-3, 0], 1e-5 * CORRELATED),
            2e4,
            [-20, 0],
            [0.5] * 2,
            [16] * 2,
            0.01,
        ),
        (normal([0, 0], 0.01 * CORRELATED), 20, [0, 0], [0.5] * 2, [16] * 2, 0.01),
        (normal([0, 0], np.diag([0.04, 1e-4])), 100, [0, 0], [0.5] * 2, [16] * 2, 0.01),
        (normal([0, 0], np.eye(2)), 5, [0, 0], [0.25, 1e9], [32, 3], 0.01),
    ],
    ids="short drift compensated between mean near tail 2d 2d-near flat wide".split(),
)
def test_the_chain_follows_jumps_of_any_length(law, rate, b, widths, cells, tolerance):
    problem = lsgr.Linear(b=b, c=1, f=bump(widths), jumps=shifts(rate, law[0]))
    solution = lsgr.solve(problem, box(*cells), method="monotone")
    error, estimate = errors(
        solution, lambda k: 1 - 1j * k @ b + rate * (1 - law[1](k)), widths
    )
    assert error < tolerance and error / 2 < estimate < 0.02


@pytest.mark.parametrize("method", ["weak", "monotone"])
def test_a_rule_is_refined_for_the_mesh_and_its_error_is_counted(method, monkeypatch):
    widths = [0.06, 1e9]
    jumps = lsgr.Jumps(20, lambda x, z: [x[0] + z, x[1]], stats.norm())
    problem = lsgr.Linear(1e-5, c=1, f=bump(widths), jumps=jumps)

    def symbol(k):
        return 21 + 1e-5 * k[..., 0] ** 2 - 20 * np.exp(-(k[..., 0] ** 2) / 2)

    def found():
        solution = lsgr.solve(problem, box(64, 3), method=method, warn=False)
        return errors(solution, symbol, widths)

    assert found()[0] < 0.02
    monkeypatch.setattr("lsgr_fd.schemes.coupling.links.AFFORDABLE", 1)
    error, estimate = found()
    assert 0.02 < error < 1.5 * estimate


def test_short_multiplicative_jumps_on_a_graded_grid():
    """U = x² has the mean u (1 + z²) after a factor 1 ± z."""
    jumps = lsgr.Jumps(1e6, lambda x, z: x * (1 + z), [-1e-3, 1e-3])
    problem = lsgr.Linear(
        c=2, f=lambda x: -(x[0] ** 2), jumps=jumps, dirichlet=lambda x: x[0] ** 2
    )
    mesh, x = lsgr.grid_mesh(np.geomspace(0.1, 2, 13)), np.linspace(0.1, 2, 20)
    solution = lsgr.solve(problem, mesh, method="monotone")
    assert solution.evaluate(x) == pytest.approx(x**2, abs=1e-6)


def test_short_jumps_on_triangles():
    sizes = 1e-3 * np.array([[1, 0], [-1, 0], [1, -1], [-1, 1]])

    def exact(x):
        return sin(2 * x[0] + x[1])

    problem = lsgr.Linear(
        1e-4,
        c=1,
        f=lambda x: -2.2505 * exact(x),
        dirichlet=exact,
        jumps=shifts(1e6, sizes),
    )
    solution = lsgr.solve(problem, lsgr.disk_mesh(0.2))
    x = np.random.default_rng(0).uniform(-0.65, 0.65, (50, 2))
    assert solution.evaluate(x) == pytest.approx(np.sin(x @ [2, 1]), abs=0.02)


@pytest.mark.parametrize("side", [{"neumann": 0}, {"confined": True}])
def test_a_side_reflects_short_jumps(side):
    problem = lsgr.Linear(
        c=1, f=lambda x: -cos(pi * x[0]), jumps=shifts(2e7, [-1e-4, 1e-4]), **side
    )
    solution = lsgr.solve(problem, UnitIntervalMesh(16), method="monotone")
    size = 1 / (1 + 0.1 * np.pi**2)
    assert solution.evaluate([0, 1]) == pytest.approx([size, -size], abs=1e-3)


def steering(kind):
    """Return 0.1 u″ + u′ + inf (α u′ + α²/2) − u = f, whose u is sin(πx/2)."""

    def f(x):
        u, p = sin(pi * x[0] / 2), pi / 2 * cos(pi * x[0] / 2)
        return -(1 + 0.025 * pi**2) * u + p - p**2 / 2

    jumps = [shifts(2e5, [-1e-3, 1e-3]), shifts(1e4, [1e-4])]
    if kind == "F":
        return lsgr.FullyNonlinear(
            lambda x, u, p, H: 1e-9 * tr(H) - dot(p, p) / 2 - u - f(x), jumps=jumps
        )
    data = {"c": 1, "f": lambda x, a: f(x) - a**2 / 2, "sense": "inf"}
    controls = lsgr.Interval(-2, 2)
    if kind == "rate":
        jumps[1] = shifts(lambda x, a: 1e4 * (3 + a), [1e-4])
        return lsgr.HJB(b=-2, controls=controls, jumps=jumps, **data)
    if kind == "rule":
        controls = lsgr.Feedback(lambda x, u, p, H: -p[0])
    return lsgr.HJB(b=lambda x, a: a, controls=controls, jumps=jumps, **data)


@pytest.mark.parametrize("kind", ["searched", "rate", "rule", "F"])
def test_short_jumps_with_each_kind_of_hamiltonian(kind):
    solution = lsgr.solve(steering(kind), box(32), method="monotone")
    x = np.linspace(-2, 2, 17)
    assert solution.evaluate(x) == pytest.approx(np.sin(pi * x / 2), abs=5e-3)
    if kind != "F":
        best = -pi / 2 * np.cos(pi * x / 2)
        assert solution.evaluate(x, "control") == pytest.approx(best, abs=0.06)


def test_short_jumps_in_time():
    problem = lsgr.Linear(jumps=shifts(2e5, [-1e-3, 1e-3]))
    *_, (_, last) = lsgr.evolve(
        problem, box(16), initial=lambda x: cos(pi * x[0]), times=np.linspace(0, 1, 21)
    )
    assert last.evaluate(0) == pytest.approx(np.exp(-0.1 * pi**2), abs=0.01)


def test_the_gradient_by_the_size_of_short_jumps():
    def cost(size):
        jumps = lsgr.Jumps(500, lambda x, z: x[0] + size * z, [-1, 1.2])
        problem = lsgr.Linear(c=1, f=lambda x: -x[0], jumps=jumps)
        return assemble(lsgr.solve(problem, mesh, warn=False).u ** 2 * dx)

    mesh = UnitIntervalMesh(16)
    with recording():
        size = Function(FunctionSpace(mesh, "R", 0), val=0.01)
        slope = float(
            ReducedFunctional(cost(size), Control(size)).derivative(apply_riesz=True)
        )
    difference = (cost(0.01001) - cost(0.00999)) / 2e-5
    assert slope == pytest.approx(difference, rel=0.01)


def test_the_density_of_short_jumps():
    """They are a drift of 0.2 and a diffusion of 0.1, so it grows as exp(2x)."""
    jumps = shifts(2e5, [-1e-3 + 1e-6, 1e-3 + 1e-6])
    problem = lsgr.Linear(c=1, f=lambda x: x[0], neumann=0, jumps=jumps)
    solution = lsgr.solve(problem, UnitIntervalMesh(32))
    density, x = lsgr.stationary_density(problem, solution), np.array([0.2, 0.8])
    values = [at(density, point) for point in x]
    assert values == pytest.approx(2 * np.exp(2 * x) / np.expm1(2), rel=0.02)


@pytest.mark.parametrize(
    "law",
    [
        stats.poisson(3, loc=0.1),
        stats.bernoulli(0.5, -0.25),
        stats.norminvgauss(1.25, 0.5),
        stats.rv_histogram(([1, 0, 2], [-1, -0.5, 1, 2]), density=False),
    ],
    ids=["poisson", "bernoulli", "nig", "gap"],
)
def test_the_mean_of_a_law_in_solves_and_paths(law):
    """With a reset to the size, and a cost x, 2u = x + the mean size."""
    jumps = lsgr.Jumps(1, lambda x, z: z, law)
    problem = lsgr.Linear(c=1, f=lambda x: -x[0], confined=True, jumps=jumps)
    solution = lsgr.solve(problem, IntervalMesh(60, -30, 30), method="monotone")
    assert 2 * solution.evaluate(0) == pytest.approx(law.mean(), abs=5e-4)
    ends = lsgr.simulate(problem, solution, start=0, times=[0, 9], paths=4000, seed=0).x
    assert ends[:, -1].mean() == pytest.approx(
        law.mean(), abs=4 * law.std() / 4000**0.5
    )
