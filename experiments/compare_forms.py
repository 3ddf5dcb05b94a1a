"""The three schemes, the choice of "auto" and `max_error`, against the true error of u.

Prints a Markdown table by problem, and one by kind. Errors are the largest error of u
over its range.
"""

import numpy as np
from catalogue import (
    beyond_theory,
    control_and_stopping,
    doubts,
    drift_and_rough_data,
    exact_solutions,
    kinks,
)
from common import arguments, say
from firedrake import UnitSquareMesh

import lsgr_fd as lsgr


def with_exact_solution(name):
    mesh = (
        exact_solutions.square(16) if name == "sign_matrix" else UnitSquareMesh(16, 16)
    )
    return drift_and_rough_data.manufactured(
        getattr(exact_solutions, name)(), mesh, 0.02
    )


METHODS = "least_squares", "weak", "monotone"
EXACT = "sign_matrix radial smooth steep corner blow_up degenerate drift_layer"
GROUPS = {
    "exact_solutions": {n: lambda n=n: with_exact_solution(n) for n in EXACT.split()},
    "beyond_theory": {
        f.__name__: f for f in beyond_theory.LINEAR_AND_ROUGH + beyond_theory.CONTROL
    },
    "drift_and_rough_data": {f.__name__: f for f in drift_and_rough_data.MIXTURES},
    "control_and_stopping": {f.__name__: f for f in control_and_stopping.MODELS},
    "kinks": {f.__name__: f for f in kinks.KINKS},
}


def measure(case, method):
    """Return a solution, its true error, that over the range, and whether it warned."""
    with doubts() as said:
        solution = lsgr.solve(case.problem, case.mesh, method=method)
    # Between the nodes too, where the error is largest.
    error, size = case.error(solution, solution.degree + 1)
    return solution, error, error / size, bool(said)


def is_whole(case):
    """Return whether the reference is known all over the domain."""
    x = np.concatenate(case.mesh.comm.allgather(case.mesh.coordinates.dat.data_ro))
    return case.is_true and not (
        case.points or np.isnan(case.reference(*x.reshape(len(x), -1).T)).any()
    )


def compare(case):
    solution, error, share, warned = measure(case, "auto")
    row = {}
    for method in METHODS:
        try:
            row[method] = (
                share if method == solution.method else measure(case, method)[2]
            )
        except lsgr.ConvergenceError:
            row[method] = "fails"
        except ValueError:
            row[method] = "refused"
    # A partial reference, or an error at round-off, says nothing of the ratio.
    ratio = solution.max_error / error if share > 1e-9 and is_whole(case) else "–"
    return row | {
        "auto": solution.method,
        "error": share,
        "ratio": ratio,
        "warned": warned,
    }


def summarise(rows):
    heads = "kind", "problems", "least squares", "weak", "monotone", "median error"
    say("\n|", " | ".join([*heads, "`max_error` / error", "warn"]), "|")
    say("|---" * 8 + "|")
    for kind, group in GROUPS.items():
        if not (own := [rows[name] for name in group if name in rows]):
            continue
        taken = [sum(row["auto"] == method for row in own) for method in METHODS]
        ratios = [row["ratio"] for row in own if row["ratio"] != "–"] or [np.nan]
        cells = (
            f"`{kind}`",
            len(own),
            *taken,
            f"{np.median([row['error'] for row in own]):.1e}",
            f"{min(ratios):.2f} to {max(ratios):.2f}",
            sum(row["warned"] for row in own),
        )
        say("|", " | ".join(map(str, cells)), "|")


def main(problems):
    makers = {name: f for group in GROUPS.values() for name, f in group.items()}
    heads = "problem", "least squares", "weak", "monotone", "auto takes"
    say("|", " | ".join([*heads, "`max_error` / error", "warns"]), "|")
    say("|---" * 7 + "|")
    rows = {}
    for name in (n for word in problems for n in GROUPS.get(word, [word])):
        rows[name] = row = compare(makers[name]())
        *errors, ratio = (
            row[key] if isinstance(row[key], str) else format(row[key], style)
            for key, style in [*((m, ".1e") for m in METHODS), ("ratio", ".2f")]
        )
        auto, warned = row["auto"].replace("_", " "), "yes" * row["warned"]
        say(f"| `{name}` | {' | '.join(errors)} | {auto} | {ratio} | {warned} |")
    summarise(rows)
    return rows


if __name__ == "__main__":
    main(**arguments(__doc__, problems=list(GROUPS)))
