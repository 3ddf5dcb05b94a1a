"""Every use of a private name of Firedrake, PyOP2 or UFL, and the version check."""

from collections.abc import Callable
from importlib import metadata
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import adapt
from firedrake.petsc import PETSc
from pyop2 import op2
from ufl.core.expr import Expr

OLDEST_FIREDRAKE = (2026, 10)


def check_installation() -> None:
    """Raise `ImportError` if this Firedrake cannot run the library."""
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise ImportError(
            "lsgr_fd needs Firedrake built for real numbers in double precision, but "
            f"this one uses {np.dtype(PETSc.ScalarType)}. Activate a real build."
        )
    version = metadata.version("firedrake")
    if tuple(map(int, version.split(".")[:2])) < OLDEST_FIREDRAKE:
        raise ImportError(
            f"lsgr_fd needs Firedrake {'.'.join(map(str, OLDEST_FIREDRAKE))} or later, "
            f"but this is {version}. Upgrade Firedrake."
        )


def operator_name(expression: Expr) -> str:
    """Return the name of a UFL operator, such as "sum" or "max_value"."""
    return expression._ufl_handler_name_


def interpolator(expression: Expr, target: fd.Function) -> Callable[[], object]:
    """Return a function that interpolates in place.

    The public `assemble` sets up its loop at each call, and copies the result.
    """
    interpolation = fd.interpolate(expression, target.function_space())
    return fd.get_interpolator(interpolation)._get_callable(tensor=target)


def spare_layout_vector(nodes: op2.DataSet) -> None:
    """Keep PyOP2 from filling a whole vector only to describe a large Dat's layout."""
    if "layout_vec" not in vars(nodes):
        # Pages that are never written take no memory.
        nodes.layout_vec = PETSc.Vec().createWithArray(
            np.empty(nodes.size * nodes.cdim), bsize=nodes.cdim, comm=nodes.comm
        )


def request_splits(mesh: fd.MeshGeometry, edges: np.ndarray) -> None:
    """Have the mesh's next `refine_marked_elements` split these DMPlex edges too."""
    mesh.topology_dm.createLabel(adapt.ADAPT_LABEL)
    points = PETSc.IS().createGeneral(edges.astype(PETSc.IntType), PETSc.COMM_SELF)
    mesh.topology_dm.getLabel(adapt.ADAPT_LABEL).insertIS(points, adapt.DM_ADAPT_REFINE)


class KeptMatrixSolver(fd.NonlinearVariationalSolver):
    """Assembles its matrix once, and again only after `invalidate_jacobian`.

    Firedrake offers this for linear problems alone.
    """

    def __init__(self, problem: fd.NonlinearVariationalProblem, **options: Any) -> None:
        problem._constant_jacobian = True
        super().__init__(problem, **options)

    def invalidate_jacobian(self) -> None:
        """Have the matrix assembled at the next step."""
        self._ctx._jacobian_assembled = False
