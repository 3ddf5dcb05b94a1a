"""Choose cells by their indicators, and refine them."""

from collections.abc import Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np
from firedrake import Function, MeshGeometry
from firedrake.mesh import make_mesh_from_mesh_topology

from ..support.compat import request_splits
from ..support.parallel import anywhere, largest, total
from .bisection import edges_to_split
from .cells import Cells, reference_nodes
from .curving import curved
from .markers import pass_on_names
from .points import Points


def bulk_marking(indicators: Function, fraction: float) -> Function:
    """Mark the fewest cells of all ranks that hold this fraction of Ση_K².

    Cells whose indicators tie with the last one are marked too, so that the result
    depends on neither the numbering nor the partition.
    """
    comm, squares = indicators.comm, indicators.dat.data_ro**2
    goal = fraction * total(comm, squares) * (1 - 1e-12)
    low, high = 0.0, 2 * largest(comm, squares)
    for _ in range(60):
        middle = (low + high) / 2
        if total(comm, squares[squares >= middle]) >= goal:
            low = middle
        else:
            high = middle
    marks = Function(indicators.function_space())
    marks.dat.data[:] = squares >= low * (1 - 1e-6)
    return marks


def check_refinable(mesh: MeshGeometry) -> None:
    """Raise `ValueError` unless `refine` can take this mesh."""
    if mesh.ufl_cell().cellname == "quadrilateral":
        raise ValueError(
            "`mesh` has quadrilateral cells, which cannot be refined locally. Use "
            "triangles."
        )


def refine(mesh: MeshGeometry, marks: Function) -> MeshGeometry:
    """Return the mesh with the marked cells split, and with the same shape."""
    # Firedrake refines the coordinates that the mesh was created with. They are not the
    # mesh's if it has been scaled, moved, or curved by other means than Netgen.
    plain = make_mesh_from_mesh_topology(mesh.topology, mesh.name)
    cells = Cells(mesh)
    shift = cells.points(cells.vertices) - Cells(plain).points(cells.vertices)
    moved = anywhere(mesh.comm, abs(shift) > 1e-12 * cells.length)
    if not moved and hasattr(mesh, "netgen_mesh"):
        plain.netgen_mesh, plain.netgen_flags = mesh.netgen_mesh, mesh.netgen_flags
    if cells.d > 1:
        request_splits(mesh, edges_to_split(mesh, marks))
    with _keeping_the_period(mesh):
        fine = plain.refine_marked_elements(marks)
    pass_on_names(mesh, fine)
    if hasattr(fine, "netgen_mesh"):
        return curved(fine, cells.space.ufl_element().degree())
    if not (moved or cells.curved):
        return fine
    V = fd.FunctionSpace(fine, cells.space.ufl_element())
    coordinates = Function(V)
    X = reference_nodes(V)
    # Look just inside each cell, where a periodic mesh's coordinates do not jump.
    X += (X.mean(axis=0) - X) * (1e-13 if V.finat_element.is_dg() else 0)
    fine_cells = Cells(fine)
    points = Points(fine, fine_cells.at_nodes(V, fine_cells.points(X)))
    source = Function(fd.FunctionSpace(plain, cells.space.ufl_element()))
    source.dat.data[:] = mesh.coordinates.dat.data_ro
    coordinates.dat.data[:] = points.sample(source, "`mesh`").reshape(
        coordinates.dat.data.shape
    )
    return fd.Mesh(coordinates, name=mesh.name)


@contextmanager
def _keeping_the_period(mesh: MeshGeometry) -> Iterator[None]:
    """Offset PETSc's halving of a periodic mesh's largest cell size.

    Local refinement leaves some cells as large as they were.
    """
    plex = mesh.topology_dm
    largest_cell, start, period = plex.getPeriodicity()
    if period is None or not (np.asarray(period) > 0).any():
        yield
        return
    plex.setPeriodicity(np.minimum(2 * largest_cell, 0.66 * period), start, period)
    try:
        yield
    finally:
        plex.setPeriodicity(largest_cell, start, period)
