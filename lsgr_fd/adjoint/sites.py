"""A residual as sums over points, where it can be differentiated point by point.

A jet is the matrix of (value, gradient) by (u, g) at a point, flattened. The residual
tested with y is the sum over the points of a load times the jet of y. The loads come
from a scheme's own integrals.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..elements.integrals import Integral
from ..elements.state import state_of_jets
from ..geometry.points import Points
from ..problems.jet import slices
from ..schemes.discretisation import Linearisation
from ..schemes.sides.side import Side
from .differences import sizes, slope

Direction = tuple[np.ndarray, np.ndarray, np.ndarray]
"""A shift that moves the planes, its scale at each point, and its row in the jet."""


class Site(ABC):
    """The quadrature points of one integral, at an iterate. Members are collective.

    Attributes
    ----------
    samplers
        The sets of points, row for row, at which Functions are read.
    """

    samplers: list[Points]

    def __init__(self, at: Linearisation, integral: Integral) -> None:
        self.at, self._integral, self.region = at, integral, integral.region
        self.V, self.d, self.comm = at.elements.V, at.elements.d, at.elements.comm
        self.width, self._jets = (1 + self.d) ** 2, self.region.jets(self.V, at.rows)

    def seeds(self, rows: np.ndarray) -> np.ndarray:
        """Return the derivatives of y·R by the `loads`, given y with its halos."""
        seeds = np.zeros_like(self.centre)
        jets = self.region.jets(self.V, rows).reshape(-1, self.width)
        seeds[:, : self.width] = self.region.measure[:, None] * jets
        return seeds

    @abstractmethod
    def loads(
        self, at: Linearisation, shift: np.ndarray | None = None, reread: bool = False
    ) -> np.ndarray:
        """Return the loads, with planes and weights fitted anew under `at`'s scales.

        A `shift` moves the point at which they are fitted, and not the iterate. Further
        columns hold the readings from which the scales are found.
        """

    @abstractmethod
    def _directions(self) -> Iterator[Direction]: ...

    @cached_property
    def centre(self) -> np.ndarray:
        """The loads at the iterate."""
        return self.loads(self.at)

    @cached_property
    def bends(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """What the frozen matrix omits: rows in the jet, and derivatives by them."""
        found = []
        for unit, scale, row in self._directions():

            def shifted(step: np.ndarray, unit: np.ndarray = unit) -> np.ndarray:
                return self.loads(self.at, step[:, None] * unit)

            change = slope(self.comm, shifted, self.centre, scale, rough=True)
            found.append((row, np.nan_to_num(change, posinf=0, neginf=0)))
        return found

    def transpose(self, seeds: np.ndarray) -> np.ndarray:
        """Return the whole derivative of loads · seeds by the nodal values."""
        result = self._integral.transposed(seeds[:, : self.width])
        if self.bends:
            sums = [np.einsum("pi,pi->p", change, seeds) for _, change in self.bends]
            result += np.transpose(sums) @ np.array([row for row, _ in self.bends])
        return self.region.spread(self.V, result.reshape(self._jets.shape))


class InCells(Site):
    """The terms in the cells."""

    def __init__(self, at: Linearisation) -> None:
        super().__init__(at, at.integrals[0])
        self.samplers = [at.elements.points]

    def loads(
        self, at: Linearisation, shift: np.ndarray | None = None, reread: bool = False
    ) -> np.ndarray:
        """Return the loads, and the readings."""
        form = (
            at.discretisation.bind(at.planes.equation.parameters)
            if reread
            else at.discretisation
        )
        state = at.planes.state[:, : -self.d]
        tangent, weights, readings = at.refitted(
            form, state if shift is None else state + shift
        )
        if shift is not None:
            # The frozen matrix has the change of N itself.
            tangent[:, 0] = at.planes.tangent[:, 0]
        integral = form.cell_integral(replace(at.planes, tangent=tangent), weights)
        return np.hstack([integral.loads(self._jets).reshape(-1, self.width), readings])

    def _directions(self) -> Iterator[Direction]:
        planes = self.at.planes
        if planes.equation.affine_residual:
            return
        jets = np.eye(self.width).reshape(-1, 1 + self.d, 1 + self.d)
        to_state = state_of_jets(jets, planes.equation.theta).T
        units = np.eye(len(to_state))
        read = np.any(self.comm.allgather(planes.tangent[:, 1:].any(axis=0)), axis=0)
        for part in (slice(0, 1), *slices(self.d)):
            scale = sizes(self.comm, planes.state[:, part])
            for i in np.arange(len(units))[part][read[part]]:
                yield units[i], scale, to_state[i]


class OnSide(Site):
    """The terms of one boundary condition."""

    def __init__(self, at: Linearisation, side: Side, integral: Integral) -> None:
        super().__init__(at, integral)
        self._side, self.samplers = side, side.samplers

    def loads(
        self, at: Linearisation, shift: np.ndarray | None = None, reread: bool = False
    ) -> np.ndarray:
        """Return the loads."""
        jets = (
            self._jets
            if shift is None
            else self._jets + shift.reshape(self._jets.shape)
        )
        integral = at.refitted_side(
            self._side.bind(self._side.equation.parameters) if reread else self._side,
            jets,
        )
        assert integral
        return integral.loads(self._jets).reshape(-1, self.width)

    def _directions(self) -> Iterator[Direction]:
        if not self.at.discretisation.bends(self._side):
            return
        units, jets = np.eye(self.width), self._jets.reshape(-1, self.width)
        index = np.arange(self.width).reshape(1 + self.d, -1)
        # u, ∇u, g and Dg each have their own units.
        for part in (index[:1, 0], index[1:, 0], index[0, 1:], index[1:, 1:].ravel()):
            scale = sizes(self.comm, jets[:, part])
            for i in part:
                yield units[i], scale, units[i]


def sites_of(at: Linearisation) -> list[Site]:
    """Return the site of each integral; the cells come first."""
    sides = {side.patch.region: side for side in at.discretisation.boundary.sides}
    return [
        InCells(at),
        *(OnSide(at, sides[part.region], part) for part in at.integrals[1:]),
    ]
