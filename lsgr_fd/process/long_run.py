"""The long-run density: whether there is one, its error, and which scheme gives it.

Every function is collective.
"""

import firedrake as fd
import numpy as np
from firedrake import Function

from ..diagnostics.warnings import ACCEPTABLE
from ..elements.elements import Elements
from ..estimates.richardson import richardson_factor
from ..problems.elsewhere import NonlocalFormula
from ..schemes.galerkin.weak.discretisation import WeakForm
from ..schemes.galerkin.weak.scheme import AGREES
from ..support.parallel import largest, place, total
from .by_weak_form import trapped, weak_density
from .densities import Densities, Given, kernel_of
from .forward import LongStep
from .measures import Measures

# The order of a density's error in the spacing: 2 where it is smooth on a grid, and
# else 1. It is put nearer to 1, so that the estimate errs on the safe side.
_ORDER = 5 / 4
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


def other_degree(degree: int) -> int:
    """Return the degree of a density's companion: half, or for degree 1 twice."""
    return degree // 2 or 2


def error_between(
    first: Densities, masses: np.ndarray, second: Densities, others: np.ndarray
) -> float:
    """Return the mass in the wrong cell, as estimated from `other_degree`."""
    spacing = 2 if second.elements.degree < first.elements.degree else 1 / 2
    distance = first.measures.distance(first.in_cells(masses), second.in_cells(others))
    return abs(richardson_factor(spacing**_ORDER)) * distance


def density(
    densities: Densities, source: Given | None, smooth: bool
) -> tuple[list[Function], float]:
    """Return each regime's density, and the share of its mass that is misplaced.

    If it may be `smooth`, the weak form's is taken where it agrees with the chain's.
    """
    timeline, equation = densities.timeline, densities.timeline.equation
    plain = not (equation.coupled_by or equation.targets)
    if source is None:
        _check_sides(densities)
    form = None
    if plain and not any(r.stops_anywhere for r in densities.generator(0).rates):
        form = WeakForm(timeline.models[0].kernels, densities.elements)
    if form and source is None:
        if len(points := trapped(form, _iterate(densities, form))) > 1:
            places = f", near {place(points[0])} and {place(points[1])}"
            raise ValueError(_MANY.format(places))
    steps = densities.long_run(source)
    masses = steps[-1].after.masses
    other = Densities(timeline, other_degree(timeline.degree))
    _check_the_end(densities, steps[-1], source)
    mass = total(densities.elements.comm, masses) or 1.0
    others = other.long_run(source)[-1].after.masses
    error = error_between(densities, masses, other, others) / mass
    entering = source[0][1] if source else None
    if smooth and form and not isinstance(entering, np.ndarray):
        if found := _by_weak_form(densities, form, entering, masses, error):
            return found
    return densities.stationary(source, steps)[0], error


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
) -> tuple[list[Function], float] | None:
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
    if error > ACCEPTABLE:
        # The chain's density is too rough to bound its error, so one more degree does.
        finer = WeakForm(form.kernels, Elements(timeline.mesh, timeline.degree + 1))
        better = Measures(finer.elements).by_cells(solved(finer))
        distance = measures.distance(cells, better) / mass + changed
        error = richardson_factor(_BY_A_DEGREE) * distance
    kept *= total(comm, cells) / (total(comm, measures.by_cells(kept)) or 1)
    return [measures.function(kept)], error


def _check_sides(densities: Densities) -> None:
    """Raise `ValueError` if the process ends."""
    for regime, rates in zip(
        densities.regimes, densities.generator(0).rates, strict=True
    ):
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
        if rates.stops_anywhere:
            raise ValueError(
                _ABSORBED.format(
                    "it stops where u touches an obstacle", "Use a problem without one"
                )
            )


def _check_the_end(densities: Densities, last: LongStep, source: Given | None) -> None:
    """Raise `ValueError` if a population grows for ever, or the start matters."""
    masses, node_set = last.after.masses, last.generator.level.stencils.node_set
    comm = node_set.comm
    try:
        if source is not None:
            entering = densities.masses_of(source)
            found = last.solved(last.rate, entering)
            if not (
                last.rate * total(comm, abs(found)) <= _SAME * total(comm, entering)
                and largest(comm, -found) <= _SAME * largest(comm, found)
            ):
                raise ValueError(
                    "With this `source` the population grows without end: some of it "
                    "never leaves. Give c > 0, a `dirichlet` side or an obstacle."
                )
            return
        # These starts are weighted towards a side, the whole boundary or a regime.
        x = np.sqrt(12) * ((node_set.x - node_set.low) / node_set.units - 1 / 2)
        volumes = densities.measures.volumes[:, None]
        weightings = [
            *np.exp(x.T)[..., None],
            (x * x).sum(axis=1)[:, None],
            np.arange(masses.shape[1]) ** 2 + _SAME,
        ]
        for weighting in weightings:
            found = last.solved(last.rate, volumes * weighting + 0 * masses)
            if (
                not total(comm, abs(found / total(comm, found) - masses)) / 2
                <= _SAME + node_set.spacing
            ):
                raise ValueError(_MANY.format(", or leaves too rarely to resolve"))
    finally:
        last.release()
