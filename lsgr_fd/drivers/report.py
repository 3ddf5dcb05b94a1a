"""Reports on a problem, made on demand."""

from firedrake import MeshGeometry

from ..diagnostics import cordes as cordes_condition
from ..diagnostics.cordes import CordesReport
from ..kernels.model import Model
from ..problems.base import Problem
from ..problems.functional import Functional
from .arguments import check_mesh, check_problem
from .run import Engine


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
    model = Model(problem, mesh, Functional())
    if model.linear_part:
        return cordes_condition.of_coefficients(model, mesh)
    engine = Engine(problem, mesh)
    engine.solve()
    return cordes_condition.of_tangent(engine.problem)
