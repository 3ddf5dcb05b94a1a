"""Obstacles as bounds on the nodes of u."""

import copy
from functools import cached_property
from typing import Self

import numpy as np
from firedrake.petsc import PETSc

from ..elements.elements import Elements
from ..geometry.cells import tabulate
from ..geometry.fields import by_cell, summed
from ..geometry.points import Points
from ..kernels.equation import Kernels
from ..support.parallel import largest, refuse
from .sides.boundary import Boundary

_NAMES = ("lower_obstacle", "upper_obstacle")
_SIGNS = np.array([-1, 1])
# Data that agree to this part of their size count as equal.
_EQUAL = 1e-9
# u touches an obstacle if they differ by this part of max |u|, which is round-off.
_TOUCHES = 1e-13
# A cell is in contact if clearly more than half of it is.
_MOST = 0.51


class Obstacles:
    """An equation's obstacles, for the parameters of its kernels; collective.

    Attributes
    ----------
    values
        The lower and the upper obstacle at each node; infinite if there is none.
    given
        The nodes at which a side gives u.
    """

    def __init__(
        self, kernels: Kernels, elements: Elements, boundary: Boundary
    ) -> None:
        self._kernels, self._elements, self.given = kernels, elements, boundary.nodes
        self.values = values = self.read(elements.nodes)
        nodes, data = boundary.nodes, boundary.values
        finite = np.append(values[np.isfinite(values)], data)
        slack = _EQUAL * max(largest(elements.comm, abs(finite)), 0)
        for name, sign, side in zip(_NAMES, _SIGNS, values.T, strict=True):
            self._refuse(
                ~(sign * side > -np.inf),
                f"`{name}` is NaN or infinite at {{}}. Give finite values.",
            )
            beyond = np.zeros(len(side))
            beyond[nodes] = np.maximum(sign * (data - side[nodes]) - slack, 0)
            self._refuse(
                beyond,
                f"`{name}` is {'above' if sign < 0 else 'below'} the `dirichlet` data "
                "at {}, so no u meets both. Change one of them; with no boundary "
                "condition given, the data are 0.",
            )
        self._refuse(
            np.maximum(values[:, 0] - values[:, 1] - slack, 0),
            "`lower_obstacle` is above `upper_obstacle` at {}, so no u lies between "
            "them. Give obstacles that do not cross.",
        )
        values[:, 1] = values.max(axis=1)

    def _refuse(self, scores: np.ndarray, message: str) -> None:
        refuse(self._elements.comm, scores, self._elements.nodes.x, message)

    def read(self, points: Points) -> np.ndarray:
        """Return the lower and the upper obstacle at the points."""
        values = np.tile(np.inf * _SIGNS, (len(points.x), 1))
        for name, obstacle in self._kernels.equation.obstacles.items():
            kernel = self._kernels.data([obstacle], name)
            values[:, _NAMES.index(name)] = kernel(points)[:, 0]
        return values

    def bounds(self, enforced: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the largest (u, g) for SNESVI."""
        ends = [self._elements.zero() + sign * PETSc.INFINITY for sign in _SIGNS]
        for end, side in zip(ends, self.values.T, strict=True):
            bounded = np.isfinite(side) & enforced
            bounded[self.given] = False
            end[bounded, 0] = side[bounded]
        return ends[0], ends[1]

    def clip(self, z: np.ndarray) -> np.ndarray:
        """Return the iterate with u between the obstacles."""
        z = z.copy()
        z[:, 0] = np.clip(z[:, 0], *self.values.T)
        return z

    @cached_property
    def _at_points(self) -> np.ndarray:
        return self.read(self._elements.points)

    def excess(self, u: np.ndarray) -> np.ndarray:
        """Return how far u, at the quadrature points, is beyond the obstacles."""
        return u - np.clip(u, *self._at_points.T)

    def _on(self, u: np.ndarray) -> np.ndarray:
        """Return −1 or 1 at the nodes where u is on an obstacle."""
        size = largest(self._elements.comm, abs(u))
        on = abs(u[:, None] - self.values) <= _TOUCHES * size
        return np.where(on[:, 0], -1.0, on[:, 1])

    def by_cells(self, signs: np.ndarray) -> np.ndarray:
        """Return −1 or 1 for the cells in which most of the nodes have that sign."""
        elements, V = self._elements, self._elements.V
        # A node counts for its basis function's integral. For the vertices of P2 that
        # is not positive, and they may hover just off the obstacle.
        X, weights = elements.cells.rule(2 * elements.degree)
        shares = np.maximum(weights @ tabulate(V, X), 0)
        mean = by_cell(V, signs) @ shares / shares.sum()
        return np.sign(mean) * (abs(mean) > _MOST)

    def contact(self, u: np.ndarray) -> np.ndarray:
        """Return −1 or 1 for the cells in which most of the nodal u touches one."""
        return self.by_cells(self._on(u))

    def touches(self, u: np.ndarray) -> np.ndarray:
        """Return −1 or 1 at the nodes on an obstacle, or amid cells in contact."""
        V, signs = self._elements.V, self._on(u)
        ones = np.ones((*V.cell_node_map().values.shape, 1))
        cells = ones * self.by_cells(signs)[:, None, None]
        around = (summed(V, cells) / summed(V, ones))[:, 0]
        return np.where(signs, signs, np.trunc(around))

    def with_values(self, values: np.ndarray) -> Self:
        """Return the obstacles with other values at the nodes."""
        other = copy.copy(self)
        other.values = values
        return other
