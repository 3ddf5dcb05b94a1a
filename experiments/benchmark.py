"""Time lsgr_fd on its defaults against two baselines in plain Firedrake.

Each case runs in a process of its own, so that its peak memory is its own. Except in
the cold starts, it first solves a small problem to fill the kernel cache. Times
include building the mesh.
"""

import argparse
import csv
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).parent
BASELINES = ("paper_algorithm", "interior_penalty")
NESTED = ("lsgr_fd", "poisson")
CACHES = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")


def measure(method, problem, d, n, degree=2, levels=None, warm=True, apart=False):
    """Run one case in this process, with at most `levels` refinements; print it.

    With `apart`, each rank solves the whole problem on its own.
    """
    import baselines
    import firedrake as fd
    from catalogue import exact_solutions

    import lsgr_fd as lsgr

    equation, exact = getattr(exact_solutions, problem)()
    comm = fd.COMM_SELF if apart else fd.COMM_WORLD

    def build(n):
        coarse, least = n, n >> levels if levels else 8 if d == 2 else 4
        while method in NESTED and levels != 0 and coarse % 2 == 0 and coarse > least:
            coarse //= 2
        mesh = (fd.UnitSquareMesh if d == 2 else fd.UnitCubeMesh)(
            *d * [coarse], comm=comm
        )
        if coarse < n:
            mesh = fd.MeshHierarchy(mesh, (n // coarse).bit_length() - 1)[-1]
        return mesh

    def run(mesh):
        if method != "lsgr_fd":
            return getattr(baselines, method)(equation.f, exact, mesh, degree), None
        solution = lsgr.solve(equation, mesh, degree=degree)
        return solution.u, solution

    if warm:
        # Large enough for multigrid, which has kernels of its own.
        run(build(min(n, 64 if d == 2 else 8)))
    fd.COMM_WORLD.barrier()
    start = time.perf_counter()
    mesh = build(n)
    meshing = time.perf_counter() - start
    u, solution = run(mesh)
    fd.COMM_WORLD.barrier()
    seconds = time.perf_counter() - start
    memory = fd.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    figures = {"seconds": seconds, "without_mesh": seconds - meshing}
    figures |= {"peak_GB": memory * 1024 / 1e9, "L2": None}
    if warm and method != "poisson":
        error = u - exact(fd.SpatialCoordinate(u.function_space().mesh()))
        figures["L2"] = fd.assemble(error**2 * fd.dx(degree=2 * degree + 4)) ** 0.5
    figures["unknowns"] = u.function_space().dim() * (
        1 if method in ("interior_penalty", "poisson") else d + 1
    )
    figures["cg"] = max(solution.linear_iterations) if solution else None
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(figures))


def launch(part, ranks, **arguments):
    """Run one case in new processes, and return its figures."""
    arguments["warm"] = part != "cold"
    command = [sys.executable, __file__, "--case", json.dumps(arguments)]
    if ranks > 1:
        command = ["mpiexec", "-n", str(ranks), *command]
    with tempfile.TemporaryDirectory() as empty:
        caches = dict.fromkeys(CACHES if part == "cold" else (), empty)
        output = subprocess.check_output(command, env=os.environ | caches, text=True)
    return json.loads(output.splitlines()[-1])


def case(n, method="lsgr_fd", **changes):
    usual = {"problem": "smooth", "d": 2, "degree": 2, "ranks": 1, "levels": None}
    return {"method": method, "n": n} | usual | {"apart": False} | changes


class Cases:
    """Runs cases, and keeps the figures of each one's fastest run."""

    def __init__(self, repeats):
        self.rows, self.repeats = [], repeats

    def __call__(self, part, *cases, repeats=None):
        # The cases take turns, so that a slow spell of the machine hits them alike.
        rounds = [
            [launch(part, **one) for one in cases]
            for _ in range(repeats or self.repeats)
        ]
        for one, *runs in zip(cases, *rounds, strict=True):
            row = {"part": part} | one | min(runs, key=lambda run: run["seconds"])
            row |= {k: float(f"{v:.4g}") for k, v in row.items() if type(v) is float}
            self.rows.append(row)
            print(*(f"{k}={v}" for k, v in row.items() if v is not None), flush=True)
        return self.rows[-len(cases) :]


def ratio(key, first, second):
    return first[key] / second[key]


def headline(run, n):
    nested = (case(n, method, ranks=ranks) for method in NESTED for ranks in (1, 2))
    others = case(n, levels=0), case(n, ranks=2, apart=True)
    ours, two, poisson, poisson_two, plain, apart = run("headline", *nested, *others)
    paper, penalty = run("headline", *(case(n, name) for name in BASELINES), repeats=1)
    yield "time, the paper's algorithm / ours", ratio("seconds", paper, ours)
    yield "L2 error, ours / the paper's algorithm", ratio("L2", ours, paper)
    yield "time, interior penalty / ours", ratio("seconds", penalty, ours)
    yield "the same without a hierarchy", ratio("seconds", penalty, plain)
    yield "time, ours / Poisson by multigrid", ratio("seconds", ours, poisson)
    yield "peak memory, ours / the paper's algorithm", ratio("peak_GB", ours, paper)
    yield "speed-up on two ranks", ratio("seconds", ours, two)
    yield "the same without building the mesh", ratio("without_mesh", ours, two)
    yield "the same for Poisson, with the mesh", ratio("seconds", poisson, poisson_two)
    yield "the same for two separate solves at once", 2 * ratio("seconds", ours, apart)


def scaling(run, n):
    flat = run("scaling", case(3 * n // 8), case(5 * n // 4), repeats=1)
    sizes = case(7 * n // 128, d=3), case(n // 8, d=3)
    pairs = {"2D": flat, "3D": run("scaling", *sizes, repeats=1)}
    for name, (small, large) in pairs.items():
        growth = ratio("unknowns", large, small)
        label = f"{name}, {growth:.0f} times the unknowns"
        yield f"{label}: CG iterations", ratio("cg", large, small)
        yield f"{label}: time per unknown", ratio("seconds", large, small) / growth


def control(run, n):
    problems = ("smooth_hjb", "smooth_linear")
    hjb, linear = run("control", *(case(n // 2, problem=p) for p in problems))
    yield "time, HJB / linear", ratio("seconds", hjb, linear)


def cold(run, n):
    ours = {
        "Monge–Ampère": case(8),
        "HJB": case(8, problem="smooth_hjb"),
        "3D Monge–Ampère": case(4, d=3),
    }
    paper, *rows = run("cold", case(8, BASELINES[0]), *ours.values())
    for name, row in zip(ours, rows, strict=True):
        label = f"cold start, {name} / the paper's algorithm"
        yield label, ratio("seconds", row, paper)


def main():
    parts = {f.__name__: f for f in (headline, scaling, control, cold)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--n", type=int, default=256, help="sets all the sizes")
    parser.add_argument("--repeats", type=int, default=5, help="the fastest counts")
    parser.add_argument("--output", type=Path, default=HERE / "results")
    parser.add_argument("--case", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.case:
        del sys.argv[1:]  # PETSc would report the option as unused.
        return measure(**options.case)
    run = Cases(options.repeats)
    ratios = [row for part in options.parts for row in parts[part](run, options.n)]
    print("", *(f"{value:6.2f}  {name}" for name, value in ratios), sep="\n")
    options.output.mkdir(parents=True, exist_ok=True)
    with open(options.output / "benchmark.csv", "w", newline="") as file:
        writer = csv.DictWriter(file, run.rows[0], lineterminator="\n")
        writer.writeheader()
        writer.writerows(run.rows)


if __name__ == "__main__":
    main()
