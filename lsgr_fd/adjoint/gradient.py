"""The derivatives of a functional of the solution, from one transposed solve.

With R(z, m) = 0 and (∂R/∂z)ᵀy = ∂J/∂z, the derivative of J by a datum m is −y·∂R/∂m.
Both derivatives of R count the planes and the weights as functions of z and m.
"""

import numpy as np

from ..geometry.fields import with_halos
from ..geometry.points import Points
from ..kernels.equation import Kernels
from ..schemes.galerkin import Galerkin
from ..schemes.scheme import Guess
from ..schemes.sides.boundary import Boundary
from ..schemes.sides.dirichlet import DirichletSide
from ..solvers.frozen import FrozenSystem
from ..support.parallel import total
from .sites import sites_of
from .terms import Term, Terms

# The step in a scale's logarithm. Its effect is a small correction, so one side will
# do.
_STEP = 1e-6


class Adjoint:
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
        self, scheme: Galerkin, solution: Guess, loads: np.ndarray, by_constant: float
    ) -> None:
        self._form, self._elements = scheme.form, scheme.elements
        self._at = at = scheme.form.linearise(solution.z, solution.stage)
        self._system = system = FrozenSystem(scheme.form.structure, at, scheme.newton)
        self._sites = sites = sites_of(at)
        readings = sites[0].centre[:, sites[0].width :]
        self._scales = [
            (
                column,
                slopes,
                [(site.loads(other) - site.centre) / _STEP for site in sites],
            )
            for column, slopes, other in at.rescaled(readings, 1 + _STEP)
        ]
        if scheme.equation.has_mean_zero:
            # The mean of u is taken off it, and, times the discount, is part of λ.
            share = at.stage.discount * by_constant - total(system.comm, loads[:, 0])
            loads[:, 0] += share * scheme.elements.mean_weights
        y = system.solve(self._transpose, loads, transposed=True)
        self._seeds = [-seeds for seeds in self._seeds_of(y)]
        # The derivative of J by the values at which u is given.
        self._reactions = (loads - self._transpose(y))[:, :1] * system.fixed[:, None]

    def _seeds_of(self, y: np.ndarray) -> list[np.ndarray]:
        """Return, for each site, the derivatives of y·R by its `loads`."""
        rows = with_halos(self._elements.V, y)
        seeds = [site.seeds(rows) for site in self._sites]
        for column, slopes, changes in self._scales:
            change = total(self._elements.comm, sum(map(np.vdot, seeds, changes)))
            seeds[0][:, self._sites[0].width + column] = change * slopes
        return seeds

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        pairs = zip(self._sites, self._seeds_of(y), strict=True)
        return np.sum([site.transpose(seeds) for site, seeds in pairs], axis=0)

    def terms(self) -> Terms:
        """Yield the terms of J."""
        for site, seeds in zip(self._sites, self._seeds, strict=True):
            yield from site.terms(seeds)
        form, reactions = self._form, self._reactions
        yield from dirichlet_terms(form.boundary, reactions)
        by_obstacles = reactions * self._system.touches
        yield from obstacle_terms(form.kernels, self._elements.nodes, by_obstacles)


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
