"""One rank may read a yielded solution alone, and late."""

import pytest
from deferred_runs import check_late_reads, counted, interval, run_of
from firedrake import COMM_WORLD


@pytest.mark.parametrize("name", ["linear", "chain", "explicit", "regimes"])
def test_one_rank_reads_the_values_of_an_earlier_time(name):
    check_late_reads(name, COMM_WORLD, reads=COMM_WORLD.rank == 1)


@pytest.mark.parametrize("name", ["weak", "chain", "explicit"])
def test_only_the_rank_that_reads_the_control_searches_for_it(name, monkeypatch):
    work = counted(monkeypatch)
    first, *_ = solutions = [*run_of(name, interval(COMM_WORLD))[0]]
    # η needs the indicators of all ranks, but only at the times that are yielded.
    assert work["indicators"] == len(solutions) and not work["control"]
    if COMM_WORLD.rank == 0:
        assert abs(first.control.dat.data_ro).max() <= 1
    assert bool(work["control"]) == (COMM_WORLD.rank == 0)
