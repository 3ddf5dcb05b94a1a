"""A residual as sums over points, where it can be differentiated point by point.

A jet is the matrix of (value, gradient) by (u, g) at a point, flattened. The residual
tested with y is the sum over the points of a load times the jet of y. The loads come
from a scheme's own integrals.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..elements.integrals import Integral
from ..elements.state import state_of_jets
from ..geometry.cells import Cells
from ..kernels.equation import Evaluator
from ..kernels.pointwise import Pointwise, shared
from ..kernels.search import no_controls
from ..problems.data.parameters import Parameters
from ..problems.data.reads import data_in
from ..problems.jet import slices, unpack
from ..schemes.discretisation import Linearisation
from ..schemes.sides.side import Side
from ..schemes.weak.discretisation import Residual, WeakForm
from ..support.parallel import anywhere, largest
from .differences import SMALL, contracted, differential, sizes, slope
from .terms import DifferencedTerm, Term, Terms, may_jump_in_the_control

Direction = tuple[np.ndarray, np.ndarray, np.ndarray]
"""A shift that moves the planes, its scale at each point, and its row in the jet."""


class Site(ABC):
    """The quadrature points of one integral, at an iterate. Members are collective."""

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
    def loads(self, at: Linearisation, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the loads, with planes and weights fitted anew under `at`'s scales.

        A `shift` moves the point at which they are fitted, and not the iterate. Further
        columns hold the readings from which the scales are found.
        """

    @abstractmethod
    def terms(self, seeds: np.ndarray) -> Terms:
        """Yield the terms of seeds · `loads`."""

    @abstractmethod
    def _directions(self) -> Iterator[Direction]: ...

    def _term_of_planes(
        self,
        evaluate: Evaluator,
        state: np.ndarray,
        floor: np.ndarray,
        fitted: Callable[[np.ndarray], np.ndarray],
        seeds: np.ndarray,
    ) -> Term:
        """Return the term of N's tangent planes, given the loads for any planes."""
        tangent = evaluate(state, floor)
        inputs = [state, evaluate.h, floor]
        inputs += [evaluate.controls.copy()] * bool(evaluate.equation.controls)
        scales = _scales(tangent, state, evaluate.h, self.at.elements.cells)

        def moved(change: np.ndarray) -> np.ndarray:
            return fitted(tangent + change)

        # The loads are affine in N, which nearly vanishes; it has its own difference.
        of_N = np.eye(tangent.shape[1])[0]
        by_slopes = differential(self.comm, moved, seeds, scales)
        by_N = by_slopes(scales * of_N)[:, None] / scales[:, :1]
        return Term(
            evaluate.kernel,
            evaluate.points,
            lambda change: (
                contracted(by_N, change[:, :1]) + by_slopes(change * (1 - of_N))
            ),
            inputs,
        )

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
        self._state = at.planes.state[:, : -self.d]

    def loads(self, at: Linearisation, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the loads, and the readings."""
        state = self._state + shift
        tangent = at.discretisation.tangent(state, at.stage)
        # The frozen matrix has the change of N itself.
        return self._fitted(at, at.discretisation, tangent, state, same_N=True)

    def _fitted(
        self,
        at: Linearisation,
        form: Any,
        tangent: np.ndarray,
        state: np.ndarray,
        same_N: bool = False,
    ) -> np.ndarray:
        shim = copy.copy(form)
        shim.tangent = lambda *_: tangent
        tangent, weights, readings = at.refitted(shim, state)
        if same_N:
            tangent[:, 0] = at.planes.tangent[:, 0]
        integral = form.cell_integral(replace(at.planes, tangent=tangent), weights)
        return np.hstack([integral.loads(self._jets).reshape(-1, self.width), readings])

    def terms(self, seeds: np.ndarray) -> Terms:
        """Yield the terms of seeds · `loads`."""
        at, state, form = self.at, self._state, self.at.discretisation
        evaluate, stage = form.evaluator(at.stage), at.stage

        def values(parameters: Parameters) -> np.ndarray:
            other = form.bind(parameters)
            return self._fitted(at, other, other.tangent(state, stage), state)

        if _needs_differences(form):
            yield DifferencedTerm(_data_of(form), evaluate.points, seeds, values)
            return
        most = getattr(form, "_most_diffusion", None)
        floor = shared(0) if most is None else stage.floor * most
        fitted = partial(self._fitted, at, form, state=state)
        yield (term := self._term_of_planes(evaluate, state, floor, fitted, seeds))
        if most is not None:
            kernel, points = form.kernels.most_diffusion, evaluate.points
            kernel(points, best := no_controls(form.equation.controls, len(state)))
            (by_floor,) = term.pullback([form.equation.jet.floor])
            yield Term(kernel, points, (stage.floor * by_floor.T).T, [best])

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
        self._side = side

    def loads(self, at: Linearisation, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the loads."""
        jets = self._jets.reshape(-1, self.width) + shift
        return self._fitted(at, self._side, jets.reshape(self._jets.shape))

    def _fitted(self, at: Linearisation, side: Side, jets: np.ndarray) -> np.ndarray:
        integral = at.refitted_side(side, jets)
        assert integral
        return integral.loads(self._jets).reshape(-1, self.width)

    def terms(self, seeds: np.ndarray) -> Terms:
        """Yield the terms of seeds · `loads`."""
        at, side, jets, patch = self.at, self._side, self._jets, self._side.patch

        def values(parameters: Parameters) -> np.ndarray:
            return self._fitted(at, side.bind(parameters), jets)

        # The image of a map, and a confined side's multiplier, are found by iterations.
        if side.bends or not side.is_squared:
            yield DifferencedTerm(_data_of(side), patch.inside, seeds, values)
            return

        def fitted(**members: Any) -> np.ndarray:
            vars(other := copy.copy(side)).update(members)
            return self._fitted(at, other, jets)

        plane = side.plane(jets)
        by_plane = differential(
            self.comm,
            lambda change: fitted(_plane=plane + change.reshape(plane.shape)),
            seeds,
            1 + abs(plane.reshape(-1, self.d * (self.d + 2))),
        )
        yield Term(side.plane_kernel, patch.points, by_plane, [patch.normals, patch.h])
        if isinstance(at, Residual):
            state = state_of_jets(jets, side.equation.theta)
            yield self._term_of_planes(
                side.evaluate,
                state,
                shared(0),
                lambda tangent: fitted(evaluate=lambda _: tangent),
                seeds,
            )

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


def _needs_differences(form: Any) -> bool:
    """Return whether the cells' loads read the data otherwise than by one kernel.

    A map's planes read the ratio of two masses, and the weak form's weights read any
    noise that a control can switch off.
    """
    switched = isinstance(form, WeakForm) and form.upwinding.switched
    return (
        form.equation.up_to_a_constant
        or anywhere(form.elements.comm, switched)
        or may_jump_in_the_control(form.equation)
    )


def _data_of(owner: Any) -> Pointwise:
    """Return a kernel that has all the data of a form's, or a side's, planes."""
    equation = owner.equation
    if not equation.up_to_a_constant:
        return owner.kernels.tangent
    return owner.kernels.data(
        data_in([*equation.expressions, *equation.jet.lookups]), "problem"
    )


def _scales(
    tangent: np.ndarray, state: np.ndarray, h: np.ndarray, cells: Cells
) -> np.ndarray:
    """Return the sizes against which changes in N, c, b and A are small.

    Each of c, b and A counts as at least a part of the others, over the length at which
    it would matter least: that of the domain for c and b, and of a cell for A.
    """
    d, L, tangent = cells.d, cells.length, np.nan_to_num(abs(tangent), posinf=0)
    A, b, c = unpack(tangent, d)
    A, b, c = A.max(axis=(1, 2)), b.max(axis=1), abs(c)
    wide, narrow = A + b * L + c * L**2, A + b * h + c * h**2
    least = np.finfo(float).eps * largest(cells.comm, wide) or 1.0
    wide, narrow = SMALL * wide + least, SMALL * narrow + least
    N = largest(cells.comm, tangent[:, 0] + (tangent[:, 1:] * abs(state)).sum(axis=1))
    columns = 0 * A + (N or 1.0), c + wide / L**2, b + wide / L, A + narrow
    return np.column_stack(columns).repeat([1, 1, d, d * d], axis=1)


def sites_of(at: Linearisation) -> list[Site]:
    """Return the site of each integral; the cells come first."""
    sides = {side.patch.region: side for side in at.discretisation.boundary.sides}
    return [
        InCells(at),
        *(OnSide(at, sides[part.region], part) for part in at.integrals[1:]),
    ]
