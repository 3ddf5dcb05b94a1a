"""How much memory a process may count on."""

import os
from pathlib import Path

from mpi4py import MPI

# Where Linux states the limit of a container or of a batch job.
_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def megabytes_per_rank(comm: MPI.Comm) -> int:
    """Return the least share that a rank has of its machine's memory; collective."""
    size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in filter(Path.exists, map(Path, _LIMITS)):
        if (limit := path.read_text().strip()).isdigit():
            size = min(size, int(limit))
    machines = comm.allgather(machine := MPI.Get_processor_name())
    return min(comm.allgather(size // machines.count(machine))) // 1_000_000
