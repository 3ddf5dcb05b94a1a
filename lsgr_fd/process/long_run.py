"""The long-run density: whether there is one, its error, and which scheme gives it.

Every function is collective.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from firedrake import ConvergenceError

from ..diagnostics.warnings import ACCEPTABLE
from ..estimates.richardson import other_degree
from ..schemes.galerkin.weak.discretisation import WeakForm
from ..support.parallel import place, total
from .by_weak_form import SLIGHT_GAP, WeakDensity, linearised
from .companions import DensityCompanion, on_other_nodes, on_the_same_nodes
from .densities import Densities, MassData
from .generator import ForwardOperator
from .steady import Equilibrium, Population, TooManyWells
from .traps import two_traps

# A coarser companion overstates the error if it alone fails to resolve a well. So a
# finer one settles an estimate up to the first number, on a grid of up to so many nodes
# in each dimension; its factorisations then take seconds.
_HOPELESS, _AFFORDABLE = 0.2, {1: 500_000, 2: 70_000, 3: 5_000}
# The share of the mass up to which two starts count as having the same end, beside that
# of the nodes along an axis: a node of no drift keeps what starts on it.
_SAME = 1e-3
_MANY = (
    "The process has no single stationary density: where it ends depends on where it "
    "starts. The domain has parts that it never leaves{}. Add noise that joins them, "
    "or solve on one of them."
)
_ABSORBED = "The process has no stationary density: {}. {}, or give a `source`."


def density(
    densities: Densities, source: MassData | None, smooth: bool, in_full: bool
) -> tuple[list[Any], float]:
    """Return the `Densities.outputs`, and the share of the mass that is misplaced.

    If it may be `smooth`, the weak form's is taken where it agrees with the chain's.
    Unless it is wanted `in_full`, the share counts only the error of the spacing.
    """
    timeline, equation = densities.timeline, densities.timeline.equation
    generator = densities.generators.over(0, 0, dies=source is not None)
    stops = any(rates.stops_anywhere for rates in generator.rates)
    if source is None:
        _check_sides(densities, stops)
    form = None
    if not (equation.coupled_by or equation.targets or stops):
        form = WeakForm(timeline.models[0].kernels, densities.elements)
    if form and source is None:
        (at := linearised(form, timeline.solutions[0])).check(solved=True)
        if points := two_traps(at.linearised):
            raise ValueError(_many(points))
    state = _long_run(densities, generator, source)[-1].after

    def error_by(companion: DensityCompanion) -> float:
        other = companion.densities
        generator = other.generators.over(0, 0, dies=source is not None)
        try:
            masses = other.long_run(generator, source)[-1].after.masses
        except TooManyWells:
            return 1.0
        error = companion.errors(state._replace(masses=masses), densities, state)[0]
        return float(error) / (total(densities.elements.comm, state.masses) or 1.0)

    error = error_by(on_other_nodes(densities, other_degree(timeline.degree)))
    entering, weak = source[0][1] if source else None, None
    if smooth and form and not isinstance(entering, np.ndarray):
        with suppress(ConvergenceError):
            weak = WeakDensity(densities, form, entering, state.masses)
    # The weak form can be wrong alike at two degrees, so finer nodes judge it too.
    differs = weak and weak.agrees(error) and weak.gap > SLIGHT_GAP
    if (differs or ACCEPTABLE < error < _HOPELESS) and _affords_finer_nodes(densities):
        error = error_by(on_other_nodes(densities, 2 * timeline.degree))
    outputs = densities.outputs(state)
    if weak and (found := weak.if_better_than(error)):
        outputs[0], error = found
    if in_full:
        error += sum(map(error_by, on_the_same_nodes(densities, [0])))
    return outputs, error


def _affords_finer_nodes(densities: Densities) -> bool:
    nodes = densities.regimes[0].at.chain.level.stencils.node_set
    is_small = nodes.numbering.size < _AFFORDABLE[nodes.d]
    return bool(nodes.grid) and densities.elements.degree > 1 and is_small


def _check_sides(densities: Densities, stops: bool) -> None:
    """Raise `ValueError` if the process ends."""
    for regime in densities.regimes:
        for target in regime.levels.equation.targets:
            raise ValueError(
                _ABSORBED.format(
                    f"the target `{target.name}` absorbs it",
                    "Use a problem without one",
                )
            )
        for side in regime.levels.boundary.sides:
            if side.anchors:
                name = side.patch.given.kind
                why = ", since k is not 0" if name == "robin" else ""
                raise ValueError(
                    _ABSORBED.format(
                        f"the `{name}` boundary absorbs it{why}",
                        "Reflect it with `neumann=0`, use `confined`",
                    )
                )
    if stops:
        raise ValueError(
            _ABSORBED.format(
                "it stops where u touches an obstacle", "Use a problem without one"
            )
        )


def _long_run(
    densities: Densities, generator: ForwardOperator, source: MassData | None
) -> list[Population | Equilibrium]:
    """Return the answers; or raise `ValueError` for growth, or if the start matters."""
    try:
        steps = densities.long_run(generator, source)
    except TooManyWells:
        raise ValueError(_MANY.format("")) from None
    if isinstance(last := steps[-1], Population):
        if not last.lost <= _SAME:
            raise ValueError(
                "With this `source` the population grows without end: some of it "
                "never leaves. Give c > 0, a `dirichlet` side or an obstacle."
            )
    elif 1 - last.traps[0][0] > _SAME + generator.level.stencils.node_set.spacing:
        raise ValueError(_many([where for _, where in last.traps]))
    return steps


def _many(points: Sequence[np.ndarray]) -> str:
    return _MANY.format(f", near {place(points[0])} and {place(points[1])}")
