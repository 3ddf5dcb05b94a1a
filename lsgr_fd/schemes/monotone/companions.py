"""The chain's companions: one for each source of its error. All is collective.

Those are the spacing, the directions of the stencil, any table of controls, and any
viscosity. The rule for the sizes of jumps changes with the spacing.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...diagnostics.warnings import ACCEPTABLE
from ...elements.elements import Elements, Pair
from ...estimates.richardson import CHAIN_ORDER, Companion
from ...geometry.cells import lagrange
from ...geometry.fields import function_of, interpolate
from ...solvers.choices import Choices
from ...solvers.direct import Factorisation, SingularMatrixError
from ...support.parallel import anywhere, largest, range_of, total
from ..model import Model
from ..sides.companion import at_the_sides
from ..sides.layers import may_switch_noise_at_a_side
from ..variations import Variation, nodes_that_lack_directions, variations
from .hamiltonian.lax_friedrichs import LaxFriedrichs
from .hierarchy import GridHierarchy
from .rows import RegimeIterate
from .system import ChainIterate

# At a switch that is barely resolved, the level below may show only a tenth of the
# error. This leaves a margin of two.
_HIDDEN = 20
# An impulse's search costs the square of the nodes. Up to so many, that is less than
# the solve's overhead, even on a finer level.
_FEW_NODES = 300
# On so few nodes, those of the level below resolve no switch of a control.
_COARSE = 40
# The ρ of a step that drops the viscosity from the residual, but not from the matrix.
_STILL_VISCOUS = 0.5
# The slopes are so many times their jump at half as many nodes from an extremum.
_NEAR = 4


def variations_at(at: ChainIterate, model: Model) -> list[Variation]:
    """Return one for each source of an iterate's error that another level shares."""
    return variations(model, any(map(_share_that_lacks_directions, at.parts)))


def companions_of(
    at: ChainIterate, model: Model, coarser: Companion | None
) -> Callable[[Pair], list[Companion]]:
    """Return what finds a solution's; the level below is one, if it will serve."""
    again = partial(_solved_again, constant=at.constant)
    shared: list[Callable[[Pair], Companion]] = [
        partial(again, v.of(model), v.contraction) for v in variations_at(at, model)
    ]
    if (gap := _without_viscosity(at)) is not None:
        shared.append(
            lambda pair: Companion(
                function_of(pair[0].function_space(), gap), _STILL_VISCOUS
            )
        )
    is_enough = coarser and not _may_hide_an_error(at, model, coarser)

    def companions(pair: Pair) -> list[Companion]:
        level = coarser
        if not (level and is_enough):
            finer = again(model, 2**-CHAIN_ORDER, pair, refinement=2)
            failed = anywhere(pair[0].comm, np.isnan(finer.error))
            level = coarser if coarser and failed else finer
        return [level, *(source(pair) for source in shared), *at_the_sides(model, pair)]

    return companions


def _may_hide_an_error(at: ChainIterate, model: Model, coarser: Companion) -> bool:
    """Return whether the level below may miss a switch of the policy as this one does.

    A control that turns the noise off at a reflecting side makes ∇u vary as the root of
    the distance. That error falls as √h, and on coarse levels hardly at all; but the
    nodes of twice the degree crowd towards the cells' sides. And between two actions
    the state may have only a node or two to move on.
    """
    level = at.system.level
    nodes, members = level.numbering.size, model.equation.members
    is_erratic = (
        any(map(may_switch_noise_at_a_side, model.members))
        or (bool(model.equation.coupling.actions) and nodes <= _FEW_NODES)
        or (any(m.control is not None for m in members) and nodes <= _COARSE)
    )
    return is_erratic and bool(
        _HIDDEN * largest(level.comm, abs(coarser.error))
        > ACCEPTABLE * range_of(level.comm, at.u)
    )


def _without_viscosity(at: ChainIterate) -> np.ndarray | None:
    """Return Newton's step for the equation without its viscosity at the extrema.

    If a singular noise reads ∇u, then at an extremum of u the viscosity takes the
    equation's place. The noise may carry that error of the slope over the whole domain,
    and its size varies erratically from level to level.
    """
    sources, comm = np.zeros(at.u.shape), at.system.level.comm
    for source, part in zip(sources.T, at.parts, strict=True):
        if isinstance(
            part.chain.hamiltonian, LaxFriedrichs
        ) and _share_that_lacks_directions(part):
            found, shape = part.continuation, part.chain.level.stencils.open.shape
            speeds = found.drift.reshape(shape).min(axis=2)
            first = part.differences.first_differences.reshape(shape)
            jumps, slopes = first @ [1, 1], first @ [1, -1]
            is_near = abs(slopes).sum(axis=1) < _NEAR * abs(jumps).sum(axis=1)
            viscosity = (speeds * jumps).sum(axis=1) * (is_near & part.continues)
            source -= viscosity / part.rows.scale
    if at.system.structure.has_null_space or not anywhere(comm, sources):
        return None
    try:
        inverse = Factorisation(at.matrix(), comm)
    except SingularMatrixError:
        return None
    step = inverse.solve(sources)
    inverse.destroy()
    return step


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
    # Wide vectors link every other line, and leave a sawtooth that u does not have.
    gap = hierarchy.systems[0].level.smoothed(gap)
    hierarchy.release()
    if model.equation.ergodic:
        gap -= total(elements.comm, elements.mean_weights @ gap.mean(axis=1))
    W = lagrange(V.mesh(), elements.degree, pair[0].ufl_shape)
    # What a finer level shows between the nodes, `between_nodes` counts already.
    gap = interpolate(function_of(W, gap), V, elements.cells)
    return Companion(function_of(V, gap), contraction, other - constant)
