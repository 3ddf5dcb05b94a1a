"""A solution that `evolve` yields finds its members only when they are read."""

import pytest
from deferred_runs import RUNS, check_late_reads, counted, interval, members, run_of
from firedrake import COMM_SELF


@pytest.mark.parametrize("name", RUNS)
def test_a_run_makes_only_what_is_read(name, monkeypatch):
    work = counted(monkeypatch)
    solutions = [*run_of(name, interval(COMM_SELF))[0]]
    for solution in solutions:
        assert solution.evaluate(0.5).size and solution.max_error > 0
    assert not work
    assert solutions[0].g.ufl_shape and work["control"] == 0
    first = members(solutions[0])
    once = work.copy()
    assert once["g"] and once["indicators"] and members(solutions[0]) == first
    assert work == once


@pytest.mark.parametrize("name", RUNS)
def test_a_late_read_gives_the_values_of_its_own_time(name):
    check_late_reads(name, COMM_SELF, reads=True)
