"""Nested policy iteration and pseudo-transient continuation, on several ranks."""

import pytest
from catalogue.coupled import check_four_prices
from catalogue.finite_games import FiniteGame

import lsgr_fd as lsgr


def test_a_finite_game_with_stopping():
    game = FiniteGame(stops=True)
    value = game.draw(1)
    plain = {"method": "monotone", "solver_parameters": {"monotone_order": 1}}
    found = lsgr.solve(game.problem, game.mesh, degree=1, warn=False, **plain)
    assert found.u.dat.data_ro == pytest.approx(value, abs=1e-6)


def test_four_prices():
    check_four_prices(confined=True)
