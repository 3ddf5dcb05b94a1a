"""Curved meshes of the disk and the ball."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import MeshGeometry
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI
from scipy.spatial import Delaunay

from ..support.numbers import check_count, check_positive
from .cells import Cells, Facets, reference_nodes, tabulate
from .curving import with_close_arcs
from .fields import function_of


def disk_mesh(
    h: float, degree: int = 2, radius: float = 1, *, comm: MPI.Comm = fd.COMM_WORLD
) -> MeshGeometry:
    """Return a curved triangle mesh of the disk |x| ≤ radius.

    Its boundary has the marker 1. With Netgen, refinements of it follow the circle;
    without, they keep its curved sides.

    Parameters
    ----------
    h
        The cell size to aim at.
    degree
        The degree of the geometry. Order k needs at least k.
    radius
        The disk's radius.
    comm
        The communicator of the mesh.
    """
    return _round_mesh(2, h, degree, radius, comm)


def ball_mesh(
    h: float, degree: int = 2, radius: float = 1, *, comm: MPI.Comm = fd.COMM_WORLD
) -> MeshGeometry:
    """Return a curved tetrahedral mesh of the ball |x| ≤ radius.

    The parameters are those of `disk_mesh`.
    """
    return _round_mesh(3, h, degree, radius, comm)


def _round_mesh(d: int, h: Any, degree: Any, radius: Any, comm: MPI.Comm) -> Any:
    h, radius = check_positive("h", h), check_positive("radius", radius)
    degree = check_count("degree", degree)
    try:
        import ngsPETSc  # noqa: F401
        from netgen import occ
    except ImportError as error:
        if d == 2:
            return _disk_of_rings(h, degree, radius, comm)
        raise ImportError(
            "`ball_mesh` needs Netgen. Install it with `pip install ngsPETSc`."
        ) from error
    if d == 2:
        shape = occ.Circle((0, 0), radius).Face()
    else:
        shape = occ.Sphere(occ.Pnt(0, 0, 0), radius)
    # Every rank needs the geometry to refine, though only rank 0's cells are read.
    netgen_mesh = occ.OCCGeometry(shape, dim=d).GenerateMesh(maxh=h)
    mesh = fd.Mesh(netgen_mesh, netgen_flags={"degree": degree}, comm=comm)
    return with_close_arcs(mesh)


def _disk_of_rings(h: float, degree: int, radius: float, comm: MPI.Comm) -> Any:
    """Return a disk whose kth ring has 6k vertices."""
    rings = max(round(radius / h), 2)
    circles = (
        k * np.exp(2j * np.pi * np.arange(6 * k) / (6 * k)) for k in range(1, rings + 1)
    )
    z = radius / rings * np.concatenate([[0], *circles])
    x = np.column_stack([z.real, z.imag])
    plex = plex_from_cell_list(2, Delaunay(x).simplices, x, comm)
    plex.markBoundaryFaces("Face Sets", 1)
    # That marks the vertices of the boundary too, where Firedrake expects facets alone.
    for vertex in range(*plex.getDepthStratum(0)):
        plex.clearLabelValue("Face Sets", vertex, 1)
    straight = fd.Mesh(plex, comm=comm)
    if degree == 1:
        return straight
    cells, V = Cells(straight), fd.VectorFunctionSpace(straight, "CG", degree)
    facets, X = Facets(cells), reference_nodes(V)
    places, ends = cells.points(X) @ [1, 1j], facets.corners[facets.side]
    a, b = (cells.points(cells.vertices) @ [1, 1j])[facets.cell, ends.T, None]
    λ, μ = tabulate(fd.FunctionSpace(straight, "CG", 1), X).T[ends.T]
    # Transfinite interpolation: the arc's distance from its chord, blended to zero on
    # the other two sides.
    t = (1 + μ - λ) / 2
    bulge, room = a * (b / a) ** t - (a + t * (b - a)), t * (1 - t)
    places[facets.cell] += bulge * λ * μ / np.where(room > 0, room, 1)
    x = cells.at_nodes(V, np.stack([places.real, places.imag], -1))
    return with_close_arcs(fd.Mesh(function_of(V, x)))
