"""Regimes, jumps and actions, against closed forms and upwind differences."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from catalogue import regime_models as models
from firedrake import *
from helpers import ROOT
from scipy import sparse, stats
from taped import order_of_the_remainder

import lsgr_fd as lsgr


@pytest.mark.parametrize("make", models.MODELS)
def test_a_model_on_the_defaults(make):
    solution = (model := make()).solve()
    error = model.error(solution)
    assert error < model.wanted * model.size
    assert error < 1e-12 or solution.max_error > error / 5


def test_transaction_costs_on_a_fine_mesh():
    model = models.davis_norman(400)
    assert model.error(model.solve()) < 5e-4


@pytest.mark.parametrize("cells", [(16, 16), (24, 16)])
def test_two_pushes_that_all_but_undo_each_other(cells):
    model = models.davis_norman_in_the_plane()
    solution = lsgr.solve(model.problem, RectangleMesh(*cells, 2, 2, 0.2, 0.2))
    error = model.error(solution)
    assert error < model.wanted * model.size and solution.max_error > 0.3 * error


def test_gradients_through_oblique_pushes():
    m, mesh = Constant([0.7, 0.3]), RectangleMesh(6, 6, 1, 1, -1, -1)

    def functional():
        pushes = [lsgr.Push([s, s * m[0]], m[1], "inf") for s in (1, -1)]
        problem = lsgr.Linear(
            0.1, c=1, f=lambda x: -dot(x, x), neumann=0, actions=pushes
        )
        return assemble(lsgr.solve(problem, mesh, warn=False).u ** 2 * dx)

    assert order_of_the_remainder(functional, m, Constant([0.002, 0.001])) > 1.85


def test_the_actions_show_where_to_act_and_how_much():
    idle, active = models.entry_and_exit().solve()
    assert idle.evaluate([1.42, 1.52], "action").tolist() == [-1, 1]
    assert active.evaluate([0.72, 0.82], "action").tolist() == [0, -1]
    stock = models.inventory().solve()
    assert stock.evaluate([-2.25, -2.05], "action").tolist() == [0, -1]
    assert np.allclose(
        stock.evaluate([-4, -3], "impulse") + [-4, -3], 0.9723, atol=0.03
    )
    assert models.follower().solve().evaluate([-2, 0, 2], "action").tolist() == [
        0,
        -1,
        1,
    ]


def waves(count, rate=1.0, **more):
    """Here u is sin(x + y + j), and each regime leads to the next."""

    def u(j):
        return lambda x: sin(sum(x) + j % count)

    def regime(j):
        def f(x):
            return -(len(x) + 1 + j) * u(j)(x) + rate * (1 + x[0]) * (
                u(j + 1)(x) - u(j)(x)
            )

        return lsgr.Linear(1, c=1 + j, f=f, dirichlet=u(j), **more)

    table = np.roll(np.eye(count), 1, axis=1).tolist()
    rates = [[(lambda x: rate * (1 + x[0])) if e else 0 for e in row] for row in table]
    return lsgr.Regimes([*map(regime, range(count))], rates), [*map(u, range(count))]


@pytest.mark.parametrize(
    "method, degree, least", [("auto", 2, 2.8), ("weak", 3, 3.8), ("monotone", 2, 1.8)]
)
def test_smooth_regimes_keep_their_order(method, degree, least):
    problem, exact = waves(3)
    table = lsgr.convergence_study(
        problem,
        [UnitSquareMesh(n, n) for n in (4, 8)],
        exact=exact,
        method=method,
        degree=degree,
    )
    assert table["L2_u_order"][-1] > least


def test_smooth_jumps_keep_their_order():
    jumps = lsgr.Jumps(2, lambda x, z: [x[0] + z], stats.norm(0.5, 0.4))

    def f(x):
        return 2 * (exp(-0.08) * sin(x[0] + 0.5) - sin(x[0])) - 2 * sin(x[0])

    meshes = [
        lsgr.grid_mesh(np.linspace(0, 2 * pi, n + 1), periodic=[0]) for n in (16, 32)
    ]
    table = lsgr.convergence_study(
        lsgr.Linear(1, c=1, f=f, jumps=jumps), meshes, exact=lambda x: sin(x[0])
    )
    assert table["L2_u_order"][-1] > 2.8


@pytest.mark.parametrize(
    "law, wave",
    [
        (
            stats.rv_discrete(values=([-0.3, 0.1, 0.7], [0.2, 0.5, 0.3])),
            np.exp([-0.3j, 0.1j, 0.7j]) @ [0.2, 0.5, 0.3],
        ),
        (
            stats.rv_discrete(values=([-0.3, 0.1], [0.5, 0.5]))(loc=0.7),
            np.exp([0.4j, 0.8j]).mean(),
        ),
        (
            stats.rv_histogram(([1, 3], [0, 1, 2])),
            np.diff(np.exp([0, 1j, 2j])) @ [0.25, 0.75] / 1j,
        ),
        (stats.poisson(2), np.exp(2 * (np.exp(1j) - 1))),
        (
            stats.multivariate_normal([0.2, 0.3], [[0.3, 0.1], [0.1, 0.2]]),
            np.exp(0.5j - 0.35),
        ),
    ],
    ids=["values", "shifted", "histogram", "poisson", "two variables"],
)
def test_each_kind_of_law(law, wave):
    """`wave` is the mean of exp(i × the sum of the size's parts), and u is sin x."""

    def f(x):
        return (wave.real - 3) * sin(x[0]) + wave.imag * cos(x[0])

    jumps = lsgr.Jumps(1, lambda x, z: x[0] + (sum(z) if z.ufl_shape else z), law)
    problem = lsgr.Linear(1, c=1, f=f, jumps=jumps)
    solution = lsgr.solve(
        problem, lsgr.grid_mesh(np.linspace(0, 2 * pi, 33), periodic=[0])
    )
    assert solution.errors(lambda x: sin(x[0]))["L2_u"] < 2e-4
    value = lsgr.simulate(
        problem, solution, start=1, times=np.linspace(0, 1, 21), paths=2000, seed=0
    ).value
    assert abs(value.mean() - np.sin(1)) < 3 * value.std() / 2000**0.5 + 0.01


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array, Constant])
def test_rates_may_be_any_table(kind):
    costs = [lsgr.Linear(1, c=1, f=-k, neumann=0) for k in (0, 4)]
    problem = lsgr.Regimes(costs, kind([[-1.0, 1], [2, -2]]))
    assert np.allclose(lsgr.solve(problem, UnitIntervalMesh(4)).evaluate(0.3), [1, 2])


@pytest.mark.parametrize("method", ["weak", "monotone"])
def test_fast_switching_costs_no_steps(method):
    def steps(rate):
        problem = models.households(0.03)
        problem.rates = [[0, rate], [rate, 0]]
        return lsgr.solve(
            problem, lsgr.grid_mesh(models.wealth_grid(32)), method=method
        ).iterations

    assert steps(50) <= steps(0.05) + 2


@pytest.mark.parametrize("method", ["auto", "monotone"])
def test_a_split_by_regime_gives_the_same(method):
    problem, mesh = waves(3)[0], UnitSquareMesh(6, 6)
    whole, split = (
        lsgr.solve(problem, mesh, method=method, solver_parameters=o)
        for o in (None, lsgr.configs.by_regime())
    )
    assert max(split.linear_iterations) > 1 and np.allclose(
        whole.u.dat.data_ro, split.u.dat.data_ro, atol=whole.max_error / 20
    )


def test_free_switching_is_a_finite_control():
    ways = [lsgr.Linear(0.1, b, 1, lambda x: -sin(3 * x[0])) for b in (-1, 1)]
    steered = lsgr.HJB(
        0.1, lambda x, a: a, 1, lambda x, a: -sin(3 * x[0]), lsgr.Finite([-1, 1])
    )
    mesh, x = IntervalMesh(100, 3), np.linspace(0, 3, 31)
    both = lsgr.solve(lsgr.Regimes(ways, switching_costs=np.zeros((2, 2))), mesh)
    assert np.allclose(
        both.evaluate(x).T, lsgr.solve(steered, mesh).evaluate(x), atol=3e-3
    )


def test_a_round_trip_that_costs_nothing_is_served():
    """The state is moved to the best place at once, and stays there."""
    pushes = [lsgr.Push(1, 0.3), lsgr.Push(-1, -0.3)]
    problem = lsgr.Linear(c=1, f=lambda x: x[0] ** 2 - 1, confined=True, actions=pushes)
    solution = lsgr.solve(problem, IntervalMesh(100, -1, 1))
    assert np.allclose(solution.evaluate([0, 0.5]), [1.0225, 1.1725], atol=1e-3)


def test_the_long_run_average_over_regimes():
    costs = [
        lsgr.Linear(1, f=lambda x, k=k: -k - cos(pi * x[0]), neumann=0, ergodic=True)
        for k in (1, 4)
    ]
    solution = lsgr.solve(lsgr.Regimes(costs, [[0, 1], [2, 0]]), UnitIntervalMesh(16))
    assert (
        abs(solution.ergodic_constant - 2) < 1e-4
        and abs(assemble(sum(solution.u) * dx)) < 1e-10
    )


def test_an_american_put_with_jumps():
    model = models.merton_put(lower_obstacle=models.put)
    price = model.solve(warn=False).evaluate(100)[0]
    # Explicit differences in the price's logarithm.
    y = np.log(100) + 0.005 * np.arange(-900, 400)
    law, u = stats.norm(-0.9, 0.45), np.maximum(100 - np.exp(y), 0)
    drift, payoff, dt = (
        0.05 - 0.1 * (np.exp(-0.9 + 0.45**2 / 2) - 1) - 0.15**2 / 2,
        u,
        0.25 / 500,
    )
    landing, lost = 0.005 * law.pdf(y - y[:, None]), 100 * law.cdf(y[0] - y)
    for _ in range(500):
        change = 0.1 * (landing @ u + lost) - 0.15 * u
        change[1:-1] += (
            0.15**2 / 2 * np.diff(u, 2) / 0.005**2 + drift * (u[2:] - u[:-2]) / 0.01
        )
        u = np.maximum(u + dt * change, payoff)
    assert abs(price / u[900] - 1) < 1e-3


def test_regimes_adapt():
    model = models.entry_and_exit()
    last = lsgr.solve_adaptive(model.problem, IntervalMesh(20, 10), max_error=1e-3)[-1]
    assert model.error(last) < 3e-3 and last.mesh.num_cells() < 400


@pytest.mark.parametrize("method", ["weak", "monotone"])
def test_a_run_with_regimes_has_events_and_resumes(method, tmp_path):
    problem = lsgr.Regimes([lsgr.Linear(1, neumann=0)] * 2, [[-1, 1], [1, -1]])
    mesh, times = IntervalMesh(16, pi), np.linspace(0, 1, 21)
    options = {
        "events": {0.75: [lambda u, x: 2 * u(x), lambda u, x: u(x)]},
        "method": method,
    }
    run = dict(
        lsgr.evolve(
            problem,
            mesh,
            initial=[lambda x: cos(x[0]), 0],
            times=times,
            time_error=np.inf,
            **options,
        )
    )
    mix = lambda t: (np.ones((2, 2)) + np.exp(-2 * t) * (2 * np.eye(2) - 1)) / 2  # noqa: E731
    error = abs(
        run[1].evaluate(0)[0] - np.exp(-1) * mix(0.25) @ (mix(0.75)[0] * [2, 1])
    ).max()
    assert error < 3e-3 and 0.3 < run[1].max_error / error < 5
    run[0.5].save(tmp_path / "u.h5")
    resumed = dict(
        lsgr.evolve(
            problem,
            mesh,
            initial=lsgr.load(tmp_path / "u.h5"),
            times=times[10:],
            time_error=np.inf,
            **options,
        )
    )
    assert np.allclose(resumed[1].u.dat.data_ro, run[1].u.dat.data_ro, atol=error / 10)


def saved_model():
    stock = models.inventory().problem
    calm = lsgr.HJB(
        0.5,
        lambda x, a: a,
        0.1,
        lambda x, a: -(x[0] ** 2),
        lsgr.Finite([-1, 0]),
        sense="inf",
        neumann=0,
        upper_obstacle=60,
    )
    problem = lsgr.Regimes([stock, calm], [[0, 1], [1, 0]], [[0, 3], [None, 0]])
    return lsgr.solve(problem, IntervalMesh(28, -5, 9), warn=False)


def test_regimes_are_saved_and_drawn(tmp_path):
    solution = saved_model()
    solution.save(tmp_path / "u.h5")
    solution.write_vtk(tmp_path / "u.pvd")
    x = np.linspace(-4.9, 8.9, 29)
    loaded = lsgr.load(tmp_path / "u.h5")
    assert repr(loaded) == repr(solution) and "2 regimes" in repr(loaded)
    for j, what in [(0, "u"), (1, "g"), (0, "action"), (0, "impulse")]:
        assert np.allclose(loaded[j].evaluate(x, what), solution[j].evaluate(x, what))
    assert (
        loaded[0].control is None
        and loaded[1].contact
        and loaded[1].max_error == solution[1].max_error
    )
    assert len(loaded.plot().axes[0].lines) == 2
    assert (
        len(lsgr.solve(waves(2)[0], UnitSquareMesh(2, 2), warn=False).plot().axes) > 6
    )
    plt.close("all")


def test_a_file_of_format_3_opens():
    loaded = lsgr.load(ROOT / "tests/data/format3.h5")
    assert (
        len(loaded) == 2
        and loaded.max_error > 0
        and loaded[1].contact
        and loaded[1].control
    )
    # Where it orders, u has the slope of the cost.
    assert loaded[0].evaluate(-4.5, "action") == 0 and np.isclose(
        loaded[0].evaluate(-4.5, "g"), -1, atol=1e-3
    )


@pytest.mark.parametrize("steps", [0, 3])
def test_gradients_through_every_kind_of_move(steps):
    m, mesh = Constant([1.0, 0.7, 0.31, 0.5, 0.4]), IntervalMesh(20, -2, 2)

    def functional():
        jumps = lsgr.Jumps(m[1], lambda x, z: [x[0] + m[2] * z], [-1, 2], [0.6, 0.4])
        actions = [
            lsgr.Push(-1, 2 * m[3], "inf"),
            lsgr.Impulse(lambda x, z: [z], m[4], lsgr.Finite([0]), "inf"),
        ]
        first = lsgr.Linear(
            0.3,
            c=1,
            f=lambda x: -(x[0] ** 2),
            dirichlet={1: m[4]},
            neumann=0,
            jumps=jumps,
        )
        second = lsgr.Linear(
            0.3, c=1, f=lambda x: -m[0] * x[0] ** 2, neumann=0, actions=actions
        )
        problem = lsgr.Regimes(
            [first, second], [[0, m[0] ** 2], [1, 0]], [[0, m[3]], [9, 0]], "inf"
        )
        if steps:
            *_, (_, last) = lsgr.evolve(
                problem,
                mesh,
                initial=[m[0], 1],
                times=range(steps),
                time_error=np.inf,
                warn=False,
            )
        else:
            last = lsgr.solve(problem, mesh, warn=False)
        return assemble((last[0].u ** 2 + last.u[1] + last[1].g[0] ** 2) * dx)

    assert (
        order_of_the_remainder(
            functional, m, Constant([0.02, -0.01, 0.001, 0.01, 0.01])
        )
        > 1.85
    )


def test_a_regimes_control_has_no_gradient():
    price = Constant(1.0)
    steered = lsgr.HJB(
        1,
        lambda x, a: a,
        f=lambda x, a: price * a**2 - 1,
        controls=lsgr.Interval(-1, 1),
    )
    problem = lsgr.Regimes([steered] * 2, [[0, 1], [1, 0]])

    def functional():
        return assemble(lsgr.solve(problem, UnitIntervalMesh(16))[0].control ** 2 * dx)

    with pytest.raises(NotImplementedError, match="`solution.control`"):
        order_of_the_remainder(functional, price, Constant(0.1))


LINE = lsgr.Linear(1, c=1)


@pytest.mark.parametrize(
    "make, error, words",
    [
        (
            lambda: lsgr.Regimes([LINE] * 2, [[0, -1], [1, 0]]),
            ValueError,
            r"`rates\[0\]\[1\]` is negative",
        ),
        (
            lambda: lsgr.Regimes([LINE] * 2, lambda x: [[0, x[0] - 0.5], [1, 0]]),
            ValueError,
            r"`rates\[0\]\[1\]` is negative at",
        ),
        (
            lambda: lsgr.Regimes([LINE] * 2, [[0, 1, 1], [1, 0, 1]]),
            ValueError,
            "shape 2 × 2",
        ),
        (
            lambda: lsgr.Regimes([LINE] * 2, [[0.9, 0.1], [0.1, 0.9]]),
            ValueError,
            "must be 0, or minus the sum",
        ),
        (
            lambda: lsgr.Regimes([LINE] * 2, lambda x: [[-x[0], 1], [1, 0]]),
            ValueError,
            "must be 0, or minus the sum",
        ),
        (
            lambda: lsgr.Regimes([LINE] * 2, None, [[0, 1], [-2, 0]]),
            ValueError,
            "cycle of switches that pays",
        ),
        (
            lambda: lsgr.Regimes([LINE] * 2, None, [[0, 1], [lambda x: -2 * x[0], 0]]),
            ValueError,
            r"pays at \(1\)",
        ),
        (
            lambda: lsgr.Regimes([LINE, lsgr.MongeAmpere(1)]),
            TypeError,
            "cannot be a regime",
        ),
        (lambda: lsgr.Regimes(LINE), TypeError, "must be a list"),
        (lambda: lsgr.Regimes([LINE] * 999), ValueError, "the limit is 200"),
        (
            lambda: lsgr.Regimes([lsgr.Linear(1, neumann=0)] * 2, [[0, 1], [1, 0]]),
            ValueError,
            "up to a constant",
        ),
        (lambda: lsgr.Jumps(-1, [0]), ValueError, "`rate` is negative"),
        (lambda: lsgr.Jumps(1, [0], [1, 2], [0.5, 0.6]), ValueError, "sum to 1"),
        (lambda: lsgr.Jumps(1, [0], [1, 2], [1]), ValueError, "one weight for each"),
        (lambda: lsgr.Jumps(1, [0], stats.norm), TypeError, "frozen law"),
        (lambda: lsgr.Jumps(1, [0], np.zeros(9999)), ValueError, "the limit is 2,000"),
        (lambda: lsgr.Jumps(1, [0], stats.zipf(1.5)), ValueError, "the limit is 2,000"),
        (
            lambda: lsgr.Jumps(1, [0], stats.multivariate_normal([0] * 9)),
            ValueError,
            "the limit is 2,000",
        ),
        (
            lambda: lsgr.HJB(
                1,
                controls=lsgr.Finite(range(5000)),
                jumps=lsgr.Jumps(1, lambda x, a: x[0] + a),
            ),
            ValueError,
            "the limit is 1,000",
        ),
        (
            lambda: lsgr.Linear(1, jumps=lsgr.Jumps(lambda x: -x[0], [0])),
            ValueError,
            r"`jumps\[0\].rate` is negative at",
        ),
        (
            lambda: lsgr.Linear(1, jumps=lsgr.Jumps(1, lambda x: x, [1])),
            TypeError,
            r"\(x, size\)",
        ),
        (lambda: lsgr.Linear(1, jumps=3), TypeError, "a list of Jumps"),
        (lambda: lsgr.MongeAmpere(1, jumps=[]), TypeError, "no keyword `jumps`"),
        (lambda: lsgr.Impulse([0], 1, [1, 2]), TypeError, "Impulse's `controls`"),
        (
            lambda: lsgr.Linear(
                1, c=1, neumann=0, actions=[lsgr.Push(1, 1), lsgr.Push(-1, -2)]
            ),
            ValueError,
            "round trip .* pays",
        ),
        (
            lambda: lsgr.Linear(
                1,
                c=1,
                neumann=0,
                actions=lsgr.Impulse(
                    lambda x, z: conditional(x[0] > 0.5, 0, 1), -1, lsgr.Finite([0])
                ),
            ),
            ValueError,
            "round trip .* pays",
        ),
        (lambda: lsgr.Push(1, 1, "max"), ValueError, "`sense` must be"),
        (
            lambda: lsgr.Linear(
                1,
                c=1,
                neumann=0,
                actions=lsgr.Impulse(lambda x, z: [x[0] - z], -1, lsgr.Finite([1])),
            ),
            ValueError,
            "leaves the state where it is",
        ),
    ],
)
def test_bad_input_is_named(make, error, words):
    with pytest.raises(error, match=words):
        lsgr.solve(make(), UnitIntervalMesh(4))


def test_what_a_scheme_cannot_serve_is_named():
    mesh = UnitIntervalMesh(4)
    with pytest.raises(ValueError, match="`Regimes` needs the weak form"):
        lsgr.solve(lsgr.Regimes([LINE]), mesh, method="least_squares")
    with pytest.raises(ValueError, match="`actions` needs the monotone scheme"):
        lsgr.solve(lsgr.Linear(1, actions=[lsgr.Push(1, 1)]), mesh, method="weak")


def test_many_equal_regimes_on_a_fine_mesh_are_one():
    # With pivots in the wrong places, the factors of this matrix are dense.
    one = lsgr.Linear(1, c=1, f=lambda x: -(1 + pi**2) * sin(pi * x[0]))
    rates = np.eye(20, k=1) + np.eye(20, k=-1)
    solution = lsgr.solve(lsgr.Regimes([one] * 20, rates), UnitIntervalMesh(1000))
    assert solution.evaluate([0.5]) == pytest.approx(1, abs=1e-7)
