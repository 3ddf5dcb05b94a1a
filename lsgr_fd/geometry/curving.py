"""Put a Netgen mesh's high-order nodes on its true boundary."""

import firedrake as fd
import numpy as np
from firedrake import MeshGeometry
from firedrake.mesh import make_mesh_from_mesh_topology

from ..support.parallel import anywhere, gathered, largest
from .cells import Cells, Facets, reference_nodes, scalar_element, tree


def curved(straight: MeshGeometry, degree: int) -> MeshGeometry:
    """Return a refined Netgen mesh with geometry of this degree.

    Firedrake's `curve_field` fails on several ranks, where local refinement has mixed
    ghost cells among the owned ones. So nodes are matched by their places instead.
    """
    straight = _with_agreed_vertices(straight)
    if degree == 1:
        return straight
    cells, netgen_mesh = Cells(straight), straight.netgen_mesh
    V = fd.VectorFunctionSpace(straight, "CG", degree)
    X = reference_nodes(V)
    elements = netgen_mesh.Elements2D() if cells.d == 2 else netgen_mesh.Elements3D()
    before, after = np.zeros((2, len(elements), *X.shape))
    for order, points in ((1, before), (degree, after)) if len(elements) else ():
        netgen_mesh.Curve(order)
        netgen_mesh.CalcElementMapping(X, points)
    tolerance = 1e-12 * max(cells.length, abs(before).max(initial=0))
    moved = np.linalg.norm(after - before, axis=2) > tolerance
    # The owner of an edge on the boundary may hold none of the faces beside it.
    before, after = (gathered(cells.comm, points[moved]) for points in (before, after))
    x = cells.node_points(V)
    distance, nearest = tree(before).query(x, distance_upper_bound=tolerance)
    x[np.isfinite(distance)] = after[nearest[np.isfinite(distance)]]
    coordinates = fd.Function(V)
    coordinates.dat.data[:] = x
    mesh = fd.Mesh(coordinates, name=straight.name)
    mesh.netgen_mesh, mesh.netgen_flags = netgen_mesh, straight.netgen_flags
    return with_close_arcs(mesh)


def _with_agreed_vertices(mesh: MeshGeometry) -> MeshGeometry:
    """Return the mesh with each vertex in the same place on all ranks.

    Netgen moves a new vertex to the boundary only on ranks that hold a face at it.
    Copies that disagree would break the next refinement.
    """
    if mesh.comm.size == 1:
        return mesh
    plex, (first, last) = mesh.topology_dm, mesh.topology_dm.getDepthStratum(0)
    knows = np.zeros((last - first, 1))
    for facet in mesh.exterior_facets.facets:
        points = plex.getTransitiveClosure(facet)[0]
        knows[points[(first <= points) & (points < last)] - first] = 1
    layout, coordinates = plex.getCoordinateDM(), plex.getCoordinatesLocal()
    x = coordinates.array.reshape(-1, mesh.geometric_dimension)

    def summed(values: np.ndarray) -> np.ndarray:
        local, shared = layout.createLocalVec(), layout.createGlobalVec()
        local.array[:] = np.broadcast_to(values, x.shape).ravel()
        layout.localToGlobal(local, shared, addv=True)
        layout.globalToLocal(shared, local)
        return local.array.reshape(x.shape).copy()

    np.divide(summed(knows * x), count := summed(knows), out=x, where=count > 0)
    plex.setCoordinatesLocal(coordinates)
    mesh.netgen_mesh.Coordinates()[:] = x
    agreed = make_mesh_from_mesh_topology(mesh.topology, mesh.name)
    agreed.netgen_mesh, agreed.netgen_flags = mesh.netgen_mesh, mesh.netgen_flags
    return agreed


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
    if anywhere(cells.comm, abs(abs(ends) - radius) > 1e-9 * radius):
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
    mesh.coordinates.dat.data[nodes] = np.stack([z.real, z.imag], axis=-1)
    return mesh
