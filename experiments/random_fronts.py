"""Judge the catalogue's random runs in time against the Hopf–Lax formula.

Prints the runs that break a promise, and a summary.
"""

import numpy as np
from catalogue.random_fronts import STARTS, judge
from common import arguments, say


def main(first, count, method):
    rows = [judge(seed, method) for seed in range(first, first + count)]
    for row in rows:
        if row["faults"] or not 0.3 <= row["ratio"] <= 5:
            say(row)
    say("| u₀ | runs | monotone | warn | median error | `max_error` / error | median |")
    say("|---" * 7 + "|")
    for start in STARTS:
        if own := [r for r in rows if r["words"][1] == start and "error" in r]:
            ratios = [r["ratio"] for r in own]
            say(
                f"| {start} | {len(own)} | "
                f"{sum(r['method'] == 'monotone' for r in own)} | "
                f"{sum(r['warned'] for r in own)} | "
                f"{np.median([r['error'] for r in own]):.1e} | "
                f"{min(ratios):.2f} to {max(ratios):.2f} | {np.median(ratios):.2f} |"
            )
    say("Broken promises:", [f for row in rows for f in row["faults"]] or "none")
    return rows


if __name__ == "__main__":
    main(**arguments(__doc__, first=100000, count=120, method="auto"))
