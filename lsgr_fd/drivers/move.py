"""Move a mesh's nodes so that its cells hold equal shares of a monitor."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake import MeshGeometry, SpatialCoordinate

from ..adjoint.block import refuse_annotation
from ..elements.partition import named_facets
from ..geometry.cells import Cells, Facets
from ..geometry.fields import interpolate
from ..problems.coefficients import Coefficient, as_expression
from ..problems.conditions import as_markers
from ..results.failure import ConvergenceError
from ..support.exceptions import warn
from ..transport.moving.equidistribution import equidistribute
from ..transport.moving.monitor import Monitor
from ..transport.moving.moved import MeshQuality
from ..transport.moving.movement import Movement, have_same_cells, with_coordinates
from ..transport.problem import OptimalTransport
from .arguments import check_mesh
from .run import Run
from .settings import Method, Settings


class _Equidistribution(OptimalTransport):
    _slide = True
    _target_name = "monitor"


def move_mesh(
    mesh: MeshGeometry,
    *,
    monitor: Coefficient,
    fixed: Any = None,
    reference: MeshGeometry | None = None,
    degree: int = 2,
    method: Method = "auto",
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = "lsgr_",
) -> MeshGeometry:
    """Return a mesh with the same cells and markers that equidistributes a monitor.

    A cell's share of ∫monitor becomes the share of the volume that it has in
    `reference`. Boundary nodes slide along their faces and edges, corners stay, and no
    cell is inverted.

    On a convex domain without obtuse corners, the nodes move by the map ∇u with
    monitor(∇u) det D²u = constant. The other parameters are those of `solve`, for that
    equation. On any other domain, with `fixed` sides, or where that map would crush a
    cell, the vertices minimise the error of the shares plus a little of the cells'
    distortion.

    Parameters
    ----------
    mesh
        The mesh. It may have holes, or be periodic. It is left as it is.
    monitor
        A positive coefficient: cells become small where it is large.
    fixed
        The markers of sides whose nodes must stay, or "on_boundary" for all.
    reference
        A mesh with the same cells; `mesh` if omitted. In a loop, give the first mesh,
        so that the moves do not compound.

    Warns
    -----
    AccuracyWarning
        If a cell has nearly collapsed, or the shares are far from those wanted; or if
        options were given for a map that the domain does not allow.
    """
    refuse_annotation("move_mesh")
    if monitor is None:
        raise TypeError("`monitor` is None. Give a positive coefficient.")
    check_mesh(mesh)
    settings = Settings(degree, method, None, solver_parameters, options_prefix)
    cells = Cells(mesh)
    mask = _fixed_facets(Facets(cells), fixed)
    origin = cells if reference is None else _reference_cells(mesh, reference)
    # Starting from the reference keeps a curved boundary from wearing away in a loop.
    movement = Movement(origin, mask)
    if origin is not cells and not movement.admits(cells):
        movement = Movement(cells, mask)
    start, vertices = movement.cells, movement.vertices
    expression = as_expression("monitor", monitor, (), y=SpatialCoordinate(mesh))
    density = Monitor(expression, start.mesh)

    def moved_by(shift: np.ndarray) -> MeshQuality:
        return MeshQuality(*movement.backtracked(shift), origin, density)

    best = None
    if start is origin and movement.has_a_transport_map:
        try:
            g = (
                Run(_Equidistribution(target=monitor), start.mesh, settings)
                .solve()
                .solution.g
            )
        except ConvergenceError as failure:
            if solver_parameters or method != "auto":
                raise
            g = failure.solution.g
        best = moved_by(
            np.nan_to_num(interpolate(g, vertices.space, start)) - vertices.home
        )
    elif degree != 2 or method != "auto" or solver_parameters:
        warn(
            "`degree`, `method` and `solver_parameters` have no effect here, so leave "
            "them out. They are those of a transport map, which needs a convex domain "
            "with no obtuse corner, period or fixed side, and a `reference` of the "
            "same domain.",
            mesh.comm,
        )
    if best is None or best.warning:
        direct = moved_by(equidistribute(movement, origin, density))
        best = min(best or direct, direct, key=lambda v: (v.broken, v.spread))
    if best.warning:
        warn(best.warning, mesh.comm)
    return best.mesh


def _fixed_facets(facets: Facets, fixed: Any) -> np.ndarray:
    if fixed is None or (isinstance(fixed, tuple | list | set) and not fixed):
        return np.zeros(facets.count, dtype=bool)
    if isinstance(fixed, bool | np.bool_):
        return np.full(facets.count, fixed)
    if (
        markers := as_markers("fixed", fixed, SpatialCoordinate(facets.cells.mesh))
    ) is None:
        return np.ones(facets.count, dtype=bool)
    return named_facets(facets, markers, "fixed")


def _reference_cells(mesh: MeshGeometry, reference: Any) -> Cells:
    if not isinstance(reference, MeshGeometry):
        raise TypeError(
            f"`reference` must be a Firedrake mesh, not {type(reference).__name__}."
        )
    if not have_same_cells(mesh, reference):
        raise ValueError(
            "`reference` does not have the same cells as `mesh`. Give the mesh that "
            "`mesh` was first moved from."
        )
    shared = reference.topology is mesh.topology
    return Cells(reference if shared else with_coordinates(mesh, reference))
