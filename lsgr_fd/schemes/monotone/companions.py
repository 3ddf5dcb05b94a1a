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
from ...solvers.choices import Choices
from ...support.parallel import total
from ..model import Model
from ..sides.layers import thin_layers
from ..variations import Variation, nodes_that_lack_directions, variations
from .hierarchy import GridHierarchy
from .rows import RegimeIterate
from .system import ChainIterate


def variations_at(at: ChainIterate, model: Model) -> list[Variation]:
    """Return one for each source of an iterate's error that another level shares."""
    return variations(model, any(map(_share_that_lacks_directions, at.parts)))


def companions_of(
    at: ChainIterate, model: Model, coarser: Companion | None
) -> Callable[[Pair], list[Companion]]:
    """Return what finds a solution's; the level below is one, if it was solved."""
    again = partial(_solved_again, constant=at.constant)
    sources = [] if coarser else [partial(again, model, 2**-CHAIN_ORDER, refinement=2)]
    sources += [
        partial(again, variation.of(model), variation.contraction)
        for variation in variations_at(at, model)
    ]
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
    found = at.continuation
    goes_on = at.continues & (found.noise.sum(axis=1) > 0)
    lacking = nodes_that_lack_directions(at.directions, found.A, found.drift, goes_on)
    return lacking and lacking / total(at.chain.level.comm, at.continues)


def _solved_again(
    model: Model,
    contraction: float,
    pair: Pair,
    constant: float,
    refinement: int = 1,
) -> Companion:
    """Return the chain with so many times the nodes along an axis."""
    V = pair[0].function_space()
    elements = Elements(V.mesh(), refinement * V.ufl_element().degree())
    u = elements.at_nodes(pair[:1], "u")
    hierarchy = GridHierarchy(model, elements, Choices({}))
    hierarchy.newton().goal = "error"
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
