"""The derivatives of a functional of the solution, from one transposed solve.

With R(z, m) = 0 and (∂R/∂z)ᵀy = ∂J/∂z, the derivative of J by a datum m is −y·∂R/∂m.
Both derivatives of R count A, b, c and the weights as functions of z and m.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ..geometry.fields import function_of, with_halos
from ..geometry.points import Location, Points
from ..kernels.equation import Kernels
from ..kernels.pointwise import shared
from ..schemes.coupling.formulas import chunks, destinations
from ..schemes.galerkin.form import GalerkinIterate
from ..schemes.galerkin.scheme import GalerkinScheme
from ..schemes.galerkin.weak.discretisation import WeakIterate
from ..schemes.galerkin.weak.switching import ExtremeDiffusions
from ..schemes.scheme import Guess
from ..schemes.sides.boundary import Boundary
from ..schemes.sides.confined import ConfinedSide
from ..schemes.sides.dirichlet import DirichletSide
from ..solvers.frozen import FrozenSystem
from ..support.parallel import anywhere, largest, total
from ..transport.second_boundary import SecondBoundarySide
from .differences import by_position, contracted
from .integrals import CellIntegrand, ConfinedSideIntegrand, Integrand, SideIntegrand
from .landings import beyond_terms
from .terms import Term, Terms, pullback
from .transport import SecondBoundaryIntegrand, TransportCellIntegrand

# The step in a scale's logarithm. Its effect is a small correction, so one side will
# do.
_STEP = 1e-6
# 1/γ is the larger of the diffusion and of the most that a control can switch off, and
# the two often tie. Either branch of the maximum gives the derivative, if every term
# takes the same. So the first is preferred by this margin: three steps of a difference.
_MARGIN = 3e-4


def _integrands_of(at: GalerkinIterate) -> Iterator[Integrand]:
    """Yield the integrand of each integral; the cells come first."""
    cells, *others = at.integrals
    form = at.discretisation
    yield (TransportCellIntegrand if form.equation.up_to_a_constant else CellIntegrand)(
        at, cells
    )
    sides = {side.patch.region: side for side in form.boundary.sides}
    for integral in others:
        match side := sides[integral.region]:
            case SecondBoundarySide():
                yield SecondBoundaryIntegrand(at, side, integral)
            case ConfinedSide():
                yield ConfinedSideIntegrand(at, side, integral)
            case _:
                yield SideIntegrand(at, side, integral)


def _with_upwinding(at: Any, **changes: Any) -> WeakIterate:
    upwinding = replace(at.interior.upwinding, **changes)
    return replace(at, interior=replace(at.interior, upwinding=upwinding))


class _Field:
    """The transposed derivatives of one field's rows R; y is its adjoint state."""

    def __init__(self, at: GalerkinIterate) -> None:
        self.form, self._elements = at.discretisation, at.elements
        self._switches = isinstance(at, WeakIterate) and anywhere(
            at.elements.comm, at.interior.upwinding.switched
        )
        if self._switches:
            at = _with_upwinding(at, margin=_MARGIN)
        self._at = at
        self._integrands = integrands = [*_integrands_of(at)]
        readings = integrands[0].centre[:, integrands[0].width :]
        self._scales = [
            (
                column,
                slopes,
                [
                    (integrand.loads(other) - integrand.centre) / _STEP
                    for integrand in integrands
                ],
            )
            for column, slopes, other in at.rescaled(readings, 1 + _STEP)
        ]

    def seeds(self, y: np.ndarray) -> list[tuple[Integrand, np.ndarray]]:
        """Return each integrand, with the derivatives of y·R by its `loads`."""
        rows = with_halos(self._elements.V, y)
        seeds = [integrand.seeds(rows) for integrand in self._integrands]
        for column, slopes, changes in self._scales:
            change = total(self._elements.comm, sum(map(np.vdot, seeds, changes)))
            seeds[0][:, self._integrands[0].width + column] = change * slopes
        return [*zip(self._integrands, seeds, strict=True)]

    def by_linked(self, y: np.ndarray) -> np.ndarray:
        """Return the derivative of y·R by the linked values ℓ, by (node, link)."""
        found = [s.by_linked(seeds) for s, seeds in self.seeds(y) if s.through_tangent]
        return np.sum(found, axis=0)

    def terms(self, y: np.ndarray) -> Terms:
        """Yield the terms of y·R, for fixed ℓ."""
        seeds = self.seeds(y)
        for integrand, own in seeds:
            yield from integrand.terms(own)
        if self._switches:
            yield from self._of_switched_noise(seeds)

    def _of_switched_noise(self, seeds: list[tuple[Integrand, np.ndarray]]) -> Terms:
        """Yield the terms through each cell's largest `ExtremeDiffusions.noise`."""
        elements, switched = self._elements, self.form.upwinding.switched
        perturbed = _with_upwinding(self._at, switched=(1 + _STEP) * switched)
        cell, count = elements.cell_of, elements.cells.count
        by_logarithm = np.zeros(count)
        for integrand, own in seeds:
            change = (integrand.loads(perturbed) - integrand.centre) / _STEP
            by_logarithm += np.bincount(integrand.cell, contracted(own, change), count)
        found = ExtremeDiffusions(self.form.evaluator(self._at.stage), self.form.metric)
        attains = (found.noise == found.switched[cell]) & (found.noise > 0)
        sums = np.bincount(cell, attains * found.noise, count)
        by_noise = by_logarithm[cell] / np.where(attains, sums[cell], np.inf)
        kernel = found.kernel.bind(self.form.equation.parameters)
        term = Term(kernel, elements.points, by_noise[:, None], found.inputs)
        by_tangents = pullback(term, kernel.symbols[:2])
        for best, state, loads in zip(
            found.evaluators, found.states, by_tangents, strict=True
        ):
            yield Term(best.kernel, best.points, loads, best.inputs(state))


class GalerkinAdjoint:
    """The adjoint state of a functional J. Every method is collective.

    Parameters
    ----------
    scheme, solution
        A scheme that has read the data, and its solution for them.
    loads
        The derivatives of J by the solution's u and g, a row to a node.
    by_constant
        That by the ergodic constant.
    """

    def __init__(
        self,
        scheme: GalerkinScheme,
        solution: Guess,
        loads: np.ndarray,
        by_constant: float,
    ) -> None:
        self._elements, self._z = scheme.elements, solution.z
        at = scheme.form.linearise(solution.z, solution.stage)
        self._system = system = FrozenSystem(scheme.form.structure, at, scheme.newton)
        self._fields = [*map(_Field, at.parts)]
        if scheme.equation.has_mean_zero:
            # The mean of u is taken off it, and, times the discount, is part of λ.
            share = at.stage.discount * by_constant - total(system.comm, loads[:, 0])
            loads[:, 0] += share * scheme.elements.mean_weights
        self._y = system.solve(self._transpose, loads, transposed=True)
        # The derivative of J by the values at which u is given.
        by_u = (loads - self._transpose(self._y))[:, : len(at.parts)]
        self._reactions = by_u * system.fixed.reshape(by_u.shape)

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        elements = self._elements
        pairs = [*zip(self._fields, elements.regimes(y), strict=True)]
        found = elements.joined(
            [
                np.sum(
                    [
                        integrand.transpose(seeds)
                        for integrand, seeds in field.seeds(own)
                    ],
                    axis=0,
                )
                for field, own in pairs
            ]
        )
        for field, own in (pair for pair in pairs if pair[0].form.linked is not None):
            found += field.form.linked_transposed(field.by_linked(own))
        return found

    def terms(self) -> Terms:
        """Yield the terms of J."""
        elements, count = self._elements, len(self._fields)
        touches = self._system.touches.reshape(-1, count, 2)
        for j, y in enumerate(elements.regimes(-self._y)):
            field, reactions = self._fields[j], self._reactions[:, [j]]
            yield from field.terms(y)
            form, nodes = field.form, elements.nodes
            yield from dirichlet_terms(form.boundary, reactions)
            yield from obstacle_terms(form.kernels, nodes, reactions * touches[:, j])
            if form.linked is not None and form.links.formulas:
                yield from _landing_terms(form, self._z[:, j], field.by_linked(y))


def _landing_terms(form: Any, u: np.ndarray, by_linked: np.ndarray) -> Terms:
    """Yield those of a regime's jumps, given J's derivatives by ℓ at its nodes."""
    links, nodes = form.links, form.elements.nodes
    slopes = cache(partial(_slopes_at_landings, form, u))

    def then(link: int, size: int, change: np.ndarray) -> np.ndarray:
        return contracted(slopes(link)[:, size], change)[:, None]

    for k, formula in links.formulas.items():
        landed, node, shares = links.beyond[k]
        loads = shares * by_linked[node, k]
        yield from beyond_terms(form.boundary, landed, loads[:, None])
        rule = links.rules[k]
        for i, (size, weight) in enumerate(zip(rule.sizes, rule.weights, strict=True)):
            seeds, along = weight * by_linked[:, [k]], partial(then, k, i)
            yield Term(formula.kernel, nodes, seeds, [shared(size)], along)


def _slopes_at_landings(form: Any, u: np.ndarray, link: int) -> np.ndarray:
    """Return the gradient of the value after a jump, by (node, size, axis)."""
    elements, comm = form.elements, form.elements.comm
    formula, rule = form.links.formulas[link], form.links.rules[link]
    f, h = function_of(elements.V, u), -largest(comm, -elements.cells.sizes)

    def value(y: np.ndarray) -> np.ndarray:
        landed = form.landings(y)
        inside = Location(elements.mesh, landed.stops).values(f)[:, 0]
        return np.where(landed.side < 0, inside, landed.given(form.boundary))[:, None]

    found = np.zeros((len(u), len(rule.sizes), elements.d))
    for rows in chunks(comm, *found.shape[:2]):
        y = destinations(formula.of_nodes(rows), rule, comm)
        slopes = by_position(comm, value, y.reshape(-1, elements.d), h)
        found[rows] = slopes.reshape(y.shape)
    return found


def dirichlet_terms(boundary: Boundary, reactions: np.ndarray) -> Terms:
    """Yield those of Dirichlet data, given J's derivatives by u where it is given."""
    for side in (side for side in boundary.sides if isinstance(side, DirichletSide)):
        nodes, points = side.patch.nodes
        own = nodes[nodes < len(reactions)]
        kernel = side.kernels.data(side.patch.given.values, "dirichlet")
        yield Term(kernel, points, reactions[own] / boundary.counts[own, None])


def obstacle_terms(kernels: Kernels, points: Points, seeds: np.ndarray) -> Terms:
    """Yield those of obstacles, given J's derivatives by the lower and the upper."""
    for name, obstacle in kernels.equation.obstacles.items():
        column = int(name == "upper_obstacle")
        yield Term(kernels.data([obstacle], name), points, seeds[:, [column]])
