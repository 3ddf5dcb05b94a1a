"""Masses at a chain's nodes, from and to densities. Every method is collective.

A node's mass is spread as its hat function on the small simplices that join the nodes.
"""

from functools import cached_property
from itertools import product

import numpy as np
from FIAT import ufc_simplex
from finat.quadrature import make_quadrature
from firedrake import Function, FunctionSpace

from ..elements.elements import Elements
from ..geometry.cells import broken_family, determinant, reference_nodes, tabulate
from ..geometry.fields import by_cell, function_of, summed
from ..geometry.points import Points
from ..stencils.node_set import parts_of
from ..support.parallel import total

# A polynomial of degree k is tested for its sign at so many times k parts of each edge.
_PARTS = 6
# Lumping the mass, and then spreading it as hats, blurs a density by this part of the
# hats' overlap. Antidiffusion undoes that; above 5/6 it could leave a mass negative.
_ANTIDIFFUSION = 3 / 4
# Keeps 0 / 0 away, and is far below any density.
_TINY = 1e-200


class HatFunctions:
    """The hat functions of u's nodes. A density is given by (cell, coefficient).

    Attributes
    ----------
    W
        The space of densities: discontinuous, and of u's degree.
    """

    def __init__(self, elements: Elements) -> None:
        self.elements = elements
        cells = elements.cells
        d = elements.d
        k = elements.degree
        self.W = FunctionSpace(elements.mesh, broken_family(elements.mesh), k)
        parts, nodes = parts_of(cells, elements.V), reference_nodes(elements.V)
        rule = make_quadrature(ufc_simplex(d), 2 * k + 2 * (not cells.affine))
        inner = np.array(rule.point_set.points)
        shares = np.column_stack([1 - inner.sum(axis=1), inner])
        self._X = (shares @ nodes[parts]).reshape(-1, d)
        self._hats = (shares @ np.eye(len(nodes))[parts]).reshape(-1, len(nodes))
        sizes = abs(determinant(nodes[parts[:, 1:]] - nodes[parts[:, :1]]))
        self._measure = cells.measure(self._X, np.outer(sizes, rule.weights).ravel())
        self.volumes = self.masses(np.ones(self._measure.size))

    @cached_property
    def points(self) -> Points:
        """Those at which a density is read."""
        cells = self.elements.cells
        x = cells.points(self._X).reshape(-1, cells.d)
        return Points(cells.mesh, x, rule=(np.arange(cells.count), self._X))

    def masses(self, values: np.ndarray) -> np.ndarray:
        """Return the masses at this rank's nodes, given a density at the `points`."""
        local = (self._measure * values.reshape(self._measure.shape)) @ self._hats
        return summed(self.elements.V, local[..., None])[:, 0]

    def by_values(self, loads: np.ndarray) -> np.ndarray:
        """Return the transpose of `masses`, applied to loads."""
        return (
            self._measure * (by_cell(self.elements.V, loads) @ self._hats.T)
        ).ravel()

    @cached_property
    def _projection(self) -> np.ndarray:
        """The coefficients of each hat's projection: (cell or 1, coefficient, hat)."""
        table = tabulate(self.W, self._X)
        measure = self._measure[:1] if self.elements.cells.affine else self._measure
        tested = measure[:, None] * table.T
        return np.linalg.solve(tested @ table, tested @ self._hats)

    @cached_property
    def _integrals(self) -> np.ndarray:
        return self._measure @ tabulate(self.W, self._X)

    @cached_property
    def _tests(self) -> np.ndarray:
        """The basis at the points where a density may not be negative."""
        cells = self.elements.cells
        parts = _PARTS * self.elements.degree // max(self.elements.d - 1, 1)
        X = np.array([*product(range(parts + 1), repeat=cells.d)])
        return tabulate(
            self.W,
            X[(X.sum(axis=1) <= parts) | (len(cells.vertices) > cells.d + 1)] / parts,
        )

    def projected(self, masses: np.ndarray) -> np.ndarray:
        """Return the density of masses at this rank's nodes."""
        V = self.elements.V
        a, b, overlaps = self._pairs(masses)
        moved = summed(V, (overlaps * (a - b) * a * b).sum(axis=2, keepdims=True))[:, 0]
        nodal = by_cell(V, (masses + moved) / self.volumes)
        return (self._projection @ nodal[..., None])[..., 0]

    @cached_property
    def _overlaps(self) -> np.ndarray:
        return (self._measure[:, None] * self._hats.T) @ self._hats

    def _pairs(self, masses: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the densities a and b at each pair of a cell's nodes, and a factor.

        As antidiffusion, the factor times (a − b) a b moves to the first node.
        """
        nodal = by_cell(self.elements.V, masses / self.volumes)
        a, b = nodal[:, :, None], nodal[:, None]
        return a, b, 2 * _ANTIDIFFUSION * self._overlaps / (a**2 + b**2 + _TINY)

    def by_cells(self, density: np.ndarray) -> np.ndarray:
        """Return the mass in each cell."""
        return (self._integrals * density).sum(axis=1)

    def _lowest(self, density: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return each cell's mean, the basis at its minimum, and mean − minimum.

        The last is infinite where the minimum is not negative.
        """
        mean = self.by_cells(density) / self._integrals.sum(axis=1)
        basis = self._tests[(density @ self._tests.T).argmin(axis=1)]
        low = (basis * density).sum(axis=1)
        return (
            mean[:, None],
            basis,
            np.where(low < np.minimum(mean, 0), mean - low, np.inf)[:, None],
        )

    def positive(self, density: np.ndarray) -> np.ndarray:
        """Return a density made ≥ 0 by Zhang and Shu's scaling about cell means."""
        mean, _, span = self._lowest(density)
        return np.where(
            np.isinf(span), density, mean + mean / span * (density - mean)
        ) * (mean > 0)

    def by_masses(self, masses: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """Return the transposed derivative of `positive` after `projected`."""
        mean, basis, span = self._lowest(density := self.projected(masses))
        θ = mean / span
        along = (loads * (density - mean)).sum(axis=1, keepdims=True) / span
        on_mean = (1 - θ) * (loads.sum(axis=1, keepdims=True) + along)
        shares = self._integrals / self._integrals.sum(axis=1, keepdims=True)
        scaled = θ * (loads + along * basis) + on_mean * shares
        loads = np.where(np.isinf(span), loads, scaled)
        V = self.elements.V
        a, b, overlaps = self._pairs(masses)
        on_hats = self._projection.swapaxes(1, 2) @ loads[..., None]
        loads = summed(V, on_hats)[:, 0] / self.volumes
        nodal = by_cell(V, loads)
        by_a = b * (2 * a - b - 2 * a**2 * (a - b) / (a**2 + b**2 + _TINY))
        moved = (overlaps * by_a * (nodal[:, :, None] - nodal[:, None])).sum(
            axis=2, keepdims=True
        )
        return loads + summed(V, moved)[:, 0] / self.volumes

    def function(self, density: np.ndarray) -> Function:
        """Return a density as a Function."""
        return function_of(
            self.W, self.elements.cells.at_nodes(self.W, density), "density"
        )

    def distance(self, first: np.ndarray, second: np.ndarray) -> float:
        """Return the mass that must move between cells, given the masses in them."""
        return total(self.elements.comm, abs(first - second)) / 2
