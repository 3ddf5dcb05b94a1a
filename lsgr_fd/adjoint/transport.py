"""The integrands of least squares for a transport map.

UFL differentiates N, and the source's mass. The target set has no formula that it could
differentiate: only the sign of `level_set` counts, and bisections find the set's gauge
B and the points of its quadrature rule. So what is read from the target as a whole is
differenced, by Constants alone.
"""

from functools import cached_property, partial

import numpy as np

from ..kernels.derivatives import jacobian
from ..kernels.equation import Evaluator
from ..kernels.pointwise import Pointwise
from ..problems.data.parameters import Parameters
from ..problems.jet import slices
from ..support.parallel import total
from ..transport.densities import Marginals
from ..transport.problem import placeholders
from ..transport.second_boundary import SecondBoundarySide
from .differences import by_position
from .integrals import CellIntegrand, SideIntegrand
from .terms import DifferencedTerm, Term, Terms, pullback


def _data_of_the_target(side: SecondBoundarySide) -> Pointwise:
    return side.kernels.data(side.densities.given.data_of_the_target, "target")


def _looked_up(evaluate: Evaluator, p: np.ndarray) -> np.ndarray:
    """Return all the lookups side by side, a row to a point."""
    parts = (a.reshape(len(p), a.shape[1] * a.shape[2]) for a in evaluate.looked_up(p))
    return np.hstack([p[:, :0], *parts])


class TransportCellIntegrand(CellIntegrand):
    """The terms in the cells. N reads `Placeholders.scales`, and the `lookups` at p."""

    def _tangent_by_state(self, term: Term) -> np.ndarray:
        """Return the derivatives by (u, p, Dg), with those through the lookups."""
        found, form = super()._tangent_by_state(term), self._form
        if lookups := [*form.equation.jet.lookups.values()]:
            p, h = slices(self.d)[0], form.boundary.sides[0].densities.blur.width
            looked_up = partial(_looked_up, form.evaluator(self.at.stage))
            by_p = by_position(self.comm, looked_up, self._state[:, p], h)
            found[:, :, p] += (
                jacobian(term.kernel, term.points, term.inputs, lookups) @ by_p
            )
        return found

    def terms(self, seeds: np.ndarray) -> Terms:
        """Yield the terms of seeds · `loads`, with those of the two masses."""
        yield (term := self.through_tangent[0]._replace(seeds=seeds))
        (side,), elements = self._form.boundary.sides, self.at.elements
        densities: Marginals = side.densities
        scales, lookups = placeholders(self.d).scales, side.equation.jet.lookups
        loads = np.hstack(pullback(term, [scales, *lookups.values()]))
        # κ is the target's mass over the source's.
        *_, κ = term.kernel.parameters[scales]
        by_mass = -total(self.comm, loads[:, len(scales) - 1]) * κ / densities.mass
        source = side.kernels.data([densities.given.source], "source")
        yield Term(source, elements.points, by_mass * elements.measure[:, None])
        evaluate = self._form.evaluator(self.at.stage)
        p = self._state[:, slices(self.d)[0]]

        def of_the_target(parameters: Parameters) -> np.ndarray:
            other = densities.bind(parameters)
            values = other.scales(1, blurs=False)
            values[-1] *= other.mass / densities.mass
            looked_up = _looked_up(evaluate.bind(parameters), p)
            return np.hstack([np.tile(values, (len(p), 1)), looked_up])

        yield DifferencedTerm(
            _data_of_the_target(side), elements.points, loads, of_the_target
        )


class SecondBoundaryIntegrand(SideIntegrand):
    """The terms of the second boundary condition, whose B is not affine in g."""

    _side: SecondBoundarySide

    @cached_property
    def by_state(self) -> list[np.ndarray]:
        """The loads' derivatives by (u, p, Dg) through the slope of B; here p is g."""

        def loads(g: np.ndarray) -> np.ndarray:
            jets = self._jets.copy()
            jets[:, 0, 1:] = g
            integral = self._form.side_integral(self._side, jets)
            return integral.loads(self._jets).reshape(-1, self.width)

        p, h = slices(self.d)[0], self._side.densities.blur.width
        found = np.zeros((*self.centre.shape, self._state.shape[1]))
        found[..., p] = by_position(self.comm, loads, self._state[:, p], h)
        return [*np.moveaxis(found, 2, 0)]

    def terms(self, seeds: np.ndarray) -> Terms:
        """Yield the term of seeds · `loads`."""
        yield DifferencedTerm(
            _data_of_the_target(side := self._side),
            side.patch.inside,
            seeds,
            lambda parameters: self._fitted(self.at, side.bind(parameters)),
        )
