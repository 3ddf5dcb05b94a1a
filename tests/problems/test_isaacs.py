"""Zero-sum games, against closed forms, brute force and value iteration."""

import numpy as np
import pytest
from catalogue.finite_games import FiniteGame
from firedrake import *
from helpers import max_error, nodes, order, unit_square

import lsgr_fd as lsgr

UNIT, SIGNS = lsgr.Interval(-1, 1), lsgr.Finite([-1, 1])


def one_shot(payoff, controls, sense="sup"):
    """Without any motion, u(x) is the value of the game that has this payoff."""
    problem = lsgr.Isaacs(
        c=1, f=lambda *at: -payoff(*at), controls=controls, sense=sense, neumann=0
    )
    return lsgr.solve(problem, UnitIntervalMesh(6), method="monotone", warn=False)


@pytest.mark.parametrize(("sense", "value"), [("sup", -1), ("inf", 1)])
def test_the_second_player_sees_the_first_move(sense, value):
    pennies = one_shot(lambda x, a, b: a * b, (SIGNS, SIGNS), sense)
    assert max_error(pennies.u, lambda x: Constant(value)) < 1e-9
    assert pennies.evaluate([0.3], "control").prod() == value


def test_a_first_player_whose_slope_reads_the_reply_may_stop_between_the_ends():
    hedged = one_shot(lambda x, a, b: (a - x[0] / 2) * b + a / 3, (UNIT, UNIT))
    assert max_error(hedged.u, lambda x: x[0] / 6) < 1e-7
    assert hedged.evaluate([0.5], "control")[0, 0] == pytest.approx(0.25, abs=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_the_search_finds_the_value_of_a_payoff_with_many_peaks(seed):
    waves = np.random.default_rng(seed).normal(size=(3, 4)) * [2, 2, 2, 3]

    def payoff(cosine, x, a, b):
        return sum(cosine(k * a + m * b + n * x + p) for k, m, n, p in waves.tolist())

    found = one_shot(lambda x, a, b: payoff(cos, x[0], a, b), (UNIT, UNIT))
    grid = np.linspace(-1, 1, 801)
    for (x,), u in zip(nodes(found.u)[::3], found.u.dat.data_ro[::3], strict=True):
        a, b = found.evaluate([x], "control")[0]
        # α guarantees u, β holds it to u, and no other α guarantees more.
        assert payoff(np.cos, x, a, grid).min() == pytest.approx(u, abs=1e-4)
        assert payoff(np.cos, x, a, b) == pytest.approx(u, abs=1e-6)
        assert payoff(np.cos, x, grid[:, None], grid).min(axis=1).max() < u + 1e-4


def test_a_control_has_the_components_of_both_players():
    vectors = lsgr.Finite([[1, 0], [0, 2]])
    box = lsgr.Box(lsgr.Interval(0, np.inf), lsgr.Interval(-1, lambda x: x[0]))
    found = one_shot(lambda x, a, b: a[1] + (b[0] - a[1]) ** 2 - b[1], (vectors, box))
    assert found.evaluate([0.4], "control")[0] == pytest.approx([0, 2, 2, 0.4], 1e-5)
    assert found.control.ufl_shape == (4,)


@pytest.mark.parametrize("stops", [False, True])
def test_random_finite_games_have_the_value_of_value_iteration(stops):
    # On nine in ten of these, both players' policies cycle under Newton's method.
    game = FiniteGame(stops)
    plain = {"method": "monotone", "solver_parameters": {"monotone_order": 1}}
    for seed in range(4):
        value = game.draw(seed)
        found = lsgr.solve(game.problem, game.mesh, degree=1, warn=False, **plain)
        assert found.u.dat.data_ro == pytest.approx(value, abs=1e-5 * np.ptp(value))


def smooth(x):
    return sin(pi * x[0]) * exp(x[1])


def turned(x, a, b):
    v = as_vector([cos(a), sin(a)])
    return (1.5 + b / 2) * Identity(2) + outer(v, v)


@pytest.mark.parametrize("degree", [1, 2])
def test_under_a_cordes_condition_least_squares_keeps_its_order(degree):
    def f(x, a, b):
        # The best α jumps across a circle, and the best reply to it across a line.
        loss = abs(a - conditional(dot(x, x) < 0.5, 0, 1))
        gain = max_value(b * (x[0] - 0.3 - a / 3), 0)
        return inner(turned(x, a, b), grad(grad(smooth(x)))) + loss - gain

    controls = lsgr.Finite([0, 1, 2]), SIGNS
    problem = lsgr.Isaacs(turned, f=f, controls=controls, dirichlet=smooth)
    meshes = [unit_square(n) for n in (8, 16)]
    assert lsgr.cordes(problem, meshes[0]).epsilon == pytest.approx(0.8)
    options = {"method": "least_squares", "degree": degree, "warn": False}
    assert order(problem, smooth, meshes, "Y", **options) > degree - 0.15


class Robust(lsgr.Isaacs):
    """dX = (α + β) dt + dW/2 at the cost X² + α² − θβ² + αβ. Then u = kx² + k/4."""

    theta = 3
    controls = lsgr.Interval(-4, 4), lsgr.Interval(-np.inf, np.inf)
    sense, A, c = "inf", 1 / 8, 1
    # The best (α, β) is this times u′/2, and k solves Riccati's equation.
    _gains = np.linalg.solve([[1, 0.5], [0.5, -3]], [-1, -1])
    _k = float(np.roots([_gains.sum(), -1, 1]).max())

    def b(self, x, alpha, beta):
        return [alpha + beta]

    def f(self, x, alpha, beta):
        return -(x[0] ** 2 + alpha**2 - self.theta * beta**2 + alpha * beta)

    def dirichlet(self, x):
        return self._k * (x[0] ** 2 + 1 / 4)


@pytest.mark.parametrize("method", ["auto", "least_squares", "weak", "monotone"])
def test_a_linear_quadratic_game(method, tmp_path):
    problem, x = Robust(), np.array([-0.73, 0.2, 1.1])
    solution = lsgr.solve(problem, IntervalMesh(40, -2, 2), method=method)
    assert max_error(solution.u, problem.dirichlet) < 2e-3
    wanted = pytest.approx(np.outer(problem._k * x, problem._gains), abs=2e-3)
    assert solution.evaluate(x, "control") == wanted
    solution.save(tmp_path / "game.h5")
    assert lsgr.load(tmp_path / "game.h5").evaluate(x, "control") == wanted


def test_paths_and_densities_play_both_controls():
    problem, times = Robust(), np.linspace(0, 1, 51)
    solution = lsgr.solve(problem, IntervalMesh(60, -3, 3))
    # X is then an Ornstein–Uhlenbeck process.
    pull = -problem._k * problem._gains.sum()
    mean, variance = np.exp(-pull), (1 - np.exp(-2 * pull)) / (8 * pull)
    paths = lsgr.simulate(problem, solution, start=[1], times=times, paths=2000, seed=0)
    assert paths.control[0, 0] == pytest.approx(problem._k * problem._gains, abs=1e-3)
    assert paths.x[:, -1].mean() == pytest.approx(mean, abs=0.025)
    assert paths.value.mean() == pytest.approx(1.25 * problem._k, rel=0.03)
    *_, (_, density) = lsgr.evolve_density(
        problem, solution, initial=lsgr.At([1]), times=times[::5], warn=False
    )
    (x,) = SpatialCoordinate(solution.mesh)
    assert assemble(x * density * dx) == pytest.approx(mean, abs=5e-3)
    assert assemble((x - mean) ** 2 * density * dx) == pytest.approx(variance, rel=0.03)


def test_a_pursuer_catches_a_slower_evader_head_on():
    heading = lsgr.Interval(-pi, pi, periodic=True)
    chase = lsgr.Isaacs(
        b=lambda x, a, b: [cos(b) / 2 - cos(a), sin(b) / 2 - sin(a)],
        f=-1,
        controls=(heading, heading),
        sense="inf",
        dirichlet={lsgr.Inside(lambda x: sqrt(dot(x, x)) - 0.3): 0},
        confined=True,
    )
    solution = lsgr.solve(chase, RectangleMesh(10, 10, 1, 1, -1, -1), warn=False)
    points = np.array([[0.6, 0.5], [-0.3, 0.7], [0.1, -0.8]])
    distances, angles = np.hypot(*points.T), np.arctan2(*points.T[::-1])
    assert solution.evaluate(points) == pytest.approx(2 * (distances - 0.3), abs=0.03)
    controls = solution.evaluate(points, "control")
    assert controls == pytest.approx(np.column_stack([angles, angles]), abs=0.1)
    times = np.linspace(0, 1.5, 76)
    paths = lsgr.simulate(chase, solution, start=points, times=times, paths=3)
    assert paths.exit_time == pytest.approx(2 * (distances - 0.3), abs=0.03)


def test_a_front_moves_at_the_difference_of_the_speeds():
    race = lsgr.Isaacs(
        b=lambda x, a, b: [a + b / 4], controls=(UNIT, UNIT), sense="inf", neumann=0
    )
    mesh = IntervalMesh(100, -2, 2)
    *_, (_, last) = lsgr.evolve(
        race, mesh, initial=lambda x: x[0] ** 2, times=np.linspace(0, 1, 21), warn=False
    )
    x = np.array([-1.5, 0.3, 1.2])
    assert last.evaluate(x) == pytest.approx((abs(x) - 0.75).clip(0) ** 2, abs=0.03)
    assert last.evaluate(x[::2], "control").tolist() == [[1, -1], [-1, 1]]


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"controls": UNIT}, "`controls`.*a pair"),
        ({"controls": [UNIT] * 3}, "`controls`.*a pair"),
        ({"controls": ([0, 1], UNIT)}, "`controls`.*Finite, Interval or Box"),
        ({"controls": (lsgr.Feedback(lambda x, u, p, H: 0), UNIT)}, "FullyNonlinear"),
        ({"controls": None}, "needs `controls`"),
        ({"b": lambda x, a: [a]}, r"`b` must take the arguments \(x, alpha, beta\)"),
        ({"f": lambda x: 1}, r"`f` must take the arguments \(x, alpha, beta\)"),
        ({"A": lambda x, a, b: a * b}, "`A` is negative"),
        ({"sense": ("sup", "inf")}, "`sense` must be"),
        ({"jumps": lsgr.Jumps(1, lambda x, a, b: b * x)}, r"`jumps\[0\].to` reads a"),
    ],
)
def test_bad_input_is_named(keywords, words):
    with pytest.raises((TypeError, ValueError), match=words):
        problem = lsgr.Isaacs(**{"A": 1, "controls": (UNIT, UNIT)} | keywords)
        lsgr.solve(problem, UnitIntervalMesh(4))


def test_two_sets_for_one_player_point_to_isaacs():
    with pytest.raises(TypeError, match="For two players, use Isaacs"):
        lsgr.HJB(1, controls=(UNIT, UNIT))
