"""The error of a run whose kinks travel, against the Hopf–Lax formula."""

import numpy as np
import pytest
from catalogue import random_fronts
from catalogue.random_control import at_nodes

import lsgr_fd as lsgr


@pytest.mark.parametrize("seed", [8, 22, 30, 33])
def test_max_error_follows_a_kink_that_is_smeared(seed):
    row = random_fronts.judge(seed)
    assert row["faults"] == [] and 0.7 < row["ratio"] < 2


@pytest.mark.parametrize("time_error", [None, np.inf])
@pytest.mark.parametrize(("seed", "degree"), [(16, 2), (22, 2), (30, 2), (22, 1)])
def test_resuming_neither_inflates_nor_loses_the_error(seed, degree, time_error):
    run, exact, _ = random_fronts.draw(seed)
    times, last = run.pop("times"), run.pop("initial")
    for part in np.array_split(np.arange(len(times) - 1), 8):
        some = times[part[0] : part[-1] + 2]
        *_, (_, last) = lsgr.evolve(
            **run,
            initial=last,
            times=some,
            degree=degree,
            warn=False,
            time_error=time_error,
        )
    x, u = at_nodes(last.u, 4)
    assert 0.5 < last.max_error / abs(u - exact(x)).max() < 2.5


@pytest.mark.parametrize(
    ("n", "steps", "remedy"), [(200, 8, "Use more `times`."), (25, 80, "a finer mesh.")]
)
def test_the_warning_blames_what_smears_the_kink(n, steps, remedy):
    run = random_fronts.draw(5)[0]
    run["mesh"] = lsgr.grid_mesh(np.linspace(0, 1, n + 1), periodic=[0])
    run["times"] = np.linspace(0, run["times"][-1], steps + 1)
    with pytest.warns(lsgr.AccuracyWarning, match=remedy):
        [*lsgr.evolve(**run, time_error=np.inf)]
