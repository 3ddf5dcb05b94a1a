"""Curved meshes from Netgen."""

from typing import Any

import firedrake as fd
from firedrake import MeshGeometry
from mpi4py import MPI

from ..support.numbers import check_count, check_positive
from .curving import with_close_arcs


def disk_mesh(
    h: float, degree: int = 2, radius: float = 1, *, comm: MPI.Comm = fd.COMM_WORLD
) -> MeshGeometry:
    """Return a curved triangle mesh of the disk |x| ≤ radius.

    Its boundary has the marker 1. Refinements of it follow the circle.

    Parameters
    ----------
    h
        The cell size that Netgen aims at.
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
        raise ImportError(
            "Curved meshes need Netgen. Install it with `pip install ngsPETSc`."
        ) from error
    if d == 2:
        shape = occ.Circle((0, 0), radius).Face()
    else:
        shape = occ.Sphere(occ.Pnt(0, 0, 0), radius)
    # Every rank needs the geometry to refine, though only rank 0's cells are read.
    netgen_mesh = occ.OCCGeometry(shape, dim=d).GenerateMesh(maxh=h)
    mesh = fd.Mesh(netgen_mesh, netgen_flags={"degree": degree}, comm=comm)
    return with_close_arcs(mesh)
