"""A residual as sums over points, where it can be differentiated point by point.

A jet is the matrix of (value, gradient) by (u, g) at a point, flattened. The residual
tested with y is the sum over the points of a load times the jet of y. The loads come
from a scheme's own integrals.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..elements.integrals import Integral
from ..elements.state import state_of_jets
from ..geometry.cells import Cells
from ..kernels.derivatives import jacobian
from ..kernels.equation import Evaluator
from ..kernels.pointwise import Pointwise, shared
from ..kernels.search import no_controls
from ..problems.data.parameters import Parameters
from ..problems.data.reads import data_in
from ..problems.jet import slices, unpack
from ..schemes.galerkin.form import GalerkinIterate
from ..schemes.galerkin.least_squares.discretisation import LeastSquares
from ..schemes.galerkin.weak.discretisation import WeakForm
from ..schemes.sides.side import Side
from ..support.parallel import anywhere, largest
from .differences import SMALL, differential, sizes, slope
from .terms import DifferencedTerm, Term, Terms, may_jump_in_the_control, pullback

_NO_SEEDS = np.empty(0)


class Integrand(ABC):
    """One integral at its quadrature points. Every member is collective."""

    def __init__(self, at: GalerkinIterate, integral: Integral) -> None:
        self.at, self._integral, self.region = at, integral, integral.region
        self.V, self.d, self.comm = at.elements.V, at.elements.d, at.elements.comm
        self.width, self._jets = (1 + self.d) ** 2, self.region.jets(self.V, at.rows)
        self._form, self._θ = at.discretisation, at.discretisation.equation.theta
        self._state = state_of_jets(self._jets, self._θ)

    def seeds(self, rows: np.ndarray) -> np.ndarray:
        """Return the derivatives of y·R by the `loads`, given y with its halos."""
        seeds = np.zeros_like(self.centre)
        jets = self.region.jets(self.V, rows).reshape(-1, self.width)
        seeds[:, : self.width] = self.region.measure[:, None] * jets
        return seeds

    @abstractmethod
    def loads(self, at: GalerkinIterate, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the loads, with planes and weights fitted anew under `at`'s scales.

        A `shift` of the state moves the point at which they are fitted, and not the
        iterate. Further columns hold the readings from which the scales are found.
        """

    @cached_property
    def centre(self) -> np.ndarray:
        """The loads at the iterate."""
        return self.loads(self.at)

    @property
    @abstractmethod
    def through_planes(self) -> Term | DifferencedTerm | None:
        """The loads as they read N's tangent planes, if they do; without seeds."""

    def terms(self, seeds: np.ndarray) -> Terms:
        """Yield the terms of seeds · `loads`."""
        if self.through_planes:
            yield self.through_planes._replace(seeds=seeds)

    def _term(
        self,
        evaluate: Evaluator,
        floor: np.ndarray | None,
        loads: Callable[[np.ndarray], np.ndarray],
    ) -> Term:
        """Return `through_planes`, given the loads for any planes."""
        tangent = evaluate(self._state, floor)
        inputs = [self._state, evaluate.h, shared(0) if floor is None else floor]
        inputs += [evaluate.controls.copy()] * bool(evaluate.equation.controls)
        scales = _scales(tangent, self._state, evaluate.h, self.at.elements.cells)
        along = differential(self.comm, lambda change: loads(tangent + change), scales)
        # The loads are affine in N, which nearly vanishes; it has its own difference.
        of_N = np.eye(tangent.shape[1])[0]
        by_N = along(scales * of_N) / scales[:, :1]

        def then(change: np.ndarray) -> np.ndarray:
            of_value = np.where(by_N != 0, change[:, :1], 0) * by_N
            return of_value + along(np.where(of_N, 0, change))

        return Term(evaluate.kernel, evaluate.points, _NO_SEEDS, inputs, then)

    @cached_property
    def by_state(self) -> list[np.ndarray]:
        """What the frozen matrix omits: the loads' derivatives by each of (u, p, Dg).

        They go through the planes' slopes and the weights, and not through N itself.
        """
        term, equation = self.through_planes, self._form.equation
        if term is None or equation.affine_residual:
            return []
        if isinstance(term, Term):
            changes = jacobian(
                term.kernel, term.points, term.inputs, [equation.jet.state]
            )
            changes[:, 0] = 0
            return [*map(_finite, map(term.then, np.moveaxis(changes, 2, 0)))]
        found, units = [], np.eye(self._state.shape[1])

        def shifted(unit: np.ndarray, step: np.ndarray) -> np.ndarray:
            return self.loads(self.at, step[:, None] * unit)

        for part in (slice(0, 1), *slices(self.d)):
            scale = sizes(self.comm, self._state[:, part])
            for unit in units[part]:
                at = partial(shifted, unit)
                found.append(
                    _finite(slope(self.comm, at, self.centre, scale, rough=True))
                )
        return found

    def transpose(self, seeds: np.ndarray) -> np.ndarray:
        """Return the derivative of loads · seeds by the nodal values, for fixed ℓ."""
        result = self._integral.transposed(seeds[:, : self.width])
        if self.by_state:
            result += _contracted(self.by_state, seeds) @ self._to_state.T
        return self.region.spread(self.V, result.reshape(self._jets.shape))

    @cached_property
    def _to_state(self) -> np.ndarray:
        """The matrix that takes rows of jets to rows of states."""
        jets = np.eye(self.width).reshape(-1, 1 + self.d, 1 + self.d)
        return state_of_jets(jets, self._θ)

    @cached_property
    def _by_linked(self) -> list[np.ndarray]:
        assert self.through_planes
        return [*map(_finite, self.through_planes.changes([self._form.linked]))]

    def by_linked(self, seeds: np.ndarray) -> np.ndarray:
        """Return the derivative of loads · seeds by the nodes' linked values ℓ."""
        assert self.through_planes
        loads = _contracted(self._by_linked, seeds)
        return self.through_planes.points.spread(self._form.linked, 0, loads)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, posinf=0, neginf=0)


def _contracted(changes: list[np.ndarray], seeds: np.ndarray) -> np.ndarray:
    return np.column_stack([np.einsum("pi,pi->p", change, seeds) for change in changes])


class InCells(Integrand):
    """The terms in the cells."""

    def loads(self, at: GalerkinIterate, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the loads, and the readings."""
        tangent = self._form.tangent(self._state + shift, at.stage)
        tangent[:, 0] = self._N
        return self._fitted(at, self._form, tangent)

    @cached_property
    def _N(self) -> np.ndarray:
        return self._form.tangent(self._state, self.at.stage)[:, 0]

    def _fitted(
        self, at: GalerkinIterate, form: Any, tangent: np.ndarray
    ) -> np.ndarray:
        tangent, weights, readings = at.refitted(form, tangent, self._state)
        integral = form.cell_integral(replace(at.linearised, tangent=tangent), weights)
        return np.hstack([integral.loads(self._jets).reshape(-1, self.width), readings])

    @cached_property
    def through_planes(self) -> Term | DifferencedTerm:
        """The loads as they read N's tangent planes; without seeds."""
        at, form = self.at, self._form
        evaluate = form.evaluator(at.stage)

        def values(parameters: Parameters) -> np.ndarray:
            other = form.bind(parameters)
            return self._fitted(at, other, other.tangent(self._state, at.stage))

        if _needs_differences(form):
            return DifferencedTerm(_data_of(form), evaluate.points, _NO_SEEDS, values)
        floor = form.floor(at.stage) if isinstance(form, LeastSquares) else None
        return self._term(evaluate, floor, partial(self._fitted, at, form))

    def terms(self, seeds: np.ndarray) -> Terms:
        """Yield the terms of seeds · `loads`, with that of least squares' floor."""
        form, term = self._form, self.through_planes._replace(seeds=seeds)
        yield term
        if isinstance(form, LeastSquares) and isinstance(term, Term):
            if kernel := form.kernels.most_diffusion:
                kernel(
                    term.points, best := no_controls(form.equation.controls, len(seeds))
                )
                (by_floor,) = pullback(term, [form.equation.jet.floor])
                yield Term(
                    kernel, term.points, (self.at.stage.floor * by_floor.T).T, [best]
                )


class OnSide(Integrand):
    """The terms of one boundary condition."""

    def __init__(self, at: GalerkinIterate, side: Side, integral: Integral) -> None:
        super().__init__(at, integral)
        self._side = side

    def loads(self, at: GalerkinIterate, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the loads."""
        # Each entry of a state has its own entries of a jet, with the factor 0 or 1.
        change = (shift + 0 * self._state) @ self._to_state.T
        return self._fitted(at, self._side, change.reshape(self._jets.shape))

    def _fitted(
        self, at: GalerkinIterate, side: Side, change: np.ndarray | float = 0.0
    ) -> np.ndarray:
        integral = at.refitted_side(side, self._jets + change)
        assert integral
        return integral.loads(self._jets).reshape(-1, self.width)

    @cached_property
    def through_planes(self) -> Term | DifferencedTerm | None:
        """The loads as they read N's tangent planes, if they do; without seeds."""
        at, side = self.at, self._side
        # The image of a map, and a confined side's multiplier, are found by iterations.
        if side.is_nonlinear or not side.is_squared:
            return DifferencedTerm(
                _data_of(side),
                side.patch.inside,
                _NO_SEEDS,
                lambda parameters: self._fitted(at, side.bind(parameters)),
            )
        if isinstance(self._form, LeastSquares):
            return None
        return self._term(
            side.evaluate,
            None,
            lambda T: self._fitted(at, side.with_linearised(tangent=T)),
        )

    def terms(self, seeds: np.ndarray) -> Terms:
        """Yield the terms of seeds · `loads`, with that of the condition's plane."""
        yield from super().terms(seeds)
        if isinstance(self.through_planes, DifferencedTerm):
            return
        side, patch, plane = self._side, self._side.patch, self._side.plane(self._jets)

        def loads(change: np.ndarray) -> np.ndarray:
            moved = side.with_linearised(plane + change.reshape(plane.shape))
            return self._fitted(self.at, moved)

        # The factors of g have the size 1, and the loads are quadratic in the others.
        scales = 1 + abs(plane).reshape(-1, self.d * (self.d + 2))
        then = differential(self.comm, loads, scales)
        yield Term(
            side.plane_kernel, patch.points, seeds, [patch.normals, patch.h], then
        )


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

    That of c is |c| + ε (|A| + |b| L + |c| L²) / L², with the domain's length L, so it
    is positive where c = 0. Those of b and A are alike, with the spacing h for A.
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


def integrands_of(at: GalerkinIterate) -> list[Integrand]:
    """Return the integrand of each integral; the cells come first."""
    sides = {side.patch.region: side for side in at.discretisation.boundary.sides}
    return [
        InCells(at, at.integrals[0]),
        *(OnSide(at, sides[part.region], part) for part in at.integrals[1:]),
    ]
