"""Judge `error_bound` on random problems with closed forms, in a Markdown table."""

import numpy as np
from catalogue.closed_forms import judge
from common import arguments, say


def main(first, count):
    rows = [judge(seed) for seed in range(first, first + count)]
    say("| equation | u | problems | bound / error | its median | median seconds |")
    say("|---" * 6 + "|")
    for group in sorted({row["drawn"][:2] for row in rows}):
        own = [row for row in rows if row["drawn"][:2] == group]
        ratios = [row["bound"] / row["error"] for row in own]
        say(
            f"| {' | '.join(group)} | {len(own)} | "
            f"{min(ratios):.2f} to {max(ratios):.2f} | {np.median(ratios):.2f} | "
            f"{np.median([row['seconds'] for row in own]):.1f} |"
        )
    for row in rows:
        if not 1 <= row["bound"] / row["error"] <= 1.5:
            say(row)


if __name__ == "__main__":
    main(**arguments(__doc__, first=2000, count=200))
