"""Measure the monotone scheme's time and memory for each node, and over several ranks.

Each case runs in new processes, which first solve a small problem. Memory is the peak
above that; time is the processor's. Both include the mesh and `max_error`.
"""

import json
import os
import subprocess
import sys
import time
import warnings

import firedrake as fd
from common import arguments, say
from control_speed import peak_memory
from firedrake import as_vector, cos, pi, sin

import lsgr_fd as lsgr

MESHES = {
    "grid": lambda n: fd.UnitSquareMesh(n, n),
    "cube": lambda n: fd.UnitCubeMesh(n, n, n),
    "disk": fd.UnitDiskMesh,
}
# Open MPI otherwise starts no more ranks than there are cores.
OVERSUBSCRIBED = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def least_time(d):
    """The least time to the boundary, at unit speed in a current."""

    def drift(x, a):
        return as_vector([cos(a) + 0.5 * sin(pi * x[1]), sin(a), 0.3][:d])

    headings = lsgr.Interval(0, 2 * pi, periodic=True)
    return lsgr.HJB(b=drift, f=-1, controls=headings, sense="inf")


def measure(shape, n):
    """Print the nodes, the seconds, and the largest rank's kB."""
    warnings.simplefilter("ignore", lsgr.AccuracyWarning)
    problem, comm = least_time(3 if shape == "cube" else 2), fd.COMM_WORLD

    def solved(n):
        solution = lsgr.solve(problem, MESHES[shape](n), method="monotone")
        assert solution.max_error > 0
        return solution.u.function_space().dim()

    solved(8 if shape == "grid" else 3)
    before, start = peak_memory(), time.process_time()
    nodes = solved(n)
    added = max(comm.allgather(peak_memory() - before))
    say(json.dumps([nodes, time.process_time() - start, added]))


def measured(shape, n, ranks=1):
    call = f"import chain_scaling; chain_scaling.measure({shape!r}, {n})"
    command = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable, "-c", call]
    output = subprocess.check_output(
        command, cwd=sys.path[0], env=os.environ | OVERSUBSCRIBED, text=True
    )
    nodes, seconds, memory = json.loads(output.splitlines()[-1])
    say(f"{shape}, {nodes:,} nodes, {ranks} ranks: {seconds:.1f} s, {memory:,} kB")
    return seconds / nodes, memory / nodes


def growth(shape, few, many):
    small, large = measured(shape, few), measured(shape, many)
    yield f"{shape}: kB a node", large[1]
    for name, a, b in zip(("time", "memory"), small, large, strict=True):
        yield f"{shape}, ten times the nodes: {name} per node", b / a


def ranks(shape, n):
    one, four = (measured(shape, n, ranks)[1] for ranks in (1, 4))
    yield f"{shape}: the largest of four ranks' memory / one rank's", four / one


PARTS = {
    "growth_2d": lambda: growth("grid", 128, 404),
    "growth_3d": lambda: growth("cube", 12, 26),
    "ranks_on_a_grid": lambda: ranks("grid", 200),
    "ranks_on_a_disk": lambda: ranks("disk", 7),
}


def main(parts):
    for part in parts:
        for name, value in PARTS[part]():
            say(f"{value:6.2f}  {name}")


if __name__ == "__main__":
    main(**arguments(__doc__, parts=[*PARTS]))
