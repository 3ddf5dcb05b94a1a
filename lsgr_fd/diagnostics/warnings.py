"""Decide from an audit whether an answer needs a warning, and word it."""

from collections.abc import Iterator

import numpy as np

from ..forms.form import Discretisation
from ..support.parallel import place
from . import cordes as cordes_condition
from .audit import POLLUTED, Audit
from .coefficients import SEMIDEFINITE

# A smooth solution on a coarse mesh is what η reports; only gross errors need more.
_GROSS = 0.15
_REFINE = "Use solve_adaptive, or a finer mesh"


def doubts(problem: Discretisation, audit: Audit) -> Iterator[str]:
    """Yield the message of each `AccuracyWarning` that is due; collective."""
    model = problem.model
    # These equations may lose ellipticity at a solution; the others cannot.
    at_risk = model.controls or not model.self_scaled
    least, where = audit.least_eigenvalue if at_risk else (1.0, np.zeros(0))
    if least < -1e-3 and not model.linear_part:
        yield (
            f"The equation is not elliptic at the computed solution near "
            f"{place(where)}, so this may be the wrong branch. Give an `initial_guess` "
            "near the right one; for det D²u = f, use MongeAmpere on its defaults."
        )
    elif least < 1e-12 and model.controls:
        yield SEMIDEFINITE.format(f"{place(where)} for the optimal control")
    if audit.is_clear:
        return
    if cause := _cause(problem, audit):
        yield f"The error in u may exceed 2%: {cause}."


def _cause(problem: Discretisation, audit: Audit) -> str | None:
    # Each limit is where that sign, for that cause, goes with an error of about 2%.
    corners, at = problem.boundary.corners, place(audit.place)
    if problem.model.image:
        if audit.relative_estimate < 0.5:
            return None
        return f"the mesh does not resolve the densities near {at}. {_REFINE}"
    polluted = audit.pollution > POLLUTED
    if corners and (
        audit.pollution > 0.008 or (audit.mismatch > 0.012 and corners.sharp)
    ):
        corner = (
            "Dirichlet and Neumann data meet at more than a right angle"
            if corners.mixed
            else "the domain is not convex but has a re-entrant corner"
        )
        return (
            f"{corner}, so the solution is not in H² and converges slowly near {at}. "
            "Use solve_adaptive with the default Functional, or a mesh graded there"
        )
    if (
        audit.peclet > 0.5
        and audit.roughness > 2
        and (audit.pollution > 0.012 or audit.mismatch > 0.02)
    ):
        return (
            f"the mesh does not resolve a layer near {at}; the cell Péclet number "
            f"reaches {audit.peclet:.3g}. {_REFINE} there"
        )
    if audit.damkohler > 1 and audit.looks_singular and audit.mismatch > 0.03:
        return (
            f"the mesh does not resolve a reaction layer near {at}; c h² / A reaches "
            f"{audit.damkohler:.3g}. {_REFINE} there"
        )
    local = audit.mismatch > 0.06 or audit.defect > 0.025
    if (problem.weights.relaxed and audit.pollution > 0.008) or (
        audit.looks_singular and (polluted or local)
    ):
        return (
            f"the solution has a layer, or is singular and not in H², near "
            f"{place(audit.rough_place)}. {_REFINE}. If the estimate stalls, smooth "
            "the data; for Monge–Ampère they must be convex along each flat side"
        )
    unsure = audit.relative_estimate > 0.05 or (
        audit.mismatch > 0.015 and audit.looks_singular
    )
    if problem.model.linear_part and unsure and audit.least_eigenvalue[0] < 0.03:
        where = audit.least_eigenvalue[1]
        return (
            f"A is nearly degenerate at {place(where)}, where the estimate can be too "
            f"small. {cordes_condition.of_tangent(problem)} {_REFINE}"
        )
    if max(audit.pollution, audit.mismatch / 2) > _GROSS or audit.relative_estimate > 1:
        return (
            f"the mesh does not resolve the solution near {at}, or the solution is not "
            f"in H²; the estimate is {audit.relative_estimate:.0%} of ‖Dg‖. {_REFINE}, "
            "and check that the boundary data are continuous"
        )
    return None
