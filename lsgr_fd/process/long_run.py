"""The long-run density: whether there is one, its error, and which scheme gives it.

Every function is collective.
"""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Function

from ..diagnostics.warnings import ACCEPTABLE
from ..elements.elements import Elements
from ..estimates.richardson import other_degree, richardson_factor
from ..problems.elsewhere import NonlocalFormula
from ..schemes.galerkin.weak.discretisation import WeakForm
from ..schemes.galerkin.weak.scheme import AGREES
from ..schemes.stage import Stage
from ..support.parallel import place, total
from .by_weak_form import weak_density
from .densities import Densities, Given, kernel_of
from .forward import MassState
from .generator import ForwardOperator
from .measures import Measures
from .steady import Equilibrium, Population, TooManyWells
from .traps import two_traps

# The order of a density's error in the spacing: 2 where it is smooth on a grid, and
# else 1. It is put nearer to 1, so that the estimate errs on the safe side.
_ORDER = 5 / 4
# A coarser companion overstates the error if it alone fails to resolve a well. So a
# finer one settles an estimate in this range, on a grid of up to so many nodes in each
# dimension; its factorisations then take seconds.
_DOUBTFUL, _AFFORDABLE = (ACCEPTABLE, 0.2), {1: 500_000, 2: 70_000, 3: 5_000}
# The weak form's density is taken on the chain's word up to this error. The chain's may
# be this many times its estimate, if it is of first order.
_SLIGHT, _SLACK = ACCEPTABLE / 10, 2
# One more degree leaves at most this part of the error of the weak form's density.
_BY_A_DEGREE = 1 / 4
# The share of the mass up to which two starts count as having the same end, beside that
# of the nodes along an axis: a node of no drift keeps what starts on it.
_SAME = 1e-3
_MANY = (
    "The process has no single stationary density: where it ends depends on where it "
    "starts. The domain has parts that it never leaves{}. Add noise that joins them, "
    "or solve on one of them."
)
_ABSORBED = "The process has no stationary density: {}. {}, or give a `source`."


def errors_between(
    first: Densities, state: MassState, second: Densities, other: MassState
) -> tuple[float, float]:
    """Return the mass in the wrong cell or exit, from half or twice the degree.

    It is returned twice: on the safe side, and if the order is 2.
    """
    # On the same nodes, the second has the better policy and is taken to be right.
    degrees = first.elements.degree, second.elements.degree
    spacing = {1: 2, 0: 0, -1: 1 / 2}[np.sign(degrees[0] - degrees[1])]
    cells = first.in_cells(state.masses), second.in_cells(other.masses)
    distance = (
        first.measures.distance(*cells) + abs(state.exited - other.exited).sum() / 2
    )
    safe, least = (abs(richardson_factor(spacing**p)) * distance for p in (_ORDER, 2))
    return float(safe), float(least)


def density(
    densities: Densities, source: Given | None, smooth: bool, of_policy: bool
) -> tuple[list[Any], float]:
    """Return the `Densities.outputs`, and the share of the mass that is misplaced.

    If it may be `smooth`, the weak form's is taken where it agrees with the chain's.
    With `of_policy` the share counts the control's error, which deep wells amplify.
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
        (at := form.linearise(_iterate(densities, form), Stage())).check(solved=True)
        if points := two_traps(at.linearised):
            raise ValueError(_many(points))
    state = _long_run(densities, generator, source)[-1].after
    companion = Densities(timeline, other_degree(timeline.degree))
    error = _error(densities, state, source, companion)
    nodes = generator.level.stencils.node_set
    if (
        _DOUBTFUL[0] < error < _DOUBTFUL[1]
        and nodes.grid
        and timeline.degree > 1
        and nodes.numbering.size < _AFFORDABLE[nodes.d]
    ):
        companion = Densities(timeline, 2 * timeline.degree)
        error = _error(densities, state, source, companion)
    outputs, entering = densities.outputs(state), source[0][1] if source else None
    if smooth and form and not isinstance(entering, np.ndarray):
        if found := _by_weak_form(densities, form, entering, state.masses, error):
            outputs[0], error = found
    if of_policy and (improved := timeline.improved()):
        error += _error(densities, state, source, Densities(improved, timeline.degree))
    return outputs, error


def _error(
    densities: Densities, state: MassState, source: Given | None, other: Densities
) -> float:
    """Return the share of the mass that is misplaced, by a companion."""
    generator = other.generators.over(0, 0, dies=source is not None)
    try:
        masses = other.long_run(generator, source)[-1].after.masses
    except TooManyWells:
        return 1.0
    error = errors_between(densities, state, other, state._replace(masses=masses))[0]
    return error / (total(densities.elements.comm, state.masses) or 1.0)


def _iterate(densities: Densities, form: WeakForm) -> np.ndarray:
    """Return the solution's (u, g) at the nodes of a weak form."""
    solution = densities.timeline.solutions[0]
    return form.elements.at_nodes((solution.u, solution.g), "solution")


def _by_weak_form(
    densities: Densities,
    form: WeakForm,
    source: NonlocalFormula | None,
    masses: np.ndarray,
    error: float,
) -> tuple[Function, float] | None:
    """Return the weak form's density, if it is about positive and near the chain's."""
    timeline = densities.timeline
    measures, comm = densities.measures, form.elements.comm
    mass = total(comm, masses) or 1.0
    kernel = kernel_of(source) if source else None

    def solved(form: WeakForm) -> np.ndarray:
        return weak_density(form, _iterate(densities, form), kernel)

    try:
        found = solved(form)
    except fd.ConvergenceError:
        return None
    kept, cells = measures.positive(found), measures.by_cells(found)
    changed = total(comm, measures.by_cells(abs(kept - found))) / mass
    gap = measures.distance(cells, densities.in_cells(masses)[0]) / mass
    if not (AGREES * changed <= error + _SAME**2 and gap <= AGREES * error + _SAME**2):
        return None
    own = max(error, gap)
    if own > _SLIGHT:
        # The chain's density is too rough to vouch for it, so one more degree must.
        finer = WeakForm(form.kernels, Elements(timeline.mesh, timeline.degree + 1))
        better = Measures(finer.elements).by_cells(solved(finer))
        distance = measures.distance(cells, better) / mass + changed
        own = max(richardson_factor(_BY_A_DEGREE) * distance, gap - _SLACK * error)
        if not own < error:
            return None
    kept *= total(comm, cells) / (total(comm, measures.by_cells(kept)) or 1)
    return measures.function(kept), own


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
    densities: Densities, generator: ForwardOperator, source: Given | None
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
