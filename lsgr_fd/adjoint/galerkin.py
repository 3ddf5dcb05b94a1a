"""The derivatives of a functional of the solution, from one transposed solve.

With R(z, m) = 0 and (∂R/∂z)ᵀy = ∂J/∂z, the derivative of J by a datum m is −y·∂R/∂m.
Both derivatives of R count the planes and the weights as functions of z and m.
"""

from functools import partial
from typing import Any

import numpy as np

from ..geometry.fields import with_halos
from ..geometry.points import Points
from ..kernels.equation import Kernels
from ..problems.data.parameters import Parameters
from ..schemes.galerkin.form import GalerkinIterate
from ..schemes.galerkin.scheme import GalerkinScheme
from ..schemes.scheme import Guess
from ..schemes.sides.boundary import Boundary
from ..schemes.sides.dirichlet import DirichletSide
from ..solvers.frozen import FrozenSystem
from ..support.parallel import total
from .integrals import Integrand, integrands_of
from .terms import DifferencedTerm, Term, Terms, data_of_moves

# The step in a scale's logarithm. Its effect is a small correction, so one side will
# do.
_STEP = 1e-6


class _Field:
    """The transposed derivatives of one field's rows R; y is its adjoint state."""

    def __init__(self, at: GalerkinIterate) -> None:
        self.form, self._elements = at.discretisation, at.elements
        self._integrands = integrands = integrands_of(at)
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
        found = [s.by_linked(seeds) for s, seeds in self.seeds(y) if s.through_planes]
        return np.sum(found, axis=0)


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
        elements, count = self._elements, len(self._fields)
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
            found[:, :count] += field.form.linked_transposed(field.by_linked(own))
        return found

    def terms(self) -> Terms:
        """Yield the terms of J."""
        elements, count = self._elements, len(self._fields)
        touches = self._system.touches.reshape(-1, count, 2)
        for j, y in enumerate(elements.regimes(-self._y)):
            field, reactions = self._fields[j], self._reactions[:, [j]]
            for integrand, seeds in field.seeds(y):
                yield from integrand.terms(seeds)
            form, nodes = field.form, elements.nodes
            yield from dirichlet_terms(form.boundary, reactions)
            yield from obstacle_terms(form.kernels, nodes, reactions * touches[:, j])
            if form.linked is not None and (data := data_of_moves(form.equation)):
                linked = partial(_linked, form, self._z[:, :count])
                kernel = form.kernels.data(data, "jumps")
                yield DifferencedTerm(kernel, nodes, field.by_linked(y), linked)


def _linked(form: Any, u: np.ndarray, parameters: Parameters) -> np.ndarray:
    return form.bind(parameters).links(u)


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
