"""Nodal fields that may jump, read at points without interpolating across a jump."""

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake import Function

from ..support.halos import Halo, Numbering
from .cells import Cells, Space, cell_values, reference_nodes, space_of_shape
from .fields import by_cell, columns, function_of, summed
from .points import Location

# A field jumps in a cell if it varies this many times more there than in the cells at
# each vertex. A smooth field varies at least as much on one side.
_JUMP = 4
# A variation below this part of the field's size is the error of a search.
_NOISE = 1e-6
# Locating a point moves the basis there by less than this.
ROUND_OFF = 1e-11


class Neighbours:
    """The nodes of a Lagrange space in the cell of each point; collective.

    Attributes
    ----------
    weights
        The basis functions, by (point, node).
    """

    def __init__(self, V: Space, x: np.ndarray) -> None:
        element = V.ufl_element()
        self._V = V = fd.FunctionSpace(
            V.mesh(), element.sub_elements[0] if V.value_shape else element
        )
        self._x = x
        nodes, self.weights = Location(V.mesh(), x).basis(V)
        self._halo = Halo(Numbering(V.comm, V.node_set.size), nodes)

    def values(self, f: Function) -> np.ndarray:
        """Return a Function with the space's nodes, by (point, node, component)."""
        return self._halo.read(columns(f))

    def offsets(self) -> np.ndarray:
        """Return the way from each node to its point, by (point, node, axis)."""
        cells = Cells(mesh := self._V.mesh())
        W = space_of_shape(mesh, self._V.ufl_element(), (cells.d,))
        ways = self._x[:, None] - self.values(function_of(W, cells.node_points(W)))
        turns = np.round(ways / np.where(cells.periods, cells.periods, np.inf))
        return ways - turns * cells.periods

    @cached_property
    def nearest(self) -> np.ndarray:
        """Which of its nodes is nearest to each point, in the reference cell."""
        X = reference_nodes(self._V)
        if self._V.mesh().ufl_cell().is_simplex:
            # In barycentric coordinates it does not matter how a cell is numbered.
            X = np.column_stack([X, 1 - X.sum(axis=1)])
        return np.linalg.norm((self.weights @ X)[:, None] - X, axis=2).argmin(axis=1)


def jumps_of(f: Function) -> Function:
    """Return 1 at the nodes of each cell where a component of f jumps; collective."""
    V = f.function_space()
    P1, values = fd.FunctionSpace(V.mesh(), "CG", 1), cell_values(f)
    size = np.max(f.comm.allgather(abs(columns(f)).max(axis=0, initial=0)), axis=0)
    spread = np.ptp(values, axis=1)[:, None] / np.where(size > 0, size, 1) + _NOISE
    ones = np.ones((*P1.cell_node_map().values.shape, 1))
    others = by_cell(P1, summed(P1, ones)) - 1
    # The harmonic mean over the other cells at a vertex passes over those that jump.
    inverses = by_cell(P1, summed(P1, ones / spread)) - 1 / spread
    usual = np.divide(others, inverses, out=0 * inverses, where=others > 0)
    jumps = spread[:, 0] > _JUMP * usual.max(axis=1)
    jumps &= usual.any(axis=1)
    flags = np.broadcast_to(jumps[:, None], values.shape)
    return function_of(V, summed(V, 1.0 * flags) > 0)


def between_jumps(
    weights: np.ndarray, nearest: np.ndarray, values: np.ndarray, jumps: np.ndarray
) -> np.ndarray:
    """Return the interpolant of values by (point, node, component).

    Where all the nodes that count are flagged by `jumps_of`, return the nearest one's.
    """
    flagged = (jumps > 0) | (abs(weights) < ROUND_OFF)[..., None]
    return np.where(
        flagged.all(axis=1),
        values[np.arange(len(values)), nearest],
        np.einsum("pk,pki->pi", weights, values),
    )
