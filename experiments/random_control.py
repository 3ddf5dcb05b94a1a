"""Judge the catalogue's random control problems against upwinding on a fine grid.

Prints the problems that break a promise, and a summary by kind of noise.
"""

from collections import Counter

import numpy as np
from catalogue.random_control import NOISES, judge
from common import arguments, say


def report(rows):
    # The reference's own error hides a smaller one.
    telling = [row for row in rows if row.get("error", 0) > 1e-3]
    astray = [row for row in telling if not 0.3 <= row["ratio"] <= 5]
    for row in [row for row in rows if row["faults"]] + astray:
        say(row)
    say(
        "| noise | problems | monotone | warn | median error | against upwinding | "
        "`max_error` / error |"
    )
    say("|---" * 7 + "|")
    for noise in NOISES:
        own = [r for r in rows if r["words"][1] == noise and "error" in r]
        if not own:
            continue
        ratios = [r["ratio"] for r in telling if r["words"][1] == noise] or [np.nan]
        say(
            f"| {noise} | {len(own)} | {sum(r['method'] == 'monotone' for r in own)} "
            f"| {sum(r['warned'] for r in own)} | "
            f"{np.median([r['error'] for r in own]):.1e} | "
            f"{np.median([r['nodal'] / r['upwinding'] for r in own]):.2f} | "
            f"{min(ratios):.2f} to {max(ratios):.2f} |"
        )
    say(f"max_error / error is outside 0.3 to 5 on {len(astray)} of {len(telling)}")
    slower = [r["seconds"] / r["upwinding_seconds"] for r in rows if "seconds" in r]
    say(f"Median time against upwinding on the same nodes: {np.median(slower):.1f}")
    say(
        "Broken promises:",
        dict(Counter(f for row in rows for f in row["faults"])) or "none",
    )


def main(first, count, method):
    report(rows := [judge(seed, method) for seed in range(first, first + count)])
    return rows


if __name__ == "__main__":
    main(**arguments(__doc__, first=200000, count=300, method="auto"))
