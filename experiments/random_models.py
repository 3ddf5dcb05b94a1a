"""Judge the catalogue's random models, and the estimates of all their errors.

Prints the problems that break a promise, and a summary by kind. The estimates' ratios
are the largest `evaluate_error` over the largest error, at the nodes and between them.
"""

from collections import Counter

import numpy as np
from catalogue.random_models import KINDS, WHAT, judge
from common import arguments, say

# A smaller error may be the reference's own.
TELLING = {"u": 1e-4, "g": 1e-3, "hessian": 1e-2, "control": 1e-3}


def ratios(rows, what):
    pairs = [row[what] for row in rows if what in row]
    return [estimate / error for error, estimate in pairs if error > TELLING[what]]


def is_astray(ratio):
    return not 0.3 <= ratio <= 5


def report(rows):
    say(
        "| kind | problems | monotone | warn | median error |",
        *(f"{w} |" for w in WHAT),
    )
    say("|---" * (5 + len(WHAT)) + "|")
    for kind in KINDS:
        own = [r for r in rows if r["kind"] == kind.__name__ and "u" in r]
        if not own:
            continue
        spans = (ratios(own, what) for what in WHAT)
        say(
            f"| {kind.__name__.replace('_', ' ')} | {len(own)} "
            f"| {sum(r['method'] == 'monotone' for r in own)} "
            f"| {sum(r['warned'] for r in own)} "
            f"| {np.median([r['u'][0] for r in own]):.1e} |",
            *(f"{min(s):.2f} to {max(s):.2f} |" if s else "|" for s in spans),
        )
    for what in WHAT:
        found = ratios(rows, what)
        say(f"{what}: outside 0.3 to 5 on {sum(map(is_astray, found))} of {len(found)}")
    say(
        "Broken promises:",
        dict(Counter(f for r in rows for f in r["faults"])) or "none",
    )


def main(first, count):
    rows = []
    for seed in range(first, first + count):
        rows.append(row := judge(seed))
        if row["faults"] or any(is_astray(r) for w in WHAT for r in ratios([row], w)):
            say(row)
    report(rows)
    return rows


if __name__ == "__main__":
    main(**arguments(__doc__, first=100000, count=300))
