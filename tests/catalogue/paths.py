"""The mean value of simulated paths, against the u that they were steered by.

The paths last until the discount has left a part in a thousand, so that hardly any of
their value is read from u.
"""

import time

import lsgr_fd as lsgr

from . import beyond_theory, kinks
from . import regime_models as models

# Each problem's start and horizon.
RUNS = {
    kinks.shallow_lake: ([1], 230),
    kinks.idle_noise: ([0.5], 7),
    kinks.pendulum: ([0, 0], 23),
    kinks.chequerboard: ([1, 1], 2),
    kinks.rough_speed: ([1, 0], 3),
    kinks.disk_by_an_obstacle: ([0.1, 0.2], 1),
    beyond_theory.savings: ([1, 1], 140),
    models.huggett: ([0], 140),
    models.entry_and_exit: ([1], 280),
    models.inventory: ([0], 70),
    models.dividends: ([2], 70),
    models.switched_regulator: ([0.3, 0.2], 7),
    models.ruin: ([1], 100),
    models.put_with_crashes: ([0], 140),
    models.portfolio_with_crashes: ([2], 70),
    models.resetting: ([1], 30),
    models.telegraph: ([0.3], 10),
    models.forest: ([0.1], 140),
}


def compare(make, paths, seed=0):
    """Return u at the start, the paths' mean, its standard error and the seconds."""
    case, (start, horizon) = make(), RUNS[make]
    solution = lsgr.solve(case.problem, case.mesh, warn=False)
    began, times = time.perf_counter(), [0, horizon]
    value = lsgr.simulate(
        case.problem, solution, start=start, times=times, paths=paths, seed=seed
    ).value
    u = solution.evaluate([start]).flat[0]
    return u, value.mean(), value.std() / paths**0.5, time.perf_counter() - began
