"""Checks of the arguments that the drivers share."""

from typing import Any

from firedrake import MeshGeometry

from ..geometry.cells import Cells
from ..problems.base import Problem
from ..support.parallel import refuse

_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron")


def check_problem(problem: Any) -> None:
    """Raise `TypeError` unless this is a problem."""
    if isinstance(problem, type) and issubclass(problem, Problem):
        raise TypeError(
            f"`problem` is a class. Pass an instance: {problem.__name__}()."
        )
    if not isinstance(problem, Problem):
        raise TypeError(
            "`problem` must be a Linear, MongeAmpere, HJB, FullyNonlinear or other "
            f"Problem, not {type(problem).__name__}."
        )


def check_mesh(mesh: Any) -> None:
    """Raise an error unless the library supports this mesh; collective."""
    if not isinstance(mesh, MeshGeometry):
        raise TypeError(
            f"`mesh` must be a Firedrake mesh, not {type(mesh).__name__}. Of a "
            "MeshHierarchy, pass the finest mesh: hierarchy[-1]."
        )
    kind = "extruded" if mesh.extruded else mesh.ufl_cell().cellname
    if kind not in _CELLS:
        raise ValueError(
            f"`mesh` has {kind} cells, which are not supported. Use intervals, "
            "triangles, quadrilaterals or tetrahedra."
        )
    if mesh.geometric_dimension != mesh.topological_dimension:
        raise ValueError(
            f"`mesh` is a manifold immersed in {mesh.geometric_dimension} dimensions, "
            "which is not supported. Use a flat domain; read a flat Gmsh mesh with "
            "Mesh(path, dim=2)."
        )
    cells = Cells(mesh)
    refuse(
        mesh.comm,
        cells.degenerate,
        cells.centres,
        "`mesh` has a cell with no volume at {}. Merge vertices that coincide up to "
        "round-off, as `grid_mesh` does, or check the change that was made to its "
        "coordinates.",
    )


def check_warn(warn: Any) -> None:
    """Raise `TypeError` unless this is a truth value."""
    if warn not in (True, False):
        raise TypeError(f"`warn` must be True or False, not {warn!r}.")
