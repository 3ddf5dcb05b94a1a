"""Nodal values for a formula that may jump, so that a run in time loses no order.

An interpolant has the wrong mass in a cell with a jump. There the defect is projected:
onto the space itself, or, if no value may overshoot, onto constants round each node.
"""

import numpy as np
from firedrake import Function
from firedrake.petsc import PETSc
from scipy.spatial.distance import cdist

from ..geometry.cells import Cells, Space, reference_nodes, tabulate
from ..geometry.fields import by_cell, summed
from ..geometry.points import Points
from ..kernels.pointwise import Pointwise
from ..problems.elsewhere import NonlocalFormula
from ..support.parallel import anywhere, largest, require_finite, total

# A cell holds a jump if the interpolation error is this part of the range there, and
# more than the second part of the largest value, which is round-off.
_ROUGH, _ROUND_OFF = 0.05, 1e-9
# The sample points in each such cell, which locate a jump to one part in their number:
# as many as the first, unless that makes more than the second in all; at least the
# third.
_MOST, _IN_ALL, _FEWEST = 1024, 2e6, 32
# Multiples of these, modulo 1, are a Kronecker sequence of low discrepancy.
_IRRATIONALS = np.array([0.0, (5**0.5 - 1) / 2, 2**0.5 - 1])
# The mass matrix is inverted to round-off, so that the projection is linear.
_RTOL = 1e-13


class SampledFormula:
    """A `NonlocalFormula` at fixed points. Every method is collective.

    Attributes
    ----------
    kernels
        That of each landing, and that of the value.
    landed
        The points at which u was last read.
    """

    def __init__(self, reading: NonlocalFormula, points: Points, cells: Cells) -> None:
        self.reading, self.points, self.cells = reading, points, cells
        self.landed = [points] * len(reading.landings)
        self.kernels = [
            Pointwise([e], reading.symbols[:k], f"`{reading.name}`").bind(
                reading.parameters
            )
            for k, e in enumerate([*reading.landings, reading.value])
        ]

    def __call__(self, u: Function | None) -> np.ndarray:
        """Return the values."""
        return self.kernels[-1](self.points, *self.at_landings(u))

    def at_landings(self, u: Function | None) -> list[np.ndarray]:
        """Return u at each landing; beyond the mesh, that of the nearest point."""
        points, comm = self.points, self.cells.comm
        found: list[np.ndarray] = []
        for k, kernel in enumerate(self.kernels[:-1]):
            y = kernel(points, *found)
            require_finite(comm, self.reading.name, y, points.x)
            if anywhere(comm, y != self.landed[k].x):
                y = self.cells.wrapped(y)
            if anywhere(comm, y != self.landed[k].x):
                self.landed[k] = Points(points.mesh, y, strict=False)
            found.append(self.sample(k, u, self.landed[k]))
        return found

    def sample(self, k: int, u: Function | None, points: Points) -> np.ndarray:
        """Return at some points the regime of u that the kth landing reads."""
        reading = self.reading
        values = points.sample(u, reading.name, reading.parameters)
        return values[:, [reading.regimes[k]]]


def _even_points(cells: Cells, count: int) -> np.ndarray:
    """Return points that fill the reference cell evenly."""
    steps = np.arange(count)[:, None] + 0.5
    X = steps * np.append(1 / count, _IRRATIONALS[1 : cells.d]) % 1
    if len(cells.vertices) > cells.d + 1:
        return X
    return np.diff(np.sort(X), prepend=0)


class Projection:
    """A `NonlocalFormula` of some u as nodal values in V. Every method is collective.

    Attributes
    ----------
    plain, fitted
        The values at the nodes, and those with the right mass.
    samples
        The reading at the nodes; and, if any cell is rough, at many points in those.
    """

    def __init__(
        self,
        reading: NonlocalFormula,
        u: Function | None,
        V: Space,
        cells: Cells,
        bounded: bool,
    ) -> None:
        self.V, self._cells, self._bounded = V, cells, bounded
        nodes = Points(cells.mesh, cells.node_points(V), V)
        self.samples = [SampledFormula(reading, nodes, cells)]
        self.plain = self.fitted = self.samples[0](u)[:, 0]
        require_finite(cells.comm, reading.name, self.plain, nodes.x)
        self._rough = (
            self._find_rough(reading, u) if reading.may_jump else np.zeros(0, int)
        )
        if not (count := total(cells.comm, len(self._rough))):
            return
        self._X = _even_points(cells, int(np.clip(_IN_ALL / count, _FEWEST, _MOST)))
        self.samples.append(self._in_cells(reading, self._rough, self._X))
        inside = self.samples[1](u)[:, 0]
        require_finite(cells.comm, reading.name, inside, self.samples[1].points.x)
        table, measure = self._rule(self._X, self._rough)
        defect = (
            inside.reshape(measure.shape)
            - by_cell(V, self.plain)[self._rough] @ table.T
        )
        self.fitted = self.plain + self._solve_mass(
            self._summed((measure * defect) @ table)
        )

    def _in_cells(
        self, reading: NonlocalFormula, which: np.ndarray, X: np.ndarray
    ) -> SampledFormula:
        cells = self._cells
        x = cells.points(X, which).reshape(-1, cells.d)
        return SampledFormula(reading, Points(cells.mesh, x, rule=(which, X)), cells)

    def _find_rough(self, reading: NonlocalFormula, u: Function | None) -> np.ndarray:
        cells, V = self._cells, self.V
        X = cells.rule(2 * V.ufl_element().degree() + 2)[0]
        nodal = by_cell(V, self.plain)
        inside = self._in_cells(reading, np.arange(cells.count), X)(u).reshape(
            -1, len(X)
        )
        defect = abs(inside - nodal @ tabulate(V, X).T).max(axis=1)
        least = _ROUND_OFF * largest(cells.comm, abs(nodal))
        return np.flatnonzero(
            defect > _ROUGH * np.ptp(np.hstack([nodal, inside]), axis=1) + least
        )

    def _rule(
        self, X: np.ndarray, which: np.ndarray | slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the functions to project onto, and the measure, at even points."""
        cells, nodes = self._cells, reference_nodes(self.V)
        weights = np.full(len(X), cells.reference.volume() / len(X))
        measure = cells.measure(X, weights, which)
        if not self._bounded:
            return tabulate(self.V, X), measure
        return np.eye(len(nodes))[cdist(X, nodes).argmin(axis=1)], measure

    def _summed(self, values: np.ndarray) -> np.ndarray:
        nodes = self.V.cell_node_map().values[self._rough]
        return summed(self.V, values[..., None], nodes)[:, 0]

    def _solve_mass(self, loads: np.ndarray) -> np.ndarray:
        """Return the inverse of those functions' mass matrix, applied to loads."""
        V, cells = self.V, self._cells
        if self._bounded:
            table, _ = self._rule(self._X, self._rough)
            masses = summed(
                V, cells.volumes[:, None, None] * table.mean(axis=0)[:, None]
            )
            return np.divide(loads, masses[:, 0], out=0 * loads, where=loads != 0)
        X, weights = cells.rule(2 * V.ufl_element().degree() + 2)
        table = tabulate(V, X)
        nodes = V.dof_dset.lgmap.indices[V.cell_node_map().values]
        local = np.einsum(
            "cq,qi,qj->cij", cells.measure(X, weights), table, table, optimize=True
        )
        M = PETSc.Mat().createAIJ([(len(loads), V.dim())] * 2, comm=cells.comm)
        nodes = np.ascontiguousarray(nodes)
        M.setValuesRCV(
            nodes,
            nodes,
            np.ascontiguousarray(local).reshape(len(nodes), table.shape[1] ** 2),
            addv=True,
        )
        M.assemble()
        ksp, (x, b) = PETSc.KSP().create(cells.comm), M.createVecs()
        ksp.setOperators(M)
        ksp.setType("cg")
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(rtol=_RTOL, atol=0)
        b.array[:] = loads
        ksp.solve(b, x)
        ksp.destroy()
        M.destroy()
        return x.array_r.copy()

    def transposed(self, loads: np.ndarray) -> list[np.ndarray]:
        """Return the derivatives of loads · `fitted` by the values of each sample."""
        if len(self.samples) == 1:
            return [loads]
        table, measure = self._rule(self._X, self._rough)
        inside = measure * (
            by_cell(self.V, self._solve_mass(loads))[self._rough] @ table.T
        )
        return [loads - self._summed(inside @ table), inside.ravel()]
