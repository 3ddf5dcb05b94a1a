"""A problem's targets, read at the nodes of a chain. Every function is collective."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...elements.elements import Elements
from ...geometry.points import Points
from ...kernels.equation import Kernels
from ...kernels.pointwise import Pointwise
from ...problems.coefficients import gradient
from ...problems.places import Target
from ...stencils.targets import Targets
from ...support.halos import Numbering
from ...support.parallel import anywhere, gathered, place, require_finite, worst
from .levels import GridLevel

# A level set below this part of its change over a spacing is round-off.
_ON_THE_EDGE = 1e-7
# At worst, at a double root, each step of Newton's method halves the distance.
_STEPS = 40


class Reader(NamedTuple):
    """The kernel of a target's values, and this rank's part of the points to read."""

    kernel: Pointwise
    points: Points
    target: Target


class TargetData:
    """The targets, for fixed parameters.

    Attributes
    ----------
    targets
        Where they are.
    values, readers
        This rank's part of the table of their given values, and the kernel that reads
        each part of that.
    """

    def __init__(self, kernels: Kernels, elements: Elements, level: GridLevel) -> None:
        self._kernels, self._elements, self._level = kernels, elements, level
        count, given = len(level.nodes), kernels.equation.targets
        sets = [target for target in given if target.level_set is not None]
        φ = np.reshape(
            [self._level_set(target) for target in sets], (len(sets), count)
        ).T
        found = [*self._spots(sets, φ), *self._points(given)]
        places = [(target, elements.nodes) for target in sets]
        places += [
            (t, Points(elements.mesh, x[: len(x) * (elements.comm.rank == 0)]))
            for t, x in found
        ]
        self.readers = [
            Reader(kernels.data([t.value], "dirichlet"), x, t) for t, x in places
        ]
        self.values = np.concatenate([kernel(x)[:, 0] for kernel, x, _ in self.readers])
        numbers = Numbering(elements.comm, len(self.values)).numbers
        entries, of_spots = numbers[: φ.size], gathered(level.comm, numbers[φ.size :])
        spots = np.vstack([x for _, x in found])
        self.targets = Targets(φ, entries.reshape(len(sets), count).T, spots, of_spots)

    def _changes(self, φ: np.ndarray) -> np.ndarray:
        """Return about how much a level set changes over a spacing, at each node."""
        changes = abs(self._level.stencils.first_differences(φ))
        return changes.reshape(-1, 2 * self._elements.d).max(axis=1)

    def _level_set(self, target: Target) -> np.ndarray:
        """Return a level set at the nodes, with round-off set to 0."""
        nodes, comm = self._elements.nodes, self._elements.comm
        φ = self._kernels.data([target.level_set], "level_set")(nodes)[:, 0]
        require_finite(comm, "level_set", φ, nodes.x)
        return φ * (abs(φ) > _ON_THE_EDGE * self._changes(φ))

    def _points(self, given: tuple[Target, ...]) -> Iterator[tuple[Target, np.ndarray]]:
        """Yield each `At` with its points, if they are in the domain."""
        for target in (target for target in given if target.points):
            x = self._elements.cells.wrapped(np.array(target.points))
            if (outside := Points(self._elements.mesh, x).outside) is not None:
                raise ValueError(
                    f"`dirichlet` has a target `At` {place(outside)}, which is outside "
                    "the mesh. Give points of the domain."
                )
            yield target, x

    def _spots(
        self, sets: list[Target], table: np.ndarray
    ) -> Iterator[tuple[Target, np.ndarray]]:
        """Yield points on the edge of each part of a target that lies between nodes."""
        stencils, comm = self._level.stencils, self._level.comm
        differences = stencils.first_differences
        for target, φ in zip(sets, table.T, strict=True):
            # It becomes positive within d + 1 edges of a node that is inside.
            seen = 1.0 * (φ <= 0)
            for _ in range(stencils.node_set.d + 1):
                seen += differences.matrix.transposed(seen[differences.node])
            near = (seen == 0) & (φ < stencils.node_set.d * self._changes(φ))
            spots = self._projected(target, np.flatnonzero(near))
            if not (len(spots) or anywhere(comm, seen)):
                least = worst(comm, -φ, stencils.node_set.x)[1]
                raise ValueError(
                    "`dirichlet` has a target `Inside` a level set that is positive "
                    "all over the mesh; it is least near "
                    f"{place(least)}. Give a target that "
                    "meets the domain."
                )
            yield target, spots

    def _projected(self, target: Target, nodes: np.ndarray) -> np.ndarray:
        """Return the zeros within a spacing of nodes, by Newton's method along ∇φ."""
        stencils, mesh = self._level.stencils, self._elements.mesh
        node_set, φ = stencils.node_set, target.level_set
        kernel = self._kernels.data([φ, gradient(φ, node_set.d)], "level_set")
        duals, offsets = stencils.duals[nodes], np.zeros((len(nodes), node_set.d))
        moving = np.ones(len(nodes), bool)

        def spacings(vectors: np.ndarray) -> np.ndarray:
            return abs(np.einsum("pki,pi->pk", duals, vectors)).max(axis=1)

        for _ in range(_STEPS if mesh.comm.allreduce(len(nodes)) else 0):
            value, normal = np.split(
                kernel(Points(mesh, node_set.x[nodes] + offsets, strict=False)), [1], 1
            )
            way = normal * node_set.units**2
            with np.errstate(all="ignore"):
                step = np.where(
                    value == 0,
                    0,
                    -value * way / (way * normal).sum(axis=1, keepdims=True),
                )
            moving &= ~(spacings(step) < _ON_THE_EDGE)
            stays = moving & (spacings(offsets + step) <= 1)
            offsets[stays] += step[stays]
        # The boundary stops the ray to a zero that is outside.
        gap = spacings(
            node_set.reach(node_set.numbering.first + nodes, offsets).offsets - offsets
        )
        short = gap > np.sqrt(_ON_THE_EDGE)
        return gathered(mesh.comm, (node_set.x[nodes] + offsets)[~moving & ~short])
