"""Try the features in pairs: each pair gives the right answer, or is refused by name.

Each case checks u, g, the policy and any density, paths and gradient, before and after
`save` and `load`.

A seed fixes a list of cases in which every two features meet, and their numbers. The
script prints a line for each case, and fails if any does. Under ``mpiexec -n 2`` it
pairs two ranks with all of them. ``--only weak rates 3D`` tries one case.
"""

import sys
import time

from catalogue.feature_pairs import REFUSED, check, check_refusal, name_of, served_cases
from common import arguments, say


def main(seed, first, last, only, kinds):
    trials = []
    if "served" in kinds:
        trials += [(check, case) for case in served_cases(seed)]
    if "refused" in kinds:
        trials += [(check_refusal, case) for case in REFUSED]
    if only != ["all"]:
        trials = [(check, frozenset(only))]
    failures = 0
    for number, (trial, features) in [*enumerate(trials)][first:last]:
        began = time.perf_counter()
        try:
            report = trial(features, seed + number)
        except Exception as error:
            if len(trials) == 1:
                raise
            report, failures = f"FAILED: {type(error).__name__}: {error}", failures + 1
        seconds = time.perf_counter() - began
        say(f"{number} | {name_of(features)} | {report} | {seconds:.0f} s")
    sys.exit(f"{failures} failed" if failures else 0)


if __name__ == "__main__":
    main(
        **arguments(
            __doc__,
            seed=0,
            first=0,
            last=1000,
            only=["all"],
            kinds=["served", "refused"],
        )
    )
