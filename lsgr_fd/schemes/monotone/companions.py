"""The chain's companions: one for each source of its error. All is collective.

Those are the spacing, the directions of the stencil, and any table of controls. The
rule for the sizes of jumps changes with the spacing.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...elements.elements import Elements, Pair
from ...estimates.richardson import CHAIN_ORDER, Companion
from ...geometry.cells import lagrange
from ...geometry.fields import function_of
from ...problems.coupling.links import MEAN_SMOOTHING
from ...solvers.choices import Choices
from ...support.parallel import anywhere, total
from ..model import Model
from ..sides.layers import thin_layers
from .hierarchy import GridHierarchy
from .rows import RegimeIterate
from .system import ChainIterate

# The stencil adds a diffusion of the order of 1/width² to a noise that is singular. A
# coarser level may add the same, so one companion has this times the width.
_WIDER = 2


def companions_of(
    at: ChainIterate, model: Model, coarser: Companion | None
) -> Callable[[Pair], list[Companion]]:
    """Return what finds a solution's; the level below is one, if it was solved."""
    again = partial(_solved_again, constant=at.constant)
    sources = [] if coarser else [partial(again, model, 2**-CHAIN_ORDER, refinement=2)]
    if max(map(_share_that_lacks_directions, at.parts)):
        sources.append(partial(again, model, _WIDER**-2, widening=_WIDER))
    if smoothed := model.with_table_smoothing(MEAN_SMOOTHING):
        sources.append(partial(again, smoothed, 2))
    known = [coarser] if coarser else []
    return lambda pair: [
        *known,
        *(source(pair) for source in sources),
        *thin_layers(model, pair),
    ]


def smearing(at: RegimeIterate) -> float:
    """Return over how many nodes a kink is smeared by a noise that runs along it.

    Every level may miss the kink's direction by the same angle, which is up to
    1/(2 width). Over the 1/h = width² nodes of its length, that makes width/2.
    """
    share = _share_that_lacks_directions(at)
    return max(share and share * at.directions.width / 2, 1)


def _share_that_lacks_directions(at: RegimeIterate) -> float:
    """Return that of the nodes at which a dominant noise is too near to singular.

    Selling's vectors may be as wide as the root of A's condition number, in the frame.
    """
    stencils, directions = at.chain.level.stencils, at.directions
    comm, d, found = at.chain.level.comm, stencils.node_set.d, at.continuation
    if not anywhere(comm, directions.count > d):
        return 0.0
    noisy = at.continues & (found.noise.sum(axis=1) > 0)
    duals = stencils.duals[noisy]
    values = np.linalg.eigvalsh(duals @ found.A[noisy].reshape(-1, d, d) @ duals.mT)
    lacks = directions.width**2 * values[:, 0] < values[:, -1]
    lacks &= values[:, -1] > found.drift[noisy].sum(axis=1)
    return total(comm, lacks) / max(total(comm, at.continues), 1)


def _solved_again(
    model: Model,
    contraction: float,
    pair: Pair,
    constant: float,
    refinement: int = 1,
    widening: int = 1,
) -> Companion:
    """Return the chain with so many times the nodes along an axis, or the width."""
    V = pair[0].function_space()
    elements = Elements(V.mesh(), refinement * V.ufl_element().degree())
    u = elements.at_nodes(pair[:1], "u")
    hierarchy = GridHierarchy(model, elements, Choices({}))
    hierarchy.newton().goal = "error"
    for chain in hierarchy.systems[0].chains * (widening > 1):
        chain.hamiltonian.widen(widening)
    try:
        outcome = hierarchy.solve_on(0, u, constant, near=True)
        if not outcome.converged:
            outcome = hierarchy.solve_nested(u, constant)[0]
        known = 1 if outcome.converged else np.nan
        gap, other = known * (outcome.at.u - u), known * outcome.at.constant
    except ValueError:
        gap, other = np.nan * u, np.nan
    hierarchy.release()
    if model.equation.ergodic:
        gap -= total(elements.comm, elements.mean_weights @ gap.mean(axis=1))
    W = lagrange(V.mesh(), elements.degree, pair[0].ufl_shape)
    return Companion(function_of(W, gap), contraction, other - constant)
