"""A wrong answer warns, of what the problem has, and a right one does not."""

import numpy as np
import pytest
from firedrake import *

import lsgr_fd as lsgr

LAYER = lsgr.Linear(A=0.004, b=-1, dirichlet={1: 0, 2: 1})


@pytest.mark.parametrize("method", ["auto", "monotone"])
@pytest.mark.parametrize(
    "other",
    [lsgr.Linear(A=1, dirichlet=1e5), lsgr.Linear(A=1, f=-800)],
    ids=["level", "range"],
)
def test_a_larger_regime_hides_no_error(other, method):
    problem = lsgr.Regimes([other, LAYER], [[0, 1e-3], [0, 0]])
    with pytest.warns(lsgr.AccuracyWarning, match="u of the regime 1 .* Péclet"):
        lsgr.solve(problem, UnitIntervalMesh(16), method=method)


@pytest.mark.parametrize("method", ["auto", "monotone"])
@pytest.mark.parametrize("level", [0, 7])
@pytest.mark.parametrize("rate", [0, 2])
def test_a_constant_regime_raises_no_alarm(level, rate, method):
    """Its source cancels what it reads of the other, but for that one's error."""
    wave = lsgr.Linear(A=1, f=lambda x: -(pi**2) * sin(pi * x[0]))
    flat = lsgr.Linear(
        A=1, f=lambda x: rate * (sin(pi * x[0]) - level), dirichlet=level
    )
    problem = lsgr.Regimes([wave, flat], [[0, 0], [rate, 0]])
    solution = lsgr.solve(problem, UnitIntervalMesh(16), method=method)
    assert np.allclose(solution.evaluate(0.5), [1, level], atol=1e-3)


def test_a_control_that_is_never_used_raises_no_alarm():
    """On the side that gives u, any i is as good, and c is negative for most."""
    firm = lsgr.HJB(
        A=0.09**2 / 2,
        b=lambda x, i: [(0.15 - i) * x[0] + 0.18 - i - 0.75 * i**2],
        c=lambda x, i: 0.16 - i,
        controls=lsgr.Interval(-np.inf, np.inf),
        dirichlet={1: 0.9},
        neumann=1,
        actions=[lsgr.Push([-1], -1)],
    )
    values = lsgr.solve(firm, IntervalMesh(100, 0.3)).evaluate([0, 0.02, 0.1])
    assert np.allclose(values, [0.9, 1.151309, 1.270305], atol=5e-4)


def test_growth_in_a_regime_is_blamed_on_c():
    """The rate of leaving the regime exceeds the growth, but the state comes back."""
    problem = lsgr.Regimes([lsgr.Linear(A=1, c=-12, f=1)] * 2, [[0, 50], [50, 0]])
    with pytest.warns(lsgr.AccuracyWarning, match="`c` is negative"):
        lsgr.solve(problem, UnitIntervalMesh(32))


@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_monge_ampere_flow_moves_whatever_its_source(d):
    """The equation ∂u/∂t = det D²u − f has u = |x|² + (2ᵈ − f) t."""
    f, t = Constant(0), Constant(0)
    problem = lsgr.MongeAmpere(f=f, dirichlet=lambda x: dot(x, x) + (2**d - f) * t)
    mesh = [UnitIntervalMesh, UnitSquareMesh, UnitCubeMesh][d - 1](*[5 - d] * d)
    for source, end in [(0, 0.2), (0, 1e-5), (1e-20, 0.2), (-3, 0.2)]:
        f.assign(source)
        *_, (_, last) = lsgr.evolve(
            problem, mesh, initial=lambda x: dot(x, x), times=[0, end / 2, end], time=t
        )
        rise = last.evaluate([[0.5] * d])[0] - d / 4
        assert rise == pytest.approx((2**d - source) * end, rel=1e-3)
