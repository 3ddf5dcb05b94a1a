"""Put a Netgen mesh's high-order nodes on its true boundary."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import MeshGeometry
from firedrake.petsc import PETSc

from ..support.compat.names import ClosureOnly
from ..support.parallel import anywhere, gathered, largest
from .cells import Cells, Facets, reference_nodes, scalar_element, tree
from .fields import columns, function_of

# Netgen's points and ours are one if within this part of the domain.
_ROUND_OFF = 1e-12
# A vertex is on the circle if within this part of its radius, and a side is an arc if
# its nodes are within the second part of its bulge.
_ON_THE_CIRCLE, _ON_THE_ARC = 1e-9, 0.05


def follows_netgen(cells: Cells) -> bool:
    """Return whether the mesh is Netgen's, and is still where Netgen put it."""
    mesh = cells.mesh
    if not hasattr(mesh, "netgen_mesh"):
        return False
    plex = mesh.topology_dm
    x = plex.getCoordinatesLocal().array_r.reshape(-1, cells.d)
    vertices = mesh.cell_closure[: cells.count, : cells.d + 1]
    shift = x[vertices - plex.getDepthStratum(0)[0]] - cells.points(cells.vertices)
    return not anywhere(mesh.comm, abs(shift) > _ROUND_OFF * cells.length)


def curved(straight: MeshGeometry, degree: int) -> MeshGeometry:
    """Return a refined Netgen mesh with geometry of this degree."""
    if degree == 1:
        return straight
    mesh = fd.Mesh(_true_places(straight, degree), name=straight.name)
    mesh.netgen_mesh, mesh.netgen_flags = straight.netgen_mesh, straight.netgen_flags
    return with_close_arcs(mesh)


def bulges(mesh: MeshGeometry) -> fd.Function | None:
    """Return the way from straight cells to the curved domain, if Netgen knows one."""
    cells = Cells(mesh)
    if cells.d == 1 or not (cells.affine and follows_netgen(cells)):
        return None
    # This base class stands for no geometry, and Netgen crashes if asked to follow it.
    if type(mesh.netgen_mesh.GetGeometry()).__name__ == "NetgenGeometry":
        return None
    places = _true_places(mesh, 2)
    ways = columns(places) - cells.node_points(V := places.function_space())
    return function_of(V, ways) if anywhere(mesh.comm, ways) else None


def _true_places(straight: MeshGeometry, degree: int) -> fd.Function:
    """Return the coordinates of this degree that Netgen's geometry gives.

    Firedrake's `curve_field` needs Netgen's cells in the DMPlex's order, which they
    are not if they have several materials. So nodes are matched by their places.
    """
    cells, netgen_mesh = Cells(straight), straight.netgen_mesh
    V = fd.VectorFunctionSpace(straight, "CG", degree)
    X = reference_nodes(V)
    elements = netgen_mesh.Elements2D() if cells.d == 2 else netgen_mesh.Elements3D()
    before, after = np.zeros((2, len(elements), *X.shape))
    for order, points in ((1, before), (degree, after)) if len(elements) else ():
        netgen_mesh.Curve(order)
        netgen_mesh.CalcElementMapping(X, points)
    tolerance = _ROUND_OFF * max(cells.length, abs(before).max(initial=0))
    moved = np.linalg.norm(after - before, axis=2) > tolerance
    # Only rank 0 has Netgen's cells.
    before, after = (gathered(cells.comm, points[moved]) for points in (before, after))
    x = cells.node_points(V)
    distance, nearest = tree(before).query(x, distance_upper_bound=tolerance)
    x[np.isfinite(distance)] = after[nearest[np.isfinite(distance)]]
    return function_of(V, x)


def snapped(plex: PETSc.DMPlex, coarse: MeshGeometry) -> Any:
    """Move a refined DMPlex's vertices to the true boundary; return its Netgen mesh."""
    from ngsPETSc import createNetgenMesh

    netgen_mesh = createNetgenMesh(ClosureOnly(plex), coarse.netgen_mesh)
    coordinates = plex.getCoordinatesLocal()
    if coordinates.size:
        coordinates.array[:] = netgen_mesh.Coordinates().ravel()
    plex.setCoordinatesLocal(coordinates)
    return netgen_mesh


def with_close_arcs(mesh: MeshGeometry) -> MeshGeometry:
    """Bring the cubic edges of a disk about the origin within O(h⁶) of its circle.

    Netgen's are within O(h⁴). Data imposed that far off cost P3 half an order in Y.
    """
    cells = Cells(mesh)
    element = scalar_element(cells.space)
    if cells.d != 2 or element.degree != 3 or element.is_dg():
        return mesh
    facets = Facets(cells)
    ends = facets.frames(cells.vertices[facets.corners])[0] @ [1, 1j]
    radius = largest(cells.comm, abs(ends))
    if anywhere(cells.comm, abs(abs(ends) - radius) > _ON_THE_CIRCLE * radius):
        return mesh
    local = np.array([element.entity_dofs()[1][side] for side in range(3)])
    start = cells.vertices[facets.corners[:, :1]]
    edge = cells.vertices[facets.corners[:, 1:]] - start
    t = np.linalg.norm(reference_nodes(cells.space)[local] - start, axis=2)
    t = (t / np.linalg.norm(edge, axis=2))[facets.side]
    # The Bézier curve that touches the arc at its ends and at its middle.
    a, b = ends[:, :1], ends[:, 1:]
    handle = 4j / 3 * np.tan(np.angle(b / a) / 4)
    z = (1 - t) ** 2 * a * (1 + 2 * t + 3 * t * handle)
    z += t**2 * b * (3 - 2 * t - 3 * (1 - t) * handle)
    nodes = cells.space.cell_node_map().values[facets.cell[:, None], local[facets.side]]
    # A side may be a chord of the circle, or another curve between the same ends.
    present = mesh.coordinates.dat.data_ro[nodes] @ [1, 1j]
    sagitta = radius - abs(a + b) / 2
    arcs = (abs(abs(present) - radius) < _ON_THE_ARC * sagitta).all(axis=1)
    mesh.coordinates.dat.data[nodes[arcs]] = np.stack([z.real, z.imag], axis=-1)[arcs]
    return mesh
