"""The control of the step, on scalar equations with Euler's method."""

import math

import pytest

from lsgr_fd.drivers.time.step_control import (
    ControllerState,
    StepsFailed,
    Trial,
    advance,
)

TOLERANCE = 1e-2


class Euler:
    """Steps y′ = f(t) from (t, y), and knows its error from the primitive F."""

    def __init__(self, f, F):
        self.f, self.F, self.lengths = f, F, set()

    def step(self, state, t):
        (last, y), F = state, self.F
        self.lengths.add(round(t - last, 12))
        change = (t - last) * self.f(t)
        local, total = abs(F(t) - F(last) - change), abs(F(t) - F(0) - y - change)
        return Trial((t, y + change), local / TOLERANCE, total / TOLERANCE, 1)


@pytest.mark.parametrize("count", [1, 7, 100])
def test_every_given_time_is_met_within_the_tolerance(count):
    euler, state, controller = (
        Euler(math.cos, math.sin),
        (0.0, 0.0),
        ControllerState.at(0.0),
    )
    for k in range(1, count + 1):
        state, controller = advance(euler, state, controller, end := 1.5 * k / count)
        assert state[0] == end and abs(state[1] - math.sin(end)) < TOLERANCE
    # Equal steps would need 70.
    assert controller.steps < 700 and len(euler.lengths) < controller.steps / 4


def test_no_step_is_longer_than_it_may_be():
    euler = Euler(lambda t: 1, lambda t: t)
    advance(euler, (0.0, 0.0), ControllerState.at(0.0), 1, lambda state, t: 0.05)
    assert 0.04 < max(euler.lengths) < 0.056


def test_a_run_says_where_it_stops():
    euler = Euler(lambda t: 1 if t < 0.3 else math.inf, lambda t: t)
    with pytest.raises(StepsFailed, match="Even a step") as failure:
        advance(euler, (0.0, 0.0), ControllerState.at(0.0), 1)
    assert failure.value.controller.time == pytest.approx(0.3, abs=1e-8)
    assert failure.value.state[1] == pytest.approx(0.3, abs=1e-8)
