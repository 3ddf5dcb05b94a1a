"""The long-run density of a process, from the transpose of the weak form."""

from dataclasses import replace

import firedrake as fd
import numpy as np

from ..diagnostics.theory import Theory
from ..diagnostics.warnings import ACCEPTABLE
from ..elements.elements import Elements
from ..elements.integrals import Integral
from ..estimates.richardson import richardson_factor
from ..geometry.cells import Space, broken_family, reference_nodes, tabulate
from ..geometry.fields import with_halos
from ..kernels.pointwise import Pointwise
from ..problems.elsewhere import NonlocalFormula
from ..results.solution import Solution
from ..schemes.galerkin.weak.discretisation import WeakForm, WeakIterate
from ..schemes.galerkin.weak.integrands import weight_columns
from ..schemes.galerkin.weak.scheme import AGREES
from ..schemes.galerkin.weak.upwinding import Weights
from ..schemes.stage import Stage
from ..solvers.frozen import FrozenSystem
from ..support.parallel import largest, total
from .densities import Densities, kernel_of
from .hat_functions import HatFunctions

# The process is watched for this many of its own units of time.
_HORIZON = 1e9
SLIGHT_GAP = ACCEPTABLE / 10
"""Up to this error and this gap, the density is taken on the chain's word."""
# The chain's error may be this many times its estimate, if it is of first order.
_SLACK = 2
# One more degree leaves at most this part of the error of the weak form's density.
_BY_A_DEGREE = 1 / 4
# Shares of the mass below this do not count.
_EXACT = 1e-6


class WeakDensity:
    """The weak form's density, beside the chain's `masses`; collective.

    Attributes
    ----------
    gap
        The share of the mass that the two put in different cells.
    """

    def __init__(
        self,
        densities: Densities,
        form: WeakForm,
        source: NonlocalFormula | None,
        masses: np.ndarray,
    ) -> None:
        self._solution, self._form = densities.timeline.solutions[0], form
        self._source = kernel_of(source) if source else None
        self._hats = hats = densities.hats
        comm, found = form.elements.comm, _solved(form, self._solution, self._source)
        self._mass, self._cells = total(comm, masses) or 1.0, hats.by_cells(found)
        kept = hats.positive(found)
        self._cut = total(comm, hats.by_cells(abs(kept - found))) / self._mass
        kept *= total(comm, self._cells) / (total(comm, hats.by_cells(kept)) or 1)
        self._density, self.gap = kept, self._distance(densities.in_cells(masses)[0])

    def _distance(self, cells: np.ndarray) -> float:
        return self._hats.distance(self._cells, cells) / self._mass

    def agrees(self, error: float) -> bool:
        """Return whether it is all but positive, and near a chain's with this error."""
        return (
            AGREES * self._cut <= error + _EXACT and self.gap <= AGREES * error + _EXACT
        )

    def if_better_than(self, error: float) -> tuple[fd.Function, float] | None:
        """Return it with its own error, unless a chain's with this error is better."""
        if not self.agrees(error):
            return None
        own, elements = max(error, self.gap), self._form.elements
        if own > SLIGHT_GAP:
            # The chain's density is too rough to vouch for it, so one more degree must.
            finer = Elements(elements.mesh, elements.degree + 1)
            form = WeakForm(self._form.kernels, finer)
            better = HatFunctions(finer).by_cells(
                _solved(form, self._solution, self._source)
            )
            distance = self._distance(better) + self._cut
            own = max(
                richardson_factor(_BY_A_DEGREE) * distance, self.gap - _SLACK * error
            )
            if not own < error:
                return None
        return self._hats.function(self._density), own


def linearised(form: WeakForm, solution: Solution) -> WeakIterate:
    """Return a weak form's equations at a solution; collective."""
    z = form.elements.at_nodes((solution.u, solution.g), "solution")
    return form.linearise(z, Stage())


def _solved(form: WeakForm, solution: Solution, source: Pointwise | None) -> np.ndarray:
    """Return the density by (cell, node): that of a source, or else of the mass 1."""
    elements, at = form.elements, linearised(form, solution)
    at = at if source else _generator(at)
    peclet = Theory(at.linearised, form.boundary.partition, False).peclet()
    if largest(elements.comm, peclet) < 1:
        # Upwinding is not needed, and would cost the transpose an order.
        A, b, _ = at.linearised.coefficients
        γ = at.weights[:, 0]
        centred = weight_columns(Weights(γ, 0 * b, A, γ), at.weights[:, -1])
        at = replace(at, weights=centred)
    system = FrozenSystem(replace(form.structure, bounded=False), _Unbounded(at))
    V = fd.FunctionSpace(elements.mesh, broken_family(elements.mesh), elements.degree)
    table = tabulate(V, reference_nodes(elements.points.space))
    mass = np.einsum(
        "cq,qi,qj->cij", elements.region.by_entity(elements.measure), table, table
    )
    loads = np.zeros((len(elements.measure), 1 + elements.d, 1 + elements.d))
    loads[:, 0, 0] = elements.measure * (source(elements.points)[:, 0] if source else 1)
    y = system.inverse(True, afresh=True)(
        system.free(elements.region.spread(elements.V, loads))
    )
    y = with_halos(elements.V, system.free(y))
    moments = np.sum(
        [_moments(V, elements.V, part, y) for part in at.sources()], axis=0
    )
    density = np.linalg.solve(mass, moments[..., None])[..., 0]
    return density if source else density / total(elements.comm, moments)


class _Unbounded:
    """A linearisation's matrix, without its obstacles."""

    bounds = None

    def __init__(self, at: WeakIterate) -> None:
        self.z, self.rows, self.integrals = at.z, at.rows, at.integrals


def _generator(at: WeakIterate) -> WeakIterate:
    """Return the equations with a tiny discount in place of c."""

    def discounted(at: WeakIterate, rate: float) -> WeakIterate:
        tangent = at.linearised.tangent.copy()
        tangent[:, 1] = -rate
        return replace(at, linearised=replace(at.linearised, tangent=tangent))

    at = discounted(at, 0).reweighted()
    upwinding, sides = at.interior.upwinding, []
    rate = (
        upwinding.diffusion / at.elements.cells.length**2 + upwinding.speed
    ) / _HORIZON
    for side in at.sides:
        if side and side.source:
            # Its first field is the linearised equation; the source's is its weight.
            tangent, *rest = side.integral.fields
            tangent = tangent.copy()
            tangent[:, 1] = -rate * side.source.fields[0][:, 0]
            side = side._replace(
                integral=replace(side.integral, fields=[tangent, *rest])
            )
        sides.append(side)
    return replace(discounted(at, rate), sides=sides)


def _moments(V: Space, U: Space, source: Integral, y: np.ndarray) -> np.ndarray:
    """Return the integrals of V's basis, by cell, against the measure that tests N."""
    region = source.region
    jets = region.jets(U, y)
    masses = -region.measure * np.einsum("pij,pij->p", source.loads(0 * jets), jets)
    local = region.by_entity(masses)[:, None] @ region.tables(U)[:, :, 0]
    moments = np.zeros(V.cell_node_map().values.shape)
    np.add.at(
        moments,
        np.arange(len(moments))[region.cell],
        local[:, 0] @ tabulate(V, reference_nodes(U)),
    )
    return moments
