"""The landing and the cost of a jump or an action, as functions of its size."""

import math
from typing import NamedTuple, Self

import numpy as np
from mpi4py import MPI

from ...geometry.points import Points
from ...kernels.pointwise import Pointwise
from ...problems.coupling.laws import DiscreteLaw
from ...support.parallel import largest, require_finite

# So many landings are found at a time; each takes some 500 bytes meanwhile.
_CHUNK = 200_000


class NodalFormula(NamedTuple):
    """A kernel of x and a size, with its Functions and Constants read at some nodes."""

    kernel: Pointwise
    x: np.ndarray
    fields: np.ndarray
    constants: np.ndarray

    @classmethod
    def at(cls, kernel: Pointwise, nodes: Points) -> Self:
        """Return a kernel with its data read at the nodes."""
        return cls(kernel, nodes.x, kernel.fields(nodes), kernel.constants())

    def of_nodes(self, rows: np.ndarray | slice) -> Self:
        """Return it at some of the nodes."""
        return self._replace(x=self.x[rows], fields=self.fields[rows])

    def __call__(self, sizes: np.ndarray) -> np.ndarray:
        """Return values by (node, size), given sizes by (node or 1, size, entry)."""
        count, (_, each, width) = len(self.x), sizes.shape
        x, fields = (a.repeat(each, axis=0) for a in (self.x, self.fields))
        sizes = np.broadcast_to(sizes, (count, each, width)).reshape(-1, width)
        return self.kernel.run(x, fields, sizes).reshape(count, each, self.kernel.width)

    def differs_from(self, other: "NodalFormula") -> bool:
        """Return whether another, of the same kernel, has other nodes or data."""
        return not all(map(np.array_equal, self[1:], other[1:]))


def destinations(
    formula: NodalFormula, rule: DiscreteLaw, comm: MPI.Comm
) -> np.ndarray:
    """Return to(x, z) for a quadrature rule's z, by (node, size); collective."""
    y = formula(rule.sizes.reshape(1, len(rule.sizes), -1))
    require_finite(comm, "jumps.to", y.sum(axis=1), formula.x)
    return y


def chunks(comm: MPI.Comm, nodes: int, sizes: int) -> list[np.ndarray]:
    """Split this rank's nodes into batches, as many on every rank; collective."""
    count = math.ceil(largest(comm, nodes * sizes / _CHUNK))
    return np.array_split(np.arange(nodes), count)
