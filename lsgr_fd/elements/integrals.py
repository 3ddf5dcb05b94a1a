"""Integrals of terms whose coefficients are data at the quadrature points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from ufl.core.expr import Expr

from ..geometry.cells import Cells, Space, inverse, reference_nodes, tabulate
from ..geometry.fields import summed
from ..kernels.element import Loop, Shapes, loads_kernel, transpose_kernel
from ..kernels.pointwise import shared

Term = Callable[..., Expr]
"""An integrand, term(z, v, load, *fields, numbers), which is linear in the `Fields` v.

With `load` 1 it is the residual's at z. With 0 it is the matrix's, and linear in z too.
It must be the same object on every mesh, since its code is kept.
"""


class Region:
    """Cells, or sides of cells, with the points of a quadrature rule.

    Arrays have a row for each point. A jet is the matrix of (value, gradient) by (u, g)
    at a point.

    Parameters
    ----------
    cells, Q
        The mesh's cells, and the space whose nodes are the rule's points.
    measure
        The weights of the rule on the mesh.
    facets
        The cell and the side of each facet; for the cells themselves, None.

    Attributes
    ----------
    nodes
        The node of Q that each point is.
    """

    def __init__(
        self,
        cells: Cells,
        Q: Space,
        measure: np.ndarray,
        facets: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self.Q, self.measure, self.d = Q, measure, cells.d
        self.on_boundary = bool(facets)
        sides = len(cells.reference.get_topology()[cells.d - 1]) if facets else 1
        self._X = reference_nodes(Q).reshape(sides, -1, cells.d)
        rows = Q.cell_node_map().values.reshape(-1, *self._X.shape[:2])
        self.cell: np.ndarray | slice
        self.nodes: np.ndarray | slice
        if facets:
            (self.cell, side), self.nodes = facets, rows[facets].ravel()
            rows = np.arange(len(measure)).reshape(-1, self._X.shape[1])
            J = np.empty(
                (len(side), 1 if cells.affine else rows.shape[1], *2 * [self.d])
            )
            for i, X in enumerate(self._X):
                J[side == i] = cells.jacobians(X, self.cell[side == i])
        else:
            self.cell = self.nodes = slice(None)
            rows, side = rows[:, 0], np.zeros(cells.count, np.int32)
            J = cells.jacobians(self._X[0])
        self._side = np.ascontiguousarray(side, np.int32)
        self._rows = np.ascontiguousarray(rows, np.int32)
        self._inverse = np.ascontiguousarray(inverse(J))
        self._bases: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def basis(self, V: Space) -> tuple[np.ndarray, np.ndarray]:
        """Return the reference jets of a Lagrange space, and each entity's nodes."""
        if (degree := V.ufl_element().degree()) not in self._bases:
            X = self._X.reshape(-1, self.d)
            jets = np.hstack([tabulate(V, X)[:, None], tabulate(V, X, True)])
            nodes = V.cell_node_map().values[self.cell]
            self._bases[degree] = (
                np.ascontiguousarray(jets),
                np.ascontiguousarray(nodes, np.int32),
            )
        return self._bases[degree]

    def tables(self, V: Space) -> np.ndarray:
        """Return the reference jets by (entity, point, value or derivative, node)."""
        jets = self.basis(V)[0]
        tables = jets.reshape(*self._X.shape[:2], *jets.shape[1:])
        return tables[self._side] if self.on_boundary else tables

    def by_point(self, values: np.ndarray) -> np.ndarray:
        """Return values given by (entity, point, ...) in the order of the rows."""
        result = np.empty((self._rows.size, *values.shape[2:]))
        result[self._rows] = values
        return result

    def by_entity(self, values: np.ndarray) -> np.ndarray:
        """Return the inverse of `by_point`."""
        return values[self._rows]

    def values(self, V: Space, rows: np.ndarray) -> np.ndarray:
        """Return nodal values, which include the halo's, at the points."""
        return self.by_point(self.tables(V)[:, :, 0] @ rows[self.basis(V)[1]])

    def jets(self, V: Space, rows: np.ndarray) -> np.ndarray:
        """Return the jets of nodal values, which include the halo's."""
        jets = self.tables(V) @ rows[self.basis(V)[1]][:, None]
        jets[:, :, 1:] = self._inverse.swapaxes(2, 3) @ jets[:, :, 1:]
        return self.by_point(jets)

    def spread(self, V: Space, loads: np.ndarray) -> np.ndarray:
        """Return the transpose of `jets` applied to loads, at V's own nodes."""
        local, tables = self.by_entity(loads), self.tables(V)
        local[:, :, 1:] = self._inverse @ local[:, :, 1:]
        size = tables.shape[1] * tables.shape[2]
        tables = tables.reshape(len(tables), size, tables.shape[3]).swapaxes(1, 2)
        sums = tables @ local.reshape(len(local), size, 1 + self.d)
        return summed(V, sums, self.basis(V)[1])

    def tested(self, V: Space, loads: np.ndarray) -> np.ndarray:
        """Return loads on (value, gradient) times V's basis: (entity, point, node)."""
        local = self.by_entity(loads)[..., None]
        local[:, :, 1:] = self._inverse @ local[:, :, 1:]
        return (local * self.tables(V)).sum(axis=2)

    def bind(
        self,
        make: Callable[..., Loop],
        term: Callable[..., object],
        V: Space,
        arrays: Sequence[np.ndarray],
        shapes: Shapes,
    ) -> Callable[[int, int], None]:
        """Return a loop over a range of the entities.

        `arrays` are its nodal values, its output and its data. They must be contiguous
        doubles, and outlive the result.
        """
        assert all(array.flags.c_contiguous for array in arrays)
        jets, nodes = self.basis(V)
        own = jets, self._inverse, self.measure, self._side, nodes, self._rows
        table = [self._X.shape[1], self._inverse.shape[1] > 1]
        table += [array.ctypes.data for array in (*own, *arrays)]
        loop = make(term, self.d, nodes.shape[1], shapes)
        addresses = np.array(table, np.intp).tobytes()
        return lambda first, last: loop(first, last, addresses)

    def __len__(self) -> int:
        return len(self._side)


@dataclass(frozen=True, eq=False)
class Integral:
    """A term over a region, with its data: fields at the points, and shared numbers."""

    region: Region
    term: Term
    fields: Sequence[np.ndarray]
    numbers: np.ndarray = field(default_factory=lambda: np.zeros(1))

    @property
    def shapes(self) -> Shapes:
        """The shape of each datum at one point."""
        return *(values.shape[1:] for values in self.fields), self.numbers.shape

    def __post_init__(self) -> None:
        # The loops read the arrays by their addresses.
        fields = [np.ascontiguousarray(values, float) for values in self.fields]
        object.__setattr__(self, "fields", fields)

    def bind(
        self, make: Callable[..., Loop], V: Space, nodal: np.ndarray, out: np.ndarray
    ) -> Callable[[int, int], None]:
        """Return one of its loops, as `Region.bind` does."""
        arrays = [nodal, out, *self.fields, self.numbers]
        return self.region.bind(make, self.term, V, arrays, self.shapes)

    def loads(self, z: np.ndarray) -> np.ndarray:
        """Return the residual's factors of the test function's jets, given z's."""
        kernel = loads_kernel(self.term, self.region.d, self.shapes)
        return kernel.of(z, *self.fields, shared(self.numbers)).reshape(z.shape)

    def transposed(self, v: np.ndarray) -> np.ndarray:
        """Return the matrix's factors of the trial function's jets, given v's."""
        kernel = transpose_kernel(self.term, self.region.d, self.shapes)
        return kernel.of(v, *self.fields, shared(self.numbers)).reshape(v.shape)


class Integrated(Protocol):
    """Equations that are a sum of integrals, at an iterate."""

    @property
    def rows(self) -> np.ndarray:
        """The values of u and g at each node, with the halos."""

    @property
    def integrals(self) -> Sequence[Integral]:
        """That over the cells, and then those over parts of the boundary."""
