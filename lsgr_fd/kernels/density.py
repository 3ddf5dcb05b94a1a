"""A density that must be positive wherever it is read."""

import numpy as np
from firedrake import Function, MeshGeometry
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..geometry.cells import Cells
from ..geometry.fields import mesh_of
from ..geometry.periods import Periods
from ..geometry.points import Points
from ..support.parallel import largest, place, worst
from .pointwise import Pointwise

# A density counts as vanishing below this part of its largest value.
_FAINTEST = 1e-6


def bounds(name: str, values: np.ndarray, points: Points) -> tuple[float, float]:
    """Return a density's least and largest value, if they are positive; collective."""
    comm, finite = points.mesh.comm, np.isfinite(values)
    top = largest(comm, np.where(finite, values, 0))
    deficit, point = worst(comm, np.where(finite, -values, np.inf), points.x)
    if deficit >= -_FAINTEST * top:
        fault = "is negative" if deficit > _FAINTEST * top else "vanishes"
        fault = "is NaN or infinite" if deficit == np.inf else fault
        raise ValueError(
            f"`{name}` {fault} at {place(point)}. It must be positive and finite "
            "on the whole target set: add a small constant, or shrink the set."
        )
    return -deficit, top


class Monitor:
    """Maps points by (cell, point, axis) to a monitor by (cell, point); collective."""

    def __init__(self, expression: Expr, mesh: MeshGeometry) -> None:
        self._kernel = Pointwise([expression], name="`monitor`")
        self._mesh, cells = mesh, Cells(mesh)
        self._periods = Periods(cells)
        # A periodic mesh that has moved covers another copy of the domain.
        for f in sorted(extract_type(expression, Function), key=Function.count):
            if self._periods and (periods := Periods(Cells(mesh_of(f)))):
                self._periods = periods
        x = cells.points(np.vstack([cells.rule(4)[0], cells.vertices]))
        points = self._points(x, strict=not self._periods)
        self._least = bounds("monitor", self._kernel(points)[:, 0], points)[0]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the values, which are never far below the least in the domain."""
        values = self._kernel(self._points(x, strict=False)).reshape(x.shape[:2])
        # A straight cell may overlap a hole, where the monitor may be anything.
        return np.fmax(values, self._least / 2)

    def _points(self, x: np.ndarray, strict: bool) -> Points:
        y = self._periods.wrap(x.reshape(-1, x.shape[2]))
        return Points(self._mesh, y, strict=strict)
