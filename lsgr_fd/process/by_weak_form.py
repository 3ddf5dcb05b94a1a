"""The long-run density of a process, from the transpose of the weak form."""

from dataclasses import replace

import firedrake as fd
import numpy as np

from ..diagnostics.theory import Theory
from ..elements.integrals import Integral
from ..geometry.cells import Space, broken_family, reference_nodes, tabulate
from ..geometry.fields import with_halos
from ..kernels.pointwise import Pointwise
from ..schemes.galerkin.weak.discretisation import WeakForm, WeakIterate
from ..schemes.galerkin.weak.integrands import weight_columns
from ..schemes.galerkin.weak.upwinding import Weights
from ..schemes.stage import Stage
from ..solvers.frozen import FrozenSystem
from ..support.parallel import largest, total

# The process is watched for this many of its own units of time.
_HORIZON = 1e9


def weak_density(form: WeakForm, z: np.ndarray, source: Pointwise | None) -> np.ndarray:
    """Return the density under the control that is best at z, by (cell, node).

    It is that of a source, or else has the mass 1. It is collective.
    """
    elements, at = form.elements, form.linearise(z, Stage())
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
