"""A monitor: a density that must be positive wherever it is read."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from firedrake import Function, MeshGeometry
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ...geometry.cells import Cells
from ...geometry.fields import mesh_of
from ...geometry.points import Points
from ...kernels.pointwise import Pointwise
from ...problems.data.parameters import PRESENT
from ...support.parallel import anywhere, total
from ..densities import bounds
from ..lattice import LocalMeans, bounding_box
from .periods import Periods

# A monitor that varies by this factor within a cell is sharp.
_SHARP = 3
_MOST_PIXELS = 500_000
# The monitor is blurred on so many pixels across a cell, from a rule of this degree, by
# dimension. More show a thinner front, and cost their dth power.
_PIXELS_IN_A_CELL, _DEGREE = 12, {1: 14, 2: 14, 3: 6}


class Monitor:
    """Maps points by (cell, point, axis) to a monitor by (cell, point); collective.

    Attributes
    ----------
    is_sharp
        Whether it has edges that the mesh does not resolve.
    """

    def __init__(self, expression: Expr, mesh: MeshGeometry) -> None:
        self._kernel = Pointwise([expression], name="`monitor`").bind(PRESENT)
        self._cells = cells = Cells(mesh)
        self._periods = Periods(cells)
        # A periodic mesh that has moved covers another copy of the domain.
        for f in sorted(extract_type(expression, Function), key=Function.count):
            if self._periods and (periods := Periods(Cells(mesh_of(f)))):
                self._periods = periods
        x = cells.points(np.vstack([cells.rule(4)[0], cells.vertices]))
        points = self._points(x, strict=not self._periods)
        values = self._kernel(points)[:, 0]
        self._least = bounds("monitor", values, points)[0]
        spans = np.ptp(np.log(values).reshape(x.shape[:2]), axis=1)
        self.is_sharp = anywhere(mesh.comm, spans > np.log(_SHARP))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the values, which are never far below the least in the domain."""
        values = self._kernel(self._points(x, strict=False)).reshape(x.shape[:2])
        # A straight cell may overlap a hole, where the monitor may be anything.
        return np.fmax(values, self._least / 2)

    def blurred(self, width: float) -> Callable[[np.ndarray], np.ndarray]:
        """Return a map like this one, to the means over this part of a typical cell."""
        means, size = self._means
        blur = means.over(width * size / means.pixel.mean())
        return lambda x: blur(self._wrapped(x)).reshape(x.shape[:2])

    @cached_property
    def _means(self) -> tuple[LocalMeans, float]:
        cells, comm = self._cells, self._cells.comm
        X, weights = cells.rule(_DEGREE[cells.d])
        x, measure = cells.points(X), cells.measure(X, weights).ravel()
        box = bounding_box(comm, y := self._wrapped(x))
        size = total(comm, cells.sizes) / total(comm, cells.count)
        extent = box[1] - box[0]
        pixel = max(
            size / _PIXELS_IN_A_CELL, (extent.prod() / _MOST_PIXELS) ** (1 / cells.d)
        )
        shape = (extent / pixel).astype(int) + 2
        return LocalMeans(comm, (y, measure), self(x).ravel(), box, shape), size

    def _wrapped(self, x: np.ndarray) -> np.ndarray:
        return self._periods.wrap(x.reshape(-1, x.shape[2]))

    def _points(self, x: np.ndarray, strict: bool) -> Points:
        return Points(self._cells.mesh, self._wrapped(x), strict=strict)
