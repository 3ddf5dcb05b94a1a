"""Monge–Ampère where u is not smooth, in three parts.

`examples` solves the field's four standard ones on the unit square by each scheme; an
error is `Linf_u` over the range of u. `kinks` solves problems with point masses and
ridges on the defaults, and `envelopes` random convex envelopes, against Qhull's. Those
are on (−1, 1)ᵈ, and their errors are at the nodes.
"""

import time

import numpy as np
from catalogue import convex, doubts
from common import arguments, say
from firedrake import UnitSquareMesh, pi

import lsgr_fd as lsgr
from lsgr_fd.support.parallel import range_of

METHODS = "least_squares", "weak", "monotone", "auto"


def measured(problem, exact, n, method):
    """Return the scheme, the error and the seconds of a solve, with its checks."""
    mesh, start = UnitSquareMesh(n, n), time.process_time()
    with doubts():
        solution = lsgr.solve(problem, mesh, method=method)
    seconds = time.process_time() - start
    size = range_of(mesh.comm, solution.u.dat.data_ro)
    return solution.method, solution.errors(exact)["Linf_u"] / size, seconds


def standard_examples(sizes):
    errors = " | ".join(f"n = {n}" for n in sizes)
    say(f"| example | `method` | {errors} | order | seconds |")
    say("|---" * (4 + len(sizes)) + "|")
    for name, example in convex.STANDARD.items():
        problem, exact = example()
        for method in METHODS[2 * bool(getattr(problem, "masses", None)) :]:
            # The first solve compiles.
            rows = [measured(problem, exact, n, method) for n in (4, *sizes)][1:]
            (_, before, _), (taken, last, seconds) = rows[-2:]
            order = np.log(before / last) / np.log(sizes[-1] / sizes[-2])
            cells = " | ".join(f"{error:.1e}" for _, error, _ in rows)
            label = f"auto: {taken}" if method == "auto" else method
            say(f"| {name} | {label} | {cells} | {order:.1f} | {seconds:.1f} |")


def kinks(n):
    oblique, upright = convex.ridge(np.cos(0.5), np.sin(0.5)), convex.ridge(1, 0, 0)
    cone, segment = convex.radius, convex.to_the_segment
    least = lsgr.FullyNonlinear(lambda x, u, p, H: lsgr.eigenvalues(H)[0], oblique)
    cases = {
        "one mass": (lsgr.MongeAmpere(0, cone, masses={(0, 0): pi}), cone, n),
        "two masses": (
            lsgr.MongeAmpere(0, segment, masses=convex.TWO_MASSES),
            segment,
            n,
        ),
        "λ_min = 0, an oblique ridge": (least, oblique, n // 2),
        "f = 0, a ridge in 3D": (lsgr.MongeAmpere(0, upright), upright, n // 8),
    }
    say("| problem | n | error | at n / 2 | `method` | seconds |")
    say("|---" * 6 + "|")
    for name, (problem, exact, cells) in cases.items():
        errors = []
        for m in (cells // 2, cells):
            mesh = convex.cube(m) if exact is upright else convex.square(m)
            start = time.process_time()
            with doubts():
                solution = lsgr.solve(problem, mesh)
            seconds = time.process_time() - start
            errors.append(convex.nodal_error(solution, exact))
        say(
            f"| {name} | {cells} | {errors[1]:.1e} | {errors[0]:.1e} | "
            f"{solution.method} | {seconds:.1f} |"
        )


def envelopes(sizes, seeds):
    say("| n | fail | silently over 2% off | warn | median error | largest error |")
    say("|---" * 6 + "|")
    for n in sizes:
        rows = []
        for data in map(convex.random_data, seeds):
            try:
                with doubts() as said:
                    solution = lsgr.solve(lsgr.MongeAmpere(0, data), convex.square(n))
            except lsgr.ConvergenceError:
                continue
            rows.append((convex.envelope_error(solution, data), bool(said)))
        errors, warned = np.transpose(rows)
        silent = ((errors > 0.02) & (warned == 0)).sum()
        say(
            f"| {n} | {len(seeds) - len(rows)} | {silent} | {warned.sum():.0f} | "
            f"{np.median(errors):.1e} | {errors.max():.1e} |"
        )


if __name__ == "__main__":
    options = arguments(
        __doc__,
        parts=["examples", "kinks", "envelopes"],
        sizes=[16, 32, 64],
        envelope_sizes=[8, 32],
        count=50,
        first_seed=1000,
    )
    if "examples" in options["parts"]:
        standard_examples(options["sizes"])
    if "kinks" in options["parts"]:
        kinks(options["sizes"][-1])
    if "envelopes" in options["parts"]:
        seeds = options["first_seed"] + np.arange(options["count"])
        envelopes(options["envelope_sizes"], seeds)
