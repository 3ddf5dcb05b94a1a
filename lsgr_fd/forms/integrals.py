"""The integrals of a form, as UFL for Firedrake and as arrays for the element loops."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import firedrake as fd
import numpy as np
import ufl
from firedrake import Function
from ufl.core.expr import Expr

from ..geometry.cells import Cells, Space, inverse, reference_nodes, tabulate
from ..kernels.element import Jet, Loop, Shapes
from .fields import Quadrature

Term = Callable[..., Expr]
"""An integrand, term(z, v, load, *fields, numbers), which is linear in the jet v.

With `load` 1 it is the residual's at z. With 0 it is the matrix's, and linear in z too.
It must be the same object on every mesh, since its code is kept.
"""


class Region:
    """Cells, or sides of cells, with the points of a quadrature rule.

    Parameters
    ----------
    cells, quadrature
        The mesh's cells, and the rule.
    measure
        The weights on the mesh, by the rows of the rule's fields.
    facets
        The cell and the side of each facet; for the cells themselves, None.
    """

    def __init__(
        self,
        cells: Cells,
        quadrature: Quadrature,
        measure: np.ndarray,
        facets: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self.quadrature, self.d = quadrature, cells.d
        Q, self._measure = quadrature.space, measure
        sides = len(cells.reference.get_topology()[cells.d - 1]) if facets else 1
        self._X = reference_nodes(Q).reshape(sides, -1, cells.d)
        rows = Q.cell_node_map().values.reshape(-1, *self._X.shape[:2])
        self._cell: np.ndarray | slice
        if facets:
            self._cell, side = facets
            rows = rows[facets]
            J = np.empty(
                (len(side), 1 if cells.affine else rows.shape[1], *2 * [self.d])
            )
            for i, X in enumerate(self._X):
                J[side == i] = cells.jacobians(X, self._cell[side == i])
        else:
            self._cell, side = slice(None), np.zeros(cells.count, np.int32)
            J = cells.jacobians(self._X[0])
        self._side, self._rows = (
            np.ascontiguousarray(a, np.int32) for a in (side, rows)
        )
        self._inverse = np.ascontiguousarray(inverse(J))
        self._bases: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def basis(self, V: Space) -> tuple[np.ndarray, np.ndarray]:
        """Return the reference jets of a Lagrange space, and each entity's nodes."""
        if (degree := V.ufl_element().degree()) not in self._bases:
            X = self._X.reshape(-1, self.d)
            jets = np.hstack([tabulate(V, X)[:, None], tabulate(V, X, True)])
            nodes = V.cell_node_map().values[self._cell]
            self._bases[degree] = (
                np.ascontiguousarray(jets),
                np.ascontiguousarray(nodes, np.int32),
            )
        return self._bases[degree]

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
        jets, nodes = self.basis(V)
        own = jets, self._inverse, self._measure, self._side, nodes, self._rows
        table = [self._X.shape[1], self._inverse.shape[1] > 1]
        table += [array.ctypes.data for array in (*own, *arrays)]
        loop = make(term, self.d, nodes.shape[1], shapes)
        return partial(_call, loop, np.array(table, np.intp).tobytes())

    def __len__(self) -> int:
        return len(self._side)


def _call(loop: Loop, table: bytes, first: int, last: int) -> None:
    loop(first, last, table)


@dataclass(frozen=True)
class Integral:
    """A term over a region, with its data: fields at the points, and shared numbers."""

    region: Region
    term: Term
    fields: Sequence[Function]
    numbers: np.ndarray

    def form(self, z: Expr, v: Expr, load: int) -> ufl.Form:
        """Return it in UFL, for a Function or a trial function, and a test function."""
        data = *self.fields, fd.Constant(self.numbers)
        return self.term(_jet(z), _jet(v), load, *data) * self.region.quadrature.measure

    def bind(
        self, make: Callable[..., Loop], V: Space, nodal: np.ndarray, out: np.ndarray
    ) -> Callable[[int, int], None]:
        """Return one of its loops, as `Region.bind` does."""
        arrays = [nodal, out, *(f.dat.data_ro for f in self.fields), self.numbers]
        shapes = *(f.ufl_shape for f in self.fields), self.numbers.shape
        return self.region.bind(make, self.term, V, arrays, shapes)


def _jet(z: Expr) -> Jet:
    Dz = ufl.grad(z)
    return [[z[i], *(Dz[i, j] for j in range(len(z) - 1))] for i in range(len(z))]
