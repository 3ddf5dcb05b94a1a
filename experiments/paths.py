"""Compare the mean value of simulated paths with u, in a Markdown table."""

from catalogue.paths import RUNS, compare
from common import arguments, say


def main(problems, paths):
    say(
        "| problem | u | mean of the paths | standard error | seconds |\n"
        + "|---" * 5
        + "|"
    )
    for make in (make for make in RUNS if make.__name__ in problems):
        u, mean, error, seconds = compare(make, paths)
        say(
            f"| `{make.__name__}` | {u:.5g} | {mean:.5g} | {error:.1e} | {seconds:.1f} "
            "|"
        )


if __name__ == "__main__":
    main(**arguments(__doc__, problems=[make.__name__ for make in RUNS], paths=10_000))
