"""The residual as a quadrature sum, which is differentiated point by point.

A jet is the matrix of (value, gradient) by (u, g) at a point, flattened. The residual
tested with y is the sum over the points of a load times the jet of y. The loads come
from a scheme's own integrals.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from ufl.classes import Grad

from ..elements.integrals import Integral
from ..elements.state import state_of_jets
from ..geometry.cells import Cells
from ..kernels.derivatives import jacobian
from ..kernels.equation import Evaluator
from ..kernels.search import no_controls
from ..problems.jet import unpack
from ..schemes.galerkin.form import GalerkinIterate
from ..schemes.galerkin.least_squares.discretisation import LeastSquares
from ..schemes.galerkin.weak.discretisation import WeakIterate
from ..schemes.sides.confined import ConfinedSide
from ..schemes.sides.side import Side
from ..support.parallel import largest
from .differences import SMALL, Differential, differential
from .terms import Term, Terms, pullback

_NO_SEEDS = np.empty(0)


class Integrand(ABC):
    """One integral at its quadrature points. Every member is collective.

    Attributes
    ----------
    cell
        The cell of each point.
    """

    def __init__(self, at: GalerkinIterate, integral: Integral) -> None:
        self.at, self._integral, self.region = at, integral, integral.region
        self.V, self.d, self.comm = at.elements.V, at.elements.d, at.elements.comm
        self.width, self._jets = (1 + self.d) ** 2, self.region.jets(self.V, at.rows)
        self._form, self._θ = at.discretisation, at.discretisation.equation.theta
        self._state = state_of_jets(self._jets, self._θ)
        self.cell = at.elements.cell_of

    def seeds(self, rows: np.ndarray) -> np.ndarray:
        """Return the derivatives of y·R by the `loads`, given y with its halos."""
        seeds = np.zeros_like(self.centre)
        jets = self.region.jets(self.V, rows).reshape(-1, self.width)
        seeds[:, : self.width] = self.region.measure[:, None] * jets
        return seeds

    @abstractmethod
    def loads(self, at: GalerkinIterate) -> np.ndarray:
        """Return the loads, with the weights fitted anew under `at`'s scales.

        Further columns hold the pointwise values that define those scales.
        """

    @cached_property
    def centre(self) -> np.ndarray:
        """The loads at the iterate."""
        return self.loads(self.at)

    @property
    @abstractmethod
    def through_tangent(self) -> Sequence[Term]:
        """The loads as they read N's tangent, if they do; without seeds."""

    def terms(self, seeds: np.ndarray) -> Terms:
        """Yield the terms of seeds · `loads`."""
        yield from (term._replace(seeds=seeds) for term in self.through_tangent)

    def _by_tangent(
        self,
        evaluate: Evaluator,
        tangent: np.ndarray,
        loads: Callable[[np.ndarray], np.ndarray],
    ) -> Differential:
        """Return the differential of the loads by N's tangent."""
        scales = _scales(tangent, self._state, evaluate.h, self.at.elements.cells)
        along = differential(self.comm, lambda change: loads(tangent + change), scales)
        # The loads are affine in N, which nearly vanishes; it has its own difference.
        of_N = np.eye(tangent.shape[1])[0]
        by_N = along(scales * of_N) / scales[:, :1]

        def then(change: np.ndarray) -> np.ndarray:
            of_value = np.where(by_N != 0, change[:, :1], 0) * by_N
            return of_value + along(np.where(of_N, 0, change))

        return then

    def _term(
        self,
        evaluate: Evaluator,
        floor: np.ndarray | None,
        loads: Callable[[np.ndarray], np.ndarray],
    ) -> Term:
        """Return the term of N's tangent at the iterate, given the loads for any."""
        then = self._by_tangent(evaluate, evaluate(self._state, floor), loads)
        inputs = [a.copy() for a in evaluate.inputs(self._state, floor)]
        return Term(evaluate.kernel, evaluate.points, _NO_SEEDS, inputs, then)

    def _tangent_by_state(self, term: Term) -> np.ndarray:
        """Return the derivatives of a term's kernel by (u, p, Dg)."""
        by = [self._form.equation.jet.state]
        return jacobian(term.kernel, term.points, term.inputs, by)

    @cached_property
    def by_state(self) -> list[np.ndarray]:
        """What the frozen matrix omits: the loads' derivatives by each of (u, p, Dg).

        They go through N's slopes and the weights, and not through N itself.
        """
        found = []
        for term in () if self._form.equation.affine_residual else self.through_tangent:
            changes = self._tangent_by_state(term)
            changes[:, 0] = 0
            found.append([*map(_finite, map(term.then, np.moveaxis(changes, 2, 0)))])
        return _summed(found)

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
    def _by_linked(self) -> list[list[np.ndarray]]:
        """The loads' derivatives by each linked value, and by any gradient of those."""
        terms, linked, found = self.through_tangent, self._form.linked, []
        for e in linked, Grad(linked):
            read = terms if e in terms[0].kernel.terminals else ()
            changes = (map(_finite, term.changes([e])) for term in read)
            found.append(_summed(changes))
        return found

    def by_linked(self, seeds: np.ndarray) -> np.ndarray:
        """Return the derivative of loads · seeds by the nodes' linked values ℓ."""
        points, linked = self.through_tangent[0].points, self._form.linked
        found = np.zeros((self.V.node_set.size, len(linked)))
        for order, changes in enumerate(self._by_linked):
            if changes:
                found += points.spread(linked, order, _contracted(changes, seeds))
        return found


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, posinf=0, neginf=0)


def _summed(terms: Iterable[Iterable[np.ndarray]]) -> list[np.ndarray]:
    """Return each derivative's sum over the terms."""
    return [np.sum(parts, axis=0) for parts in zip(*terms, strict=True)]


def _contracted(changes: list[np.ndarray], seeds: np.ndarray) -> np.ndarray:
    return np.column_stack([np.einsum("pi,pi->p", change, seeds) for change in changes])


class CellIntegrand(Integrand):
    """The terms in the cells."""

    def loads(self, at: GalerkinIterate) -> np.ndarray:
        """Return the loads, and the readings."""
        return self._fitted(at, self._form.tangent(self._state, at.stage))

    def _fitted(self, at: GalerkinIterate, tangent: np.ndarray) -> np.ndarray:
        tangent, weights, readings = at.refitted(tangent, self._state)
        linearised = replace(at.linearised, tangent=tangent)
        loads = self._form.cell_integral(linearised, weights).loads(self._jets)
        return np.hstack([loads.reshape(-1, self.width), readings])

    @cached_property
    def through_tangent(self) -> list[Term]:
        """The loads as they read N's tangent; without seeds."""
        at, form = self.at, self._form
        floor = form.floor(at.stage) if isinstance(form, LeastSquares) else None
        return [self._term(form.evaluator(at.stage), floor, partial(self._fitted, at))]

    def terms(self, seeds: np.ndarray) -> Terms:
        """Yield the terms of seeds · `loads`, with that of least squares' floor."""
        form, term = self._form, self.through_tangent[0]._replace(seeds=seeds)
        yield term
        if isinstance(form, LeastSquares) and (kernel := form.kernels.most_diffusion):
            kernel(term.points, best := no_controls(form.equation.controls, len(seeds)))
            (by_floor,) = pullback(term, [form.equation.jet.floor])
            by_diffusion = (self.at.stage.floor * by_floor.T).T
            yield Term(kernel, term.points, by_diffusion, [best])


class SideIntegrand(Integrand):
    """The terms of a condition B = 0."""

    def __init__(self, at: GalerkinIterate, side: Side, integral: Integral) -> None:
        super().__init__(at, integral)
        self._side, self.cell = side, side.patch.cell

    def loads(self, at: GalerkinIterate) -> np.ndarray:
        """Return the loads."""
        return self._fitted(at, self._side)

    def _fitted(self, at: GalerkinIterate, side: Side) -> np.ndarray:
        integral = at.refitted_side(side, self._jets)
        assert integral
        return integral.loads(self._jets).reshape(-1, self.width)

    def _with_tangent(self, tangent: np.ndarray) -> np.ndarray:
        return self._fitted(self.at, self._side.with_linearised(tangent=tangent))

    @cached_property
    def through_tangent(self) -> list[Term]:
        """The loads as they read N's tangent, if they do; without seeds."""
        if isinstance(self._form, LeastSquares):
            return []
        return [self._term(self._side.evaluate, None, self._with_tangent)]

    def terms(self, seeds: np.ndarray) -> Terms:
        """Yield the terms of seeds · `loads`, with that of the condition's plane."""
        yield from super().terms(seeds)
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


class ConfinedSideIntegrand(SideIntegrand):
    """The terms of a state constraint, which has N at a mixture of two controls."""

    at: WeakIterate
    _side: ConfinedSide

    @cached_property
    def through_tangent(self) -> list[Term]:
        """The loads as they read the tangent at each end of the `Bracket`.

        The multiplier μ stays fixed, and the mixture moves so that b·n stays 0. By the
        envelope theorem that leaves N's own derivative, the Lagrangian's, as it is.
        """
        side = self._side
        found = side.bracket(self._state, self.at.interior)
        evaluate, n = side.evaluate, side.patch.normals
        by_tangent = self._by_tangent(evaluate, found.tangent, self._with_tangent)
        (rise,) = np.diff(found.tangents, axis=0)
        (gap,) = np.diff(found.outward, axis=0)
        by_outward = rise / np.where(gap > 0, gap, np.inf)[:, None]
        by_outward[:, 0] = 0

        def then(share: np.ndarray, change: np.ndarray) -> np.ndarray:
            outward = np.einsum("pi,pi->p", unpack(change, self.d)[1], n)
            return by_tangent(share[:, None] * (change - outward[:, None] * by_outward))

        terms = []
        for end, share in enumerate([1 - found.share, found.share]):
            best, state = side.at_end(found, end, self._state)
            inputs, along = best.inputs(state), partial(then, share)
            terms.append(Term(best.kernel, best.points, _NO_SEEDS, inputs, along))
        return terms

    def terms(self, seeds: np.ndarray) -> Terms:
        """Yield the terms of seeds · `loads`; there is no B."""
        return Integrand.terms(self, seeds)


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
