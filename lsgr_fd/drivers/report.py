"""Reports on a problem, made on demand."""

from firedrake import MeshGeometry, SpatialCoordinate
from pyadjoint import no_annotations

from ..diagnostics.cordes import CordesReport, of_coefficients, of_linearised
from ..geometry.fields import with_halos
from ..kernels.equation import Kernels
from ..problems.base import Problem
from ..problems.equation import equation_of
from ..schemes.stage import Stage
from .arguments import check_mesh, check_problem
from .run import Run
from .settings import Settings


@no_annotations
def cordes(problem: Problem, mesh: MeshGeometry) -> CordesReport:
    """Report on the Cordes condition, over the mesh and the whole control set.

    With b = 0 and c = 0 it is |A|² / (tr A)² ≤ 1 / (d − 1 + ε). Otherwise it is
    (|A|² + |b|²/2λ + (c/λ)²) / (tr A + c/λ)² ≤ 1 / (d + ε) for some λ > 0, and the
    best λ is found. It is sufficient for the theory, not necessary for a right answer.

    Parameters
    ----------
    problem
        The problem. If its A depends on the solution, as in Monge–Ampère or with a
        `Feedback`, it is solved first, and the report is on its linearisation.
    mesh
        The coefficients are sampled at several points in each of its cells.
    """
    check_problem(problem)
    check_mesh(mesh)
    equation = equation_of(problem, SpatialCoordinate(mesh))
    if name := equation.coupled_by:
        raise ValueError(
            f"The Cordes condition is about one equation at each point, so it says "
            f"nothing of `{name}`. Give one problem without them."
        )
    if equation.operator and not equation.is_recursive:
        return of_coefficients(Kernels(equation), mesh)
    run = Run(problem, mesh, Settings())
    solution, form = run.solve().solution, run.schemes["weak"].form
    z = form.elements.at_nodes((solution.u, solution.g), "u")
    return of_linearised(form.linearised(with_halos(form.elements.V, z), Stage()))
