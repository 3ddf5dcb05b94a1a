"""Both forms, the choice of "auto" and `max_error`, against the true error of u.

Prints a Markdown table. Errors are the largest error of u over its range.
"""

import warnings

import cases
import catalogue
import mixtures
import numpy as np
import textbook
from common import arguments, say
from firedrake import UnitSquareMesh

import lsgr_fd as lsgr


def from_catalogue(name):
    mesh = catalogue.square(16) if name == "sign_matrix" else UnitSquareMesh(16, 16)
    return mixtures.manufactured(getattr(catalogue, name)(), mesh, 0.02)


CATALOGUE = "sign_matrix radial smooth steep corner blow_up degenerate drift_layer"
GROUPS = {
    "catalogue": {n: lambda n=n: from_catalogue(n) for n in CATALOGUE.split()},
    "cases": {f.__name__: f for f in cases.LINEAR_AND_ROUGH + cases.CONTROL},
    "mixtures": {f.__name__: f for f in mixtures.MIXTURES},
    "textbook": {f.__name__: f for f in textbook.MODELS},
}


def measure(case, method):
    """Return a solution, its true error, that over the range, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lsgr.AccuracyWarning)
        solution = lsgr.solve(case.problem, case.mesh, method=method)
    # Between the nodes too, where the error is largest.
    error, size = case.error(solution, solution.degree + 1)
    warned = any(w.category is lsgr.AccuracyWarning for w in caught)
    return solution, error, error / size, warned


def is_whole(case):
    """Return whether the reference is known all over the domain."""
    x = np.concatenate(case.mesh.comm.allgather(case.mesh.coordinates.dat.data_ro))
    return case.is_true and not (
        case.points or np.isnan(case.reference(*x.reshape(len(x), -1).T)).any()
    )


def compare(case):
    solution, error, share, warned = measure(case, "auto")
    row = {}
    for method in ("least_squares", "weak"):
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
    return row | {"auto": solution.method, "ratio": ratio, "warned": warned}


def main(problems):
    makers = {name: f for group in GROUPS.values() for name, f in group.items()}
    say("| problem | least squares | weak | auto takes | `max_error` / error | warns |")
    say("|---" * 6 + "|")
    rows = {}
    for name in (n for word in problems for n in GROUPS.get(word, [word])):
        rows[name] = row = compare(makers[name]())
        first, second, ratio = (
            row[key] if isinstance(row[key], str) else format(row[key], style)
            for key, style in (
                ("least_squares", ".1e"),
                ("weak", ".1e"),
                ("ratio", ".2f"),
            )
        )
        auto, warned = row["auto"].replace("_", " "), "yes" * row["warned"]
        say(f"| `{name}` | {first} | {second} | {auto} | {ratio} | {warned} |")
    return rows


if __name__ == "__main__":
    main(**arguments(__doc__, problems=list(GROUPS)))
