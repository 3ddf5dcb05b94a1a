"""Judge the catalogue's random densities with several wells against their closed forms.

Prints the problems that break a promise, and a summary.
"""

import numpy as np
from catalogue.random_densities import judge
from common import arguments, say


def main(first, count):
    rows = [judge(seed) for seed in range(first, first + count)]
    say("| mesh | problems | warn | median error | largest without a warning |", end="")
    say(" median `mass_error` / error |\n" + "|---" * 6 + "|")
    for shape in ("line", "square", "disk"):
        if own := [r for r in rows if r["words"][1] == shape and "error" in r]:
            silent = [r["error"] for r in own if not r["warned"]]
            say(
                f"| {shape} | {len(own)} | {len(own) - len(silent)} | "
                f"{np.median([r['error'] for r in own]):.1e} | "
                f"{max(silent, default=0):.1e} | "
                f"{np.median([r['ratio'] for r in own]):.1f} |"
            )
    say("Broken promises:", [f for row in rows for f in row["faults"]] or "none")


if __name__ == "__main__":
    main(**arguments(__doc__, first=3000, count=300))
