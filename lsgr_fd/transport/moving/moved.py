"""How well a moved mesh follows its monitor."""

import numpy as np
from firedrake import MeshGeometry

from ...geometry.cells import Cells
from ...support.parallel import place, total, worst
from .monitor import Monitor
from .movement import deformation

# The largest spread that passes without a warning.
_UNEVEN = 1 / 3
# A cell has nearly collapsed if it is this many times thinner than compression along
# one axis alone would make it, or has the second number as its aspect ratio.
_THINNER, _LONGER = 20, 100
# The degree of the rule for the cells' masses, by dimension. It is above those that the
# methods use.
_DEGREE = {1: 16, 2: 16, 3: 7}


class MeshQuality:
    """The quality of a mesh that moved by this `share` of its shift; collective.

    Attributes
    ----------
    spread
        The standard deviation, over the mean, of mass over reference volume.
    broken
        Whether the move was cut short, or a cell has nearly collapsed.
    """

    def __init__(
        self, mesh: MeshGeometry, share: float, reference: Cells, monitor: Monitor
    ) -> None:
        self.mesh, self._share, comm = mesh, share, mesh.comm
        cells = Cells(mesh)
        X, weights = cells.rule(_DEGREE[cells.d])
        mass = (cells.measure(X, weights) * monitor(cells.points(X))).sum(axis=1)
        count = total(comm, cells.count)
        q = mass / reference.volumes
        q /= total(comm, q) / count
        self.spread = np.sqrt(total(comm, (q - 1) ** 2) / count)
        self._uneven_at = worst(comm, abs(np.log(q)), cells.centres)[1]

        stretches = np.linalg.svd(deformation(reference, cells), compute_uv=False)
        stretches *= reference.length / cells.length
        thin, long = stretches.min(axis=(1, 2)), stretches.max(axis=(1, 2))
        due = cells.volumes / mass * total(comm, mass) / total(comm, cells.volumes)
        score = np.maximum(np.minimum(due, 1) / _THINNER, long / _LONGER) / thin
        score, row = worst(comm, score, np.column_stack([thin, cells.centres]))
        self._collapsed, self._thin, self._thin_at = score > 1, row[0], row[1:]
        self.broken = share < 1 or self._collapsed

    @property
    def warning(self) -> str | None:
        """A message, if the mesh is not what was asked for."""
        remedy = "Refine the mesh, or smooth the monitor."
        if self._share < 1:
            return (
                f"The nodes moved {self._share:.0%} of the way, because more would "
                f"invert a cell near {place(self._thin_at)}: the mesh is too coarse "
                f"for `monitor`. {remedy}"
            )
        if self._collapsed:
            return (
                f"The cell at {place(self._thin_at)} has nearly collapsed, to "
                f"{self._thin:.2g} of its width. Lower the contrast of `monitor`, "
                "smooth it, or refine the mesh."
            )
        if self.spread > _UNEVEN:
            return (
                f"The cells' shares of `monitor` are off by {self.spread:.0%}, most of "
                f"all near {place(self._uneven_at)}. The mesh is too coarse for it, or "
                f"following it further would crush or invert a cell. {remedy}"
            )
        return None
